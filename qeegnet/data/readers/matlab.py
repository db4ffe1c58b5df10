"""MATLAB arrays. Variables and the order of the axes are inferred where only one reading fits."""

from collections.abc import Iterator, Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat

from qeegnet.data.readers.arrays import from_arrays
from qeegnet.data.readers.markers import markers_in
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing, suggest

_KNOWN = {
    "sfreq": {"fs", "sfreq", "srate", "fsample", "samplerate", "samplingrate", "samplingfrequency"},
    "ch_names": {"chnames", "channels", "channelnames", "channellabels", "chans", "chanlabels", "clab", "electrodes"},
    "y": {
        "y",
        "label",
        "labels",
        "class",
        "classes",
        "classlabel",
        "target",
        "targets",
        "marker",
        "markers",
        "trigger",
    },
}


def read_matlab(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    variables = dict(_arrays(read_mat(path)))
    signal = variables.pop(_signal_name(variables, settings.mat.signal, name))
    arrays = {}
    for role, spellings in _KNOWN.items():
        found = [
            key
            for key, value in variables.items()
            if key.rpartition(".")[2].replace("_", "").lower() in spellings and value.ndim < 2
        ]
        found = [key for key in found if role != "ch_names" or variables[key].dtype.kind == "U"]
        if role == "y":
            found = _label_names(variables, found, signal, settings, name)
        if len(found) == 1:
            arrays[role] = variables[found[0]]

    n_chans = np.size(arrays["ch_names"]) if "ch_names" in arrays else len(settings.ch_names or [])
    axes = settings.mat.axes or _infer_axes(
        signal.shape, np.size(arrays.get("y", [])), n_chans, len(wanted or []), name
    )
    if len(axes) != signal.ndim:
        raise InputError(f"data.mat.axes names {len(axes)} axes, and the signal of {name} has shape {signal.shape}.")
    signal = signal.transpose([axes.index(axis) for axis in ("trials", "channels", "times") if axis in axes])
    if signal.ndim == 3:
        return from_arrays(name, {**arrays, "X": signal}, np.nan)

    labels = arrays.pop("y", np.empty(0))
    recording = from_arrays(name, {**arrays, "X": signal[None]}, np.nan)
    recording.signal = recording.stretch(0, 1)[0]
    if labels.size == signal.shape[1]:
        recording.markers = markers_in({"labels": labels}, settings, name, levels=True)
    return recording


def _arrays(content: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array of numbers or text, the fields of structs under dotted names."""
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _arrays(value, f"{prefix}{key}.")
        elif not key.startswith("__"):
            try:
                array = np.asarray(value)
            except ValueError:  # a ragged cell array
                continue
            if array.dtype.kind in "fiubU":
                yield prefix + key, array


def _chosen(variables: dict[str, np.ndarray], key: str, setting: str, name: str) -> str:
    if key not in variables:
        raise InputError(f'{setting}: {name} has no variable "{key}". {suggest(key, variables)}')
    return key


def _signal_name(variables: dict[str, np.ndarray], chosen: str | None, name: str) -> str:
    if chosen:
        return _chosen(variables, chosen, "data.mat.signal", name)
    sizes = {key: value.size for key, value in variables.items() if value.ndim in (2, 3) and value.dtype.kind != "U"}
    large = [key for key, size in sizes.items() if 50 * size > max(sizes.values())]
    if len(large) != 1:
        held = listing(f"{key} {value.shape}" for key, value in variables.items()) or "no plain arrays"
        raise InputError(
            f"{name} holds {held}. Name the EEG, an array of two or three axes, with data.mat.signal=NAME."
        )
    return large[0]


def _label_names(
    variables: dict[str, np.ndarray], named: list[str], signal: np.ndarray, settings: DataSettings, name: str
) -> list[str]:
    if settings.mat.labels:
        return [_chosen(variables, settings.mat.labels, "data.mat.labels", name)]
    fitting = [key for key in named if variables[key].size in signal.shape]
    if len(fitting) > 1:
        raise InputError(f"{name} may have its labels in {listing(fitting)}. Choose with data.mat.labels={fitting[0]}.")
    return fitting


def _infer_axes(shape: tuple[int, ...], n_labels: int, n_chans: int, n_expected: int, name: str) -> list[Any]:
    """Labels count the trials and names the channels. Otherwise a trial has many more samples than channels."""
    names = ("trials", "channels", "times")[-len(shape) :]
    fitting = []
    for axes in permutations(names):
        size = dict(zip(axes, shape, strict=True))
        counted = size.get("trials", n_labels) == n_labels or not n_labels
        if counted and (size["channels"] == n_chans if n_chans else size["channels"] <= min(512, 2 * size["times"])):
            fitting.append((list(axes), size))
    for evidence in (lambda size: size["channels"] == n_expected, lambda size: size["times"] >= 3 * size["channels"]):
        fitting = [(axes, size) for axes, size in fitting if evidence(size)] or fitting
    if len(fitting) != 1:
        example = ",".join(fitting[0][0] if fitting else names)
        raise InputError(
            f"{name} holds an array of shape {shape}. Say what its axes are, such as 'data.mat.axes=[{example}]'."
        )
    return fitting[0][0]
