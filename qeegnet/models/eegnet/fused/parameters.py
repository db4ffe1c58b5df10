"""Between the module's parameters and the kernels: weights into lanes, batch norms into affines, and gradients back.

These are a few hundred numbers. They are compiled all the same, since as NumPy calls they would
cost a third of a step.
"""

from typing import NamedTuple

import numpy as np

from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.matrices import scratch
from qeegnet.kernels.simd import lanes

Array = np.ndarray

# The rows of an affine. Forward, a map becomes (map - CENTRE) * SCALE + SHIFT. Backward, the batch
# statistics add (map - CENTRE) * SLOPE + OFFSET to its gradient. GAIN is what the map stood to be
# multiplied by before the batch norm.
CENTRE, SCALE, SHIFT, OFFSET, SLOPE, GAIN, INVERSE_STD, AFFINE_ROWS = range(8)
_RENORM_EPS = 1e-7  # as in torch.renorm


class Filters(NamedTuple):
    """Matrices with a lane per output map."""

    spatial: Array
    temporal: Array
    temporal_reversed: Array
    depthwise: Array
    depthwise_reversed: Array
    pointwise: Array
    pointwise_transposed: Array


class Norm(NamedTuple):
    """Views of a batch norm's tensors."""

    weight: Array
    bias: Array
    running_mean: Array
    running_var: Array
    n_batches: Array
    momentum: float
    eps: float


@routine
def _length(row: Array) -> float:
    total = 0.0
    for value in row:
        total += value * value
    return np.sqrt(total)


@kernel
def into_lanes(spatial: Array, temporal: Array, depthwise: Array, pointwise: Array) -> Filters:
    """Each argument has a row per output. The spatial filters are held to a norm of at most 1."""
    n_maps, length, short = len(spatial), temporal.shape[1], depthwise.shape[1]
    width = -(-n_maps // lanes(spatial)) * lanes(spatial)
    out = Filters(
        scratch(spatial, spatial.shape[1], width),
        scratch(spatial, length, width),
        scratch(spatial, length, width),
        scratch(spatial, short, width),
        scratch(spatial, short, width),
        scratch(spatial, width, width),
        scratch(spatial, width, width),
    )
    for m in range(n_maps):
        norm = _length(spatial[m])
        for c, value in enumerate(spatial[m]):
            out.spatial[c, m] = value / (norm + _RENORM_EPS) if norm > 1 else value
        for k, value in enumerate(temporal[m * len(temporal) // n_maps]):
            out.temporal[k, m] = out.temporal_reversed[length - 1 - k, m] = value
        for k, value in enumerate(depthwise[m]):
            out.depthwise[k, m] = out.depthwise_reversed[short - 1 - k, m] = value
        for k, value in enumerate(pointwise[m]):
            out.pointwise[k, m] = out.pointwise_transposed[m, k] = value
    return out


@routine
def _statistics(norm: Norm, i: int, mean: float, variance: float, count: int) -> tuple[float, float]:
    """The mean and inverse deviation to use: the batch's, which move the running ones, or with no `count` those."""
    if count:
        norm.running_mean[i] += norm.momentum * (mean - norm.running_mean[i])
        norm.running_var[i] += norm.momentum * (variance * count / (count - 1) - norm.running_var[i])
        norm.n_batches[0] += i == 0
    else:
        mean, variance = norm.running_mean[i], norm.running_var[i]
    return mean, 1 / np.sqrt(variance + norm.eps)


@kernel
def temporal_norm(
    norm: Norm, mean: Array, variance: Array, count: int, spatial: Array, n_maps: int, out: Array
) -> None:
    """The first batch norm, moved behind the mixing: each map's gain, bias and inverse deviation."""
    depth = n_maps // len(norm.weight)
    for f in range(len(norm.weight)):
        centre, inverse_std = _statistics(norm, f, mean[f * depth], variance[f * depth], count)
        gain = norm.weight[f] * inverse_std
        for m in range(f * depth, (f + 1) * depth):
            out[0, m], out[1, m], out[2, m] = gain, 0, inverse_std
            for c in range(len(spatial)):
                out[1, m] += (norm.bias[f] - gain * centre) * spatial[c, m]


@kernel
def fit_affine(norm: Norm, before: Array, moments: Array, count: int) -> Array:
    """A batch norm of `before[0] * maps + before[1]`, from each trial's mean and variance of the maps."""
    affine = scratch(moments[0], AFFINE_ROWS, moments.shape[2])
    for m in range(len(norm.weight)):
        gain, bias, mean, variance = before[0, m], before[1, m], 0.0, 0.0
        for b in range(len(moments) if count else 0):
            mean += moments[b, 0, m] / len(moments)
        for b in range(len(moments) if count else 0):
            variance += (moments[b, 1, m] + (moments[b, 0, m] - mean) ** 2) / len(moments)
        affine[CENTRE, m] = mean
        centre, inverse_std = _statistics(norm, m, gain * mean + bias, gain * gain * variance, count)
        affine[SCALE, m] = norm.weight[m] * inverse_std * gain
        affine[SHIFT, m] = norm.bias[m] + norm.weight[m] * inverse_std * (gain * affine[CENTRE, m] + bias - centre)
        affine[GAIN, m], affine[INVERSE_STD, m] = gain, inverse_std
    return affine


@kernel
def affine_backward(norm: Norm, affine: Array, sums: Array, count: int, grads: Array) -> None:
    """Sets the affine's offset and slope. `grads` gets the gradients of weight, bias and gain."""
    for m in range(len(norm.weight)):
        plain, weighted = 0.0, 0.0
        for b in range(len(sums)):
            plain += sums[b, 0, m]
            weighted += sums[b, 1, m]
        inverse_std = np.float64(affine[INVERSE_STD, m])
        normalised = affine[GAIN, m] * inverse_std
        affine[OFFSET, m] = -affine[SCALE, m] * plain / count
        affine[SLOPE, m] = -affine[SCALE, m] * weighted * normalised**2 / count
        grads[0, m], grads[1, m] = weighted * normalised, plain
        grads[2, m] = weighted * norm.weight[m] * norm.eps * inverse_std**3  # only eps lets a gain through


@kernel
def out_of_lanes(per_trial: Array, n_maps: int, out: Array) -> None:
    """Sum (trials, k, maps) into a row per output, where neighbouring maps may share a row."""
    total = scratch(out, per_trial.shape[1], per_trial.shape[2]).reshape(-1)
    for trial in per_trial.reshape(len(per_trial), -1):
        for i in range(len(total)):
            total[i] += trial[i]
    for m in range(n_maps):
        row = out[m * len(out) // n_maps]
        for k in range(len(row)):
            row[k] += total[k * per_trial.shape[2] + m]


@kernel
def first_block_backward(
    norm: Norm,
    first: Array,
    d_gain: Array,
    d_variance: Array,
    spatial: Array,
    d_spatial: Array,
    d_temporal: Array,
    grads: Array,
) -> None:
    """Pass the gains' gradient to the first batch norm and its filters, and that of `spatial` through its max-norm."""
    for m in range(len(spatial)):
        f, inverse_std = m * len(norm.weight) // len(spatial), first[2, m]
        grads[0, f] += d_gain[m] * inverse_std  # its bias has none: the second batch norm removes any shift
        for k in range(d_temporal.shape[1]):
            d_temporal[f, k] -= 0.5 * d_gain[m] * norm.weight[f] * inverse_std**3 * d_variance[k, m]
        length, along = _length(spatial[m]), 0.0
        if length > 1:
            for c in range(spatial.shape[1]):
                along += d_spatial[m, c] * spatial[m, c] / (length * (length + _RENORM_EPS))
            for c in range(spatial.shape[1]):
                d_spatial[m, c] = (d_spatial[m, c] - along * spatial[m, c]) / (length + _RENORM_EPS)
