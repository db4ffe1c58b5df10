"""Where a study's folds run: on which device, and how many at once."""

import logging
import multiprocessing
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from joblib import cpu_count

from qeegnet import devices
from qeegnet.memory import host_memory
from qeegnet.messages import waiting
from qeegnet.runs.plan import Plan
from qeegnet.runs.settings import RunSettings

log = logging.getLogger("qeegnet")

_WORKER_BYTES = 1.2 * 2**30  # torch, Lightning and the kernels
_GPU_WORKER_BYTES = 2 * 2**30  # on a GPU: its context, a batch's activations, and some trials
_FULL_BYTES = 2**29  # a GPU with less than this free, beside a context, gets no work
_MOST_PER_GPU = 4
_WORKER_SECONDS = 8  # of work, for each process, to be worth its start
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


class Worker(NamedTuple):
    n_threads: int
    gpu: str | None = None  # work for a GPU goes only to a worker that has one

    def environment(self) -> dict[str, str]:
        """A worker sees only its own card. CUDA hides the others from every library, such as PennyLane's."""
        values = dict.fromkeys(_THREAD_VARIABLES, str(self.n_threads))
        if self.gpu and self.gpu.startswith("cuda:"):
            index = int(self.gpu.removeprefix("cuda:"))
            visible = os.environ.get("CUDA_VISIBLE_DEVICES")
            values["CUDA_VISIBLE_DEVICES"] = visible.split(",")[index] if visible else str(index)
        elif self.gpu:
            values[devices.OWN_GPU] = self.gpu
        return values


def count_cores() -> int:
    """As many as have memory for a worker."""
    cores = min(cpu_count(), int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0] or cpu_count()))
    return max(1, min(cores, int(0.8 * host_memory() / _WORKER_BYTES)))


def device_in_worker(plan: Plan) -> str:
    """A local worker sees only one card, whatever its number here."""
    return plan.device if plan.settings.executor == "slurm" else plan.device.partition(":")[0]


def device_here(plan: Plan, worker: Worker) -> str:
    """Where this process runs a plan's folds, in the place of its only worker."""
    return plan.device if plan.device == "cpu" else worker.gpu or plan.device


class _Gpus(NamedTuple):
    usable: list[devices.Card]
    faulty: list[devices.Card]
    only_here: bool = False  # no other process can use them


class Placement:
    """The choices of one command. It looks at the GPUs once, and only if some work is for them."""

    def __init__(self, settings: RunSettings) -> None:
        self.settings = settings

    def with_devices(self, plans: Sequence[Plan], earlier: Sequence[str | None]) -> list[Plan]:
        """Under `auto` each plan gets the device that suits its model, or the one that it began on `earlier`."""
        if self.settings.executor != "local":
            return list(plans)
        said: set[str] = set()
        chosen = [
            replace(plan, device=self._choose(plan, began_on, said)) if plan.device == "auto" else plan
            for plan, began_on in zip(plans, earlier, strict=True)
        ]
        if any(plan.device != "cpu" for plan in chosen) and not self._gpus.usable:
            raise devices.unavailable(self.settings.device, self._gpus.faulty)
        return chosen

    def _choose(self, plan: Plan, began_on: str | None, said: set[str]) -> str:
        def say(level: int, text: str) -> None:
            if text not in said:
                said.add(text)
                log.log(level, text)

        if began_on == "cpu":
            return "cpu"
        if not (present := devices.present_gpus()):
            if reason := devices.why_no_gpu():
                say(logging.WARNING, f"No GPU is used: {reason}")
            return "cpu"
        gpu = torch.device(present[0])
        takes_gpu, reason = plan.fitter.suits_gpu(gpu)
        if began_on and began_on.partition(":")[0] == gpu.type:
            takes_gpu, reason = True, "the run began there"
        if takes_gpu and not self._gpus.usable:
            say(logging.WARNING, f"No GPU is used: {devices.why_no_gpu(self._gpus.faulty)}")
            return "cpu"
        taken, other = (gpu.type, "cpu") if takes_gpu else ("cpu", gpu.type)
        say(
            logging.INFO,
            f"{plan.settings.model.name} takes {taken}, as {reason}. To overrule that, add device={other}.",
        )
        return taken

    @cached_property
    def _gpus(self) -> _Gpus:
        present = devices.present_gpus("auto" if self.settings.device == "cpu" else self.settings.device)
        if not present:
            return _Gpus([], [])
        devices.return_unused_memory(torch.device(present[0]))
        with waiting("Looking at the GPUs"):
            cards = devices.opened_elsewhere(present)
        if all(card.fault for card in cards):  # this process may hold one already, or have registered it by itself
            cards = []
            for card in map(devices.opened, present):
                if card.fault is None:
                    return _Gpus([card], [], only_here=True)
                cards.append(card)
        cards = [_unless_full(card) for card in cards]
        usable = sorted((card for card in cards if not card.fault), key=lambda card: -card.free_bytes)
        faulty = [card for card in cards if card.fault]
        for card in faulty if usable else ():
            log.warning("%s is left out: %s.", card.name, card.fault)
        return _Gpus(usable, faulty)

    def workers(self, plans: Sequence[Plan], seconds: float) -> list[Worker]:
        """For works of these plans, one each, that are guessed to take so many `seconds` in all.

        A single worker is this very process.
        """
        settings = self.settings
        n_for_gpus = sum(plan.needs_gpu for plan in plans) if settings.executor == "local" else 0
        places = self._places() if n_for_gpus else []
        if settings.jobs and not (
            places and settings.device == "auto"
        ):  # only a GPU that the user named may be crowded
            n_workers = n_with_gpu = min(settings.jobs, len(plans))
        else:
            n_with_gpu = min(len(places), n_for_gpus)
            most = settings.jobs or min(count_cores(), int(seconds / _WORKER_SECONDS))
            n_workers = min(most, n_with_gpu + len(plans) - n_for_gpus)
        if n_for_gpus and (self._gpus.only_here or not places):
            if n_workers > 1:
                log.warning("No other process can use the GPU, so the folds run here, one at a time.")
            n_workers = 1
        if n_workers < 1 or multiprocessing.current_process().daemon:  # as in a Pool, where it may start no process
            n_workers = 1
        gpus = [places[i % len(places)] if places and i < n_with_gpu else None for i in range(n_workers)]
        return [Worker(max(1, cpu_count() // n_workers), gpu) for gpu in gpus]

    def _places(self) -> list[str]:
        """Each GPU once for every worker that fits on it, in turns, the emptiest first."""
        rooms = {
            card.name: 1 if card.is_exclusive else max(1, min(card.free_bytes // _GPU_WORKER_BYTES, _MOST_PER_GPU))
            for card in self._gpus.usable
        }
        return [gpu for turn in range(max(rooms.values(), default=0)) for gpu, room in rooms.items() if turn < room]


def _unless_full(card: devices.Card) -> devices.Card:
    if card.fault or card.free_bytes >= _FULL_BYTES:
        return card
    return card._replace(fault=f"it is full, with {card.free_bytes / 2**20:.0f} MiB free")
