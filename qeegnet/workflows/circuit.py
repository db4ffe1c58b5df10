"""`qeegnet circuit`"""

from pathlib import Path
from typing import Any

import torch

from qeegnet.atomic import replacing
from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.quantum import analysis
from qeegnet.quantum.circuit import Circuit
from qeegnet.quantum.drawing import draw
from qeegnet.quantum.family import CircuitSettings, build_circuit

__all__ = ["analyse", "build_circuit", "n_angles", "save_drawing", "settings_of", "stored_model"]

_SAMPLES, _MOST_QUBITS = 5000, 12


def stored_model(path: Path) -> ModelSettings:
    return Checkpoint.read(path).model


def settings_of(model: ModelSettings) -> CircuitSettings:
    if (settings := model_for(model).circuit_settings()) is None:
        raise InputError(f"model={model.name} has no circuit of the built-in family. Choose one such as model=qeegnet.")
    return settings


def n_angles(circuit: Circuit) -> int:
    return sum(gate.angle.source == "weight" for gate in circuit.gates)


def save_drawing(circuit: Circuit, path: Path) -> None:
    from matplotlib.figure import Figure

    if path.suffix not in (".svg", ".png", ".pdf"):
        raise InputError(f"--output: {path} must end in .svg, .png or .pdf.")
    figure = Figure(layout="constrained", dpi=150)
    draw(circuit, figure.subplots())
    with replacing(path) as scratch:
        figure.savefig(scratch, metadata={"Date": None} if path.suffix == ".svg" else None)


def analyse(settings: CircuitSettings) -> dict[str, Any]:
    if settings.n_qubits > _MOST_QUBITS:
        raise InputError(f"--analyse holds {2 * _SAMPLES:,} states, so it takes at most {_MOST_QUBITS} qubits.")
    generator = torch.Generator().manual_seed(0)
    first, second = (analysis.random_states(settings, _SAMPLES, generator) for _ in range(2))
    widths = sorted({2, 4, 6, 8, 10, 12, settings.n_qubits})
    return {
        "expressibility": analysis.expressibility(first, second),
        "entangling_capability": analysis.entangling_capability(first),
        "gradient_variance": {
            n: analysis.gradient_variance(settings.with_changes(n_qubits=n), 512, generator) for n in widths
        },
    }
