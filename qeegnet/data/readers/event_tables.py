"""Tables of events: a row for each, with its onset, its name and perhaps its duration."""

import re

import numpy as np

from qeegnet.data.events import events_among
from qeegnet.data.ids import id_key
from qeegnet.data.questions import question
from qeegnet.data.readers.clock import evenly_spaced, samples_at
from qeegnet.data.readers.markers import marker_names, on_stored_samples
from qeegnet.data.readers.table import TextTable, column_key, is_number
from qeegnet.data.readers.table_times import seconds_of_dates
from qeegnet.data.recording import Marker, Recording, is_bad
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, counted, listing, suggest

_UNITS = dict.fromkeys(["s", "sec", "secs", "seconds"], "s") | dict.fromkeys(["ms", "msec"], "ms")
_UNITS |= dict.fromkeys(["sample", "samples"], "samples")
_STARTS = ("onset", "start", "starttime", "onsettime", "begin", "time", "timestamp", "timestamps", "latency")
_COUNTS = ("sample", "samples", "sampleindex", "pos", "position")
ONSETS = [*(start + unit for start in _STARTS for unit in ("", *_UNITS)), "seconds", *_COUNTS]
NAMES = [
    "trialtype", "label", "labels", "class", "condition", "event", "eventtype", "eventname", "description",
    "annotation", "marker", "stage", "type", "name", "value", "code", "eventid", "eventcode", "trigger",
    "stimulus", "y",
]  # fmt: skip
_FAR = 1e12  # samples: beyond any recording, and within an integer
_MEANINGS = {
    "s": "seconds",
    "ms": "milliseconds",
    "samples": "samples",
    "clock": "the times of the recording's own clock",
}


def table_markers(
    table: TextTable, recording: Recording, settings: DataSettings, sfreq: float
) -> tuple[list[Marker], str]:
    """The markers, and a description of the columns that they are from."""
    column = onset_column(table)
    if column is None or not table.rows:
        return [], "no rows"
    is_numeric = table.is_numeric(table.header.index(column))
    onsets = table.numbers(column) if is_numeric else _seconds_of_text(table, column)
    if not is_numeric and recording.started is not None and re.match(r"\d{4}-", table.text(column)[0]):
        onsets, settings = onsets - recording.started, settings.with_changes(event_unit="s")
        if not ((onsets >= 0) & (onsets * sfreq <= recording.elapsed(np.array([recording.length])))).any():
            raise InputError(f"The dates in {table.name} lie outside {recording.name}. Give seconds from its start.")
    names, name_column = _names(table, {column}, settings)
    timed = np.isfinite(onsets)
    if not timed.all():
        recording.notes.append(f"{table.name} has {counted(int((~timed).sum()), 'event')} with no onset, left out.")
    if n_nameless := int((timed & (names == "")).sum()):
        recording.notes.append(f"{table.name} has {counted(n_nameless, 'event')} with no name, left out.")
    lengths = _lengths(table, onsets)[timed]
    onsets, names = onsets[timed], names[timed]
    unit = settings.event_unit or _unit(table, column, onsets, recording, sfreq)
    if unit == "clock" and recording.clock is None:
        raise InputError(f"data.event_unit=clock needs a column of times, and {recording.name} has none.")

    samples_per = {"s": sfreq, "ms": sfreq / 1000, "samples": 1.0, "clock": sfreq}
    duration = _first_column(table, [f"duration{suffix}" for suffix in _UNITS])
    length_unit = _stated_unit(duration or "") or unit
    if unit == "samples" and length_unit == unit and not duration and (lengths % 1).any():
        length_unit = "s"  # samples are whole
    if len(onsets) > 1 and not (duration or settings.event_unit):
        _require_short(table, np.median(lengths) * samples_per[length_unit], recording)
    is_placed = unit in ("clock", "samples")  # among the stored samples, with the gaps allowed for
    if unit == "clock" and recording.clock is not None:
        starts = samples_at(_on_clock(onsets, recording.clock), recording.clock, sfreq)
    elif unit in ("s", "ms") and (elapsed := _elapsed(recording, sfreq)) is not None:
        starts, is_placed = samples_at(onsets * samples_per[unit] / sfreq, elapsed, sfreq), True
    else:
        counts_from_one = unit == "samples" and column_key(column) == "latency"  # as EEGLAB does
        starts = (onsets - 1 if counts_from_one else onsets) * samples_per[unit]
    starts, lengths = (values.clip(-_FAR, _FAR) for values in (starts, lengths * samples_per[length_unit]))
    columns = starts.tolist(), names.tolist(), lengths.tolist()
    markers = [Marker(*event) for event in zip(*columns, strict=True) if event[1]]
    for other in {_first_column(table, ["trialtype"]), _first_column(table, ["value"])} - {name_column, None}:
        kinds = np.array(table.text(other or ""))[timed]  # a seam counts, whichever column names the events
        markers += [Marker(start, "boundary") for start in starts[(kinds == "boundary") & (names != "boundary")]]
    if not is_placed:
        markers = on_stored_samples(recording, markers)
    return markers, f"{name_column}, at {column} in {_MEANINGS[unit]}"


def onset_column(table: TextTable) -> str | None:
    return _first_column(table, ONSETS)


def _elapsed(recording: Recording, sfreq: float) -> np.ndarray | None:
    """Each sample's seconds from the first, if the clock drifts from the rate: a rate of 255.9 Hz is called 256."""
    if recording.clock is None or recording.start:
        return None
    seconds = evenly_spaced(recording.clock - recording.clock[0], recording.gaps)
    expected = float(recording.elapsed(np.array([recording.length - 1]))[0])
    drift = abs((seconds[-1] - seconds[0]) * sfreq - expected)
    return seconds - seconds[0] if 1 < drift < 0.05 * expected and (np.diff(seconds) > 0).all() else None


def _require_short(table: TextTable, length: float, recording: Recording) -> None:
    """Durations in milliseconds beside onsets in seconds would make each event outlast the recording."""
    if length > recording.length:
        raise InputError(
            f"Most events of {table.name} last longer than {recording.name}, if durations have the unit of the onsets. "
            'State their unit in the header, as in "duration (ms)".'
        )


def _first_column(table: TextTable, spellings: list[str]) -> str | None:
    return next((name for spelling in spellings if (name := table.find([spelling]))), None)


def _seconds_of_text(table: TextTable, column: str) -> np.ndarray:
    """Dates as seconds since 1970, and `0:01:02.5` as seconds since the start."""
    cells = table.text(column)
    if all(re.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?", cell) for cell in cells):
        return np.array([[float(part.replace(",", ".")) for part in cell.split(":")] for cell in cells]) @ [3600, 60, 1]
    if all(re.match(r"\d{4}-\d\d-\d\d[ T]\d", cell) for cell in cells):
        return seconds_of_dates(cells)
    return table.numbers(column)  # which names the first cell that is no number


def _lengths(table: TextTable, onsets: np.ndarray) -> np.ndarray:
    if column := _first_column(table, ["duration", *(f"duration{unit}" for unit in _UNITS)]):
        return np.nan_to_num(table.numbers(column))
    ends = [word + unit for word in ("end", "stop", "offset", "endtime", "stoptime") for unit in ("", *_UNITS)]
    if column := _first_column(table, ends):
        is_numeric = table.is_numeric(table.header.index(column))
        return np.nan_to_num((table.numbers(column) if is_numeric else _seconds_of_text(table, column)) - onsets).clip(
            0
        )
    return np.zeros(len(onsets))


def _names(table: TextTable, taken: set[str], settings: DataSettings) -> tuple[np.ndarray, str]:
    """Each event's name, from the column that data.marker chooses or that holds data.events."""
    if settings.marker and table.find([settings.marker]):
        return marker_names(table.text(settings.marker), settings.events), settings.marker
    if table.find(["trialtype"]) and table.find(["value"]):
        names = _bids_names(marker_names(table.text("trial_type"), settings.events), marker_names(table.text("value")))
        if not settings.events or events_among(names.tolist(), settings.events):
            return names, "trial_type"
    usual = [name for spelling in NAMES if (name := table.find([spelling]))]
    others = [name for name in table.header if name and name not in {*usual, *taken}]
    others = [name for name in others if not re.match(r"duration|end|stop|offset|sample", column_key(name))]
    cells = {name: marker_names(table.text(name), settings.events) for name in [*usual, *others]}
    fitting = [name for name in cells if events_among(cells[name].tolist(), settings.events or {})]
    fitting = [name for name in fitting if name in usual] or fitting
    is_guess = len(fitting) == 1 and fitting[0] not in usual and len(cells) > 1
    if is_guess or len({tuple(cells[name]) for name in fitting}) > 1:
        readings = {f"data.marker={name}": f"the column {name}" for name in fitting}
        raise question(f"{table.name} may name its events in {listing(fitting)}.", readings)
    if settings.marker and not fitting:
        raise InputError(
            f'data.marker: {table.name} has no column "{settings.marker}". {suggest(settings.marker, cells)}'
        )
    chosen = next(iter(fitting or cells), None)
    return (cells[chosen], chosen) if chosen else (np.full(len(table.rows), "event"), "every row")


def _bids_names(types: np.ndarray, values: np.ndarray) -> np.ndarray:
    """An event answers to its `trial_type` and to its `value`, unless one could be taken for the other."""
    pairs = list(zip(types.tolist(), values.tolist(), strict=True))
    known = {id_key(level) for name in set(types.tolist()) for level in name.split("/")} - {""}
    value_names_another_type = any(value in known and name not in ("", value) for name, value in pairs)
    if value_names_another_type or any(map(is_number, known)):
        return np.array([name or (f"value {value}" if value else "") for name, value in pairs], str)
    return np.array(
        [pair[0] if is_bad(pair[0]) else "/".join(dict.fromkeys(filter(None, pair))) for pair in pairs], str
    )


def _stated_unit(column: str) -> str | None:
    """The unit in a name such as `onset (ms)` or `sample`."""
    key = column_key(column)
    if key in _COUNTS:
        return "samples"
    if key == "timestamps":  # a plural, not seconds
        return None
    endings = (key.removeprefix(start) for start in (*_STARTS, "duration"))
    return next((_UNITS[ending] for ending in endings if ending in _UNITS), None)


def _on_clock(onsets: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """In seconds, if they are milliseconds since 1970."""
    return onsets / 1000 if len(onsets) and clock[0] > 1e9 and onsets.min() > 100 * clock[0] else onsets


def _unit(table: TextTable, column: str, onsets: np.ndarray, recording: Recording, sfreq: float) -> str:
    """The unit under which the events lie within the recording."""
    stated, clock = _stated_unit(column), recording.clock
    if stated == "samples" or not len(onsets):
        return stated or "s"
    seconds = float(recording.elapsed(np.array([recording.length]))[0]) / sfreq
    readings = {"s": onsets, "ms": onsets / 1000}
    if not (onsets % 1).any() or column_key(column) == "latency":
        readings["samples"] = onsets / sfreq
    if stated:
        readings = {stated: readings[stated]}
    if clock is not None and abs(clock[0]) > 1.5 / sfreq:
        readings["clock"] = _on_clock(onsets / 1000 if stated == "ms" else onsets, clock) - clock[0]
    inside = {unit: np.mean((times >= -1 / sfreq) & (times <= seconds)) for unit, times in readings.items()}
    fitting = [unit for unit in readings if inside[unit] >= 0.9]
    if {"s", "clock"} & set(fitting):  # then other units would only crowd the events into the first moments
        fitting = [unit for unit in fitting if unit in ("s", "clock", stated)]
    elif inside.get("s", 0) >= 0.5 and np.ptp(onsets) < 4 * seconds:  # the recording stopped before the events did
        fitting = ["s"]
    if len(fitting) == 1 and (fitting[0] in ("s", "clock", stated) or column_key(column) != "onset"):
        return fitting[0]
    if not any(inside.values()):
        raise InputError(
            f"The events of {table.name} ({column} {onsets.min():g} to {onsets.max():g}) lie outside {recording.name}, "
            f"which lasts {seconds:.4g} s. Give them in seconds from its start."
        )
    offered = [unit for unit in readings if unit in fitting or (inside[unit] and (unit == "s" or not fitting))]
    meanings = {
        f"data.event_unit={unit}": f"{_MEANINGS[unit]}, with the last event at {readings[unit].max():.4g} s"
        for unit in offered
    }
    raise question(
        f"{table.name} does not say the unit of its {column}, and {recording.name} lasts {seconds:.4g} s.", meanings
    )
