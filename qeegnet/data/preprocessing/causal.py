"""Filtering and resampling that use only the past, so that a signal gives the same samples however it is chunked."""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

# scipy.signal takes most of a second to import, so it is imported only when a filter runs.

RESAMPLER_SPAN = 20  # samples at the lower of the two rates


class CausalFilter:
    """Runs second-order `sections` forwards and resamples by `ratio`, on consecutive chunks of (..., chans, times).

    It starts as if the first sample had always been there, so an offset does not ring.
    """

    def __init__(self, sections: list[np.ndarray], ratio: Fraction) -> None:
        self._sections, self._ratio = np.concatenate(sections) if sections else None, ratio
        self._n_seen = 0
        self._state: np.ndarray | None = None  # of the sections
        self._past: np.ndarray | None = None  # the filtered samples that the resampler still needs

    def restart(self) -> None:
        """Forget the signal so far, as after a pause. The new rate's samples keep their places."""
        self._state = self._past = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        """The samples at the new rate that this chunk completes. The chunk must not be empty."""
        filtered = self._filter(chunk)
        resampled = filtered if self._ratio == 1 else self._resample(filtered)
        self._n_seen += chunk.shape[-1]
        return resampled

    def _filter(self, chunk: np.ndarray) -> np.ndarray:
        if self._sections is None:
            return chunk
        from scipy.signal import sosfilt, sosfilt_zi

        if self._state is None:
            self._state = np.moveaxis(chunk[..., 0, None, None] * sosfilt_zi(self._sections), -2, 0)
        filtered, self._state = sosfilt(self._sections, chunk, zi=self._state)
        return filtered

    def _resample(self, chunk: np.ndarray) -> np.ndarray:
        from scipy.signal import upfirdn

        up, down = self._ratio.numerator, self._ratio.denominator
        taps = resampling_taps(up, down)
        n_past = len(taps) // up
        if self._past is None:
            self._past = chunk[..., :1].repeat(n_past, -1)
        signal = np.concatenate([self._past, chunk], -1)
        self._past = signal[..., -n_past:].copy()
        # `signal` starts between two samples of the new rate. Delaying the taps by that much puts it on their grid.
        first, delay = divmod((self._n_seen - n_past) * up, down)
        resampled = upfirdn(np.concatenate([np.zeros(delay), taps]), signal, up, down)
        start, stop = (math.ceil(n * self._ratio) for n in (self._n_seen, self._n_seen + chunk.shape[-1]))
        return resampled[..., start - first : stop - first]


@lru_cache(maxsize=8)
def resampling_taps(up: int, down: int) -> np.ndarray:
    """The low-pass of scipy's `resample_poly` at minimum phase, which delays by two samples in place of ten."""
    from scipy.signal import firwin, minimum_phase

    linear = firwin(RESAMPLER_SPAN * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 5.0))
    taps = minimum_phase(linear, n_fft=max(2**16, 2 ** (8 * len(linear)).bit_length()), half=False)
    phases = np.pad(taps, (0, -len(taps) % up)).reshape(-1, up)
    return (phases / phases.sum(0)).ravel()  # phases of unequal gain would turn an offset into a tone
