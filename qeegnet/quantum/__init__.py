"""Circuits and the engines that run them. Knows nothing of EEG."""

from typing import TYPE_CHECKING, Any

from qeegnet.quantum.finding import find_circuits
from qeegnet.quantum.layer import CircuitLayer, QuantumLayer
from qeegnet.quantum.rewriting import with_control, with_execution

if TYPE_CHECKING:
    from qeegnet.quantum.torch_layer import TorchLayer

__all__ = ["CircuitLayer", "QuantumLayer", "TorchLayer", "find_circuits", "with_control", "with_execution"]


def __getattr__(name: str) -> Any:
    if name != "TorchLayer":
        raise AttributeError(f"module 'qeegnet.quantum' has no attribute {name!r}")
    from qeegnet.quantum.torch_layer import TorchLayer  # imports PennyLane

    return TorchLayer
