"""One batch through the circuit's or the formulas' kernels and back, on arrays."""

import numpy as np

from qeegnet.kernels.simd import VECTOR_BYTES
from qeegnet.kernels.threads import in_parallel
from qeegnet.quantum.compiled import formula_kernels, kernels
from qeegnet.quantum.compiled.formula_kernels import Tables
from qeegnet.quantum.compiled.program import Program

Array = np.ndarray

_MOST_KEPT_BYTES = 2**21  # final states of up to this size are kept, which saves the backward pass a run


class CircuitPass:
    """With `n_states`, the amplitudes are squared into that many probabilities."""

    def __init__(self, program: Program, n_states: int = 0) -> None:
        self.program, self.n_states = program, n_states
        self.cost = 3 * len(program.slots) << program.n_bits

    def forward(self, inputs: Array, weights: Array) -> Array:
        program, self.inputs, self.weights = self.program, inputs, weights
        self.n_tiles = -(-len(inputs) * inputs.itemsize // VECTOR_BYTES)
        n_rows = (1 << program.n_bits) + 2 * len(program.slots)
        fits = self.n_tiles * n_rows * VECTOR_BYTES <= _MOST_KEPT_BYTES
        self.kept = np.empty((self.n_tiles if fits else 0, n_rows, VECTOR_BYTES // inputs.itemsize), inputs.dtype)
        out = np.empty((len(inputs), len(program.observed) or len(program.exits)), inputs.dtype)
        in_parallel(kernels.forward, self.n_tiles, self.cost, program, inputs, weights, out, self.kept)
        if not self.n_states:
            return out
        self.amplitudes = out.reshape(len(inputs), out.shape[1] // self.n_states, self.n_states)
        return np.einsum("bps,bps->bs", self.amplitudes, self.amplitudes)

    def backward(self, incoming: Array) -> tuple[Array, Array]:
        """The gradients of the inputs and the weights."""
        inputs, weights = self.inputs, self.weights
        if self.n_states:
            incoming = (2 * incoming[:, None] * self.amplitudes).reshape(len(inputs), len(self.program.exits))
        d_inputs, d_weights = np.empty_like(inputs), np.zeros((self.n_tiles, len(weights)), inputs.dtype)
        arguments = self.program, inputs, weights, self.kept, incoming, d_inputs, d_weights
        in_parallel(kernels.backward, self.n_tiles, 4 * self.cost, *arguments)
        return d_inputs, np.add.reduce(d_weights)


class FormulasPass:
    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    def forward(self, columns: Array, weights: Array) -> Array:
        self.columns, self.weights = columns, weights
        out = np.empty((len(columns), len(self.tables.outputs)), columns.dtype)
        formula_kernels.forward(self.tables, columns, weights, out)
        return out

    def backward(self, incoming: Array) -> tuple[Array, Array]:
        d_columns, d_weights = np.empty_like(self.columns), np.zeros_like(self.weights)
        formula_kernels.backward(self.tables, self.columns, self.weights, incoming, d_columns, d_weights)
        return d_columns, d_weights
