"""A table's rate: what its header states, checked against its column of times."""

import re
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qeegnet.data.questions import question
from qeegnet.data.readers.clock import is_in_bursts, nominal_rate, timing_of, unevenness
from qeegnet.data.readers.columns import SECONDS, Columns
from qeegnet.data.readers.table import TextTable
from qeegnet.data.recording import Gap
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError

SLOWEST, FASTEST = 20, 20_000  # Hz, of raw EEG
_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq[a-z]*)[\W_]*(?:hz\W*|eeg_)?|\bsampling: ?|\btime:(?=\d+hz))(\d+(?:[.,]\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(ts?|sec\w*|zeit\w*|.*time.*)", re.IGNORECASE)
_DAY = 86_400


class TimeColumn(NamedTuple):
    label: str
    read: Callable[[], np.ndarray]  # only when needed, and once: dates are slow to parse
    unit: float | None  # in seconds, if it is stated


class Clock(NamedTuple):
    column: str
    seconds: np.ndarray
    rate: float
    gaps: list[Gap]
    exact: bool  # whether the rate is certain enough to doubt a stated one
    is_even: bool  # as a sampling clock is, but for rounding


def table_rate(table: TextTable, clock: Clock | None, settings: DataSettings) -> tuple[float | None, str]:
    """The rate, and where it is from."""
    rates = _stated_rates([*table.preamble, *table.header])
    if not rates:
        return (clock.rate, f"the steps in the column {clock.column}") if clock else (None, "")
    fitting = [rate for rate in rates if clock and abs(clock.rate / rate - 1) <= 0.05] or list(rates)
    if len(fitting) > 1 and not settings.sfreq:
        raise question(f"{table.name} states several rates.", {f"data.sfreq={r:g}": f'"{rates[r]}"' for r in fitting})
    stated = fitting[0]
    if clock and clock.exact and abs(clock.rate / stated - 1) > 0.05 and not settings.sfreq:
        readings = {f"data.sfreq={stated:g}": "the header's rate", f"data.sfreq={clock.rate:g}": "that of the times"}
        raise question(f"{table.name} states {stated:g} Hz, and its {clock.column} shows {clock.rate:g} Hz.", readings)
    return stated, "the header"


def lost_rows_note(name: str, clock: Clock, rate: float) -> list[str]:
    """Times of arrival show how many rows are lost, and not where."""
    if clock.is_even or not 0.02 < (share := 1 - clock.rate / rate) < 0.5 or len(clock.seconds) < 5 * rate:
        return []
    return [
        f"At {rate:g} Hz, {name} lacks {share:.0%} of its rows, at unknown places. Its trials may span such a loss."
    ]


def _stated_rates(lines: list[str]) -> dict[float, str]:
    """Each rate that the lines state, with the words that state it."""
    rates: dict[float, str] = {}
    text = "\n".join(lines)
    for match in _STATED_RATE.finditer(text):
        rate = float(match[1].replace(",", "."))
        if match[2] or (rate < SLOWEST and re.fullmatch(r"\d+[.,]\d00|\d[.,]0\d\d", match[1])):  # as in 1,000 Hz
            rate = round(rate * 1000, 6)
        lead = re.split(r"[\n,;%#]", text[: match.start()])[-1]
        if rate:
            rates.setdefault(rate, " ".join((lead[-30:] + match[0]).split()))
    return rates


def time_columns(table: TextTable, columns: Columns) -> list[TimeColumn]:
    found = []
    for i, label in enumerate(columns.labels):
        if _CLOCK.fullmatch(label) and columns.labels.count(label) == 1:  # not seconds and ms in two columns
            is_numeric = table.is_numeric(i)
            read = partial(table.numbers, i) if is_numeric else partial(_dates, table, i)
            found.append(TimeColumn(label, cache(read), SECONDS.get(columns.units[i]) if is_numeric else 1.0))
    return found


def _dates(table: TextTable, column: int) -> np.ndarray:
    """At midnight a time of day starts again, and a date whose day was taken for its month leaps by whole days."""
    seconds = seconds_of_dates(table.text(column))
    steps = np.nan_to_num(np.diff(seconds, prepend=seconds[:1]))
    days = np.round(steps / _DAY)
    return seconds - _DAY * np.cumsum(np.where(np.abs(steps - days * _DAY) < 1, days, 0))


def find_clock(
    columns: list[TimeColumn], rows: np.ndarray, table: TextTable, settings: DataSettings
) -> tuple[Clock | None, str]:
    """The first column that gives a rate for these rows, or else why none does. Too slow a table is refused."""
    slow = doubt = runs_backwards = ""
    name, rates = (
        table.name,
        [settings.sfreq] if settings.sfreq else list(_stated_rates([*table.preamble, *table.header])),
    )
    for column in columns:
        times = _filled(column.read()[rows])
        known = column.unit or _unit_of_dates(times[0])
        timing = timing_of(times, 1 / (rates[0] * known) if known and len(rates) == 1 else None)
        if timing is None:
            runs_backwards = runs_backwards or _runs_backwards(times, column.label)
            continue
        unit = known or _likely_unit(timing.step)
        if unit is None:
            doubt = doubt or (
                f"Its column {column.label} advances by {timing.step:.4g} a row, in no stated unit. "
                "If that is seconds, this is no raw EEG. Otherwise give the rate in Hz, as data.sfreq=RATE."
            )
            continue
        rate = 1 / (timing.step * unit)
        if SLOWEST <= rate <= FASTEST:
            exact = timing.steady and len(times) > rate and len(np.unique(times)) > len(times) / 2
            exact, strays = exact and not is_in_bursts(timing.gaps, len(times)), unevenness(times - times[0], timing)
            nominal = nominal_rate(rate, 2 * strays / len(times))
            return Clock(column.label, times * unit, nominal, timing.gaps, exact, exact and strays < 1.5), ""
        # data.sfreq may overrule a column whose unit could be stated wrongly, but not dates.
        is_overruled = settings.sfreq and (_unit_of_dates(times[0]) is None or settings.sfreq < 2 * rate)
        if rate < SLOWEST and not is_overruled:
            slow = slow or f"By its column {column.label}, {name} has a row every {1 / rate:.3g} s"
    if slow:
        raise InputError(
            f"{slow}. This is no raw EEG, which has a hundred samples a second or more. "
            "Export or record every sample (in Mind Monitor, set the recording interval to Constant)."
        )
    if runs_backwards and not doubt:
        raise InputError(f"In {name}, the column {runs_backwards} runs backwards. Sort the rows, earliest first.")
    return None, doubt


def _runs_backwards(times: np.ndarray, label: str) -> str:
    """The column's label if it does, and is no countdown."""
    steps = np.diff(times)
    is_countdown = re.search("left|remain", label, re.IGNORECASE)
    return label if not is_countdown and (steps < 0).sum() > max(10, 20 * (steps > 0).sum()) else ""


def _filled(times: np.ndarray) -> np.ndarray:
    """With a time for the few samples that lack one."""
    known, places = np.flatnonzero(np.isfinite(times)), np.arange(len(times))
    if not 0.99 * len(times) < len(known) < len(times):
        return times
    step = (times[known[-1]] - times[known[0]]) / (known[-1] - known[0])
    return np.interp(places, known, times[known] - step * known) + step * places


def _unit_of_dates(time: float) -> float | None:
    """Seconds per unit, for a time since 1970 that lies between 2001 and 2096."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= time * unit < 4e9), None)


def _likely_unit(step: float) -> float | None:
    """Seconds or milliseconds, if only one is likely. A step of 1 may count samples, and one of 0.5 may be either."""
    if 1 / step >= SLOWEST:
        return 1.0
    is_fast_amplifier = any(abs(step * rate / 1000 - 1) < 0.002 for rate in (1024, 1200, 2048, 2400, 4096, 4800))
    return 1e-3 if is_fast_amplifier or 1.1 < step <= 1000 / SLOWEST else None


def seconds_of_dates(cells: list[str]) -> np.ndarray:
    """Seconds since 1970; NaN for a cell that is no date or time of day."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(pd.Series(cells), errors="coerce", format="mixed", utc=True)
    return (moments.dt.tz_localize(None).to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
