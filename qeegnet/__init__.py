"""Train, compare and deploy hybrid quantum-classical EEG decoders."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qeegnet.errors import InputError, RunError

if TYPE_CHECKING:
    from qeegnet.inference.decoder import Decoder
    from qeegnet.inference.loading import load
    from qeegnet.kernels import plain_torch
    from qeegnet.workflows.estimator import QEEGNetClassifier
    from qeegnet.workflows.train import train

__version__ = "0.1.0"
__all__ = ["Decoder", "InputError", "QEEGNetClassifier", "RunError", "load", "plain_torch", "train"]

# Resolved on first use: torch and Lightning take seconds to import, and `--help` needs neither.
_HOMES = {
    "Decoder": "inference.decoder",
    "QEEGNetClassifier": "workflows.estimator",
    "load": "inference.loading",
    "plain_torch": "kernels",
    "train": "workflows.train",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qeegnet' has no attribute {name!r}")
    return getattr(import_module(f"qeegnet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
