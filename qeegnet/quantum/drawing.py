"""A circuit as text and as a figure."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from qeegnet.quantum.circuit import Circuit, Gate
from qeegnet.quantum.description import Description
from qeegnet.quantum.formulas import Value, label_of

_COLOURS = {"input": "#cfe6f5", "weight": "#fbe0b3", "pi": "#e6e6e6"}
_INK = "#222222"
_LETTERS_PER_COLUMN = 6.5


def _box(gate: Gate, inputs: Sequence[Value]) -> tuple[str, str, str]:
    """Its controls' values, and the name and the argument in its box. `inputs` are the encoding's formulas."""
    if gate.parts:
        name, _, argument = gate.label.partition(" ")
        return gate.controls, name, argument
    controls, name = ("1", gate.name[1:]) if gate.name.startswith("C") else ("", gate.name)
    source, slot, scale = gate.angle
    term = label_of(inputs[slot]) if source == "input" else f"w{slot}" if source == "weight" else "pi"
    argument = term if scale == 1 else f"{scale:g}*{term}"
    return controls, name.replace("NOT", "X"), argument if gate.has_angle else ""


def _short(argument: str) -> str:
    """For a small box: the product of pi - x over inputs 0 and 1 is phi(0,1)."""
    if "(pi-x" in argument and argument.endswith(")") and "+" not in argument and "w" not in argument:
        factor, *slots = argument.replace(")", "").replace("*", "").split("(pi-x")
        argument = f"{factor}\u03c6({','.join(slots)})"
    return argument.replace("*pi", "pi").replace("*\u03c6", "\u03c6").replace("*", "\u00b7").replace("pi", "\u03c0")


def as_text(description: Description, width: int = 110) -> str:
    import pennylane as qml

    class Box(qml.operation.Operation):
        def __init__(self, text: str, wires: Any) -> None:
            super().__init__(wires=wires)
            self.text = text

        def label(self, *_: Any, **__: Any) -> str:
            return self.text

    circuit, inputs = description.circuit, description.encoding.values()
    operations = [Box("|x>", range(circuit.n_qubits))] if circuit.amplitude else []
    for gate in circuit.gates:
        controls, name, argument = _box(gate, inputs)
        box = Box(f"{name}({argument})" if argument else name, gate.wires[len(controls) :])
        values = [value == "1" for value in controls]
        operations.append(qml.ctrl(box, gate.wires[: len(controls)], values) if controls else box)
    measured = [
        qml.expval(qml.prod(*(getattr(qml, axis)(wire) for axis, wire in zip(paulis, wires, strict=True))))
        if paulis
        else qml.probs(wires)
        for paulis, wires in description.measurements
    ]
    tape = qml.tape.QuantumScript(operations, measured)
    return qml.drawer.tape_text(tape, wire_order=range(circuit.n_qubits), max_length=width)


def _columns(circuit: Circuit) -> list[list[Gate]]:
    columns: list[list[Gate]] = []
    reached = [0] * circuit.n_qubits
    for gate in circuit.gates:
        spanned = slice(min(gate.wires), max(gate.wires) + 1)
        column = max(reached[spanned])
        reached[spanned] = [column + 1] * len(reached[spanned])
        if column == len(columns):
            columns.append([])
        columns[column].append(gate)
    return columns


def draw(description: Description, axes: Any, most_columns: int = 34) -> None:
    """On matplotlib axes: data in blue, weights in orange. A long circuit is cut off."""
    circuit, n, inputs = description.circuit, description.circuit.n_qubits, description.encoding.values()
    columns = _columns(circuit)
    letters = [max(len(_short(text)) for gate in gates for text in _box(gate, inputs)[1:]) for gates in columns]
    widths = [max(0.8, (count + 1.5) / _LETTERS_PER_COLUMN) for count in letters]
    edges = list(accumulate(widths, initial=0.5 if circuit.amplitude else -0.5))
    if edges[-1] > most_columns:
        edges = [edge for edge in edges if edge <= most_columns]
        axes.set_xlabel(f"The start of {len(circuit.gates)} gates")

    for wire in range(n if circuit.amplitude else 0):
        _draw_box(axes, 0, wire, "|x>", _COLOURS["input"])
    for gates, left, right in zip(columns, edges, edges[1:], strict=False):
        for gate in gates:
            _draw_gate(axes, (left + right) / 2, gate, inputs)
    end, axes_of = edges[-1] + 0.5, {}  # type: ignore[var-annotated]
    for paulis, wires in description.measurements:
        for axis, wire in zip(paulis or "Z" * len(wires), wires, strict=True):
            axes_of.setdefault(wire, set()).add(axis)
    for wire, measured in axes_of.items():
        _draw_box(axes, end, wire, ",".join(sorted(measured)), "white")

    axes.hlines(range(n), -0.7, end, color="#777777", linewidth=0.7, zorder=0)
    axes.set(xlim=(-0.7, end + 0.6), ylim=(n - 0.4, -0.6), xticks=[])
    axes.set_yticks(range(n), [f"q{wire}" for wire in range(n)])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.figure.set_size_inches(0.8 + 0.48 * (end + 1.3), 0.5 + 0.45 * n)


def _draw_gate(axes: Any, x: float, gate: Gate, inputs: Sequence[Value]) -> None:
    controls, name, argument = _box(gate, inputs)
    if len(gate.wires) > 1:
        axes.plot([x, x], [min(gate.wires), max(gate.wires)], color=_INK, linewidth=1)
    for wire, value in zip(gate.wires, controls, strict=False):
        axes.plot(x, wire, "o", markersize=4, markeredgecolor=_INK, markerfacecolor=_INK if value == "1" else "white")
    for wire in gate.wires[len(controls) :]:
        if controls and name == "X":
            axes.plot(x, wire, "o", markersize=10, markerfacecolor="white", markeredgecolor=_INK)
            axes.plot(x, wire, "+", markersize=10, color=_INK)
        else:
            _draw_box(axes, x, wire, f"{name}\n{_short(argument)}".strip(), _COLOURS[gate.angle.source])


def _draw_box(axes: Any, x: float, wire: int, text: str, colour: str) -> None:
    style = {"boxstyle": "round,pad=0.25", "facecolor": colour, "edgecolor": "#444444", "linewidth": 0.6}
    axes.text(x, wire, text, ha="center", va="center", fontsize=7, bbox=style, linespacing=1.1, parse_math=False)
