"""Steps that half precision would ruin."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from qeegnet.kernels import kernels_serve


def without_autocast(tensor: torch.Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if tensor.is_meta else torch.autocast(tensor.device.type, enabled=False)


def in_full_precision(run: Callable[..., Tensor], x: Tensor, weights: Tensor, *arguments: Any) -> Tensor:
    """Half precision cannot hold a state vector, so a circuit steps out of autocast."""
    dtype = torch.float64 if torch.float64 in (x.dtype, weights.dtype) else torch.float32
    if kernels_serve(x, weights) and not torch.is_autocast_enabled("cpu"):
        return run(x, weights, *arguments)
    with without_autocast(x):
        return run(x.to(dtype), weights.to(dtype), *arguments)
