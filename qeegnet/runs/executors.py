"""Where work runs: in local processes, or as SLURM job arrays through submitit. Runs and sweeps both come here."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import cloudpickle
import psutil
import torch
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import BrokenProcessPool
from threadpoolctl import threadpool_limits

from qeegnet.errors import ForeignError, InputError, RunError, first_line, foreign_call
from qeegnet.own_code import Code, using
from qeegnet.quantum import remote
from qeegnet.runs.placement import Worker
from qeegnet.runs.settings import RunSettings

# These keep pools of threads that a fork would wait for in vain.
_UNSAFE_TO_FORK = ("jax", "qiskit", "onnxruntime", "tensorflow")
_SECONDS_TO_CANCEL = 20  # that a worker gets for its jobs at remote devices, before it is killed
_DEATH = "its process died, perhaps for lack of memory. Lower `jobs`."


@dataclass
class Work:
    """A function for another process, with the user's code that it needs, and what it may send to devices."""

    function: Callable[[], Any]
    needs_gpu: bool = False
    code: Sequence[Code] = ()
    budget: remote.Bill = field(default_factory=remote.Bill)

    def __call__(self) -> Any:
        with using(self.code), remote.budget(self.budget):
            return self.function()


class WorkExecutor(Executor):
    """An executor that takes many works at once, and whose `shutdown` ends all that still runs."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self.submit_all([Work(partial(fn, *args, **kwargs))])[0]

    def submit_all(self, works: Sequence[Work]) -> list[Future[Any]]:
        raise NotImplementedError


@contextmanager
def executing(settings: RunSettings, workers: Sequence[Worker], folder: Path, may_fork: bool) -> Iterator[WorkExecutor]:
    with (
        SlurmExecutor(settings, folder)
        if settings.executor == "slurm"
        else LocalExecutor(workers, may_fork) as executor
    ):
        yield executor


def as_they_end(futures: Iterable[Future[Any]], meanwhile: Callable[[], None], seconds: float) -> Iterator[Future[Any]]:
    """Like `as_completed`, with a call of `meanwhile` every so many seconds."""
    pending, called = set(futures), 0.0
    while pending:
        done, pending = wait(pending, seconds, FIRST_COMPLETED)
        yield from done
        if time.monotonic() > called + seconds:
            called = time.monotonic()
            meanwhile()


# On this machine


class LocalExecutor(WorkExecutor):
    """A process for each worker, so that each has its own GPU, and a crash costs only its own work.

    A thread here feeds each process, and starts a new one when that has died.
    """

    def __init__(self, workers: Sequence[Worker], may_fork: bool) -> None:
        self._waiting: list[tuple[Work, Future[Any]]] = []
        self._processes: dict[int, Fork | NewProcess] = {}
        self._changed, self._is_open = threading.Condition(), True
        self._threads = [threading.Thread(target=self._feed, args=pair, daemon=True) for pair in enumerate(workers)]
        if may_fork and can_fork() and not any(worker.gpu for worker in workers):
            self._fork_all(workers)  # now, before any thread starts
        for thread in self._threads:
            thread.start()

    def _fork_all(self, workers: Sequence[Worker]) -> None:
        try:
            for number, worker in enumerate(workers):
                self._processes[number] = Fork(worker)
        except BaseException as error:
            self.shutdown()
            if not isinstance(error, OSError):
                raise
            started = f"{len(self._processes)} of {len(workers)}"
            raise RunError(f"Only {started} workers could start ({error.strerror}). Lower `jobs`.") from error

    def submit_all(self, works: Sequence[Work]) -> list[Future[Any]]:
        futures: list[Future[Any]] = [Future() for _ in works]
        with self._changed:
            self._waiting += zip(works, futures, strict=True)
            self._changed.notify_all()
        return futures

    def _next_for(self, worker: Worker) -> tuple[Work, Future[Any]] | None:
        """Waits for work that it can take. One that has a GPU takes work for it first."""
        with self._changed:
            while self._is_open:
                for_gpu = (i for i, (work, _) in enumerate(self._waiting) if work.needs_gpu and worker.gpu)
                for_cpu = (i for i, (work, _) in enumerate(self._waiting) if not work.needs_gpu)
                if (position := next(for_gpu, next(for_cpu, None))) is not None:
                    return self._waiting.pop(position)
                self._changed.wait()
        return None

    def _feed(self, number: int, worker: Worker) -> None:
        while taken := self._next_for(worker):
            work, future = taken
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._start(work, number, worker).result())
                except BaseException as error:  # the work's own, for whoever waits
                    future.set_exception(error)

    def _start(self, work: Work, number: int, worker: Worker) -> "Fork | NewProcess":
        """Hand it to the worker's process, or to a new one if that has died."""
        with self._changed:
            if not self._is_open:
                raise RunError("it was stopped.")
            if process := self._processes.get(number):
                with suppress(ConnectionError, BrokenProcessPool):
                    process.start(work)
                    return process
                process.close()
            process = self._processes[number] = NewProcess(worker)
            process.start(work)
            return process

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._changed:
            self._is_open = False
            for _, future in self._waiting:
                future.cancel()
            self._changed.notify_all()
        for process in self._processes.values():
            process.close()
        for thread in self._threads:
            if thread.is_alive():
                thread.join()


def can_fork() -> bool:
    """A fork has everything imported and compiled already. It lacks all other threads, and cannot use a GPU.

    Where there is one, even training on the CPU would fail: Lightning reads the GPU's random state, and autograd
    starts threads for it.
    """
    if sys.platform != "linux" or threading.active_count() > 1 or torch.accelerator.is_available():
        return False
    return not any(name in sys.modules for name in _UNSAFE_TO_FORK)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it. It leaves no job queued at a remote device."""

    def end(*_: Any) -> None:
        remote.cancel_queued()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, end)

    def watch() -> None:
        while os.getppid() == parent and psutil.pid_exists(parent):
            time.sleep(0.1)
        end()

    threading.Thread(target=watch, daemon=True).start()


class NewProcess:
    """Through joblib's loky, which needs no `if __name__ == "__main__"` in the user's script."""

    def __init__(self, worker: Worker) -> None:
        # loky replaces a worker whose memory has grown between two jobs. Nothing is lost by that.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
        self.pool = ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=worker.environment())
        self.future = self.pid = self.pool.submit(os.getpid)

    def start(self, work: Work) -> None:
        self.future = self.pool.submit(work)

    def result(self) -> Any:
        try:
            return self.future.result()
        except BrokenProcessPool:
            raise RunError(_DEATH) from None

    def close(self) -> None:
        if self.pid.done() and not self.pid.exception() and not self.future.done():
            with suppress(psutil.Error):
                psutil.Process(self.pid.result()).terminate()
            wait([self.future], _SECONDS_TO_CANCEL)
        self.pool.shutdown(kill_workers=True)


class Fork:
    """A copy of this process, which saves the seconds of importing and loading kernels; see benchmarks/jobs.py."""

    def __init__(self, worker: Worker) -> None:
        context = multiprocessing.get_context("fork")
        self.pipe, theirs = context.Pipe()
        # At its exit Python ends a daemon that was left open. For any other it would wait forever.
        self.process = context.Process(target=_live_as_fork, args=(theirs, worker, os.getpid()), daemon=True)
        self.process.start()
        theirs.close()

    def start(self, work: Work) -> None:
        if not self.process.is_alive():
            raise ConnectionError
        self.pipe.send_bytes(cloudpickle.dumps(work))

    def result(self) -> Any:
        try:
            answer = self.pipe.recv_bytes()
        except (EOFError, ConnectionError):
            self.close()
            raise RunError(_DEATH) from None
        return _returned(*cloudpickle.loads(answer))

    def close(self) -> None:
        self.process.kill()
        self.process.join()


def _live_as_fork(pipe: Connection, worker: Worker, parent: int) -> None:
    _serve(parent)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    multiprocessing.current_process().daemon = False  # so that its work may start processes
    environment = worker.environment()
    del environment["NUMBA_NUM_THREADS"]  # once the parent has used numba's threads, a change fails every compilation
    os.environ.update(environment)
    log = logging.getLogger("qeegnet")
    log.setLevel(max(log.getEffectiveLevel(), logging.WARNING))
    # OpenMP remembers the parent's pool for the thread that forked. Another thread gets a new one.
    thread = threading.Thread(target=_work, args=(pipe, worker.n_threads))
    thread.start()
    thread.join()
    os._exit(1)


def _work(pipe: Connection, n_threads: int) -> None:
    torch.set_num_threads(n_threads)
    threadpool_limits(n_threads)
    while True:
        try:
            work = pipe.recv_bytes()
        except (EOFError, ConnectionError):
            return
        pipe.send_bytes(cloudpickle.dumps(_outcome(cloudpickle.loads(work))))


def _outcome(work: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """Its result or its exception, in a form that can be sent."""
    try:
        return work(), None
    except Exception as error:  # whatever it is, the parent decides what it means
        with suppress(ForeignError), foreign_call():  # its class may need other arguments than it keeps
            return None, cloudpickle.loads(cloudpickle.dumps(error))
        return None, RunError(f"{type(error).__name__}: {first_line(error)}.")


def _returned(result: Any, error: Exception | None) -> Any:
    if error is not None:
        raise error
    return result


# On a cluster


class _Requeued:
    """Work that SLURM starts again after a pre-emption or its time limit. It goes on from its own checkpoints."""

    def __init__(self, work: Work) -> None:
        self.work = work

    def __call__(self) -> tuple[Any, Exception | None]:
        def on_cancel(*_: Any) -> None:
            """Otherwise a job works on through a pre-emption's grace time, at whose end submitit requeues it."""
            if remote.cancel_queued():
                sys.exit(1)

        signal.signal(signal.SIGTERM, on_cancel)
        return _outcome(self.work)  # since submitit would keep only an exception's text

    def checkpoint(self) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


class SlurmExecutor(WorkExecutor):
    """A thread asks SLURM once a second which jobs have ended."""

    cluster = "slurm"
    array_size = 1000  # SLURM's default limit

    def __init__(self, settings: RunSettings, folder: Path) -> None:
        if not str(folder.absolute()).isprintable():
            raise InputError(
                f"out: {str(folder.absolute())!r} holds a line break or another control character, which would "
                "become part of SLURM's script. Choose another folder."
            )
        self.settings, self.folder = settings, folder
        self._jobs: dict[Future[Any], Any] = {}
        self._closed = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def submit_all(self, works: Sequence[Work]) -> list[Future[Any]]:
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
        futures: list[Future[Any]] = []
        try:
            executor = submitit.AutoExecutor(folder.absolute() / "slurm", self.cluster, slurm_max_num_timeout=100)
            executor.update_parameters(
                name="qeegnet", timeout_min=slurm.minutes, mem_gb=slurm.memory_gb, cpus_per_task=slurm.cpus,
                **{name: value for name, value in options.items() if value is not None},
            )  # fmt: skip
            for start in range(0, len(works), self.array_size):
                for job in executor.submit_array(list(map(_Requeued, works[start : start + self.array_size]))):
                    futures.append(Future())
                    futures[-1].set_running_or_notify_cancel()
                    self._jobs[futures[-1]] = job
        except (RuntimeError, OSError) as error:
            raise InputError(
                f"executor=slurm could not submit ({first_line(error)}). Check sbatch and the settings under `slurm`."
            ) from error
        return futures

    def _watch(self) -> None:
        while not self._closed.wait(1):
            for future, job in list(self._jobs.items()):
                try:
                    if job.done():
                        del self._jobs[future]
                        future.set_result(_returned(*_outcome_of(job)))
                except Exception as error:  # the work's own or submitit's, for whoever waits
                    self._jobs.pop(future, None)
                    future.set_exception(error)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._closed.set()
        self._watcher.join()
        for job in self._jobs.values():
            with suppress(ForeignError), foreign_call():
                job.cancel(check=False)


def _outcome_of(job: Any) -> tuple[Any, Exception | None]:
    try:
        return job.result()
    except RuntimeError as error:
        return None, RunError(f"its SLURM job ended with no result ({first_line(error)}). See {job.paths.stderr}.")
