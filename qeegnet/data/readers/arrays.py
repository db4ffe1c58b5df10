"""Trials as arrays: `X` (trials, chans, times) in microvolts, with `y`, `sfreq`, `subject`, `session`, `ch_names`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing

_TAGS = {"y": "label", "subject": "subject", "session": "session", "run": "run"}


def read_npz(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise BadZipFile("it is not a zip archive")
    with np.load(path) as stored:
        if "X" not in stored:
            raise InputError(f"{name} has no array X of (trials, channels, times). It has: {listing(stored)}.")
        arrays = {}
        for key in {"X", "sfreq", "ch_names", *_TAGS} & set(stored):
            try:
                arrays[key] = stored[key]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise InputError(
                    f"{name}: {key} holds Python objects, which are unsafe to load. Save np.array({key}, dtype=str)."
                ) from None
    return from_arrays(name, arrays)


def npz_subjects(path: Path) -> tuple[str, ...]:
    """Read without the signal. A fault is left for `read_npz` to explain."""
    try:
        with np.load(path) as stored:
            return tuple(dict.fromkeys(as_text(stored["subject"]).tolist()))
    except Exception:
        return ()


def from_arrays(name: str, arrays: Mapping[str, Any], scale: float = 1.0) -> Recording:
    X = np.asarray(arrays["X"])
    if X.ndim != 3 or X.dtype.kind not in "fiu":
        raise InputError(
            f"{name} must hold real numbers as (trials, channels, times), not {X.dtype} of shape {X.shape}."
        )
    recording = Recording(name, X if X.dtype in (np.float32, np.float64) else X.astype(np.float32), scales=scale)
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
            if len(values) != len(X) and (len(values) != 1 or key == "y"):
                raise InputError(
                    f"{name}: {key} has shape {np.shape(arrays[key])}. It needs one value for each of {len(X)} trials."
                )
            recording.tags[tag] = values
    return recording
