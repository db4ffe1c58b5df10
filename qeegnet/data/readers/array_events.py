"""Events among the named arrays of a MATLAB or NumPy file: a variable of onsets, and one of labels."""

import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.questions import question
from qeegnet.data.readers.markers import UNKNOWN_CUE
from qeegnet.data.readers.variables import Variables
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError


def onsets_variable(variables: Variables, n_samples: int) -> str | None:
    """The variable with each event's time: rising numbers, or MNE's three columns."""
    for key in variables.with_role("onsets"):
        array = variables.arrays[key]
        times = array[:, 0] if array.ndim == 2 and array.shape[1] == 3 else array
        if times.ndim != 1 or times.dtype.kind not in "fiu" or not 1 < len(times) < n_samples / 2 or "urevent" in key:
            continue
        if key.lower().endswith("latency") and not _is_eeglab(key):  # which may be of responses
            continue
        may_be_fractions = "onset" in key.lower() or _is_eeglab(key)
        is_rising = (np.diff(times.astype(float)) >= 0).all()
        if is_rising and (may_be_fractions if (times % 1).any() else times[-1] > len(times)):
            return key
    return None


def labels_beside(variables: Variables, onsets: str) -> str | None:
    """EEGLAB's `event.type`, for its `event.latency`."""
    key = onsets.removesuffix("latency") + "type"
    return key if _is_eeglab(onsets) and key in variables.arrays and not variables.chosen.labels else None


def _is_eeglab(key: str) -> bool:
    return key.endswith("event.latency")


def _samples(recording: Recording, variables: Variables, onsets: str, settings: DataSettings) -> np.ndarray:
    """Whole numbers count samples, unless they would fit the recording better as seconds or milliseconds."""
    array, sfreq = variables.arrays[onsets].astype(float), settings.sfreq or recording.sfreq
    times = array[:, 0] if array.ndim == 2 else array
    as_samples = times - 1 if variables.group == "data.mat" else times  # MATLAB counts from 1
    counts_by_convention = array.ndim == 2 or onsets.lower().endswith(("pos", "trial", "trig", "latency"))
    if counts_by_convention or not sfreq:  # with no rate, that is asked for next
        return as_samples
    readings = {"samples": as_samples, "s": times * sfreq, "ms": times * sfreq / 1000}
    if settings.event_unit in readings:
        return readings[settings.event_unit]
    fitting = [unit for unit, samples in readings.items() if np.mean(samples < recording.length) >= 0.9]
    is_whole = not (times % 1).any()
    if "s" in fitting and not is_whole:
        return readings["s"]
    if not fitting or (is_whole and "samples" in fitting and "s" not in fitting):
        return as_samples
    words = {"samples": "samples", "s": "seconds", "ms": "milliseconds"}
    meanings = {
        f"data.event_unit={unit}": f"{words[unit]}, with the last event at {readings[unit][-1] / sfreq:.4g} s"
        for unit in readings
        if unit in fitting or unit == "samples"
    }
    raise question(
        f"{recording.name} lasts {recording.length / sfreq:.4g} s, and does not say the unit of {onsets}.", meanings
    )


def add_events(
    recording: Recording, variables: Variables, onsets: str, key: str | None, labels: np.ndarray, settings: DataSettings
) -> None:
    """Events as the BCI competitions and BNCI store them. Each answers to its number, and to its class's name."""
    arrays, first = variables.arrays, 1 if variables.group == "data.mat" else 0  # MATLAB counts from 1
    samples = _samples(recording, variables, onsets, settings)
    if arrays[onsets].ndim == 2 and not key:
        labels, key = arrays[onsets][:, 2], onsets
    if key and len(labels) != len(samples):
        raise InputError(f"{recording.name} has {len(samples)} events in {onsets}, and {len(labels)} labels in {key}.")
    if key and np.squeeze(arrays[key]).ndim == 2 and key != onsets and not variables.chosen.label_column:
        labels = labels + first  # from a one-hot matrix
    names = [name or UNKNOWN_CUE for name in as_text(labels).tolist()] if key else [UNKNOWN_CUE] * len(samples)
    if class_key := variables.texts("classes"):
        classes = as_text(arrays[class_key]).tolist()
        codes = ["-1", "1"] if "-1" in names else [str(i + 1) for i in range(len(classes))]
        if len(codes) == len(classes) and set(names) <= {*codes, UNKNOWN_CUE}:
            names = [f"{name}/{classes[codes.index(name)]}" if name in codes else name for name in names]
    recording.markers = [Marker(sample, name) for sample, name in zip(samples.tolist(), names, strict=True)]
    recording.origins["markers"] = f"the variables {onsets} and {key}"
    for flags in (arrays[found] for found in variables.with_role("artifacts") if arrays[found].size == len(samples)):
        lengths = np.diff(samples, append=recording.length)
        recording.markers += [Marker(samples[i], "artifact", lengths[i]) for i in np.flatnonzero(flags)]
    if onsets.rpartition(".")[2] == "trial":
        recording.notes.append(
            "BNCI's markers stand at the start of each trial. The cue comes later: after 2 s in BCIC-2a, 3 s in 2b."
        )
