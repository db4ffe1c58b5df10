"""The callback that records a run's fit, so that it can stop after any epoch and go on."""

import math
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from qeegnet.errors import RunError
from qeegnet.training.module import EEGModule
from qeegnet.training.schedules import find_schedule, makes_a_scheduler


@dataclass
class FitState:
    """All that a fit needs, beside the network's weights, to go on as if it had not stopped."""

    history: list[dict[str, Any]] = field(default_factory=list)  # a row per epoch
    best_epoch: int = 0  # counted from 1, among those that the validation trials have not trained
    best_weights: dict[str, Any] = field(default_factory=dict)
    stopped_early: bool = False  # of the latest epoch's stage
    optimiser: dict[str, Any] | None = None
    scheduler: dict[str, Any] | None = None  # only of torch's schedulers; ours follow from the epoch
    loss: dict[str, Any] = field(default_factory=dict)  # the weights that the user's own loss learns
    precision: dict[str, Any] | None = None  # the gradients' scale, under 16 bits
    random_states: dict[str, torch.Tensor] = field(default_factory=dict)

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "FitState":
        """The first release stored `precision` under the name "scaler"."""
        return cls(**{"precision" if name == "scaler" else name: value for name, value in stored.items()})

    def epochs_of(self, stage: str) -> int:
        return sum(row["stage"] == stage for row in self.history)


def copy_weights(network: torch.nn.Module) -> dict[str, Any]:
    return {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}


class Recorder(Checkpoint):
    """Records each epoch, keeps the best one's weights in memory, and stops when patience runs out.

    As a `Checkpoint`, it is called after the module and all other callbacks, which `has_company` says there are.
    """

    def __init__(
        self, state: FitState, stage: str, seed: int, on_epoch: Callable[[FitState], None], has_company: bool
    ) -> None:
        self.has_company, self.validated = has_company, dict[str, Any]()
        self.fit, self.stage, self.seed, self.on_epoch = state, stage, seed, on_epoch

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fit, module = self.fit, cast(EEGModule, pl_module)
        self.keeps_scheduler = makes_a_scheduler(find_schedule(module.recipe))
        module.loss.load_state_dict(fit.loss, strict=False)
        if fit.optimiser and module.span and module.span.epochs_done:
            self._restore_optimiser(trainer, fit.optimiser)
        for name, generator in _generators(module.device).items():
            if name in fit.random_states:
                generator.set_rng_state(fit.random_states[name])

    def _restore_optimiser(self, trainer: Trainer, stored: dict[str, Any]) -> None:
        optimiser, scheduler = trainer.optimizers[0], trainer.lr_scheduler_configs[0].scheduler
        for group, own in zip(stored["param_groups"], optimiser.param_groups, strict=True):
            group.setdefault("initial_lr", own.get("initial_lr", own["lr"]))  # which the first release lacks
        optimiser.load_state_dict(stored)
        if self.fit.scheduler:  # ours has no state, and the module lets it set the first step's rate
            scheduler.load_state_dict(self.fit.scheduler)
        if self.fit.precision:
            trainer.precision_plugin.load_state_dict(self.fit.precision)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The user's own parts may draw from NumPy or Python, whose generators start anew with each epoch."""
        if self.keeps_scheduler and trainer.current_epoch:
            self._record(trainer, cast(EEGModule, pl_module))
        seed = (self.seed * 1_000_003 + len(self.fit.history)) % 2**32
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self.has_company and batch_idx == 0:  # a callback may validate other weights, such as their average
            self.validated = copy_weights(cast(EEGModule, pl_module).network)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fit, module = self.fit, cast(EEGModule, pl_module)
        epoch, scores = len(fit.history) + 1, dict(module.scores)
        if not all(map(math.isfinite, scores.values())):
            raise RunError(
                f"the loss became NaN or infinite in epoch {epoch}. Lower recipe.lr, and check data.scale and "
                "the recordings for extreme values."
            )
        fit.history.append({"epoch": epoch, "stage": self.stage, **scores})
        if self.stage == "train":
            merit = _merit(fit.history[-1], module.recipe.select)
            if not fit.best_epoch or merit > _merit(fit.history[fit.best_epoch - 1], module.recipe.select):
                fit.best_epoch, fit.best_weights = epoch, self.validated or copy_weights(module.network)
            if module.recipe.patience and epoch - fit.best_epoch >= module.recipe.patience:
                trainer.should_stop = True
        fit.stopped_early = trainer.should_stop
        if not self.keeps_scheduler:
            self._record(trainer, module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(EEGModule, pl_module)
        if self.stage == "train" and module.recipe.select == "last":  # a callback may have averaged them just now
            self.fit.best_weights = copy_weights(module.network)
        if self.keeps_scheduler:
            self._record(trainer, module)

    def _record(self, trainer: Trainer, module: EEGModule) -> None:
        """With one of torch's schedulers this comes later, as Lightning may step it after the epoch's last hook."""
        fit = self.fit
        fit.optimiser, fit.precision = trainer.optimizers[0].state_dict(), trainer.precision_plugin.state_dict()
        fit.scheduler = trainer.lr_scheduler_configs[0].scheduler.state_dict() if self.keeps_scheduler else None
        fit.loss = {name: weight.detach() for name, weight in module.loss.named_parameters()}
        fit.random_states = {name: generator.get_rng_state() for name, generator in _generators(module.device).items()}
        self.on_epoch(fit)


def _merit(row: Mapping[str, Any], select: str) -> tuple[float, ...]:
    """The larger, the better. The lower loss settles a tie in accuracy."""
    if select == "last":
        return (row["epoch"],)
    if select == "val_loss":
        return (-row["val_loss"],)
    return row[select], -row["val_loss"]


def _generators(device: torch.device) -> dict[str, Any]:
    return {"cpu": torch} if device.type == "cpu" else {"cpu": torch, device.type: getattr(torch, device.type)}
