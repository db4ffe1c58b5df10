"""The door for samples that arrive in chunks: their channels, their unit, and the seams where some are missing."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qeegnet.data.preprocessing import conform
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout
from qeegnet.data.units import LARGEST, PLAUSIBLE, amplitudes, typical

_TO_JUDGE = 256  # samples, from whose size the unit is judged
_NOISY = 5  # times the amplitude of the training data


class Stretch(NamedTuple):
    """Samples with no seam among them."""

    signal: np.ndarray  # (chans, times)
    missing: float | None  # as in `Gap`, for the seam before them; None if there is none


class Quality(NamedTuple):
    """One channel over the last second, before filtering."""

    microvolts: float  # its standard deviation
    verdict: str  # "good", "flat", "noisy" or "missing"


class Intake:
    """Checks a `source` as a file is checked, and passes on the channels that some `models` read, in microvolts.

    `source` describes the samples and holds none. Channels with no names are those of the first model.

    Attributes
    ----------
    rows : list of list of int
        For each model, the rows of a `Stretch` that hold its channels, and then its reference channels.
    n_lost : float
        The samples that are missing before the last one that came.
    """

    def __init__(self, source: Recording, models: Sequence[tuple[DataSettings, Layout]]) -> None:
        self._settings, self._layout = models[0]
        self.source = conform.name_channels(source, *models[0])
        self.sfreq = conform.true_rate(self.source, *models[0])
        wanted = [
            conform.channel_rows(conform.name_channels(self.source, settings, layout), layout.ch_names, settings, True)
            for settings, layout in models
        ]
        self._used = sorted({row for rows in wanted for row in rows})
        self.rows = [[self._used.index(row) for row in rows] for rows in wanted]

        shortest = min((layout.n_times - 1) / layout.sfreq for _, layout in models)
        self._n_to_judge = min(_TO_JUDGE, math.floor(shortest * self.sfreq))  # so that no window has to wait for it
        self._unjudged: list[Stretch] = []
        self._scales, self._is_judged = np.ones((len(self._used), 1)), False
        self._missing: float | None = None
        self.n_lost = 0.0
        self._recent = np.empty((len(self._used), 0))

    def lose(self, n_samples: float) -> None:
        """A seam before the next sample."""
        self._missing = (self._missing or 0) + n_samples

    def take(self, samples: np.ndarray) -> list[Stretch]:
        """Samples of (the source's channels, times). The first are held back until their unit can be judged."""
        samples = samples[self._used].astype(np.float64, copy=False)
        self._recent = np.concatenate([self._recent, samples], 1)[:, -round(self.sfreq) :]
        stretches = list(self._between_seams(samples))
        if not self._is_judged:
            self._unjudged += stretches
            if sum(stretch.signal.shape[1] for stretch in self._unjudged) < max(self._n_to_judge, 1):
                return []
            stretches, self._unjudged = self._unjudged, []
            self._judge(np.hstack([stretch.signal for stretch in stretches]))
        return [Stretch(signal * self._scales, missing) for signal, missing in stretches]

    def _between_seams(self, samples: np.ndarray) -> Iterator[Stretch]:
        finite = (np.abs(samples) <= LARGEST).all(0)
        changes = np.flatnonzero(finite[1:] != finite[:-1]) + 1
        for start, stop in pairwise([0, *changes.tolist(), len(finite)]):
            if finite[start]:
                yield Stretch(samples[:, start:stop], self._missing)
                self.n_lost += self._missing or 0
                self._missing = None
            else:
                self.lose(stop - start)

    def _judge(self, signal: np.ndarray) -> None:
        """A flat signal, as from a headset that is starting up, fits any unit and leaves the question open."""
        scales = conform.microvolt_scales(signal, self.source, self._used, self._settings, self._layout)
        self._scales, self._is_judged = scales[:, None], typical(amplitudes(signal)) > 0

    def quality(self) -> dict[str, Quality]:
        if not self._recent.size:
            return {}
        names = self.source.ch_names or []
        with np.errstate(invalid="ignore"):
            sizes = (self._recent * self._scales).std(1).tolist()
        return {names[row]: Quality(size, self._verdict(size)) for row, size in zip(self._used, sizes, strict=True)}

    def _verdict(self, microvolts: float) -> str:
        if not math.isfinite(microvolts):
            return "missing"
        usual = self._layout.amplitude or PLAUSIBLE[1]
        if microvolts < min(PLAUSIBLE[0], usual / 100):
            return "flat"
        return "noisy" if microvolts > _NOISY * usual else "good"
