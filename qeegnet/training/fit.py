"""Trains a network through its stages and chooses its epoch. A fit can stop after any epoch and go on."""

import logging
import math
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch import Callback, LightningModule, Trainer

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.trials import Stack
from qeegnet.errors import RunError
from qeegnet.models.network import Network
from qeegnet.training.datamodule import FoldDataModule
from qeegnet.training.module import Classifier
from qeegnet.training.recipe import RecipeSettings
from qeegnet.training.stages import Stage

Metrics = dict[str, Any]


@dataclass
class Fit:
    """All that a fit needs, beside the network's weights, to go on as if it had not stopped."""

    history: list[Metrics] = field(default_factory=list)  # a row per epoch
    best_epoch: int = 0  # counted from 1, among those that the validation trials have not trained
    best_weights: dict[str, Any] = field(default_factory=dict)
    stopped_early: bool = False
    optimiser: dict[str, Any] | None = None
    scaler: dict[str, Any] | None = None  # of the loss, under 16-bit precision
    random_states: dict[str, torch.Tensor] = field(default_factory=dict)


def copy_weights(network: Network) -> dict[str, Any]:
    return {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}


def _generators(device: torch.device) -> dict[str, Any]:
    return {"cpu": torch} | ({device.type: getattr(torch, device.type)} if device.type != "cpu" else {})


class EpochChooser(Callback):
    """Records each epoch, keeps the best one's weights in memory, and stops when there is no point in going on."""

    def __init__(self, fit: Fit, recipe: RecipeSettings, on_epoch: Callable[[Fit], None]) -> None:
        self.fit, self.recipe, self.on_epoch = fit, recipe, on_epoch

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fit, stage = self.fit, cast(Classifier, pl_module).stage
        if fit.optimiser and len(fit.history) > stage.schedule.start:
            trainer.optimizers[0].load_state_dict(fit.optimiser)
            if fit.scaler:
                trainer.precision_plugin.load_state_dict(fit.scaler)
        for name, generator in _generators(pl_module.device).items():
            if name in fit.random_states:
                generator.set_rng_state(fit.random_states[name])

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fit, module = self.fit, cast(Classifier, pl_module)
        epoch, scores = len(fit.history) + 1, module.epoch_metrics()
        if not all(map(math.isfinite, scores.values())):
            raise RunError(
                f"the loss became NaN or infinite in epoch {epoch}. Lower recipe.lr, and check data.scale and "
                "the recordings for extreme values."
            )
        fit.history.append({"epoch": epoch, "stage": module.stage.name, **scores})
        if module.stage.name == "train":
            if not fit.best_epoch or self._merit(fit.history[-1]) > self._merit(fit.history[fit.best_epoch - 1]):
                fit.best_epoch, fit.best_weights = epoch, copy_weights(module.network)
            trainer.should_stop = fit.stopped_early = epoch - fit.best_epoch >= (self.recipe.patience or math.inf)
        fit.optimiser, fit.scaler = trainer.optimizers[0].state_dict(), trainer.precision_plugin.state_dict()
        fit.random_states = {name: generator.get_rng_state() for name, generator in _generators(module.device).items()}
        self.on_epoch(fit)

    def _merit(self, metrics: Metrics) -> tuple[float, ...]:
        lower_loss = -metrics["val_loss"]  # which also settles a tie in accuracy
        if self.recipe.select == "last":
            return (metrics["epoch"],)
        return (lower_loss,) if self.recipe.select == "val_loss" else (metrics[self.recipe.select], lower_loss)


def fit_network(
    network: Network,
    X: Stack,
    targets: np.ndarray,
    stages: Sequence[tuple[Stage, ChannelScaler]],
    recipe: RecipeSettings,
    device: torch.device,
    fit: Fit,
    on_epoch: Callable[[Fit], None],
) -> dict[str, Any]:
    """Run the epochs that `fit` lacks, and return the weights to keep. `network` is left with the last epoch's."""
    for stage, scaler in stages:
        if stage.epochs.stop <= len(fit.history) or (fit.stopped_early and stage.name == "train"):
            continue
        data = FoldDataModule(X, targets, stage.fold, scaler, recipe.batch_size, network.evaluation_batch)
        counts = np.bincount(targets[stage.fold.train], minlength=targets.max() + 1)
        weights = (
            torch.tensor(counts.mean() / counts.clip(1), dtype=torch.float32)
            if recipe.class_weights == "balanced"
            else None
        )
        with _tamed_lightning():
            trainer = Trainer(
                accelerator=device.type,
                devices=[device.index or 0] if device.type == "cuda" else 1,
                precision=cast(Any, recipe.precision),
                max_epochs=stage.epochs.stop - len(fit.history),
                limit_val_batches=None if len(stage.fold.val) else 0,
                callbacks=[EpochChooser(fit, recipe, on_epoch)],
                plugins=[LightningEnvironment()],  # one process, even inside a SLURM job
                barebones=True,
            )
            trainer.fit(Classifier(network, recipe, stage, len(fit.history), weights), datamodule=data)
    return fit.best_weights if fit.history[-1]["stage"] == "train" else copy_weights(network)


@contextmanager
def _tamed_lightning() -> Iterator[None]:
    """No chatter, and Ctrl-C stays a KeyboardInterrupt where Lightning would exit and ignore it from then on."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    in_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", "Found .* in eval mode")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        except SystemExit as error:
            raise error.__context__ if isinstance(error.__context__, KeyboardInterrupt) else error from None
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
