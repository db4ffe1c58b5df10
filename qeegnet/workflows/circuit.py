"""`qeegnet circuit`"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from qeegnet.atomic import replacing, require_replaceable
from qeegnet.errors import InputError, listing
from qeegnet.file_names import path_for_each
from qeegnet.models.circuits import HEAD_CIRCUIT
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.own_code import name_of
from qeegnet.quantum import analysis
from qeegnet.quantum.description import Description
from qeegnet.quantum.drawing import draw
from qeegnet.quantum.engine import Engine
from qeegnet.quantum.family import BUILT_IN, CircuitSettings, describe
from qeegnet.runs.settings import RunSettings
from qeegnet.stored.checkpoint import Checkpoint, StoredCircuit
from qeegnet.stored.results import read_findings

log = logging.getLogger("qeegnet")

Circuits = dict[str, StoredCircuit]  # by their modules' names

_SAMPLES = 5000
_CREATOR = "qeegnet circuit"  # in a drawing's metadata, which is how a later one knows that it may replace it


def stored_circuits(path: Path, allow_code: bool) -> tuple[ModelSettings, Circuits]:
    """None of the user's code runs unless it is allowed, and needed."""
    checkpoint = Checkpoint.read(path)
    if allow_code and checkpoint.hides_circuits:
        checkpoint = checkpoint.trusted(path, True)
    circuits = checkpoint.circuits()
    if checkpoint.hides_circuits:
        problem = f"{path} holds no description of your own parts. To look for circuits in them, add --allow-code."
        if not circuits:
            raise InputError(problem)
        log.warning(problem)
    return checkpoint.model, _drawable(checkpoint.model, circuits)


def circuits_of(settings: RunSettings) -> Circuits:
    """A network that may hold circuits outside its head is built, for the data that the settings name."""
    model = model_for(settings.model)
    if not model.has_circuits_to_find():
        circuit = model.circuit()
        return _drawable(settings.model, {HEAD_CIRCUIT: StoredCircuit(circuit, None)} if model.has_circuit else {})
    from qeegnet.data.splitting.labelled import LabelledTrials
    from qeegnet.stored.preprocessing import model_shape
    from qeegnet.training.datasets import load_dataset

    data = LabelledTrials.of(load_dataset(settings), settings.data)
    shape = model_shape(settings.data, data.trials.layout, len(data.classes))
    found = model.survey(shape)
    for obstacle in found.obstacles:
        log.warning("One of its circuits cannot be drawn: %s.", obstacle)
    untrained = {name: StoredCircuit.of(layer)._replace(weights=None) for name, layer in found.layers.items()}
    return _drawable(settings.model, untrained)


def _drawable(model: ModelSettings, circuits: Circuits) -> Circuits:
    if list(circuits) == [HEAD_CIRCUIT] and not model_for(model).reads("model.head.n_layers"):
        circuits = {}  # a pipeline's fixed circuit, which its report draws
    lost = [name for name, circuit in circuits.items() if circuit.description is None]
    if not circuits or (len(lost) == len(circuits) and not model_for(model).learns_in_epochs):
        raise InputError(f"model={model.name} has no circuit that we can draw. Choose one such as model=qeegnet.")
    if lost:
        names = name_of(model.head.code) if lost == [HEAD_CIRCUIT] and model.head.code else listing(lost)
        problem = f"Only a compiled circuit can be drawn, and {names} is none."
        if len(lost) == len(circuits):
            raise InputError(problem)
        log.warning(problem)
    return {name: circuit for name, circuit in circuits.items() if name not in lost}


def running(model: ModelSettings, name: str) -> CircuitSettings:
    """How the settings run a circuit."""
    own = model.head.circuit_settings() if name in (HEAD_CIRCUIT, "classifier") else CircuitSettings()
    return own.with_changes(**model.circuits.running())


def require_drawing_ending(path: Path) -> None:
    if path.suffix not in (".svg", ".png", ".pdf"):
        raise InputError(f"--output: {path} must end in .svg, .png or .pdf.")


def drawing_files(path: Path, circuits: Circuits) -> dict[str, Path]:
    for file in (files := path_for_each(path, circuits)).values():
        require_replaceable(file, "a drawing of a circuit", lambda file: _CREATOR.encode() in file.read_bytes())
    return files


def save_drawing(circuit: Description, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained", dpi=150)
    draw(circuit, figure.subplots())
    with replacing(path) as scratch:
        figure.savefig(scratch, metadata={"Creator": _CREATOR} | ({"Date": None} if path.suffix == ".svg" else {}))


def analyse(model: ModelSettings, circuit: Description) -> dict[str, Any]:
    """At random angles. The gradients of a head's built-in circuit are also tried at other widths."""
    n_qubits = circuit.circuit.n_qubits
    if n_qubits > analysis.MOST_QUBITS:
        raise InputError(f"--analyse holds {2 * _SAMPLES:,} states, so it takes at most {analysis.MOST_QUBITS} qubits.")
    generator = torch.Generator().manual_seed(0)
    first, second = (analysis.random_states(circuit, _SAMPLES, generator) for _ in range(2))
    if not first.isfinite().all():
        raise InputError("--analyse draws inputs from -pi to pi, and this circuit is not defined for all of those.")
    by_width, settings = {n_qubits: circuit}, model.head.circuit_settings()
    if circuit.name == BUILT_IN and circuit == describe(settings):
        by_width = {n: describe(settings.with_changes(n_qubits=n)) for n in sorted({2, 4, 6, 8, 10, 12, n_qubits})}
    return {
        "expressibility": analysis.expressibility(first, second),
        "entangling_capability": analysis.entangling_capability(first),
        "gradient_variance": {n: analysis.gradient_variance(one, 512, generator) for n, one in by_width.items()},
    }


def analyse_trained(checkpoint: Path, name: str, circuit: Description, weights: torch.Tensor) -> Mapping[str, Any]:
    """What its run found on real trials, if that lies beside the checkpoint. Otherwise, on random inputs."""
    if (stored := read_findings(checkpoint.parent).get(name)) and stored["weights"] == weights.tolist():
        return stored
    rows = torch.pi * (2 * torch.rand(2, 2048, circuit.n_inputs, generator=torch.Generator().manual_seed(0)) - 1)
    with torch.no_grad():
        learning, judging = ((part, Engine(circuit)(part, weights, CircuitSettings())) for part in rows)
    return analysis.of_trained(circuit, weights, learning, judging)[0]
