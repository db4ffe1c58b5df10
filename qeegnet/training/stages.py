"""The stages of a fit: pre-training on other subjects, training, and refitting with the validation trials."""

from typing import NamedTuple

import numpy as np

from qeegnet.data.splitting.splits import Fold
from qeegnet.training.recipe import RecipeSettings, TransferSettings


class Stage(NamedTuple):
    """One call of `Trainer.fit`. A refit goes on with the optimiser and the schedule of the training before it."""

    name: str  # "pretrain", "train" or "refit"
    fold: Fold  # rows of trials
    n_epochs: int
    lr: float
    frozen: bool = False  # whether only the head learns

    def shares_schedule_with(self, other: "Stage") -> bool:
        return (self.name == "pretrain") == (other.name == "pretrain")

    def steps_per_epoch(self, batch_size: int) -> int:
        return -(-len(self.fold.train) // batch_size)


def plan_stages(
    fold: Fold, others: np.ndarray, recipe: RecipeSettings, transfer: TransferSettings, pretrained: bool
) -> list[Stage]:
    """`others` are the rows to pre-train on. `pretrained` says that the network starts from a checkpoint."""

    def learning_from(rows: np.ndarray) -> Fold:
        return Fold(fold.name, rows, rows[:0], rows[:0])

    stages = []
    if len(others):
        stages.append(Stage("pretrain", learning_from(others), transfer.pretrain_epochs, recipe.lr))
    if not len(fold.train):
        return stages
    lr = recipe.lr * transfer.lr_factor if stages or pretrained else recipe.lr
    n_refitting = min(round(recipe.refit * recipe.epochs), recipe.epochs - 1)
    stages.append(Stage("train", fold, recipe.epochs - n_refitting, lr, transfer.freeze))
    if n_refitting:
        stages.append(Stage("refit", learning_from(np.union1d(fold.train, fold.val)), n_refitting, lr, transfer.freeze))
    return stages
