"""The fused backbone as one autograd node."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qeegnet.kernels import refuse_second_derivatives
from qeegnet.models.eegnet.fused.passes import Pass, Views, trained_tensors
from qeegnet.models.eegnet.layers import EEGNetLayers


def run_fused(backbone: EEGNetLayers, x: Tensor) -> Tensor:
    state = Pass(Views.of(backbone), np.ascontiguousarray(x.numpy(force=True)))
    if not (backbone.training and torch.is_grad_enabled()):
        return torch.from_numpy(state.forward())
    return _Fused.apply(state, x, *trained_tensors(backbone))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, state: Pass, x: Tensor, *weights: Tensor) -> Tensor:
        ctx.state = state
        ctx.save_for_backward(x, *weights)
        return torch.from_numpy(state.forward())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        _, *weights = ctx.saved_tensors  # raises if any was changed in place since the forward pass
        grads = ctx.state.backward(np.ascontiguousarray(grad.numpy(force=True)))
        return None, None, *(torch.from_numpy(g.reshape(w.shape)) for g, w in zip(grads, weights, strict=True))
