"""The steps that act on a whole signal of shape (..., chans, times), before it is cut into trials."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError

# scipy.signal takes most of a second to import, so it is imported only when a filter runs.

RESAMPLER_SPAN = 20  # samples at the lower of the two rates


class CausalFilter:
    """Runs second-order `sections` forwards and resamples by `ratio`, on consecutive chunks of (..., chans, times).

    It uses only the past, so a signal gives the same samples however it is chunked.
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


def filter_signal(
    signal: np.ndarray, sfreq: float, new_sfreq: float, settings: DataSettings, where: str, pauses: Sequence[int] = ()
) -> np.ndarray:
    """Notch, band-pass and resample. Unless they are causal, filters run forwards and backwards, and shift nothing.

    They start afresh at each of `pauses`, where a jump in the offset would ring for seconds.
    """
    if settings.causal:
        forwards, parts = causal_filter(sfreq, new_sfreq, settings, where), []
        for part in np.split(signal, pauses, -1):
            forwards.restart()
            parts.append(forwards(part))
        return np.concatenate(parts, -1) if pauses else parts[0]
    for sections in _filters(sfreq, new_sfreq, settings, where):
        parts = [_both_ways(sections, part) for part in np.split(signal, pauses, -1)]
        signal = np.concatenate(parts, -1) if pauses else parts[0]
    return resample(signal, sfreq, new_sfreq)


def causal_filter(sfreq: float, new_sfreq: float, settings: DataSettings, where: str) -> CausalFilter:
    return CausalFilter(_filters(sfreq, new_sfreq, settings, where), rate_ratio(sfreq, new_sfreq))


def referenced(signal: np.ndarray, n_chans: int) -> np.ndarray:
    """The first `n_chans` rows, less the mean of the others or, if there are no others, their own mean."""
    reference = signal[..., n_chans:, :] if signal.shape[-2] > n_chans else signal
    return signal[..., :n_chans, :] - reference.mean(-2, keepdims=True)


def settling_samples(sfreq: float, new_sfreq: float, settings: DataSettings, where: str) -> int:
    """How far a cut in the signal reaches through the filters, to a part in 10^8."""
    poles = [
        np.abs(np.roots(section[3:])).max()
        for sections in _filters(sfreq, new_sfreq, settings, where)
        for section in sections
    ]
    resampler = 1 + (RESAMPLER_SPAN if settings.causal else RESAMPLER_SPAN // 2)
    return int(np.log(1e-8) / np.log(max(poles, default=1e-9)) + resampler * max(1, sfreq / new_sfreq))


def _filters(sfreq: float, new_sfreq: float, settings: DataSettings, where: str) -> list[np.ndarray]:
    low, high = settings.band or (None, None)
    for setting, edge in (("data.band", high or low), ("data.notch", settings.notch)):
        if edge and edge >= sfreq / 2:
            raise InputError(
                f"{setting}: {edge:g} Hz is beyond {where}, whose rate of {sfreq:g} Hz holds only frequencies "
                f"below {sfreq / 2:g} Hz."
            )
    if low and low >= new_sfreq / 2:
        raise InputError(f"data.resample={new_sfreq:g} would remove all of data.band, which starts at {low:g} Hz.")
    notch = [_notch_sections(settings.notch, sfreq)] if settings.notch else []
    return notch + ([_band_sections(low, high, sfreq)] if low or high else [])


def _band_sections(low: float | None, high: float | None, sfreq: float) -> np.ndarray:
    from scipy.signal import butter

    kind = "bandpass" if low and high else "highpass" if low else "lowpass"
    return butter(4, (low, high) if low and high else low or high, kind, fs=sfreq, output="sos")


def _notch_sections(mains: float, sfreq: float) -> np.ndarray:
    from scipy.signal import iirnotch

    harmonics = np.arange(mains, sfreq / 2, mains)[:8]
    return np.array([np.concatenate(iirnotch(harmonic, harmonic / 2, fs=sfreq)) for harmonic in harmonics])  # 2 Hz wide


def _both_ways(sections: np.ndarray, signal: np.ndarray) -> np.ndarray:
    from scipy.signal import sosfiltfilt

    return sosfiltfilt(sections, signal, padlen=min(3 * (2 * len(sections) + 1), signal.shape[-1] - 1))


def rate_ratio(sfreq: float, new_sfreq: float) -> Fraction:
    """Exact for whole rates, and otherwise so near that a sample slips once in hours at most."""
    return (Fraction(new_sfreq) / Fraction(sfreq)).limit_denominator(100_000)


def resample(signal: np.ndarray, sfreq: float, new_sfreq: float) -> np.ndarray:
    ratio = rate_ratio(sfreq, new_sfreq)
    if ratio == 1:
        return signal
    from scipy.signal import resample_poly

    # The filter's phases differ slightly in gain, which would turn an offset into a tone.
    offset = signal.mean(-1, keepdims=True)
    return resample_poly(signal - offset, ratio.numerator, ratio.denominator, axis=-1, padtype="edge") + offset
