"""Runs a Program. A state is (amplitudes, lanes): each lane of a register is another sample.

The backward pass is adjoint differentiation: it takes the final state, kept or computed again, and undoes the
circuit gate by gate on that state and on its gradient together. So it holds two states, whatever the depth.
A tile is one register's worth of samples.
"""

import numpy as np

from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.matrices import add_to_lanes, from_lanes, multiply, scratch
from qeegnet.kernels.simd import lanes, load, load_column, parity, store, zero
from qeegnet.quantum.compiled.program import Program

Array = np.ndarray


@routine
def _gather(state: Array, base: int, offsets: Array, block: Array) -> None:
    for i in range(len(offsets)):
        store(block, i, 0, load(state, base ^ offsets[i], 0))


@routine
def _scatter(state: Array, base: int, offsets: Array, block: Array) -> None:
    for i in range(len(offsets)):
        store(state, base ^ offsets[i], 0, load(block, i, 0))


@routine
def _evolve(program: Program, inputs: Array, cos: Array, sin: Array, state: Array, block: Array) -> None:
    store(state, 0, 0, zero(state) + (0 if len(program.entries) else 1))
    for g, bit in enumerate(program.opening):
        c, s = load(cos, g, 0), load(sin, g, 0)
        for a in range(bit):
            amplitude = load(state, a, 0)
            store(state, a, 0, c * amplitude)
            store(state, a + bit, 0, s * amplitude)
    for a in range(1 << len(program.opening), len(state)):
        store(state, a, 0, zero(state))
    add_to_lanes(inputs, program.entries, state)

    for segment, inner in enumerate(program.inner):
        offsets, base = program.offsets[segment], 0
        while base < len(state):
            _gather(state, base, offsets, block)
            for g in range(program.bounds[segment], program.bounds[segment + 1]):
                c, s = load(cos, g, 0), load(sin, g, 0) * (1 - 2 * parity(base & program.signs[g]))
                flip, firsts = program.flips[g], program.firsts[g]
                for i in range(len(firsts)):
                    a = firsts[i]
                    u, v = load(block, a, 0), load(block, a ^ flip, 0)
                    store(block, a, 0, c * u - s * v)
                    store(block, a ^ flip, 0, s * u + c * v)
            _scatter(state, base, offsets, block)
            base = ((base | inner) + 1) & ~inner


@routine
def _unwind(program: Program, cos: Array, sin: Array, state: Array, adjoint: Array, block: Array, grads: Array) -> None:
    """Adds each rotation's gradient to its slot of `grads`."""
    other = scratch(state, len(block), lanes(state))
    for segment in range(len(program.inner) - 1, -1, -1):
        offsets, inner, base = program.offsets[segment], program.inner[segment], 0
        while base < len(state):
            _gather(state, base, offsets, block)
            _gather(adjoint, base, offsets, other)
            for g in range(program.bounds[segment + 1] - 1, program.bounds[segment] - 1, -1):
                direction = 1 - 2 * parity(base & program.signs[g])
                c, s = load(cos, g, 0), load(sin, g, 0) * direction
                flip, firsts, total = program.flips[g], program.firsts[g], zero(state)
                for i in range(len(firsts)):
                    a = firsts[i]
                    u, v = load(block, a, 0), load(block, a ^ flip, 0)
                    du, dv = load(other, a, 0), load(other, a ^ flip, 0)
                    total += dv * u - du * v
                    store(block, a, 0, c * u + s * v)
                    store(block, a ^ flip, 0, c * v - s * u)
                    store(other, a, 0, c * du + s * dv)
                    store(other, a ^ flip, 0, c * dv - s * du)
                slot = program.slots[g]
                store(grads, slot, 0, load(grads, slot, 0) + total * (direction * program.scales[g]))
            _scatter(state, base, offsets, block)
            _scatter(adjoint, base, offsets, other)
            base = ((base | inner) + 1) & ~inner

    for g in range(len(program.opening) - 1, -1, -1):
        c, s, bit, total = load(cos, g, 0), load(sin, g, 0), program.opening[g], zero(state)
        for a in range(bit):
            u, v, du, dv = load(state, a, 0), load(state, a + bit, 0), load(adjoint, a, 0), load(adjoint, a + bit, 0)
            total += dv * u - du * v
            store(state, a, 0, c * u + s * v)
            store(adjoint, a, 0, c * du + s * dv)
        slot = program.slots[g]
        store(grads, slot, 0, load(grads, slot, 0) + total * program.scales[g])


@routine
def _eigenvalues(program: Program, like: Array) -> Array:
    """(observables, block): those of the first block. In any other block, a row may be negated."""
    values = np.empty((len(program.observed), program.offsets.shape[1]), like.dtype)
    for o, mask in enumerate(program.observed):
        for i in range(values.shape[1]):
            values[o, i] = 1 - 2 * parity(i & mask)
    return values


@routine
def _angles(program: Program, inputs: Array, weights: Array, cos: Array, sin: Array) -> None:
    """Fill in each rotation's half angle for a tile of inputs."""
    n_inputs = inputs.shape[1]
    for g, slot in enumerate(program.slots):
        if slot < n_inputs:
            for lane in range(len(inputs)):
                half = inputs.dtype.type(inputs[lane, slot] * program.scales[g])
                cos[g, lane], sin[g, lane] = np.cos(half), np.sin(half)
        else:
            shared = program.scales[g] * (weights[slot - n_inputs] if slot - n_inputs < len(weights) else np.pi)
            store(cos, g, 0, zero(cos) + np.cos(shared))
            store(sin, g, 0, zero(sin) + np.sin(shared))


@routine
def _parts(program: Program, whole: Array) -> tuple[Array, Array, Array]:
    """The state, and each rotation's cosine and sine."""
    size, n_rotations = 1 << program.n_bits, len(program.slots)
    return whole[:size], whole[size : size + n_rotations], whole[size + n_rotations :]


@routine
def _copy(source: Array, target: Array) -> None:
    for row in range(len(source)):
        store(target, row, 0, load(source, row, 0))


@kernel
def forward(start: int, stop: int, program: Program, inputs: Array, weights: Array, out: Array, kept: Array) -> None:
    """`kept` has room for each tile's final state and angles, or for none."""
    width, eigenvalues = lanes(out), _eigenvalues(program, out)
    whole, block = scratch(out, kept.shape[1], width), scratch(out, eigenvalues.shape[1], width)
    state, cos, sin = _parts(program, whole)
    sums = scratch(out, len(eigenvalues), width)
    for first in range(start * width, stop * width, width):
        tile, totals = inputs[first : first + width], scratch(out, len(eigenvalues), width)
        _angles(program, tile, weights, cos, sin)
        _evolve(program, tile, cos, sin, state, block)
        if len(kept):
            _copy(whole, kept[first // width])
        for base in range(0, len(state) if len(eigenvalues) else 0, len(block)):
            for i in range(len(block)):
                store(block, i, 0, load(state, base + i, 0) * load(state, base + i, 0))
            multiply(eigenvalues, block, sums)
            for o, mask in enumerate(program.observed):
                store(totals, o, 0, load(totals, o, 0) + load(sums, o, 0) * (1 - 2 * parity(base & mask)))
        for lane in range(len(tile)):
            for o in range(len(totals)):
                out[first + lane, o] = totals[o, lane]
        for a, place in enumerate(program.exits):
            for lane in range(len(tile)):
                out[first + lane, place] = state[a, lane]


@kernel
def backward(
    start: int,
    stop: int,
    program: Program,
    inputs: Array,
    weights: Array,
    kept: Array,
    incoming: Array,
    d_inputs: Array,
    d_weights: Array,
) -> None:
    """`d_weights` gets a row per tile."""
    width, eigenvalues, n_inputs = lanes(inputs), _eigenvalues(program, inputs), inputs.shape[1]
    whole, block = scratch(inputs, kept.shape[1], width), scratch(inputs, eigenvalues.shape[1], width)
    state, cos, sin = _parts(program, whole)
    adjoint, signed = scratch(inputs, len(state), width), scratch(inputs, len(eigenvalues), width)
    for first in range(start * width, stop * width, width):
        tile, grads = inputs[first : first + width], scratch(inputs, n_inputs + len(weights) + 1, width)
        if len(kept):
            _copy(kept[first // width], whole)
        else:
            _angles(program, tile, weights, cos, sin)
            _evolve(program, tile, cos, sin, state, block)
        for base in range(0, len(state) if len(eigenvalues) else 0, len(block)):
            for o, mask in enumerate(program.observed):
                for lane in range(len(tile)):
                    signed[o, lane] = incoming[first + lane, o] * (2 - 4 * parity(base & mask))
            multiply(eigenvalues.T, signed, block)
            for i in range(len(block)):
                store(adjoint, base + i, 0, load(block, i, 0) * load(state, base + i, 0))
        for a, place in enumerate(program.exits):
            store(adjoint, a, 0, load_column(incoming[first:], 0, place))
        _unwind(program, cos, sin, state, adjoint, block, grads)
        for i, a in enumerate(program.entries):
            store(grads, i, 0, load(adjoint, a, 0))
        from_lanes(grads, np.arange(n_inputs), d_inputs[first : first + width])
        for lane in range(len(tile)):
            for i in range(len(weights)):
                d_weights[first // width, i] += grads[n_inputs + i, lane]
