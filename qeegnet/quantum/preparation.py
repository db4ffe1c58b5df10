"""Amplitude encoding as gates (Mottonen et al. 2005), for hardware, gate noise and shift rules.

Qubit k splits each branch of the qubits before it between two halves, by a rotation that they
control. Walking their values in Gray code turns that into 2^k plain RYs, each followed by a CNOT.
"""

from dataclasses import replace

import torch
from torch import Tensor

from qeegnet.quantum.circuit import Angle, Circuit, Gate


def with_preparation(circuit: Circuit) -> Circuit:
    """A circuit on |0...0>, whose inputs are those of `preparation_inputs`."""
    gates = []
    for k in range(circuit.n_qubits):
        for i in range(2**k):
            gates.append(Gate("RY", (k,), Angle("input", 2**k - 1 + i)))
            changing = _gray(i) ^ _gray((i + 1) % 2**k)
            gates += [Gate("CNOT", (k - changing.bit_length(), k))] if k else []
    return replace(circuit, gates=(*gates, *circuit.gates), amplitude=False)


def preparation_inputs(circuit: Circuit, inputs: Tensor) -> Tensor:
    """With angles in the place of the amplitudes. They are one fewer, and a zero keeps other inputs in their slots."""
    size = 2**circuit.n_qubits
    return torch.cat([preparation_angles(inputs[:, :size]), inputs.new_zeros(len(inputs), 1), inputs[:, size:]], 1)


def preparation_angles(amplitudes: Tensor) -> Tensor:
    """(batch, 2^n) real amplitudes -> (batch, 2^n - 1) angles"""
    levels: list[Tensor] = []
    while amplitudes.shape[1] > 1:
        left, right = amplitudes.unflatten(1, (-1, 2)).unbind(2)
        empty = (left == 0) & (right == 0)  # any angle will do, and its gradient must not be NaN
        left, size = left + empty, left.shape[1]
        signs = [[(-1) ** (j & _gray(i)).bit_count() for i in range(size)] for j in range(size)]
        levels.insert(0, 2 * torch.atan2(right, left) @ left.new_tensor(signs) / size)
        amplitudes = torch.hypot(left, right) * ~empty
    return torch.cat(levels, 1)


def _gray(i: int) -> int:
    return i ^ (i >> 1)
