"""Where work runs: in local processes, or as SLURM job arrays, through submitit.

Work is any picklable function of no arguments. An executor takes lists of them, and numbers them as they come.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

from qeegnet.errors import InputError, RunError, first_line
from qeegnet.runs.placement import Worker
from qeegnet.runs.processes import DIED_WHILE_IDLE, Fork, NewProcess, can_fork
from qeegnet.runs.settings import RunSettings

Work = Callable[[], Any]


class Executor(Protocol):
    def add(self, works: Sequence[Work], devices: Sequence[str]) -> None:
        """With the device that each needs."""

    def poll(self) -> Iterator[tuple[int, Any]]:
        """The works that have ended since the last call: each one's number, and its result or exception."""

    def running(self) -> list[int]: ...
    def close(self) -> None: ...


class LocalExecutor:
    """A process for each worker, so that each has its own GPU, and a crash costs only its own work."""

    def __init__(self, workers: Sequence[Worker], may_fork: bool) -> None:
        self.workers, self.n_works = workers, 0
        self.waiting: list[tuple[int, Work, str]] = []
        self.busy: dict[int, int] = {}  # each worker's work, by their numbers
        self.processes: dict[int, Fork | NewProcess] = {}
        if may_fork and can_fork() and not any(worker.gpu for worker in workers):
            self._fork_all()  # now, before any thread starts

    def _fork_all(self) -> None:
        try:
            for number, worker in enumerate(self.workers):
                self.processes[number] = Fork(worker)
        except OSError as error:
            self.close()
            started = f"{len(self.processes)} of {len(self.workers)}"
            raise RunError(f"Only {started} workers could start ({error.strerror}). Lower `jobs`.") from error
        except KeyboardInterrupt:
            self.close()
            raise

    def add(self, works: Sequence[Work], devices: Sequence[str]) -> None:
        self.waiting += zip(range(self.n_works, self.n_works + len(works)), works, devices, strict=True)
        self.n_works += len(works)

    def poll(self) -> Iterator[tuple[int, Any]]:
        for number, worker in enumerate(self.workers):
            ended = []
            if number in self.busy and self.processes[number].is_done():
                ended.append((self.busy.pop(number), self.processes[number].outcome()))
                if not self.processes[number].is_alive:
                    self.processes.pop(number).close()
            if number not in self.busy:
                self._give_work(number, worker)
            yield from ended

    def _give_work(self, number: int, worker: Worker) -> None:
        """One that has a GPU takes work for it first."""
        fitting = [entry for entry in self.waiting if entry[2] != "cpu" and worker.gpu]
        if fitting := fitting or [entry for entry in self.waiting if entry[2] == "cpu"]:
            self.waiting.remove(fitting[0])
            if number not in self.processes:
                self.processes[number] = NewProcess(worker)
            self.busy[number], work, _ = fitting[0]
            try:
                self.processes[number].submit(work)
            except DIED_WHILE_IDLE:
                self.processes.pop(number).close()
                self.processes[number] = NewProcess(worker)
                self.processes[number].submit(work)

    def running(self) -> list[int]:
        return list(self.busy.values())

    def close(self) -> None:
        for process in self.processes.values():
            process.close()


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

    def __init__(self, settings: RunSettings, folder: Path) -> None:
        self.settings, self.folder, self.n_works = settings, folder, 0
        self.jobs: dict[int, Any] = {}

    def add(self, works: Sequence[Work], devices: Sequence[str]) -> None:
        try:
            import submitit
        except ImportError:
            raise InputError(
                'executor=slurm needs submitit. In the qeegnet checkout, run: pip install ".[slurm]"'
            ) from None
        slurm, folder = self.settings.slurm, self.folder
        options = {
            "slurm_partition": slurm.partition,
            "slurm_account": slurm.account,
            "slurm_array_parallelism": self.settings.jobs,
        }
        options |= {"gpus_per_node": slurm.gpus or None, "slurm_signal_delay_s": min(90, 20 * slurm.minutes)}
        try:
            executor = submitit.AutoExecutor(folder.absolute() / "slurm", self.cluster, slurm_max_num_timeout=100)
            executor.update_parameters(
                name="qeegnet", timeout_min=slurm.minutes, mem_gb=slurm.memory_gb, cpus_per_task=slurm.cpus,
                **{name: value for name, value in options.items() if value is not None},
            )  # fmt: skip
            for start in range(0, len(works), self.array_size):
                for job in executor.submit_array(list(map(_Requeued, works[start : start + self.array_size]))):
                    self.jobs[self.n_works], self.n_works = job, self.n_works + 1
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
def executing(settings: RunSettings, workers: Sequence[Worker], folder: Path, may_fork: bool) -> Iterator[Executor]:
    """Leaving the block, for whatever reason, ends all that still runs."""
    executor = SlurmExecutor(settings, folder) if settings.executor == "slurm" else LocalExecutor(workers, may_fork)
    try:
        yield executor
    finally:
        executor.close()
