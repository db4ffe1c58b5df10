"""EEGNet's passes over a batch, one trial at a time so that each stays in the cache.

Feature maps are (times, maps): a register holds one sample of 16 maps, so filters, batch norms and
pooling all act lane by lane. Each batch norm needs the whole batch, and so ends a pass.
Memory is slower than arithmetic, so the backward passes compute again what is cheap to compute.
"""

import numpy as np

from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.matrices import correlate, multiply, scratch
from qeegnet.kernels.simd import BLOCK, at_least, at_most, expm1, lanes, load, store, zero
from qeegnet.models.eegnet.fused.parameters import CENTRE, OFFSET, SCALE, SHIFT, SLOPE, Filters

Array = np.ndarray


@routine
def _moments(maps: Array, out: Array) -> None:
    """Each map's mean and variance over time."""
    for m in range(0, maps.shape[1], lanes(maps)):
        total, squares = zero(maps), zero(maps)
        for t in range(len(maps)):
            total += load(maps, t, m)
        mean = total * (1 / len(maps))
        for t in range(len(maps)):
            deviation = load(maps, t, m) - mean
            squares += deviation * deviation
        store(out, 0, m, mean)
        store(out, 1, m, squares * (1 / len(maps)))


@routine
def _activate(maps: Array, affine: Array, mask: Array, pool: int, out: Array, slopes: Array) -> None:
    """Batch norm, ELU, pooling and dropout. The mask includes the pooling's 1 / pool.

    `slopes` gets two rows for each of `out`: its derivatives in the batch norm's shift and in its scale.
    """
    for m in range(0, maps.shape[1], lanes(maps)):
        centre, scale, shift = load(affine, CENTRE, m), load(affine, SCALE, m), load(affine, SHIFT, m)
        for i in range(len(mask)):
            above, below, weighted = zero(maps), zero(maps), zero(maps)
            for t in range(i * pool, (i + 1) * pool):
                centred = load(maps, t, m) - centre
                normed = centred * scale + shift
                curved = expm1(at_least(at_most(normed, 0), -80))  # ELU's slope is one more than this
                above += at_least(normed, 0)
                below += curved
                weighted += curved * centred + centred
            kept = load(mask, i, m)
            store(out, i, m, (above + below) * kept)
            store(slopes, 2 * i, m, (below + pool) * kept)
            store(slopes, 2 * i + 1, m, weighted * kept)


@routine
def _affine_sums(slopes: Array, grad: Array, sums: Array) -> None:
    """The gradient at the batch norm's output, summed against 1 and against the centred maps."""
    for m in range(0, grad.shape[1], lanes(grad)):
        plain, weighted = zero(grad), zero(grad)
        for i in range(len(grad)):
            plain += load(grad, i, m) * load(slopes, 2 * i, m)
            weighted += load(grad, i, m) * load(slopes, 2 * i + 1, m)
        store(sums, 0, m, plain)
        store(sums, 1, m, weighted)


@routine
def _activate_backward(maps: Array, affine: Array, mask: Array, pool: int, grad: Array, out: Array) -> None:
    """The maps' gradient, once the batch's `_affine_sums` have set the offset and the slope."""
    for m in range(0, maps.shape[1], lanes(maps)):
        centre, scale, shift = load(affine, CENTRE, m), load(affine, SCALE, m), load(affine, SHIFT, m)
        offset, slope = load(affine, OFFSET, m), load(affine, SLOPE, m)
        for i in range(len(mask) + 1):  # the last round takes the pooling's remainder
            incoming = load(grad, i, m) * load(mask, i, m) * scale if i < len(mask) else zero(maps)
            for t in range(i * pool, min((i + 1) * pool, len(maps))):
                centred = load(maps, t, m) - centre
                value = incoming * expm1(at_least(at_most(centred * scale + shift, 0), -80)) + incoming
                store(out, t, m, value + (centred * slope + offset))


@routine
def _padded(like: Array, n_rows: int, n_taps: int, lead: int) -> tuple[Array, Array]:
    """Zeros for `correlate` to read, and the rows of them to fill."""
    whole = scratch(like, n_rows + 2 * n_taps + BLOCK, like.shape[-1])
    return whole, whole[lead : lead + n_rows]


@kernel
def mix_and_filter(start: int, stop: int, x: Array, filters: Filters, filtered: Array, moments: Array) -> None:
    taps = filters.temporal
    padded, mixed = _padded(taps, x.shape[2], len(taps), len(taps) // 2)
    for b in range(start, stop):
        multiply(x[b].T, filters.spatial, mixed)
        correlate(padded, taps, filtered[b])
        _moments(filtered[b], moments[b])


@kernel
def separable(
    start: int, stop: int, filtered: Array, affine: Array, mask: Array, pool: int, filters: Filters,
    pooled: Array, slopes: Array, combined: Array, moments: Array,
) -> None:  # fmt: skip
    taps = filters.depthwise
    smoothed, lead = scratch(taps, combined.shape[1], taps.shape[1]), len(taps) // 2
    for b in range(start, stop):
        _activate(filtered[b], affine, mask[b], pool, pooled[b, lead:], slopes[b])
        correlate(pooled[b], taps, smoothed)
        multiply(smoothed, filters.pointwise, combined[b])
        _moments(combined[b], moments[b])


@kernel
def finish(combined: Array, affine: Array, mask: Array, pool: int, out: Array, slopes: Array) -> None:
    """`out` is (batch, maps, times), without the padding lanes."""
    maps = scratch(affine, mask.shape[1], mask.shape[2])
    for b in range(len(combined)):
        _activate(combined[b], affine, mask[b], pool, maps, slopes[b])
        for m in range(out.shape[1]):
            for t in range(out.shape[2]):
                out[b, m, t] = maps[t, m]


@kernel
def finish_backward(slopes: Array, grad: Array, d_out: Array, sums: Array) -> None:
    for b in range(len(grad)):
        for m in range(d_out.shape[2]):
            for t in range(d_out.shape[1]):
                d_out[b, t, m] = grad[b, m, t] if m < grad.shape[1] else 0
        _affine_sums(slopes[b], d_out[b], sums[b])


@kernel
def separable_backward(
    start: int, stop: int, slopes: Array, combined: Array, affine: Array, mask: Array, pool: int, d_out: Array,
    filters: Filters, pooled: Array, d_pooled: Array, d_depthwise: Array, d_pointwise: Array, sums: Array,
) -> None:  # fmt: skip
    taps, (_, length, width) = filters.depthwise, combined.shape
    padded, d_smoothed = _padded(taps, length, len(taps), (len(taps) - 1) // 2)
    smoothed, d_combined = scratch(taps, length, width), scratch(taps, length, width)
    for b in range(start, stop):
        _activate_backward(combined[b], affine, mask[b], pool, d_out[b], d_combined)
        correlate(pooled[b], taps, smoothed)
        multiply(smoothed.T, d_combined, d_pointwise[b])
        multiply(d_combined, filters.pointwise_transposed, d_smoothed)
        correlate(pooled[b], d_smoothed, d_depthwise[b])
        correlate(padded, filters.depthwise_reversed, d_pooled[b])
        _affine_sums(slopes[b], d_pooled[b], sums[b])


@kernel
def mix_and_filter_backward(
    start: int, stop: int, filtered: Array, affine: Array, mask: Array, pool: int, d_pooled: Array,
    x: Array, filters: Filters, d_spatial: Array, d_temporal: Array,
) -> None:  # fmt: skip
    taps = filters.temporal
    padded, mixed = _padded(taps, x.shape[2], len(taps), len(taps) // 2)
    d_padded, d_filtered = _padded(taps, filtered.shape[1], len(taps), (len(taps) - 1) // 2)
    for b in range(start, stop):
        multiply(x[b].T, filters.spatial, mixed)
        _activate_backward(filtered[b], affine, mask[b], pool, d_pooled[b], d_filtered)
        correlate(padded, d_filtered, d_temporal[b])
        correlate(d_padded, filters.temporal_reversed, mixed)  # now its gradient
        multiply(x[b], mixed, d_spatial[b])


@kernel
def dropout_mask(seed: int, rate: float, value: float, out: Array) -> None:
    """`value` or, with probability `rate`, zero: from a hash of the seed and the position (MurmurHash3's finaliser)."""
    threshold, low, high = np.uint32(rate * 2.0**32), np.uint32(seed), np.uint32(seed >> 32)
    for i in range(len(out)):
        bits = np.uint32(np.uint32(i) * np.uint32(0x9E3779B1) + low)
        bits = np.uint32((bits ^ (bits >> np.uint32(16)) ^ high) * np.uint32(0x85EBCA6B))
        bits = np.uint32((bits ^ (bits >> np.uint32(13))) * np.uint32(0xC2B2AE35))
        out[i] = value if np.uint32(bits ^ (bits >> np.uint32(16))) >= threshold else 0
