"""`qeegnet circuit`"""

from pathlib import Path
from typing import Any

import torch

from qeegnet.atomic import replacing, require_replaceable
from qeegnet.errors import InputError
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.own_code import name_of
from qeegnet.quantum import analysis
from qeegnet.quantum.description import Description
from qeegnet.quantum.drawing import draw
from qeegnet.quantum.family import BUILT_IN, describe
from qeegnet.stored.checkpoint import Checkpoint

_SAMPLES, _MOST_QUBITS = 5000, 12
_CREATOR = "qeegnet circuit"  # in a drawing's metadata, which is how a later one knows that it may replace it


def stored_circuit(path: Path) -> tuple[ModelSettings, Description]:
    """None of the user's code runs."""
    checkpoint = Checkpoint.read(path)
    circuit, code = checkpoint.circuit(), checkpoint.model.head.code
    if code and circuit is None and model_for(checkpoint.model).has_circuit:
        raise InputError(f"{path} holds no description of its head. Name that: model.head.code={code}")
    return checkpoint.model, _drawable(checkpoint.model, circuit)


def circuit_of(model: ModelSettings) -> Description:
    return _drawable(model, model_for(model).circuit())


def _drawable(model: ModelSettings, circuit: Description | None) -> Description:
    if circuit is not None and (circuit.name == BUILT_IN or model.head.code):
        return circuit
    if model.head.code and model_for(model).has_circuit:
        raise InputError(f"Only a compiled circuit can be drawn, and {name_of(model.head.code)} is none.")
    raise InputError(f"model={model.name} has no circuit that we can draw. Choose one such as model=qeegnet.")


def require_drawing_file(path: Path) -> None:
    if path.suffix not in (".svg", ".png", ".pdf"):
        raise InputError(f"--output: {path} must end in .svg, .png or .pdf.")
    require_replaceable(path, "a drawing of a circuit", lambda file: _CREATOR.encode() in file.read_bytes())


def save_drawing(circuit: Description, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained", dpi=150)
    draw(circuit, figure.subplots())
    with replacing(path) as scratch:
        figure.savefig(scratch, metadata={"Creator": _CREATOR} | ({"Date": None} if path.suffix == ".svg" else {}))


def analyse(model: ModelSettings, circuit: Description) -> dict[str, Any]:
    """A built-in circuit's gradients are also tried at other widths."""
    n_qubits = circuit.circuit.n_qubits
    if n_qubits > _MOST_QUBITS:
        raise InputError(f"--analyse holds {2 * _SAMPLES:,} states, so it takes at most {_MOST_QUBITS} qubits.")
    generator = torch.Generator().manual_seed(0)
    first, second = (analysis.random_states(circuit, _SAMPLES, generator) for _ in range(2))
    if not first.isfinite().all():
        raise InputError("--analyse draws inputs from -pi to pi, and this circuit is not defined for all of those.")
    by_width = {n_qubits: circuit}
    if circuit.name == BUILT_IN:
        settings = model.head.circuit_settings()
        by_width = {n: describe(settings.with_changes(n_qubits=n)) for n in sorted({2, 4, 6, 8, 10, 12, n_qubits})}
    return {
        "expressibility": analysis.expressibility(first, second),
        "entangling_capability": analysis.entangling_capability(first),
        "gradient_variance": {n: analysis.gradient_variance(one, 512, generator) for n, one in by_width.items()},
    }
