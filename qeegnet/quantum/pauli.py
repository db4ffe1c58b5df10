"""A noisy circuit in the Pauli basis, where a state is the expectation of each product of Paulis, or string.

A CNOT renames strings, and noise scales them. Neither costs anything, since both are folded into the factors of the
next rotation, which mixes pairs of strings. Only those strings are computed that the start can reach and that an
observable can see: of a shallow circuit, few of the 4 ** n.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qeegnet.memory import require_memory
from qeegnet.quantum.circuit import Angle, Circuit, Gate, rotations_and_cnots

Array = np.ndarray

FEWER_STRINGS = "Each qubit can quadruple it: use fewer qubits, or fewer layers."
BYTES_PER_VALUE = 256  # its tables, and two registers
_EQUAL_PARTS = Angle("pi", scale=0.25)


class Sums(NamedTuple):
    """Numbered values. The first `bounds[0]` are given, and each other is a sum of two earlier ones:

    cos(angle) * factors[0] * value[parents[0]] + sin(angle) * factors[1] * value[parents[1]]
    """

    bounds: Array  # (levels + 1,) the first value of each level; a level has one angle
    slots: Array  # (levels,) places in the row of inputs, weights and pi
    scales: Array  # (levels,)
    parents: Array  # (values, 2)
    factors: Array  # (values, 2)
    exits: Array  # the values that are its results

    def halves(self, n_inputs: int) -> "tuple[Sums, Sums]":
        """Up to the last angle that takes data, and the rest, which all rows share."""
        level = 1 + max(np.flatnonzero(self.slots < n_inputs), default=-1)
        cut = self.bounds[level]
        later = self.parents[cut:]
        met = np.unique(later[later < cut]).astype(np.int64)
        first = Sums(self.bounds[: level + 1], self.slots[:level], self.scales[:level], self.parents, self.factors, met)
        moved = len(met) - cut
        parents = np.where(later < cut, np.searchsorted(met, later), later + moved).astype(np.int32)
        parents, factors = (np.pad(table, ((len(met), 0), (0, 0))) for table in (parents, self.factors[cut:]))
        rest = (
            self.bounds[level:] + moved,
            self.slots[level:],
            self.scales[level:],
            parents,
            factors,
            self.exits + moved,
        )
        return first, Sums(*rest)


class _Level(NamedTuple):
    angle: Angle
    names: Array
    parents: Array  # (values, 2) by their names
    factors: Array


class _Wanted:
    """Going backwards: each wanted value has a name, and is its factor times the present expectation of its string.

    A string's low bits are its wires with X or Y, and its high bits those with Z or Y.
    """

    def __init__(self, strings: Array, n_qubits: int) -> None:
        self.n, self.strings, self.n_names = n_qubits, strings, len(strings)
        self.names, self.factors = np.arange(len(strings)), np.ones(len(strings))
        self.levels: list[_Level] = []

    def undo(self, gate: Gate) -> None:
        x, z = ([self.strings >> first + wire & 1 for wire in gate.wires] for first in (0, self.n))
        if gate.name == "CNOT":
            self.factors *= 1 - 2 * (x[0] & z[1] & (x[1] ^ z[0] ^ 1))
            self.strings = self.strings ^ x[0] << gate.wires[1] ^ z[1] << self.n + gate.wires[0]
        elif gate.channel:
            self._undo_channel(gate, x[0] + 2 * z[0])
        else:
            self._undo_rotation(gate)

    def _undo_channel(self, gate: Gate, axes: Array) -> None:
        of_x, of_y, of_z, shift = gate.channel
        self.factors *= np.array([1, of_x, 1 if shift else of_z, of_y])[axes]
        if shift:  # Z also takes from the string without it
            partners = self.strings & ~(1 << self.n + gate.wires[0])
            mixed = (axes == 2) | (axes == 0) & np.isin(self.strings, partners[axes == 2])
            factors = np.where(axes[mixed, None] == 2, [of_z, shift], [1, 0]) * math.sqrt(2)
            self._mix(_EQUAL_PARTS, mixed, partners[mixed], factors)

    def _undo_rotation(self, gate: Gate) -> None:
        """About P, a string Q that anticommutes with it becomes cos Q + sin iPQ."""
        n, axis = self.n, _string(gate.name[1:], gate.wires, self.n)
        mixed = np.bitwise_count(self.strings & (axis >> n | (axis & (1 << n) - 1) << n)) % 2 == 1
        strings = self.strings[mixed]
        partners = strings ^ axis
        n_y = [np.bitwise_count(one & one >> n).astype(np.int64) for one in (np.int64(axis), strings, partners)]
        signs = 1 - (1 + n_y[0] + n_y[1] - n_y[2] + 2 * np.bitwise_count(strings & axis >> n)) % 4
        quarters = 2 * gate.angle.scale
        if gate.angle.source != "pi" or abs(quarters - round(quarters)) > 1e-14:
            self._mix(gate.angle, mixed, partners, np.stack([np.ones(len(signs)), signs], 1))
            return
        self.factors[mixed] *= (signs if round(quarters) % 2 else 1) * (-1 if round(quarters) % 4 > 1 else 1)
        self.strings[mixed] = partners if round(quarters) % 2 else strings

    def _mix(self, angle: Angle, mixed: Array, partners: Array, factors: Array) -> None:
        strings, places = np.unique(np.stack([self.strings[mixed], partners], 1), return_inverse=True)
        parents = self.n_names + places.reshape(-1, 2)
        self.levels.append(_Level(angle, self.names[mixed], parents, factors * self.factors[mixed, None]))
        self.strings = np.concatenate([self.strings[~mixed], strings])
        self.names = np.concatenate([self.names[~mixed], self.n_names + np.arange(len(strings))])
        self.factors = np.concatenate([self.factors[~mixed], np.ones(len(strings))])
        self.n_names += len(strings)
        require_memory(BYTES_PER_VALUE * self.n_names, f"Simulating {self.n} noisy qubits", FEWER_STRINGS)


def sums_of(circuit: Circuit, n_inputs: int, n_weights: int, axes: Sequence[str] = ()) -> Sums:
    """From the one given value, 1, to what the circuit observes. `axes` has their Paulis, if they are not all Z."""
    n, observed = circuit.n_qubits, circuit.observed or ()
    strings = [_string(axes[i] if axes else "Z" * len(wires), wires, n) for i, wires in enumerate(observed)]
    different, results = np.unique(np.array(strings, np.int64), return_inverse=True)
    wanted = _Wanted(different, n)
    for gate in reversed(rotations_and_cnots(circuit).gates):
        wanted.undo(gate)

    # Forwards, each name becomes a value's number and a factor, which is zero where the start does not reach it.
    numbers, scaled = np.zeros(wanted.n_names, np.int32), np.zeros(wanted.n_names)
    scaled[wanted.names] = wanted.factors * (wanted.strings % (1 << n) == 0)
    bounds, angles, parents, factors = [1], [], [np.zeros((1, 2), np.int32)], [np.zeros((1, 2))]

    def add(angle: Angle, own_parents: Array, own_factors: Array) -> Array:
        angles.append(angle)
        parents.append(numbers[own_parents])
        factors.append(own_factors)
        bounds.append(bounds[-1] + len(own_parents))
        return np.arange(*bounds[-2:])

    while wanted.levels:
        level = wanted.levels.pop()
        own = level.factors * scaled[level.parents]
        if (reached := own.any(1)).any():
            numbers[level.names[reached]] = add(level.angle, level.parents[reached], own[reached])
            scaled[level.names[reached]] = 1
    exits = add(Angle("pi", scale=0.0), np.stack([results] * 2, 1), scaled[results, None] * [1, 0])
    return Sums(
        np.array(bounds, np.int64),
        np.array([angle.place(n_inputs, n_weights) for angle in angles], np.int64),
        np.array([angle.scale for angle in angles], np.float64),
        np.concatenate(parents),
        np.concatenate(factors),
        exits,
    )


def _string(paulis: str, wires: Sequence[int], n_qubits: int) -> int:
    on_wires = zip(paulis, wires, strict=True)
    return sum((axis != "Z") << wire | (axis != "X") << n_qubits + wire for axis, wire in on_wires)
