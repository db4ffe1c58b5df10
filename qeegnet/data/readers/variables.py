"""Which of a file's named arrays is the signal, and which its labels, rate and channel names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from qeegnet.data.montage import is_site
from qeegnet.data.questions import DeadEnd, question
from qeegnet.data.settings import ArraySettings
from qeegnet.errors import InputError, listing, suggest

_PARTS = "train|test|val"
# What each role may be called, in lower case with no underscores. A variable with the role's own name comes first.
ROLES = {
    "sfreq": r"fs|sfreq|srate|fsample|(amp|eeg)?samp(le|ling)?(rate|freq|frequency)(hz)?",
    "ch_names": r"ch(an|annel)?(names|labels)|channels|chans?|clab|electrodes",
    "y": rf"(true|{_PARTS})?(y|ydec|labels?|class(es|labels?)?|targets?|markers?|trig(gers?)?|stim|arr1)({_PARTS})?",
    "onsets": r"pos|trial|trig|onsets?|events|latency|t",
    "subject": r"(subj|subject|participant)s?(ids?)?|patientids?",
    "groups": r"groups",
    "time axis": r"times?",
    "tmin": r"[tx]min",
    "session": r"sessions?(ids?)?",
    "run": r"run",
    "classes": r"classes|classnames?",
    "artifacts": r"artifacts",
}
_PART = re.compile(_PARTS)


@lru_cache(maxsize=4096)
def has_role(key: str, role: str) -> bool:
    return bool(re.fullmatch(ROLES[role], key.rpartition(".")[2].replace("_", "").lower()))


@dataclass
class Variables:
    """A file's arrays by name. `group` is the settings that choose among them, such as "data.mat"."""

    name: str
    arrays: Mapping[str, Any]
    chosen: ArraySettings
    group: str

    def require(self, key: str, setting: str) -> str:
        if key not in self.arrays:
            raise InputError(f'{setting}: {self.name} has no variable "{key}". {suggest(key, self.arrays)}')
        return key

    def with_role(self, role: str) -> list[str]:
        return [role] if role in self.arrays else [key for key in self.arrays if has_role(key, role)]

    def rate(self, overruled: bool) -> str | None:
        found = [key for key in self.with_role("sfreq") if np.size(self.arrays[key])]
        rates = {float(np.ravel(self.arrays[key])[0]): key for key in found}
        if len(rates) > 1 and not overruled:
            readings = {f"data.sfreq={rate:g}": f"the variable {key}" for rate, key in rates.items()}
            raise question(f"{self.name} states several rates.", readings)
        return next(iter(rates.values()), None)

    def ids(self, tag: str, n_trials: int) -> str | None:
        """The variable with the subject, session or run: of the whole file, or of each trial."""
        found = [key for key in self.with_role(tag) if "." not in key]
        return next((key for key in found if key == tag or self.arrays[key].size in (1, n_trials)), None)

    def texts(self, role: str) -> str | None:
        return next((key for key in self.with_role(role) if key == role or self.arrays[key].dtype.kind in "US"), None)

    def channel_names(self) -> str | None:
        labels = (key for key in self.arrays if has_role(key, "y") and self._names_electrodes(key))
        return self.texts("ch_names") or next(labels, None)

    def _names_electrodes(self, key: str) -> bool:
        """As the `labels` of EEGLAB's `chanlocs` do."""
        array = self.arrays[key]
        is_list = len(array.shape) == 1 and array.dtype.kind == "U" and len(np.unique(array)) == array.size > 1
        return is_list and 2 * sum(map(is_site, array.tolist())) > array.size

    def signal(self) -> str:
        """The one large array of numbers."""
        if self.chosen.signal:
            return self.require(self.chosen.signal, f"{self.group}.signal")
        shapes = {key: array.shape for key, array in self.arrays.items() if len(array.shape) > 1 and _is_numeric(array)}
        sizes = {key: int(np.prod(shape)) for key, shape in shapes.items()}
        large = [key for key, size in sizes.items() if 50 * size > max(sizes.values())]
        large = [key for key in large if not has_role(key, "y")] or large
        if not large:
            held = listing(f"{key} {array.shape}" for key, array in self.arrays.items()) or "no plain arrays"
            raise DeadEnd(f"{self.name} has no array X of (trials, channels, times), nor one like it. It has: {held}.")
        if len(large) > 1:
            readings = {f"{self.group}.signal={key}": f"the array of shape {shapes[key]}" for key in large}
            raise question(
                f"{self.name} may have its EEG in {listing(large)}. To use several, give a data.reader.", readings
            )
        return large[0]

    def labels(self, signal: str, lengths: set[int], excluded: set[str]) -> str | None:
        """The variable that has the name of labels and one of these lengths. `y_train` does not label `x_test`."""
        if self.chosen.labels:
            return self.require(self.chosen.labels, f"{self.group}.labels")
        part = _PART.findall(signal.lower())
        found = [
            key
            for key, array in self.arrays.items()
            if has_role(key, "y") and key not in {signal, *excluded} and lengths & (set(array.shape) - {1} or {1})
            if _PART.findall(key.lower()) in ([], part)
            and not (self._names_classes(key) or self._names_electrodes(key))
        ]
        found = [key for key in found if _PART.findall(key.lower())] or found
        if len(found) > 1:
            readings = {f"{self.group}.labels={key}": f"the labels in {key}" for key in found}
            raise question(f"{self.name} may have its labels in {listing(found)}.", readings)
        return found[0] if found else None

    def _names_classes(self, key: str) -> bool:
        array = self.arrays[key]
        return has_role(key, "classes") and array.dtype.kind in "US" and len(np.unique(array)) == array.size

    def label_vector(self, key: str, lengths: set[int]) -> np.ndarray:
        """One label for each trial or sample, from a vector, a one-hot matrix or a column of a table."""
        labels, column = np.atleast_1d(np.squeeze(self.arrays[key])), self.chosen.label_column
        if labels.ndim > 1:
            labels = labels.reshape(len(labels), -1)
            if len(labels) not in lengths or (labels.shape[1] in lengths and labels.shape[1] > len(labels)):
                labels = labels.T if labels.shape[1] in lengths else labels
            if column is None and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
                return labels.argmax(1)
            if column is None or column > labels.shape[1]:
                readings = {
                    f"{self.group}.label_column={i + 1}": f"the column that starts {listing(_shown(values[:3]))}"
                    for i, values in enumerate(labels.T[:12])
                }
                raise question(f"{self.name}: {key} has {labels.shape[1]} columns of labels.", readings)
            labels = labels[:, column - 1]
        if self.chosen.threshold is not None:
            return np.where(np.isnan(labels), "", np.where(labels > self.chosen.threshold, "high", "low"))
        if column and labels.dtype.kind == "f" and (labels % 1 > 0).any() and 2 * len(np.unique(labels)) > len(labels):
            middle = f"{np.nanmedian(labels):.2g}"
            readings = {f"{self.group}.threshold={middle}": f"the classes low and high, parted at {middle}"}
            raise question(f"{self.name}: column {column} of {key} holds ratings, not classes.", readings)
        return labels


def _is_numeric(array: Any) -> bool:
    return not isinstance(array, np.ndarray) or array.dtype.kind in "fiu"


def _shown(values: np.ndarray) -> list[str]:
    return [f"{value:.3g}" if isinstance(value, float) else str(value) for value in values.tolist()]
