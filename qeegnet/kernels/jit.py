"""Compiles kernels with numba, caches them on disk, and shares their work among threads."""

import os
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch
from filelock import FileLock
from numba.core.caching import FunctionCache

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_WORTH_A_THREAD = 1e6  # vector operations; waking a thread costs about a tenth of that


@cache
def _shared_source() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


class _Cache(FunctionCache):
    """Numba's cache, made safe for processes that compile at once. A fault in it only costs a compilation."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return super()._index_key(sig, codegen), _shared_source()  # numba watches only the kernel's own file

    def _lock(self) -> FileLock:
        return FileLock(Path(self.cache_path, "kernels.lock"), timeout=10)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception), self._lock():
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError), self._lock():
            try:
                super().save_overload(sig, data)
            except Exception:  # a damaged index
                self.flush()
                super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written
        dispatcher._cache = _Cache(function)
    return dispatcher


def routine(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)  # type: ignore[call-overload]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "qeegnet")  # by process, since threads do not survive a fork


def in_parallel(function: Callable[..., None], n_items: int, cost: float, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` over `n_items` of `cost` vector operations each, on torch's threads.

    Items must write to separate places, so that the number of threads changes no result.
    """
    n_threads = int(n_items * cost / _WORTH_A_THREAD) + 1
    if n_threads > 1:
        n_threads = min(n_threads, n_items, torch.get_num_threads())
    if n_threads <= 1:
        return function(0, n_items, *arguments)
    bounds = [n_items * i // n_threads for i in range(n_threads + 1)]
    others = [_pool(os.getpid()).submit(function, *bounds[i : i + 2], *arguments) for i in range(1, n_threads)]
    try:
        function(0, bounds[1], *arguments)
    finally:
        wait(others)
    for other in others:
        other.result()
