"""`qeegnet circuit`"""

from pathlib import Path
from typing import Any

import torch

from qeegnet.atomic import replacing
from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.own_code import name_of, was_given
from qeegnet.quantum import analysis
from qeegnet.quantum.description import Description
from qeegnet.quantum.drawing import Drawing, draw
from qeegnet.quantum.family import CircuitSettings, build_circuit

_SAMPLES, _MOST_QUBITS = 5000, 12


def stored_model(path: Path) -> ModelSettings:
    model = Checkpoint.read(path).model
    if model.head.code and not was_given(model.head.code):
        raise InputError(f"{path} holds no description of its head. Name that: model.head.code={model.head.code}")
    return model


def circuit_of(model: ModelSettings) -> CircuitSettings | Description:
    kind = model_for(model)
    kind.refuse_idle_settings()
    if (found := kind.circuit_settings() or kind.own_circuit()) is None:
        if model.head.code:
            raise InputError(f"Only a compiled circuit can be drawn, and {name_of(model.head.code)} is none.")
        raise InputError(f"model={model.name} has no circuit that we can draw. Choose one such as model=qeegnet.")
    if isinstance(found, Description) and model.head.control == "no_entanglement":
        return found.without_entanglement()
    return found


def drawing_of(circuit: CircuitSettings | Description) -> Drawing:
    if isinstance(circuit, Description):
        return Drawing(circuit.circuit, circuit.name, circuit.measurements)
    return Drawing(build_circuit(circuit))


def n_weights(circuit: CircuitSettings | Description) -> int:
    if isinstance(circuit, Description):
        return circuit.encoding.n_weights
    return sum(gate.angle.source == "weight" for gate in build_circuit(circuit).gates)


def save_drawing(drawing: Drawing, path: Path) -> None:
    from matplotlib.figure import Figure

    if path.suffix not in (".svg", ".png", ".pdf"):
        raise InputError(f"--output: {path} must end in .svg, .png or .pdf.")
    figure = Figure(layout="constrained", dpi=150)
    draw(drawing, figure.subplots())
    with replacing(path) as scratch:
        figure.savefig(scratch, metadata={"Date": None} if path.suffix == ".svg" else None)


def analyse(circuit: CircuitSettings | Description) -> dict[str, Any]:
    """A built-in circuit's gradients are also tried at other widths."""
    n_qubits = drawing_of(circuit).circuit.n_qubits
    if n_qubits > _MOST_QUBITS:
        raise InputError(f"--analyse holds {2 * _SAMPLES:,} states, so it takes at most {_MOST_QUBITS} qubits.")
    generator = torch.Generator().manual_seed(0)
    first, second = (analysis.random_states(circuit, _SAMPLES, generator) for _ in range(2))
    if not first.isfinite().all():
        raise InputError("--analyse draws inputs from -pi to pi, and this circuit is not defined for all of those.")
    by_width = {n_qubits: circuit}
    if isinstance(circuit, CircuitSettings):
        by_width = {n: circuit.with_changes(n_qubits=n) for n in sorted({2, 4, 6, 8, 10, 12, n_qubits})}
    return {
        "expressibility": analysis.expressibility(first, second),
        "entangling_capability": analysis.entangling_capability(first),
        "gradient_variance": {n: analysis.gradient_variance(one, 512, generator) for n, one in by_width.items()},
    }
