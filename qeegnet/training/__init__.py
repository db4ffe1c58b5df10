"""Training with Lightning: a DataModule over any dataset and split, and a LightningModule over any network."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qeegnet.training.datamodule import EEGDataModule
    from qeegnet.training.module import EEGModule

__all__ = ["EEGDataModule", "EEGModule"]

# Resolved on first use: Lightning takes seconds to import, and prediction does without it.
_HOMES = {"EEGDataModule": "datamodule", "EEGModule": "module"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
