"""The samples that were lost, as a headset's counter shows them."""

import re

import numpy as np

from qeegnet.data.readers.table import column_key

_COUNTER = re.compile(r"(eeg)?(sample|packet|package)?counter|(sample|packet|package)(index|num|number|no)")


def is_counter(label: str) -> bool:
    return bool(_COUNTER.fullmatch(column_key(label)))


def skipped_counts(counts: np.ndarray) -> np.ndarray:
    """For each step, the samples that a counter skips. It may count in twos, and start again at its highest value."""
    steps = np.diff(counts)
    usual = np.median(steps) if len(steps) else 0
    if not (usual > 0 and np.mean(steps == usual) > 0.9):
        return np.zeros(len(steps))
    wraps = np.flatnonzero(steps < 0)
    lowest, highest = counts.min(), counts.max()
    if len(wraps) > 1 and np.mean(counts[wraps] == highest) > 0.5:  # a cycle, not a new start for each trial
        steps[wraps] += highest - lowest + usual
    skipped = np.maximum(steps / usual - 1, 0).round()
    after = counts[:-1][skipped > 0]
    for count in np.unique(after) if len(wraps) > 1 else ():
        if (after == count).sum() > max(1, 0.8 * len(wraps)):  # a jump in every cycle is how it counts
            skipped[counts[:-1] == count] = 0
    return skipped
