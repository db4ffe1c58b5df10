"""The formats that MNE reads without help, and MNE's own objects."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np

from qeegnet.data.channels import may_be_eeg, to_load
from qeegnet.data.readers.markers import markers_in, stimulus_channels
from qeegnet.data.recording import Lazy, Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(), mne.use_log_level("ERROR"):
        warnings.simplefilter("ignore")
        yield


def read_fif(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    with quietly():
        try:
            stored = mne.io.read_raw_fif(path)
        except ValueError:
            stored = mne.read_epochs(path, proj=False, preload=False)
    return from_mne(stored, name, wanted, settings)


def read_brainvision(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    with quietly():
        raw = mne.io.read_raw_brainvision(path)
    factors = np.array([channel["range"] for channel in raw.info["chs"]])
    recording = from_mne(raw, name, wanted, settings, factors)
    recording.paths.append(path.with_suffix(".vmrk"))
    seams = [marker for marker in recording.markers if marker.name.startswith("New Segment") and marker.sample > 1]
    recording.markers += [Marker(seam.sample, "boundary") for seam in seams]
    return recording


def read_eeglab(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    with quietly():
        try:
            stored = mne.io.read_raw_eeglab(path)
        except TypeError:  # it holds more than one trial
            stored = mne.read_epochs_eeglab(path)
    recording = from_mne(stored, name, wanted, settings, np.full(len(stored.ch_names), 1e-6))
    recording.paths.append(path.with_suffix(".fdt"))
    return recording


def from_mne(
    data: Any, name: str, wanted: Sequence[str] | None, settings: DataSettings | None, factors: np.ndarray | None = None
) -> Recording:
    """An MNE Raw or Epochs, which is left unchanged.

    Without `settings`, only annotations are markers. `factors` are those by which MNE took each
    channel's stored numbers to volts; they are undone, as data.units is about the stored numbers.
    """
    labels, kinds = list(data.ch_names), data.get_channel_types()
    eeg = may_be_eeg([label for label, kind in zip(labels, kinds, strict=True) if kind == "eeg"])
    chosen = to_load(labels, eeg, wanted)
    picks = [labels.index(label) for label in chosen]
    factors = np.ones(len(picks)) if factors is None else factors[picks]
    if isinstance(data, mne.BaseEpochs):
        with quietly():
            data = data.copy().load_data()
        names = {code: event for event, code in data.event_id.items()}
        signal = data.get_data(picks, copy=False) / factors[:, None]
        recording = Recording(name, signal, data.info["sfreq"], chosen, 1e6 * factors, labels, eeg, tmin=data.tmin)
        recording.tags["label"] = np.array([names[code] for code in data.events[:, 2]], dtype=str)
    else:
        signal = lazy_signal(data, picks, factors, name)
        recording = Recording(name, signal, data.info["sfreq"], chosen, 1e6 * factors, labels, eeg, annotations(data))
        recording.paths += [Path(file) for file in data.filenames if file]
        if settings is not None:
            typed = [label for label, kind in zip(labels, kinds, strict=True) if kind == "stim"]
            stimuli = stimulus_channels(labels, settings.marker, name) or typed
            values = {label: lazy_signal(data, [labels.index(label)], np.ones(1), name).whole()[0] for label in stimuli}
            recording.markers += markers_in(values, settings, name)
    if bad := [label for label in chosen if label in data.info["bads"]]:
        recording.notes.append(f"{name} marks {listing(bad)} as bad. To leave a channel out, use data.channels.")
    return recording


def lazy_signal(raw: Any, picks: list[int], factors: np.ndarray, name: str) -> Lazy:
    def read(start: int, stop: int) -> np.ndarray:
        try:
            with quietly():
                return raw.get_data(picks, start, stop) / factors[:, None]
        except (OSError, RuntimeError, ValueError, AttributeError, TypeError) as error:
            raise InputError(f"The samples of {name} cannot be read. Check that its files are whole.") from error

    return Lazy((len(picks), int(raw.n_times)), read)


def annotations(raw: Any) -> list[Marker]:
    sfreq, notes = raw.info["sfreq"], raw.annotations
    return [
        Marker(float((onset - raw.first_time) * sfreq), str(name).strip(), float(duration * sfreq))
        for onset, name, duration in zip(notes.onset, notes.description, notes.duration, strict=True)
    ]


def save_raw(recording: Recording, path: Path) -> None:
    """Write a continuous recording in microvolts as FIF."""
    assert recording.sfreq is not None
    onsets, names, lengths = zip(*recording.markers, strict=True) if recording.markers else ((), (), ())
    with quietly():
        info = mne.create_info(recording.ch_names, recording.sfreq, "eeg")
        raw = mne.io.RawArray(recording.stretch(0, recording.length) * 1e-6, info)
        raw.set_annotations(
            mne.Annotations(np.divide(onsets, recording.sfreq), np.divide(lengths, recording.sfreq), names)
        )
        raw.save(path)
