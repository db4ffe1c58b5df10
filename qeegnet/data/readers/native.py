"""The formats that MNE reads, and MNE's own objects."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mne
import numpy as np

from qeegnet.data.channels import channel_key, likely_eeg, may_be_eeg
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(), mne.use_log_level("ERROR"):
        warnings.simplefilter("ignore")
        yield


def read_edf(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    labels, units = _edf_header(path, name)
    eeg = likely_eeg(labels)
    # Channels are chosen before reading, or a faster ECG channel would lift the EEG to its rate.
    chosen = _to_load(labels, eeg, wanted)
    with quietly():
        raw = mne.io.read_raw_edf(path, include=chosen, encoding="latin-1", stim_channel=None, preload=True)
    # MNE knows few spellings of a unit and takes all others for volts, so its factors are undone.
    signal = raw.get_data() / raw._raw_extras[0]["units"][:, None]
    scales = np.array([stated_scale(unit) for label, unit in zip(labels, units, strict=True) if label in chosen])
    markers = [marker._replace(name=_as_utf8(marker.name)) for marker in _annotations(raw)]
    return Recording(
        name, signal, raw.info["sfreq"], [label for label in labels if label in chosen], scales, labels, eeg, markers
    )


def read_fif(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    with quietly():
        return from_mne(mne.io.read_raw_fif(path), name, wanted)


def from_mne(data: Any, name: str, wanted: Sequence[str] | None) -> Recording:
    """An MNE Raw or Epochs, which is left unchanged."""
    labels = list(data.ch_names)
    eeg = may_be_eeg([label for label, kind in zip(labels, data.get_channel_types(), strict=True) if kind == "eeg"])
    chosen = _to_load(labels, eeg, wanted)
    with quietly():
        signal = data.get_data(picks=[labels.index(label) for label in chosen])
    recording = Recording(name, signal, data.info["sfreq"], chosen, 1e6, labels, eeg)
    if recording.epoched:
        names = {code: event for event, code in data.event_id.items()}
        recording.tags["label"] = np.array([names[code] for code in data.events[:, 2]], dtype=str)
        recording.tmin = data.tmin
    else:
        recording.markers = _annotations(data)
    return recording


def save_raw(recording: Recording, path: Path) -> None:
    """Write a continuous recording in microvolts as FIF."""
    assert recording.sfreq is not None
    onsets, names, lengths = zip(*recording.markers, strict=True) if recording.markers else ((), (), ())
    with quietly():
        raw = mne.io.RawArray(recording.signal * 1e-6, mne.create_info(recording.ch_names, recording.sfreq, "eeg"))
        raw.set_annotations(
            mne.Annotations(np.divide(onsets, recording.sfreq), np.divide(lengths, recording.sfreq), names)
        )
        raw.save(path)


def _to_load(labels: list[str], eeg: list[str], wanted: Sequence[str] | None) -> list[str]:
    """Never none: what is missing is explained later, by one message for every format."""
    keys = set(map(channel_key, wanted or []))
    return [label for label in labels if channel_key(label) in keys or (label in eeg and not wanted)] or labels[:1]


def _annotations(raw: Any) -> list[Marker]:
    sfreq, notes = raw.info["sfreq"], raw.annotations
    return [
        Marker((onset - raw.first_time) * sfreq, str(name).strip(), duration * sfreq)
        for onset, name, duration in zip(notes.onset, notes.description, notes.duration, strict=True)
    ]


def _as_utf8(text: str) -> str:
    """EDF+ asks for UTF-8, and older writers use Latin-1."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def _edf_header(path: Path, name: str) -> tuple[list[str], list[str]]:
    """Each signal's label and unit as written. MNE would take a file that is cut short without a word."""
    with path.open("rb") as file:
        head = file.read(256)
        n_signals = int(head[252:].strip(b" \0"))
        fields = file.read(256 * n_signals)

    def column(offset: int, width: int) -> list[str]:
        starts = range(offset * n_signals, (offset + width) * n_signals, width)
        return [fields[start : start + width].strip().decode("latin-1") for start in starts]

    record_bytes = sum(int(count.strip("\0")) for count in column(216, 8)) * (3 if head[0] == 255 else 2)
    promised, held = int(head[236:244].strip(b" \0")), (path.stat().st_size - 256 * (n_signals + 1)) // record_bytes
    if held < promised:
        raise InputError(f"{name} is cut short: it holds {max(held, 0)} of its {promised} data records. Copy it again.")
    signals = [
        pair for pair in zip(column(0, 16), column(96, 8), strict=True) if not pair[0].endswith("DF Annotations")
    ]
    return [label for label, _ in signals], [unit for _, unit in signals]
