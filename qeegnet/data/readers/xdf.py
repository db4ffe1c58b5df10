"""XDF, as Lab Streaming Layer's recorder writes it: a stream of EEG, and streams of markers on the same clock."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from qeegnet.data.channels import numbered_names
from qeegnet.data.questions import question
from qeegnet.data.readers.clock import evenly_spaced, nominal_rate, samples_at, timing_of
from qeegnet.data.readers.markers import add_markers, marker_names, pulses, stimulus_channels
from qeegnet.data.readers.picking import pick_channels
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError, foreign_call, listing, suggest

Stream = dict[str, Any]  # as pyxdf gives it


def read_xdf(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    streams = _load(path, name)
    eeg_name = _eeg_stream(streams, name, settings)
    eeg = streams.pop(eeg_name)
    recording = _signal(eeg, name, settings)
    recording.origins["channels"] = recording.origins["rate"] = f"the stream {eeg_name}"
    if recording.ch_names is None:
        recording.origins["channels"] = f"their order in the stream {eeg_name}"

    # Smoothing the times is left until now: pyxdf would spread a loss of less than a second over the whole stream.
    times, sfreq = eeg["time_stamps"], recording.sfreq or 1.0
    if timing := timing_of(times):
        recording.gaps, rate = timing.gaps, nominal_rate(1 / timing.step)
        if not recording.sfreq:
            recording.sfreq = sfreq = rate
        elif abs(rate / sfreq - 1) > 0.05 and not settings.sfreq:
            readings = {f"data.sfreq={sfreq:g}": "the stated rate", f"data.sfreq={rate:g}": "that of the times"}
            raise question(f"{name} states {sfreq:g} Hz, and its times show {rate:g} Hz.", readings)
    recording.clock = clock = evenly_spaced(times, recording.gaps)

    sources = {title: _markers(stream, clock, sfreq) for title, stream in streams.items() if _has_markers(stream)}
    labels = recording.ch_names or numbered_names(eeg["time_series"].shape[1])
    if settings.marker in sources:
        sources = {settings.marker: sources[settings.marker]}
    else:
        if settings.marker and settings.marker not in labels:
            hint = suggest(settings.marker, [*sources, *labels])
            raise InputError(f'data.marker: {name} has no stream or channel "{settings.marker}". {hint}')
        channels = stimulus_channels(labels, settings.marker, name)
        pulsed = {label: pulses(eeg["time_series"][:, labels.index(label)]) for label in channels}
        sources = pulsed if settings.marker else sources | pulsed
    if not settings.events:  # then all are only shown, so that the user can choose
        sources = {listing(sources): [marker for markers in sources.values() for marker in markers]}
    add_markers(recording, sources, "stream", settings)
    yield recording


class _Complaints(logging.Handler):
    """Collects the errors that pyxdf only logs, as when it skips a damaged part of a file."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _load(path: Path, name: str) -> dict[str, Stream]:
    """The streams that hold anything, by name."""
    logger, complaints = logging.getLogger("pyxdf"), _Complaints()
    logger.addHandler(complaints)
    try:
        with foreign_call():
            streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        logger.removeHandler(complaints)
    if complaints.messages:
        raise InputError(f"{name} is damaged or cut short ({complaints.messages[0][:100]}). Copy it again.")
    filled = [stream for stream in streams if len(stream["time_stamps"])]
    names = [_field(stream["info"], "name") for stream in filled]
    return {
        title if names.count(title) == 1 else f"{title}-{stream['info']['stream_id']}": stream
        for title, stream in zip(names, filled, strict=True)
    }


def _field(element: Any, key: str) -> Any:
    """The first child of an XML element, or "" if it has none."""
    return (element.get(key) or [""])[0] or "" if isinstance(element, dict) else ""


def _has_markers(stream: Stream) -> bool:
    info = stream["info"]
    is_irregular = not float(_field(info, "nominal_srate")) and _field(info, "type").lower() != "eeg"
    return _field(info, "channel_format") == "string" or is_irregular


def _eeg_stream(streams: dict[str, Stream], name: str, settings: DataSettings) -> str:
    signals = [title for title, stream in streams.items() if not _has_markers(stream)]
    if not signals:
        raise InputError(f"{name} has no stream of samples, only {listing(streams) or 'empty ones'}.")
    if settings.stream:
        if settings.stream not in signals:
            raise InputError(f'data.stream: {name} has no "{settings.stream}". {suggest(settings.stream, signals)}')
        return settings.stream
    typed = [title for title in signals if _field(streams[title]["info"], "type").lower() in ("eeg", "exg")]
    if len(typed) == 1:
        return typed[0]
    readings = {
        f"data.stream={title}": f"the {streams[title]['time_series'].shape[1]} channels of {title}"
        for title in typed or signals
    }
    raise question(f"{name} has {'several streams' if typed else 'no stream'} of the type EEG.", readings)


def _signal(stream: Stream, name: str, settings: DataSettings) -> Recording:
    signal = stream["time_series"].T
    signal = signal if signal.dtype.kind == "f" else signal.astype(np.float64)
    recording = Recording(name, signal, float(_field(stream["info"], "nominal_srate")) or None)
    described = _field(_field(stream["info"], "desc"), "channels")
    channels = described.get("channel", []) if described else []
    labels = [_field(channel, "label") or _field(channel, "name") for channel in channels]
    if len(channels) == len(signal):
        recording.scales = np.array([stated_scale(_field(channel, "unit")) for channel in channels])
    is_named = len(labels) == len(signal) and all(labels)
    if is_named or settings.rename:
        types = [_field(channel, "type").lower() for channel in channels] if is_named else []
        other_types = {i for i, kind in enumerate(types) if kind not in ("", "eeg", "exg")}
        picks = pick_channels(labels if is_named else numbered_names(len(signal)), name, settings, None, other_types)
        recording.ch_names, recording.eeg, recording.notes = picks.labels, picks.eeg, picks.notes
    return recording


def _markers(stream: Stream, clock: np.ndarray, sfreq: float) -> list[Marker]:
    names = marker_names([str(sample[0]) for sample in stream["time_series"]]).tolist()
    samples = samples_at(stream["time_stamps"], clock, sfreq).tolist()
    return [Marker(sample, name) for sample, name in zip(samples, names, strict=True) if name]
