"""Trials from arrays or MNE Epochs that the caller already holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.preprocessing.preprocessor import Preprocessor, require_selections
from qeegnet.data.readers.arrays import from_arrays
from qeegnet.data.recording import Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Trials
from qeegnet.errors import InputError


def array_recording(arrays: Mapping[str, Any]) -> Recording:
    """From the arrays of an .npz file: `X` and any of `y`, `sfreq`, `ch_names`, `subject`, `session` and `run`."""
    return from_arrays("X", {name: np.asarray(value) for name, value in arrays.items() if value is not None})


def epochs_recording(epochs: Any, y: Any = None) -> Recording:
    """Labelled by `y`, or by their events' names. Subjects, sessions and runs come from their metadata."""
    from qeegnet.data.readers.native import from_mne  # imports MNE

    if not hasattr(epochs, "event_id"):
        raise InputError(f"These are no MNE Epochs, but a {type(epochs).__name__}. Cut a Raw with mne.Epochs first.")
    epochs = epochs.copy().drop_bad(verbose="error")  # which also drops their rows of the metadata
    recording = from_mne(epochs, "The Epochs", list(epochs.ch_names), None)
    if y is not None:
        if len(y) != recording.length:
            raise InputError(f"There are {recording.length} epochs and {len(y)} labels. Give one label per epoch.")
        recording.tags["label"] = as_text(np.asarray(y))
    for column in ("subject", "session", "run"):
        if epochs.metadata is not None and column in epochs.metadata:
            recording.tags[column] = as_text(epochs.metadata[column].to_numpy())
    return recording


def preprocessed(recording: Recording, settings: DataSettings) -> Trials:
    if unused := settings.changed() & {"path", "pattern", "manifest", "balance"}:
        raise InputError(f"data.{min(unused)} applies to files, and these trials are in memory. Drop it.")
    preprocessor = Preprocessor(settings)
    trials = preprocessor([Entry(recording.name, lambda wanted: [recording])])
    require_selections(settings, preprocessor.seen)
    if not trials:
        raise InputError("No trial is left. Check the selections and data.reject.")
    return trials
