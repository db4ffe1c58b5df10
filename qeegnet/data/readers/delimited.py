"""Recordings as text, from Muse, OpenBCI or a spreadsheet: a row per sample, a column per channel."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qeegnet.data.channels import likely_eeg, numbered_names, to_load
from qeegnet.data.readers.markers import markers_in, stimulus_channels
from qeegnet.data.readers.table import TextTable, read_table
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError

COMMON_RATES = np.array(
    [50, 64, 100, 120, 125, 128, 160, 200, 220, 240, 250, 256, 300, 400, 500, 512, 600, 1000, 1024, 2000, 2048]
)
_STATED_RATE = re.compile(r"sampl\w*[ _]?(?:rate|freq\w*)\W*(?:hz\W*)?(\d+(?:[.,]\d+)?)\s*(k?)", re.IGNORECASE)
_UNIT = re.compile(r"(.+?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_ /]([muµμn]V|V|m?s))")
_CLOCK = re.compile(r"(t|sec\w*|zeit\w*|.*time.*)", re.IGNORECASE)


def read_text_recording(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    table, notes = read_table(path, name, encoding=settings.encoding), []
    if len(table.rows) > 2 and len(table.cells(-1)) < min(
        len(table.cells(row)) for row in range(-min(len(table.rows), 200), -1)
    ):
        notes.append(f"{name}: the last line is incomplete, and is left out.")
        table.rows.pop()
    labels, units = _columns(table, settings)
    numeric = [label for i, label in enumerate(labels) if label and table.is_numeric(i)]
    named = bool(table.header or settings.ch_names)
    eeg = likely_eeg([label for label in numeric if label != settings.marker]) if named else numeric
    rows = [labels.index(label) for label in to_load(numeric, eeg, wanted if named else None)]
    signal = np.stack([table.numbers(row) for row in rows])
    if not named:
        _require_signals_only(signal, name)
        return Recording(name, signal, _stated_rate(table), notes=notes)

    rate, seams = _clock(table, labels, units)
    markers = [Marker(seam, "boundary") for seam in seams]
    columns = {label: table.text(labels.index(label)) for label in stimulus_channels(labels, settings.marker, name)}
    markers += markers_in(columns, settings, name, levels=True)
    scales = np.array([stated_scale(units[row]) for row in rows])
    chosen = [labels[row] for row in rows]
    return Recording(name, signal, _stated_rate(table) or rate, chosen, scales, numeric, eeg, markers, notes=notes)


def _columns(table: TextTable, settings: DataSettings) -> tuple[list[str], list[str]]:
    """Each column's label and unit, from `C3 (uV)` or from a row of units below the header."""
    labels = list(table.header or settings.ch_names or numbered_names(table.width))
    if len(labels) != table.width:
        raise InputError(f"data.ch_names has {len(labels)} names, and {table.name} has {table.width} columns.")
    units = [unit.strip("[]()") for unit in table.units] + [""] * table.width
    for i, label in enumerate(labels):
        match = _UNIT.fullmatch(label)
        if match and (stated_scale(unit := match[2] or match[3] or "") > 0 or unit in ("s", "ms", "sec")):
            labels[i], units[i] = match[1], unit
    for label in likely_eeg(labels):
        if label and labels.count(label) > 1:
            raise InputError(f'{table.name} has two columns named "{label}". Rename or remove one.')
    return labels, units


def _require_signals_only(signal: np.ndarray, name: str) -> None:
    """With no header, a counter or a marker column would pass for EEG."""
    for i, column in enumerate(signal):
        steps = np.diff(column)
        if steps.any() and ((steps >= 0).mean() > 0.95 or (steps == 0).mean() > 0.9):
            raise InputError(
                f"{name} has no header, and its column {i + 1} looks like a time, a counter or a marker. "
                "Name all columns, such as 'data.ch_names=[time,C3,C4,marker]'."
            )


def _stated_rate(table: TextTable) -> float | None:
    match = _STATED_RATE.search("\n".join(table.preamble))
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None


def _clock(table: TextTable, labels: list[str], units: list[str]) -> tuple[float | None, list[int]]:
    """The rate that the first usable column of times shows, and the samples at which the recording was interrupted."""
    for i in (i for i, label in enumerate(labels) if _CLOCK.fullmatch(label)):
        times = table.numbers(i) if table.is_numeric(i) else _seconds(table.text(i))
        if len(times) < 3 or not np.isfinite(times).all():
            continue
        lag = min(len(times) // 2, 256)  # wide enough to span the bursts in which wireless samples arrive
        step = float(np.median(times[lag:] - times[:-lag])) / lag
        if step <= 0 or (step == 1 and units[i] != "ms"):  # a step of one may count samples
            continue
        seams = np.flatnonzero(np.abs(np.diff(times) - step) > 100 * step) + 1
        stretch = max(np.split(times, seams), key=len)
        if len(stretch) < lag + 1 or len(np.unique(stretch)) < len(stretch) / 50:
            continue
        rate = 1 / np.polyfit(np.arange(len(stretch)), stretch - stretch[0], 1)[0]
        if units[i] == "ms" or (not units[i] and rate < 20):
            rate *= 1000
        if 20 <= rate <= 20_000:
            return _nominal(rate), seams.tolist()
    return None, []


def _seconds(cells: list[str]) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        moments = pd.to_datetime(pd.Series(cells), errors="coerce", format="mixed", utc=True)
    return (moments - moments.iloc[0]).dt.total_seconds().to_numpy()


def _nominal(rate: float) -> float:
    """A device's clock and the computer's differ a little, so 255.9 Hz is 256."""
    common = COMMON_RATES[np.abs(COMMON_RATES - rate).argmin()]
    for candidate, tolerance in ((round(rate), 1e-5), (common, 8e-3), (round(rate), 1e-3)):
        if abs(candidate - rate) <= tolerance * rate:
            return float(candidate)
    return round(float(rate), 2)
