"""The path for patterns over many channels, such as those of motor imagery."""

import torch
from torch import Tensor

from qeegnet.models.paths.linear_path import Examples, LinearPath, loudness_weights, whitener_of
from qeegnet.models.shape import Shape

MOST_SOURCES = 64  # of more channels, it keeps this many principal components
_SHRINKAGE = 0.2  # added to a whitened covariance's diagonal
_FLOOR = 0.01  # of the mean variance, which silences directions that a reference has emptied
_LOUDEST = 4  # times the mean power: a louder trial is turned down
_N_STEPS = 12  # enough for the widest spread of variances that those bounds allow


class CovariancePath(LinearPath):
    """Its features are the whole band's covariance C, whitened by its mean in training, as one group.

    C^(1/2) - C^(-1/2) is close to log C, the trial's place in the tangent space (Barachant et al. 2012). The
    Newton-Schulz iteration gives both roots by products of matrices, which any device and ONNX can run.
    """

    ridge, threshold = 0.01, 0.0

    whitener: Tensor  # (sources, chans)
    entries: Tensor  # those on and above the diagonal
    factors: Tensor  # so that their norm is the matrix's

    def __init__(self, shape: Shape) -> None:
        n_sources = min(shape.n_chans, MOST_SOURCES)
        rows, columns = torch.triu_indices(n_sources, n_sources)
        super().__init__(shape.n_chans, 1, len(rows), shape.n_outputs)
        self.register_buffer("whitener", torch.eye(n_sources, shape.n_chans))
        self.register_buffer("entries", rows * n_sources + columns, persistent=False)
        self.register_buffer("factors", torch.where(rows == columns, 1.0, 2**0.5), persistent=False)

    def adapt(self, examples: Examples) -> None:
        super().adapt(examples)
        powers = [self.standardised(trials.to(self.gain)).square().mean((1, 2)) for trials, _ in examples]
        weights = loudness_weights(torch.cat(powers)).split(list(map(len, powers)))
        total = torch.zeros(len(self.gain), len(self.gain), dtype=torch.float64)
        for (trials, _), weight in zip(examples, weights, strict=True):
            x = self.standardised(trials.to(self.gain))
            total += torch.tensordot(weight / x.shape[2], x @ x.mT, 1).cpu()
        self.whitener.copy_(whitener_of(total / sum(map(len, powers)), _FLOOR, len(self.whitener)))

    def features(self, x: Tensor) -> Tensor:
        sources = self.whitener @ self.standardised(x)
        loudness = (sources.square().mean((1, 2), keepdim=True) / _LOUDEST).clamp(min=1)
        identity = torch.eye(len(self.whitener), dtype=x.dtype, device=x.device)
        covariance = sources @ sources.mT / (x.shape[2] * loudness) + _SHRINKAGE * identity
        size = covariance.square().sum((1, 2), keepdim=True).sqrt() / 2
        root, inverse = covariance / size, identity
        for _ in range(_N_STEPS):
            step = 1.5 * identity - 0.5 * inverse @ root
            root, inverse = root @ step, step @ inverse
        tangent = root * size.sqrt() - inverse * size.rsqrt()
        return (tangent.flatten(1).index_select(1, self.entries) * self.factors)[:, None]
