"""One fold with one seed: fits it, saves it, and scores it through its checkpoint."""

import gc
import logging
import shutil
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from filelock import FileLock

from qeegnet.atomic import remove_scratch, replacing
from qeegnet.csv_files import write_csv
from qeegnet.devices import choose_device, return_unused_memory
from qeegnet.errors import InputError, reason_for
from qeegnet.fitting.fitter import Fit, Fitted, Start
from qeegnet.fitting.patterns import patterns
from qeegnet.inference.decoder import Decoder, prediction_rows
from qeegnet.inference.loading import load
from qeegnet.messages import waiting
from qeegnet.models.contract import NotStored
from qeegnet.models.settings import model_for
from qeegnet.runs.plan import Job, Plan
from qeegnet.runs.results import versions
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.stored.results import (
    FoldResult,
    finished_fold,
    read_history,
    write_arrays,
    write_findings,
    write_fold,
    write_history,
)
from qeegnet.training.fold import FoldData

if TYPE_CHECKING:
    from qeegnet.fitting.observers import Observers

log = logging.getLogger("qeegnet")

_EMBEDDED = 600  # test cases whose embeddings are kept for the report


def run_job(
    plan: Plan,
    job: Job,
    folder: Path,
    on_epoch: Callable[[Mapping[str, Any]], None] = lambda metrics: None,
    observers: "Observers | None" = None,
    donor: Path | None = None,
) -> FoldResult:
    """`result.json` is written last: a fold that has one, and whose files are whole, is finished.

    `donor` is the same fold of a run that trains the same weights, from which they are taken if it has finished.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / ".lock"):  # a cluster's job may outlive the command that started it
        remove_scratch(folder)
        if result := finished_fold(folder):
            return result
        (folder / "result.json").unlink(missing_ok=True)
        device, chosen = choose_device(plan.device), None
        warm_up(plan, device.type)
        started = time.perf_counter()
        if plan.settings.search.space:
            from qeegnet.runs.search.nested import tuned  # imports Optuna

            plan, chosen = tuned(plan, job, folder / "search", device)
        fit = Fit(plan.fold(job), plan.fit_seed(job), device, folder, on_epoch, observers)
        with plan.fitter.seeded(fit):
            fitted = (donor and _taken_from(donor, plan, fit)) or plan.fitter.fit(fit)
            fitted.best.save(folder / "best.ckpt")
            if plan.training_identity() and fitted.validated is not fitted.best:  # for other runs to take
                fitted.validated.save(folder / "validated.ckpt")
            write_history(folder, fitted.history)
            torch.manual_seed(fit.seed)  # for shots, alike whether or not the fit was resumed
            result = _score(plan, job, fit, fitted, folder)
        if chosen:
            result["tuned"] = chosen
        result["seconds"] = round(time.perf_counter() - started, 3)
        _save_last(fitted, folder)
        write_fold(folder, result)
    if fit.device.type != "cpu":
        gc.collect()  # a Trainer is in cycles, with whatever its callbacks and optimiser have left on the device
        return_unused_memory(fit.device)
    return result


def warm_up(plan: Plan, device: str) -> None:
    """Import and compile what a job needs, which takes seconds that are no fold's."""
    plan.fitter.warm_up(device)
    with waiting("Loading the training libraries"):
        import_module("qeegnet.training.metrics")


def _taken_from(donor: Path, plan: Plan, fit: Fit) -> Fitted | None:
    """The fit in another run's fold, as this run's model. None if that has not finished."""
    if (result := finished_fold(donor)) is None:
        return None
    code = {setting: part for setting, part in plan.fitter.code.items() if setting.startswith("model.")}

    def read(name: str) -> Checkpoint:
        return replace(Checkpoint.read(donor / name), model=plan.settings.model, code=code, probe=None)

    try:
        best = read("best.ckpt")
        validated = read("validated.ckpt") if result["refitted"] else best
        fitted = Fitted(best, read("last.ckpt"), validated, read_history(donor), result["epoch"])
    except InputError:
        return None
    for row in fitted.history:
        fit.on_epoch(row)
    return fitted


def _score(plan: Plan, job: Job, fit: Fit, fitted: Fitted, folder: Path) -> FoldResult:
    """The test is predicted by the saved checkpoint, as a user would load it. `seconds` is left for the caller."""
    from qeegnet.training.metrics import score

    data, (_, train, val, test), device = plan.data, fit.fold.cases, str(fit.device)
    try:
        decoder, unstored = load(folder / "best.ckpt", device, allow_code=True), None
    except NotStored as error:
        decoder, unstored = Decoder(fitted.best, device), error.reason
    validated = decoder if fitted.validated is fitted.best else Decoder(fitted.validated, device)

    def predict(decoder: Decoder, cases: np.ndarray) -> np.ndarray:
        if not len(cases):
            return np.empty((0, len(data.classes)))
        return plan.fitter.share_features(decoder._predictor).predict_proba(plan.fitter.inputs(cases, fitted.best))

    result: FoldResult = {
        "name": job.name,
        "seed": job.seed,
        "fit_seed": fit.seed,
        "checkpoint": f"folds/{job.key}/best.ckpt",
        "n_train": data.n_predicted(train),
        "n_val": data.n_predicted(val),
        "n_test": data.n_predicted(test),
        "n_pretrain": data.n_predicted(fit.fold.others),
        "n_seen_of_test_subjects": _n_seen_of_test_subjects(fit.fold, plan.fitter.start),
        "refitted": fitted.validated is not fitted.best,
        "epoch": fitted.epoch,
        "val": score(*data.scored(val, predict(validated, val))[1:]),
        "test": {},
        "majority": {},
        "seconds": 0.0,
        "device": fit.device.type,  # with no number, since a worker knows any card as cuda:0
        "versions": versions(),
    }
    if unstored:
        result["unstored"] = unstored
    if job == plan.jobs[0] and plan.settings.report:
        _examine_circuits(plan, fit, fitted, folder)
    if not len(test):
        if plan.settings.test and plan.is_on_own_engines:
            _save_patterns(plan, fitted.best, decoder, val, predict(decoder, val), folder)
        return result
    of_cases = predict(decoder, test)
    table, probabilities, targets = data.scored(test, of_cases)
    tables = {"predictions.csv": (table, probabilities)}
    if data.settings.unit == "cue":
        tables["windows.csv"] = {name: column[test] for name, column in data.cases.table.items()}, of_cases
    for name, content in tables.items():
        rows = prediction_rows(*content, data.classes)
        write_csv(folder / name, ({"fold": job.name, "seed": job.seed, **row} for row in rows))
    _save_patterns(plan, fitted.best, decoder, test, of_cases, folder)
    counts = np.bincount(data.targets[np.append(train, val)], minlength=len(data.classes)) + 1e-9
    result["test"] = score(probabilities, targets)
    result["majority"] = score(np.tile(counts / counts.sum(), (len(targets), 1)), targets)
    result["majority_class"] = data.classes[counts.argmax()]

    # For the report, from the first fold alone, and never at the price of a device's time.
    if job == plan.jobs[0] and plan.settings.report and plan.is_on_own_engines:
        shown = test[:: len(test) // _EMBEDDED + 1]
        with suppress(InputError):  # the user's own network may have no embedding
            values = decoder._predictor.embed(plan.fitter.inputs(shown, fitted.best)).astype(np.float32)
            write_arrays(folder / "embeddings.npz", {"values": values, "targets": data.targets[shown]})
    return result


def _save_patterns(
    plan: Plan, checkpoint: Checkpoint, decoder: Decoder, cases: np.ndarray, probabilities: np.ndarray, folder: Path
) -> None:
    if len(cases) < 4 or model_for(plan.settings.model).is_baseline:
        return
    kept = slice(None, None, len(cases) // _EMBEDDED + 1)
    inputs = plan.fitter.inputs(cases[kept], checkpoint)
    outputs = {"model": np.log(probabilities[kept] + 1e-9)} | decoder._predictor.parts_logits(inputs)
    write_arrays(folder / "patterns.npz", patterns(inputs, outputs))


def _examine_circuits(plan: Plan, fit: Fit, fitted: Fitted, folder: Path) -> None:
    try:
        with torch.random.fork_rng([]):
            if findings := plan.fitter.examine(fit, fitted):
                write_findings(folder, findings)
    except Exception as error:  # no figure is worth a fold
        log.warning("The report will lack what the circuits learnt (%s).", reason_for(error))


def _n_seen_of_test_subjects(fold: FoldData, start: Start | None) -> int:
    """In this fold, or before it as `init_from`."""
    data = fold.data
    seen = np.zeros(len(data.cases), bool)
    seen[np.append(fold.cases.train, fold.cases.val)] = True
    if start and start.learnt and data.cases.of_trial is None:
        seen |= start.learnt.among(data.trials)
    subjects = data.cases.table["subject"]
    return data.n_predicted(np.flatnonzero(seen & np.isin(subjects, np.unique(subjects[fold.cases.test]))))


def _save_last(fitted: Fitted, folder: Path) -> None:
    if fitted.last is not fitted.best:
        fitted.last.save(folder / "last.ckpt")
        return
    with replacing(folder / "last.ckpt") as scratch:
        shutil.copyfile(folder / "best.ckpt", scratch)
