"""The loss and the accuracies of an epoch."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F
from torchmetrics.functional.classification import multiclass_confusion_matrix

from qeegnet.training.metrics import accuracies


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

    def compute(self, class_weights: Tensor | None, sum_over_processes: Callable[[Tensor], Tensor]) -> dict[str, float]:
        """Empty if no trial had a label. Cross-entropy is given without label smoothing, so that recipes compare."""
        logits, targets = torch.cat(self.logits).float(), torch.cat(self.targets)
        n_classes = logits.shape[1]
        counts = multiclass_confusion_matrix(logits.argmax(1), targets, n_classes, validate_args=False)
        if self.losses:
            loss, weight = torch.stack(self.losses).float().sum(), counts.sum()
        else:
            weights = None if class_weights is None else class_weights.float()
            loss = F.cross_entropy(logits, targets, weights, reduction="sum")
            weight = counts.sum() if weights is None else counts.sum(1).float() @ weights
        totals = sum_over_processes(torch.cat([loss[None], weight[None].float(), counts.flatten().float()])).cpu()
        if not totals[1]:
            return {}
        confusion = totals[2:].view(n_classes, n_classes).long().numpy()
        return {"loss": float(totals[0] / totals[1]), **accuracies(confusion)}
