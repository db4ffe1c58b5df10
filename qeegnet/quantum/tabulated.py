"""Small circuits in a handful of matrix products, since on a GPU each operation costs more than its arithmetic.

A block of k rotations, with the CNOTs between them, is a matrix that is linear in the cosine and sine of each half
angle. Such products are sums of the 2^k waves cos(h1 +- h2 +- ...) and sin(h1 +- h2 +- ...). So a block's matrix is
its waves times a fixed table. A complex state is a real one of twice the length.
"""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product

import numpy as np
import torch
from torch import Tensor, nn

from qeegnet.quantum.circuit import Circuit, Gate, is_real, rotations_and_cnots

_MOST_QUBITS, _MOST_GATES, _ROTATIONS = 4, 400, 4
_PAULIS = {"I": np.eye(2), "X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}

# Each wave's signs on the half angles, and whether it is a sine.
_SIGNS = np.array([(1, *signs) for signs in product((1, -1), repeat=_ROTATIONS - 1)] * 2, float)
_IS_SINE = np.repeat([0.0, 1.0], len(_SIGNS) // 2)
# At these half angles, in quarter turns, each rotation is the identity or its generator.
_CORNERS = np.array(list(product((0, 1), repeat=_ROTATIONS)))
_FROM_CORNERS = np.linalg.inv(np.cos(np.pi / 2 * (_CORNERS @ _SIGNS.T - _IS_SINE)).round()).round(12)


def is_small(circuit: Circuit) -> bool:
    return circuit.n_qubits <= _MOST_QUBITS and len(rotations_and_cnots(circuit).gates) <= _MOST_GATES


class _Waves(nn.Module):
    """(rows, values) -> (rows, blocks, waves), and each block's table of (waves, state, state)."""

    slopes: Tensor
    phases: Tensor
    tables: Tensor

    def __init__(self, blocks: Sequence[Sequence[Gate]], n_qubits: int, real: bool, dtype: torch.dtype) -> None:
        super().__init__()
        rotations = [[gate for gate in block if gate.has_angle] for block in blocks]
        n_values = 1 + max(gate.angle.slot for block in rotations for gate in block)
        slopes, phases = np.zeros((n_values, len(blocks), len(_SIGNS))), np.tile(-_IS_SINE, (len(blocks), 1))
        for number, block in enumerate(rotations):
            for (source, slot, scale), signs in zip((gate.angle for gate in block), _SIGNS.T, strict=False):
                if source == "pi":
                    phases[number] += scale * signs
                else:
                    slopes[slot, number] += scale / 2 * signs
        tables = np.stack([_table(block, n_qubits, real) for block in blocks])
        for name, array in {"slopes": slopes.reshape(n_values, -1), "phases": phases.ravel(), "tables": tables}.items():
            self.register_buffer(name, torch.tensor(array, dtype=dtype), persistent=False)

    def forward(self, values: Tensor) -> Tensor:
        n_values, n_given = len(self.slopes), values.shape[1]
        if n_given != n_values:
            values = values[:, :n_values] if n_given > n_values else nn.functional.pad(values, (0, n_values - n_given))
        angles = torch.addmm(self.phases.to(values.dtype), values, self.slopes.to(values.dtype), beta=math.pi / 2)
        return angles.cos().unflatten(1, (-1, len(_SIGNS)))


class Tabulated(nn.Module):
    """(batch, inputs), (weights,) -> (batch or 1, amplitudes)"""

    def __init__(self, circuit: Circuit, dtype: torch.dtype) -> None:
        super().__init__()
        self.size, self.amplitude, self.is_real = 2**circuit.n_qubits, circuit.amplitude, is_real(circuit)
        blocks = _blocks(rotations_and_cnots(circuit).gates)
        self.takes_data = [any(_takes_data(gate) for gate in block) for block in blocks]
        self.waves = nn.ModuleDict()
        for name, wanted in (("sample", True), ("shared", False)):
            if own := [block for block, kind in zip(blocks, self.takes_data, strict=True) if kind == wanted]:
                self.waves[name] = _Waves(own, circuit.n_qubits, self.is_real, dtype)

    def forward(self, inputs: Tensor, weights: Tensor) -> Tensor:
        of_samples: list[tuple[Tensor, Tensor]] = []
        if "sample" in self.waves:
            waves = self.waves["sample"]
            of_samples = list(zip(_apart(waves(inputs), 1), waves.get_buffer("tables").to(inputs.dtype), strict=True))
        shared: list[Tensor] = []
        if "shared" in self.waves:
            tables = self.waves["shared"].get_buffer("tables").to(inputs.dtype)
            matrices = self.waves["shared"](weights.reshape(1, -1)).transpose(0, 1) @ tables.flatten(2)
            shared = list(_apart(matrices.reshape(-1, *tables.shape[2:]), 0))

        state = inputs[:, : self.size] if self.amplitude else None  # None for |0...0>
        if state is not None and not self.is_real:
            state = nn.functional.pad(state, (0, self.size))
        for takes_data in self.takes_data:
            if not takes_data:
                state = shared.pop(0)[:1] if state is None else state @ shared.pop(0)
                continue
            values, table = of_samples.pop(0)
            if state is None:
                state = values @ table[:, 0]
            else:
                state = (values[:, :, None] * state[:, None]).flatten(1) @ table.flatten(0, 1)
        assert state is not None
        return state


def _apart(tensor: Tensor, axis: int) -> Sequence[Tensor]:
    return [tensor.squeeze(axis)] if tensor.shape[axis] == 1 else tensor.unbind(axis)


def _takes_data(gate: Gate) -> bool:
    return gate.has_angle and gate.angle.source == "input"


def _blocks(gates: Sequence[Gate]) -> list[list[Gate]]:
    """Each has a few rotations, all by inputs or all by others. The first has one, if only by no angle."""
    blocks: list[list[Gate]] = [[]]
    for gate in gates if any(gate.has_angle for gate in gates) else [Gate("RY", (0,)), *gates]:
        turned = [other for other in blocks[-1] if other.has_angle]
        if gate.has_angle and turned and (len(turned) == _ROTATIONS or _takes_data(gate) != _takes_data(turned[0])):
            blocks.append([])
        blocks[-1].append(gate)
    return blocks


def _table(block: Sequence[Gate], n_qubits: int, real: bool) -> np.ndarray:
    """States are rows, so that its matrices multiply them from the right."""

    def on_wires(paulis: str, wires: Sequence[int]) -> np.ndarray:
        axes = dict(zip(wires, paulis, strict=True))
        return reduce(np.kron, [_PAULIS[axes.get(wire, "I")] for wire in range(n_qubits)])

    identity = np.eye(2**n_qubits, dtype=complex)
    matrices, corners = np.stack([identity] * len(_CORNERS)), iter(_CORNERS.T)
    for gate in block:
        if gate.name == "CNOT":
            z, x = on_wires("Z", gate.wires[:1]), on_wires("X", gate.wires[1:])
            matrices = (identity + z + x - z @ x) / 2 @ matrices
        else:
            turned = next(corners) == 1
            matrices[turned] = -1j * on_wires(gate.name[1:], gate.wires) @ matrices[turned]
    for unused in corners:  # a rotation that is not there has the angle zero
        matrices[unused == 1] = 0
    rows = np.einsum("wc,cij->wji", _FROM_CORNERS, matrices)
    return rows.real if real else np.block([[rows.real, rows.imag], [-rows.imag, rows.real]])
