"""EDF, BDF and GDF, whose channels each have a rate and a unit of their own, and no type."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from qeegnet.data.readers.markers import add_markers, on_stored_samples, pulses, stimulus_channels
from qeegnet.data.readers.native import counting_lost_markers, lazy_signal, markers_of, quietly, started
from qeegnet.data.readers.picking import pick_channels
from qeegnet.data.recording import Gap, Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError, foreign_call

# What MNE multiplies the stored numbers by, for each spelling of a unit that it knows.
_MNE_FACTORS = {"uV": 1e-6, "\xb5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}
_GDF_UNITS = {4275: "uV", 4274: "mV"}


class Channel(NamedTuple):
    """A signal as the file's header describes it."""

    label: str
    unit: str
    samples_per_record: int


class Header(NamedTuple):
    channels: list[Channel]
    record_seconds: float = 0.0
    record_onsets: np.ndarray | None = None  # in seconds, if the recording may have been paused (EDF+D)


def read_edf(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    is_gdf = path.suffix.lower() == ".gdf"
    header = _read_gdf_header(path) if is_gdf else read_header(path, name)
    channels = header.channels
    if not channels:
        raise InputError(f"{name} holds only annotations. Name its recording, and this file as data.event_file.")
    picks = pick_channels([channel.label for channel in channels], name, settings, wanted)
    with counting_lost_markers(name) as lost:
        raw, positions = _open(path, channels, picks.rows)
    sfreq, loaded = raw.info["sfreq"], [channels[row] for row in picks.rows]

    # MNE knows few spellings of a unit and takes all others for volts, so its factors are undone.
    factors = np.array([_MNE_FACTORS.get(channel.unit, 1.0) for channel in loaded])
    scales = np.array([stated_scale(channel.unit) for channel in loaded])
    signal = lazy_signal(raw, positions, factors, name)
    recording = Recording(name, signal, sfreq, picks.loaded, scales, picks.labels, picks.eeg, notes=picks.notes)
    recording.started = started(raw)
    if raw.preload:
        recording.notes.append(f"Channels of a lower rate are resampled to {sfreq:g} Hz.")

    if header.record_onsets is not None:
        _place_pauses(recording, path, header.record_onsets, header.record_seconds)
    elif is_gdf:
        with counting_lost_markers(name) as lost, foreign_call():  # its events count the samples of its fastest channel
            annotations = mne.io.read_raw_gdf(path, stim_channel=None).annotations
        recording.markers = markers_of(annotations, sfreq)
        recording.notes += lost
    else:
        recording.markers = markers_of(raw.annotations, sfreq)
        recording.notes += lost
    recording.markers = [marker._replace(name=_as_utf8(marker.name)) for marker in recording.markers]
    stimuli = stimulus_channels(picks.labels, settings.marker, name)
    sources = {label: _stimulus_markers(path, channels, picks.labels.index(label), sfreq) for label in stimuli}
    add_markers(recording, sources, "channel", settings)
    yield recording


def _open(
    path: Path, channels: list[Channel], rows: list[int], stim_channel: str | None = None
) -> tuple[Any, list[int]]:
    """MNE's Raw with these rows, and their positions in it. It has few others, as a faster ECG would set its rate."""
    kind, labels = path.suffix.lower()[1:], [channel.label for channel in channels]
    # Whichever channels of a GDF file it is asked for, MNE 1.13 returns the first ones. So those are what we ask for.
    include = labels[: max(rows) + 1] if kind == "gdf" else [labels[row] for row in rows]
    included = [row for row, label in enumerate(labels) if label in include]
    mixed_rates = len({channels[row].samples_per_record for row in included}) > 1
    options = {} if kind == "gdf" else {"encoding": "latin-1"}
    # MNE resamples whatever stretch it reads, so with mixed rates it must read all at once.
    read = getattr(mne.io, f"read_raw_{kind}")
    with foreign_call():
        raw = read(path, include=include, stim_channel=stim_channel, preload=mixed_rates, **options)
    return raw, [included.index(row) for row in rows]


def _stimulus_markers(path: Path, channels: list[Channel], row: int, sfreq: float) -> list[Marker]:
    with quietly(), foreign_call():
        raw, position = _open(path, channels, [row])
        codes = raw.get_data(position)[0] / _MNE_FACTORS.get(channels[row].unit, 1.0)
        if path.suffix.lower() == ".bdf" and np.abs(codes - codes.round()).max() > 1e-3:  # a needless calibration
            codes = _open(path, channels, [row], channels[row].label)[0].get_data(position)[0]
    return pulses(codes, sfreq / raw.info["sfreq"])


def _place_pauses(recording: Recording, path: Path, onsets: np.ndarray, record_seconds: float) -> None:
    """MNE joins the records of a paused file, but leaves each annotation at the time of the clock."""
    sfreq = recording.sfreq or 1.0
    missing = (np.diff(onsets) - record_seconds) * sfreq
    if (missing < -1).any():
        raise InputError(f"{recording.name} has records that overlap in time. Export it again.")
    after = np.flatnonzero(missing > 0.5)
    recording.gaps = [Gap(round((record + 1) * record_seconds * sfreq), float(missing[record])) for record in after]
    with quietly(), foreign_call():
        annotations = mne.read_annotations(path, encoding="latin-1")
    recording.markers = on_stored_samples(recording, markers_of(annotations, sfreq))


def _as_utf8(text: str) -> str:
    """EDF+ asks for UTF-8, and older writers use Latin-1."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


@foreign_call()  # it only converts the file's bytes, which may be anything
def read_header(path: Path, name: str) -> Header:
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
    channels = map(Channel, labels, column(96, 8), counts)
    signals = [channel for channel in channels if not channel.label.endswith("DF Annotations")]
    if head[193:197] != b"DF+D":
        return Header(signals)
    return Header(signals, float(head[244:252].strip(b" \0")), _record_onsets(path, head, labels, counts, held))


def _record_onsets(path: Path, head: bytes, labels: list[str], counts: list[int], n_records: int) -> np.ndarray:
    """Each record's first annotation is its time, which MNE does not pass on."""
    width = 3 if head[0] == 255 else 2
    clock = next(i for i, label in enumerate(labels) if label.endswith("DF Annotations"))
    onsets = []
    with path.open("rb") as file:
        for record in range(n_records):
            file.seek(256 * (len(labels) + 1) + width * (record * sum(counts) + sum(counts[:clock])))
            onsets.append(float(file.read(width * counts[clock]).partition(b"\x14")[0]))
    return np.array(onsets)


@foreign_call()
def _read_gdf_header(path: Path) -> Header:
    """Version 1 writes a unit as text, and version 2 as a code."""
    with path.open("rb") as file:
        head = file.read(256)
        version, n_channels = float(head[4:8]), int.from_bytes(head[252:254], "little")
        fields = file.read(256 * n_channels)
    labels = [text.partition(b"\0")[0].decode("latin-1").strip() for text in np.frombuffer(fields, "S16", n_channels)]
    if version < 1.9:
        texts = np.frombuffer(fields, "S8", n_channels, 96 * n_channels)
        units = ["uV" if text.strip().startswith(b"uV") else "" for text in texts]
    else:
        codes = np.frombuffer(fields, "<u2", n_channels, 102 * n_channels)
        units = [_GDF_UNITS.get(code, "") for code in codes.tolist()]
    return Header(
        list(map(Channel, labels, units, np.frombuffer(fields, "<i4", n_channels, 216 * n_channels).tolist()))
    )
