"""A recording from the named arrays of a MATLAB or NumPy file."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from qeegnet.data.channels import matching_positions, numbered_names
from qeegnet.data.events import events_among
from qeegnet.data.ids import as_text
from qeegnet.data.montage import kind_of_non_signal
from qeegnet.data.questions import DeadEnd, as_list, question
from qeegnet.data.readers.array_events import add_events, labels_beside, onsets_variable
from qeegnet.data.readers.arrays import from_arrays
from qeegnet.data.readers.markers import add_markers, marker_names, states, stimulus_channels
from qeegnet.data.readers.picking import pick_channels
from qeegnet.data.readers.variables import Variables, has_role
from qeegnet.data.recording import Lazy, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing

_MOST_LIKELY_CHANNELS = 512
ORDER = ("classes", "trials", "channels", "times")
Sizes = dict[str, int]  # of each axis, in the array's order


class Evidence(NamedTuple):
    """What the file and the user say about an array's axes. Zero means unknown."""

    n_labels: int = 0
    n_names: int = 0  # of channels
    n_expected: int = 0  # the channels of the other recordings
    labels_suit_trials: bool = False  # whether they may be one for each trial, not for each sample
    documented: bool = False  # whether the format itself says (trials, channels, times)


def infer_axes(shape: tuple[int, ...], evidence: Evidence, name: str, setting: str) -> list[str]:
    """The one reading that fits, or else a question."""
    if len(shape) > len(ORDER):
        raise DeadEnd(f"{name} holds an array of shape {shape}, which has more axes than (trials, channels, times).")
    readings = [dict(zip(axes, shape, strict=True)) for axes in permutations(ORDER[-len(shape) :])]
    if len(shape) == 2 and evidence.labels_suit_trials and evidence.n_labels in shape:
        readings += [dict(zip(axes, shape, strict=True)) for axes in permutations(("trials", "times"))]
    counted = [sizes for sizes in readings if _fits_counts(sizes, evidence)]
    if not counted:
        raise DeadEnd(
            f"{name} holds an array of shape {shape}, which does not fit its {evidence.n_labels} labels and "
            f"{evidence.n_names} ch_names. It needs one label for each trial, and one name for each channel."
        )
    fitting = _likely(counted, evidence)
    if len(fitting) == 1 and ("channels" in fitting[0] or len(counted) > 1):
        return list(fitting[0])
    meanings = {f"{setting}={as_list(sizes)}": described(sizes) for sizes in fitting}
    raise question(f"{name} holds an array of shape {shape}, and does not say what its axes are.", meanings)


def _fits_counts(sizes: Sizes, evidence: Evidence) -> bool:
    n_labelled = sizes.get("trials", sizes["times"]) if "classes" not in sizes else evidence.n_labels
    return evidence.n_labels in (0, n_labelled) and evidence.n_names in (0, sizes.get("channels", 1))


def _likely(readings: list[Sizes], evidence: Evidence) -> list[Sizes]:
    """Narrows the readings down by what EEG is like, as long as one remains."""
    shape = list(readings[0].values())
    if len(shape) == 4:
        return [sizes for sizes in readings if sizes["times"] == max(shape)] or readings
    if any("channels" not in sizes for sizes in readings):
        return [sizes for sizes in readings if sizes.get("channels", 1) <= _MOST_LIKELY_CHANNELS]
    readings = [sizes for sizes in readings if sizes["channels"] == evidence.n_expected] or readings
    if evidence.documented and tuple(readings[0]) == ORDER[1:]:
        is_plain = evidence.n_names or readings[0]["channels"] <= readings[0]["times"]
        return readings[:1] if is_plain else readings
    readings = [
        sizes for sizes in readings if sizes["channels"] <= min(_MOST_LIKELY_CHANNELS, 2 * sizes["times"])
    ] or readings
    if len(shape) == 3 and not (evidence.n_labels or evidence.n_expected):
        return readings  # nothing tells trials from times
    return [sizes for sizes in readings if sizes["times"] >= 3 * sizes["channels"]] or readings


def described(sizes: Sizes) -> str:
    return " x ".join(f"{size:,} {axis}" for axis, size in sizes.items())


def in_order(signal: np.ndarray, axes: Sequence[str]) -> np.ndarray:
    """As (chans, times), or as (trials, chans, times) with each class's trials together."""
    signal = signal.transpose([axes.index(axis) for axis in ORDER if axis in axes])
    if "channels" not in axes:
        signal = signal[..., None, :]
    return signal.reshape(-1, *signal.shape[2:]) if signal.ndim == 4 else signal


_FACTS = {"sfreq": "rate", "ch_names": "channels"}


class Labels(NamedTuple):
    key: str | None  # their variable
    values: np.ndarray  # for each trial, sample or event
    onsets: str | None  # the variable with the events' samples, if they are events


def from_variables(
    variables: Variables, settings: DataSettings, wanted: Sequence[str] | None, documented: bool = False
) -> Recording:
    """`documented` is for our own format: `X` in microvolts, with `y`."""
    arrays = variables.arrays
    key = "X" if documented else variables.signal()
    signal = _without_spare_axes(arrays[key], variables.chosen.axes)
    labels = _find_labels(variables, key, signal.shape, settings, documented)
    keys = {"ch_names": variables.channel_names(), "sfreq": variables.rate(overruled=bool(settings.sfreq))}
    known = {role: arrays[found] for role, found in keys.items() if found}
    origins = {fact: f"the variable {keys[role]}" for role, fact in _FACTS.items() if role in known}

    evidence = Evidence(
        n_labels=0 if labels.onsets else len(labels.values),
        n_names=np.size(known["ch_names"]) if "ch_names" in known else len(settings.ch_names or []),
        n_expected=len(wanted or []),
        labels_suit_trials=_suit_trials(labels.values, signal.shape),
        documented=documented,
    )
    axes = _axes(signal.shape, evidence, variables)
    sizes = dict(zip(axes, signal.shape, strict=True))
    if "classes" in sizes and variables.chosen.labels:
        raise InputError(f"{variables.group}.labels has no effect beside an axis of classes. Drop one of the two.")
    origins["axes"] = f"{key} is {described(sizes)}"
    if tuple(axes) != ORDER[1:]:
        signal = in_order(signal.whole() if isinstance(signal, Lazy) else signal, axes)
    is_epoched = len(signal.shape) == 3
    X = signal if is_epoched else signal[None]

    if "classes" in sizes:
        known["y"] = np.repeat(np.arange(sizes["classes"]) + 1, sizes.get("trials", 1))
        origins["label"] = "the axis of classes"
    elif is_epoched and labels.key:
        known["y"], origins["label"] = labels.values, f"the variable {labels.key}"
    for tag in ("subject", "session", "run"):
        if found := variables.ids(tag, X.shape[0]):
            known[tag], origins[tag] = arrays[found], f"the variable {found}"
    recording = from_arrays(variables.name, known | {"X": X}, 1.0 if documented else np.nan)
    recording.origins, recording.all_signals = origins, False
    if not (is_epoched or labels.key or settings.marker):
        recording.notes += _labels_of_rows(variables, sizes["channels"])
    alike = [name for name, array in arrays.items() if name != key and array.shape[1:] == arrays[key].shape[1:]]
    if alike and variables.chosen.signal:
        recording.notes.append(f"Of {variables.name}, only {key} is read, and not {listing(alike)}.")
    _name_channels(recording, settings)
    if is_epoched:
        _add_baseline(recording, variables, settings)
        if "subject" not in known and (groups := variables.ids("groups", X.shape[0])):
            recording.notes.append(f"The variable {groups} is not used. If it holds the subjects, name it subject.")
    else:
        recording.signal = recording.stretch(0, 1)[0]
        if labels.onsets:
            add_events(recording, variables, labels.onsets, labels.key, labels.values, settings)
        else:
            _add_states(recording, settings, labels.key, labels.values)
    return recording


def _find_labels(
    variables: Variables, signal: str, shape: tuple[int, ...], settings: DataSettings, documented: bool
) -> Labels:
    is_continuous = len(shape) == 2
    onsets = onsets_variable(variables, max(shape)) if is_continuous else None
    key: str | None
    if is_continuous and settings.marker in variables.arrays:
        key = settings.marker
    elif documented and "y" in variables.arrays and not variables.chosen.labels:
        key = "y"
    else:
        key = None
        if onsets:
            key = labels_beside(variables, onsets) or variables.labels(
                signal, {len(variables.arrays[onsets])}, {onsets}
            )
        key = key or variables.labels(signal, set(shape), set())
    if key is None and not is_continuous and (events := _mne_events(variables, shape)):
        return Labels(events, variables.arrays[events][:, 2], None)
    if key is None:
        return Labels(None, np.empty(0), onsets)
    if onsets and max(shape) in variables.arrays[key].shape:  # a marker for each sample needs no onsets
        onsets = None
    return Labels(key, variables.label_vector(key, {len(variables.arrays[onsets])} if onsets else set(shape)), onsets)


def _labels_of_rows(variables: Variables, n_rows: int) -> list[str]:
    """A note on a variable with a few repeated values, one for each of what were taken for channels."""
    found = [
        key for key, array in variables.arrays.items() if array.shape == (n_rows,) and 1 < len(set(array)) <= n_rows / 2
    ]
    return [
        f"{key} has a value for each of the {n_rows} channels. If those are trials, add {variables.group}.labels={key}"
        for key in found[:1]
    ]


def _mne_events(variables: Variables, shape: tuple[int, ...]) -> str | None:
    """The `events` of MNE's Epochs: a row for each trial, with its sample, a former code and its own."""
    events = variables.arrays.get("events")
    if events is None or events.shape != (shape[0], 3) or events.dtype.kind not in "fiu":
        return None
    return "events" if (np.diff(events[:, 0].astype(float)) > 0).mean() > 0.5 and not events[:, 1].any() else None


def _add_baseline(recording: Recording, variables: Variables, settings: DataSettings) -> None:
    """Trials that start before their event say so by `tmin`, or by their times in seconds or milliseconds."""
    sfreq = settings.sfreq or recording.sfreq
    for key in [*variables.with_role("time axis"), *variables.with_role("tmin")]:
        times = np.ravel(variables.arrays[key])
        if not (sfreq and times.dtype.kind in "fi" and len(times) in (1, recording.signal.shape[-1]) and times[0] < 0):
            continue
        is_axis = has_role(key, "time axis")
        if is_axis and len(times) > 1:
            step = float(times[-1] - times[0]) / (len(times) - 1)
            units = [unit for unit in (1, 1e-3) if abs(step * unit * sfreq - 1) < 0.05]
        else:
            units = [1] if not is_axis and -times[0] * sfreq < 2 * recording.signal.shape[-1] else []
        if units:
            recording.tmin = float(times[0]) * units[0]
            recording.notes.append(f"By the variable {key}, trials start {-recording.tmin:.4g} s before their event.")
            return


def _suit_trials(labels: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether labels may be one for each trial: they change often, or are too few to be a long recording's."""
    if len(labels) < 2:
        return False
    if len(labels) == min(shape) and max(shape) > _MOST_LIKELY_CHANNELS:
        return True
    return bool(np.mean(labels[1:] != labels[:-1]) > 0.3) or (min(shape) > 64 and len(labels) < 20 * min(shape))


def _without_spare_axes(signal: Any, axes: Sequence[str] | None) -> Any:
    """Keras and PyTorch give trials a fourth axis, of length 1."""
    while len(signal.shape) > max(3, len(axes or ())) and 1 in signal.shape[1:]:
        signal = signal.squeeze(signal.shape.index(1, 1))
    return signal


def _axes(shape: tuple[int, ...], evidence: Evidence, variables: Variables) -> list[str]:
    setting, axes = f"{variables.group}.axes", variables.chosen.axes
    if len(shape) < 2:
        raise DeadEnd(f"{variables.name} must hold its EEG as (trials, channels, times), not of shape {shape}.")
    if axes and len(axes) != len(shape):
        raise InputError(f"{setting} names {len(axes)} axes, and the signal of {variables.name} has shape {shape}.")
    return list(axes or infer_axes(shape, evidence, variables.name, setting))


def _name_channels(recording: Recording, settings: DataSettings) -> None:
    stored = recording.ch_names or settings.ch_names or numbered_names(recording.signal.shape[-2])
    if recording.ch_names or any(matching_positions(list(settings.rename or {}), stored)):
        picks = pick_channels(stored, recording.name, settings, None)
        recording.ch_names, recording.eeg, recording.notes = picks.labels, picks.eeg, picks.notes


def _add_states(recording: Recording, settings: DataSettings, key: str | None, labels: np.ndarray) -> None:
    """Markers from a label for each sample, which is a variable or one of the channels."""
    if key and len(labels) != recording.length:
        raise InputError(f"{recording.name} has {recording.length} samples, and {len(labels)} labels in {key}.")
    sources = {key: labels} if key else {}
    if key is None or key != settings.marker:
        names = recording.ch_names or settings.ch_names or numbered_names(recording.signal.shape[0])
        signal = recording.stretch(0, recording.length)
        rows = {name: signal[names.index(name)] for name in stimulus_channels(names, settings.marker, recording.name)}
        sources = rows if settings.marker else sources | rows
    markers = {name: states(marker_names(values, settings.events), settings) for name, values in sources.items()}
    add_markers(recording, markers, "variable", settings)
    if settings.events and not recording.markers:
        recording.marker_candidates = _rows_with_events(recording, settings)


def _rows_with_events(recording: Recording, settings: DataSettings) -> list[str]:
    """The channels that look like a trigger and hold all of data.events."""
    events, signal = settings.events or {}, recording.stretch(0, recording.length)
    names = recording.ch_names or settings.ch_names or numbered_names(len(signal))
    triggers = {name: row for name, row in zip(names, signal, strict=False) if kind_of_non_signal(row) == "a trigger"}
    return [name for name, row in triggers.items() if events_among(as_text(np.unique(row)), events) == set(events)]
