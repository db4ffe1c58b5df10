"""One fold with one seed: fits it, saves it, and scores it through its checkpoint."""

import io
import json
import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from filelock import FileLock

from qeegnet.atomic import remove_scratch, replacing, write_bytes, write_json
from qeegnet.csv_files import write_csv
from qeegnet.inference.decoder import Decoder, prediction_rows
from qeegnet.inference.device import choose_device
from qeegnet.inference.loading import load
from qeegnet.runs.fitting import Fitted, OnEpoch, fit_fold, seeded, write_history
from qeegnet.runs.plan import Job, Plan
from qeegnet.runs.transfer import other_subjects

_EMBEDDED = 600  # test cases whose embeddings are kept for the report


def finished_result(job: Job, folder: Path) -> dict[str, Any] | None:
    needed = ["best.ckpt", "metrics.csv", *["predictions.csv"] * bool(len(job.fold.test))]
    try:
        result = json.loads((folder / "result.json").read_bytes())
    except (OSError, ValueError):
        return None
    return result if all((folder / name).exists() for name in needed) else None


def run_job(plan: Plan, job: Job, folder: Path, on_epoch: OnEpoch = lambda metrics: None) -> dict[str, Any]:
    """`result.json` is written last: a fold that has one is finished."""
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):  # a cluster's job may outlive the command that started it
        remove_scratch(folder)
        return finished_result(job, folder) or _fit_and_score(plan, job, folder, on_epoch)


def _fit_and_score(plan: Plan, job: Job, folder: Path, on_epoch: OnEpoch) -> dict[str, Any]:
    from qeegnet.training.metrics import score  # torchmetrics takes seconds to import, which is not the fold's time

    started, fold, device = time.perf_counter(), job.fold, choose_device(plan.settings.device)
    with seeded(plan, job, device):
        fitted = fit_fold(plan, job, folder, device, on_epoch)
        fitted.best.save(folder / "best.ckpt")
        write_history(folder, fitted.history)
        torch.manual_seed(job.seed)  # for shots, alike whether or not the fit was resumed
        decoder = load(folder / "best.ckpt", str(device), allow_code=True)
        validated = decoder if fitted.validated is fitted.best else Decoder(fitted.validated, str(device))
        scores = {"val": score(_predict(validated, plan, fold.val), plan.targets[fold.val]), "test": {}, "majority": {}}
        if len(fold.test):
            scores |= _test(decoder, plan, job, folder)

    subjects = plan.cases.table["subject"]
    result = {
        "name": fold.name,
        "seed": job.seed,
        "checkpoint": f"folds/{job.key}/best.ckpt",
        "n_train": len(fold.train),
        "n_val": len(fold.val),
        "n_test": len(fold.test),
        "n_pretrain": len(other_subjects(fold, plan.cases.table, plan.settings)),
        "n_seen_of_test_subjects": int(np.isin(subjects[np.append(fold.train, fold.val)], subjects[fold.test]).sum()),
        "refitted": fitted.validated is not fitted.best,
        "epoch": fitted.epoch,
        **scores,
        "seconds": round(time.perf_counter() - started, 3),
    }
    _save_last(fitted, folder)
    write_json(folder / "result.json", result)
    return result


def _save_last(fitted: Fitted, folder: Path) -> None:
    if fitted.last is not fitted.best:
        return fitted.last.save(folder / "last.ckpt")
    with replacing(folder / "last.ckpt") as scratch:
        shutil.copyfile(folder / "best.ckpt", scratch)


def _predict(decoder: Decoder, plan: Plan, cases: np.ndarray, embedding: bool = False) -> np.ndarray:
    if not len(cases):
        return np.empty((0, len(plan.classes)))
    return decoder._evaluate(plan.trials, plan.cases, cases, embedding, plan.features)


def _test(decoder: Decoder, plan: Plan, job: Job, folder: Path) -> dict[str, Any]:
    from qeegnet.training.metrics import score

    fold, targets = job.fold, plan.targets[job.fold.test]
    probabilities = _predict(decoder, plan, fold.test)
    rows = prediction_rows(
        {name: column[fold.test] for name, column in plan.cases.table.items()}, probabilities, plan.classes
    )
    write_csv(folder / "predictions.csv", ({"fold": fold.name, "seed": job.seed, **row} for row in rows))
    if job.key == plan.jobs[0].key and plan.settings.report and plan.settings.model.head.backend in ("auto", "torch"):
        shown = fold.test[:: len(fold.test) // _EMBEDDED + 1]
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer, values=_predict(decoder, plan, shown, True).astype(np.float32), targets=plan.targets[shown]
        )
        write_bytes(folder / "embeddings.npz", buffer.getvalue())
    counts = np.bincount(plan.targets[np.append(fold.train, fold.val)], minlength=len(plan.classes)) + 1e-9
    return {
        "test": score(probabilities, targets),
        "majority_class": plan.classes[counts.argmax()],
        "majority": score(np.tile(counts / counts.sum(), (len(targets), 1)), targets),
    }
