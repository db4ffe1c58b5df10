"""Trials as arrays: `X` (trials, chans, times) in microvolts, with `y`, `sfreq`, `subject`, `session`, `ch_names`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.recording import Lazy, Recording
from qeegnet.errors import InputError, listing

_TAGS = {"y": "label", "subject": "subject", "session": "session", "run": "run"}


def as_floats(X: np.ndarray) -> np.ndarray:
    return X if X.dtype in (np.float32, np.float64) else X.astype(np.float32 if X.itemsize < 4 else np.float64)


def from_arrays(name: str, arrays: Mapping[str, Any], scale: float = 1.0) -> Recording:
    """Arrays whose axes are known to be in that order. `scale` is microvolts per number, or NaN if unknown."""
    X = arrays["X"]
    if not isinstance(X, Lazy) and (X.ndim != 3 or X.dtype.kind not in "fiu"):
        raise InputError(
            f"{name} must hold real numbers as (trials, channels, times), not {X.dtype} of shape {X.shape}."
        )
    recording = Recording(name, X if isinstance(X, Lazy) else as_floats(X), scales=scale, all_signals=True)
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
