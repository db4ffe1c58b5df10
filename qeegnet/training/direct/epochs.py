"""Trains a network for an epoch at a time."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from qeegnet.models.derivatives import has_derivatives, layers_of
from qeegnet.models.network import Network
from qeegnet.training.batches import Batches
from qeegnet.training.direct.gathering import Gatherer
from qeegnet.training.direct.weights import FlatWeights
from qeegnet.training.recipe import RecipeSettings
from qeegnet.training.schedules import SCHEDULES

Array = np.ndarray

_OF_THE_ORDINARY_PATH = {"precision", "compile", "optimiser", "optimiser_options", "loss", "loss_options", "augment"}


def serves(network: nn.Module, recipe: RecipeSettings) -> bool:
    """Whether the network and the recipe consist of our own parts, on the CPU."""
    is_ours = not recipe.changed() & _OF_THE_ORDINARY_PATH and recipe.schedule in SCHEDULES
    return is_ours and has_derivatives(network)


class Epochs:
    """It draws the ordinary path's random numbers in the same order, so both give the same fit but for rounding."""

    def __init__(
        self,
        network: Network,
        recipe: RecipeSettings,
        batches: Batches,
        optimiser: torch.optim.Optimizer,
        factor: Callable[[int], float],
        class_weights: Tensor | None,
    ) -> None:
        self.network, self.batches, self.factor, self.lr = network, batches, factor, recipe.lr
        self.gather = Gatherer(batches.X, batches.rows, batches.scaler, recipe.recombine, recipe.segments)
        self.weights = FlatWeights(optimiser)
        self.layers = layers_of(network, self.weights.grad_of)
        self.n_steps = 0

        n_classes, smoothing = network.shape.n_outputs, recipe.label_smoothing
        self.smoothed = np.eye(n_classes, dtype=np.float32) * (1 - smoothing) + smoothing / n_classes
        self.class_weights = np.ones(n_classes, np.float32) if class_weights is None else class_weights.numpy()

    def run(self) -> tuple[Tensor, Tensor]:
        """One epoch. Gives the logits and the targets of its trials."""
        order, size = self.batches.order().numpy(), self.batches.batch_size
        targets = self.batches.targets.numpy()[order]
        with np.errstate(all="ignore"):  # a loss that is no longer finite is reported at the epoch's end
            logits = [self._step(order[i : i + size], targets[i : i + size]) for i in range(0, len(order), size)]
        self.weights.count_steps()
        return torch.from_numpy(np.concatenate(logits)), torch.from_numpy(targets)

    def _step(self, chosen: Array, targets: Array) -> Array:
        logits = self.gather(chosen, targets)
        for layer in self.layers:
            logits = layer.forward(logits)

        # The gradient of the mean of weighted, smoothed cross-entropies.
        grad = np.exp(logits - logits.max(1, keepdims=True))
        grad = grad / grad.sum(1, keepdims=True) - self.smoothed[targets]
        grad *= self.class_weights[targets, None] / len(targets)
        for layer in reversed(self.layers):
            grad = layer.backward(grad)

        self.weights.step(self.lr * self.factor(self.n_steps))
        self.network.constrain()
        self.n_steps += 1
        return logits
