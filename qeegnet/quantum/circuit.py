"""A circuit as plain data, which every engine reads.

Qubit 0 is the most significant bit of a basis state's index, as in PennyLane.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple


class Angle(NamedTuple):
    """`scale` times one of the sample's inputs, one of the shared weights, or pi."""

    source: Literal["input", "weight", "pi"]
    slot: int = 0
    scale: float = 1.0


class Gate(NamedTuple):
    """A gate under its PennyLane name. A controlled gate lists its control first."""

    name: str
    wires: tuple[int, ...]
    angle: Angle = Angle("pi", scale=0.0)


@dataclass(frozen=True)
class Circuit:
    """Gates applied to |0...0>, then the expectation of a product of Z on each group of `observed` wires."""

    n_qubits: int
    gates: tuple[Gate, ...]
    observed: tuple[tuple[int, ...], ...]

    def __hash__(self) -> int:
        return hash((self.n_qubits, len(self.gates)))  # engines look a circuit up at every step
