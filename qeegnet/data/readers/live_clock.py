"""What the time stamps of arriving samples show: where some are lost, and on which sample a marker falls."""

import numpy as np

from qeegnet.data.readers.clock import LONG_JUMP, evenly_spaced, samples_at
from qeegnet.data.recording import Gap

_NEARBY = 128  # samples, within which stamps that were only late have caught up
_HALF_LIFE = 60.0  # seconds, of the memory of jitter


class LiveClock:
    """Follows the stamps of a stream at `sfreq` Hz, and remembers those of the last `seconds`.

    A loss only ever makes stamps later, while jitter also makes them catch up. So a jump counts as a loss if it is
    well beyond the most that the stamps have lately caught up. With steady stamps, one lost sample is found.
    A sample's place is its number in the stream, lost samples included.
    """

    def __init__(self, sfreq: float, seconds: float) -> None:
        self._sfreq, self._n_kept = sfreq, max(round(seconds * sfreq), _NEARBY)
        self._times, self._places, self._seams = np.empty(0), np.empty(0), np.empty(0, bool)
        self._jitter = 0.0  # samples

    @property
    def newest(self) -> float:
        """The stamp of the last sample."""
        return float(self._times[-1]) if len(self._times) else -np.inf

    def advance(self, times: np.ndarray, broken: bool = False) -> list[Gap]:
        """The gaps before or among the next samples, counted from the first of them. If `broken`, one comes before."""
        known = self._times[-_NEARBY:] if len(self._times) else times[:1] - 1 / self._sfreq
        jumps = np.diff(np.concatenate([known, times])) * self._sfreq - 1
        delays = np.cumsum(np.append(0, np.where(np.abs(jumps) > LONG_JUMP, 0, jumps)))
        faded = self._jitter * 0.5 ** (len(times) / self._sfreq / _HALF_LIFE)
        self._jitter = max(faded, float((np.maximum.accumulate(delays) - delays).max()))

        jumps = jumps[-len(times) :]
        # Stamps that are rounded to milliseconds jitter by part of a sample, which must not hide a lost one.
        seams = (jumps > max(0.6, 2 * self._jitter)) | (np.abs(jumps) > LONG_JUMP)
        seams[0] |= broken and len(self._times) > 0
        missing = np.where(seams, np.maximum(np.round(jumps), 0), 0)
        places = (self._places[-1] if len(self._places) else -1) + np.cumsum(missing + 1)

        was_reset = jumps.min() < -LONG_JUMP  # then older stamps would mislead
        first = len(self._times) if was_reset else -self._n_kept
        self._times = np.concatenate([self._times[first:], times])
        self._places = np.concatenate([self._places[first:], places])
        self._seams = np.concatenate([self._seams[first:], seams])
        return [Gap(int(sample), float(missing[sample])) for sample in np.flatnonzero(seams)]

    def place_of(self, moment: float) -> float:
        """The place of the nearest sample, by the stamps without their jitter, as in an XDF file."""
        clock = evenly_spaced(self._times, [Gap(int(i) + 1) for i in np.flatnonzero(self._seams[1:])])
        nearest = int(np.clip(samples_at(np.array([moment]), clock, self._sfreq)[0], 0, len(clock) - 1))
        # This is 0 unless the moment lies in a gap, or beyond what is remembered.
        beside = round((moment - clock[nearest]) * self._sfreq)
        return float(self._places[nearest] + beside)

    def time_of(self, place: float) -> float:
        nearest = min(int(np.searchsorted(self._places, place)), len(self._places) - 1)
        return float(self._times[nearest] + (place - self._places[nearest]) / self._sfreq)
