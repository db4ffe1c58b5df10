"""Scores of predictions, as fractions: of a test, and of an epoch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torchmetrics.functional import classification

METRICS = ("accuracy", "balanced_accuracy", "f1", "macro_f1", "precision", "recall", "auroc", "kappa")
# On one class, balanced accuracy would be plain accuracy, which guessing that class makes perfect.
NEED_TWO_CLASSES = ("balanced_accuracy", "macro_f1", "auroc", "kappa")


def _counts(probabilities: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The confusion matrix, with true classes in the rows."""
    n_classes = probabilities.shape[1]
    return np.bincount(targets * n_classes + probabilities.argmax(1), minlength=n_classes**2).reshape(n_classes, -1)


def accuracies(counts: np.ndarray) -> dict[str, float]:
    present = counts.sum(1) > 0
    return {
        "accuracy": float(counts.trace() / counts.sum()),
        "balanced_accuracy": float(np.mean(counts.diagonal()[present] / counts.sum(1)[present])),
    }


def one_score(metric: str, probabilities: np.ndarray, targets: np.ndarray) -> float:
    """NaN where it is undefined. Trials whose target is -1 have no label."""
    probabilities, targets = probabilities[targets >= 0], targets[targets >= 0]
    if metric == "auroc":
        return float(with_influences(metric, probabilities, targets)[0])
    return float(_of_counts(metric, _counts(probabilities, targets)))


def score(probabilities: np.ndarray, targets: np.ndarray) -> dict[str, float | None]:
    """Every metric, or None where it is undefined.

    With two classes, F1, precision and recall are those of the second; with more, they are means
    over the classes that occur, and AUROC is the mean of one class against the rest.
    """
    scores = {name: one_score(name, probabilities, targets) for name in METRICS}
    return {name: value if np.isfinite(value) else None for name, value in scores.items()}


def _of_counts(metric: str, counts: np.ndarray) -> Any:
    """Any metric but AUROC, of confusion matrices of (..., classes, classes). NaN where it is undefined."""
    hits, actual, predicted = counts.diagonal(0, -2, -1), counts.sum(-1), counts.sum(-2)
    n_cases, occurs = actual.sum(-1), actual + predicted > 0
    with np.errstate(invalid="ignore", divide="ignore"):
        if metric in ("accuracy", "kappa"):
            chance = (actual * predicted).sum(-1) / n_cases**2 * (metric == "kappa")
            value = (hits.sum(-1) / n_cases - chance) / (1 - chance)
        else:
            totals = {"precision": predicted, "recall": actual, "balanced_accuracy": actual}
            per_class = hits / totals.get(metric, (actual + predicted) / 2)
            counted = actual > 0 if metric == "balanced_accuracy" else occurs
            value = np.where(np.isnan(per_class), 0, per_class).sum(-1) / counted.sum(-1)
            if counts.shape[-1] == 2 and metric in ("f1", "precision", "recall"):
                value = per_class[..., 1]
    return np.where((actual > 0).sum(-1) < 2, np.nan, value) if metric in NEED_TWO_CLASSES else value


def with_influences(metric: str, probabilities: np.ndarray, targets: np.ndarray) -> tuple[float, np.ndarray]:
    """A score, and how much lower it is without each trial. The sum of their squares is its sampling variance."""
    influences = np.zeros(len(targets))
    if metric == "auroc":
        present = np.unique(targets)
        ranked = present[1:] if probabilities.shape[1] == 2 or len(present) < 2 else present
        areas = [_area_and_influences(probabilities[:, target], targets == target) for target in ranked]
        return (
            (float(np.mean([area for area, _ in areas])), np.mean([own for _, own in areas], 0))
            if areas
            else (np.nan, influences)
        )
    counts, predictions = _counts(probabilities, targets), probabilities.argmax(1)
    value, by_cell = float(_of_counts(metric, counts)), np.zeros(counts.shape)
    for cells in np.array_split(
        np.argwhere(counts), np.count_nonzero(counts) * counts.size // 2**20 + 1
    ):  # a few megabytes at a time
        without = np.repeat(counts[None], len(cells), 0)
        without[np.arange(len(cells)), *cells.T] -= 1
        by_cell[*cells.T] = value - _of_counts(metric, without)
    return value, np.where(np.isnan(by_cell), 0, by_cell)[targets, predictions]


def _area_and_influences(values: np.ndarray, is_member: np.ndarray) -> tuple[float, np.ndarray]:
    """By each trial's share of the pairs that are in the right order (DeLong et al. 1988)."""
    shares = np.empty(len(values))
    for own, sign in ((is_member, 1), (~is_member, -1)):
        others, mine = np.sort(sign * values[~own]), sign * values[own]
        shares[own] = (np.searchsorted(others, mine) + np.searchsorted(others, mine, "right")) / (2 * len(others))
    area, sizes = shares[is_member].mean(), np.where(is_member, is_member.sum(), (~is_member).sum())
    return area, (shares - area) / np.maximum(sizes - 1, 1)


def pooled_scores(tests: Sequence[tuple[int, np.ndarray, np.ndarray]]) -> dict[str, float | None]:
    """Where a fold's test holds one class: the metrics that need two, over all folds at once. Otherwise nothing.

    `tests` are each fold's seed, probabilities and targets. The seeds' scores are averaged.
    """
    if all(len(np.unique(targets[targets >= 0])) != 1 for _, _, targets in tests):
        return {}
    of_seeds = []
    for seed in {seed for seed, _, _ in tests}:
        own = [test for test in tests if test[0] == seed]
        of_seeds.append(score(np.concatenate([test[1] for test in own]), np.concatenate([test[2] for test in own])))
    defined = {name: [value for scores in of_seeds if (value := scores[name]) is not None] for name in NEED_TWO_CLASSES}
    return {name: float(np.mean(values)) if values else None for name, values in defined.items()}


class EpochScores:
    """Collects an epoch's logits and scores them at its end, so that no step waits for the device."""

    def __init__(self) -> None:
        self.logits: list[Tensor] = []
        self.targets: list[Tensor] = []
        self.losses: list[Tensor] = []  # of a loss other than cross-entropy: each batch's, times its size

    def add(self, logits: Tensor, targets: Tensor, loss: Tensor | None = None) -> None:
        self.logits.append(logits.detach())
        self.targets.append(targets if targets.ndim == 1 else targets.argmax(1))  # a mixed trial's larger share
        if loss is not None:
            self.losses.append(loss.detach() * len(targets))

    def compute(
        self, class_weights: Tensor | None, sum_over_processes: Callable[[Tensor], Tensor] = lambda own: own
    ) -> dict[str, float]:
        """Empty if no trial had a label. Cross-entropy is given without label smoothing, so that recipes compare."""
        logits, targets = torch.cat(self.logits).float(), torch.cat(self.targets)
        n_classes = logits.shape[1]
        counts = classification.multiclass_confusion_matrix(logits.argmax(1), targets, n_classes, validate_args=False)
        if self.losses:
            loss, weight = torch.stack(self.losses).float().sum(), counts.sum()
        else:
            weights = None if class_weights is None else class_weights.float()
            loss = F.cross_entropy(logits, targets, weights, reduction="sum")
            weight = counts.sum() if weights is None else counts.sum(1).float() @ weights
        totals = sum_over_processes(torch.cat([loss[None], weight[None].float(), counts.flatten().float()])).cpu()
        if not totals[1]:
            return {}
        return {
            "loss": float(totals[0] / totals[1]),
            **accuracies(totals[2:].view(n_classes, n_classes).long().numpy()),
        }
