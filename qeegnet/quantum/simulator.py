"""A batched state-vector simulator in plain torch, for any device, `torch.compile` and export.

It runs a circuit's plan. The matrices of all blocks are built together. Then each block takes one permutation, which
makes its bits the lowest and stands for any CNOTs before it, and one product. No complex dtype is needed anywhere.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from qeegnet.quantum.circuit import QUARTER_TURNS, Angle, Circuit, Gate, rotations_and_cnots
from qeegnet.quantum.plan import Block, Frame, Rotation, in_pennylanes_order, plan_of, span
from qeegnet.quantum.tabulated import Tabulated, is_small

_SHARED_BITS, _OTHER_BITS = 5, 3  # of a block's matrix; the others have one for each row
_MOST_ROTATIONS = 32  # in a block, to which shorter ones are padded
_NO_TURN = Rotation(0, 0, Angle("pi", scale=0.0))


def _register(module: nn.Module, **buffers: Tensor) -> None:
    for name, buffer in buffers.items():
        module.register_buffer(name, buffer, persistent=False)


class _Angles(nn.Module):
    """Inputs and weights -> (batch or 1, rotations). They all take data, or none does."""

    slots: Tensor
    scales: Tensor

    def __init__(self, rotations: Sequence[Rotation], dtype: torch.dtype) -> None:
        super().__init__()
        angles = [rotation.angle for rotation in rotations]
        self.takes_data = angles[0].source == "input"
        slots = [angle.slot + (angle.source == "weight") for angle in angles]  # pi stands in front of the weights
        _register(self, slots=torch.tensor(slots), scales=torch.tensor([angle.scale for angle in angles], dtype=dtype))

    def forward(self, inputs: Tensor, weights: Tensor) -> Tensor:
        values = inputs if self.takes_data else nn.functional.pad(weights.flatten(), (1, 0), value=math.pi)[None]
        return values.index_select(1, self.slots) * self.scales


class _Matrices(nn.Module):
    """Inputs and weights -> each block's matrix, (batch or 1, size, size), which multiplies rows from the right."""

    identity: Tensor
    partners: Tensor
    signs: Tensor

    def __init__(self, blocks: Sequence[Block], dtype: torch.dtype) -> None:
        super().__init__()
        self.length = 1 << (max(len(block.rotations) for block in blocks) - 1).bit_length()
        rotations = [
            rotation
            for frame, _, own in blocks
            for rotation in [*map(frame.local, own), *[_NO_TURN] * (self.length - len(own))]
        ]
        self.angles, places = _Angles(rotations, dtype), np.arange(1 << max(block.n_bits for block in blocks))
        flips, signs = np.array([rotation[:2] for rotation in rotations]).T[..., None]
        _register(
            self,
            identity=torch.eye(len(places), dtype=dtype),
            partners=torch.tensor(places ^ flips).flatten(),
            signs=torch.tensor(1.0 - 2 * (np.bitwise_count(places & signs) % 2), dtype=dtype)[..., None],
        )

    def forward(self, inputs: Tensor, weights: Tensor) -> Iterator[Tensor]:
        angles = self.angles(inputs, weights)[..., None, None]
        generators = self.identity.index_select(0, self.partners).unflatten(0, (-1, len(self.identity))) * self.signs
        matrices = angles.cos() * self.identity + angles.sin() * generators
        for _ in range(self.length.bit_length() - 1):
            matrices = torch.matmul(*matrices.unflatten(1, (-1, 2)).unbind(2))
        return iter(matrices.unbind(1))


class Simulator(nn.Module):
    """Runs a circuit: (batch, inputs), (weights,) -> (batch, observed).

    Tables over basis states are stored as two halves, for the high and for the low bits, so they
    stay small whatever the qubit count.
    """

    origins: Tensor
    signs: Tensor

    def __init__(self, circuit: Circuit, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.circuit, n = circuit, circuit.n_qubits
        self.sources = {gate.angle.source for gate in rotations_and_cnots(circuit).gates if gate.has_angle}
        self.halves = [2 ** (n // 2), 2 ** (n - n // 2)]
        states = torch.cat([torch.arange(self.halves[0]) * self.halves[1], torch.arange(self.halves[1])])
        parities = [sum(states >> (n - 1 - wire) & 1 for wire in wires) % 2 for wires in circuit.observed or [(0,)]]
        _register(self, signs=1.0 - 2 * torch.stack([torch.as_tensor(parity) for parity in parities], 1))
        self.tabulated = Tabulated(circuit, dtype) if is_small(circuit) else None
        if self.tabulated is None:
            self._lay_out(circuit, dtype)

    def _lay_out(self, circuit: Circuit, dtype: torch.dtype) -> None:
        gates = tuple(part for gate in rotations_and_cnots(circuit).gates for part in _narrow(gate))
        plan = plan_of(replace(circuit, gates=gates), _SHARED_BITS, _OTHER_BITS)
        blocks = [
            block._replace(rotations=block.rotations[start : start + _MOST_ROTATIONS])
            for block in plan.blocks
            for start in range(0, len(block.rotations), _MOST_ROTATIONS)
        ]
        self.opening = _Angles(plan.opening, dtype) if plan.opening else None
        self.kinds = ["shared" if block.is_shared else "own" for block in blocks]
        self.matrices = nn.ModuleDict(
            {
                kind: _Matrices([block for block, its in zip(blocks, self.kinds, strict=True) if its == kind], dtype)
                for kind in sorted(set(self.kinds))
            }
        )
        self.n_bits, n = len(plan.end.flips), circuit.n_qubits
        start = Frame(*[[1 << bit for bit in range(self.n_bits)]] * 2)
        frames = [in_pennylanes_order(start, n) if circuit.amplitude else start, *(block.frame for block in blocks)]
        moves = [
            list(map(before.index_of, after.flips))
            for before, after in pairwise([*frames, in_pennylanes_order(plan.end, n)])
        ]
        _register(self, origins=torch.tensor([span(flips[n // 2 :]) + span(flips[: n // 2]) for flips in moves]))

    def forward(self, inputs: Tensor, weights: Tensor) -> Tensor:
        high, low = self.signs.to(inputs.dtype).split(self.halves)
        if self.tabulated is not None:
            return self.probabilities(inputs, weights) @ (high[:, None] * low).flatten(0, 1)
        return (self.probabilities(inputs, weights).unflatten(1, self.halves) @ low * high).sum(1)

    def probabilities(self, inputs: Tensor, weights: Tensor) -> Tensor:
        state, size = self.state(inputs, weights), 2**self.circuit.n_qubits
        return state * state if state.shape[1] == size else (state * state).unflatten(1, (2, size)).sum(1)

    def state(self, inputs: Tensor, weights: Tensor) -> Tensor:
        """The final amplitudes of each row: the real parts, and then the imaginary ones if there are any."""
        state = (self.tabulated or self._evolve)(inputs, weights).expand(inputs.shape[0], -1)
        for source, values in (("input", inputs), ("weight", weights)):
            if source not in self.sources and values.requires_grad and torch.is_grad_enabled():
                state = state + values.flatten()[:0].sum()  # so that their gradient is zero, as on the kernels
        return state

    def _evolve(self, inputs: Tensor, weights: Tensor) -> Tensor:
        state = inputs[:, : 2**self.circuit.n_qubits] if self.circuit.amplitude else inputs.new_ones(1, 1)
        if self.opening is not None:
            angles = self.opening(inputs, weights)
            for qubit in torch.stack([angles.cos(), angles.sin()], 2)[..., None].unbind(1):
                state = (qubit * state[:, None]).flatten(1)
        state = nn.functional.pad(state, (0, 2**self.n_bits - state.shape[1]))
        matrices = {kind: module(inputs, weights) for kind, module in self.matrices.items()}
        high, low = self.origins[:, : -self.halves[0], None], self.origins[:, None, -self.halves[0] :]
        *origins, last = (high ^ low).flatten(1).unbind()
        for kind, origin in zip(self.kinds, origins, strict=True):
            matrix = next(matrices[kind])
            parts = state.index_select(1, origin).unflatten(1, (-1, matrix.shape[-1]))
            state = (parts @ (matrix.squeeze(0) if kind == "shared" else matrix)).flatten(1)
        return state.index_select(1, last)


def _narrow(gate: Gate) -> list[Gate]:
    """A rotation on more than two wires as one of their parity, which CNOTs put on the last."""
    if len(gate.wires) <= 2:
        return [gate]
    axes = [(wire, *QUARTER_TURNS[axis]) for axis, wire in zip(gate.name[1:], gate.wires, strict=True) if axis != "Z"]
    there, back = ([Gate(name, (wire,), Angle("pi", 0, way * turn)) for wire, name, turn in axes] for way in (1, -1))
    chain = [Gate("CNOT", pair) for pair in pairwise(gate.wires)]
    return [*there, *chain, Gate("RZ", gate.wires[-1:], gate.angle), *chain[::-1], *back]
