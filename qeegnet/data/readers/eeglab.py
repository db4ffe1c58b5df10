"""EEGLAB's datasets, continuous or epoched."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
from pymatreader import read_mat

from qeegnet.data.ids import as_text
from qeegnet.data.readers.native import counting_lost_markers, from_mne
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import foreign_call


def read_eeglab(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    with counting_lost_markers(name) as notes, foreign_call():
        try:
            stored = mne.io.read_raw_eeglab(path)
        except TypeError:  # it holds more than one trial
            stored = mne.read_epochs_eeglab(path)
    recording = from_mne(stored, name, wanted, settings, np.full(len(stored.ch_names), 1e-6))
    recording.notes += notes
    recording.paths.append(path.with_suffix(".fdt"))
    if recording.epoched and any("/" in label for label in stored.event_id):  # MNE joins all of an epoch's events
        with foreign_call():
            content = read_mat(path, variable_names=["EEG", "epoch"])
        epochs = content.get("EEG", content)["epoch"]
        events = zip(epochs["eventtype"], epochs["eventlatency"], strict=True)
        recording.tags["label"] = np.array([_event_at_zero(*pair, stored.info["sfreq"]) for pair in events])
        recording.origins["label"] = "each epoch's event at time 0"
    yield recording


def _event_at_zero(types: Any, milliseconds: Any, sfreq: float) -> str:
    """The event that an epoch was cut round. Several that coincide are joined by slashes; none gives no label."""
    names = as_text(np.array(types, object))
    distances = np.abs(np.ravel(milliseconds).astype(float)) * sfreq / 1000
    if len(names) == 1:
        return str(names[0])
    return "/".join(dict.fromkeys(names[(distances <= 1) & (distances < distances.min(initial=1) + 0.5)]))
