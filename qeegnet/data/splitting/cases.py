"""Cases: what one label and one prediction are about. A case is a trial or, in a cohort, a subject.

The windows of a cue are cases of their own while a model learns, and vote only in its predictions.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.trials import Table, Trials, group_ids
from qeegnet.errors import InputError, listing


@dataclass(frozen=True)
class Cases:
    table: Table  # a row per case
    of_trial: np.ndarray | None = None  # each trial's case; None if they are the same

    def __len__(self) -> int:
        return len(self.table["label"])

    def trials_of(self, cases: np.ndarray) -> np.ndarray:
        return cases if self.of_trial is None else np.flatnonzero(np.isin(self.of_trial, cases))

    def pool(self, chunks: Iterable[np.ndarray], rows: np.ndarray) -> np.ndarray:
        """The mean for each case, in their order, of values for the trials `rows` that come a chunk at a time."""
        if self.of_trial is None:
            return np.concatenate(list(chunks))
        _, owners, counts = np.unique(self.of_trial[rows], return_inverse=True, return_counts=True)
        totals, done = None, 0
        for chunk in chunks:
            totals = (
                np.zeros((len(counts), *chunk.shape[1:]), np.result_type(chunk, float)) if totals is None else totals
            )
            own = owners[done : done + len(chunk)]
            for owner in np.unique(own):
                totals[owner] += chunk[own == owner].sum(0) / counts[owner]
            done += len(chunk)
        assert totals is not None
        return totals


def cases_of(table: Table, unit: str) -> Cases:
    if unit != "subject":
        return Cases(table)
    first, of_trial = _in_order(group_ids(table, "subject"))
    if len(odd := np.flatnonzero(table["label"] != table["label"][first][of_trial])):
        row = odd[0]
        labels = listing(sorted(set(table["label"][of_trial == of_trial[row]])))
        raise InputError(
            f"data.unit=subject needs one label per subject, and subject {table['subject'][row]} has: {labels}. "
            "Check {subject} and {label} in data.pattern, or use data.unit=trial."
        )
    subjects = {name: column[first] for name, column in table.items()}
    blank = {"session": "", "run": "", "trial": 0, "cue": np.arange(len(first)), "rejected": False}
    blank |= {"onset": np.nan, "time": np.nan}
    subjects |= {name: np.full(len(first), value) for name, value in blank.items()}
    return Cases(subjects | {"trial": np.arange(len(first)), "n_windows": np.bincount(of_trial)}, of_trial)


def votes(table: Table, values: np.ndarray) -> tuple[Table, np.ndarray]:
    """A row for each cue, with the mean of its windows' values. Windows that slide over unmarked signal stay apart."""
    is_unmarked = (table["label"] == "") & ~np.isnan(table["onset"])
    first, of_window = _in_order(group_ids(table | {"own": is_unmarked * (table["trial"] + 1)}, "file", "cue", "own"))
    sizes, totals = np.bincount(of_window), np.zeros((len(first), *values.shape[1:]))
    np.add.at(totals, of_window, values)
    cues = {name: column[first] for name, column in table.items()} | {"n_windows": sizes}
    cues |= {name: np.bincount(of_window, table[name]) > 0 for name in ("rejected", "learnt") if name in table}
    return cues, totals / sizes[:, None]


def _in_order(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's first row, and each row's group, with groups numbered as they first appear."""
    _, first, codes = np.unique(ids, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[codes]


PerTrial = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""From scaled trials, and their sessions if those are known, to a row of values for each."""


@dataclass(frozen=True)
class CaseInputs:
    """Some cases as a model takes them: their scaled trials, a batch at a time."""

    trials: Trials
    cases: Cases
    chosen: np.ndarray
    scaler: ChannelScaler
    features: np.ndarray | None = None  # a pipeline's for the chosen cases, where a run has computed them already

    @property
    def n_trials(self) -> int:
        return len(self.cases.trials_of(self.chosen))

    def mean_of(self, function: PerTrial, batch_size: int, join_windows: bool = False) -> np.ndarray:
        """A row for each case: the function of its trial, or its mean over a subject's windows.

        With `join_windows`, a subject's adjoining windows are given to it as one long trial.
        """
        rows, sessions = self.cases.trials_of(self.chosen), self.trials.table["session"]

        def of_stretch(stretch: np.ndarray) -> np.ndarray:
            whole = np.hstack(list(self.scaler(self.trials.X[stretch])))
            return function(whole[None], sessions[stretch[:1]]).repeat(len(stretch), 0)

        if self.cases.of_trial is not None and join_windows:
            return self.cases.pool(map(of_stretch, stretches(self.trials, rows)), rows)
        batches = np.split(rows, range(batch_size, len(rows), batch_size))
        return self.cases.pool(
            (function(self.scaler(self.trials.X[batch]), sessions[batch]) for batch in batches), rows
        )


@dataclass(frozen=True)
class ArrayInputs:
    """Trials that are scaled already, each a case of its own."""

    X: np.ndarray
    features = None

    @property
    def n_trials(self) -> int:
        return len(self.X)

    def mean_of(self, function: PerTrial, batch_size: int, join_windows: bool = False) -> np.ndarray:
        return function(self.X, None)


Inputs = CaseInputs | ArrayInputs


def stretches(trials: Trials, rows: np.ndarray) -> Iterator[np.ndarray]:
    """`rows` in runs of windows that follow each other with no gap, each of a few megabytes at most."""
    (_, n_chans, n_times), files = trials.X.shape, trials.table["file"][rows]
    steps = np.diff(trials.table["onset"][rows]) * trials.layout.sfreq
    follows, most = (files[1:] == files[:-1]) & (np.abs(steps - n_times) < 0.5), max(1, 2**21 // (n_chans * n_times))
    for run in np.split(rows, np.flatnonzero(~follows) + 1):
        yield from np.array_split(run, -(-len(run) // most))
