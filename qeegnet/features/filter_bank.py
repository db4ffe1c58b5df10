"""Covariances in a bank of bands, and their Riemannian tangent spaces."""

from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dpstrf
from sklearn.base import BaseEstimator, TransformerMixin

from qeegnet.features.base import TINY, Bands, TrialFeatures, analytic_bands, centred, cross_products

BANK: Bands = {f"{low}-{low + 4} Hz": (low, low + 4) for low in range(2, 38, 2)}
_LONGEST = 1024  # samples, up to which a trial is filtered by a matrix
_LOUDEST = 10  # times a band's median power: no trial counts for more in the mean, or one artefact would rule it


class BandCovariances(TrialFeatures):
    """From (trials, chans, times) to (trials, bands, chans, chans). By default, as much of `BANK` as the rate holds."""

    def __init__(self, sfreq: float, bands: Bands | None = None) -> None:
        self.sfreq, self.bands = sfreq, bands

    def moments(self, X: np.ndarray) -> np.ndarray:
        bands = self.bands or {name: edges for name, edges in BANK.items() if edges[1] < self.sfreq / 2}
        if X.shape[-1] > _LONGEST:
            return np.stack([cross_products(signal).real for signal in analytic_bands(X, self.sfreq, bands)], 1)
        X, edges = centred(X), tuple((name, tuple(band)) for name, band in bands.items())
        parts = (X @ basis for basis in _bases(X.shape[-1], self.sfreq, edges))
        return np.stack([part @ part.swapaxes(1, 2) for part in parts], 1)


@lru_cache(maxsize=4)
def _bases(n_times: int, sfreq: float, bands: tuple[tuple[str, tuple[float, ...]], ...]) -> list[np.ndarray]:
    """For each band, a few columns B such that a trial's covariance in it is (X B)(X B)'.

    Filtering is linear, and a narrow band's filter passes few directions. A pivoted Cholesky factor finds them.
    """
    bases = []
    for response in analytic_bands(np.eye(n_times), sfreq, dict(bands)):
        columns = np.hstack([response.real, response.imag]) / n_times**0.5
        factor, order, rank, _ = dpstrf(gram := columns @ columns.T, 1e-10 * gram.max(), lower=True)
        bases.append(np.tril(factor)[np.argsort(order), :rank])
    return bases


class BandTangents(TransformerMixin, BaseEstimator):
    """Each band's tangent vector (Barachant et al. 2012), side by side, and scaled to a total variance of 1.

    A narrow band of a short trial has too few samples for a covariance, so each is first moved towards the training
    trials' mean, by the share `shrinkage`. Bands that a filter has emptied stay near zero.
    """

    def __init__(self, shrinkage: float = 0.5) -> None:
        self.shrinkage = shrinkage

    def fit(self, X: np.ndarray, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: np.ndarray, y: Any = None) -> np.ndarray:
        from pyriemann.geometry.geodesic import geodesic_riemann
        from pyriemann.tangentspace import TangentSpace

        powers = np.einsum("nbcc->nb", X) + TINY
        weights = np.minimum(1, _LOUDEST * np.median(powers, 0) / powers)
        mean = (X * weights[..., None, None]).mean(0)
        floor = 0.15 * np.median(np.diagonal(mean, axis1=1, axis2=2).mean(1)) + 1e-9 * mean.max() + TINY
        self.target_ = mean + floor * np.eye(X.shape[2])
        # Halfway between the arithmetic and the harmonic mean lies almost the Riemannian one, which takes iterations.
        means = (
            geodesic_riemann(band.mean(0), np.linalg.inv(np.linalg.inv(band).mean(0)), 0.5) for band in self._shrunk(X)
        )
        self.spaces_ = [TangentSpace().fit(middle[None]) for middle in means]
        tangents = self._tangents(X)
        self.scale_ = max(np.sqrt(tangents.var(0).sum()), 1e-6)
        return tangents / self.scale_

    def transform(self, X: np.ndarray) -> np.ndarray:
        return self._tangents(X) / self.scale_

    def _shrunk(self, X: np.ndarray) -> np.ndarray:
        """(bands, trials, chans, chans)"""
        return ((1 - self.shrinkage) * X + self.shrinkage * self.target_).swapaxes(0, 1)

    def _tangents(self, X: np.ndarray) -> np.ndarray:
        return np.hstack([space.transform(band) for space, band in zip(self.spaces_, self._shrunk(X), strict=True)])
