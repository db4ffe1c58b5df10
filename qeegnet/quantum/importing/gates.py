"""From PennyLane's operations to rotations about products of Paulis, which is what our engines run.

Templates and composite gates go through PennyLane's own decompositions. Phases are kept until the end, since a
control makes them matter.
"""

import math
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.ops import op_math

from qeegnet.quantum.formulas import Value
from qeegnet.quantum.importing.source import NotCompilable

Axes = dict[Any, str]  # X, Y or Z for some wires; none for a global phase
Controls = tuple[tuple[Any, bool], ...]  # wires, and the value at which each lets the gate act

_WORDS = {"RX": "X", "RY": "Y", "RZ": "Z", "IsingXX": "XX", "IsingYY": "YY", "IsingZZ": "ZZ"}
_PAULIS = {"PauliX": "X", "PauliY": "Y", "PauliZ": "Z"}
_IDLE = ("Identity", "Barrier", "WireCut", "Snapshot")
_MOST_CONTROLS = 7  # each doubles the rotations


class Part(NamedTuple):
    """exp(-i angle P / 2) for the product P of `axes`; or, with no angle, a CNOT or H on their wires."""

    axes: Axes
    angle: Value | None = None


def is_gate(operation: Any) -> bool:
    """Whether a drawing shows it whole. A template, or an operation of the user's own, shows as its gates."""
    if isinstance(operation, op_math.Exp):
        return True
    if isinstance(operation, op_math.SymbolicOp):
        return is_gate(operation.base)
    is_composite = isinstance(operation, op_math.CompositeOp | qml.operation.StatePrepBase)
    return type(operation).__module__.startswith("pennylane.ops") and not is_composite


def as_gates(operations: Any) -> Iterator[Any]:
    for operation in operations:
        if is_gate(operation) or not operation.has_decomposition:
            yield operation
        else:
            yield from as_gates(operation.decomposition())


def parts_of(operation: Any, values: Any, controls: Controls = ()) -> Iterator[Part]:
    """`values` gives a parameter's formula, and says whether an operation is constant."""
    name, wires = operation.name, list(operation.wires)
    if name in _IDLE:
        return
    if name in ("CNOT", "Hadamard") and not controls:
        yield Part(dict.fromkeys(wires, ""))
    elif (rotations := _rotations(operation, values)) is not None:
        for axes, angle in rotations:
            yield from _controlled(axes, angle, controls)
    elif isinstance(operation, op_math.Controlled) and len(controls) + len(operation.control_wires) <= _MOST_CONTROLS:
        own = zip(operation.control_wires, map(bool, operation.control_values), strict=True)
        yield from parts_of(operation.base, values, (*controls, *own))
    elif isinstance(operation, op_math.Adjoint):
        for part in reversed(list(parts_of(operation.base, values, controls))):
            yield part if part.angle is None else Part(part.axes, -part.angle)
    else:
        for part in _decomposition(operation, values):
            yield from parts_of(part, values, controls)


def channel_of(operation: Any, values: Any) -> tuple[float, ...]:
    """The numbers of our Channel gate, from its matrix in the Pauli basis."""
    if not values.is_constant(operation):
        raise NotCompilable(f"its {operation.name} depends on the inputs or the weights")
    if len(operation.wires) == 1:
        kraus = np.array([qml.math.to_numpy(matrix) for matrix in operation.kraus_matrices()], complex)
        paulis = np.array([np.eye(2), *(kind.compute_matrix() for kind in (qml.X, qml.Y, qml.Z))])
        matrix = np.einsum("aij,kjl,blm,kim->ab", paulis, kraus, paulis, kraus.conj()).real / 2
        numbers = *np.diag(matrix)[1:], matrix[3, 0]
        matrix[3, 0] = 0
        if np.allclose(matrix, np.diag([1, *numbers[:3]]), atol=1e-6):
            return tuple(round(float(number), 12) for number in numbers)
    raise NotCompilable(f"its {operation.name} is more than a decay of one wire along its axes")


def _rotations(operation: Any, values: Any) -> list[tuple[Axes, Value]] | None:
    name, wires = operation.name, operation.wires
    if name in _PAULIS:
        return [({wires[0]: _PAULIS[name]}, math.pi), ({}, -math.pi)]
    if isinstance(operation, op_math.Evolution) and (sentence := operation.base.pauli_rep) is not None:
        if not all(first.commutes_with(second) for first, second in combinations(sentence, 2)):
            raise NotCompilable("it evolves under terms that do not commute")
        time = values.scalar(operation.param)
        return [(dict(word), time * values.scalar(factor) * 2.0) for word, factor in sentence.items()]
    if name not in (*_WORDS, "PauliRot", "MultiRZ", "PhaseShift", "GlobalPhase"):
        return None
    angle = values.scalar(operation.data[0])
    if name == "GlobalPhase":
        return [({}, angle * 2.0)]
    word = _WORDS.get(name) or operation.hyperparameters.get("pauli_word") or "Z" * len(wires)
    axes = {wire: axis for wire, axis in zip(wires, word, strict=True) if axis != "I"}
    return [(axes, angle), ({}, -angle)] if name == "PhaseShift" else [(axes, angle)]


def _controlled(axes: Axes, angle: Value, controls: Controls) -> Iterator[Part]:
    """A control multiplies the generator by (1 - Z) / 2, or by (1 + Z) / 2. The terms of that product commute."""
    for chosen in product((False, True), repeat=len(controls)):
        taken = [control for control, is_taken in zip(controls, chosen, strict=True) if is_taken]
        sign = (-1) ** sum(value for _, value in taken)
        yield Part({wire: "Z" for wire, _ in taken} | axes, angle * (sign / 2 ** len(controls)))


def _decomposition(operation: Any, values: Any) -> list[Any]:
    is_constant = values.is_constant(operation)
    if isinstance(operation, qml.QubitUnitary | qml.BasisState | qml.StatePrep) and not is_constant:
        raise NotCompilable(f"its {operation.name} depends on the inputs or the weights")
    if isinstance(operation, op_math.Exp) and not is_constant:
        raise NotCompilable("its qml.exp takes a complex number from the inputs or the weights; qml.evolve takes none")
    if operation.has_decomposition:
        return operation.decomposition()
    if is_constant and operation.has_matrix and not isinstance(operation, qml.QubitUnitary):
        matrix = qml.math.to_numpy(operation.matrix())
        if qml.math.allclose(matrix @ matrix.conj().T, qml.math.eye(len(matrix))):
            return [qml.QubitUnitary(matrix, operation.wires)]
    raise NotCompilable(f"PennyLane cannot take its {operation.name} apart into gates")
