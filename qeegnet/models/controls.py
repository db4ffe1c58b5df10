"""Controls: each takes one thing from a circuit, and keeps the backbone and the bottleneck."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.quantum import CircuitLayer


class BandedLayer(nn.Module):
    """tanh of a linear map that has only `n_weights` entries, filled in along its wrapped diagonals."""

    placement: Tensor

    def __init__(self, n_inputs: int, n_outputs: int, n_weights: int) -> None:
        super().__init__()
        longer, shorter = max(n_inputs, n_outputs), min(n_inputs, n_outputs)
        entry = torch.arange(n_weights)
        along, across = entry % longer, (entry % longer + entry // longer) % shorter
        self.shape = n_inputs, n_outputs
        places = along * n_outputs + across if n_inputs >= n_outputs else across * n_outputs + along
        self.register_buffer("placement", places, persistent=False)
        self.weight = nn.Parameter(torch.randn(n_weights) * (n_outputs / n_weights) ** 0.5)

    def forward(self, inputs: Tensor) -> Tensor:
        matrix = self.weight.new_zeros(self.shape[0] * self.shape[1]).scatter(0, self.placement, self.weight)
        return torch.tanh(inputs @ matrix.view(self.shape))


def classical(layer: Any) -> nn.Module:
    """The circuit's widths and range, and about its number of weights, but enough to reach every input and output."""
    n_inputs, n_outputs, budget = layer.n_inputs, layer.n_outputs, sum(p.numel() for p in layer.parameters())
    layers = [BandedLayer(n_inputs, n_outputs, min(max(budget, n_inputs, n_outputs), n_inputs * n_outputs))]
    while (budget := budget - len(layers[0].weight)) >= n_inputs:
        layers.insert(0, BandedLayer(n_inputs, n_inputs, min(budget, n_inputs**2)))
    return nn.Sequential(*layers)


def no_entanglement(layer: Any) -> nn.Module:
    """A built-in circuit has been built with none."""
    return layer.without_entanglement() if isinstance(layer, CircuitLayer) else layer


def frozen(layer: Any) -> nn.Module:
    """The circuit's angles keep their random values, and a trainable observable stays Z."""
    layer.weight.requires_grad_(False)
    if getattr(layer, "observable", None) is not None:
        layer.observable.requires_grad_(False)
    return layer


CONTROLS: dict[str, Callable[[Any], nn.Module]] = {
    "no_entanglement": no_entanglement,
    "frozen": frozen,
    "classical": classical,
    "no_circuit": lambda layer: nn.Identity(),
}
