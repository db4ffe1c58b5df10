"""Tables of cosines and sines, with a row for each angle and a lane for each sample.

An angle is its scale times the value at its slot, in one row of a sample's inputs, the weights and pi.
"""

import numpy as np

from qeegnet.kernels.jit import routine
from qeegnet.kernels.matrices import scratch
from qeegnet.kernels.simd import lanes, store, zero

Array = np.ndarray


@routine
def shared_angles(slots: Array, scales: Array, inputs: Array, weights: Array) -> tuple[Array, Array]:
    """New tables, with the rows filled in that all samples share."""
    cos, sin = scratch(inputs, len(slots), lanes(inputs)), scratch(inputs, len(slots), lanes(inputs))
    for row, slot in enumerate(slots - inputs.shape[1]):
        if slot >= 0:
            angle = scales[row] * (weights[slot] if slot < len(weights) else np.pi)
            store(cos, row, 0, zero(cos) + np.cos(angle))
            store(sin, row, 0, zero(sin) + np.sin(angle))
    return cos, sin


@routine
def fill_angles(slots: Array, scales: Array, tile: Array, cos: Array, sin: Array) -> None:
    """The other rows, for one register's worth of samples."""
    for row, slot in enumerate(slots):
        if slot < tile.shape[1]:
            for lane in range(len(tile)):
                angle = tile.dtype.type(tile[lane, slot] * scales[row])
                cos[row, lane], sin[row, lane] = np.cos(angle), np.sin(angle)
