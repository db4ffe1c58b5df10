"""Preprocessed trials on disk: a file per subject, holding the samples, their description and a checksum."""

import hashlib
import json
import os
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from qeegnet.atomic import replacing
from qeegnet.data.trials import Layout, Stack, Trials

_TRAILER = struct.Struct("<QI")  # the description's length, and the checksum of all that precedes this
_SMALL = 2**20  # bytes. Less is read outright
_SPARE_FILES = 128  # that the process must still be able to open


def cache_folder() -> Path:
    return Path(os.environ.get("QEEGNET_CACHE") or platformdirs.user_cache_dir("qeegnet")).expanduser()


@cache
def _code() -> int:
    """Trials made by other code are not to be trusted, so the code is part of every key."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))))


def cache_path(key: Any, suffix: str = ".trials") -> Path:
    return cache_folder() / (hashlib.sha256(json.dumps([_code(), key], default=str).encode()).hexdigest()[:32] + suffix)


def stamps(paths: Iterable[Path | str]) -> dict[str, list[int] | None]:
    """What tells that a file has changed. The change time catches a copy that kept its modification time."""
    found: dict[str, list[int] | None] = {}
    for path in map(os.path.abspath, paths):
        status = os.stat(path) if os.path.exists(path) else None
        found[path] = status and [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    return found


def save_trials(path: Path, trials: Trials, sources: dict[str, list[int] | None]) -> None:
    description = {
        "sources": sources,
        "shape": trials.X.shape,
        "table": {name: [column.dtype.kind, column.tolist()] for name, column in trials.table.items()},
        "layout": asdict(trials.layout),
        "dropped": trials.dropped,
        "notes": trials.notes,
        "amplitudes": trials.amplitudes,
        "whiteners": {key: matrix.tolist() for key, matrix in trials.whiteners.items()},
        "unused_markers": trials.unused_markers,
        "origins": trials.origins,
        "seen": {name: sorted(values) for name, values in trials.seen.items()},
    }
    text, checksum = json.dumps(description).encode(), 0
    pieces: list[Any] = [*(np.ascontiguousarray(part, "<f4").ravel() for part in trials.X.parts), text]
    with replacing(path) as scratch, scratch.open("wb") as file:
        for piece in pieces:
            file.write(piece)
            checksum = zlib.crc32(piece, checksum)
        file.write(_TRAILER.pack(len(text), checksum))


def open_trials(path: Path, verify: bool = True) -> Trials | None:
    """Memory-mapped trials; None if the entry is missing, damaged, or older than its source files."""
    try:
        with path.open("rb") as file:
            end = file.seek(-_TRAILER.size, os.SEEK_END)
            length, expected = _TRAILER.unpack(file.read())
            file.seek(end - length)
            stored = json.loads(file.read(length))
            if stored["sources"] != stamps(stored["sources"]) or (verify and _checksum(file, end) != expected):
                return None
            file.seek(0)
            shape = tuple(stored["shape"])
            n_values = (end - length) // 4
            X = _mapped(file, n_values) if end - length > _SMALL else np.fromfile(file, "<f4", n_values)
        kinds = {"U": str, "i": int, "f": float, "b": bool}
        return Trials(
            Stack([X.reshape(shape)]),
            {name: np.array(values, kinds[kind]) for name, (kind, values) in stored["table"].items()},
            Layout(**stored["layout"]),
            Counter(stored["dropped"]),
            stored["notes"],
            stored["amplitudes"],
            {name: set(values) for name, values in stored["seen"].items()},
            {key: np.array(matrix, np.float32) for key, matrix in stored["whiteners"].items()},
            Counter(stored["unused_markers"]),
            stored["origins"],
        )
    except (OSError, ValueError, KeyError, TypeError, OverflowError):
        return None


def _mapped(file: Any, n_values: int) -> np.ndarray:
    """A map keeps its file open. macOS allows 256 files at first, too few for a map per subject, so we ask for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        os.close(lowest_free := os.dup(file.fileno()))
        if 0 < soft < lowest_free + _SPARE_FILES:
            try:
                resource.setrlimit(resource.RLIMIT_NOFILE, (soft + _SPARE_FILES, hard))
            except (OSError, ValueError):
                return np.fromfile(file, "<f4", n_values)
    return np.memmap(file, "<f4", "r", shape=(n_values,))


def _checksum(file: Any, end: int) -> int:
    file.seek(0)
    checksum = 0
    for start in range(0, end, _SMALL):
        checksum = zlib.crc32(file.read(min(_SMALL, end - start)), checksum)
    return checksum
