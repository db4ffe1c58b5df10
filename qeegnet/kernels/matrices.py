"""Matrices whose width is a whole number of registers, and the two products that all kernels rest on."""

import numpy as np

from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.simd import BLOCK, VECTOR_BYTES, lanes, load, load_block, spread_block, store, zero, zero_block


@kernel
def aligned(like: np.ndarray, n_trials: int, n_rows: int, width: int) -> np.ndarray:
    """An uninitialised array that starts on a cache line. A register across two lines loads at half speed."""
    size = n_trials * n_rows * width
    raw = np.empty(size + lanes(like), like.dtype)
    start = -np.int64(raw.ctypes.data) % VECTOR_BYTES // like.itemsize
    return raw[start : start + size].reshape(n_trials, n_rows, width)


@routine
def scratch(like: np.ndarray, n_rows: int, width: int) -> np.ndarray:
    """An aligned matrix of zeros, of the dtype of the matrix `like`."""
    matrix = aligned(like, 1, n_rows, width)[0]
    for row in range(n_rows):
        for column in range(0, width, lanes(like)):
            store(matrix, row, column, zero(like))
    return matrix


@routine
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out = left @ right. `left` may have any strides, and `right` spare rows."""
    for column in range(0, out.shape[1], lanes(out)):
        for row in range(0, len(out), BLOCK):
            total = zero_block(out)
            for k in range(left.shape[1]):
                total += spread_block(left, row, k) * load(right, k, column)
            store(out, row, column, total)


@routine
def correlate(signal: np.ndarray, taps: np.ndarray, out: np.ndarray) -> None:
    """out[t] = sum of taps[k] * signal[t + k], column by column. `signal` needs BLOCK spare rows at its end."""
    for column in range(0, out.shape[1], lanes(out)):
        for t in range(0, len(out), BLOCK):
            total = zero_block(out)
            for k in range(len(taps)):
                total += load_block(signal, t + k, column) * load(taps, k, column)
            store(out, t, column, total)


# Both go a cache line of columns at a time. Rows of 1,024 values would otherwise evict each other's lines.


@routine
def add_to_lanes(rows: np.ndarray, places: np.ndarray, table: np.ndarray) -> None:
    """table[places[j], i] += rows[i, j]"""
    for start in range(0, len(places), 16):
        for i in range(len(rows)):
            for j in range(start, min(start + 16, len(places))):
                table[np.uint64(places[np.uint64(j)]), np.uint64(i)] += rows[np.uint64(i), np.uint64(j)]


@routine
def from_lanes(table: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """rows[i, j] = table[places[j], i]"""
    for start in range(0, len(places), 16):
        for i in range(len(rows)):
            for j in range(start, min(start + 16, len(places))):
                rows[np.uint64(i), np.uint64(j)] = table[np.uint64(places[np.uint64(j)]), np.uint64(i)]
