"""Runs a Program. A state is (amplitudes, lanes): each lane of a register is another sample.

The backward pass is adjoint differentiation: it takes the final state, kept or computed again, and undoes the
circuit step by step on that state and on its gradient together. So it holds two states, whatever the depth.
A tile is one register's worth of samples.
"""

import numpy as np

from qeegnet.kernels.angles import fill_angles, shared_angles
from qeegnet.kernels.jit import kernel, routine
from qeegnet.kernels.matrices import add_to_lanes, from_lanes, multiply, scratch
from qeegnet.kernels.simd import (
    lane_sum,
    lanes,
    load,
    load_apart,
    load_block,
    load_column,
    parity,
    store,
    store_apart,
    times_block,
    zero,
)
from qeegnet.quantum.compiled.program import Program

Array = np.ndarray


@routine
def _gather(state: Array, base: int, offsets: Array, patch: Array) -> None:
    for i in range(len(offsets) if len(offsets) < len(state) else 0):
        store(patch, i, 0, load(state, base ^ offsets[i], 0))


@routine
def _scatter(state: Array, base: int, offsets: Array, patch: Array) -> None:
    for i in range(len(offsets) if len(offsets) < len(state) else 0):
        store(state, base ^ offsets[i], 0, load(patch, i, 0))


@routine
def _copy(source: Array, target: Array) -> None:
    for row in range(len(source)):
        store(target, row, 0, load(source, row, 0))


@routine
def _identities(like: Array, count: int) -> Array:
    """Matrices of 8 x 8, one below the other. Each column is a state of three bits, in a lane of its own."""
    columns = scratch(like, 8 * count, max(8, lanes(like)))
    for row in range(len(columns)):
        columns[row, row % 8] = 1
    return columns


@routine
def _matrices(program: Program, cos: Array, sin: Array) -> Array:
    """(matrices, 2, 64): each one, and its transpose, which undoes it."""
    columns, factors, n_steps = _identities(cos, len(program.matrices)), program.factors, len(program.steps)
    for f in range(len(factors)):
        c, s, flip, first = load(cos, n_steps + f, 0), load(sin, n_steps + f, 0), factors[f, 0], 8 * factors[f, 2]
        for a in range(first, first + 8):
            for j in range(0, 0 if parity(a & factors[f, 1]) else 8, lanes(cos)):
                u, v = load(columns, a, j), load(columns, a ^ flip, j)
                store(columns, a, j, c * u - s * v)
                store(columns, a ^ flip, j, s * u + c * v)
    matrices = np.empty((len(program.matrices), 2, 64), cos.dtype)
    for m in range(len(matrices)):
        for i in range(8):
            for j in range(8):
                matrices[m, 0, 8 * i + j] = matrices[m, 1, 8 * j + i] = columns[8 * m + i, j]
    return matrices


@routine
def _shift(matrix: Array, base: int) -> int:
    """To the index at which a matrix's three bits are zero, in the patch at this base."""
    return matrix[parity(base & matrix[8]) + 2 * parity(base & matrix[9]) + 4 * parity(base & matrix[10])]


@routine
def _evolve(
    program: Program, inputs: Array, cos: Array, sin: Array, matrices: Array, state: Array, patch: Array
) -> None:
    store(state, 0, 0, zero(state) + (0 if len(program.entries) else 1))
    for g in range(program.n_opening):
        c, s = load(cos, g, 0), load(sin, g, 0)
        for a in range(1 << g):
            amplitude = load(state, a, 0)
            store(state, a, 0, c * amplitude)
            store(state, a + (1 << g), 0, s * amplitude)
    for a in range(1 << program.n_opening, len(state)):
        store(state, a, 0, zero(state))
    add_to_lanes(inputs, program.entries, state)

    patch = patch if len(patch) < len(state) else state
    for segment, inner in enumerate(program.inner):
        offsets, base = program.offsets[segment], 0
        while base < len(state):
            _gather(state, base, offsets, patch)
            for g in range(program.bounds[segment], program.bounds[segment + 1]):
                flip, m, firsts = program.steps[g, 0], program.steps[g, 2], program.firsts[g]
                if m >= 0:
                    eight, matrix = program.matrices[m], matrices[m, 0]
                    shift = _shift(eight, base)
                    for i in range(len(patch) // 8):
                        a = firsts[i] ^ shift
                        store_apart(patch, a, eight, times_block(matrix, load_apart(patch, a, eight)))
                    continue
                c, s = load(cos, g, 0), load(sin, g, 0) * (1 - 2 * parity(base & program.steps[g, 1]))
                for i in range(len(firsts)):
                    a = firsts[i]
                    u, v = load(patch, a, 0), load(patch, a ^ flip, 0)
                    store(patch, a, 0, c * u - s * v)
                    store(patch, a ^ flip, 0, s * u + c * v)
            _scatter(state, base, offsets, patch)
            base = ((base | inner) + 1) & ~inner


@routine
def _undo_matrix(
    eight: Array, inverse: Array, firsts: Array, shift: int, patch: Array, other: Array, sums: Array
) -> None:
    """Adds to `sums` the outer product of the gradient and the state, from which `through_matrices` goes on."""
    for row in range(0, 8, 2):
        total, following = load_block(sums, 8 * row, 0), load_block(sums, 8 * row + 8, 0)
        for i in range(len(patch) // 8):
            a = firsts[i] ^ shift
            amplitudes = load_apart(patch, a, eight)
            total += amplitudes * load(other, a ^ eight[row], 0)
            following += amplitudes * load(other, a ^ eight[row + 1], 0)
        store(sums, 8 * row, 0, total)
        store(sums, 8 * row + 8, 0, following)
    for i in range(len(patch) // 8):
        a = firsts[i] ^ shift
        store_apart(patch, a, eight, times_block(inverse, load_apart(patch, a, eight)))
        store_apart(other, a, eight, times_block(inverse, load_apart(other, a, eight)))


@routine
def _unwind(
    program: Program, cos: Array, sin: Array, matrices: Array, state: Array, adjoint: Array, patch: Array, grads: Array
) -> None:
    """Adds each rotation's gradient to its slot of `grads`, whose last rows are the matrices'."""
    patch, other = (patch, scratch(state, len(patch), lanes(state))) if len(patch) < len(state) else (state, adjoint)
    for segment in range(len(program.inner) - 1, -1, -1):
        offsets, inner, base = program.offsets[segment], program.inner[segment], 0
        while base < len(state):
            _gather(state, base, offsets, patch)
            _gather(adjoint, base, offsets, other)
            for g in range(program.bounds[segment + 1] - 1, program.bounds[segment] - 1, -1):
                flip, m, firsts = program.steps[g, 0], program.steps[g, 2], program.firsts[g]
                if m >= 0:
                    eight, sums = program.matrices[m], grads[len(grads) - 64 * (len(matrices) - m) :]
                    _undo_matrix(eight, matrices[m, 1], firsts, _shift(eight, base), patch, other, sums)
                    continue
                direction = 1 - 2 * parity(base & program.steps[g, 1])
                c, s, total = load(cos, g, 0), load(sin, g, 0) * direction, zero(state)
                for i in range(len(firsts)):
                    a = firsts[i]
                    u, v = load(patch, a, 0), load(patch, a ^ flip, 0)
                    du, dv = load(other, a, 0), load(other, a ^ flip, 0)
                    total += dv * u - du * v
                    store(patch, a, 0, c * u + s * v)
                    store(patch, a ^ flip, 0, c * v - s * u)
                    store(other, a, 0, c * du + s * dv)
                    store(other, a ^ flip, 0, c * dv - s * du)
                slot = program.slots[g]
                store(grads, slot, 0, load(grads, slot, 0) + total * (direction * program.scales[g]))
            _scatter(state, base, offsets, patch)
            _scatter(adjoint, base, offsets, other)
            base = ((base | inner) + 1) & ~inner

    for g in range(program.n_opening - 1, -1, -1):
        c, s, bit, total = load(cos, g, 0), load(sin, g, 0), 1 << g, zero(state)
        for a in range(bit):
            u, v, du, dv = load(state, a, 0), load(state, a + bit, 0), load(adjoint, a, 0), load(adjoint, a + bit, 0)
            total += dv * u - du * v
            store(state, a, 0, c * u + s * v)
            store(adjoint, a, 0, c * du + s * dv)
        slot = program.slots[g]
        store(grads, slot, 0, load(grads, slot, 0) + total * program.scales[g])


@routine
def _eigenvalues(program: Program, like: Array) -> Array:
    """(observables, patch): those of the diagonal ones in the first patch. In any other, a row may be negated."""
    values = np.empty((len(program.observed), program.offsets.shape[1]), like.dtype)
    for o in range(len(values)):
        for i in range(values.shape[1]):
            values[o, i] = 0 if program.observed[o, 0] else 1 - 2 * parity(i & program.observed[o, 1])
    return values


@routine
def _observe(observed: Array, eigenvalues: Array, state: Array, patch: Array, out: Array) -> None:
    sums, totals = scratch(out, len(observed), lanes(out)), scratch(out, len(observed), lanes(out))
    for base in range(0, len(state), len(patch)):
        for i in range(len(patch)):
            store(patch, i, 0, load(state, base + i, 0) * load(state, base + i, 0))
        multiply(eigenvalues, patch, sums)
        for o in range(len(observed)):
            store(totals, o, 0, load(totals, o, 0) + load(sums, o, 0) * (1 - 2 * parity(base & observed[o, 1])))
    for o in range(len(observed)):
        flip, sign, total = observed[o, 0], observed[o, 1], load(totals, o, 0)
        for a in range(len(state) if flip else 0):
            total += load(state, a, 0) * (1 - 2 * parity(a & sign)) * load(state, a ^ flip, 0)
        store(totals, o, 0, total * observed[o, 2])
        for lane in range(len(out)):
            out[lane, o] = totals[o, lane]


@routine
def _seed(observed: Array, eigenvalues: Array, state: Array, patch: Array, incoming: Array, adjoint: Array) -> None:
    """The gradient of the state, from that of the expectations."""
    given, signed = scratch(state, len(observed), lanes(state)), scratch(state, len(observed), lanes(state))
    for lane in range(len(incoming)):
        for o in range(len(observed)):
            given[o, lane] = 2 * observed[o, 2] * incoming[lane, o]
    for base in range(0, len(state), len(patch)):
        for o in range(len(observed)):
            store(signed, o, 0, load(given, o, 0) * (1 - 2 * parity(base & observed[o, 1])))
        multiply(eigenvalues.T, signed, patch)
        for i in range(len(patch)):
            store(adjoint, base + i, 0, load(patch, i, 0) * load(state, base + i, 0))
    for o in range(len(observed)):
        flip, sign, factor = observed[o, 0], observed[o, 1], load(given, o, 0)
        for a in range(len(state) if flip else 0):
            store(adjoint, a, 0, load(adjoint, a, 0) + factor * (1 - 2 * parity(a & sign)) * load(state, a ^ flip, 0))


@kernel
def forward(start: int, stop: int, program: Program, inputs: Array, weights: Array, out: Array, kept: Array) -> None:
    """`kept` has room for each tile's final state and its steps' cosines and sines, or for none."""
    width, eigenvalues, size, n_steps = lanes(out), _eigenvalues(program, out), 1 << program.n_bits, len(program.steps)
    state, patch = scratch(out, size, width), scratch(out, eigenvalues.shape[1], width)
    cos, sin = shared_angles(program.slots, program.scales, inputs, weights)
    matrices = _matrices(program, cos, sin)
    for first in range(start * width, stop * width, width):
        tile = inputs[first : first + width]
        fill_angles(program.slots, program.scales, tile, cos, sin)
        _evolve(program, tile, cos, sin, matrices, state, patch)
        if len(kept):
            _copy(state, kept[first // width])
            _copy(cos[:n_steps], kept[first // width, size:])
            _copy(sin[:n_steps], kept[first // width, size + n_steps :])
        if len(eigenvalues):
            _observe(program.observed, eigenvalues, state, patch, out[first : first + width])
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
    d_shared: Array,
) -> None:
    """`d_shared` gets a row per tile: the weights, pi, and each matrix's 64 sums."""
    width, eigenvalues, n_inputs = lanes(inputs), _eigenvalues(program, inputs), inputs.shape[1]
    size, n_steps = 1 << program.n_bits, len(program.steps)
    state, adjoint = scratch(inputs, size, width), scratch(inputs, size, width)
    patch = scratch(inputs, eigenvalues.shape[1], width)
    cos, sin = shared_angles(program.slots, program.scales, inputs, weights)
    matrices = _matrices(program, cos, sin)
    for first in range(start * width, stop * width, width):
        tile, grads = inputs[first : first + width], scratch(inputs, n_inputs + d_shared.shape[1], width)
        if len(kept):
            _copy(kept[first // width, :size], state)
            _copy(kept[first // width, size : size + n_steps], cos)
            _copy(kept[first // width, size + n_steps :], sin)
        else:
            fill_angles(program.slots, program.scales, tile, cos, sin)
            _evolve(program, tile, cos, sin, matrices, state, patch)
        if len(eigenvalues):
            _seed(program.observed, eigenvalues, state, patch, incoming[first : first + width], adjoint)
        for a, place in enumerate(program.exits):
            store(adjoint, a, 0, load_column(incoming[first:], 0, place))
            for lane in range(len(tile), width):  # which hold no sample
                adjoint[a, lane] = 0
        _unwind(program, cos, sin, matrices, state, adjoint, patch, grads)
        for i, a in enumerate(program.entries):
            store(grads, i, 0, load(adjoint, a, 0))
        from_lanes(grads, np.arange(n_inputs), d_inputs[first : first + width])
        for i in range(d_shared.shape[1]):
            d_shared[first // width, i] = lane_sum(load(grads, n_inputs + i, 0))


@kernel
def through_matrices(program: Program, inputs: Array, weights: Array, d_shared: Array) -> None:
    """Takes the batch's outer products back to the weights, by undoing each matrix's rotations on their columns."""
    cos, sin = shared_angles(program.slots, program.scales, inputs, weights)
    state, adjoint = _identities(cos, len(program.matrices)), _identities(cos, len(program.matrices))
    for row in range(len(adjoint)):
        for j in range(8):
            adjoint[row, j] = d_shared[len(weights) + 1 + 8 * row + j]
    factors = program.factors
    for f in range(len(factors) - 1, -1, -1):
        g, flip, first = len(program.steps) + f, factors[f, 0], 8 * factors[f, 2]
        c, s, total = load(cos, g, 0), load(sin, g, 0), zero(cos)
        for a in range(first, first + 8):
            for j in range(0, 0 if parity(a & factors[f, 1]) else 8, lanes(cos)):
                u, v, du, dv = (
                    load(state, a, j),
                    load(state, a ^ flip, j),
                    load(adjoint, a, j),
                    load(adjoint, a ^ flip, j),
                )
                total += dv * u - du * v
                store(state, a, j, c * u + s * v)
                store(state, a ^ flip, j, c * v - s * u)
                store(adjoint, a, j, c * du + s * dv)
                store(adjoint, a ^ flip, j, c * dv - s * du)
        d_shared[program.slots[g] - inputs.shape[1]] += lane_sum(total) * program.scales[g]
