"""The first batch norm's statistics, from the input's lagged products. Its twin is `filtered_moments`.

For a kernel w, the filtered signal's second moment is w' R w, where R is the Toeplitz matrix of the
summed autocorrelation, less the outputs that the padding cuts off at each end. The mean row is
taken out first and filtered directly, so that an offset cancels nothing.
"""

import numpy as np

from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.matrices import aligned, correlate, multiply, scratch
from qeegnet.kernels.simd import BLOCK, VECTOR_BYTES, lanes, load, load_column, store
from qeegnet.kernels.threads import in_parallel

Array = np.ndarray


def temporal_moments(rows: Array, taps: Array) -> tuple[Array, Array, Array]:
    """Mean and variance of `rows` under each column of `taps`, and the variance's gradient in the taps."""
    length, width = len(taps), VECTOR_BYTES // rows.itemsize
    n_groups = -(-len(rows) // width)
    centre, products = np.zeros(rows.shape[1], rows.dtype), aligned(rows, n_groups, length, width)
    _mean_row(rows, centre)
    in_parallel(_lagged_products, n_groups, rows.shape[1] * (length + 30), rows, centre, products)
    mean, variance, gradient = np.zeros(taps.shape[1]), np.zeros(taps.shape[1]), np.zeros(taps.shape)
    _combine(rows, centre, products, taps, mean, variance, gradient)
    return mean, variance, gradient


@kernel
def _mean_row(rows: Array, out: Array) -> None:
    """Of the differences from the first row, which an offset does not swamp."""
    n_times, width = rows.shape[1], lanes(rows)
    sums, whole = scratch(rows, 1, -(-n_times // width) * width), n_times // width * width
    for r in range(len(rows)):
        for t in range(0, whole, width):
            store(sums, 0, t, load(sums, 0, t) + (load(rows, r, t) - load(rows, 0, t)))
        for t in range(whole, n_times):
            sums[0, t] += rows[r, t] - rows[0, t]
    for t in range(n_times):
        out[t] = sums[0, t] / len(rows) + rows[0, t]


@kernel
def _lagged_products(start: int, stop: int, rows: Array, centre: Array, out: Array) -> None:
    """Each lane takes one row, and correlates it with itself."""
    n_times, width = rows.shape[1], lanes(rows)
    columns = scratch(rows, n_times + out.shape[1] + BLOCK, width)
    for group in range(start, stop):
        first = group * width
        count = min(width, len(rows) - first)
        for t in range(n_times):
            store(columns, t, 0, load_column(rows, first, t) - centre[t])
        for lane in range(count, width):
            for t in range(n_times):
                columns[t, lane] = 0
        correlate(columns, columns[:n_times], out[group])


@routine
def _total(register: Array) -> float:
    total = 0.0
    for lane in range(lanes(register)):
        total += register[lane]
    return total


@routine
def _edge_products(rows: Array, centre: Array, cut: int) -> Array:
    """The Gram matrices of the first `cut` samples, and of the last `cut` backwards, one above the other."""
    n_times, width = rows.shape[1], -(-cut // lanes(rows)) * lanes(rows)
    edge, grams = scratch(rows, len(rows), width), scratch(rows, 2 * width, width)
    for side in range(2):
        for r in range(len(rows)):
            row, target = rows[r], edge[r]
            for i in range(min(cut, n_times)):
                t = np.uint64(n_times - 1 - i if side else i)
                target[i] = row[t] - centre[t]
        multiply(edge.T, edge, grams[side * width : (side + 1) * width])
    return grams


@kernel
def _combine(
    rows: Array, centre: Array, by_lane: Array, taps: Array, mean: Array, variance: Array, gradient: Array
) -> None:
    length, width = taps.shape
    padding, cut = length // 2, (length - 1) // 2
    n_out = len(centre) + 2 * padding - length + 1

    # The deviations from the mean row. Cut-off outputs sum along the diagonals of an edge's Gram matrix.
    products, grams = np.zeros((length, length)), _edge_products(rows, centre, cut)
    lagged = np.zeros(length)
    for group in by_lane:
        for lag in range(length):
            lagged[lag] += _total(group[lag])
    for i in range(length):
        for j in range(length):
            products[i, j] = lagged[abs(i - j)]
    for side in range(2):
        lost = np.zeros((cut + 1, cut + 1))
        for i in range(cut):
            for j in range(cut):
                lost[i + 1, j + 1] = lost[i, j] + grams[side * grams.shape[1] + i, j]
                if side:
                    products[cut - 1 - i, cut - 1 - j] -= lost[i + 1, j + 1]
                else:
                    products[length - cut + i, length - cut + j] -= lost[i + 1, j + 1]
    for i in range(length):
        for j in range(length):
            weight = 2 * products[i, j] / (len(rows) * n_out)
            for m in range(width):
                gradient[i, m] += weight * taps[j, m]

    # The mean row itself.
    padded, filtered = scratch(rows, n_out + length + BLOCK, width), scratch(rows, n_out, width)
    for t in range(len(centre)):
        for m in range(width):
            padded[padding + t, m] = centre[t]
    correlate(padded, taps, filtered)
    for t in range(n_out):
        for m in range(width):
            mean[m] += filtered[t, m] / n_out
    for t in range(n_out):
        for m in range(width):
            filtered[t, m] -= mean[m]
            variance[m] += filtered[t, m] * filtered[t, m] / n_out
    of_centre = scratch(rows, length, width)
    correlate(padded, filtered, of_centre)
    for i in range(length):
        for m in range(width):
            variance[m] += gradient[i, m] * taps[i, m] / 2
            gradient[i, m] += 2 * of_centre[i, m] / n_out
