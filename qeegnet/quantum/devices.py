"""Runs a circuit on a PennyLane device."""

from functools import lru_cache
from typing import Any

import pennylane as qml
import torch
from torch import Tensor

from qeegnet.errors import InputError, first_line, suggest
from qeegnet.quantum.circuit import Circuit


# Kept out of the layer, because a used Lightning device cannot be copied or pickled.
@lru_cache(maxsize=4)
def open_device(name: str, n_qubits: int) -> Any:
    try:
        return qml.device(name, wires=n_qubits)
    except Exception as error:
        installed = ["auto", *qml.plugin_devices]
        reason = first_line(error) + "." if name in installed else suggest(name, installed)
        raise InputError(f'model.head.backend: "{name}" is not available. {reason}') from None


def run_on_device(circuit: Circuit, backend: str, inputs: Tensor, weights: Tensor) -> Tensor:
    """(batch, inputs), (weights,) -> (batch, observed)"""

    def program(inputs: Tensor, weights: Tensor) -> list[Any]:
        sources = {"input": inputs, "weight": weights}
        for name, wires, angle in circuit.gates:
            gate = getattr(qml, name)
            angles = [sources[angle.source][..., angle.slot] * angle.scale] if gate.num_params else []
            gate(*angles, wires=wires)
        return [qml.expval(qml.prod(*map(qml.Z, wires))) for wires in circuit.observed]

    node = qml.QNode(program, open_device(backend, circuit.n_qubits), interface="torch")
    return torch.stack(list(node(inputs, weights)), -1).to(inputs)
