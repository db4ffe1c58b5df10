"""The quantum convolutional network of HQTCN (arXiv 2602.23578), as a description."""

from collections.abc import Iterator, Sequence
from itertools import count, pairwise

from qeegnet.quantum.circuit import Angle, Circuit, Gate
from qeegnet.quantum.description import Description, Measurement
from qeegnet.quantum.formulas import Formulas


def qcnn(n_qubits: int, n_rounds: int) -> Description:
    """RY of each input, and rounds that each convolve neighbours and then drop every second qubit. The rest are read.

    Measuring a qubit and turning its neighbour if it reads 1 is the same as a controlled turn, since it is dropped.
    """
    wires, slots = list(range(n_qubits)), count()
    gates = [Gate("RY", (wire,), Angle("input", wire)) for wire in wires]
    for _ in range(n_rounds):
        pairs = list(pairwise(wires))
        for pair in pairs[::2] + pairs[1::2]:
            gates += [_rotation([wire], slots) for wire in pair]
            gates += [Gate(f"R{axis}{axis}", pair, Angle("weight", next(slots))) for axis in "ZYX"]
            gates += [_rotation([wire], slots) for wire in pair]
        gates += [_rotation([dropped, kept], slots) for kept, dropped in pairs[::2]]
        wires = wires[::2]
    n_weights, observed = next(slots), tuple((wire,) for wire in wires)
    return Description(
        "qcnn",
        {"weight": (n_weights,)},
        Formulas.passing(0, n_qubits, n_weights),
        Circuit(n_qubits, tuple(gates), observed),
        tuple(Measurement("Z", wire) for wire in observed),
        Formulas.passing(n_qubits, n_qubits + len(wires), n_weights),
    )


def _rotation(wires: Sequence[int], slots: Iterator[int]) -> Gate:
    """Any turn of the last wire, as RZ RY RZ: U3 but for a phase. A wire before it controls it."""
    control = "C" * (len(wires) - 1)
    parts = tuple(Gate(f"{control}R{axis}", tuple(wires), Angle("weight", next(slots))) for axis in "ZYZ")
    label = f"Rot w{parts[0].angle.slot}-{parts[-1].angle.slot}"
    return Gate(f"{control}Rot", tuple(wires), parts[0].angle, parts, label, "1" * len(control))
