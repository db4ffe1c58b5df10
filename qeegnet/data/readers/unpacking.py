"""Refuses compressed files that would unpack to far more than any recording does, before they are unpacked."""

import gzip
import struct
import zipfile
import zlib
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

from qeegnet.errors import InputError, foreign_call

MOST_GROWTH = 100  # EEG shrinks to a half or a tenth; only padding shrinks to a hundredth
FREE_BYTES, FREE_TABLE_BYTES = 256 * 2**20, 32 * 2**20  # below these, any growth is accepted
_PIECE = 2**20
_MATLAB_COMPRESSED = 15  # the type of a data element


@foreign_call()  # it only unpacks the file's bytes, which may be anything
def require_bounded(path: Path, name: str, free_bytes: int = FREE_BYTES) -> int:
    """The bytes that a file unpacks to, if it is gzip, zip (which includes npz and xlsx) or MATLAB's; else 0."""
    limit, total = max(free_bytes, MOST_GROWTH * path.stat().st_size), 0
    for size in _unpacked_sizes(path):
        total += size
        if total > limit:
            raise InputError(
                f"{name} unpacks to more than {limit / 2**20:,.0f} MiB, which is the limit for a file of its size. "
                "If it is a real recording, store it without compression."
            )
    return total


def _unpacked_sizes(path: Path) -> Iterator[int]:
    with path.open("rb") as file:
        start = file.read(128)
        if start.startswith(b"PK"):
            with zipfile.ZipFile(file) as archive:  # which never gives more than a member's stated size
                yield from (member.file_size for member in archive.infolist())
        elif start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as stream:
                yield from map(len, iter(lambda: stream.read(_PIECE), b""))
        elif start.startswith((b"MATLAB 7.3", b"\x89HDF")):
            yield from _hdf5_sizes(path)
        elif start.startswith(b"PAR1") and find_spec("pyarrow"):
            from pyarrow.parquet import read_metadata

            metadata = read_metadata(path)
            yield 8 * metadata.num_rows * metadata.num_columns
        elif start.startswith(b"MATLAB 5"):
            yield from _matlab_sizes(file, "<II" if start.endswith(b"IM") else ">II")


def _hdf5_sizes(path: Path) -> list[int]:
    import h5py

    sizes: list[int] = []
    with h5py.File(path) as content:
        content.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
    return sizes


def _matlab_sizes(file: BinaryIO, tag_format: str) -> Iterator[int]:
    """A compressed variable starts with a tag of its own, which gives its size."""
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(tag_format, tag)
        end = file.tell() + length
        if kind == _MATLAB_COMPRESSED:
            yield struct.unpack(tag_format, zlib.decompressobj().decompress(file.read(min(length, 4096)), 8))[1]
        file.seek(end)
