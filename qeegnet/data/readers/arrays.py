"""Trials as arrays: `X` (trials, chans, times) in microvolts, with `y`, `sfreq`, `subject`, `session`, `ch_names`."""

import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.recording import Lazy, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, first_line, listing
from qeegnet.memory import require_memory

_TAGS = {"y": "label", "subject": "subject", "session": "session", "run": "run"}


def read_npz(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise BadZipFile("it is not a zip archive")
    with np.load(path) as stored:
        if "X" not in stored:
            raise InputError(f"{name} has no array X of (trials, channels, times). It has: {listing(stored)}.")
        arrays = {}
        require_memory(
            sum(member.file_size for member in stored.zip.infolist()), name, "Split it into a file per subject."
        )
        for key in {"X", "sfreq", "ch_names", *_TAGS} & set(stored):
            try:
                arrays[key] = (key == "X" and _lazy_trials(path, name)) or stored[key]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise InputError(
                    f"{name}: {key} holds Python objects, which are unsafe to load. Save np.array({key}, dtype=str)."
                ) from None
    return from_arrays(name, arrays)


def _lazy_trials(path: Path, name: str) -> Lazy | None:
    """X, to be read from start to end in pieces; None if it is not stored trial after trial as numbers."""
    with ZipFile(path) as archive, archive.open("X.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            return None
        shape, by_column, dtype = np.lib.format.read_array_header_1_0(member)
        offset = member.tell()
    if by_column or len(shape) != 3 or dtype.kind not in "fiu":
        return None
    with ZipFile(path) as archive:
        stream, trial_bytes = archive.open("X.npy"), shape[1] * shape[2] * dtype.itemsize  # outlives the archive
    stream.read(offset)

    def read(start: int, stop: int) -> np.ndarray:
        try:
            stream.seek(offset + start * trial_bytes)
            return _as_floats(
                np.frombuffer(stream.read((stop - start) * trial_bytes), dtype).reshape(stop - start, *shape[1:])
            )
        except (BadZipFile, zlib.error, EOFError, ValueError) as error:
            raise InputError(f"{name} is damaged ({first_line(error)}). Copy or save it again.") from error

    return Lazy(shape, read)


def _as_floats(X: np.ndarray) -> np.ndarray:
    return X if X.dtype in (np.float32, np.float64) else X.astype(np.float32 if X.itemsize < 4 else np.float64)


def npz_subjects(path: Path) -> tuple[str, ...]:
    """Read without the signal. A fault is left for `read_npz` to explain."""
    try:
        with np.load(path) as stored:
            return tuple(dict.fromkeys(as_text(stored["subject"]).tolist()))
    except Exception:
        return ()


def from_arrays(name: str, arrays: Mapping[str, Any], scale: float = 1.0) -> Recording:
    X = arrays["X"]
    if not isinstance(X, Lazy) and (X.ndim != 3 or X.dtype.kind not in "fiu"):
        raise InputError(
            f"{name} must hold real numbers as (trials, channels, times), not {X.dtype} of shape {X.shape}."
        )
    recording = Recording(name, X if isinstance(X, Lazy) else _as_floats(X), scales=scale)
    if "sfreq" in arrays:
        if len(rates := np.unique(arrays["sfreq"])) != 1:
            raise InputError(f"{name}: sfreq must be one number, not {listing(rates)}.")
        recording.sfreq = float(rates[0])
    if "ch_names" in arrays:
        recording.ch_names = as_text(arrays["ch_names"]).tolist()
        if len(recording.ch_names or []) != X.shape[1]:
            raise InputError(
                f"{name} has {np.size(arrays['ch_names'])} ch_names, and X has shape {X.shape}. "
                "Its axes must be (trials, channels, times)."
            )
    elif X.shape[1] > max(X.shape[2], 256):
        raise InputError(
            f"{name} has {X.shape[1]} channels of {X.shape[2]} samples. Its axes must be (trials, channels, times)."
        )
    for key, tag in _TAGS.items():
        if key in arrays:
            values = as_text(arrays[key])
            if len(values) != X.shape[0] and (len(values) != 1 or key == "y"):
                raise InputError(
                    f"{name}: {key} has shape {np.shape(arrays[key])}. It needs one value for each of {X.shape[0]} "
                    "trials."
                )
            recording.tags[tag] = values
    return recording
