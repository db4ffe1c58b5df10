"""Shares a kernel's work among torch's own threads."""

import ctypes
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

_WORTH_A_THREAD = 3e5  # vector operations, about a tenth of a millisecond
_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)

# Torch's OpenMP threads spin between its operations. Threads of our own would take longer to wake,
# and then fight those for the cores, so they are only for a torch whose runtime lacks this entry.
try:
    _openmp: Any = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    _openmp.argtypes, _openmp.restype = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
except (OSError, AttributeError):
    _openmp = None

_reserved: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def kernels_alone_use_threads(enabled: bool = True) -> Iterator[None]:
    """Torch's own sums depend on its thread count in their last digits, and the kernels' do not."""
    before = torch.get_num_threads()
    token = _reserved.set(_reserved.get() or before)
    torch.set_num_threads(1 if enabled else before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _reserved.reset(token)


def in_parallel(function: Callable[..., None], n_items: int, cost: float, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` over `n_items` of `cost` vector operations each.

    Items must write to separate places, so that the number of threads changes no result.
    """
    if n_items * cost < _WORTH_A_THREAD:
        return function(0, n_items, *arguments)
    n_threads = int(n_items * cost / (_WORTH_A_THREAD if _openmp else 10 * _WORTH_A_THREAD)) + 1
    n_threads = min(n_threads, n_items, _reserved.get() or torch.get_num_threads())
    if n_threads <= 1:
        return function(0, n_items, *arguments)
    shares = [(n_items * i // n_threads, n_items * (i + 1) // n_threads) for i in range(n_threads)]
    waiting, errors = iter(shares), []

    def work(_: object) -> None:
        try:
            for start, stop in waiting:
                function(start, stop, *arguments)
        except BaseException as error:  # also Ctrl-C, which a C caller would swallow
            errors.append(error)

    if _openmp:
        _openmp(_Callback(work), None, n_threads, 0)
    else:
        with ThreadPoolExecutor(n_threads) as pool:
            pool.map(work, shares)
    if errors:
        raise errors[0]
