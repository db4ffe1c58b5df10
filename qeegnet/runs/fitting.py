"""Fits a fold's model, whatever its kind, and gives it back as checkpoints."""

import json
import random
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import nn

from qeegnet.csv_files import read_csv, write_csv
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.inference.preprocessing import Preprocessing
from qeegnet.inference.provenance import LearntTrials
from qeegnet.kernels.threads import kernels_alone_use_threads
from qeegnet.models.contract import Fitted, History, Weights
from qeegnet.runs import transfer
from qeegnet.runs.plan import Job, Plan
from qeegnet.training.stages import Stage, plan_stages

if TYPE_CHECKING:  # they import Lightning, which takes seconds, and which a pipeline does without
    from qeegnet.training.observers import Observers
    from qeegnet.training.recorder import FitState

OnEpoch = Callable[[Mapping[str, Any]], None]

_SECONDS_BETWEEN_SAVES = 1.0  # so a kill costs this much, and one epoch
_SHARE_FOR_SAVING = 0.02  # of the time, which a large model or a slow disk must not exceed


class FittedFold(NamedTuple):
    best: Checkpoint
    last: Checkpoint
    validated: Checkpoint  # the model before it learnt from the validation cases, which is `best` if it never did
    history: History
    epoch: int | None


def write_history(folder: Path, history: History) -> None:
    columns = dict.fromkeys(name for row in history for name in row)
    write_csv(folder / "metrics.csv", (columns | row for row in history))


def read_history(folder: Path) -> History:
    kinds: dict[str, Callable[[str], Any]] = {"epoch": int, "stage": str}
    rows = read_csv(folder / "metrics.csv")
    return [{name: kinds.get(name, float)(cell) for name, cell in row.items() if cell} for row in rows]


@contextmanager
def seeded(plan: Plan, job: Job, device: torch.device) -> Iterator[None]:
    """The job's own random numbers, and sums that do not depend on the number of threads."""
    of_python, of_numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
    seed, gpus = plan.fit_seed(job), [device] if device.type == "cuda" else []
    try:
        with torch.random.fork_rng(gpus), kernels_alone_use_threads(not plan.model.needs_threads):
            torch.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            yield
    finally:
        random.setstate(of_python)
        np.random.set_state(of_numpy)  # noqa: NPY002


@dataclass
class FoldFitter:
    """One job, as its model sees it (a `FoldToFit`). With a `folder`, a network saves its progress there."""

    plan: Plan
    job: Job
    device: torch.device
    folder: Path | None = None
    on_epoch: OnEpoch = lambda metrics: None
    observers: "Observers | None" = None

    def __post_init__(self) -> None:
        self.shape, self.features, self.targets = self.plan.shape, self.plan.features, self.plan.data.targets
        self.fold, self.seed, self.is_tested = self.job.fold, self.plan.fit_seed(self.job), self.plan.settings.test
        self._next_save = 0.0

    def fit(self) -> FittedFold:
        fitted = self.plan.model.fit(self)
        for row in fitted.history:  # a pipeline has told of none yet
            self.on_epoch(row)
        best = self._checkpoint(fitted.best, fitted.scaler)
        last, validated = (
            best if weights is fitted.best else replace(best, weights=weights)
            for weights in (fitted.last, fitted.validated)
        )
        return FittedFold(best, last, validated, fitted.history, fitted.epoch)

    def take_from(self, donor: Path) -> FittedFold | None:
        """The fit in another run's fold, which trained the same weights. None if that has not finished."""
        try:
            result = json.loads((donor / "result.json").read_bytes())
            best, last = (Checkpoint.read(donor / f"{name}.ckpt") for name in ("best", "last"))
            validated = Checkpoint.read(donor / "validated.ckpt") if result["refitted"] else None
            history = read_history(donor)
        except (OSError, ValueError):
            return None
        model = self.plan.settings.model
        best, last = replace(best, model=model), replace(last, model=model)
        return FittedFold(best, last, replace(validated, model=model) if validated else best, history, result["epoch"])

    def train_network(self, network: nn.Module) -> Fitted:
        """Goes on from the folder's last.ckpt, if an earlier start left one."""
        from qeegnet.training.fit import StagedFit
        from qeegnet.training.observers import Observers
        from qeegnet.training.recorder import copy_weights

        settings, data = self.plan.settings, self.plan.data
        if self.plan.start is not None:
            transfer.take_weights(network, self.plan.start, self.shape, data.classes)
        others = data.cases.trials_of(self.job.pretrain)
        pretrained = self.plan.start is not None
        stages = plan_stages(data.as_trials(self.fold), others, settings.recipe, settings.transfer, pretrained)
        scalers = self._scalers(stages)
        scaler, state = scalers[stages[-1].name], self._earlier_state(network)
        for row in state.history:
            self.on_epoch(row)

        def after_epoch(state: "FitState") -> None:
            if self.folder and (started := time.monotonic()) > self._next_save:
                progress = replace(self._checkpoint(copy_weights(network), scaler), training=vars(state))
                progress.save(self.folder / "last.ckpt")
                write_history(self.folder, state.history)
                pause = max(_SECONDS_BETWEEN_SAVES, (time.monotonic() - started) / _SHARE_FOR_SAVING)
                self._next_save = time.monotonic() + pause
            self.on_epoch(state.history[-1])

        self._next_save = time.monotonic() + _SECONDS_BETWEEN_SAVES
        StagedFit(
            network=network,
            model=settings.model,
            recipe=settings.recipe,
            data=data,
            stages=stages,
            preprocessing={name: self._preprocessing(scaler) for name, scaler in scalers.items()},
            state=state,
            seed=self.seed,
            device=self.device,
            on_epoch=after_epoch,
            observers=self.observers or Observers(),
            folder=self.folder,
        ).run()

        last = copy_weights(network)
        if state.history[-1]["stage"] == "train":
            return Fitted(state.best_weights, last, state.best_weights, scaler, state.history, state.best_epoch)
        return Fitted(last, last, state.best_weights or last, scaler, state.history, len(state.history))

    def _scalers(self, stages: list[Stage]) -> dict[str, ChannelScaler]:
        """Each stage scales by its own training trials, but a refit keeps the scaling of the training before it."""
        scalers: dict[str, ChannelScaler] = {}
        for stage in stages:
            scalers[stage.name] = scalers["train"] if stage.name == "refit" else self.plan.data.scaler(stage.fold.train)
        return scalers

    def _earlier_state(self, network: nn.Module) -> "FitState":
        from qeegnet.training.recorder import FitState

        with suppress(InputError):  # a missing or damaged one only means starting afresh
            if self.folder and (earlier := Checkpoint.read(self.folder / "last.ckpt")).training:
                network.load_state_dict(earlier.weights)
                return FitState.restore(earlier.training)
        return FitState()

    def _preprocessing(self, scaler: ChannelScaler) -> Preprocessing:
        data = self.plan.data
        reference = data.last_whitener(data.cases.trials_of(self.fold.train))
        return Preprocessing(self.plan.settings.data, data.trials.layout, scaler, data.classes, reference)

    def _checkpoint(self, weights: Weights, scaler: ChannelScaler) -> Checkpoint:
        settings = self.plan.settings
        recipe = settings.recipe.plain() if self.plan.model.uses("recipe") else None
        return Checkpoint(
            settings.model, self._preprocessing(scaler), weights, recipe, learnt=self._learnt, code=self.plan.code
        )

    @cached_property
    def _learnt(self) -> LearntTrials:
        data, start = self.plan.data, self.plan.start
        rows = data.cases.trials_of(np.concatenate([self.job.pretrain, self.fold.train, self.fold.val]))
        learnt = LearntTrials.of(data.trials, rows)
        return learnt if start is None else learnt.after(start.learnt)
