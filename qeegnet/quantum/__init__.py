"""Circuits and the engines that run them. Knows nothing of EEG."""

from qeegnet.quantum.layer import QuantumLayer

__all__ = ["QuantumLayer"]
