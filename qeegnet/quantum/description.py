"""A circuit with its classical arithmetic, as plain data. Built-in circuits and the user's all take this one form."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from pydantic import ConfigDict, TypeAdapter

from qeegnet.quantum.circuit import QUARTER_TURNS, Angle, Circuit, Gate, is_primitive, primitives
from qeegnet.quantum.formulas import Formulas


class Measurement(NamedTuple):
    """The expectation of a product of X, Y and Z on some wires or, with no `paulis`, those wires' probabilities."""

    paulis: str
    wires: tuple[int, ...]

    @property
    def width(self) -> int:
        return 1 if self.paulis else 2 ** len(self.wires)


class Basis(NamedTuple):
    """One run of the circuit, and the measurements that it serves, by their numbers."""

    circuit: Circuit
    serves: tuple[int, ...]


@dataclass(frozen=True)
class Description:
    """Inputs and weights go through `encoding`, the circuit, the measurements and `readout`.

    The weights of all tensors are numbered in one row. The outputs of `encoding` are the circuit's inputs: first any
    amplitudes, and then each angle that is no multiple of one weight. The columns of `readout` are the sample's
    inputs, and then all that was measured.
    """

    __pydantic_config__ = ConfigDict(ser_json_inf_nan="constants")

    name: str
    weight_shapes: dict[str, tuple[int, ...]]
    encoding: Formulas
    circuit: Circuit
    measurements: tuple[Measurement, ...]
    readout: Formulas
    normalises: bool = False  # the encoding's outputs are amplitudes, and have yet to be brought to unit length
    gives_state: bool = False  # in place of measurements; the encoding's last output is then its global phase

    @classmethod
    def of_gates(cls, name: str, circuit: Circuit) -> "Description":
        """A circuit with no weights, whose inputs are its angles and whose outputs are what it observes."""
        n_inputs = 1 + max(gate.angle.slot for gate in circuit.gates)
        measurements = tuple(Measurement("Z" * len(wires), wires) for wires in circuit.observed or ())
        encoding, readout = (
            Formulas.passing(0, n_inputs, 0),
            Formulas.passing(n_inputs, n_inputs + len(measurements), 0),
        )
        return cls(name, {}, encoding, circuit, measurements, readout)

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def n_inputs(self) -> int:
        return self.encoding.n_columns

    @property
    def n_outputs(self) -> int:
        return len(self.readout.outputs)

    @property
    def is_entangled(self) -> bool:
        return any(len(gate.wires) > 1 for gate in self.circuit.gates)

    def without_entanglement(self) -> "Description":
        gates = tuple(gate for gate in self.circuit.gates if len(gate.wires) == 1)
        return replace(self, circuit=replace(self.circuit, gates=gates))

    def bases(self) -> list[Basis]:
        """Measurements share a run if they agree on each wire's axis. Probabilities have a run of their own."""
        groups: list[tuple[dict[int, str], list[int]]] = []
        for number, (paulis, wires) in enumerate(self.measurements):
            if not paulis:
                continue
            wanted = dict(zip(wires, paulis, strict=True))
            for axes, members in groups:
                if all(axes.get(wire, axis) == axis for wire, axis in wanted.items()):
                    axes.update(wanted)
                    members.append(number)
                    break
            else:
                groups.append((wanted, [number]))

        bases = []
        for axes, members in groups:
            observed = tuple(self.measurements[number].wires for number in members)
            gates = (*self.circuit.gates, *_turns_onto_z(axes))
            bases.append(Basis(replace(self.circuit, gates=gates, observed=observed), tuple(members)))
        if rest := tuple(number for number, (paulis, _) in enumerate(self.measurements) if not paulis):
            bases.append(Basis(replace(self.circuit, observed=None), rest))
        return bases

    def entries(self) -> dict[str, Any]:
        """As dictionaries, lists, text and numbers, for a checkpoint."""
        return TypeAdapter(Description).dump_python(self, mode="json")

    @classmethod
    def from_entries(cls, entries: Mapping[str, Any]) -> "Description":
        """Raises ValueError unless every slot and wire is in its bounds."""
        description = TypeAdapter(cls).validate_python(entries)
        if not description._is_sound():
            raise ValueError("its circuit names a wire or a value that is not there")
        return description

    def _is_sound(self) -> bool:
        circuit, n_weights = self.circuit, sum(map(math.prod, self.weight_shapes.values()))
        n_slots = {"input": len(self.encoding.outputs), "weight": n_weights, "pi": 1}
        gates = primitives(circuit).gates
        wires = {wire for gate in gates for wire in gate.wires}.union(*(one.wires for one in self.measurements))
        return (
            all(formulas.is_sound() and formulas.n_weights == n_weights for formulas in (self.encoding, self.readout))
            and self.readout.n_columns == self.n_inputs + sum(measurement.width for measurement in self.measurements)
            and all(is_primitive(gate) and 0 <= gate.angle.slot < n_slots[gate.angle.source] for gate in gates)
            and all(0 <= wire < circuit.n_qubits for wire in wires)
            and re.fullmatch(r"\w+", self.name) is not None
            and all(len(paulis) in (0, len(wires)) and set(paulis) <= set("XYZ") for paulis, wires in self.measurements)
            and (not circuit.amplitude or n_slots["input"].bit_length() > circuit.n_qubits)
        )


def _turns_onto_z(axes: Mapping[int, str]) -> Iterator[Gate]:
    """They belong to the measurement. So the gate that holds them lists no wires, and noise passes it by."""
    turns = [(wire, *QUARTER_TURNS[axis]) for wire, axis in sorted(axes.items()) if axis != "Z"]
    if turns:
        yield Gate("basis", (), parts=tuple(Gate(name, (wire,), Angle("pi", 0, turn)) for wire, name, turn in turns))
