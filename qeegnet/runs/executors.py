"""Where work runs: in local processes, through joblib's loky, or as SLURM job arrays, through submitit.

Work is any picklable function of no arguments. An executor turns a list of them into futures.
"""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import psutil
import torch
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import BrokenProcessPool

from qeegnet.errors import InputError, RunError, first_line
from qeegnet.memory import host_memory
from qeegnet.runs.settings import RunSettings

Work = Callable[[], Any]

_WORKER_BYTES = 1.2 * 2**30  # torch, Lightning and the kernels
_WORKER_SECONDS = 15  # of work, for each process, to be worth its start
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


class Executor(Protocol):
    def poll(self) -> Iterator[tuple[int, Any]]:
        """The works that have ended since the last call: each one's index, and its result or exception."""

    def running(self) -> list[int]: ...
    def close(self) -> None: ...


def count_gpus(settings: RunSettings) -> int:
    return torch.cuda.device_count() if settings.device in ("auto", "cuda") and torch.cuda.is_available() else 0


def count_workers(settings: RunSettings, n_works: int, seconds: float) -> int:
    """By default one per GPU, or one per core, as far as the memory and the estimated `seconds` of work go."""
    if settings.jobs:
        return min(settings.jobs, n_works)
    cores = min(cpu_count(), int(os.environ.get("OMP_NUM_THREADS", "").partition(",")[0] or cpu_count()))
    most = count_gpus(settings) or min(cores, int(0.8 * host_memory() / _WORKER_BYTES))
    return max(1, min(most, n_works, int(seconds / _WORKER_SECONDS)))


def worker_environments(settings: RunSettings, n_workers: int) -> list[dict[str, str]]:
    """Workers divide the cores, and take the GPUs in turn. The user has already agreed to any remote device."""
    shared = dict.fromkeys(_THREAD_VARIABLES, str(max(1, cpu_count() // n_workers))) | {"QEEGNET_YES": "1"}
    n_gpus = count_gpus(settings)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(n_gpus)))).split(",")
    return [shared | ({"CUDA_VISIBLE_DEVICES": visible[i % n_gpus]} if n_gpus else {}) for i in range(n_workers)]


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent and psutil.pid_exists(parent):
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class LocalExecutor:
    """A pool of one process per worker, so that each has its own GPU, and a crash costs only its own work."""

    def __init__(self, works: Sequence[Work], settings: RunSettings, n_workers: int) -> None:
        self.waiting = list(enumerate(works))
        self.environments = worker_environments(settings, n_workers)
        self.pools: dict[int, Any] = {}
        self.busy: dict[int, tuple[int, Any]] = {}

    def poll(self) -> Iterator[tuple[int, Any]]:
        for worker, environment in enumerate(self.environments):
            if worker in self.busy and self.busy[worker][1].done():
                index, future = self.busy.pop(worker)
                if isinstance(future.exception(), BrokenProcessPool):
                    self.pools.pop(worker).shutdown(kill_workers=True)
                    yield index, RunError("its process died, perhaps for lack of memory. Lower `jobs`.")
                else:
                    yield index, future.exception() or future.result()
            if worker not in self.busy and self.waiting:
                if worker not in self.pools:
                    self.pools[worker] = ProcessPoolExecutor(
                        1, initializer=_serve, initargs=(os.getpid(),), env=environment
                    )
                index, work = self.waiting.pop(0)
                self.busy[worker] = index, self.pools[worker].submit(work)

    def running(self) -> list[int]:
        return [index for index, _ in self.busy.values()]

    def close(self) -> None:
        for pool in self.pools.values():
            pool.shutdown(kill_workers=True)


class _Requeued:
    """Work that SLURM starts again after a pre-emption or its time limit. It goes on from its own checkpoints."""

    def __init__(self, work: Work) -> None:
        self.work = work

    def __call__(self) -> Any:
        os.environ["QEEGNET_YES"] = "1"
        try:
            return self.work()
        except Exception as error:  # as a result, since submitit would keep only its text
            return error

    def checkpoint(self) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


class SlurmExecutor:
    cluster = "slurm"
    array_size = 1000  # SLURM's default limit

    def __init__(self, works: Sequence[Work], settings: RunSettings, folder: Path) -> None:
        try:
            import submitit
        except ImportError:
            raise InputError(
                'executor=slurm needs submitit. In the qeegnet checkout, run: pip install ".[slurm]"'
            ) from None
        slurm = settings.slurm
        self.jobs: dict[int, Any] = {}
        options = {
            "slurm_partition": slurm.partition,
            "slurm_account": slurm.account,
            "slurm_array_parallelism": settings.jobs,
        }
        options |= {"gpus_per_node": slurm.gpus or None, "slurm_signal_delay_s": min(90, 20 * slurm.minutes)}
        try:
            executor = submitit.AutoExecutor(folder.absolute() / "slurm", self.cluster, slurm_max_num_timeout=100)
            executor.update_parameters(
                name="qeegnet", timeout_min=slurm.minutes, mem_gb=slurm.memory_gb, cpus_per_task=slurm.cpus,
                **{name: value for name, value in options.items() if value is not None},
            )  # fmt: skip
            for start in range(0, len(works), self.array_size):
                self.jobs |= enumerate(
                    executor.submit_array(list(map(_Requeued, works[start : start + self.array_size]))), start
                )
        except (RuntimeError, OSError) as error:
            self.close()
            reason = str(error).strip().splitlines()[0 if "sbatch: error" in str(error) else -1][:200].rstrip(".")
            raise InputError(
                f"executor=slurm could not submit ({reason}). Check sbatch and the settings under `slurm`."
            ) from error

    def poll(self) -> Iterator[tuple[int, Any]]:
        time.sleep(1)
        for index in [index for index, job in self.jobs.items() if job.done()]:
            job = self.jobs.pop(index)
            try:
                yield index, job.result()
            except RuntimeError as error:
                yield (
                    index,
                    RunError(f"its SLURM job ended with no result ({first_line(error)}). See {job.paths.stderr}."),
                )

    def running(self) -> list[int]:
        return list(self.jobs)

    def close(self) -> None:
        for job in self.jobs.values():
            with suppress(Exception):
                job.cancel(check=False)


@contextmanager
def executing(works: Sequence[Work], settings: RunSettings, n_workers: int, folder: Path) -> Iterator[Executor]:
    """Leaving the block, for whatever reason, ends all that still runs."""
    executor = (
        SlurmExecutor(works, settings, folder)
        if settings.executor == "slurm"
        else LocalExecutor(works, settings, n_workers)
    )
    try:
        yield executor
    finally:
        executor.close()
