"""Which torch devices can be used."""

import logging
import warnings
from functools import cache

import torch

from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing

log = logging.getLogger("qeegnet")


def present_gpus() -> list[str]:
    """Those that torch sees. It may still be unable to drive them."""
    if torch.cuda.is_available():
        return [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return ["mps"] if torch.backends.mps.is_available() else []


@cache
def fault_of(gpu: str) -> str | None:
    """Why it cannot compute, as when torch was built for newer cards or needs a newer driver."""
    try:
        with warnings.catch_warnings(), foreign_call():
            warnings.simplefilter("ignore")
            ones = torch.ones(2, 2, device=gpu)
            (ones @ ones).sin().sum().item()
    except (ForeignError, RuntimeError) as error:
        return first_line(error)
    return None


def usable_gpus(name: str = "auto") -> list[str]:
    """The GPUs that can compute: all, those of one kind, or the one that is named."""
    named = [gpu for gpu in present_gpus() if name in ("auto", gpu, gpu.partition(":")[0])]
    return [gpu for gpu in named if fault_of(gpu) is None]


def note_faults() -> None:
    for gpu in present_gpus():
        if fault := fault_of(gpu):
            log.warning("torch %s cannot drive %s (%s), so it is left out.", torch.__version__, gpu, fault)


def choose_device(name: str) -> torch.device:
    """`auto` takes the first GPU that works. A device that is asked for and missing is an error."""
    if name == "cpu":
        return torch.device("cpu")
    if usable := usable_gpus(name):
        return torch.device(usable[0])
    if name == "auto":
        note_faults()
        return torch.device("cpu")
    faults = [fault for gpu in present_gpus() if gpu.startswith(name) and (fault := fault_of(gpu))]
    reason = f" ({faults[0]})" if faults else ""
    raise InputError(
        f"device={name} is not available to torch {torch.__version__} here{reason}. "
        f"Use one of: {listing(['cpu', *usable_gpus()])}."
    )
