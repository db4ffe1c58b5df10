"""A circuit as text, as a figure, and as OpenQASM."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from qeegnet.quantum.circuit import Angle, Circuit
from qeegnet.quantum.preparation import with_preparation

_QASM_NAMES = {"CNOT": "cx"}


def _argument(circuit: Circuit, angle: Angle, weights: Sequence[float] | None = None) -> str:
    source, slot, scale = angle
    if source == "weight":
        term = f"w{slot}" if weights is None else f"{weights[slot]:.17f}".rstrip("0") + "0"
    elif source == "input" and circuit.products and slot >= circuit.n_qubits:
        term = "*".join(f"(pi-x{i})" for i in circuit.products[slot - circuit.n_qubits])
    else:
        term = "pi" if source == "pi" else f"x{slot}"
    return term if scale == 1 else f"{scale:g}*{term}"


def _short(argument: str) -> str:
    """For a small box: the product of pi - x over inputs 0 and 1 is phi(0,1)."""
    if slots := re.findall(r"pi-x(\d+)", argument):
        argument = f"{argument.partition('(')[0]}\u03c6({','.join(slots)})"
    return argument.replace("*", "").replace("pi", "\u03c0")


def _tape(circuit: Circuit) -> Any:
    """For PennyLane to draw, with the angles' names in the labels."""
    import pennylane as qml

    class Box(qml.operation.Operation):
        def __init__(self, text: str, wires: Any) -> None:
            super().__init__(wires=wires)
            self.text = text

        def label(self, *_: Any, **__: Any) -> str:
            return self.text

    operations = [Box("|x>", range(circuit.n_qubits))] * circuit.amplitude
    for gate in circuit.gates:
        if gate.has_angle:
            operations.append(Box(f"{gate.name}({_argument(circuit, gate.angle)})", gate.wires))
        else:
            operations.append(getattr(qml, gate.name)(gate.wires))
    observed = [qml.expval(qml.prod(*map(qml.Z, wires))) for wires in circuit.observed or ()]
    return qml.tape.QuantumScript(operations, observed or [qml.probs(range(circuit.n_qubits))])


def as_text(circuit: Circuit, width: int = 110) -> str:
    import pennylane as qml

    return qml.drawer.tape_text(_tape(circuit), wire_order=range(circuit.n_qubits), max_length=width)


def draw(circuit: Circuit, axes: Any, most_columns: int = 28) -> None:
    """On matplotlib axes: data in blue, weights in orange. A long circuit is cut off."""
    colours = {"input": "#cfe6f5", "weight": "#fbe0b3", "pi": "#e6e6e6"}
    reached, n = [int(circuit.amplitude)] * circuit.n_qubits, circuit.n_qubits

    def box(column: float, wire: float, text: str, colour: str) -> None:
        style = {"boxstyle": "round,pad=0.25", "facecolor": colour, "edgecolor": "#444444", "linewidth": 0.6}
        axes.text(column, wire, text, ha="center", va="center", fontsize=7, bbox=style, linespacing=1.1)

    for wire in range(n * circuit.amplitude):
        box(0, wire, "|x>", colours["input"])
    for gate in circuit.gates:
        spanned = range(min(gate.wires), max(gate.wires) + 1)
        column = max(reached[wire] for wire in spanned)
        if column >= most_columns:
            axes.set_xlabel(f"The start of {len(circuit.gates)} gates")
            break
        reached[spanned.start : spanned.stop] = [column + 1] * len(spanned)
        if len(gate.wires) > 1:
            axes.plot(
                [column] * 2, gate.wires, "-", color="#222222", linewidth=1, marker="o", markevery=[0], markersize=4
            )
        if gate.name == "CNOT":
            axes.plot(column, gate.wires[1], "o", markersize=10, markerfacecolor="white", markeredgecolor="#222222")
            axes.plot(column, gate.wires[1], "+", markersize=10, color="#222222")
        else:
            argument = _short(_argument(circuit, gate.angle)) * gate.has_angle
            box(
                column, gate.wires[-1], f"{gate.name.removeprefix('C')}\n{argument}".strip(), colours[gate.angle.source]
            )
    end, measured = max(reached), {wire for wires in circuit.observed or [range(n)] for wire in wires}
    axes.hlines(range(n), -0.7, end, color="#777777", linewidth=0.7, zorder=0)
    for wire in measured:
        box(end, wire, "Z", "white")
    axes.set(
        xlim=(-0.7, end + 0.6),
        ylim=(n - 0.4, -0.6),
        xticks=[],
        yticks=range(n),
        yticklabels=[f"q{i}" for i in range(n)],
    )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.figure.set_size_inches(0.8 + 0.48 * (end + 1.3), 0.5 + 0.45 * n)


def as_qasm(circuit: Circuit, weights: Sequence[float]) -> str:
    """OpenQASM 2.0: a gate `model` with the weights built in and the inputs as its parameters. Wire i is q[i]."""
    inputs = (
        "the angles that prepare the normalised inputs (Mottonen et al. 2005)"
        if circuit.amplitude
        else "the circuit's inputs"
    )
    n = circuit.n_qubits
    n_inputs = 2**n - 1 if circuit.amplitude else n
    circuit = with_preparation(circuit) if circuit.amplitude else circuit

    def body() -> Iterator[str]:
        for gate in circuit.gates:
            argument = f"({_argument(circuit, gate.angle, weights)})" * gate.has_angle
            wires = ", ".join(f"q{wire}" for wire in gate.wires)
            yield f"  {_QASM_NAMES.get(gate.name, gate.name.lower())}{argument} {wires};"

    def joined(template: str, count: int) -> str:
        return ", ".join(template.format(i) for i in range(count))

    lines = [
        "OPENQASM 2.0;",
        'include "qelib1.inc";',
        f"gate model({joined('x{}', n_inputs)}) {joined('q{}', n)} {{",
        *body(),
        "}",
    ]
    lines += [f"qreg q[{n}];", f"creg c[{n}];", f"// Replace the zeros with {inputs}."]
    return "\n".join([*lines, f"model({joined('0', n_inputs)}) {joined('q[{}]', n)};", "measure q -> c;", ""])
