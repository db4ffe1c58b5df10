"""A parametrised Qiskit circuit as a source. Qubit i becomes wire i."""

import logging
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing
from qeegnet.quantum.importing.source import Source

try:
    from qiskit import transpile
    from qiskit.circuit import Gate, Instruction, ParameterExpression
    from qiskit.circuit.library import PauliEvolutionGate, get_standard_gate_name_mapping
    from qiskit.quantum_info import SparsePauliOp, Statevector
except ImportError:
    raise InputError(
        'Qiskit circuits and OpenQASM need an extra. In the qeegnet checkout, run: pip install ".[qiskit]"'
    ) from None

log = logging.getLogger("qeegnet")

_STANDARD = get_standard_gate_name_mapping()
_INPUT_NAMES = ("x", "input", "inputs", "data", "feature", "features")

# Qiskit's names and PennyLane's, for gates with the same matrix and order of qubits. Qiskit decomposes all others.
_GATES = {
    **{name: name.upper() for name in ("x", "y", "z", "h", "s", "t", "sx", "rx", "ry", "rz")},
    **{name: name.upper() for name in ("cy", "cz", "ch", "crx", "cry", "crz", "swap", "cswap")},
    **{"p": "PhaseShift", "cp": "ControlledPhaseShift", "u": "U3", "cx": "CNOT", "ccx": "Toffoli"},
    **{"rxx": "IsingXX", "ryy": "IsingYY", "rzz": "IsingZZ"},
}
_FUNCTIONS = {name: getattr(torch, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "exp", "log")}
_FUNCTIONS |= {"sign": torch.sign, "Abs": torch.abs, "conjugate": torch.conj, "Pow": torch.pow}
_FUNCTIONS |= {"Add": lambda *terms: sum(terms), "Mul": lambda *factors: math.prod(factors)}


@dataclass(frozen=True)
class QiskitFunction:
    """The circuit as a PennyLane function."""

    circuit: Any  # as it was given, less its final measurements
    gates: list[tuple[str, list[Any], list[int]]]  # PennyLane's name, the angles as SymPy expressions, and the wires
    inputs: list[Any]
    weights: list[Any]
    observables: list[Any] | None  # None for the probabilities of the `measured` qubits
    measured: list[int]

    def __call__(self, inputs: Tensor, weights: Tensor) -> Any:
        values = {parameter.name: inputs[..., i] for i, parameter in enumerate(self.inputs)}
        values |= {parameter.name: weights[i] for i, parameter in enumerate(self.weights)}
        qml.Identity(range(self.circuit.num_qubits))
        for name, angles, wires in self.gates:
            getattr(qml, name)(*(_evaluate(angle, values) for angle in angles), wires=wires)
        if self.observables is None:
            return qml.probs(self.measured)
        return [qml.expval(_as_operator(observable)) for observable in self.observables]

    def by_statevector(self, row: Tensor, weights: Tensor) -> Tensor:
        values = dict(zip([*self.inputs, *self.weights], [*row.tolist(), *weights.tolist()], strict=True))
        state = Statevector(self.circuit.assign_parameters(values, strict=False))
        if self.observables is None:
            return torch.from_numpy(state.probabilities(self.measured[::-1]))  # Qiskit's first qubit is the lowest bit
        return torch.from_numpy(np.real([state.expectation_value(observable) for observable in self.observables]))


def qiskit_source(code: Any, readout: str, name: str) -> Source:
    """`code` is a circuit, or the path of an OpenQASM file."""
    if isinstance(code, str | os.PathLike):
        from qeegnet.quantum.importing.qasm_files import read_qasm

        code, name = read_qasm(Path(code)), name or Path(code).stem
    name = name or ("circuit" if re.fullmatch(r"circuit-[\d-]+", code.name) else code.name)
    inputs, weights = _inputs_and_weights(code, name)
    trotterised: list[Any] = []
    circuit = _opened(code.remove_final_measurements(inplace=False), trotterised)
    if trotterised:
        log.warning("%s evolves under terms that do not commute. It runs as Qiskit's product formula for them.", name)
    measured = sorted({code.find_bit(one.qubits[0]).index for one in code.data if one.name == "measure"})
    measured = measured or list(range(code.num_qubits))
    observables = _observables(code, readout, measured, name)
    function = QiskitFunction(circuit, _gates(circuit, name), inputs, weights, observables, measured)
    return Source(
        name,
        function,
        _call,
        {"weights": (len(weights),)},
        n_inputs=len(inputs),
        second_opinion=function.by_statevector,
        settings_used=() if "observables" in code.metadata else ("readout",),
    )


def _opened(circuit: Any, trotterised: list[Any]) -> Any:
    """With their definitions in the place of the user's own gates, and of evolutions.

    Qiskit's transpiler takes any gate that is called "h" for a Hadamard. Its `Statevector` evolves exactly, where a
    device gets the gate's synthesis. Evolutions for which that may matter are added to `trotterised`.
    """
    opened = circuit.copy_empty_like()
    for one in circuit.data:
        operation = one.operation
        is_evolution = isinstance(operation, PauliEvolutionGate)
        if is_evolution and not _terms_commute(operation.operator):
            trotterised.append(operation)
        is_impostor = one.name in _STANDARD and not isinstance(operation, _STANDARD[one.name].base_class)
        is_own = type(operation) in (Gate, Instruction) or is_impostor
        if (is_own or is_evolution) and operation.definition is not None:
            opened.compose(_opened(operation.definition, trotterised), one.qubits, one.clbits, inplace=True)
        else:
            opened.append(one)
    return opened


def _terms_commute(operator: Any) -> bool:
    sums = operator if isinstance(operator, list) else [operator]
    sums = [one if isinstance(one, SparsePauliOp) else SparsePauliOp.from_sparse_observable(one) for one in sums]
    return all(a.commutes(b) for a, b in combinations([pauli for one in sums for pauli in one.paulis], 2))


def _call(function: Any, inputs: Tensor, weights: Mapping[str, Tensor]) -> Any:
    return function(inputs, weights["weights"])


def _family_and_number(parameter: Any) -> tuple[str, int]:
    """`x[10]`, `x10` and `_x_10_` are all the family x's number 10."""
    found = re.fullmatch(r"_?(.*?)[_\[]?(\d*)[_\]]?", parameter.name)
    assert found is not None
    return found[1], int(found[2] or -1)


def _inputs_and_weights(circuit: Any, name: str) -> tuple[list[Any], list[Any]]:
    given = circuit.metadata.get("inputs")
    parameters = sorted(circuit.parameters, key=_family_and_number)
    if given is None or isinstance(given, str):
        families = _INPUT_NAMES if given is None else [given.lower()]
        inputs = [parameter for parameter in parameters if _family_and_number(parameter)[0].lower() in families]
    else:
        by_name = {parameter.name: parameter for parameter in parameters}
        if missing := [str(one) for one in given if str(one) not in by_name]:
            raise InputError(f'{name}: metadata["inputs"] names {listing(missing)}, which the circuit does not have.')
        inputs = [by_name[str(one)] for one in given]
    if not inputs:
        found = listing(dict.fromkeys(_family_and_number(parameter)[0] for parameter in parameters)) or "none"
        raise InputError(
            f"{name} has no parameter for the data; its parameters are: {found}. Call the data's x[0], x[1] and so on "
            '(in OpenQASM x0, x1), or list them in circuit.metadata["inputs"].'
        )
    return inputs, [parameter for parameter in parameters if parameter not in inputs]


def _observables(circuit: Any, readout: str, measured: Sequence[int], name: str) -> list[Any] | None:
    n = circuit.num_qubits
    if (given := circuit.metadata.get("observables")) is not None:
        observables = [SparsePauliOp(one) for one in (given if isinstance(given, list | tuple) else [given])]
        if any(observable.num_qubits != n for observable in observables):
            raise InputError(f'{name}: each of metadata["observables"] needs a Pauli for each of the {n} qubits.')
        return observables
    if readout == "observable":
        raise InputError(f'readout=observable is for the built-in circuits. Give {name} metadata["observables"].')
    if readout == "probabilities":
        return None
    groups = [measured] if readout == "parity" else [[qubit] for qubit in measured]
    return [SparsePauliOp.from_sparse_list([("Z" * len(qubits), qubits, 1)], n) for qubits in groups]


def _as_operator(observable: Any) -> Any:
    words = [(dict(zip(qubits, paulis, strict=True)), factor) for paulis, qubits, factor in observable.to_sparse_list()]
    with qml.QueuingManager.stop_recording():
        terms = [complex(factor).real * qml.pauli.PauliWord(word).operation(wire_order=[0]) for word, factor in words]
        return qml.sum(*terms) if len(terms) > 1 else terms[0]


def _gates(circuit: Any, name: str) -> list[tuple[str, list[Any], list[int]]]:
    try:
        with foreign_call():
            circuit = transpile(circuit, basis_gates=list(_GATES), optimization_level=0, qubits_initially_zero=False)
    except ForeignError as error:
        raise InputError(
            f"{name}: Qiskit cannot decompose it into standard gates ({first_line(error)}). "
            "Write a circuit that measures on the way in PennyLane, with qml.measure and qml.cond."
        ) from error
    gates, touched = [], set[int]()
    for one in circuit.data:
        wires = [circuit.find_bit(qubit).index for qubit in one.qubits]
        if one.name in _GATES:
            angles = [angle.sympify() if isinstance(angle, ParameterExpression) else angle for angle in one.params]
            gates.append((_GATES[one.name], angles, wires))
            touched.update(wires)
        elif one.name not in ("barrier", "delay") and (one.name != "reset" or not touched.isdisjoint(wires)):
            raise InputError(
                f'{name} has a "{one.name}" before its end, which we do not take from Qiskit or OpenQASM. '
                "Write the circuit in PennyLane, with qml.measure and qml.cond."
            )
    return gates


def _evaluate(expression: Any, values: Mapping[str, Tensor]) -> Any:
    if not getattr(expression, "free_symbols", None):
        return float(expression)
    if expression.is_Symbol or expression.is_Indexed:
        return values[str(expression)]
    return _FUNCTIONS[type(expression).__name__](*(_evaluate(operand, values) for operand in expression.args))
