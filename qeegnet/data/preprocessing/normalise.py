"""The steps that bring trials of shape (trials, chans, times) to a common scale."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError


def to_unit_range(trials: np.ndarray) -> None:
    """Map each trial, over all its channels, onto [-1, 1], in place."""
    low, high = trials.min((1, 2), keepdims=True), trials.max((1, 2), keepdims=True)
    trials -= (high + low) / 2
    trials /= np.where(high > low, (high - low) / 2, 1)


class ChannelScaler(NamedTuple):
    """Z-scores per channel. The only preprocessing that is fitted, so it belongs to a fold."""

    mean: np.ndarray  # (chans, 1)
    std: np.ndarray
    limit: float | None = None  # at which they are clipped

    @classmethod
    def identity(cls, n_chans: int) -> "ChannelScaler":
        return cls(np.zeros((n_chans, 1), np.float32), np.ones((n_chans, 1), np.float32))

    @classmethod
    def fit(cls, chunks: Iterable[np.ndarray], limit: float | None = None) -> "ChannelScaler":
        """With a `limit`, by the median trial's mean and power, which no artefact moves."""
        means, variances = [], []
        for chunk in chunks:
            means.append(chunk.mean(-1))
            centred = chunk - means[-1][..., None]
            variances.append(np.einsum("nct,nct->nc", centred, centred) / chunk.shape[-1])
        per_trial = np.concatenate(means, dtype=np.float64)
        mean = per_trial.mean(0) if limit is None else np.median(per_trial, 0)
        powers = np.concatenate(variances, dtype=np.float64) + (per_trial - mean) ** 2
        std = np.sqrt(powers.mean(0) if limit is None else [_median_where_alive(own) for own in powers.T])
        typical = std.max() if limit is None else np.quantile(std, 0.5, method="higher") or std.max()
        std[std <= 1e-6 * np.maximum(typical, np.abs(mean))] = 1  # a flat channel stays flat
        return cls(mean[:, None].astype(np.float32), std[:, None].astype(np.float32), limit)

    def __call__(self, trials: np.ndarray) -> np.ndarray:
        """Scale in place."""
        trials -= self.mean
        trials *= 1 / self.std
        return trials if self.limit is None else trials.clip(-self.limit, self.limit, out=trials)


def _median_where_alive(powers: np.ndarray) -> float:
    """A channel may be dead in most recordings, and hold a signal in the others."""
    return float(np.median(powers[powers >= 1e-10 * np.quantile(powers, 0.75)]) or powers.mean())


def baseline_samples(settings: DataSettings, recording: Recording, sfreq: float, n_times: int) -> list[int] | None:
    """As MNE takes a baseline: both of its ends belong to it."""
    if settings.baseline is None:
        return None
    start = 0.0 if settings.window else (recording.tmin or 0.0) if settings.tmin is None else settings.tmin
    times, (low, high) = (round(start * sfreq) + np.arange(n_times)) / sfreq, settings.baseline
    low, high = times[0] if low is None else low, times[-1] if high is None else high
    inside = np.flatnonzero((times >= low - 1e-9) & (times <= high + 1e-9))
    if not len(inside) or low < times[0] - 1 / sfreq or high > times[-1] + 1.001 / sfreq:
        raise InputError(
            f"data.baseline runs from {low:g} to {high:g} s, and a {'window' if settings.window else 'trial'} from "
            f"{times[0]:g} to {times[-1]:g} s. Keep it within that, or change data.tmin."
        )
    return [int(inside[0]), int(inside[-1]) + 1]


def subtract_baseline(X: np.ndarray, samples: list[int] | None) -> None:
    """In place, from trials of (..., chans, times)."""
    if samples:
        X -= X[..., slice(*samples)].mean(-1, keepdims=True, dtype=np.float64).astype(X.dtype)
