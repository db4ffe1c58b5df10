"""Refuses the tables that are not a row per sample and a column per channel, by the name of their layout."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from qeegnet.data.montage import is_band_power, is_site, kind_of_non_signal, recognised_eeg
from qeegnet.data.questions import DeadEnd, as_list, question
from qeegnet.data.readers.table import TextTable, column_key
from qeegnet.errors import InputError, listing

_CHANNEL_COLUMNS = {"channel", "channels", "channelname", "chname", "electrode", "sensor", "sensorposition"}


def require_wide_samples(table: TextTable, labels: Sequence[str], asked_for: bool) -> None:
    """Judges by the names. If the user `asked_for` these very columns, they may be band powers."""
    if recognised_eeg([label for label in labels if column_key(label) not in _CHANNEL_COLUMNS]):
        return
    powers = [label for label in labels if is_band_power(label)]
    if len(powers) > 1 and not asked_for:
        raise InputError(
            f"{table.name} holds band powers ({listing(powers, 4)}), not samples of EEG. Export the raw signal."
        )
    for i, label in enumerate(labels):
        cells = table.sampled(i)
        if cells and (column_key(label) in _CHANNEL_COLUMNS or 2 * sum(map(is_site, cells)) > len(cells)):
            raise DeadEnd(
                f'{table.name} is in long format, or has a row per channel: its column "{label}" names the channels.',
                "channels" if len(table.rows) < table.width else "long",
            )


def require_rows_in_time(name: str, signal: np.ndarray, labels: Sequence[str], marks: Sequence[np.ndarray]) -> None:
    """For a table with no column of times: time must run down its columns, not along its rows.

    EEG resembles itself from one sample to the next, and its `marks` seldom change.
    """
    if len(signal) < 16 or any(map(is_site, labels)) or signal.shape[1] < 2:
        return
    start = signal[:, :2000]
    if start.shape[1] > 16:  # each column's own offset says nothing about time
        start = start - start.mean(1, keepdims=True)
    to_next_row, to_next_column = np.mean(np.diff(start) ** 2), np.mean(np.diff(start, axis=0) ** 2)
    to_far_column = np.mean((start - np.roll(start, len(start) // 2, 0)) ** 2)
    margin = 0.85 if start.size > 2000 else 0.6  # beyond what chance gives
    rows_are_unrelated = to_next_row > start.var(1).mean()
    is_smoother_along = rows_are_unrelated and to_next_column < margin * min(to_next_row, to_far_column)
    has_label_per_row = any(np.mean(names[1:] != names[:-1]) > 0.3 and (names != "").all() for names in marks)
    if is_smoother_along or has_label_per_row:
        raise DeadEnd(
            f"{name} seems to have a row per trial or per channel, with time along its {len(signal)} columns.",
            "trials" if has_label_per_row else "channels",
        )


def require_lasting_labels(name: str, column: str, labels: np.ndarray) -> None:
    """Samples keep a label for a while, or have a marker now and then. Trials each have their own."""
    if len(labels) > 16 and (labels != "").all() and np.mean(labels[1:] != labels[:-1]) > 0.3:
        raise DeadEnd(
            f"The column {column} of {name} changes nearly every row, so this is a row per trial, not per sample. "
            "Features cannot be used, and raw trials need a reader.",
            "trials",
        )


def require_signals_only(table: TextTable, signal: np.ndarray, positions: Sequence[int]) -> None:
    """With no header, a time or a marker column has a meaning that only the user knows.

    `signal` holds the columns of numbers, which are at these `positions`.
    """
    kinds = {i: kind for i, row in zip(positions, signal, strict=True) if (kind := kind_of_non_signal(row))}
    if not (odd := [i for i, kind in kinds.items() if kind != "flat"]):
        return
    names, numbers = [], count(1)
    for i in range(table.width):
        name = "time" if i not in positions and ":" in "".join(table.sampled(i)[:1]) else "unused"
        if i in positions and kinds.get(i) == "a counter":
            name = "time" if (signal[positions.index(i)] % 1).any() or signal[positions.index(i), 0] > 1e9 else "index"
        elif i in positions:
            name = {"a trigger": "marker", "flat": "unused"}.get(kinds.get(i, "")) or f"ch{next(numbers)}"
        names.append(f"{name}{i + 1}" if name in names else name)
    raise question(
        f"{table.name} has no header, and its column {odd[0] + 1} looks like a time, a counter or a marker. "
        f"Name all its {table.width} columns in data.ch_names, calling such ones time, index and marker.",
        {f"data.ch_names={as_list(names)}": "what they look like"},
    )
