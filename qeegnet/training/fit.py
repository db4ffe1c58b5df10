"""Trains a network on one fold and chooses its epoch."""

import logging
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch import Callback, LightningModule, Trainer

from qeegnet.errors import RunError
from qeegnet.models.network import Network
from qeegnet.training.datamodule import FoldDataModule
from qeegnet.training.module import Classifier
from qeegnet.training.recipe import RecipeSettings

Metrics = dict[str, float]


@dataclass
class Fit:
    history: list[Metrics] = field(default_factory=list)  # a row per epoch
    best_epoch: int = 0  # counted from 1
    best_weights: dict[str, Any] = field(default_factory=dict)


def copy_weights(network: Network) -> dict[str, Any]:
    return {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}


class EpochChooser(Callback):
    """Records each epoch, keeps the best one's weights in memory, and stops when there is no point in going on."""

    def __init__(self, fit: Fit, recipe: RecipeSettings, on_epoch: Callable[[Metrics], None]) -> None:
        self.fit, self.recipe, self.on_epoch = fit, recipe, on_epoch

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        fit, module = self.fit, cast(Classifier, pl_module)
        epoch = len(fit.history) + 1
        metrics = {"epoch": epoch, **module.epoch_metrics()}
        if not all(map(math.isfinite, metrics.values())):
            raise RunError(
                f"the loss became NaN or infinite in epoch {epoch}. Lower recipe.lr, and check data.scale and "
                "the recordings for extreme values."
            )
        fit.history.append(metrics)
        if not fit.best_epoch or self._merit(metrics) > self._merit(fit.history[fit.best_epoch - 1]):
            fit.best_epoch, fit.best_weights = epoch, copy_weights(module.network)
        trainer.should_stop = epoch - fit.best_epoch >= (self.recipe.patience or math.inf)
        self.on_epoch(metrics)

    def _merit(self, metrics: Metrics) -> tuple[float, ...]:
        if self.recipe.select == "last":
            return (metrics["epoch"],)
        lower_loss = -metrics["val_loss"]  # which also settles a tie in accuracy
        return (lower_loss,) if self.recipe.select == "val_loss" else (metrics[self.recipe.select], lower_loss)


def fit_network(
    network: Network,
    data: FoldDataModule,
    recipe: RecipeSettings,
    device: torch.device,
    on_epoch: Callable[[Metrics], None],
) -> Fit:
    """`network` is left with the last epoch's weights."""
    weights = None
    if recipe.class_weights == "balanced":
        counts = np.bincount(data.training.targets.numpy())
        weights = torch.tensor(counts.mean() / counts, dtype=torch.float32)
    fit = Fit()
    with _quiet_lightning():
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            precision=cast(Any, recipe.precision),
            max_epochs=recipe.epochs,
            callbacks=[EpochChooser(fit, recipe, on_epoch)],
            plugins=[LightningEnvironment()],  # one process, even inside a SLURM job
            barebones=True,
        )
        trainer.fit(Classifier(network, recipe, weights), datamodule=data)
    return fit


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
