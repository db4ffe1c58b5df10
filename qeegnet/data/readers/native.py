"""MNE's Raw and Epochs as recordings, and the formats that MNE reads with little help."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.readers.markers import add_markers, pulses, stimulus_channels
from qeegnet.data.readers.picking import pick_channels
from qeegnet.data.readers.variables import has_role
from qeegnet.data.recording import Gap, Lazy, Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, counted, foreign_call


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(), mne.use_log_level("ERROR"):
        warnings.simplefilter("ignore")
        yield


@contextmanager
def counting_lost_markers(name: str) -> Iterator[list[str]]:
    """Like `quietly`. On leaving, the list gets a note if MNE discarded annotations beyond the end of the samples."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("WARNING"):
        warnings.simplefilter("always")
        yield notes
    for warning in caught:
        if lost := re.match(r"Omitted (\d+) annotation", str(warning.message)):
            notes.append(f"{name} has {counted(int(lost[1]), 'marker')} outside its samples, which cannot be used.")


def read_fif(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    with quietly(), foreign_call():
        try:
            stored = mne.io.read_raw_fif(path)
        except ValueError:
            stored = mne.read_epochs(path, proj=False, preload=False)
    recording = from_mne(stored, name, wanted, settings)
    for tag, ids in ids_in_metadata(stored).items():
        recording.tags[tag], recording.origins[tag] = ids, "the metadata"
    yield recording


def fif_subjects(path: Path, settings: DataSettings) -> tuple[str, ...]:
    if "raw" in path.name:
        return ()
    with quietly(), foreign_call():
        epochs = mne.read_epochs(path, proj=False, preload=False)
    ids = ids_in_metadata(epochs)
    return tuple(dict.fromkeys(ids["subject"].tolist())) if "subject" in ids else ()


def ids_in_metadata(stored: Any) -> dict[str, np.ndarray]:
    """Each epoch's subject, session and run, from the columns that have one for all."""
    metadata = getattr(stored, "metadata", None)
    if metadata is None:
        return {}
    found: dict[str, np.ndarray] = {}
    for column in metadata.columns:
        for tag in ("subject", "session", "run"):
            if has_role(str(column), tag) and not metadata[column].isna().any():
                found.setdefault(tag, as_text(metadata[column].to_numpy()))
    return found


def read_brainvision(
    path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None
) -> Iterator[Recording]:
    options = mne_options(settings)
    with counting_lost_markers(name) as notes, foreign_call():
        raw = mne.io.read_raw_brainvision(path, **options)
    factors = np.array([channel["range"] for channel in raw.info["chs"]])
    recording = from_mne(raw, name, wanted, settings, factors)
    recording.notes += notes
    recording.paths.append(path.with_suffix(path.suffix[:2] + "mrk"))
    yield recording


def from_mne(
    data: Any, name: str, wanted: Sequence[str] | None, settings: DataSettings | None, factors: np.ndarray | None = None
) -> Recording:
    """An MNE Raw or Epochs, which is left unchanged.

    Without `settings`, only annotations are markers. `factors` are those by which MNE took each
    channel's stored numbers to volts; they are undone, as data.units is about the stored numbers.
    """
    recording = signal_of(data, name, wanted, settings, factors)
    if settings is not None and not recording.epoched:
        labels = list(data.ch_names)
        typed = [label for label, kind in zip(labels, data.get_channel_types(), strict=True) if kind == "stim"]
        sources = {
            label: pulses(lazy_signal(data, [labels.index(label)], np.ones(1), name).whole()[0])
            for label in stimulus_channels(labels, settings.marker, name) or typed
        }
        add_markers(recording, sources, "channel", settings)
    if all(".fif" in str(file) for file in getattr(data, "filenames", ()) if file):  # others state the amplifier's
        low, high, sfreq = (data.info[name] for name in ("highpass", "lowpass", "sfreq"))
        recording.band = round(float(low), 4) or None, round(float(high), 4) if high < 0.499 * sfreq else None
    return recording


def signal_of(
    data: Any,
    name: str,
    wanted: Sequence[str] | None,
    settings: DataSettings | None,
    factors: np.ndarray | None = None,
    trust_types: bool = False,
) -> Recording:
    """As `from_mne`, with no look at stimulus channels. With `trust_types`, EEG needs no name that we know."""
    other_types = {i for i, kind in enumerate(data.get_channel_types()) if kind not in ("eeg", "csd")}
    picks = pick_channels(data.ch_names, name, settings, wanted, other_types, trust_types)
    factors = np.ones(len(picks.rows)) if factors is None else factors[picks.rows]
    signal: np.ndarray | Lazy
    if isinstance(data, mne.BaseEpochs):
        with quietly(), foreign_call():
            data = data.copy().load_data()
        signal = data.get_data(picks.rows, copy=False) / factors[:, None]
    else:
        signal = lazy_signal(data, picks.rows, factors, name)
    recording = Recording(name, signal, data.info["sfreq"], picks.loaded, 1e6 * factors, picks.labels, picks.eeg)
    if recording.epoched:
        names = {code: event for event, code in data.event_id.items()}
        recording.tags["label"] = np.array([names[code] for code in data.events[:, 2]], dtype=str)
        recording.tmin = data.tmin
    else:
        recording.markers = markers_of(data.annotations, data.info["sfreq"], data.first_time)
        recording.started = started(data)
        # BrainVision's mark of a pause, which survives conversion to other formats
        seams = {round(marker.sample) for marker in recording.markers if marker.name.startswith("New Segment")}
        recording.gaps = [Gap(seam) for seam in sorted(seams) if 1 < seam < recording.length]
        recording.paths += [Path(file) for file in data.filenames if file]
    recording.bad = [picks.labels[data.ch_names.index(label)] for label in data.info["bads"]]
    recording.kinds = dict(zip(picks.labels, data.get_channel_types(), strict=True))
    return recording


def started(raw: Any) -> float:
    """The moment of its first sample in seconds since 1970, as MNE dates the annotations that it saves."""
    return (raw.info["meas_date"].timestamp() if raw.info["meas_date"] else 0.0) + float(raw.first_time)


def mne_options(settings: DataSettings) -> dict[str, Any]:
    if "preload" in settings.reader_options:  # with a word for its value, it would write a file of that name
        raise InputError("data.reader_options cannot set preload, since qeegnet decides what to load. Drop it.")
    return settings.reader_options


def lazy_signal(raw: Any, picks: list[int], factors: np.ndarray, name: str) -> Lazy:
    def read(start: int, stop: int) -> np.ndarray:
        try:
            with quietly():
                signal = raw.get_data(picks, start, stop)
        except (OSError, RuntimeError, ValueError, AttributeError, TypeError) as error:
            raise InputError(f"The samples of {name} cannot be read. Check that its files are whole.") from error
        signal /= factors[:, None]
        return signal

    return Lazy((len(picks), int(raw.n_times)), read)


def markers_of(annotations: Any, sfreq: float, start: float = 0.0) -> list[Marker]:
    """MNE's annotations, for a recording whose first sample is at `start` seconds."""
    columns = annotations.onset, annotations.description, annotations.duration
    return [
        Marker(float((onset - start) * sfreq), str(name).strip(), float(duration * sfreq))
        for onset, name, duration in zip(*columns, strict=True)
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
