"""Activation patterns (Haufe et al. 2014): how the signal at each electrode varies with a model's output.

A model's weights also cancel noise, so they do not say where a source lies. Its pattern does: the covariance of the
input with the output. That needs no weights, and so serves any model, and the patterns of folds can be averaged.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.cases import CaseInputs

_BANDS = np.array([(1, 4), (4, 8), (8, 13), (13, 30), (30, 45)])  # Hz
_MOMENTS = 16


def patterns(inputs: CaseInputs, outputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each of the `outputs`, which are logits of (cases, classes), its patterns per standard deviation.

    "NAME.power" is in decibels and of (classes, chans, bands), and "NAME.wave" of (classes, chans, moments).
    """
    _, n_chans, n_times = inputs.trials.X.shape
    sfreq, taper = inputs.trials.layout.sfreq, np.hanning(n_times + 2)[1:-1].astype(np.float32)
    frequencies = np.fft.rfftfreq(n_times, 1 / sfreq)[:, None]
    in_band = (frequencies >= _BANDS[:, 0]) & (frequencies < _BANDS[:, 1])
    bands, in_band = _BANDS[in_band.any(0)], in_band[:, in_band.any(0)].astype(np.float32)
    edges = np.unique(np.linspace(0, n_times, _MOMENTS + 1).astype(int))

    def features(X: np.ndarray, sessions: np.ndarray | None) -> np.ndarray:
        X = X - X.mean(2, keepdims=True)
        power = np.abs(np.fft.rfft(X * taper)) ** 2 @ in_band
        return np.concatenate([10 * np.log10(power + 1e-20), np.add.reduceat(X, edges[:-1], 2) / np.diff(edges)], 2)

    values = replace(inputs, scaler=ChannelScaler.identity(n_chans)).mean_of(features, 2**20 // (n_chans * n_times) + 1)
    subjects = inputs.cases.table["subject"][inputs.chosen]
    # Differences between people are no pattern, unless people are what is classified.
    groups = subjects if len(np.unique(subjects)) < len(subjects) / 2 else np.zeros(len(subjects))
    found = {"bands": bands, "seconds": (edges[:-1] + edges[1:] - 1) / (2 * sfreq)}
    for name, logits in outputs.items():
        scores = logits - logits.mean(1, keepdims=True)
        for group in np.unique(groups):
            scores[groups == group] -= scores[groups == group].mean(0)
        scores /= scores.std(0).clip(1e-6)
        pattern = (np.tensordot(scores, values, (0, 0)) / len(scores)).astype(np.float32)
        found |= {f"{name}.power": pattern[..., : len(bands)], f"{name}.wave": pattern[..., len(bands) :]}
    return found
