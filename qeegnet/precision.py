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
    """Half precision cannot hold a state vector, so a circuit steps out of autocast.

    TF32 keeps no more digits. No block can switch it off for a backward pass, so under it a circuit runs in float64.
    """
    if kernels_serve(x, weights) and not torch.is_autocast_enabled("cpu"):
        return run(x, weights, *arguments)
    dtype = torch.float64 if torch.float64 in (x.dtype, weights.dtype) else torch.float32
    within = torch.float64 if x.device.type not in ("cpu", "mps") and _products_are_rounded() else dtype
    with without_autocast(x):
        return run(x.to(within), weights.to(within), *arguments).to(dtype)


def _products_are_rounded() -> bool:
    try:
        return torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it has been set for one back end
        return True
