"""A table's rate: what its header states, checked against its column of times."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from qeegnet.data.questions import question
from qeegnet.data.readers.clock import Timing, nominal_rate, timing_of
from qeegnet.data.readers.columns import Columns
from qeegnet.data.readers.table import TextTable
from qeegnet.data.recording import Gap
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError

SLOWEST, FASTEST = 20, 20_000  # Hz, of raw EEG
_STATED_RATE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq[a-z]*)[\W_]*(?:hz\W*|eeg_)?|\bsampling: ?|\btime:(?=\d+hz))(\d+(?:[.,]\d+)?)\s*(k?)",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(t|sec\w*|zeit\w*|.*time.*)", re.IGNORECASE)
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3}


class Clock(NamedTuple):
    column: str
    seconds: np.ndarray
    rate: float
    gaps: list[Gap]
    exact: bool  # whether the rate is certain enough to doubt a stated one


def table_rate(table: TextTable, clock: Clock | None, settings: DataSettings) -> tuple[float | None, str]:
    """The rate, and where it is from."""
    match = _STATED_RATE.search("\n".join([*table.preamble, *table.header]))
    if match is None:
        return (clock.rate, f"the steps in the column {clock.column}") if clock else (None, "")
    stated = float(match[1].replace(",", ".")) * (1000 if match[2] else 1)
    if clock and clock.exact and abs(clock.rate / stated - 1) > 0.05 and not settings.sfreq:
        readings = {f"data.sfreq={stated:g}": "the header's rate", f"data.sfreq={clock.rate:g}": "that of the times"}
        raise question(f"{table.name} states {stated:g} Hz, and its {clock.column} shows {clock.rate:g} Hz.", readings)
    return stated, "the header"


def find_clock(table: TextTable, columns: Columns, rows: np.ndarray, settings: DataSettings) -> Clock | None:
    """The first column of times that gives a rate for these rows. A table whose rows come too slowly is refused."""
    slow = None
    for i, label in enumerate(columns.labels):
        if not _CLOCK.fullmatch(label) or columns.labels.count(label) > 1:  # as when seconds and ms are two columns
            continue
        is_numeric = table.is_numeric(i)
        times = (table.numbers(i) if is_numeric else seconds_of_dates(table.text(i)))[rows]
        known = np.flatnonzero(np.isfinite(times))
        if 0.99 * len(times) < len(known) < len(times):  # a few samples that lack their time
            rough = (times[known[-1]] - times[known[0]]) / (known[-1] - known[0])
            places = np.arange(len(times))
            times = np.interp(places, known, times[known] - rough * known) + rough * places
        timing = timing_of(times)
        if timing is None:
            continue
        unit = _SECONDS.get(columns.units[i]) if is_numeric else 1.0
        is_date = not is_numeric or _unit_of_dates(times[0]) is not None
        unit = unit or _unit_of_dates(times[0]) or _likely_unit(timing)
        if unit is None:
            continue
        rate = 1 / (timing.step * unit)
        if SLOWEST <= rate <= FASTEST:
            exact = timing.steady and len(times) > rate and len(np.unique(times)) > len(times) / 2
            return Clock(label, times * unit, nominal_rate(rate), timing.gaps, exact)
        # data.sfreq may overrule a column that could be in another unit, but not dates.
        if rate < SLOWEST and (not settings.sfreq or (is_date and settings.sfreq > 2 * rate)):
            slow = slow or f"By its column {label}, {table.name} has a row every {1 / rate:.3g} s"
    if slow:
        raise InputError(
            f"{slow}. This is no raw EEG, which has a hundred samples a second or more. "
            "Export or record every sample (in Mind Monitor, set the recording interval to Constant)."
        )
    return None


def _unit_of_dates(time: float) -> float | None:
    """Seconds per unit, for a time since 1970 that lies between 2001 and 2096."""
    return next((unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= time * unit < 4e9), None)


def _likely_unit(timing: Timing) -> float | None:
    """Seconds or milliseconds, of which only one gives the rate of EEG. None for a step that may count samples."""
    if 1 / timing.step >= SLOWEST:
        return 1.0
    return None if abs(timing.step - 1) < 0.02 or 1000 / timing.step < SLOWEST else 1e-3


def seconds_of_dates(cells: list[str]) -> np.ndarray:
    """Seconds since 1970; NaN for a cell that is no date or time of day."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(pd.Series(cells), errors="coerce", format="mixed", utc=True)
    return (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy()
