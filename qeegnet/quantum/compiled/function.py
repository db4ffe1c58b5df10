"""The compiled engine, and compiled formulas, as autograd nodes.

The kernels have no second derivatives. Where those are asked for, or many gradients at once as by
`jacobian(vectorize=True)`, the backward pass runs the plain twin.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qeegnet.kernels import refuse_second_derivatives
from qeegnet.quantum.circuit import Circuit
from qeegnet.quantum.compiled.formula_kernels import tables_of
from qeegnet.quantum.compiled.passes import CircuitPass, FormulasPass, NoisyPass
from qeegnet.quantum.compiled.program import translate
from qeegnet.quantum.formulas import Formulas
from qeegnet.quantum.noise import Noisy

Twin = Callable[[Tensor, Tensor], Tensor]


def run_compiled(
    circuit: Circuit, inputs: Tensor, weights: Tensor, twin: Twin | None = None, axes: tuple[str, ...] = ()
) -> Tensor:
    """(batch, inputs) and weights of any shape -> (batch, observed or amplitudes)"""
    return _apply(CircuitPass(translate(circuit, inputs.shape[1], weights.numel(), axes)), twin, inputs, weights)


def compiled_probabilities(circuit: Circuit, inputs: Tensor, weights: Tensor, twin: Twin) -> Tensor:
    """Of the basis states, (batch, 2 ** n_qubits)."""
    program = translate(replace(circuit, observed=None), inputs.shape[1], weights.numel())
    return _apply(CircuitPass(program, 2**circuit.n_qubits), twin, inputs, weights)


def run_noisy(noisy: Noisy, inputs: Tensor, weights: Tensor) -> Tensor:
    return _apply(NoisyPass(noisy), noisy.in_plain_torch, inputs, weights)


def run_formulas(formulas: Formulas, columns: Tensor, weights: Tensor, twin: Twin) -> Tensor:
    """(batch, columns) and weights of any shape -> (batch, outputs)"""
    return _apply(FormulasPass(tables_of(formulas)), twin, columns, weights)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, batch: Any, twin: Twin | None, x: Tensor, weights: Tensor) -> Tensor:
        ctx.run = batch, twin, x, weights
        # Copies, which are safe from changes in place.
        return torch.from_numpy(batch.forward(_array(x).copy(), _array(weights).flatten()))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        batch, twin, x, weights = ctx.run
        if torch.is_grad_enabled() or not torch._C._has_storage(grad):
            return None, None, *_plain_gradients(grad, twin, x, weights)
        d_x, d_weights = batch.backward(np.ascontiguousarray(_array(grad)))
        return None, None, torch.from_numpy(d_x), torch.from_numpy(d_weights.reshape(weights.shape))


def _array(tensor: Tensor) -> np.ndarray:
    """Gradients are off, so this needs no `detach`."""
    return tensor.numpy(force=tensor.is_neg())


@torch.enable_grad()
def _plain_gradients(grad: Tensor, twin: Twin | None, *arguments: Tensor) -> list[Tensor | None]:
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
_apply = super(torch.autograd.Function, _Compiled).apply
