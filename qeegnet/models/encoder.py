"""Backbones that wrap another module, and the memory by which a frozen one meets each trial only once."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

_MOST_BYTES = 2**31


class Encoder(nn.Module):
    """What `encode` gives stays as it is while the backbone is frozen. `norm` then brings it to unit size."""

    output_shape: tuple[int, ...]
    norm: nn.Module
    memory: "FeatureMemory | None" = None

    def encode(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def recall(self, x: Tensor) -> Tensor:
        known = None if self.memory is None else self.memory.recall(x)
        return self.encode(x) if known is None else known

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.recall(x))


class FeatureMemory:
    """What a fixed function has made of trials, by the hash of each. So an augmented trial is simply unknown."""

    def __init__(self) -> None:
        self.features: dict[bytes, Tensor] = {}
        self.n_bytes = 0

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @torch.no_grad()
    def learn(self, encode: Callable[[Tensor], Tensor], batches: Iterable[Tensor], device: torch.device) -> None:
        """As many as fit."""
        for x in batches:
            keys = [_hash(trial) for trial in x]
            if self.n_bytes < _MOST_BYTES and not all(key in self.features for key in keys):
                features = encode(x.to(device)).cpu().clone()  # a view may hold on to much more
                for key, own in zip(keys, features, strict=True):
                    self.features.setdefault(key, own)
                self.n_bytes += features.nbytes

    def recall(self, x: Tensor) -> Tensor | None:
        """None unless it knows all of the batch."""
        found = [self.features.get(_hash(trial)) for trial in x.cpu()]
        known = [features for features in found if features is not None]
        return torch.stack(known).to(x.device) if known and len(known) == len(found) else None


@torch.no_grad()
def identity_of(encoder: Encoder, x: Tensor) -> str | None:
    """Equal for encoders with the same weights and the same answer to `x`, in evaluation mode.

    None if a trial's features depend on chance or on its batch, and so cannot be remembered.
    """
    together, alone = encoder.encode(x), encoder.encode(x[:1])
    if not torch.allclose(together[:1], alone, atol=1e-4 * float(alone.abs().max())):
        return None
    weights = [value for name, value in encoder.state_dict().items() if not _is_of_the_head(name)]
    return hashlib.sha256(b"".join(map(_hash, [together, *weights]))).hexdigest()


def _is_of_the_head(name: str) -> bool:
    return name.startswith(("norm.", "model.final_layer."))


def _hash(values: Tensor) -> bytes:
    return hashlib.sha256(values.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data).digest()
