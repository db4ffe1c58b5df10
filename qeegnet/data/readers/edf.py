"""EDF, BDF and GDF, whose channels each have a rate and a unit of their own, and no type."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from qeegnet.data.channels import likely_eeg, to_load
from qeegnet.data.readers.markers import markers_in, stimulus_channels
from qeegnet.data.readers.native import annotations, lazy_signal, quietly
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError

# What MNE multiplies the stored numbers by, for each spelling of a unit that it knows.
_MNE_FACTORS = {"uV": 1e-6, "\xb5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
_GDF_UNITS = {4275: "uV", 4274: "mV"}


class Channel(NamedTuple):
    """A signal as the file's header describes it."""

    label: str
    unit: str
    samples_per_record: int


def read_edf(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    kind = path.suffix.lower()[1:]

    def open_raw(include: list[str] | None, stim_channel: str | None = None, preload: bool = False) -> Any:
        options = {} if kind == "gdf" else {"encoding": "latin-1"}
        with quietly():
            return getattr(mne.io, f"read_raw_{kind}")(
                path, include=include, stim_channel=stim_channel, preload=preload, **options
            )

    header = _read_gdf_header(path, open_raw(None).ch_names) if kind == "gdf" else read_header(path, name)
    labels = [channel.label for channel in header]
    eeg = likely_eeg(labels)
    # Channels are chosen before reading, or a faster ECG channel would lift the EEG to its rate.
    chosen = to_load(labels, eeg, wanted)
    raw, notes = open_raw(chosen), []
    loaded = [channel for channel in header if channel.label in chosen]
    if len({channel.samples_per_record for channel in loaded}) > 1:
        raw = open_raw(chosen, preload=True)  # MNE resamples whatever stretch it reads, so it must read all at once
        notes.append(f"Channels of a lower rate are resampled to {raw.info['sfreq']:g} Hz.")

    # MNE knows few spellings of a unit and takes all others for volts, so its factors are undone.
    factors = np.array([_MNE_FACTORS.get(channel.unit, 1.0) for channel in loaded])
    scales = np.array([stated_scale(channel.unit) for channel in loaded])
    signal = lazy_signal(raw, list(range(len(factors))), factors, name)
    markers = [marker._replace(name=_as_utf8(marker.name)) for marker in annotations(raw)]

    values = {}
    for label in stimulus_channels(labels, settings.marker, name):
        stimulus = open_raw([label])
        codes = stimulus.get_data()[0] / _MNE_FACTORS.get(header[labels.index(label)].unit, 1.0)
        if kind == "bdf" and np.abs(codes - codes.round()).max() > 1e-3:  # bits that bear a needless calibration
            codes = open_raw([label], label).get_data()[0]
        values[label], pace = codes, raw.info["sfreq"] / stimulus.info["sfreq"]
    markers += [marker._replace(sample=marker.sample * pace) for marker in markers_in(values, settings, name)]
    names = [channel.label for channel in loaded]
    return Recording(name, signal, raw.info["sfreq"], names, scales, labels, eeg, markers, notes=notes)


def _as_utf8(text: str) -> str:
    """EDF+ asks for UTF-8, and older writers use Latin-1."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def read_header(path: Path, name: str) -> list[Channel]:
    """The channels of an EDF or BDF file. MNE would take a file that is cut short without a word."""
    with path.open("rb") as file:
        head = file.read(256)
        n_signals = int(head[252:].strip(b" \0"))
        fields = file.read(256 * n_signals)

    def column(offset: int, width: int) -> list[str]:
        starts = range(offset * n_signals, (offset + width) * n_signals, width)
        return [fields[start : start + width].strip().decode("latin-1") for start in starts]

    counts = [int(count.strip("\0")) for count in column(216, 8)]
    record_bytes = sum(counts) * (3 if head[0] == 255 else 2)
    promised, held = int(head[236:244].strip(b" \0")), (path.stat().st_size - 256 * (n_signals + 1)) // record_bytes
    if held < promised:
        raise InputError(
            f"{name} is cut short: it holds {max(held, 0)} of its {promised} data records. Fetch it again."
        )
    labels = column(0, 16)
    if head[193:197] == b"DF+D":
        _require_no_gaps(path, name, head, labels, counts, held)
    channels = map(Channel, labels, column(96, 8), counts)
    return [channel for channel in channels if not channel.label.endswith("DF Annotations")]


def _read_gdf_header(path: Path, labels: list[str]) -> list[Channel]:
    """Version 1 writes a unit as text, and version 2 as a code."""
    n_channels = len(labels)
    with path.open("rb") as file:
        version, fields = float(file.read(256)[4:8]), file.read(256 * n_channels)
    if version < 1.9:
        texts = np.frombuffer(fields, "S8", n_channels, 96 * n_channels)
        units = ["uV" if text.strip().startswith(b"uV") else "" for text in texts]
    else:
        codes = np.frombuffer(fields, "<u2", n_channels, 102 * n_channels)
        units = [_GDF_UNITS.get(code, "") for code in codes.tolist()]
    return list(map(Channel, labels, units, np.frombuffer(fields, "<i4", n_channels, 216 * n_channels).tolist()))


def _require_no_gaps(path: Path, name: str, head: bytes, labels: list[str], counts: list[int], n_records: int) -> None:
    """MNE joins the records of a discontinuous file, after which no marker is in its place."""
    width, seconds = 3 if head[0] == 255 else 2, float(head[244:252].strip(b" \0"))
    clock = next(i for i, label in enumerate(labels) if label.endswith("DF Annotations"))
    onsets = []
    with path.open("rb") as file:
        for record in (0, n_records - 1):
            file.seek(256 * (len(labels) + 1) + width * (record * sum(counts) + sum(counts[:clock])))
            onsets.append(float(file.read(width * counts[clock]).partition(b"\x14")[0]))
    if abs(onsets[1] - onsets[0] - (n_records - 1) * seconds) > 1e-3:
        raise InputError(
            f"{name} was recorded with pauses (EDF+D). Split it into continuous files, as EDFbrowser does."
        )
