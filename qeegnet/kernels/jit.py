"""Compiles kernels with numba, and caches them on disk."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@cache
def _shared_source() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def _use_safe_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Numba's cache, made safe for processes that compile at once. A fault in it only costs a compilation.

    This rests on numba's internals, and raises ImportError or AttributeError if they have changed.
    """
    from numba.core.caching import FunctionCache

    index_key = FunctionCache._index_key

    class SafeCache(FunctionCache):
        def _index_key(self, sig: Any, codegen: Any) -> Any:
            return index_key(self, sig, codegen), _shared_source()  # numba watches only the kernel's own file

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

    dispatcher._cache = SafeCache(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    # Where no cache folder can be written, or numba's internals have changed, each process compiles anew.
    with suppress(RuntimeError, ImportError, AttributeError):
        _use_safe_cache(dispatcher, function)
    return dispatcher


def routine(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)
