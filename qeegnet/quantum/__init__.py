"""Circuits and the engines that run them. Knows nothing of EEG."""

from typing import TYPE_CHECKING, Any

from qeegnet.quantum.layer import CircuitLayer, QuantumLayer

if TYPE_CHECKING:
    from qeegnet.quantum.torch_layer import TorchLayer

__all__ = ["CircuitLayer", "QuantumLayer", "TorchLayer"]


def __getattr__(name: str) -> Any:
    if name != "TorchLayer":
        raise AttributeError(f"module 'qeegnet.quantum' has no attribute {name!r}")
    from qeegnet.quantum.torch_layer import TorchLayer  # imports PennyLane

    return TorchLayer
