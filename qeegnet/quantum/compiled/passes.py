"""One batch through the circuit's or the formulas' kernels and back, on arrays."""

import numpy as np

from qeegnet.kernels.matrices import aligned
from qeegnet.kernels.simd import VECTOR_BYTES
from qeegnet.kernels.threads import in_parallel
from qeegnet.quantum.compiled import formula_kernels, kernels, pauli_kernels
from qeegnet.quantum.compiled.formula_kernels import Tables
from qeegnet.quantum.compiled.program import Program
from qeegnet.quantum.noise import Noisy
from qeegnet.quantum.pauli import Sums

Array = np.ndarray

_MOST_KEPT_BYTES = 2**23  # final states of up to this size are kept, which saves the backward pass a run


def _n_tiles(rows: Array) -> int:
    return -(-len(rows) * rows.itemsize // VECTOR_BYTES)


class CircuitPass:
    """With `n_states`, the amplitudes are squared into that many probabilities."""

    def __init__(self, program: Program, n_states: int = 0) -> None:
        self.program, self.n_states = program, n_states
        self.cost = 3 * len(program.slots) << program.n_bits

    def forward(self, inputs: Array, weights: Array) -> Array:
        program, self.inputs, self.weights = self.program, inputs, weights
        self.n_tiles = _n_tiles(inputs)
        n_rows = (1 << program.n_bits) + 2 * len(program.steps)
        fits = self.n_tiles * n_rows * VECTOR_BYTES <= _MOST_KEPT_BYTES
        self.kept = aligned(inputs, self.n_tiles if fits else 0, n_rows, VECTOR_BYTES // inputs.itemsize)
        out = np.empty((len(inputs), len(program.observed) or len(program.exits)), inputs.dtype)
        in_parallel(kernels.forward, self.n_tiles, self.cost, program, inputs, weights, out, self.kept)
        if not self.n_states:
            return out
        self.amplitudes = out.reshape(len(inputs), out.shape[1] // self.n_states, self.n_states)
        return np.einsum("bps,bps->bs", self.amplitudes, self.amplitudes)

    def backward(self, incoming: Array) -> tuple[Array, Array]:
        """The gradients of the inputs and the weights."""
        program, inputs, weights = self.program, self.inputs, self.weights
        if self.n_states:
            incoming = (2 * incoming[:, None] * self.amplitudes).reshape(len(inputs), len(program.exits))
        d_inputs = np.empty_like(inputs)
        d_tiles = np.empty((self.n_tiles, len(weights) + 1 + 64 * len(program.matrices)), inputs.dtype)
        arguments = program, inputs, weights, self.kept, incoming, d_inputs, d_tiles
        in_parallel(kernels.backward, self.n_tiles, 4 * self.cost, *arguments)
        d_shared = np.add.reduce(d_tiles)
        if len(program.matrices):
            kernels.through_matrices(program, inputs, weights, d_shared)
        return d_inputs, d_shared[: len(weights)]


class NoisyPass:
    """Rows go forwards as far as gates take data. If the observables are fewer, they come backwards to meet them."""

    def __init__(self, noisy: Noisy) -> None:
        self.noisy = noisy
        self.shared: Sums | None = None

    def forward(self, inputs: Array, weights: Array) -> Array:
        self.inputs, self.weights, self.ones = inputs, weights, np.ones((len(inputs), 1), inputs.dtype)
        n_observed = len(self.noisy.sums.exits)
        self.own, self.shared = self.noisy.halves if 2 * n_observed < len(inputs) else (self.noisy.sums, None)
        self.reached = np.empty((len(inputs), len(self.own.exits)), inputs.dtype)
        arguments = self.own, inputs, weights, self.ones, self.reached
        in_parallel(pauli_kernels.forward, _n_tiles(inputs), 4 * self.own.bounds[-1], *arguments)
        if self.shared is None:
            return self.reached
        self.observables = self._through_shared(np.zeros((n_observed, len(self.own.exits)), inputs.dtype))[2]
        return self.reached @ self.observables.T

    def backward(self, incoming: Array) -> tuple[Array, Array]:
        if self.shared is None:
            return self._back(self.own, self.inputs, self.ones, incoming)[:2]
        d_inputs, d_weights, _ = self._back(self.own, self.inputs, self.ones, incoming @ self.observables)
        return d_inputs, d_weights + self._through_shared(incoming.T @ self.reached)[1]

    def _through_shared(self, given: Array) -> tuple[Array, Array, Array]:
        """With an observable in each lane."""
        assert self.shared is not None
        no_inputs = np.zeros((len(given), self.inputs.shape[1]), given.dtype)
        return self._back(self.shared, no_inputs, given, np.eye(len(given), dtype=given.dtype))

    def _back(self, sums: Sums, inputs: Array, given: Array, incoming: Array) -> tuple[Array, Array, Array]:
        """The gradients of the inputs, the weights and the given values."""
        d_inputs, d_given = np.empty_like(inputs), np.empty_like(given)
        d_tiles = np.empty((_n_tiles(inputs), len(self.weights)), inputs.dtype)
        arguments = sums, inputs, self.weights, given, incoming, d_inputs, d_tiles, d_given
        in_parallel(pauli_kernels.backward, len(d_tiles), 16 * sums.bounds[-1], *arguments)
        return d_inputs, np.add.reduce(d_tiles), d_given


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
