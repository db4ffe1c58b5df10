"""Markers from a stimulus channel, a column or a stream."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qeegnet.data.channels import find_channels
from qeegnet.data.events import events_among
from qeegnet.data.ids import among, as_text, id_key
from qeegnet.data.questions import question
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings

_STIMULUS = re.compile(
    r"status|trg|sti[ _]?\d*|elements|condition|(stim|trig|mark|label|class|annotation|(feedback)?event)[\w ]*",
    re.IGNORECASE,
)
_ABOUT_MARKERS = re.compile(r".+(date|duration|time|index|count)\w*", re.IGNORECASE)  # such as `Event Date`
UNKNOWN_CUE = "783"  # GDF's code for a cue whose class is kept secret
_SILENT = ("", "nan", "n/a", "na", "none", "null", "-", "false")


def stimulus_channels(labels: Sequence[str], chosen: str | None, where: str) -> list[str]:
    """The channel that data.marker chooses, or else those whose names say that they carry markers."""
    if chosen:
        return [labels[find_channels([chosen], labels, where, "data.marker")[0]]]
    if "STI 014" in labels:  # the sum of the other STI channels
        return ["STI 014"]
    return [label for label in labels if _STIMULUS.fullmatch(label.strip()) and not _ABOUT_MARKERS.fullmatch(label)]


def add_markers(
    recording: Recording, sources: Mapping[str, list[Marker]], kind: str, settings: DataSettings
) -> str | None:
    """Add the markers of the one source that holds data.events, and return its name.

    `kind` says what the sources are, such as "column".
    """
    names = {label: {marker.name for marker in markers} for label, markers in sources.items()}
    active = [label for label in sources if names[label] - {"0"}] or [label for label in sources if names[label]]
    fitting = [label for label in active if events_among(names[label], settings.events or {})]
    if len({tuple(sources[label]) for label in fitting}) > 1:
        readings = {f"data.marker={label}": f"the {kind} {label}" for label in fitting}
        raise question(f"{recording.name} has data.events in several places.", readings)
    chosen = next(iter(fitting or active), None)
    if chosen is None:
        return None
    for label in active:
        if sources[label] != sources[chosen]:
            recording.notes.append(
                f"The markers of the {kind} {label} are not used. To use them, name it as data.marker."
            )
    annotated = events_among((marker.name for marker in recording.markers), settings.events or {})
    if fitting or not annotated:
        recording.origins["markers"] = (
            f"the annotations and the {kind} {chosen}" if annotated else f"the {kind} {chosen}"
        )
    recording.markers += sources[chosen]
    return chosen


def pulses(values: np.ndarray, pace: float = 1.0) -> list[Marker]:
    """A marker wherever a stimulus channel steps to a code other than zero. `pace` scales its samples to the EEG's."""
    codes = _trigger_codes(values)
    starts = np.flatnonzero(np.append(True, codes[1:] != codes[:-1]) & (codes != 0))
    return [
        Marker(start * pace, str(code)) for start, code in zip(starts.tolist(), codes[starts].tolist(), strict=True)
    ]


def marker_names(cells: Any, events: Iterable[str] | None = None) -> np.ndarray:
    """A column's cells as names: `1.0` is "1". Words such as `n/a` and `none` are empty, unless they are `events`."""
    silent = set(_SILENT) - {event.lower() for event in events or ()}
    distinct, codes = np.unique(cells, return_inverse=True)
    return np.array(["" if text.lower() in silent else id_key(text) for text in as_text(distinct)], str)[codes]


def label_names(cells: Any) -> np.ndarray:
    """The labels of trials or subjects. Each has one, so `none` and `false` are classes like any other."""
    return marker_names(cells, ["none", "false"])


def states(names: np.ndarray, settings: DataSettings, restarts: Iterable[int] = ()) -> list[Marker]:
    """A marker for each run of one name, as long as the run. Zero counts only if data.events names it.

    A run also ends at each of `restarts`. OpenViBE writes codes that coincide as `33282:769`.
    """
    zero_counts = bool(among(settings.events or [], ["0"]).any())
    changes = np.append(True, names[1:] != names[:-1])
    changes[list(restarts)] = True
    starts, markers = np.flatnonzero(changes), []
    for start, cell, length in zip(starts, names[starts].tolist(), np.diff(starts, append=len(names)), strict=True):
        together = re.fullmatch(r"\d+(:\d+)+", cell) and cell not in (settings.events or {})
        for name in cell.split(":") if together else [cell]:
            if name and (zero_counts or name != "0"):
                markers.append(Marker(float(start), name, float(length)))
    return markers


def on_stored_samples(recording: Recording, markers: list[Marker]) -> list[Marker]:
    """Markers that were timed as if the recording had no gaps, moved to the samples that it has."""
    if not (markers and (recording.gaps or recording.start)):
        return markers
    onsets, lengths = np.array([(marker.sample, marker.length) for marker in markers]).T
    starts, ends = recording.stored(onsets).tolist(), recording.stored(onsets + lengths).tolist()
    return [Marker(start, marker.name, end - start) for marker, start, end in zip(markers, starts, ends, strict=True)]


def _trigger_codes(values: np.ndarray) -> np.ndarray:
    """Without the amplifier's status bits, and without the lines that rest high."""
    codes = np.nan_to_num(values).round().astype(np.int64)
    if codes.min() < 0 and codes.min() > -(2**15):
        return codes
    codes &= 0xFFFF
    resting = np.bitwise_and.reduce(codes)
    return codes & ~resting if resting > 0xFF and (codes != resting).any() else codes
