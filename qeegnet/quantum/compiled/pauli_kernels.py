"""Runs the Sums of a noisy circuit. The table of values has a row for each, and a lane for each sample.

Noise cannot be undone, so the backward pass computes a tile's values again and holds them all.
"""

import numpy as np

from qeegnet.kernels.angles import fill_angles, shared_angles
from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.matrices import add_to_lanes, from_lanes, scratch
from qeegnet.kernels.simd import lane_sum, lanes, load, store, zero
from qeegnet.quantum.pauli import Sums

Array = np.ndarray


@routine
def _evaluate(sums: Sums, tile: Array, given: Array, cos: Array, sin: Array, values: Array) -> None:
    parents, factors = sums.parents, sums.factors
    fill_angles(sums.slots, sums.scales, tile, cos, sin)
    for k in range(sums.bounds[0]):
        store(values, k, 0, zero(values))
    add_to_lanes(given, np.arange(sums.bounds[0]), values)
    for level in range(len(sums.slots)):
        c, s = load(cos, level, 0), load(sin, level, 0)
        for k in range(np.uint64(sums.bounds[level]), np.uint64(sums.bounds[level + 1])):
            u, v = load(values, parents[k, 0], 0) * factors[k, 0], load(values, parents[k, 1], 0) * factors[k, 1]
            store(values, k, 0, c * u + s * v)


@kernel
def forward(start: int, stop: int, sums: Sums, inputs: Array, weights: Array, given: Array, out: Array) -> None:
    width = lanes(out)
    values = scratch(out, sums.bounds[-1], width)
    cos, sin = shared_angles(sums.slots, sums.scales, inputs, weights)
    for first in range(start * width, stop * width, width):
        _evaluate(sums, inputs[first : first + width], given[first : first + width], cos, sin, values)
        from_lanes(values, sums.exits, out[first : first + width])


@kernel
def backward(
    start: int,
    stop: int,
    sums: Sums,
    inputs: Array,
    weights: Array,
    given: Array,
    incoming: Array,
    d_inputs: Array,
    d_weights: Array,
    d_given: Array,
) -> None:
    """`d_weights` gets a row per tile."""
    width, n_inputs, parents, factors = lanes(inputs), inputs.shape[1], sums.parents, sums.factors
    values, adjoint = scratch(inputs, sums.bounds[-1], width), scratch(inputs, sums.bounds[-1], width)
    cos, sin = shared_angles(sums.slots, sums.scales, inputs, weights)
    for first in range(start * width, stop * width, width):
        grads = scratch(inputs, n_inputs + len(weights) + 1, width)
        _evaluate(sums, inputs[first : first + width], given[first : first + width], cos, sin, values)
        add_to_lanes(incoming[first : first + width], sums.exits, adjoint)
        for level in range(len(sums.slots) - 1, -1, -1):
            c, s, of_cos, of_sin = load(cos, level, 0), load(sin, level, 0), zero(values), zero(values)
            for k in range(np.uint64(sums.bounds[level]), np.uint64(sums.bounds[level + 1])):
                a, b = parents[k, 0], parents[k, 1]
                du, dv = load(adjoint, k, 0) * factors[k, 0], load(adjoint, k, 0) * factors[k, 1]
                of_cos += du * load(values, a, 0)
                of_sin += dv * load(values, b, 0)
                store(adjoint, a, 0, load(adjoint, a, 0) + c * du)
                store(adjoint, b, 0, load(adjoint, b, 0) + s * dv)
                store(adjoint, k, 0, zero(values))  # for the next tile
            slot = sums.slots[level]
            store(grads, slot, 0, load(grads, slot, 0) + (c * of_sin - s * of_cos) * sums.scales[level])
        from_lanes(adjoint, np.arange(sums.bounds[0]), d_given[first : first + width])
        for k in range(sums.bounds[0]):
            store(adjoint, k, 0, zero(values))
        from_lanes(grads, np.arange(n_inputs), d_inputs[first : first + width])
        for i in range(len(weights)):
            d_weights[first // width, i] = lane_sum(load(grads, n_inputs + i, 0))
