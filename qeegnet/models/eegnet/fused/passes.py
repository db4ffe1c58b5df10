"""One batch through the fused backbone and back, on arrays: it calls the kernels in order."""

from typing import Any, NamedTuple

import numpy as np
import torch

from qeegnet.kernels.matrices import aligned
from qeegnet.kernels.simd import BLOCK
from qeegnet.kernels.threads import in_parallel
from qeegnet.models.eegnet.fused import kernels, parameters
from qeegnet.models.eegnet.fused.moments import temporal_moments
from qeegnet.models.eegnet.fused.parameters import Norm
from qeegnet.models.eegnet.layers import POOLS, EEGNetLayers

Array = np.ndarray


class Views(NamedTuple):
    """A backbone's tensors as arrays over the same memory."""

    weights: list[Array]  # a row per output
    norms: list[Norm]
    training: bool
    dropout: float

    @classmethod
    def of(cls, backbone: EEGNetLayers) -> "Views":
        weights = [np.ascontiguousarray(w.numpy(force=True).reshape(w.shape[0], -1)) for w in _filters(backbone)]
        dropout = backbone.spatial_dropout.p if backbone.training else 0.0  # as built, both have the same rate
        return cls(weights, list(map(_views, _norms(backbone))), backbone.training, dropout)


def trained_tensors(backbone: EEGNetLayers) -> list[Any]:
    """In the order of their gradients."""
    return [*_filters(backbone), *(tensor for norm in _norms(backbone) for tensor in (norm.weight, norm.bias))]


def _filters(backbone: EEGNetLayers) -> list[Any]:
    return [conv.weight for conv in (backbone.spatial, backbone.temporal, backbone.depthwise, backbone.pointwise)]


def _norms(backbone: EEGNetLayers) -> list[Any]:
    return [backbone.temporal_norm, backbone.spatial_norm, backbone.separable_norm]


def _views(norm: Any) -> Norm:
    tensors = norm.weight, norm.bias, norm.running_mean, norm.running_var
    weight, bias, mean, variance = (tensor.numpy(force=True) for tensor in tensors)
    return Norm(weight, bias, mean, variance, norm.num_batches_tracked.numpy().reshape(1), norm.momentum, norm.eps)


class Pass:
    """One batch on its way forward, holding what its way back needs."""

    def __init__(self, views: Views, x: Array) -> None:
        self.x, (self.weights, self.norms, self.training, self.dropout) = x, views
        self.filters = parameters.into_lanes(*self.weights)
        self.n_maps, self.width = len(self.weights[0]), self.filters.spatial.shape[1]
        self.cost = x.shape[2] * (len(self.filters.temporal) + x.shape[1]) * self.width / 16

    def forward(self) -> Array:
        x, filters, (n_trials, n_chans, n_times) = self.x, self.filters, self.x.shape
        n_filtered = n_times + 1 - len(filters.temporal) % 2
        n_pooled = n_filtered // POOLS[0]
        n_out = (n_pooled + 1) // POOLS[1]
        filtered, combined, moments = self._maps(n_filtered), self._maps(n_pooled + 1), self._maps(2)
        self.pooled = self._maps(n_pooled + len(filters.depthwise) + BLOCK)
        self.pooled.fill(0)
        self.slopes, self.last_slopes = self._maps(2 * n_pooled), self._maps(2 * n_out)
        n_values = n_trials * self.training  # no count, no batch statistics

        self.first, identity = np.zeros((2, 3, self.width))
        mean = variance = identity[1]
        if self.training:
            mean, variance, self.d_variance = temporal_moments(x.reshape(-1, n_times), filters.temporal)
        count = n_values * n_chans * n_filtered
        parameters.temporal_norm(self.norms[0], mean, variance, count, filters.spatial, self.n_maps, self.first)

        in_parallel(kernels.mix_and_filter, n_trials, self.cost, x, filters, filtered, moments)
        affine = parameters.fit_affine(self.norms[1], self.first, moments, n_values * n_filtered)
        self.second = filtered, affine, self._mask(n_pooled, POOLS[0]), POOLS[0]

        results = self.pooled, self.slopes, combined, moments
        in_parallel(kernels.separable, n_trials, self.cost / 3, *self.second, filters, *results)
        identity[0] = 1
        affine = parameters.fit_affine(self.norms[2], identity, moments, n_values * (n_pooled + 1))
        self.third = combined, affine, self._mask(n_out, POOLS[1]), POOLS[1]

        out = np.empty((n_trials, self.n_maps, n_out), x.dtype)
        kernels.finish(*self.third, out, self.last_slopes)
        return out

    def backward(self, grad: Array) -> list[Array]:
        """The gradients, in the order of `trained_tensors`."""
        x, filters, n_trials = self.x, self.filters, len(grad)
        d_out, d_pooled, sums = self._maps(grad.shape[2]), self._maps(self.second[2].shape[1]), self._maps(2)
        spatial, temporal, depthwise, pointwise = per_trial = [
            self._maps(len(matrix))
            for matrix in (filters.spatial, filters.temporal, filters.depthwise, filters.pointwise)
        ]
        first, second, third = (np.zeros((3, len(norm.weight)), x.dtype) for norm in self.norms)

        kernels.finish_backward(self.last_slopes, grad, d_out, sums)
        parameters.affine_backward(self.norms[2], self.third[1], sums, n_trials * self.third[0].shape[1], third)
        in_parallel(
            kernels.separable_backward, n_trials, self.cost * 0.5, self.slopes, *self.third, d_out,
            filters, self.pooled, d_pooled, depthwise, pointwise, sums,
        )  # fmt: skip
        parameters.affine_backward(self.norms[1], self.second[1], sums, n_trials * self.second[0].shape[1], second)
        in_parallel(
            kernels.mix_and_filter_backward,
            n_trials,
            self.cost * 2,
            *self.second,
            d_pooled,
            x,
            filters,
            spatial,
            temporal,
        )

        grads = [np.zeros(weight.shape, x.dtype) for weight in self.weights]
        for parts, total in zip(per_trial, grads, strict=True):
            parameters.out_of_lanes(parts, self.n_maps, total)
        parameters.first_block_backward(
            self.norms[0], self.first, second[2], self.d_variance, self.weights[0], *grads[:2], first
        )
        return [*grads, *first[:2], *second[:2], *third[:2]]

    def _maps(self, n_rows: int) -> Array:
        return aligned(self.weights[0], len(self.x), n_rows, self.width)

    def _mask(self, n_rows: int, pool: int) -> Array:
        mask = self._maps(n_rows)
        if self.dropout:
            kernels.dropout_mask(
                int(torch.randint(2**62, ())), self.dropout, 1 / (1 - self.dropout) / pool, mask.reshape(-1)
            )
        else:
            mask.fill(1 / pool)
        return mask
