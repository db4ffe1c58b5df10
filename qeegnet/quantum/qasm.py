"""A trained circuit as OpenQASM 2.0: a gate `model` with the weights built in and the inputs as its parameters."""

from collections.abc import Sequence

import numpy as np

from qeegnet.errors import InputError
from qeegnet.quantum.circuit import Circuit, Gate, primitives, without_products
from qeegnet.quantum.description import Description
from qeegnet.quantum.formulas import Term, Value, as_text, walk
from qeegnet.quantum.preparation import with_preparation

_FUNCTIONS = {"add", "mul", "div", "pow", "sin", "cos", "tan", "exp", "sqrt"}  # that OpenQASM 2 has
_LONGEST = 60  # terms; a longer formula is left to the caller
_PREPARED = "the angles that prepare the normalised inputs (Mottonen et al. 2005)"


def as_qasm(description: Description, weights: Sequence[float]) -> str:
    """Wire i is q[i]. An angle whose formula OpenQASM cannot write is one more parameter, a0, a1 and so on."""
    circuit, values = description.circuit, description.encoding.values(weights)
    if circuit.is_mixed:
        raise InputError(f"OpenQASM cannot hold the noise channels of {description.name}. Export it to ONNX.")
    names, notes = [f"x{slot}" for slot in range(description.n_inputs)], ["Replace the zeros with the inputs."]
    arguments: list[str] = []
    if circuit.amplitude:
        arguments = [f"s{slot}" for slot in range(2**circuit.n_qubits)]
        values, names = values[len(arguments) :], arguments[:-1]
        names += [f"x{slot}" for slot in range(description.n_inputs) if values]
        notes = [f"Replace the zeros of s0, s1 and so on with {_PREPARED}, and any others with the inputs."]
    n_left = 0
    for value in values:
        terms = list(walk([value]))
        if len(terms) <= _LONGEST and all(term.operation in _FUNCTIONS for term in terms if term.operands):
            arguments.append(f"({as_text(value, _name)})")
            continue
        formula = as_text(value, _name) if len(terms) <= _LONGEST else "an angle whose formula is too long to give"
        names.append(f"a{n_left}")
        arguments.append(f"a{n_left}")
        notes.append(f"a{n_left} = {formula}")
        n_left += 1

    measured = [
        "*".join(map("{}{}".format, paulis, wires)) if paulis else f"the probabilities of {list(wires)}"
        for paulis, wires in description.measurements
    ]
    notes.append(f"The model measures {', '.join(measured)}.")
    if len(bases := description.bases()) == 1 and bases[0].circuit.gates != circuit.gates:
        circuit = bases[0].circuit
        notes.append("The gate's last rotations turn those axes onto Z.")
    return _program(circuit, weights, names, arguments, notes)


def _name(value: Value) -> str | None:
    if not isinstance(value, Term):
        return _number(value)
    return None if value.operands else f"x{value.slot}"


def _number(value: float) -> str:
    return np.format_float_positional(value, trim="0")


def _program(
    circuit: Circuit, weights: Sequence[float], parameters: list[str], inputs: list[str], notes: list[str]
) -> str:
    """`inputs` has the formula of each of the circuit's input slots, in the gate's `parameters`."""
    n = circuit.n_qubits
    circuit = without_products(primitives(with_preparation(circuit) if circuit.amplitude else circuit))

    def line(gate: Gate) -> str:
        source, slot, scale = gate.angle
        term = "pi" if source == "pi" else inputs[slot] if source == "input" else f"{weights[slot]:.17f}"
        argument = term if scale == 1 else f"{_number(scale)}*{term}"
        name = "cx" if gate.name == "CNOT" else gate.name.lower()
        wires = ", ".join(f"q{wire}" for wire in gate.wires)
        return f"  {name}({argument}) {wires};" if gate.has_angle else f"  {name} {wires};"

    lines = [
        "OPENQASM 2.0;",
        'include "qelib1.inc";',
        f"gate model({', '.join(parameters)}) {', '.join(f'q{wire}' for wire in range(n))} {{",
        *map(line, circuit.gates),
        "}",
        f"qreg q[{n}];",
        f"creg c[{n}];",
        *(f"// {note}" for note in notes),
        f"model({', '.join('0' for _ in parameters)}) {', '.join(f'q[{wire}]' for wire in range(n))};",
        "measure q -> c;",
    ]
    return "\n".join(lines) + "\n"
