"""What the kernels and plain torch both make of a circuit: blocks of rotations of pairs of real amplitudes.

A rotation has two bit masks. It pairs index a with a ^ flip, where a & sign has even parity.

- RY on a qubit is such a rotation, with that qubit's bit as both masks.
- A CNOT moves no data. It is a linear map of the indices, so it only changes the masks that follow.
- A complex state is a real one with one more bit, which tells real parts from imaginary ones.
  RX and RZ then rotate pairs that differ in that bit too. A real circuit does without it.
- A product of Paulis flips the bits of its X and Y, and takes its sign from those of its Z and Y.

The rotations of a block touch few bits. Where all rows share their angles, they are multiplied into one small matrix,
once for the batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from qeegnet.errors import InputError
from qeegnet.quantum.circuit import Angle, Circuit, Gate, is_real, rotations_and_cnots


class Rotation(NamedTuple):
    flip: int
    sign: int
    angle: Angle  # by which its pairs turn: half the gate's


class Frame(NamedTuple):
    """Where each qubit is: XOR with its flip changes it alone, and the parity under its sign is its value."""

    flips: Sequence[int]
    signs: Sequence[int]

    def of(self, bits: Sequence[int]) -> "Frame":
        return Frame([self.flips[bit] for bit in bits], [self.signs[bit] for bit in bits])

    def index_of(self, index: int) -> int:
        """The number whose bits, from the lowest, are these qubits' values."""
        return _parities(index, self.signs)

    def local(self, rotation: Rotation) -> Rotation:
        """With masks over these qubits."""
        return Rotation(self.index_of(rotation.flip), _parities(rotation.sign, self.flips), rotation.angle)


class Block(NamedTuple):
    frame: Frame  # at its start, with the bits that it touches first
    n_bits: int
    rotations: list[Rotation]

    @property
    def is_shared(self) -> bool:
        return self.rotations[0].angle.source != "input"


class Plan(NamedTuple):
    """At the start wire w is bit w, and the highest bit of a complex state marks its imaginary parts."""

    opening: list[Rotation]  # of the lowest bits in turn, which makes a product state
    blocks: list[Block]
    end: Frame


def plan_of(circuit: Circuit, shared_bits: int = 0, other_bits: int = 0) -> Plan:
    """Blocks whose angles all rows share grow to `shared_bits`, and others to `other_bits`."""
    if circuit.is_mixed:
        raise InputError("A circuit with noise channels has no state vector. Take the channels out for this.")
    n, circuit = circuit.n_qubits, rotations_and_cnots(circuit)
    imaginary, gates = [] if is_real(circuit) else [n], circuit.gates
    flips, signs = ([1 << bit for bit in range(n + len(imaginary))] for _ in range(2))

    def rotation(gate: Gate) -> Rotation:
        n_y = gate.name.count("Y")  # the generator -iP has the factor -i * i ** n_y
        flip, sign = masks(Frame(flips, signs), gate.name[1:], gate.wires, n_y % 2 == 0)
        return Rotation(flip, sign, gate.angle._replace(scale=gate.angle.scale / (2 if n_y % 4 in (1, 2) else -2)))

    opening, blocks = [], []
    for wire, gate in enumerate(() if circuit.amplitude else gates[:n]):
        if gate[:2] != ("RY", (wire,)) or _takes_data(gate) != _takes_data(gates[0]):
            break
        opening.append(rotation(gate))
    for group in _grouped(gates[len(opening) :], shared_bits - len(imaginary), other_bits - len(imaginary)):
        own = [*imaginary, *sorted(group.wires)]
        frame, rotations = Frame(flips, signs).of([*own, *(wire for wire in range(n) if wire not in own)]), []
        for gate in group.gates:
            if gate.name == "CNOT":
                flips[gate.wires[0]] ^= flips[gate.wires[1]]
                signs[gate.wires[1]] ^= signs[gate.wires[0]]
            else:
                rotations.append(rotation(gate))
        blocks += [Block(frame, len(own), rotations)] if rotations else []
    return Plan(opening, blocks, Frame(flips, signs))


def masks(frame: Frame, paulis: str, wires: Sequence[int], times_i: bool) -> tuple[int, int]:
    """The flip and the sign of a product of Paulis. A factor i swaps the two parts, and negates one."""
    flip = sign = frame.flips[-1] if times_i else 0
    for axis, wire in zip(paulis, wires, strict=True):
        flip ^= 0 if axis == "Z" else frame.flips[wire]
        sign ^= 0 if axis == "X" else frame.signs[wire]
    return flip, sign


def in_pennylanes_order(frame: Frame, n_qubits: int) -> Frame:
    """With the last wire as the lowest bit, and any imaginary parts after the real ones."""
    return frame.of([*reversed(range(n_qubits)), *range(n_qubits, len(frame.flips))])


def span(flips: Sequence[int]) -> list[int]:
    """For each number in turn, the XOR of the flips that its bits choose."""
    members = [0]
    for flip in flips:
        members += [member ^ flip for member in members]
    return members


def _parities(number: int, masks: Sequence[int]) -> int:
    return sum((number & mask).bit_count() % 2 << bit for bit, mask in enumerate(masks))


def _takes_data(gate: Gate) -> bool:
    return gate.angle.source == "input"


@dataclass
class _Group:
    gates: list[Gate] = field(default_factory=list)
    wires: set[int] = field(default_factory=set)
    kinds: set[bool] = field(default_factory=set)  # whether its rotations take data


def _grouped(gates: Sequence[Gate], shared_wires: int, other_wires: int) -> list[_Group]:
    """A gate joins the latest group on its wires if it fits, and draws in earlier ones that nothing has followed."""

    def join(group: _Group, earlier: _Group, at_front: bool) -> bool:
        wires, kinds = group.wires | earlier.wires, group.kinds | earlier.kinds
        if len(kinds) > 1 or len(wires) > (other_wires if True in kinds else shared_wires):
            return False
        place = 0 if at_front else len(group.gates)
        group.gates[place:place], earlier.gates = earlier.gates, []
        group.wires, group.kinds = wires, kinds
        return True

    groups: list[_Group] = []
    latest: dict[int, int] = {}
    for gate in gates:
        alone = _Group([gate], set(gate.wires), {_takes_data(gate)} if gate.has_angle else set())
        before = sorted({latest[wire] for wire in gate.wires if wire in latest})
        if before and join(groups[before[-1]], alone, at_front=False):
            number = before.pop()
        else:
            number = len(groups)
            groups.append(alone)
        moved = set(gate.wires)
        for earlier in before:
            is_last = all(latest[wire] == earlier for wire in groups[earlier].wires)
            if is_last and join(groups[number], groups[earlier], at_front=True):
                moved |= groups[earlier].wires
        latest.update(dict.fromkeys(moved, number))
    return groups


def visible(circuit: Circuit, axes: Sequence[str] = ()) -> Circuit:
    """Without the gates that commute with all that is observed after them, and without the wires that this frees.

    `axes` has each observable's Paulis, if they are not all Z.
    """
    if circuit.observed is None:
        return circuit
    with_x: set[int] = set()  # the wires on which an observable may have an X or a Y by now
    with_z: set[int] = set()  # or a Z or a Y

    def parts(paulis: str, wires: Sequence[int]) -> list[set[int]]:
        return [{wire for axis, wire in zip(paulis, wires, strict=True) if axis != other} for other in "ZX"]

    for number, wires in enumerate(circuit.observed):
        x, z = parts(axes[number] if axes else "Z" * len(wires), wires)
        with_x, with_z = with_x | x, with_z | z
    kept = []
    for gate in reversed(rotations_and_cnots(circuit).gates):
        if gate.name == "CNOT":
            control, target = gate.wires
            x, z = {target} if control in with_x else set(), {control} if target in with_z else set()
            is_seen = bool(x or z)
        else:
            x, z = parts(gate.name[1:], gate.wires)
            is_seen = bool(x & with_z or z & with_x)
        if is_seen:
            kept.append(gate)
            with_x, with_z = with_x | x, with_z | z

    used = range(circuit.n_qubits) if circuit.amplitude else sorted(with_x | with_z)
    numbers = {wire: number for number, wire in enumerate(used)}
    gates = tuple(gate._replace(wires=tuple(map(numbers.__getitem__, gate.wires))) for gate in reversed(kept))
    observed = tuple(tuple(map(numbers.__getitem__, wires)) for wires in circuit.observed)
    return replace(circuit, n_qubits=len(used), gates=gates, observed=observed)
