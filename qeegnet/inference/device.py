"""Which torch device to use."""

from collections.abc import Callable

import torch

from qeegnet.errors import InputError


def choose_device(name: str) -> torch.device:
    """`auto` takes CUDA or MPS when present. A device that is asked for and missing is an error."""
    present: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
        "cpu": lambda: True,
    }
    if name == "auto":
        return torch.device(next(kind for kind, is_present in present.items() if is_present()))
    if not present.get(name.partition(":")[0], bool)():
        raise InputError(f"device={name} is not available to torch {torch.__version__} here. Use device=cpu.")
    return torch.device(name)
