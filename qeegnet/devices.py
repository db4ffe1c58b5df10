"""The devices that torch can compute on. "GPU" stands for any accelerator that torch has registered.

Computing on a GPU opens it, which takes some of its memory and, in exclusive mode, locks other processes out. Each
function here says whether it does that.
"""

import json
import logging
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

import torch

from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing
from qeegnet.memory import host_memory

log = logging.getLogger("qeegnet")

OWN_GPU = "QEEGNET_GPU"  # in a worker's environment: the only one that it may use
_OLDEST_DRIVERS = {13: 580, 12: 525, 11: 450}  # NVIDIA's, for each major version of CUDA
_OLDEST_FOR_CUDA_13 = 7.5  # a card's compute capability


class Card(NamedTuple):
    """What opening a GPU has shown."""

    name: str  # such as "cuda:0"
    free_bytes: int = 0
    fault: str | None = None  # why it cannot compute
    is_exclusive: bool = False  # it admits one process at a time


def present_gpus(name: str = "auto") -> list[str]:
    """The GPUs that torch sees: all, those of one kind, or the one that is named. It opens none."""
    with warnings.catch_warnings(action="ignore"):  # of an old driver, which `why_no_gpu` explains
        kind = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    if kind is None:
        return []
    gpus = [f"{kind.type}:{index}" for index in range(torch.accelerator.device_count())]
    return [gpu for gpu in gpus if name in ("auto", gpu, kind.type) and os.environ.get(OWN_GPU, gpu) == gpu]


def opened(gpu: str) -> Card:
    """Open a GPU in this process, and compute on it."""
    try:
        with warnings.catch_warnings(action="ignore"), foreign_call():
            ones = torch.ones(2, 2, device=gpu)
            (ones @ ones).sin().sum().item()
            return Card(gpu, free_memory(torch.device(gpu)), is_exclusive=gpu.startswith("cuda") and _are_exclusive())
    except (ForeignError, RuntimeError) as error:
        return Card(gpu, fault=first_line(error))


def opened_elsewhere(gpus: Sequence[str]) -> list[Card]:
    """Open each GPU in a process that then ends, so that this one holds none. They are as a worker would find them."""
    done = subprocess.run(
        [sys.executable, "-m", __name__, *gpus],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
    )
    with suppress(IndexError, ValueError):
        return [Card(*card) for card in json.loads(done.stdout.splitlines()[-1])]
    return [Card(gpu, fault="the process that tried it died") for gpu in gpus]


def named_device(name: str) -> torch.device:
    """The CPU, or the first GPU of this name that torch sees. It opens none."""
    if name == "cpu":
        return torch.device("cpu")
    if gpus := present_gpus(name):
        return torch.device(gpus[0])
    raise unavailable(name, [])


def choose_device(name: str) -> torch.device:
    """Open the first GPU of this name that works. If there is none, `auto` is the CPU, and any other name an error."""
    name, faulty = "cpu" if str(name).startswith("cpu") else str(name), []  # a torch.device may be given
    for card in map(opened, [] if name == "cpu" else present_gpus(name)):
        if card.fault is None:
            return torch.device(card.name)
        faulty.append(card)
    if name not in ("auto", "cpu"):
        raise unavailable(name, faulty)
    if name == "auto" and (reason := why_no_gpu(faulty)):
        log.warning("No GPU is used: %s", reason)
    return torch.device("cpu")


def unavailable(name: str, faulty: Sequence[Card]) -> InputError:
    others = [gpu for gpu in present_gpus() if gpu not in {card.name for card in faulty}]
    reason = why_no_gpu(faulty) or f"torch {torch.__version__} sees no such device."
    return InputError(f"device={name} is not available: {reason} Use one of: {listing(['cpu', *others])}.")


def why_no_gpu(faulty: Sequence[Card] = ()) -> str | None:
    """Why torch cannot use this machine's cards, and which build could. None if there is no sign of one."""
    advice = _advice_on_builds() if faulty or not present_gpus() else None
    if not faulty:
        return advice
    faults = "; ".join(f"{card.name} ({card.fault})" for card in faulty)
    return f"torch {torch.__version__} cannot use {faults}." + (f" {advice[0].upper()}{advice[1:]}" if advice else "")


def _advice_on_builds() -> str | None:
    """Torch says only that it has no GPU, so NVIDIA's own program is asked what there is."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not shutil.which("nvidia-smi"):
        return None
    try:
        (card, driver), *_ = _ask_nvidia("name,driver_version")
        newest = max(
            (cuda for cuda, oldest in _OLDEST_DRIVERS.items() if int(driver.split(".")[0]) >= oldest), default=0
        )
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
    capability = None
    with suppress(OSError, ValueError, subprocess.SubprocessError):  # an older driver does not know this field
        capability = min(float(value) for value, *_ in _ask_nvidia("compute_cap"))
    fitting = min(newest, 12) if capability and capability < _OLDEST_FOR_CUDA_13 else newest
    built = int(torch.version.cuda.split(".")[0]) if torch.version.cuda else None
    if built is None:
        cause = f"this machine has a card ({card}), but torch {torch.__version__} is built without CUDA."
    elif built > newest:
        cause = f"torch {torch.__version__} is built for CUDA {built}, which the driver {driver} is too old for."
    elif built > fitting:
        cause = f"torch {torch.__version__} is built for CUDA {built}, which no longer serves this card ({card})."
    elif present_gpus():
        return None
    else:
        return f"this machine has a card ({card}) that torch does not see. Check CUDA_VISIBLE_DEVICES and the driver."
    if fitting < 12:
        return (
            f"{cause} Update the driver to {_OLDEST_DRIVERS[13]} or later, or install torch 2.7 for CUDA 11.8 (cu118)."
        )
    build = "13.0 (cu130)" if fitting == 13 else "12.6 (cu126)"
    return f"{cause} Install torch's build for CUDA {build}, with the command that pytorch.org gives for it."


def _are_exclusive() -> bool:
    """Whether any of NVIDIA's cards is in exclusive mode. Its program numbers them otherwise than CUDA may."""
    with suppress(OSError, subprocess.SubprocessError):
        return any("exclusive" in mode.lower() for mode, *_ in _ask_nvidia("compute_mode"))
    return False


def _ask_nvidia(fields: str) -> list[list[str]]:
    """A row for each card."""
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    answer = subprocess.run(command, capture_output=True, text=True, check=True, timeout=20).stdout
    return [[field.strip() for field in line.split(",")] for line in answer.splitlines()]


def free_memory(gpu: torch.device) -> int:
    """The bytes that are free on a GPU, which this opens. One that does not say is taken to share the host's."""
    module = torch.get_device_module(gpu)
    if hasattr(module, "mem_get_info"):
        return module.mem_get_info(gpu)[0]
    if hasattr(module, "recommended_max_memory"):  # MPS
        return module.recommended_max_memory() - module.current_allocated_memory()
    return host_memory() // 2


def gpu_property(device: torch.device, name: str) -> Any:
    """Such as "name" or "total_memory", or None where torch does not know it. It opens no GPU."""
    properties = getattr(torch.get_device_module(device), "get_device_properties", None)
    return getattr(properties(device), name, None) if properties else None


def return_unused_memory(device: torch.device) -> None:
    """Let other processes have what torch keeps for later. It opens no GPU."""
    if empty_cache := getattr(torch.get_device_module(device), "empty_cache", None):
        empty_cache()


def own_random_numbers(device: torch.device) -> AbstractContextManager[None]:
    """After this block, torch's generators on the CPU and on the device are as they were before it."""
    return (
        torch.random.fork_rng([]) if device.type == "cpu" else torch.random.fork_rng([device], device_type=device.type)
    )


if __name__ == "__main__":
    print(json.dumps([opened(gpu) for gpu in sys.argv[1:]]))
