"""Fits a fold's model. Networks and pipelines give the same thing back."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from qeegnet.csv_files import write_csv
from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.alignment import session_key
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.splits import Fold
from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.kernels.threads import kernels_alone_use_threads
from qeegnet.runs import transfer
from qeegnet.runs.plan import Job, Plan

OnEpoch = Callable[[dict[str, float]], None]

_SECONDS_BETWEEN_SAVES = 1.0  # so a kill costs this much, and one epoch
_SHARE_FOR_SAVING = 0.02  # of the time, which a large model or a slow disk must not exceed


class Fitted(NamedTuple):
    best: Checkpoint
    last: Checkpoint
    validated: Checkpoint  # the model before it learnt from the validation cases, which is `best` if it never did
    history: list[dict[str, float]]
    epoch: int | None


def write_history(folder: Path, history: list[dict[str, float]]) -> None:
    columns = dict.fromkeys(name for row in history for name in row)
    write_csv(folder / "metrics.csv", (columns | row for row in history))


@contextmanager
def seeded(plan: Plan, job: Job, device: torch.device) -> Iterator[None]:
    """The job's own random numbers, and sums that do not depend on the number of threads."""
    fused = plan.settings.model.backbone == "eegnet"
    with torch.random.fork_rng([device] if device.type == "cuda" else []), kernels_alone_use_threads(fused):
        torch.manual_seed(job.seed)
        yield


def fit_fold(plan: Plan, job: Job, folder: Path | None, device: torch.device, on_epoch: OnEpoch) -> Fitted:
    """With a `folder`, a network saves its progress there."""
    if plan.settings.model.classifier:
        return _fit_pipeline(plan, job, on_epoch)
    return _fit_network(plan, job, folder, device, on_epoch)


def _blank(plan: Plan, job: Job, scaler: ChannelScaler) -> Checkpoint:
    """An aligned model of one person keeps the reference of their last training session."""
    table, reference = plan.cases.table, None
    if len(set(table["subject"][job.fold.train])) == 1:
        session = natural_order(table["session"][job.fold.train])[-1]
        reference = plan.trials.whiteners.get(session_key(table["subject"][job.fold.train[0]], session))
    return Checkpoint(
        plan.settings.model, plan.settings.data, plan.trials.layout, scaler, plan.classes, reference=reference
    )


def _fit_pipeline(plan: Plan, job: Job, on_epoch: OnEpoch) -> Fitted:
    """A pipeline that has no use for the validation cases is scored on them, and then learns from them too."""
    from threadpoolctl import threadpool_limits

    from qeegnet.models.pipelines.parts import fit_pipeline

    X, y, model, (_, train, val, _) = plan.features, plan.targets, plan.settings.model, job.fold
    assert X is not None
    blank = _blank(plan, job, ChannelScaler.identity(plan.shape.n_chans))
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):  # threads would change the last digits
        warnings.simplefilter("ignore")  # about constant features and convergence
        validated = best = fit_pipeline(model, plan.shape, X[train], y[train], job.seed, (X[val], y[val]))
        if model.classifier != "vqc" and plan.settings.test:
            both = np.union1d(train, val)
            best = fit_pipeline(model, plan.shape, X[both], y[both], job.seed)
    history = getattr(best[-1], "history_", [{"epoch": 1}])
    for row in history:
        on_epoch(row)
    kept = replace(blank, weights={"pipeline": best})
    return Fitted(
        kept, kept, kept if best is validated else replace(blank, weights={"pipeline": validated}), history, None
    )


def _fit_network(plan: Plan, job: Job, folder: Path | None, device: torch.device, on_epoch: OnEpoch) -> Fitted:
    """Goes on from the folder's last.ckpt, if an earlier start left one."""
    from qeegnet.training.fit import Fit, copy_weights, fit_network  # imports Lightning, which takes seconds
    from qeegnet.training.stages import plan_stages

    settings, X, cases = plan.settings, plan.trials.X, plan.cases
    fold = Fold(job.fold.name, *(cases.trials_of(part) for part in job.fold[1:]))
    others = cases.trials_of(transfer.other_subjects(job.fold, cases.table, settings))
    targets = plan.targets if cases.of_trial is None else plan.targets[cases.of_trial]
    stages = plan_stages(fold, others, settings.recipe, settings.transfer, plan.start is not None)

    scalers: list[ChannelScaler] = []
    for stage in stages:
        fitting = settings.data.scale == "channel" and stage.name != "refit"
        scalers.append(
            ChannelScaler.fit(X.chunks(stage.fold.train))
            if fitting
            else (scalers or [ChannelScaler.identity(X.shape[1])])[-1]
        )
    blank = _blank(plan, job, scalers[-1])

    network, fit = transfer.build_network(blank.shape, settings, plan.start, plan.classes), Fit()
    with suppress(InputError):  # a missing or damaged one only means starting afresh
        if folder and (earlier := Checkpoint.read(folder / "last.ckpt")).training:
            network.load_state_dict(earlier.weights)
            fit = Fit(**earlier.training)
    for row in fit.history:
        on_epoch(row)
    due = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def after_epoch(fit: Fit) -> None:
        nonlocal due
        if folder and (started := time.monotonic()) > due:
            replace(blank, weights=copy_weights(network), training=vars(fit)).save(folder / "last.ckpt")
            write_history(folder, fit.history)
            due = time.monotonic() + max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - started) / _SHARE_FOR_SAVING)
        on_epoch(fit.history[-1])

    weights = fit_network(
        network, X, targets, list(zip(stages, scalers, strict=True)), settings.recipe, device, fit, after_epoch
    )
    best, chosen = replace(blank, weights=weights), weights is fit.best_weights
    validated = best if chosen or not fit.best_weights else replace(blank, weights=fit.best_weights)
    return Fitted(
        best,
        replace(blank, weights=copy_weights(network)),
        validated,
        fit.history,
        fit.best_epoch if chosen else len(fit.history),
    )
