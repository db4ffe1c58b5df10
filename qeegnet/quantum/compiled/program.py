"""Translates a circuit into the one operation that the kernels know: a rotation of pairs of real amplitudes.

A rotation has two bit masks. It pairs index a with a ^ flip, where a & sign has even parity.

- RY on a qubit is such a rotation, with that qubit's bit as both masks.
- A CNOT moves no data. It is a linear map of the indices, so it only changes the masks that follow.
- A complex state is a real one with one more bit, which tells real parts from imaginary ones.
  RX and RZ then rotate pairs that differ in that bit too. A real circuit does without it.
- A product of Paulis flips the bits of its X and Y, and takes its sign from those of its Z and Y.

Consecutive rotations whose flips span few bits form a segment, which the kernels run on one
small block of amplitudes at a time, inside the cache.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qeegnet.quantum.circuit import Circuit, is_real, rotations_and_cnots

BLOCK_BITS = 8  # two blocks of 2 ** 8 registers fit the first-level cache


class Program(NamedTuple):
    """Arrays for the kernels. Rotations are in order; the first `len(opening)` build a product state."""

    n_bits: int
    opening: np.ndarray  # the bit that each opening rotation sets, from the lowest up
    bounds: np.ndarray  # (segments + 1,) each segment's first rotation
    offsets: np.ndarray  # (segments, block) a block's indices, to be XORed with its base
    inner: np.ndarray  # (segments,) the bits that are zero in every base
    flips: np.ndarray  # (rotations,) within a block
    firsts: np.ndarray  # (rotations, block / 2) the first index of each pair, within a block
    signs: np.ndarray  # (rotations,) the angle is negated in blocks whose base has odd parity under this mask
    slots: np.ndarray  # (rotations,) rows of the table of inputs, weights and pi
    scales: np.ndarray  # (rotations,) from that row to the half angle
    observed: np.ndarray  # (observables,) masks whose parity gives the eigenvalue
    entries: np.ndarray  # if the inputs are amplitudes, the index of each
    exits: np.ndarray  # if the amplitudes are wanted, each index's place among them


class _Rotation(NamedTuple):
    flip: int
    sign: int
    slot: int
    scale: float


@lru_cache(maxsize=32)
def translate(circuit: Circuit, n_inputs: int, n_weights: int) -> Program:
    n, circuit = circuit.n_qubits, rotations_and_cnots(circuit)
    imaginary = 0 if is_real(circuit) else 1 << n
    n_bits = n + bool(imaginary)
    flips, signs = [1 << wire for wire in range(n)], [1 << wire for wire in range(n)]
    first_slots = {"input": 0, "weight": n_inputs, "pi": n_inputs + n_weights}

    rotations = []
    for name, wires, angle, *_ in circuit.gates:
        if name == "CNOT":
            flips[wires[0]] ^= flips[wires[1]]
            signs[wires[1]] ^= signs[wires[0]]
            continue
        n_y = name.count("Y")  # the generator -iP has the factor -i * i ** n_y
        flip = sign = 0 if n_y % 2 else imaginary
        for axis, wire in zip(name[1:], wires, strict=True):
            flip ^= 0 if axis == "Z" else flips[wire]
            sign ^= 0 if axis == "X" else signs[wire]
        direction = 1 if n_y % 4 in (1, 2) else -1
        rotations.append(_Rotation(flip, sign, first_slots[angle.source] + angle.slot, direction * angle.scale / 2))

    n_opening = next((i for i, r in enumerate(rotations) if i == n or not r.flip == r.sign == 1 << i), len(rotations))
    n_opening *= not circuit.amplitude
    size = min(n_bits, BLOCK_BITS)
    bounds, bases = _segments([rotation.flip for rotation in rotations], n_opening, n_bits, size)
    offsets = np.array([_span(basis) for basis in bases], np.int64).reshape(len(bases), 1 << size)
    local_flips, firsts = np.zeros(len(rotations), np.int64), np.zeros((len(rotations), 1 << size - 1), np.int16)
    for block, start, stop in zip(offsets, bounds, bounds[1:], strict=False):
        for i in range(start, stop):
            local_flips[i] = np.flatnonzero(block == rotations[i].flip)[0]
            firsts[i] = np.flatnonzero(np.bitwise_count(block & rotations[i].sign) % 2 == 0)

    observed = [np.bitwise_xor.reduce([0, *(signs[wire] for wire in wires)]) for wires in circuit.observed or ()]
    return Program(
        n_bits=n_bits,
        opening=1 << np.arange(n_opening, dtype=np.int64),
        bounds=np.array(bounds, np.int64),
        offsets=offsets,
        inner=np.array([sum(1 << vector.bit_length() - 1 for vector in basis) for basis in bases], np.int64),
        flips=local_flips,
        firsts=firsts,
        signs=np.array([rotation.sign for rotation in rotations], np.int64),
        slots=np.array([rotation.slot for rotation in rotations], np.int64),
        scales=np.array([rotation.scale for rotation in rotations], np.float64),
        observed=np.array(observed, np.int64),
        entries=_read_out([1 << wire for wire in range(n)], n * circuit.amplitude),
        exits=_read_out([imaginary] * bool(imaginary) + signs, n_bits * (circuit.observed is None)),
    )


def _read_out(masks: list[int], n_bits: int) -> np.ndarray:
    """For each index of `n_bits`, the number whose bits are its parities under the masks, the first highest."""
    indices = np.arange(1 << n_bits if n_bits else 0)
    numbers = np.zeros_like(indices)
    for mask in masks:
        numbers = numbers << 1 | np.bitwise_count(indices & mask) & 1
    return numbers


def _segments(flips: list[int], start: int, n_bits: int, size: int) -> tuple[list[int], list[list[int]]]:
    """Runs of flips that span at most `size` dimensions: their bounds, and a basis of that size for each."""
    bounds, bases = [start], []
    while bounds[-1] < len(flips):
        basis: list[int] = []
        stop = bounds[-1]
        while stop < len(flips) and len(larger := _extended(basis, flips[stop])) <= size:
            basis, stop = larger, stop + 1
        for bit in range(n_bits):
            basis = _extended(basis, 1 << bit) if len(basis) < size else basis
        bounds.append(stop)
        bases.append(basis)
    return bounds, bases


def _extended(basis: list[int], vector: int) -> list[int]:
    """Gaussian elimination over XOR. The basis falls in order, each vector with its own highest bit."""
    for known in basis:
        vector = min(vector, vector ^ known)
    return sorted([*basis, vector], reverse=True) if vector else basis


def _span(basis: list[int]) -> list[int]:
    members = [0]
    for vector in reversed(basis):
        members += [member ^ vector for member in members]
    return members
