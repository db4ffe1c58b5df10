"""A circuit as plain data, which every engine, the drawing and the export read.

Qubit 0 is the most significant bit of a basis state's index, as in PennyLane. Engines may differ
in a state's global phase.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import torch
from torch import Tensor

QUARTER_TURNS = {"X": ("RY", -0.5), "Y": ("RX", 0.5)}  # after which Z measures that axis


class Angle(NamedTuple):
    """`scale` times one of the sample's inputs, one of the shared weights, or pi."""

    source: Literal["input", "weight", "pi"]
    slot: int = 0
    scale: float = 1.0

    def place(self, n_inputs: int, n_weights: int) -> int:
        """In one row of the inputs, the weights and pi."""
        return {"input": 0, "weight": n_inputs, "pi": n_inputs + n_weights}[self.source] + self.slot


class Gate(NamedTuple):
    """H, CNOT, CZ, CRY, CRZ, or a rotation about a product of Paulis: RX, RY, RZ, RZZ, RXY and so on.

    A controlled gate lists its control first. A gate of a user's circuit has any name, and consists of `parts` of
    those kinds. Its own `angle` only says whether the data or a weight turns it.

    A Channel is noise on one wire. It multiplies the Bloch vector by three factors, and adds a number to its z.
    """

    name: str
    wires: tuple[int, ...]
    angle: Angle = Angle("pi", scale=0.0)
    parts: tuple["Gate", ...] = ()
    label: str = ""  # for a drawing: what acts on its targets, a space, and its arguments
    controls: str = ""  # for a drawing: the value, 0 or 1, at which each of its first wires lets it act
    channel: tuple[float, ...] = ()  # those four numbers

    @property
    def has_angle(self) -> bool:
        return "R" in self.name

    @property
    def is_turned(self) -> bool:
        """By an input or a weight."""
        return self.has_angle and self.angle.source != "pi"


@dataclass(frozen=True)
class Circuit:
    """Gates applied to |0...0> or, with `amplitude`, to the state whose amplitudes are the first inputs.

    An engine gives the expectation of a product of Z on each group of `observed` wires. If that is
    None, it gives the amplitudes: the real parts, and then the imaginary ones if there are any.
    """

    n_qubits: int
    gates: tuple[Gate, ...]
    observed: tuple[tuple[int, ...], ...] | None
    amplitude: bool = False

    def __hash__(self) -> int:
        return hash((self.n_qubits, len(self.gates)))  # engines look a circuit up at every step

    @cached_property
    def is_mixed(self) -> bool:
        return any(gate.channel for gate in primitives(self).gates)

    def gate_counts(self) -> dict[str, int]:
        return dict(Counter(gate.name for gate in self.gates))

    def depth(self) -> int:
        reached = [0] * self.n_qubits
        for gate in self.gates:
            level = 1 + max(reached[wire] for wire in gate.wires)
            for wire in gate.wires:
                reached[wire] = level
        return max(reached)


def primitives(circuit: Circuit) -> Circuit:
    """With its parts in the place of each gate that has some."""
    return replace(circuit, gates=tuple(part for gate in circuit.gates for part in gate.parts or [gate]))


def is_primitive(gate: Gate) -> bool:
    is_rotation = gate.name.startswith("R") and set(gate.name[1:]) <= set("XYZ")
    n_wires = len(gate.name) - 1 if is_rotation else {"H": 1, "CNOT": 2, "CZ": 2, "CRY": 2, "CRZ": 2}.get(gate.name)
    if gate.name == "Channel" or gate.channel:
        n_wires = int(gate.name == "Channel" and len(gate.channel) == 4)
    return len(set(gate.wires)) == len(gate.wires) == n_wires and bool(gate.wires) and not gate.parts


def n_angles(circuit: Circuit) -> int:
    """The rotations that inputs or weights turn. A controlled one takes as many shifts as two."""
    return sum(1 + gate.name.startswith("C") for gate in primitives(circuit).gates if gate.is_turned)


def is_real(circuit: Circuit) -> bool:
    """Whether its amplitudes stay real: each rotation has an odd number of Y."""
    return all(gate.name == "CNOT" or gate.name.count("Y") % 2 for gate in rotations_and_cnots(circuit).gates)


def unit_rows(inputs: Tensor) -> Tensor:
    """(batch, amplitudes) as states. A row of zeros becomes |0...0>."""
    empty = (inputs == 0).all(1, keepdim=True).to(inputs.dtype)
    inputs = inputs + torch.nn.functional.pad(empty, (0, inputs.shape[1] - 1))
    return inputs / inputs.norm(dim=1, keepdim=True)


def without_products(circuit: Circuit) -> Circuit:
    """With gates on one wire and CNOTs in the place of each rotation about several Paulis, and of CRY."""
    gates: list[Gate] = []
    for gate in circuit.gates:
        if gate.name.startswith("R") and len(gate.wires) > 1:
            gates += pauli_rotation(gate.name[1:], gate.wires, gate.angle)
        else:
            gates += _decompose(gate) if gate.name == "CRY" else [gate]
    return replace(circuit, gates=tuple(gates))


def rotations_and_cnots(circuit: Circuit) -> Circuit:
    gates: list[Gate] = []
    for name, run in groupby(primitives(circuit).gates, lambda gate: gate.name):
        same = list(run)
        wires = [gate.wires for gate in same]
        if name == "H" and len(set(wires)) == len(wires):  # layer by layer, for the engines to merge
            gates += [Gate("RY", wire, Angle("pi", scale=0.5)) for wire in wires]
            at_start = len(gates) == len(wires) and not circuit.amplitude  # RY alone makes |+> from |0>
            gates += [Gate("RX", wire, Angle("pi")) for wire in wires if not at_start]
        else:
            gates += [part for gate in same for part in _decompose(gate)]
    return replace(circuit, gates=tuple(gates))


def _decompose(gate: Gate) -> Sequence[Gate]:
    first, last, cnot = gate.wires[:1], gate.wires[-1:], Gate("CNOT", gate.wires)
    if gate.name == "H":
        return [Gate("RY", last, Angle("pi", scale=0.5)), Gate("RX", last, Angle("pi"))]
    if gate.name == "CZ":
        return [Gate("RZ", first, Angle("pi", scale=0.5)), *_decompose(Gate("CRZ", gate.wires, Angle("pi")))]
    if gate.name in ("CRY", "CRZ"):
        there, back = (Gate(gate.name[1:], last, gate.angle._replace(scale=gate.angle.scale * s)) for s in (0.5, -0.5))
        return [there, cnot, back, cnot]
    return [gate]


def pauli_rotation(paulis: str, wires: Sequence[int], angle: Angle) -> Iterator[Gate]:
    """exp(-i angle P / 2) for a product of X, Y and Z: into the Z basis, the parity onto the last wire, and back."""

    def change_basis(direction: int) -> Iterator[Gate]:
        for pauli, wire in zip(paulis, wires, strict=True):
            if pauli != "Z":
                yield Gate("H", (wire,)) if pauli == "X" else Gate("RX", (wire,), Angle("pi", scale=direction / 2))

    chain = [Gate("CNOT", (wires[i], wires[i + 1])) for i in range(len(wires) - 1)]
    yield from (*change_basis(1), *chain, Gate("RZ", (wires[-1],), angle), *chain[::-1], *change_basis(-1))
