"""Fits one fold with one seed, saves it, and scores it through its checkpoint."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qeegnet.atomic import write_csv, write_json
from qeegnet.data.normalise import Scaler
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.inference.decoder import load, prediction_rows
from qeegnet.models.network import Network
from qeegnet.runs.plan import Job, Plan
from qeegnet.training.datamodule import FoldDataModule
from qeegnet.training.fit import Metrics, copy_weights, fit_network
from qeegnet.training.metrics import score


def run_job(plan: Plan, job: Job, folder: Path, on_epoch: Callable[[Metrics], None]) -> dict[str, Any]:
    """`result.json` is written last: a fold that has one is finished."""
    started = time.perf_counter()
    settings, X, fold = plan.settings, plan.trials.X, job.fold
    scaler = Scaler.fit(X.chunks(fold.train)) if settings.data.scale == "channel" else Scaler.identity(X.shape[1])
    blank = Checkpoint(settings.model, settings.data, plan.trials.layout, scaler, plan.classes)

    with torch.random.fork_rng([plan.device] if plan.device.type == "cuda" else []):
        torch.manual_seed(job.seed)
        network = Network(blank.shape, settings.model)
        data = FoldDataModule(X, plan.targets, fold, scaler, settings.recipe.batch_size, network.evaluation_batch)
        fit = fit_network(network, data, settings.recipe, plan.device, on_epoch)
    replace(blank, weights=fit.best_weights).save(folder / "best.ckpt")
    replace(blank, weights=copy_weights(network)).save(folder / "last.ckpt")
    write_csv(folder / "metrics.csv", fit.history)

    with torch.random.fork_rng([]):
        torch.manual_seed(job.seed)  # for shots
        scores = _evaluate(plan, job, folder)
    result = {
        "name": fold.name,
        "seed": job.seed,
        "checkpoint": f"folds/{job.key}/best.ckpt",
        "n_train": len(fold.train),
        "n_val": len(fold.val),
        "n_test": len(fold.test),
        "epoch": fit.best_epoch,
        **scores,
        "seconds": round(time.perf_counter() - started, 3),
    }
    write_json(folder / "result.json", result)
    return result


def _evaluate(plan: Plan, job: Job, folder: Path) -> dict[str, Any]:
    decoder, fold = load(folder / "best.ckpt", str(plan.device), allow_code=True), job.fold
    scores = {
        "val": score(decoder.classify(plan.trials.X, fold.val), plan.targets[fold.val]),
        "test": {},
        "majority": {},
    }
    if len(fold.test):
        probabilities = decoder.classify(plan.trials.X, fold.test)
        shares = np.bincount(plan.targets[fold.train]) / len(fold.train)
        scores["test"] = score(probabilities, plan.targets[fold.test])
        scores["majority"] = score(np.tile(shares, (len(fold.test), 1)), plan.targets[fold.test])
        table = {name: column[fold.test] for name, column in plan.trials.table.items()}
        rows = prediction_rows(table, probabilities, plan.classes)
        write_csv(folder / "predictions.csv", ({"fold": fold.name, "seed": job.seed, **row} for row in rows))
    return scores
