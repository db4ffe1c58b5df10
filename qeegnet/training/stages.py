"""The stages of a fit: pre-training on other subjects, training, and refitting with the validation trials."""

import math
from typing import NamedTuple

import numpy as np

from qeegnet.data.splitting.splits import Fold
from qeegnet.training.recipe import RecipeSettings, TransferSettings


class Stage(NamedTuple):
    """Epochs are counted through all stages. The learning rate follows its schedule over the epochs `schedule`."""

    name: str
    fold: Fold  # rows of trials
    epochs: range
    schedule: range
    lr: float
    frozen: bool = False

    def rate(self, epoch: float, recipe: RecipeSettings) -> float:
        """At a moment inside an epoch."""
        done = (epoch - self.schedule.start) / len(self.schedule)
        if done < recipe.warmup:
            return self.lr * done / recipe.warmup
        if recipe.schedule == "constant":
            return self.lr
        return self.lr * (1 + math.cos(math.pi * (done - recipe.warmup) / (1 - recipe.warmup))) / 2


def plan_stages(
    fold: Fold, others: np.ndarray, recipe: RecipeSettings, transfer: TransferSettings, pretrained: bool
) -> list[Stage]:
    """`others` are the rows to pre-train on. `pretrained` says that the network starts from a checkpoint."""
    nothing, stages = fold.test[:0], []
    if len(others):
        epochs = range(transfer.pretrain_epochs)
        stages.append(Stage("pretrain", Fold(fold.name, others, nothing, nothing), epochs, epochs, recipe.lr))
    if not len(fold.train):
        return stages
    first = stages[0].epochs.stop if stages else 0
    whole, tuning = range(first, first + recipe.epochs), bool(stages) or pretrained
    shared = whole, recipe.lr * (transfer.lr_factor if tuning else 1), transfer.freeze
    n_alone = max(1, recipe.epochs - round(recipe.refit * recipe.epochs))
    stages.append(Stage("train", fold, whole[:n_alone], *shared))
    if n_alone < recipe.epochs:
        stages.append(
            Stage(
                "refit", Fold(fold.name, np.union1d(fold.train, fold.val), nothing, nothing), whole[n_alone:], *shared
            )
        )
    return stages
