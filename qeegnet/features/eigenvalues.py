"""Linear eigenvalue statistics of the covariance of short, standardised blocks."""

from collections.abc import Callable

import numpy as np
from scipy.special import entr

from qeegnet.errors import InputError
from qeegnet.features.base import TINY, TrialFeatures, centred, cross_products

_ZERO = 1e-9  # an eigenvalue below this comes from a reference or a flat channel

# Of eigenvalues whose mean is one. The entropy takes them as shares of their sum.
TEST_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "entropy": lambda values: entr(values / (values.sum(-1, keepdims=True) + TINY)),
    "likelihood_ratio": lambda values: (values - np.log(values + TINY) - 1) * (values > _ZERO),  # zeros would diverge
    "wasserstein": lambda values: values - 2 * np.sqrt(values) + 1,
    "nagao": lambda values: (values - 1) ** 2,
}


def block_eigenvalues(X: np.ndarray, block_length: int) -> np.ndarray:
    """(trials, blocks, chans), of X X' / block_length with each channel standardised within its block."""
    n_blocks = X.shape[-1] // block_length
    if not n_blocks:
        raise InputError(
            f"model.block_length={block_length} is longer than the trials' {X.shape[-1]} samples. "
            "Shorten it, or lengthen data.window."
        )
    blocks = centred(X[..., : n_blocks * block_length].reshape(*X.shape[:2], n_blocks, -1).swapaxes(1, 2))
    return np.linalg.eigvalsh(cross_products(blocks / (blocks.std(-1, keepdims=True) + TINY))).clip(0)


def marchenko_pastur_edges(ratio: float) -> tuple[float, float]:
    """Between these lie the eigenvalues of pure noise, for this ratio of channels to samples."""
    return (1 - np.sqrt(ratio)) ** 2, (1 + np.sqrt(ratio)) ** 2


def marchenko_pastur_density(values: np.ndarray, ratio: float) -> np.ndarray:
    low, high = marchenko_pastur_edges(ratio)
    return np.sqrt(((high - values) * (values - low)).clip(0)) / (2 * np.pi * ratio * values + TINY)


class EigenvalueStatistics(TrialFeatures):
    """How far the channels are from independent noise, by the eigenvalues of their covariance in short blocks.

    A test function is summed over each block's eigenvalues. The features are that sum's mean and deviation over the
    blocks: from (trials, chans, times) to (trials, 2).

    Parameters
    ----------
    block_length : int
        Samples of a block.
    function : {"entropy", "likelihood_ratio", "wasserstein", "nagao"}
        The test function.
    part : {"all", "noise", "signal"}
        All eigenvalues, those that the Marchenko-Pastur law allows for pure noise, or those outside it.

    Examples
    --------
    >>> EigenvalueStatistics(block_length=64).fit_transform(np.random.default_rng(0).normal(size=(5, 3, 256))).shape
    (5, 2)
    """

    def __init__(self, block_length: int = 200, function: str = "entropy", part: str = "all") -> None:
        self.block_length, self.function, self.part = block_length, function, part

    def moments(self, X: np.ndarray) -> np.ndarray:
        values = block_eigenvalues(X, self.block_length)
        low, high = marchenko_pastur_edges(X.shape[1] / self.block_length)
        noise = (low <= values) & (values <= high)
        statistic = (
            TEST_FUNCTIONS[self.function](values) * {"all": True, "noise": noise, "signal": ~noise}[self.part]
        ).sum(-1)
        return np.stack([statistic.mean(1), np.square(statistic).mean(1)], 1)

    def finish(self, moments: np.ndarray) -> np.ndarray:
        mean, square = moments.T
        return np.stack([mean, np.sqrt((square - mean**2).clip(0))], 1)
