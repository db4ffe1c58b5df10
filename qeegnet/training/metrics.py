"""Scores of predictions, as fractions: of a test, and of an epoch."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torchmetrics.functional import classification

METRICS = ("accuracy", "balanced_accuracy", "f1", "macro_f1", "precision", "recall", "auroc", "kappa")
# On one class, balanced accuracy would be plain accuracy, which guessing that class makes perfect.
NEED_TWO_CLASSES = ("balanced_accuracy", "macro_f1", "auroc", "kappa")


def confusion(predictions: torch.Tensor, targets: torch.Tensor, n_classes: int) -> np.ndarray:
    """Counts, with true classes in the rows."""
    return (
        classification.multiclass_confusion_matrix(predictions, targets, n_classes, validate_args=False).cpu().numpy()
    )


def accuracies(counts: np.ndarray) -> dict[str, float]:
    present = counts.sum(1) > 0
    return {
        "accuracy": float(counts.trace() / counts.sum()),
        "balanced_accuracy": float(np.mean(counts.diagonal()[present] / counts.sum(1)[present])),
    }


def one_score(metric: str, probabilities: np.ndarray, targets: np.ndarray) -> float:
    """NaN where it is undefined."""
    value = score(probabilities, targets, with_auroc=metric == "auroc")[metric]
    return np.nan if value is None else value


def score(probabilities: np.ndarray, targets: np.ndarray, with_auroc: bool = True) -> dict[str, float | None]:
    """Every metric, or None where it is undefined. Trials whose target is -1 have no label.

    With two classes, F1, precision and recall are those of the second; with more, they are means
    over the classes that occur, and AUROC is the mean of one class against the rest.
    """
    probabilities, targets = probabilities[targets >= 0], targets[targets >= 0]
    if not len(targets):
        return dict.fromkeys(METRICS)
    n_classes = probabilities.shape[1]
    counts = confusion(torch.from_numpy(probabilities.argmax(1)), torch.from_numpy(targets), n_classes)
    hits, actual, predicted = counts.diagonal(), counts.sum(1), counts.sum(0)
    occurring = actual + predicted > 0
    chance = actual @ predicted / counts.sum() ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        per_class = {"f1": 2 * hits / (actual + predicted), "precision": hits / predicted, "recall": hits / actual}
        scores = {
            **accuracies(counts),
            **{name: v[1] if n_classes == 2 else np.nan_to_num(v[occurring]).mean() for name, v in per_class.items()},
            "macro_f1": per_class["f1"][occurring].mean(),
            "kappa": (hits.sum() / counts.sum() - chance) / (1 - chance),
            "auroc": _auroc(probabilities, targets, np.flatnonzero(actual)) if with_auroc else np.nan,
        }
    if np.count_nonzero(actual) < 2:
        scores |= dict.fromkeys(NEED_TWO_CLASSES, np.nan)
    return {name: float(scores[name]) if np.isfinite(scores[name]) else None for name in METRICS}


def _auroc(probabilities: np.ndarray, targets: np.ndarray, present: np.ndarray) -> float:
    if len(present) < 2:
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about absent classes, which are left out below
        areas = classification.multiclass_auroc(
            torch.from_numpy(probabilities.clip(0, 1)), torch.from_numpy(targets), probabilities.shape[1], average=None
        )
    return float(areas[1] if probabilities.shape[1] == 2 else areas[present].mean())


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
