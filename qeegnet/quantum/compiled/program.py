"""Translates a circuit's plan into arrays for the kernels.

A step is one rotation, or the matrix of a block that has many. Consecutive steps whose flips span few bits form a
segment, which the kernels run on one small patch of amplitudes at a time, inside the cache. A small state is its own
patch, in its own order.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from qeegnet.quantum.circuit import Angle, Circuit
from qeegnet.quantum.plan import Frame, Rotation, in_pennylanes_order, masks, plan_of, span

PATCH_BITS = 8  # two patches of 2 ** 8 registers fit the first-level cache
MATRIX_BITS = 3
_WORTH_A_MATRIX, _LEAST_BITS = 5, 6  # rotations; and in a smaller state, building it takes longer than it saves


class Program(NamedTuple):
    """Steps are in order; the first `n_opening` build a product state."""

    n_bits: int
    n_opening: int
    bounds: np.ndarray  # (segments + 1,) each segment's first step
    offsets: np.ndarray  # (segments, patch) a patch's indices, to be XORed with its base
    inner: np.ndarray  # (segments,) the bits that are zero in every base
    steps: np.ndarray  # (steps, 3) a flip within a patch, a sign for the patch's base, and a matrix's number or -1
    firsts: np.ndarray  # (steps, patch / 2) the first index of each pair, or of each eight, within a patch
    slots: np.ndarray  # (steps + factors,) places in the row of inputs, weights and pi
    scales: np.ndarray  # (steps + factors,) from that value to the half angle
    matrices: np.ndarray  # (matrices, 11) the offsets of its eight indices within a patch, and its three signs
    factors: np.ndarray  # (factors, 3) the rotations that make up the matrices: flip, sign and matrix
    observed: np.ndarray  # (observables, 3) flip, sign and factor; one with no flip is diagonal
    entries: np.ndarray  # if the inputs are amplitudes, the index of each
    exits: np.ndarray  # if the amplitudes are wanted, each index's place among them


class _Step(NamedTuple):
    frame: Frame  # of one bit, or of a matrix's three
    angle: Angle = Angle("pi", scale=0.0)
    factors: Sequence[Rotation] = ()


@lru_cache(maxsize=64)
def translate(circuit: Circuit, n_inputs: int, n_weights: int, axes: tuple[str, ...] = ()) -> Program:
    """`axes` has each observable's Paulis, if they are not all Z."""
    n, plan = circuit.n_qubits, plan_of(circuit, MATRIX_BITS)
    n_bits = len(plan.end.flips)
    least = _WORTH_A_MATRIX if n_bits >= _LEAST_BITS else np.inf
    if all(len(block.rotations) < least for block in plan.blocks):
        plan = plan_of(circuit)  # layer by layer, which makes longer segments

    def single(rotation: Rotation) -> _Step:
        return _Step(Frame([rotation.flip], [rotation.sign]), rotation.angle)

    steps = list(map(single, plan.opening))
    for block in plan.blocks:
        if len(block.rotations) < least:
            steps += map(single, block.rotations)
        else:
            frame = block.frame.of(range(MATRIX_BITS))
            steps.append(_Step(frame, factors=list(map(frame.local, block.rotations))))

    size = n_bits if n_bits <= PATCH_BITS + 1 else PATCH_BITS
    bounds, bases = _segments(steps, len(plan.opening), n_bits, size)
    offsets = np.array([span(basis[::-1]) for basis in bases], np.int64).reshape(len(bases), 1 << size)
    table, firsts = np.full((len(steps), 3), -1, np.int64), np.zeros((len(steps), 1 << size - 1), np.int16)
    matrices: list[list[int]] = []
    factors: list[tuple[int, int, int]] = []
    for patch, start, stop in zip(offsets, bounds, bounds[1:], strict=False):
        for i, (frame, _, own) in enumerate(steps[start:stop], start):
            flips = [int(np.flatnonzero(patch == flip)[0]) for flip in frame.flips]
            even = np.flatnonzero(_read_out(frame.signs, patch) == 0)
            table[i], firsts[i, : len(even)] = (flips[0], frame.signs[0], len(matrices) if own else -1), even
            factors += [(flip, sign, len(matrices)) for flip, sign, _ in own]
            matrices += [[*span(flips), *frame.signs]] if own else []

    angles = [*(step.angle for step in steps), *(rotation.angle for step in steps for rotation in step.factors)]
    observed = [
        _observable(plan.end, axes[i] if axes else "Z" * len(wires), wires, is_complex=n_bits > n)
        for i, wires in enumerate(circuit.observed or ())
    ]
    exits = np.arange(1 << n_bits if circuit.observed is None else 0)
    return Program(
        n_bits=n_bits,
        n_opening=len(plan.opening),
        bounds=np.array(bounds, np.int64),
        offsets=offsets,
        inner=np.array([sum(1 << vector.bit_length() - 1 for vector in basis) for basis in bases], np.int64),
        steps=table,
        firsts=firsts,
        slots=np.array([angle.place(n_inputs, n_weights) for angle in angles], np.int64),
        scales=np.array([angle.scale for angle in angles], np.float64),
        matrices=np.array(matrices, np.int64).reshape(-1, 11),
        factors=np.array(factors, np.int64).reshape(-1, 3),
        observed=np.array(observed, np.int64).reshape(-1, 3),
        entries=_read_out([1 << wire for wire in reversed(range(n))], np.arange(circuit.amplitude << n)),
        exits=_read_out(in_pennylanes_order(plan.end, n).signs, exits),
    )


def _observable(frame: Frame, paulis: str, wires: Sequence[int], is_complex: bool) -> tuple[int, int, int]:
    """Y is iXZ. In a real state, a product with an odd number of Y has the expectation zero."""
    n_y = paulis.count("Y")
    flip, sign = masks(frame, paulis, wires, is_complex and n_y % 2 == 1)
    return flip, sign, (-1) ** (n_y // 2) if is_complex or n_y % 2 == 0 else 0


def _read_out(signs: Sequence[int], indices: np.ndarray) -> np.ndarray:
    """For each index, the number whose bits are its parities under the masks, the first lowest."""
    numbers = np.zeros_like(indices)
    for sign in reversed(signs):
        numbers = numbers << 1 | np.bitwise_count(indices & sign) & 1
    return numbers


def _segments(steps: Sequence[_Step], start: int, n_bits: int, size: int) -> tuple[list[int], list[list[int]]]:
    """Runs of steps whose flips span at most `size` dimensions: their bounds, and a basis of that size for each."""
    bounds, bases = [start], []
    while bounds[-1] < len(steps):
        basis = [1 << bit for bit in reversed(range(n_bits))] if size == n_bits else []
        stop = bounds[-1]
        while stop < len(steps) and len(larger := reduce(_extended, steps[stop].frame.flips, basis)) <= size:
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
