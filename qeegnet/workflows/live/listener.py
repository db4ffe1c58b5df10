"""Feeds a decoder's stream from LSL, through lost samples, lost connections and falling behind."""

import logging
import time
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qeegnet.data.preprocessing.intake import Quality
from qeegnet.data.preprocessing.windows import LATEST_MARKER
from qeegnet.data.questions import question
from qeegnet.data.readers.clock import nominal_rate, timing_of
from qeegnet.data.readers.live_clock import LiveClock
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError
from qeegnet.inference.stream import Prediction, Stream
from qeegnet.workflows.live.lsl import Inlet, as_recording, library

log = logging.getLogger("qeegnet")

_WAIT = 0.05  # seconds for which a turn waits for a sample
_MOST_BEHIND, _KEPT = 2.0, 1.0  # seconds: a longer backlog is skipped, up to its last second
_RATE_CHECK = 4.0  # seconds of stamps that are held against the stated rate
_SILENCE = 2.0  # seconds
_OTHER_CLOCK = 3600.0  # seconds between a marker and the newest sample


class Timed(NamedTuple):
    prediction: Prediction
    stamp: float  # of the window's end, on this computer's LSL clock


class Listener:
    """Joins the inlets of EEG and of markers to a stream. `seconds` is the length of a window.

    Attributes
    ----------
    n_lost, n_skipped : int
        Samples that never came or were NaN, and samples that were passed over to catch up.
    """

    def __init__(
        self, stream: Stream, eeg: Inlet, markers: Inlet | None, settings: DataSettings, seconds: float
    ) -> None:
        self.stream, self.eeg, self._markers, self._seconds = stream, eeg, markers, seconds
        self._intake = stream._connect(as_recording(eeg.name, eeg.header, settings))
        self.sfreq = self._intake.sfreq
        self._clock = LiveClock(self.sfreq, LATEST_MARKER + seconds)
        self._unplaced: list[tuple[float, str]] = []  # markers that are ahead of the samples
        self._first_stamps: list[float] | None = None if settings.sfreq else []
        self._connection, self._heard = 0, time.monotonic()  # of the last samples
        self._connected = {inlet.name: True for inlet in (eeg, markers) if inlet}
        self.n_skipped = 0

    @property
    def n_lost(self) -> int:
        return max(round(self._intake.n_lost) - self.n_skipped, 0)

    @property
    def state(self) -> str:
        if lost := [name for name, is_connected in self._connected.items() if not is_connected]:
            return f'waiting for "{lost[0]}" to come back'
        if not self._is_receiving:
            return "waiting for samples"
        return "calibrating" if self.stream.calibrating else "decoding"

    @property
    def _is_receiving(self) -> bool:
        return self.eeg.is_connected and self._connection > 0 and time.monotonic() - self._heard <= _SILENCE

    def quality(self) -> dict[str, Quality]:
        """Of the channels, while samples arrive. Old ones would show a headset that is off as good."""
        return self.stream.quality if self._is_receiving else {}

    def turn(self) -> Iterator[Timed]:
        """Take what has arrived, waiting a moment for it, and predict."""
        self._follow_connections()
        samples, times = self._pull()
        missing: dict[int, float] = {}  # before each sample that follows a seam
        if len(times):
            self._check_rate(times)
            is_new, self._connection = self._connection != self.eeg.n_connections, self.eeg.n_connections
            missing, self._heard = dict(self._clock.advance(times, broken=is_new)), time.monotonic()
            if not is_new:  # connecting takes a moment, in which samples gather
                self._skip_backlog(samples, times)
        markers = self._placed_markers()
        for start, stop in pairwise([*sorted({0, *missing}), len(times)]):
            if start in missing:
                self.stream.skip(round(missing[start]))
            for prediction in self.stream.push(samples[:, start:stop], markers if not start else ()):
                yield Timed(prediction, self._clock.time_of((prediction.onset + self._seconds) * self.sfreq - 1))

    def _follow_connections(self) -> None:
        for inlet in filter(None, (self.eeg, self._markers)):
            inlet.renew()
            if inlet.is_connected != self._connected[inlet.name]:
                self._connected[inlet.name] = inlet.is_connected
                log.info('The stream "%s" %s.', inlet.name, "is back" if inlet.is_connected else "has ended")

    def _pull(self) -> tuple[np.ndarray, np.ndarray]:
        """A backlog comes in several parts if this whole process was held up. It is gathered, to be judged whole."""
        samples, times = self.eeg.pull_samples(_WAIT)
        while len(times) and library().local_clock() - times[-1] > _MOST_BEHIND:
            time.sleep(_WAIT / 5)
            more, stamps = self.eeg.pull_samples(0.0)
            samples, times = np.hstack([samples, more]), np.append(times, stamps)
            if len(stamps) < _WAIT * self.sfreq:
                break
        if not self._connection:  # the stream starts with its first sample that is a number
            has_begun = np.logical_or.accumulate(np.isfinite(samples).any(0))
            samples, times = samples[:, has_begun], times[has_begun]
        return samples, times

    def _skip_backlog(self, samples: np.ndarray, times: np.ndarray) -> None:
        """Make stale samples NaN. A burst that is stamped ahead of the present, as in a fast replay, is not stale."""
        present = min(times[-1], library().local_clock())
        if len(times) > _MOST_BEHIND * self.sfreq and present - times[0] > _MOST_BEHIND:
            stale = times < present - _KEPT
            samples[:, stale] = np.nan
            self.n_skipped += int(stale.sum())
            log.warning("Fell behind, and skipped %.1f s.", stale.sum() / self.sfreq)

    def _placed_markers(self) -> list[tuple[float, str]]:
        """The markers that the samples have reached, with their seconds in the stream."""
        if self._markers is None:
            return []
        arrived = list(self._markers.pull_markers())
        if arrived and self.state in ("decoding", "calibrating"):
            self._require_one_clock(arrived[-1][0])
        self._unplaced += arrived
        due = [marker for marker in self._unplaced if marker[0] <= self._clock.newest]
        self._unplaced = [marker for marker in self._unplaced if marker[0] > self._clock.newest]
        return [(self._clock.place_of(stamp) / self.sfreq, name) for stamp, name in due]

    def _require_one_clock(self, stamp: float) -> None:
        if abs(apart := stamp - self._clock.newest) > _OTHER_CLOCK:
            raise InputError(
                f"The markers' time stamps are {abs(apart):,.0f} s away from the EEG's, so they are on different "
                "clocks. Have both programs stamp with LSL's local_clock()."
            )

    def _check_rate(self, times: np.ndarray) -> None:
        if self._first_stamps is None:
            return
        self._first_stamps += times.tolist()
        if self._first_stamps[-1] - self._first_stamps[0] < _RATE_CHECK or len(self._first_stamps) < 100:
            return
        timing, self._first_stamps = timing_of(np.array(self._first_stamps)), None
        if timing and abs((rate := nominal_rate(1 / timing.step)) / self.sfreq - 1) > 0.05:
            readings = {f"data.sfreq={self.sfreq:g}": "the stated rate", f"data.sfreq={rate:g}": "that of the times"}
            problem = f'The LSL stream "{self.eeg.name}" states {self.sfreq:g} Hz, and its times show {rate:g} Hz.'
            raise question(problem, readings)
