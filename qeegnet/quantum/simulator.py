"""A batched state-vector simulator in plain torch, for any device, `torch.compile` and export.

A complex array is a pair of real ones whose second is None when it would be zero, so a real
circuit does real arithmetic only, and no complex dtype is needed anywhere.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor, nn

from qeegnet.quantum.circuit import Circuit, Gate, elementary
from qeegnet.quantum.tabulated import Tabulated, is_small

Complex = tuple[Tensor, Tensor | None]

# A rotation about the Pauli matrix P is cos(a/2) I + sin(a/2) (-iP). These are -iP: real, imaginary.
_GENERATORS = {
    "RX": ([[0, 0], [0, 0]], [[0, -1], [-1, 0]]),
    "RY": ([[0, -1], [1, 0]], [[0, 0], [0, 0]]),
    "RZ": ([[0, 0], [0, 0]], [[-1, 0], [0, 1]]),
}
_BLOCK_QUBITS = 5  # rotations that share one matrix, of at most 32 x 32


class _Stage(NamedTuple):
    """Gates applied at once: a run of CNOTs, or like rotations on neighbouring wires."""

    name: str
    per_sample: bool
    first_wire: int
    size: int


class Simulator(nn.Module):
    """Runs a circuit: (batch, inputs), (weights,) -> (batch, observed).

    Tables over basis states are stored as two halves, for the high and for the low bits, so they
    stay small whatever the qubit count.
    """

    sample_slots: Tensor
    sample_scales: Tensor
    sample_generators: Tensor
    shared_slots: Tensor
    shared_scales: Tensor
    shared_generators: Tensor
    identity: Tensor
    origins: Tensor
    signs: Tensor

    def __init__(self, circuit: Circuit, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.circuit, n = circuit, circuit.n_qubits
        self.n_qubits, self.tabulated = n, Tabulated(circuit, dtype) if is_small(circuit) else None
        circuit, self.amplitude = elementary(circuit), circuit.amplitude
        runs = _runs(circuit.gates)
        self.stages = [_Stage(run[0].name, _per_sample(run[0]), run[0].wires[0], len(run)) for run in runs]
        self.n_product_stages = 0 if self.amplitude else _count_product_stages(self.stages, n)
        self.halves = [2 ** (n // 2), 2 ** (n - n // 2)]
        states = torch.cat([torch.arange(self.halves[0]) * self.halves[1], torch.arange(self.halves[1])])
        origins = [undo_cnots(states, run, n) for run in runs if run[0].name == "CNOT"]
        parities = [sum(states >> (n - 1 - wire) & 1 for wire in wires) % 2 for wires in circuit.observed or [(0,)]]
        buffers = {
            "identity": torch.eye(2),
            "origins": torch.stack(origins or [states]),
            "signs": 1.0 - 2 * torch.stack([torch.as_tensor(parity) for parity in parities], 1),
        }
        for kind, per_sample in (("sample", True), ("shared", False)):
            gates = [gate for gate in circuit.gates if gate.name != "CNOT" and _per_sample(gate) == per_sample]
            # Pi stands in front of the weights.
            slots = [gate.angle.slot + (gate.angle.source == "weight") for gate in gates]
            buffers[f"{kind}_slots"] = torch.tensor(slots, dtype=torch.long)
            buffers[f"{kind}_scales"] = torch.tensor([gate.angle.scale / 2 for gate in gates], dtype=dtype)
            buffers[f"{kind}_generators"] = torch.tensor([_GENERATORS[g.name] for g in gates]).reshape(-1, 2, 2, 2)
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer, persistent=False)

    def forward(self, inputs: Tensor, weights: Tensor) -> Tensor:
        high, low = self.signs.to(inputs.dtype).split(self.halves)
        if self.tabulated is not None:
            return self.tabulated(inputs, weights) @ (high[:, None] * low).flatten(0, 1)
        return (self.probabilities(inputs, weights).unflatten(1, self.halves) @ low * high).sum(1)

    def probabilities(self, inputs: Tensor, weights: Tensor) -> Tensor:
        if self.tabulated is not None:
            return self.tabulated(inputs, weights)
        real, imaginary = self.state(inputs, weights)
        return real * real if imaginary is None else real * real + imaginary * imaginary

    def state(self, inputs: Tensor, weights: Tensor) -> Complex:
        """The final amplitudes, (batch, 2 ** n_qubits)."""
        shared = nn.functional.pad(weights.flatten(), (1, 0), value=math.pi)[None]
        rotations = {
            True: self._rotations(inputs[:, self.sample_slots] * self.sample_scales, self.sample_generators),
            False: self._rotations(shared[:, self.shared_slots] * self.shared_scales, self.shared_generators),
        }
        blocks = []
        for stage in self.stages:
            gates = [] if stage.name == "CNOT" else [rotations[stage.per_sample].pop(0) for _ in range(stage.size)]
            blocks.append([(real, None if stage.name == "RY" else imaginary) for real, imaginary in gates])

        first = self.n_product_stages
        columns = [_each(lambda part: part[..., :1], gate) for block in blocks[:first] for gate in block]
        columns = columns or [(self.identity[None, :, :1].to(inputs.dtype), None)] * self.n_qubits
        state: Complex = inputs[:, : 2**self.n_qubits], None
        if not self.amplitude:
            state = _each(lambda part: part[..., 0].expand(inputs.shape[0], -1), _kron(columns))

        high, low = self.origins.split(self.halves, 1)
        n_permutations = 0
        for stage, block in zip(self.stages[first:], blocks[first:], strict=True):
            if stage.name == "CNOT":
                origin = (high[n_permutations, :, None] ^ low[n_permutations]).flatten()
                state = _each(partial(torch.index_select, dim=1, index=origin), state)
                n_permutations += 1
            else:
                state = _product(partial(_apply, stage=stage), _kron(block), state)
        return state

    def _rotations(self, half_angles: Tensor, generators: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each gate's 2 x 2 matrix, (batch or 1, 2, 2), from angles of shape (batch or 1, gates)."""
        cos, sin = half_angles.cos()[..., None, None], half_angles.sin()[..., None, None]
        real, imaginary = cos * self.identity + sin * generators[:, 0], sin * generators[:, 1]
        return list(zip(real.unbind(1), imaginary.unbind(1), strict=True)) if len(generators) else []


def _per_sample(gate: Gate) -> bool:
    return gate.angle.source == "input"


def _runs(gates: Sequence[Gate]) -> list[list[Gate]]:
    runs: list[list[Gate]] = []
    for gate in gates:
        last = runs[-1][-1] if runs else None
        if last and last.name == gate.name:
            beside = gate.wires[0] == last.wires[0] + 1 and _per_sample(gate) == _per_sample(last)
            if gate.name == "CNOT" or (beside and len(runs[-1]) < _BLOCK_QUBITS):
                runs[-1].append(gate)
                continue
        runs.append([gate])
    return runs


def _count_product_stages(stages: Sequence[_Stage], n_qubits: int) -> int:
    """How many opening stages rotate each wire once, in order, and so make a product state."""
    wire = 0
    for count, stage in enumerate(stages, 1):
        if stage.name == "CNOT" or stage.first_wire != wire:
            break
        wire += stage.size
        if wire == n_qubits:
            return count
    return 0


def undo_cnots(states: Tensor, gates: Sequence[Gate], n_qubits: int) -> Tensor:
    """The basis state that the CNOTs send to each of `states`. It is linear under XOR."""
    for gate in reversed(gates):
        control, target = (n_qubits - 1 - wire for wire in gate.wires)
        states = states ^ ((states >> control & 1) << target)
    return states


def _each(function: Callable[[Tensor], Tensor], value: Complex) -> Complex:
    return function(value[0]), None if value[1] is None else function(value[1])


def _product(multiply: Callable[[Tensor, Tensor], Tensor], left: Complex, right: Complex) -> Complex:
    """(a + ib)(c + id) under any bilinear `multiply`."""
    (a, b), (c, d) = left, right
    if b is None:
        return _each(partial(multiply, a), right)
    if d is None:
        return multiply(a, c), multiply(b, c)
    return multiply(a, c) - multiply(b, d), multiply(a, d) + multiply(b, c)


def _kron(matrices: Sequence[Complex]) -> Complex:
    def multiply(a: Tensor, b: Tensor) -> Tensor:
        return (a[:, :, None, :, None] * b[:, None, :, None, :]).flatten(3).flatten(1, 2)

    return reduce(partial(_product, multiply), matrices)


def _apply(matrix: Tensor, state: Tensor, stage: _Stage) -> Tensor:
    state = state.unflatten(1, (2**stage.first_wire, 2**stage.size, -1))
    if stage.per_sample:
        return torch.einsum("bij,bljr->blir", matrix, state).flatten(1)
    return torch.einsum("ij,bljr->blir", matrix[0], state).flatten(1)
