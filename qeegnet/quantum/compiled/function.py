"""The compiled engine as an autograd node."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qeegnet.kernels import refuse_second_derivatives
from qeegnet.kernels.simd import VECTOR_BYTES
from qeegnet.kernels.threads import in_parallel
from qeegnet.quantum.circuit import Circuit
from qeegnet.quantum.compiled import kernels
from qeegnet.quantum.compiled.program import Program, translate


def run_compiled(circuit: Circuit, inputs: Tensor, weights: Tensor) -> Tensor:
    """(batch, inputs) and weights of any shape -> (batch, observed or amplitudes)"""
    return _apply(translate(circuit, inputs.shape[1], weights.numel()), inputs, weights)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, inputs: Tensor, weights: Tensor) -> Tensor:
        x, w = inputs.numpy(force=True).copy(), weights.numpy(force=True).flatten()  # safe from in-place changes
        n_tiles = -(-len(x) * x.itemsize // VECTOR_BYTES)
        cost = 3 * len(program.slots) << program.n_bits
        ctx.run = n_tiles, cost, program, x, w, weights.shape
        out = np.empty((len(x), len(program.observed) or len(program.exits)), x.dtype)
        in_parallel(kernels.forward, n_tiles, cost, program, x, w, out)
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, Tensor]:
        refuse_second_derivatives()
        n_tiles, cost, program, x, w, weight_shape = ctx.run
        incoming = np.ascontiguousarray(grad.numpy(force=True))
        d_inputs, d_weights = np.empty_like(x), np.zeros((n_tiles, len(w)), x.dtype)
        in_parallel(kernels.backward, n_tiles, 4 * cost, program, x, w, incoming, d_inputs, d_weights)
        return None, torch.from_numpy(d_inputs), torch.from_numpy(np.add.reduce(d_weights).reshape(weight_shape))


# Past the Python wrapper of `apply`, which serves only function transforms and costs more than a small circuit.
_apply = super(torch.autograd.Function, _Compiled).apply
