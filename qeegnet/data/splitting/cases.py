"""Cases: what one label and one prediction are about. A case is a trial or, in a cohort, a subject."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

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
    if unit == "trial":
        return Cases(table)
    _, first, codes = np.unique(group_ids(table, "subject"), return_index=True, return_inverse=True)
    of_trial, first = np.argsort(np.argsort(first))[codes], np.sort(first)  # in the order of the trials
    for row in np.flatnonzero(table["label"] != table["label"][first][of_trial])[:1]:
        labels = listing(sorted(set(table["label"][of_trial == of_trial[row]])))
        raise InputError(
            f"data.unit=subject needs one label per subject, and subject {table['subject'][row]} has: {labels}. "
            "Check {subject} and {label} in data.pattern, or use data.unit=trial."
        )
    subjects = {name: column[first] for name, column in table.items()}
    blank = {"session": "", "run": "", "trial": 0, "cue": np.arange(len(first)), "onset": np.nan, "rejected": False}
    subjects |= {name: np.full(len(first), value) for name, value in blank.items()}
    return Cases(subjects | {"trial": np.arange(len(first)), "n_windows": np.bincount(of_trial)}, of_trial)


def stretches(trials: Trials, rows: np.ndarray) -> Iterator[np.ndarray]:
    """`rows` in runs of windows that follow each other with no gap, each of a few megabytes at most."""
    (_, n_chans, n_times), files = trials.X.shape, trials.table["file"][rows]
    steps = np.diff(trials.table["onset"][rows]) * trials.layout.sfreq
    follows, most = (files[1:] == files[:-1]) & (np.abs(steps - n_times) < 0.5), max(1, 2**21 // (n_chans * n_times))
    for run in np.split(rows, np.flatnonzero(~follows) + 1):
        yield from np.array_split(run, -(-len(run) // most))
