"""Tells the kinds of circuit that users give apart, and makes a source of each."""

import os
import re
from dataclasses import replace
from typing import Any

import pennylane as qml
import torch

from qeegnet.errors import ForeignError, InputError, explain, foreign_call
from qeegnet.own_code import name_of
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.importing.source import Source, attribute_of, function_source, layer_source, required_arguments


def source_of(code: Any, settings: CircuitSettings, name: str = "", weight_shapes: Any = None) -> Source:
    """From a PennyLane function, QNode or TorchLayer, a Qiskit circuit, an OpenQASM file, or what makes one."""
    if isinstance(code, str | os.PathLike) or hasattr(code, "num_qubits"):
        from qeegnet.quantum.importing.qiskit_circuits import qiskit_source

        source = qiskit_source(code, settings.readout, name)
    elif isinstance(code, qml.qnn.torch.TorchLayer):
        source = layer_source(code)
        weights = [getattr(code, name).detach().cpu().flatten() for name in source.weight_shapes]
        source = replace(source, start=torch.cat([torch.empty(0), *weights]), n_inputs=attribute_of(code, "n_inputs"))
    elif not callable(code):
        raise InputError(f"{name or name_of(code)} is a {type(code).__name__}, and no circuit or torch module.")
    elif not required_arguments(code):
        return source_of(_made_by(code), settings, name or name_of(code), weight_shapes)
    else:
        source = function_source(code, settings, weight_shapes)
    return replace(source, name=re.sub(r"\W", "_", name or source.name))


def _made_by(factory: Any) -> Any:
    try:
        with torch.random.fork_rng([]), qml.QueuingManager.stop_recording():
            torch.default_generator.manual_seed(0)  # so that every process gets the same one
            with foreign_call():
                return factory()
    except ForeignError as error:
        raise InputError(f"{name_of(factory)} fails: {explain(error)}.") from error
