"""Circuits and the engines that run them. Knows nothing of EEG."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qeegnet.quantum.finding import find_circuits
from qeegnet.quantum.layer import CircuitLayer, QuantumLayer
from qeegnet.quantum.rewriting import with_control, with_execution

if TYPE_CHECKING:
    from qeegnet.quantum.accelerated import accelerate
    from qeegnet.quantum.torch_layer import TorchLayer

__all__ = [
    "CircuitLayer",
    "QuantumLayer",
    "TorchLayer",
    "accelerate",
    "find_circuits",
    "with_control",
    "with_execution",
]

_IMPORT_PENNYLANE = {"TorchLayer": "torch_layer", "accelerate": "accelerated"}


def __getattr__(name: str) -> Any:
    if name not in _IMPORT_PENNYLANE:
        raise AttributeError(f"module 'qeegnet.quantum' has no attribute {name!r}")
    return getattr(import_module(f"qeegnet.quantum.{_IMPORT_PENNYLANE[name]}"), name)
