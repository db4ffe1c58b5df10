"""Memory maps that hold no file open.

Python's own keep a file descriptor each, and macOS allows a process only 256, which is too few for a map per subject.
"""

import ctypes
import mmap
import os
import sys
import weakref
from functools import cache
from typing import BinaryIO

import numpy as np


def mapped_floats(file: BinaryIO, count: int) -> np.ndarray:
    """The first `count` float32 values of a file, read-only. They outlive the file's closing."""
    if sys.platform == "win32":  # which has no such limit
        return np.memmap(file, "<f4", "r", shape=(count,))
    size = 4 * count
    address = _libc().mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    memory = (ctypes.c_char * size).from_address(address)
    weakref.finalize(memory, _libc().munmap, address, size).atexit = False
    return np.frombuffer(memoryview(memory).toreadonly(), "<f4")


@cache
def _libc() -> ctypes.CDLL:
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
    libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
    return libc
