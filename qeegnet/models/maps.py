"""Feature maps: what a backbone hands to a head, of shape (batch, n_maps, length)."""

from collections.abc import Sequence

import torch
from torch import Tensor


def as_maps(features: Sequence[Tensor]) -> Tensor:
    """Features of any shape as maps. A flat vector is cut into equal maps of 8 to 48 values, if it can be."""
    parts = []
    for part in features:
        size = part.shape[1:].numel()
        length = part.shape[2:].numel()
        if length == 1:
            length = next((length for length in range(48, 7, -1) if size % length == 0), size)
        parts.append(part.reshape(len(part), -1, length))
    return torch.cat(parts, 1)
