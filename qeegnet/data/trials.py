"""Preprocessed trials, with the table that says where each came from."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from qeegnet.errors import InputError

Table = dict[str, np.ndarray]
"""Columns with a row per trial: subject, session, run, file, trial, onset, cue, time, label, rejected.

`time` is the seconds from a window's cue to its start, and NaN for other trials. `label` is "" if it is unknown.

Trials to train on also have the hashes `digest` and `source`, and their `span` in microvolts from peak to peak.
`digest_columns` describes those hashes, and `opening` and `closing`.
"""

Value = TypeVar("Value")
_MOST_DERIVED = 4

RECORDING = ("subject", "session", "run", "file")  # the columns that together name one


@dataclass(frozen=True)
class Layout:
    """What the first training recording fixes for all others, in training and in prediction."""

    ch_names: list[str]
    sfreq: float
    n_times: int
    amplitude: float  # microvolts, before filtering
    units: str | None  # as given by `data.units`
    named: bool  # whether the channels have names of their own
    file_channels: list[str]
    file_eeg: list[str]
    file_sfreq: float
    stated_sfreq: float | None
    file_seconds: float | None  # the length of a stored trial; None for continuous files
    file_tmin: float | None
    file_band: list[float | None] | None = None  # in Hz, to which its owner had filtered it
    baseline: list[int] | None = None  # the first sample of data.baseline in a trial, and its end


class Stack:
    """Arrays of (trials, chans, times) indexed as one, so that none needs to be copied or even loaded."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self.parts = [np.asarray(part) for part in parts]
        self._ends = np.cumsum([len(part) for part in parts])
        self._starts = self._ends - [len(part) for part in parts]
        self.shape = (int(self._ends[-1]), *parts[0].shape[1:])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """A copy of these trials."""
        if len(self.parts) == 1:
            return self.parts[0].take(rows, 0)
        owners = np.searchsorted(self._ends, rows, "right")
        taken = np.empty((len(rows), *self.shape[1:]), np.float32)
        for i, (owner, row) in enumerate(zip(owners.tolist(), (rows - self._starts[owners]).tolist(), strict=True)):
            taken[i] = self.parts[owner][row]
        return taken

    def chunks(self, rows: np.ndarray, size: int | None = None) -> Iterator[np.ndarray]:
        """These trials in copies of `size` trials each, by default of a few megabytes."""
        size = size or max(1, 2**20 // (self.shape[1] * self.shape[2]))
        return (self[rows[start : start + size]] for start in range(0, len(rows), size))


@dataclass
class Trials:
    X: Stack  # float32
    table: Table
    layout: Layout
    dropped: Counter[str] = field(default_factory=Counter)  # trials, by reason
    notes: list[str] = field(default_factory=list)
    amplitudes: list[float] = field(default_factory=list)  # microvolts after filtering, per recording
    seen: dict[str, set[str]] = field(default_factory=dict)  # the ids, markers and labels that were met, chosen or not
    whiteners: dict[str, np.ndarray] = field(default_factory=dict)  # that aligned each session
    unused_markers: Counter[str] = field(default_factory=Counter)  # those that data.events does not name
    origins: dict[str, list[str]] = field(default_factory=dict)  # for each fact, where the recordings had it from

    _derived: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.X)

    def derived(self, key: str, compute: Callable[[], Value]) -> Value:
        """What `compute` makes of these trials, which models and folds share while it is among the last few."""
        self._derived[key] = self._derived.pop(key) if key in self._derived else compute()
        if len(self._derived) > _MOST_DERIVED:
            del self._derived[next(iter(self._derived))]
        return self._derived[key]

    def only(self, kept: np.ndarray, reason: str) -> "Trials":
        """A copy of the trials where `kept` is true. The others count as dropped, for this reason."""
        if kept.all():
            return self
        table = {name: column[kept] for name, column in self.table.items()}
        dropped = self.dropped + Counter({reason: int((~kept).sum())})
        return replace(self, X=Stack([self.X[np.flatnonzero(kept)]]), table=table, dropped=dropped)

    @staticmethod
    def join(parts: Sequence["Trials"]) -> "Trials":
        if len(parts) == 1:
            return parts[0]
        return Trials(
            Stack([array for part in parts for array in part.X.parts]),
            {name: np.concatenate([part.table[name] for part in parts]) for name in parts[0].table},
            parts[0].layout,
            sum((part.dropped for part in parts), Counter()),
            list(dict.fromkeys(note for part in parts for note in part.notes)),
            [amplitude for part in parts for amplitude in part.amplitudes],
            whiteners={key: matrix for part in parts[::-1] for key, matrix in part.whiteners.items()},
            unused_markers=sum((part.unused_markers for part in parts), Counter()),
            origins=joined_origins(part.origins for part in parts),
        )


def joined_origins(origins: Iterable[dict[str, list[str]]]) -> dict[str, list[str]]:
    joined: dict[str, list[str]] = {}
    for facts in origins:
        for fact, sources in facts.items():
            joined[fact] = list(dict.fromkeys([*joined.get(fact, []), *sources]))
    return joined


def group_ids(table: Table, *columns: str) -> np.ndarray:
    """A number per trial, equal where these columns are."""
    ids = np.unique(table[columns[0]], return_inverse=True)[1]
    for name in columns[1:]:
        values, codes = np.unique(table[name], return_inverse=True)
        ids = np.unique(ids * len(values) + codes, return_inverse=True)[1] if len(values) > 1 else ids
    return ids


def unlabelled(file: str) -> InputError:
    return InputError(
        f"{file} has trials with no label, which training needs: `y` in an array file, data.mat.labels, "
        "data.event_file, {label} in data.pattern, or a manifest."
    )


def has_one_label(table: Table, *columns: str) -> np.ndarray:
    """For each trial, whether all labelled trials that agree with it in these columns are of one class."""
    ids, codes, labelled = group_ids(table, *columns), group_ids(table, "label"), table["label"] != ""
    lowest, highest = np.full(ids.max() + 1, len(ids)), np.full(ids.max() + 1, -1)
    np.minimum.at(lowest, ids[labelled], codes[labelled])
    np.maximum.at(highest, ids[labelled], codes[labelled])
    return (lowest == highest)[ids]
