"""The compiled engine, and compiled formulas, as autograd nodes.

The kernels have no second derivatives. Where those are asked for, the backward pass runs the plain twin.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qeegnet.kernels import refuse_second_derivatives
from qeegnet.kernels.simd import VECTOR_BYTES
from qeegnet.kernels.threads import in_parallel
from qeegnet.quantum.circuit import Circuit
from qeegnet.quantum.compiled import formula_kernels, kernels
from qeegnet.quantum.compiled.program import Program, translate
from qeegnet.quantum.formulas import Formulas

Twin = Callable[[Tensor, Tensor], Tensor]


def run_compiled(circuit: Circuit, inputs: Tensor, weights: Tensor, twin: Twin | None = None) -> Tensor:
    """(batch, inputs) and weights of any shape -> (batch, observed or amplitudes)"""
    return _run_circuit(translate(circuit, inputs.shape[1], weights.numel()), 0, twin, inputs, weights)


def compiled_probabilities(circuit: Circuit, inputs: Tensor, weights: Tensor, twin: Twin) -> Tensor:
    """Of the basis states, (batch, 2 ** n_qubits)."""
    program = translate(replace(circuit, observed=None), inputs.shape[1], weights.numel())
    return _run_circuit(program, 2**circuit.n_qubits, twin, inputs, weights)


def run_formulas(formulas: Formulas, columns: Tensor, weights: Tensor, twin: Twin) -> Tensor:
    """(batch, columns) and weights of any shape -> (batch, outputs)"""
    return _run_formulas(formula_kernels.tables_of(formulas), twin, columns, weights)


class _Circuit(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, program: Program, n_states: int, twin: Twin | None, inputs: Tensor, weights: Tensor
    ) -> Tensor:
        """With `n_states`, the amplitudes are squared into that many probabilities."""
        x, w = inputs.numpy(force=True).copy(), weights.numpy(force=True).flatten()  # safe from in-place changes
        n_tiles = -(-len(x) * x.itemsize // VECTOR_BYTES)
        cost = 3 * len(program.slots) << program.n_bits
        out = np.empty((len(x), len(program.observed) or len(program.exits)), x.dtype)
        in_parallel(kernels.forward, n_tiles, cost, program, x, w, out)
        amplitudes = out.reshape(len(x), out.shape[1] // n_states, n_states) if n_states else None
        ctx.run, ctx.plain = (n_tiles, cost, program, x, w, amplitudes), (twin, inputs, weights)
        return torch.from_numpy(out if amplitudes is None else np.einsum("bps,bps->bs", amplitudes, amplitudes))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return None, None, None, *_differentiable_gradients(grad, *ctx.plain)
        n_tiles, cost, program, x, w, amplitudes = ctx.run
        incoming = np.ascontiguousarray(grad.numpy(force=True))
        if amplitudes is not None:
            incoming = (2 * incoming[:, None] * amplitudes).reshape(len(x), len(program.exits))
        d_inputs, d_weights = np.empty_like(x), np.zeros((n_tiles, len(w)), x.dtype)
        in_parallel(kernels.backward, n_tiles, 4 * cost, program, x, w, incoming, d_inputs, d_weights)
        d_weights = np.add.reduce(d_weights).reshape(ctx.plain[2].shape)
        return None, None, None, torch.from_numpy(d_inputs), torch.from_numpy(d_weights)


class _Formulas(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tables: formula_kernels.Tables, twin: Twin, columns: Tensor, weights: Tensor) -> Tensor:
        x, w = columns.numpy(force=True).copy(), weights.numpy(force=True).flatten()
        ctx.run, ctx.plain = (tables, x, w, weights.shape), (twin, columns, weights)
        out = np.empty((len(x), len(tables.outputs)), x.dtype)
        formula_kernels.forward(tables, x, w, out)
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return None, None, *_differentiable_gradients(grad, *ctx.plain)
        tables, x, w, weight_shape = ctx.run
        d_columns, d_weights = np.empty_like(x), np.zeros_like(w)
        formula_kernels.backward(tables, x, w, np.ascontiguousarray(grad.numpy(force=True)), d_columns, d_weights)
        return None, None, torch.from_numpy(d_columns), torch.from_numpy(d_weights.reshape(weight_shape))


def _differentiable_gradients(grad: Tensor, twin: Twin | None, *arguments: Tensor) -> list[Tensor | None]:
    if twin is None:
        refuse_second_derivatives()
    assert twin is not None
    # Through views, so that a weight's way through the inputs is not counted here as well.
    views = [
        tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_() for tensor in arguments
    ]
    outputs = twin(views[0], views[1].flatten())
    return list(torch.autograd.grad(outputs, views, grad, create_graph=True, allow_unused=True))


# Past the Python wrapper of `apply`, which serves only function transforms and costs more than a small circuit.
_run_circuit = super(torch.autograd.Function, _Circuit).apply
_run_formulas = super(torch.autograd.Function, _Formulas).apply
