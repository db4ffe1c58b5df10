"""Where a study's folds run: on which device, and how many at once."""

import logging
import math
import multiprocessing
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from joblib import cpu_count

from qeegnet.errors import first_line
from qeegnet.fitting.network import NetworkFitter
from qeegnet.inference.device import note_faults, present_gpus, usable_gpus
from qeegnet.memory import host_memory
from qeegnet.messages import waiting
from qeegnet.runs.plan import Plan
from qeegnet.runs.settings import RunSettings
from qeegnet.training.batches import free_memory
from qeegnet.training.timing import step_seconds

log = logging.getLogger("qeegnet")

_WORKER_BYTES = 1.2 * 2**30  # torch, Lightning and the kernels
_GPU_WORKER_BYTES = 2 * 2**30  # on a GPU: its context, a batch's activations, and some trials
_MOST_PER_GPU = {"cuda": 4, "mps": 2}
_WORKER_SECONDS = 8  # of work, for each process, to be worth its start
_SECONDS_WORTH_TIMING = 30
_STEP_OVERHEAD = 2e-3  # seconds of Lightning and the optimiser, which the direct path on a CPU saves
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


class Worker(NamedTuple):
    n_threads: int
    gpu: str | None = None  # work for a GPU goes only to a worker that has one

    def environment(self) -> dict[str, str]:
        """A worker sees only its own card."""
        values = dict.fromkeys(_THREAD_VARIABLES, str(self.n_threads))
        if self.gpu and self.gpu.startswith("cuda:"):
            index = int(self.gpu.removeprefix("cuda:"))
            visible = os.environ.get("CUDA_VISIBLE_DEVICES")
            values["CUDA_VISIBLE_DEVICES"] = visible.split(",")[index] if visible else str(index)
        return values


def count_cores() -> int:
    """As many as have memory for a worker."""
    cores = min(cpu_count(), int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0] or cpu_count()))
    return max(1, min(cores, int(0.8 * host_memory() / _WORKER_BYTES)))


def device_in_worker(plan: Plan) -> str:
    """A local worker sees only one card, whatever its number here."""
    return plan.device if plan.settings.executor == "slurm" else plan.device.partition(":")[0]


def gpu_places(device: str) -> list[str]:
    """Each GPU once for every worker that fits on it, in turns."""
    rooms = {}
    for gpu in usable_gpus(device):
        fitting = int(free_memory(torch.device(gpu)) / _GPU_WORKER_BYTES)
        rooms[gpu] = max(1, min(fitting, _MOST_PER_GPU[torch.device(gpu).type]))
    return [gpu for turn in range(max(rooms.values(), default=0)) for gpu, room in rooms.items() if turn < room]


def choose_workers(settings: RunSettings, devices: Sequence[str], seconds: float) -> list[Worker]:
    """For works on these devices, one each, that are guessed to take so many `seconds` in all."""
    on_gpus = [device for device in devices if device != "cpu"]
    places = gpu_places(on_gpus[0]) if on_gpus and settings.executor == "local" else []
    if settings.jobs and not (places and settings.device == "auto"):  # only a GPU that the user named may be crowded
        n_workers = n_with_gpu = min(settings.jobs, len(devices))
    else:
        n_with_gpu = min(len(places), len(on_gpus))
        most = settings.jobs or min(count_cores(), int(seconds / _WORKER_SECONDS))
        n_workers = min(most, n_with_gpu + len(devices) - len(on_gpus))
    if n_workers < 1 or multiprocessing.current_process().daemon:  # as in a Pool, where it may start no process
        n_workers = 1
    gpus = [places[i % len(places)] if places and i < n_with_gpu else None for i in range(n_workers)]
    return [Worker(max(1, cpu_count() // n_workers), gpu) for gpu in gpus]


def with_devices(plans: Sequence[Plan], earlier: Sequence[str | None], repeats: int = 1) -> list[Plan]:
    """Pipelines run on the CPU. Networks share one device, and a run that has begun keeps its `earlier` one."""
    settings = plans[0].settings
    networks = [plan for plan in plans if plan.fitter.can_use_gpu]
    device = settings.device
    if device == "auto" and settings.executor == "local" and networks:
        kept = [name for plan, name in zip(plans, earlier, strict=True) if name and plan.fitter.can_use_gpu]
        device = kept[0] if kept and _can_be_kept(kept[0]) else _faster(networks, repeats)
    return [replace(plan, device=device if plan.fitter.can_use_gpu else "cpu") for plan in plans]


def _can_be_kept(device: str) -> bool:
    """A run that began on SLURM has recorded `auto`, which is no choice yet."""
    return device == "cpu" or (device != "auto" and bool(usable_gpus(device)))


@waiting("Finding out whether the GPU or the CPU is faster")
def _faster(plans: Sequence[Plan], repeats: int) -> str:
    settings = plans[0].settings
    n_fits = repeats * sum(len(plan.jobs) for plan in plans)
    n_cores = min(settings.jobs or count_cores(), n_fits)
    seconds = [repeats * len(plan.jobs) * plan.seconds for plan in plans]
    is_meant_for_a_gpu = settings.recipe.compile or settings.recipe.precision != "32-true"
    if not present_gpus() or (sum(seconds) / n_cores < _SECONDS_WORTH_TIMING and not is_meant_for_a_gpu):
        return "cpu"
    note_faults()
    if not (gpus := usable_gpus()):
        return "cpu"
    kind, plan = gpus[0].partition(":")[0], plans[seconds.index(max(seconds))]
    if is_meant_for_a_gpu:
        return kind
    if not plan.is_on_own_engines:
        return "cpu"  # where PennyLane runs, and no timing calls a device

    fitter = cast(NetworkFitter, plan.fitter)
    with torch.random.fork_rng([]):
        network = fitter.build()
    size, n_places = fitter.batch_size, min(len(gpu_places(kind)), n_cores)
    try:
        alone, fourfold = (step_seconds(network, fitter.shape, n, gpus[0]) for n in (size, 4 * size))
    except (RuntimeError, TypeError) as error:  # MPS refuses float64 with a TypeError
        log.warning("%s cannot train this network (%s), so the CPU does.", gpus[0], first_line(error))
        return "cpu"
    # A step waits for its launches or, once workers have filled the GPU, for their arithmetic.
    on_gpu = max(alone + _STEP_OVERHEAD, math.ceil(n_places / len(gpus)) * fourfold / 4)
    on_cpu = _cpu_step_seconds(fitter, network, n_cores) + (_STEP_OVERHEAD if fitter.needs_threads else 0)
    log.info(
        "A step takes %.1f ms on %s, %d at a time, and %.1f ms on the CPU, %d at a time.",
        *(1e3 * on_gpu, kind, n_places, 1e3 * on_cpu, n_cores),
    )
    return kind if math.ceil(n_fits / n_places) * on_gpu < math.ceil(n_fits / n_cores) * on_cpu else "cpu"


def _cpu_step_seconds(fitter: NetworkFitter, network: torch.nn.Module, n_workers: int) -> float:
    """The time of a training step on the CPU, with one worker's share of the threads."""
    threads = torch.get_num_threads()
    torch.set_num_threads(max(1, threads // n_workers))
    try:
        return step_seconds(network, fitter.shape, fitter.batch_size, "cpu")
    finally:
        torch.set_num_threads(threads)
