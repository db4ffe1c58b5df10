"""Which axis of an array is which, from the counts of its labels and names."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from qeegnet.data.questions import as_list, question
from qeegnet.errors import InputError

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
        raise InputError(f"{name} holds an array of shape {shape}. Save it as (trials, channels, times).")
    readings = [dict(zip(axes, shape, strict=True)) for axes in permutations(ORDER[-len(shape) :])]
    if len(shape) == 2 and evidence.labels_suit_trials and evidence.n_labels in shape:
        readings += [dict(zip(axes, shape, strict=True)) for axes in permutations(("trials", "times"))]
    counted = [sizes for sizes in readings if _fits_counts(sizes, evidence)]
    if not counted:
        raise InputError(
            f"{name} holds an array of shape {shape}, which does not fit its {evidence.n_labels} labels and "
            f"{evidence.n_names} ch_names. It needs one label for each trial, and one name for each channel."
        )
    fitting = _likely(counted, evidence)
    if len(fitting) == 1 and "channels" in fitting[0]:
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
        return readings
    readings = [sizes for sizes in readings if sizes["channels"] == evidence.n_expected] or readings
    if evidence.documented and tuple(readings[0]) == ORDER[1:]:
        is_plain = evidence.n_names or readings[0]["channels"] <= readings[0]["times"]
        return readings[:1] if is_plain else readings
    readings = [sizes for sizes in readings if sizes["channels"] <= min(512, 2 * sizes["times"])] or readings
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
