"""Cuts a signal that arrives in chunks into the trials that `Preprocessor` would find in the whole of it."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qeegnet.data.events import classes_of
from qeegnet.data.preprocessing.accounting import faulty_trials, marks_as_bad
from qeegnet.data.preprocessing.cutting import (
    Cuts,
    count_windows,
    resampled_onset,
    trial_samples,
    window_step,
    with_trained_start,
)
from qeegnet.data.preprocessing.filters import causal_filter, rate_ratio, referenced
from qeegnet.data.preprocessing.intake import Stretch
from qeegnet.data.preprocessing.normalise import subtract_baseline
from qeegnet.data.recording import Gap, Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout
from qeegnet.errors import InputError

LATEST_MARKER = 10.0  # seconds by which a marker may lag behind the samples


class Window(NamedTuple):
    key: tuple[int, int]  # the number of its marker, and its own number among that marker's windows
    onset: float  # seconds from the first sample, missing ones included
    label: str
    rejected: bool
    trial: np.ndarray  # (chans, times), float32


class _Plan(NamedTuple):
    """A window to be cut, in samples at the final rate."""

    start: int
    key: tuple[int, int]
    anchor: int
    label: str


class WindowCutter:
    """Cuts round markers if `settings` has events, and else slides. It keeps only the last seconds of the signal.

    `rows` are the rows of a `Stretch` that hold the layout's channels, and then the reference channels.
    """

    def __init__(self, settings: DataSettings, layout: Layout, sfreq: float, rows: list[int], name: str) -> None:
        if settings.events:
            settings = with_trained_start(settings, layout)
        self.dropped: Counter[str] = Counter()
        self._settings, self._layout, self._rows, self._rates = settings, layout, rows, (sfreq, layout.sfreq)
        self._filter, self._ratio = causal_filter(*self._rates, settings, name), rate_ratio(*self._rates)
        self._shift = round((settings.tmin or 0) * layout.sfreq)
        self._step = window_step(settings, layout.sfreq, layout.n_times)
        span = trial_samples(settings, layout.sfreq, layout.n_times)
        n_times = round(settings.window * layout.sfreq) if settings.window else span
        if n_times != layout.n_times:
            raise InputError(
                f"These settings give windows of {n_times} samples, and the model takes {layout.n_times}. "
                "Leave out data.window and data.tmax."
            )
        self._per_marker = int(count_windows(np.array(span - n_times), self._step, True))

        self._record = Recording(name, np.empty((0, 0)))  # holds the recent gaps and bad markers
        self._n_stored = self._n_resampled = self._n_slid = 0
        self._n_kept = max(span, n_times, -self._shift) + math.ceil(LATEST_MARKER * layout.sfreq)
        self._buffer = np.empty((len(layout.ch_names), 0), np.float32)
        self._first = 0  # the sample at which the buffer starts
        self._forgotten_before = 0.0  # in elapsed samples
        self._waiting: list[tuple[int, Marker]] = []  # markers whose sample has not arrived
        self._planned: list[_Plan] = []
        self._marked: set[tuple[int, str]] = set()

    def mark(self, number: int, marker: Marker) -> None:
        """The marker's time counts missing samples too."""
        self._waiting.append((number, marker))

    def append(self, stretch: Stretch) -> None:
        if stretch.missing is not None:
            self._record.gaps.append(gap := Gap(self._n_stored, stretch.missing))
            if gap.is_pause:
                self._filter.restart()
        signal = stretch.signal[self._rows]
        if self._settings.reference:
            signal = referenced(signal, len(self._layout.ch_names))
        cleaned = self._filter(signal)
        if self._n_resampled - self._first + cleaned.shape[1] > self._buffer.shape[1]:
            self._make_room(cleaned.shape[1])
        self._buffer[:, self._n_resampled - self._first :][:, : cleaned.shape[1]] = cleaned
        self._n_stored += signal.shape[1]
        self._n_resampled += cleaned.shape[1]

    def cut(self) -> list[Window]:
        """The windows that have been completed since the last call, in order."""
        self._plan_markers()
        last_start = self._n_resampled - self._layout.n_times
        plans = sorted(plan for plan in self._planned if plan.start <= last_start)
        self._planned = [plan for plan in self._planned if plan.start > last_start]
        if not self._settings.events:
            plans = list(self._slide(last_start))
        windows = list(self._windows(plans)) if plans else []
        self._forget()
        return windows

    def _slide(self, last_start: int) -> Iterator[_Plan]:
        while (start := self._shift + round(self._n_slid * self._step)) <= last_start:
            yield _Plan(start, (0, self._n_slid), start, "")
            self._n_slid += 1

    def _plan_markers(self) -> None:
        if not (self._waiting and self._n_stored):
            return
        now = self._record.elapsed(np.array(self._n_stored - 1))
        arrived = [pair for pair in self._waiting if pair[1].sample <= now]
        self._waiting = [pair for pair in self._waiting if pair[1].sample > now]
        for number, marker in arrived:
            stored = float(self._record.stored(np.array(marker.sample)))
            if marks_as_bad(marker.name, self._settings):
                self._record.markers.append(marker._replace(sample=stored))
            if (label := classes_of([marker.name], self._settings.events or {}, True).get(marker.name)) is None:
                continue
            if 0 <= marker.sample < self._forgotten_before:
                self.dropped["marked too late"] += self._per_marker
            elif marker.sample - self._record.elapsed(np.array(stored)) >= 1:
                self.dropped["across a gap"] += self._per_marker
            else:
                self._plan(number, resampled_onset(stored, self._rates[1] / self._rates[0], True), label)

    def _plan(self, number: int, anchor: int, label: str) -> None:
        if (anchor, label) in self._marked:
            self.dropped["marked twice"] += 1
            return
        self._marked.add((anchor, label))
        for i in range(self._per_marker):
            start = anchor + self._shift + round(i * self._step)
            self._planned.append(_Plan(start, (number, i), start if self._settings.window else anchor, label))

    def _windows(self, plans: list[_Plan]) -> Iterator[Window]:
        starts, anchors = np.array([(plan.start, plan.anchor) for plan in plans]).T
        rows, n_times = np.arange(len(plans)), self._layout.n_times
        labels, delays = np.array([plan.label for plan in plans]), np.full(len(plans), np.nan)
        cuts = Cuts(rows, starts, labels, anchors, delays, n_times, Counter())
        faults = faulty_trials(self._record, cuts, rows, self._rates, self._settings)
        onsets = self._record.elapsed(starts * self._rates[0] / self._rates[1]) / self._rates[0]
        for i, plan in enumerate(plans):
            if plan.start < self._first:
                self.dropped["marked too late" if plan.start >= 0 else "reaching beyond the recording"] += 1
            elif faults["across a gap"][i]:
                self.dropped["across a gap"] += 1
            else:
                trial = self._buffer[:, plan.start - self._first :][:, :n_times].copy()
                subtract_baseline(trial, self._layout.baseline)
                too_large = self._settings.reject and np.ptp(trial, axis=-1).max() > self._settings.reject
                rejected = bool(too_large or faults["marked as bad"][i])
                yield Window(plan.key, float(onsets[i]), plan.label, rejected, trial)

    def _make_room(self, n_new: int) -> None:
        """Twice what is needed, so that the samples seldom move."""
        kept = self._buffer[:, : self._n_resampled - self._first]
        self._buffer = np.empty((len(kept), 2 * (kept.shape[1] + n_new)), np.float32)
        self._buffer[:, : kept.shape[1]] = kept

    def _forget(self) -> None:
        """Let go of the samples, gaps and markers that no window can reach any more."""
        first, record = self._n_resampled - self._n_kept, self._record
        if first <= self._first:
            return
        self._buffer, self._first = self._buffer[:, first - self._first :], first
        oldest = math.floor(first / self._ratio)  # as a stored sample
        while record.gaps and record.gaps[0].sample < oldest:
            record.start += round(record.gaps.pop(0).missing)
        self._forgotten_before = oldest + record.start
        record.markers = [marker for marker in record.markers if marker.sample + marker.length >= oldest]
        self._marked = {pair for pair in self._marked if pair[0] >= first}
