"""The default fit on a CPU: whole epochs on arrays, with derivatives written out and one buffer for AdamW.

Its twin is `EEGModule`'s step, with autograd and torch's AdamW.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor, nn

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.trials import Stack
from qeegnet.kernels.jit import kernel
from qeegnet.kernels.simd import at_least, at_most, lanes, load, store
from qeegnet.models.derivatives import has_derivatives, layers_of
from qeegnet.models.network import Network
from qeegnet.training.batches import Batches
from qeegnet.training.optimisation import SCHEDULES
from qeegnet.training.recipe import RecipeSettings

Array = np.ndarray

# The settings of a recipe that the direct path honours. With any other one changed, a Trainer fits the network.
_SERVED = {
    "preset", "epochs", "batch_size", "lr", "weight_decay", "select", "patience", "class_weights", "schedule", "warmup",
    "label_smoothing", "recombine", "segments", "refit", "norm_momentum",
}  # fmt: skip


def serves(network: nn.Module, recipe: RecipeSettings, X: Stack) -> bool:
    """Whether the network and the recipe consist of our own parts, on the CPU, and the trials can be read in place."""
    is_ours = recipe.changed() <= _SERVED and recipe.schedule in SCHEDULES
    return is_ours and has_derivatives(network) and Gatherer.can_read(X)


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
        on_gradients: Callable[[Callable[[Tensor], Array]], None] = lambda grad_of: None,
    ) -> None:
        self.on_gradients = on_gradients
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
        logits = []
        with np.errstate(all="ignore"):  # a loss that is no longer finite is reported at the epoch's end
            for start in range(0, len(order), size):
                logits.append(self._step(order[start : start + size], targets[start : start + size]))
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

        self.on_gradients(self.weights.grad_of)
        self.weights.step(self.lr * self.factor(self.n_steps))
        self.network.constrain()
        self.n_steps += 1
        return logits


class FlatWeights:
    """AdamW on one buffer. The parameters and the optimiser's averages become views of it, and so stay up to date."""

    def __init__(self, optimiser: torch.optim.Optimizer) -> None:
        self.optimiser, (self.options,) = optimiser, optimiser.param_groups
        parameters, states = self.options["params"], optimiser.state
        self.values, self.grads, self.averages, self.squares = np.zeros((4, sum(map(Tensor.numel, parameters))), "f4")
        self.n_steps = max((int(state["step"]) for state in states.values() if state), default=0)
        self._grads: dict[int, Array] = {}
        start = 0
        for parameter in parameters:
            own, state = slice(start, start + parameter.numel()), states[parameter]
            parameter.data = _moved(parameter.detach(), self.values[own], parameter.shape)
            state["step"] = torch.tensor(float(self.n_steps))
            for name, buffer in (("exp_avg", self.averages), ("exp_avg_sq", self.squares)):
                state[name] = _moved(state.get(name), buffer[own], parameter.shape)
            self._grads[id(parameter)], start = self.grads[own], own.stop

    def grad_of(self, parameter: Tensor) -> Array:
        """Where its gradient goes, as one row. That of a frozen one goes nowhere."""
        place = self._grads.get(id(parameter))
        return np.zeros(parameter.numel(), np.float32) if place is None else place

    def step(self, rate: float) -> None:
        (first, second), grads = self.options["betas"], self.grads
        self.n_steps += 1
        self.averages += (1 - first) * (grads - self.averages)
        self.squares *= second
        self.squares += (1 - second) * grads * grads
        spread = np.sqrt(self.squares) / math.sqrt(1 - second**self.n_steps) + self.options["eps"]
        self.values *= 1 - rate * self.options["weight_decay"]
        self.values -= rate / (1 - first**self.n_steps) * self.averages / spread

    def count_steps(self) -> None:
        """Tell the optimiser, whose state a resumed fit starts from."""
        for state in self.optimiser.state.values():
            state["step"].fill_(self.n_steps)

    def release(self) -> None:
        """Each parameter gets memory of its own again."""
        for parameter in self.options["params"]:
            parameter.data = parameter.detach().clone()


def _moved(values: Tensor | None, place: Array, shape: Any) -> Tensor:
    view = torch.from_numpy(place).view(shape)
    return view if values is None else view.copy_(values)


class Gatherer:
    """Gathers, scales, clips and recombines a batch in one pass. Its twins are `Batches` and `recombine`.

    It reads each trial where it lies, by its address, so that the trials are never copied as a whole.
    """

    def __init__(self, X: Stack, rows: Array, scaler: ChannelScaler, share: float, n_segments: int) -> None:
        self.X, self.share, self.n_segments = X, share, n_segments  # X keeps the addresses alive
        addresses = [part.ctypes.data + part.strides[0] * np.arange(len(part)) for part in X.parts]
        self.addresses = np.concatenate(addresses)[rows]
        self.scaling = np.hstack(
            [scaler.mean, 1 / scaler.std, np.full_like(scaler.std, scaler.limit or np.inf)]
        ).astype(np.float32)
        n_times = X.shape[2]
        sizes = [len(segment) for segment in np.array_split(range(n_times), n_segments)]
        self.bounds = np.cumsum([0, *sizes] if share and n_times >= n_segments else [0, n_times])
        self.batch = np.empty((0, *X.shape[1:]), np.float32)

    @staticmethod
    def can_read(X: Stack) -> bool:
        return all(part.dtype == np.float32 and part.flags.c_contiguous for part in X.parts)

    def __call__(self, chosen: Array, targets: Array) -> Array:
        """The trials at these positions among the rows, in an array that the next call overwrites."""
        n_new = int(self.share * len(chosen))
        draws = torch.rand(self.n_segments, n_new, len(chosen)).numpy()
        if len(self.batch) < len(chosen):
            self.batch = np.empty((len(chosen), *self.X.shape[1:]), np.float32)
        batch, draws = self.batch[: len(chosen)], draws if len(self.bounds) > 2 else draws[:, :0].copy()
        _gather(self.addresses[chosen], targets, draws, self.bounds, self.scaling, batch)
        return batch


@intrinsic
def _pointer(typing: Any, address: Any) -> Any:
    kind = types.CPointer(types.float32)
    return kind(address), lambda context, builder, _, args: builder.inttoptr(args[0], context.get_value_type(kind))


@kernel
def _gather(addresses: Array, targets: Array, draws: Array, bounds: Array, scaling: Array, out: Array) -> None:
    """Each segment of a new trial comes from the trial of its class that has the highest draw."""
    width = lanes(out)
    for b in range(len(out)):
        trial = out[b]
        for segment in range(len(bounds) - 1):
            donor, highest = b, -1.0
            for other in range(len(out) if b < draws.shape[1] else 0):
                draw = draws[segment, b, other] * (targets[other] == targets[b])
                if draw > highest:
                    donor, highest = other, draw
            source = numba.carray(_pointer(addresses[donor]), trial.shape)
            start, stop = bounds[segment], bounds[segment + 1]
            for c in range(len(trial)):
                mean, factor, limit = scaling[c, 0], scaling[c, 1], scaling[c, 2]
                if stop - start < width:
                    for t in range(start, stop):
                        trial[c, t] = min(max((source[c, t] - mean) * factor, -limit), limit)
                    continue
                for t in range(start, stop, width):
                    first = min(t, stop - width)  # the last register overlaps the one before
                    store(trial, c, first, at_most(at_least((load(source, c, first) - mean) * factor, -limit), limit))
