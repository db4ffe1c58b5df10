"""Heads: what turns a backbone's feature maps, (batch, maps, length), into class scores."""

from collections.abc import Callable
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.quantum import QuantumLayer
from qeegnet.quantum.family import CircuitSettings
from qeegnet.schema import one_of


class Truncate(nn.Module):
    """Keeps the first values of each map, as the code of QEEGNet's authors does."""

    def __init__(self, length: int, width: int) -> None:
        super().__init__()
        if length < width:
            raise InputError(
                f"model.head.projection=truncate takes {width} values from each feature map, and these trials "
                f"give {length}. Lengthen the trials or lower model.head.n_qubits."
            )
        self.width = width

    def forward(self, maps: Tensor) -> Tensor:
        return maps[..., : self.width]


# How maps reach the circuit: (n_maps, length, width) -> a module that gives (batch, circuits, width).
PROJECTIONS: dict[str, Callable[[int, int, int], nn.Module]] = {
    "shared": lambda n_maps, length, width: nn.Linear(length, width),
    "dense": lambda n_maps, length, width: nn.Sequential(
        nn.Flatten(), nn.Unflatten(1, (1, -1)), nn.Linear(n_maps * length, width)
    ),
    "pool": lambda n_maps, length, width: nn.AdaptiveAvgPool1d(width),
    "truncate": lambda n_maps, length, width: Truncate(length, width),
}


class Head(nn.Module):
    """An embedding of the maps, then a linear classifier."""

    classifier: nn.Linear
    values_per_trial = 1  # that it holds in memory at once

    def embed(self, maps: Tensor) -> Tensor:
        return maps.flatten(1)

    def forward(self, maps: Tensor) -> Tensor:
        return self.classifier(self.embed(maps))

    def constrain(self) -> None:
        """Bring the weights back within their bounds after an optimiser step."""

    def require_memory(self, batch_size: int, device: torch.device) -> None:
        """Refuse a batch that cannot be trained on this device."""


class LinearHead(Head):
    """EEGNet's classifier, whose weights for each class are held to a norm of 0.25."""

    def __init__(self, n_maps: int, length: int, n_outputs: int, settings: "HeadSettings") -> None:
        super().__init__()
        self.classifier = nn.Linear(n_maps * length, n_outputs)
        nn.init.zeros_(self.classifier.bias)

    def constrain(self) -> None:
        self.classifier.weight.data.renorm_(2, 0, 0.25)


class QuantumHead(Head):
    """Projects each map onto the qubits, and runs one shared circuit on all of them."""

    def __init__(self, n_maps: int, length: int, n_outputs: int, settings: "HeadSettings") -> None:
        super().__init__()
        circuit = QuantumLayer(**settings.model_dump(include=set(CircuitSettings.model_fields)))
        self.n_circuits = 1 if settings.projection == "dense" else n_maps
        self.projection = PROJECTIONS[settings.projection](n_maps, length, settings.n_qubits)
        self.circuit = circuit
        self.values_per_trial = self.n_circuits * 2**settings.n_qubits
        self.classifier = nn.Linear(self.n_circuits * settings.n_qubits, n_outputs)

    def embed(self, maps: Tensor) -> Tensor:
        return self.circuit(self.projection(maps)).flatten(1)

    def require_memory(self, batch_size: int, device: torch.device) -> None:
        self.circuit.require_memory(batch_size * self.n_circuits, device)


HEADS: dict[str, Callable[[int, int, int, "HeadSettings"], Head]] = {"linear": LinearHead, "quantum": QuantumHead}


class HeadSettings(CircuitSettings):
    kind: Annotated[str, one_of(HEADS)] = Field("quantum", description="`quantum` or `linear`")
    projection: Annotated[str, one_of(PROJECTIONS)] = Field(
        "shared", description="how maps reach the qubits: `shared`, `dense`, `pool` or `truncate`"
    )
