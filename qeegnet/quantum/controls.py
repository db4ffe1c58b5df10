"""Controls: each takes one thing from a circuit layer, and keeps its widths."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from qeegnet.quantum.layer import CircuitLayer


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


def classical(layer: CircuitLayer) -> nn.Module:
    """The circuit's widths and range, and about its number of weights, but enough to reach every input and output."""
    n_inputs, n_outputs, budget = layer.n_inputs, layer.n_outputs, sum(p.numel() for p in layer.parameters())
    layers = [BandedLayer(n_inputs, n_outputs, min(max(budget, n_inputs, n_outputs), n_inputs * n_outputs))]
    while (budget := budget - len(layers[0].weight)) >= n_inputs:
        layers.insert(0, BandedLayer(n_inputs, n_inputs, min(budget, n_inputs**2)))
    return layer.in_its_place(nn.Sequential(*layers))


def no_circuit(layer: CircuitLayer) -> nn.Module:
    """The smallest linear map that fits."""
    is_square = layer.n_inputs == layer.n_outputs
    return layer.in_its_place(nn.Identity() if is_square else nn.Linear(layer.n_inputs, layer.n_outputs, bias=False))


def frozen(layer: CircuitLayer) -> nn.Module:
    """The circuit's angles keep their values, and a trainable observable stays Z."""
    for weight in getattr(layer.runner, "outside_weights", list)():
        weight.requires_grad_(False)
    return layer.requires_grad_(False)


class Control(NamedTuple):
    replace: Callable[[CircuitLayer], nn.Module]  # from the circuit's layer to what stands in its place
    words: str  # for that
    keeps_circuit: bool


CONTROLS = {
    "no_entanglement": Control(
        lambda layer: layer.without_entanglement(), "the same circuit, without the gates that couple its qubits", True
    ),
    "frozen": Control(frozen, "the same circuit, with its angles left random and never trained", True),
    "classical": Control(classical, "a classical layer with about as many weights", False),
    "no_circuit": Control(
        no_circuit, "nothing: its inputs pass straight on, through a linear map if its widths differ", False
    ),
}


def words_for(control: str, encoding: str) -> str:
    text = CONTROLS[control].words if control in CONTROLS else control
    if control == "no_entanglement" and encoding == "amplitude":
        return f"{text}; its amplitude encoding still entangles them"
    return text
