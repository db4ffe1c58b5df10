"""Describes a PennyLane tape whose parameters a `Tracer` has followed."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import ExpectationMP, ProbabilityMP, StateMP, VarianceMP

from qeegnet.quantum.circuit import Angle, Circuit, Gate
from qeegnet.quantum.description import Description, Measurement
from qeegnet.quantum.family import MOST_GATES
from qeegnet.quantum.formulas import Formulas, Term, Value, apply, factored, label_of, walk
from qeegnet.quantum.importing.gates import Part, as_gates, channel_of, parts_of
from qeegnet.quantum.importing.source import NotCompilable
from qeegnet.quantum.importing.tracing import Tracer

_NAMES = {"Hadamard": "H", "PauliX": "X", "PauliY": "Y", "PauliZ": "Z", "PhaseShift": "P", "QubitUnitary": "U"}
_STATES = qml.StatePrep, qml.MottonenStatePreparation


class Values:
    """The formulas of a tape's parameters. In a batch, they are those of the first sample."""

    def __init__(self, tracer: Tracer, batch_size: int | None) -> None:
        self.tracer, self.batch_size = tracer, batch_size

    def array(self, parameter: Any, ndim: int) -> np.ndarray:
        terms = self.tracer.formula_of(parameter)
        if terms.ndim == ndim:
            return terms
        if terms.ndim == ndim + 1 and len(terms) in (1, self.batch_size):
            return terms[0, ...]
        raise NotCompilable(f"a gate gets a parameter of shape {terms.shape}, which is no batch of the inputs")

    def scalar(self, parameter: Any) -> Value:
        return known(self.array(parameter, 0).item())

    def is_constant(self, operation: Any) -> bool:
        return not any(self.tracer.follows(data) or _is_trained_elsewhere(data) for data in operation.data)


def _is_trained_elsewhere(data: Any) -> bool:
    return qml.math.get_interface(data) == "torch" and data.requires_grad


def known(value: Value) -> Value:
    if isinstance(value, Term) and value.operation == "unknown":
        raise NotCompilable(value.reason)
    return value


class TapeReader:
    def __init__(
        self, values: Values, wires: Sequence[Any], n_inputs: int, weight_shapes: Mapping[str, tuple[int, ...]]
    ) -> None:
        self.values, self.n_inputs, self.weight_shapes = values, n_inputs, dict(weight_shapes)
        self.numbers = {wire: number for number, wire in enumerate(wires)}
        self.n_weights = sum(map(math.prod, weight_shapes.values()))
        self.encoded: list[Value] = []  # the circuit's inputs
        self.slots: dict[Term, int] = {}
        self.phase: Value = 0.0
        self.gives_state = False
        self.measured: dict[Measurement, list[Value]] = {}

    def describe(self, name: str, tape: Any, may_give_state: bool) -> tuple[Description, list[int]]:
        """Also how many outputs each of the tape's measurements has."""
        self.gives_state = may_give_state and [type(one) for one in tape.measurements] == [StateMP]
        operations = self._without_amplitudes(tape.operations)
        amplitude = bool(self.encoded)
        gates = tuple(islice(filter(None, map(self._gate, as_gates(operations))), MOST_GATES + 1))
        if len(gates) > MOST_GATES:
            raise NotCompilable(f"it has more than {MOST_GATES:,} gates")
        outputs = [[] if self.gives_state else self._outputs(measurement) for measurement in tape.measurements]
        if not (self.measured or self.gives_state):
            raise NotCompilable("it measures only constants")

        n_columns = self.n_inputs + sum(measurement.width for measurement in self.measured)
        description = Description(
            name,
            self.weight_shapes,
            Formulas.of([*self.encoded, *[self.phase] * self.gives_state], self.n_inputs, self.n_weights),
            Circuit(len(self.numbers), gates, tuple(dict.fromkeys(m.wires for m in self.measured)) or None, amplitude),
            tuple(self.measured),
            Formulas.of([value for values in outputs for value in values], n_columns, self.n_weights),
            gives_state=self.gives_state,
        )
        return description, [len(values) for values in outputs]

    def _without_amplitudes(self, operations: Sequence[Any]) -> list[Any]:
        """States that the data give, on wires that nothing has touched, become the circuit's first inputs."""
        rest: list[Any] = []
        touched: set[Any] = set()
        state: dict[int, Value] = {0: 1.0}
        for operation in operations:
            is_state = isinstance(operation, _STATES) and not self.values.is_constant(operation)
            if is_state and touched.isdisjoint(operation.wires):
                amplitudes = list(map(known, self.values.array(operation.data[0], 1)))
                if isinstance(operation, qml.MottonenStatePreparation):  # whose angles do not depend on the norm
                    norm = apply("sqrt", sum((value * value for value in amplitudes), 0.0))
                    amplitudes = [apply("div", value, norm) for value in amplitudes]
                bits = [(0, 1 << len(self.numbers) - 1 - self.numbers[wire]) for wire in operation.wires]
                own = list(zip(map(sum, product(*bits)), amplitudes, strict=True))
                state = {index + place: value * factor for index, value in state.items() for place, factor in own}
            else:
                rest.append(operation)
            touched.update(operation.wires)
        if len(rest) < len(operations):
            self.encoded = [state.get(index, 0.0) for index in range(2 ** len(self.numbers))]
        return rest

    def _gate(self, operation: Any) -> Gate | None:
        """None for one that does nothing."""
        wires = tuple(self.numbers[wire] for wire in operation.wires)
        if isinstance(operation, qml.operation.Channel):
            channel = Gate("Channel", wires, channel=channel_of(operation, self.values))
            return Gate(
                _name(operation), wires, parts=(channel,), label=f"{_name(operation)} {self._arguments(operation)}"
            )
        found = list(self._without_phases(parts_of(operation, self.values)))
        if not (parts := _merged(map(self._primitive, found))):
            return None
        if operation.name in ("CNOT", "Hadamard") and len(parts) == 1:
            return parts[0]
        leaves = {term.operation for term in walk([part.angle or 0.0 for part in found])}
        role = Angle("input") if "column" in leaves else Angle("weight") if "weight" in leaves else Angle("pi")
        base, controls = operation, ""
        while isinstance(base, qml.ops.Controlled):
            base, controls = base.base, controls + "".join(str(int(value)) for value in base.control_values)
        return Gate(_name(operation), wires, role, parts, f"{_name(base)} {self._arguments(base)}", controls)

    def _without_phases(self, parts: Iterable[Part]) -> Iterator[Part]:
        """They add up, for a state. Its H is then written out, since the engines' own has another phase."""
        for part in parts:
            if self.gives_state and part.angle is None and len(part.axes) == 1:
                yield from (
                    Part(dict.fromkeys(part.axes, axis), turn) for axis, turn in (("Y", math.pi / 2), ("X", math.pi))
                )
                self.phase += math.pi / 2
            elif part.axes:
                yield part
            elif self.gives_state and part.angle is not None:
                self.phase += part.angle * -0.5

    def _arguments(self, operation: Any) -> str:
        """Its angles as text. A matrix is left out."""
        angles = [data for data, ndim in zip(operation.data, operation.ndim_params, strict=False) if ndim == 0]
        return ",".join(label_of(self.values.tracer.formula_of(data).flat[0]) for data in angles if _is_real(data))

    def _primitive(self, part: Part) -> Gate:
        wires = tuple(self.numbers[wire] for wire in part.axes)
        if part.angle is None:
            return Gate("CNOT" if len(wires) == 2 else "H", wires)
        return Gate("R" + "".join(part.axes.values()), wires, self._angle(part.angle))

    def _angle(self, value: Value) -> Angle:
        if not isinstance(value, Term):
            return Angle("pi", 0, value / math.pi)
        scale, term = factored(value)
        if term.operation == "weight":
            return Angle("weight", term.slot, scale)
        if term not in self.slots:
            self.slots[term] = len(self.encoded)
            self.encoded.append(term)
        return Angle("input", self.slots[term], scale)

    def _outputs(self, measurement: Any) -> list[Value]:
        observable = measurement.obs
        if measurement.mv is not None:
            raise NotCompilable("it returns statistics of a qml.measure")
        if isinstance(measurement, ProbabilityMP):
            if observable is not None:
                raise NotCompilable("it returns probabilities in the basis of an observable")
            return self._columns(Measurement("", tuple(self.numbers[w] for w in measurement.wires or self.numbers)))
        if not isinstance(measurement, ExpectationMP | VarianceMP) or observable is None:
            raise NotCompilable(f"it returns {type(measurement).__name__.removesuffix('MP')}, which we do not model")
        sentence = observable.pauli_rep
        if sentence is None and not self.values.is_constant(observable):
            raise NotCompilable(f"its {observable.name} depends on the inputs or the weights")
        if sentence is None:
            matrix = qml.math.to_numpy(qml.matrix(observable, wire_order=observable.wires))
            sentence = qml.pauli_decompose(matrix, wire_order=observable.wires, pauli=True)
        mean = sum(self._expectations(sentence), 0.0)
        if isinstance(measurement, VarianceMP):
            square = sentence @ sentence
            square.simplify()
            return [sum(self._expectations(square), 0.0) - mean * mean]
        return [mean]

    def _expectations(self, sentence: Any) -> Iterator[Value]:
        for word, coefficient in sentence.items():
            axes = sorted((self.numbers[wire], axis) for wire, axis in word.items())
            term = Measurement("".join(axis for _, axis in axes), tuple(wire for wire, _ in axes))
            yield self.values.scalar(coefficient) * (self._columns(term)[0] if axes else 1.0)

    def _columns(self, measurement: Measurement) -> list[Value]:
        if measurement not in self.measured:
            first = self.n_inputs + sum(map(len, self.measured.values()))
            self.measured[measurement] = [Term("column", slot=first + i) for i in range(measurement.width)]
        return self.measured[measurement]


def _merged(gates: Iterable[Gate]) -> tuple[Gate, ...]:
    """Neighbouring rotations about one axis by multiples of one angle become one, or cancel."""
    merged: list[Gate] = []
    for gate in gates:
        if gate.has_angle and merged and merged[-1][:2] == gate[:2] and merged[-1].angle[:2] == gate.angle[:2]:
            gate = gate._replace(angle=gate.angle._replace(scale=merged.pop().angle.scale + gate.angle.scale))
        if gate.angle.scale or not gate.has_angle:
            merged.append(gate)
    return tuple(merged)


def _name(operation: Any) -> str:
    if isinstance(operation, qml.ops.Adjoint):
        return _name(operation.base) + "\u2020"
    if operation.name == "PauliRot":
        return "R" + operation.hyperparameters["pauli_word"]
    return _NAMES.get(operation.name, operation.name.replace("Ising", "R").replace(" ", ""))


def _is_real(data: Any) -> bool:
    return "complex" not in qml.math.get_dtype_name(data)
