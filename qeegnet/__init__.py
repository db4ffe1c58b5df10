"""Train, compare and deploy hybrid quantum-classical EEG decoders."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qeegnet.errors import InputError, RunError

if TYPE_CHECKING:
    from qeegnet.inference.decoder import Decoder
    from qeegnet.inference.loading import load
    from qeegnet.kernels import plain_torch
    from qeegnet.training.datamodule import EEGDataModule
    from qeegnet.training.module import EEGModule
    from qeegnet.workflows.compare import compare
    from qeegnet.workflows.estimator import QEEGNetClassifier
    from qeegnet.workflows.outcomes import Comparison, Report, Results, Study, Sweep
    from qeegnet.workflows.prepare import PreparedTrials, prepare
    from qeegnet.workflows.report import report
    from qeegnet.workflows.reproduce import reproduce
    from qeegnet.workflows.sweep import sweep
    from qeegnet.workflows.train import train

__version__ = "0.3.0"
__all__ = [
    "Comparison",
    "Decoder",
    "EEGDataModule",
    "EEGModule",
    "InputError",
    "PreparedTrials",
    "QEEGNetClassifier",
    "Report",
    "Results",
    "RunError",
    "Study",
    "Sweep",
    "compare",
    "load",
    "plain_torch",
    "prepare",
    "report",
    "reproduce",
    "sweep",
    "train",
]

# Resolved on first use: torch and Lightning take seconds to import, and `--help` needs neither.
_HOMES = {
    **dict.fromkeys(["Comparison", "Report", "Results", "Study", "Sweep"], "workflows.outcomes"),
    **dict.fromkeys(["PreparedTrials", "prepare"], "workflows.prepare"),
    "Decoder": "inference.decoder",
    "EEGDataModule": "training.datamodule",
    "EEGModule": "training.module",
    "QEEGNetClassifier": "workflows.estimator",
    "compare": "workflows.compare",
    "load": "inference.loading",
    "plain_torch": "kernels",
    "report": "workflows.report",
    "reproduce": "workflows.reproduce",
    "sweep": "workflows.sweep",
    "train": "workflows.train",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'qeegnet' has no attribute {name!r}")
    return getattr(import_module(f"qeegnet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
