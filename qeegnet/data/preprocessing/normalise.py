"""The steps that bring trials of shape (trials, chans, times) to a common scale."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


def to_unit_range(trials: np.ndarray) -> None:
    """Map each trial, over all its channels, onto [-1, 1], in place."""
    low, high = trials.min((1, 2), keepdims=True), trials.max((1, 2), keepdims=True)
    trials -= (high + low) / 2
    trials /= np.where(high > low, (high - low) / 2, 1)


class ChannelScaler(NamedTuple):
    """Z-scores per channel. The only preprocessing that is fitted, so it belongs to a fold."""

    mean: np.ndarray  # (chans, 1)
    std: np.ndarray

    @classmethod
    def identity(cls, n_chans: int) -> "ChannelScaler":
        return cls(np.zeros((n_chans, 1), np.float32), np.ones((n_chans, 1), np.float32))

    @classmethod
    def fit(cls, chunks: Iterable[np.ndarray]) -> "ChannelScaler":
        means, variances = [], []
        for chunk in chunks:
            means.append(chunk.mean(-1))
            centred = chunk - means[-1][..., None]
            variances.append(np.einsum("nct,nct->nc", centred, centred) / chunk.shape[-1])
        per_trial = np.concatenate(means, dtype=np.float64)
        mean = per_trial.mean(0)
        std = np.sqrt(np.concatenate(variances, dtype=np.float64).mean(0) + per_trial.var(0))
        std[std <= 1e-6 * np.maximum(std.max(), np.abs(mean))] = 1  # a flat channel stays flat
        return cls(mean[:, None].astype(np.float32), std[:, None].astype(np.float32))

    def __call__(self, trials: np.ndarray) -> np.ndarray:
        """Scale in place."""
        trials -= self.mean
        trials *= 1 / self.std
        return trials
