"""Files that appear whole or not at all, and never in the place of the user's own."""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

from qeegnet.errors import InputError

_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 1)  # seconds


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path beside `path`, which takes its place if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".part-{uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        _replace(scratch, path)
    except OSError as error:
        if error.filename in (None, str(scratch)):
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def _replace(scratch: Path, path: Path) -> None:
    """Windows refuses while another process reads the old file, as a run does its workers' metrics.csv."""
    for pause in _PAUSES:
        try:
            return os.replace(scratch, path)
        except PermissionError:
            time.sleep(pause)
    os.replace(scratch, path)


def require_replaceable(path: Path, kind: str, is_of_kind: Callable[[Path], bool]) -> None:
    """An output that the user names may replace only an empty file, or an earlier output of its `kind`."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file to write.")
    if path.exists() and not (path.is_file() and (not path.stat().st_size or is_of_kind(path))):
        raise InputError(
            f"{path} exists, and is not {kind}, so it is left as it is. Name another file to write, or remove that one."
        )


def first_bytes(path: Path) -> bytes:
    """Enough to tell what kind of file it is."""
    with path.open("rb") as file:
        return file.read(2**16)


def remove_scratch(folder: Path) -> None:
    """What a killed writer left behind. Only for a folder that the caller has locked."""
    for path in folder.glob(".part-*"):
        path.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
