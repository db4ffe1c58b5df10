"""A trained circuit as a short graph, for export.

An exporter's time grows with the operations that it traces, and the general simulator takes dozens for each gate. With
the weights fixed, a gate takes four, and on few qubits all the gates between two that read the data are one matrix.

A state is one real vector here: the real parts of its amplitudes, and then the imaginary ones.
"""

import math
from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor, nn

from qeegnet.quantum.circuit import Circuit, Gate, rotations_and_cnots, unit_rows
from qeegnet.quantum.description import Description, Measurement
from qeegnet.quantum.formulas import PlainFormulas

MOST_QUBITS = 10  # each gate has tables as long as the state
_MOST_QUBITS_FOR_A_MATRIX = 7


class TrainedCircuit(nn.Module):
    """The exact outputs of a description with these weights: (..., n_inputs) -> (..., n_outputs)."""

    weights: Tensor
    order: Tensor

    def __init__(self, description: Description, weights: Tensor) -> None:
        super().__init__()
        self.encoding, self.readout = PlainFormulas(description.encoding), PlainFormulas(description.readout)
        self.normalises = description.normalises
        self.register_buffer("weights", weights.detach().flatten().float())
        bases, measurements = description.bases(), description.measurements
        self.runs = nn.ModuleList(
            _Run(basis.circuit, self.weights.tolist(), [measurements[number] for number in basis.serves])
            for basis in bases
        )
        served = [number for basis in bases for number in basis.serves for _ in range(measurements[number].width)]
        self.register_buffer("order", torch.tensor(served).argsort(stable=True))

    def forward(self, inputs: Tensor) -> Tensor:
        rows = inputs.reshape(-1, inputs.shape[-1])
        encoded = self.encoding(rows, self.weights)
        encoded = unit_rows(encoded) if self.normalises else encoded
        measured = torch.cat([run(encoded) for run in self.runs], 1).index_select(1, self.order)
        outputs = self.readout(torch.cat([rows, measured], 1), self.weights)
        return outputs.reshape(*inputs.shape[:-1], outputs.shape[1])


class _Run(nn.Module):
    """From the circuit's inputs to the columns of some measurements that share a basis."""

    start: Tensor
    columns: Tensor

    def __init__(self, circuit: Circuit, weights: Sequence[float], measurements: Sequence[Measurement]) -> None:
        super().__init__()
        n, self.amplitude = circuit.n_qubits, circuit.amplitude
        self.steps = nn.ModuleList()
        for reads_data, gates in groupby(rotations_and_cnots(circuit).gates, lambda gate: gate.angle.source == "input"):
            steps = [_Step(gate, n, weights) for gate in gates]
            is_worth_a_matrix = not reads_data and len(steps) > 4 and n <= _MOST_QUBITS_FOR_A_MATRIX
            self.steps.extend([_Matrix(steps, n)] if is_worth_a_matrix else steps)
        self.register_buffer("start", nn.functional.one_hot(torch.tensor([0]), 2 ** (n + 1)).float())
        self.register_buffer("columns", torch.cat([_columns(one, n) for one in measurements], 1).float())

    def forward(self, inputs: Tensor) -> Tensor:
        size = len(self.columns)
        state = nn.functional.pad(inputs[:, :size], (0, size)) if self.amplitude else self.start
        state = state.expand(inputs.shape[0], -1)
        for step in self.steps:
            state = step(state, inputs)
        squares = state * state
        return (squares[:, :size] + squares[:, size:]) @ self.columns


class _Step(nn.Module):
    """A gate mixes each value with one partner: `own * state + other * state[partners]`."""

    own: Tensor
    other: Tensor
    partners: Tensor

    def __init__(self, gate: Gate, n_qubits: int, weights: Sequence[float]) -> None:
        super().__init__()
        self.angle, places = gate.angle, torch.arange(2 ** (n_qubits + 1))
        masks = [1 << n_qubits - 1 - wire for wire in gate.wires]
        if gate.name == "CNOT":
            own, other = torch.tensor(0.0), torch.tensor(1.0)
            partners = torch.where(places & masks[0] > 0, places ^ masks[1], places)
        else:
            own, (other, partners) = torch.tensor(1.0), _generator(gate.name[1:], masks, places)
            if gate.angle.source != "input":
                half = gate.angle.scale * (math.pi if gate.angle.source == "pi" else weights[gate.angle.slot]) / 2
                own, other = own * math.cos(half), other * math.sin(half)
        for name, table in {"own": own, "other": other, "partners": partners}.items():
            self.register_buffer(name, table)

    def forward(self, state: Tensor, inputs: Tensor) -> Tensor:
        mixed = self.other * state.index_select(1, self.partners)
        if self.angle.source != "input":
            return self.own * state + mixed
        half = inputs[:, self.angle.slot : self.angle.slot + 1] * (self.angle.scale / 2)
        return half.cos() * state + half.sin() * mixed


class _Matrix(nn.Module):
    matrix: Tensor

    def __init__(self, steps: Sequence[_Step], n_qubits: int) -> None:
        super().__init__()
        matrix = torch.eye(2 ** (n_qubits + 1))
        for step in steps:
            matrix = step(matrix, None)
        self.register_buffer("matrix", matrix)

    def forward(self, state: Tensor, inputs: Tensor) -> Tensor:
        return state @ self.matrix


def _signs(places: Tensor, masks: Sequence[int]) -> Tensor:
    """The product of Z on these bits."""
    return math.prod((1.0 - 2 * (places & mask > 0) for mask in masks), start=torch.ones(len(places)))


def _generator(paulis: str, masks: Sequence[int], places: Tensor) -> tuple[Tensor, Tensor]:
    """-iP for a product P of Paulis, as signs and partners. Y is -iZX, and -i swaps the parts and negates one."""
    by_axis = list(zip(paulis, masks, strict=True))
    signs = _signs(places, [mask for axis, mask in by_axis if axis != "X"])
    partners = places ^ sum(mask for axis, mask in by_axis if axis != "Z")
    imaginary = len(places) // 2  # the bit that tells the two parts apart
    for _ in range(1 + paulis.count("Y")):
        signs, partners = _signs(places, [imaginary]) * signs[places ^ imaginary], partners ^ imaginary
    return signs, partners


def _columns(measurement: Measurement, n_qubits: int) -> Tensor:
    """(basis states, its width): what each state's probability adds to each column."""
    states, masks = torch.arange(2**n_qubits), [1 << n_qubits - 1 - wire for wire in measurement.wires]
    if measurement.paulis:
        return _signs(states, masks)[:, None]
    outcomes = torch.zeros_like(states)
    for mask in masks:
        outcomes = 2 * outcomes + (states & mask > 0)
    return nn.functional.one_hot(outcomes, measurement.width).float()
