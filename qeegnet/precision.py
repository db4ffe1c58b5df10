"""Steps that half precision would ruin."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def without_autocast(tensor: torch.Tensor) -> AbstractContextManager[Any]:
    return nullcontext() if tensor.is_meta else torch.autocast(tensor.device.type, enabled=False)
