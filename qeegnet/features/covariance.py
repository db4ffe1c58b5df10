"""Covariance matrices, and the VQC's ten features that rest on them."""

import math
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from qeegnet.features.base import TrialFeatures, centred, cross_products, side_by_side
from qeegnet.features.statistics import TimeStatistics


class Covariance(TrialFeatures):
    """(trials, chans, chans), shrunk a little towards the identity so that each is positive definite."""

    def __init__(self, shrinkage: float = 1e-3) -> None:
        self.shrinkage = shrinkage

    def moments(self, X: np.ndarray) -> np.ndarray:
        matrices, identity = cross_products(centred(X)), np.eye(X.shape[1])
        power = np.trace(matrices, axis1=1, axis2=2)[:, None, None] / X.shape[1]
        return (1 - self.shrinkage) * matrices + self.shrinkage * np.where(power > 0, power, 1e-6) * identity


class StatisticsAndCovariance(TrialFeatures):
    """What `PcaCsp` takes: seven statistics per channel, then the covariance matrix."""

    def moments(self, X: np.ndarray) -> np.ndarray:
        return side_by_side(TimeStatistics().moments(X), Covariance().moments(X))


class PcaCsp(TransformerMixin, BaseEstimator):
    """Principal components of the standardised statistics, beside the log power under common spatial patterns."""

    def __init__(self, n_pca: int = 6, n_csp: int = 4) -> None:
        self.n_pca, self.n_csp = n_pca, n_csp

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        from pyriemann.spatialfilters import CSP

        statistics, covariances = _parted(X)
        self.pca_ = make_pipeline(StandardScaler(), PCA(min(self.n_pca, *statistics.shape), svd_solver="full")).fit(
            statistics
        )
        self.csp_ = CSP(min(self.n_csp, covariances.shape[1])).fit(covariances, y)
        return self

    def transform(self, X: np.ndarray) -> np.ndarray:
        statistics, covariances = _parted(X)
        return np.hstack([self.pca_.transform(statistics), self.csp_.transform(covariances)])


def _parted(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n_chans = (math.isqrt(49 + 4 * X.shape[1]) - 7) // 2  # 7 n + n^2 columns
    return X[:, : 7 * n_chans], X[:, 7 * n_chans :].reshape(-1, n_chans, n_chans)
