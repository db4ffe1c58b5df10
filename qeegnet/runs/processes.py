"""A worker process that takes one piece of work at a time: a fork of this process where that is safe, or a new one."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle
import psutil
import torch
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import BrokenProcessPool
from threadpoolctl import threadpool_limits

from qeegnet.errors import RunError, first_line
from qeegnet.runs.placement import Worker

# These keep pools of threads that a fork would wait for in vain.
_UNSAFE_TO_FORK = ("jax", "qiskit", "onnxruntime", "tensorflow")

# What `submit` raises if the process has died since its last work.
DIED_WHILE_IDLE = (ConnectionError, BrokenProcessPool)


def _death() -> RunError:
    return RunError("its process died, perhaps for lack of memory. Lower `jobs`.")


def can_fork() -> bool:
    """A fork has everything imported and compiled already. It lacks all other threads, and cannot use a GPU.

    Where there is one, even training on the CPU would fail: Lightning reads the GPU's random state, and autograd
    starts threads for it.
    """
    if sys.platform != "linux" or threading.active_count() > 1 or torch.accelerator.is_available():
        return False
    return not any(name in sys.modules for name in _UNSAFE_TO_FORK)


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent and psutil.pid_exists(parent):
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


class NewProcess:
    """Through joblib's loky, which needs no `if __name__ == "__main__"` in the user's script."""

    def __init__(self, worker: Worker) -> None:
        self.pool = ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),), env=worker.environment())
        self.is_alive = True

    def submit(self, work: Any) -> None:
        self.future = self.pool.submit(work)

    def is_done(self) -> bool:
        return self.future.done()

    def outcome(self) -> Any:
        """The work's result, or its exception."""
        self.is_alive = not isinstance(self.future.exception(), BrokenProcessPool)
        return (self.future.exception() or self.future.result()) if self.is_alive else _death()

    def close(self) -> None:
        self.pool.shutdown(kill_workers=True)


class Fork:
    def __init__(self, worker: Worker) -> None:
        context = multiprocessing.get_context("fork")
        self.pipe, theirs = context.Pipe()
        # At its exit Python ends a daemon that was left open. For any other it would wait forever.
        self.process = context.Process(target=_live_as_fork, args=(theirs, worker, os.getpid()), daemon=True)
        self.process.start()
        theirs.close()
        self.is_alive = True

    def submit(self, work: Any) -> None:
        self.pipe.send_bytes(cloudpickle.dumps(work))

    def is_done(self) -> bool:
        return self.pipe.poll()

    def outcome(self) -> Any:
        try:
            return cloudpickle.loads(self.pipe.recv_bytes())
        except (EOFError, ConnectionError):
            self.is_alive = False
            return _death()

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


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
        try:
            outcome = cloudpickle.loads(work)()
        except Exception as error:
            outcome = _sendable(error)
        pipe.send_bytes(cloudpickle.dumps(outcome))


def _sendable(error: Exception) -> Exception:
    try:
        return cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:  # its class needs other arguments than it keeps
        return RunError(f"{type(error).__name__}: {first_line(error)}.")
