"""All trained weights in one buffer, and AdamW on it. Its twin is torch's AdamW."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray


class FlatWeights:
    """The parameters and the optimiser's averages become views of its buffers, so both stay up to date."""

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
        return self._grads.get(id(parameter), np.zeros(parameter.numel(), np.float32))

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
