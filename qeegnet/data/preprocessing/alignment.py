"""Euclidean alignment (He and Wu 2020): each session of each subject is whitened by its own mean covariance.

Causal alignment takes that mean over the session so far.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from qeegnet.data.ids import id_key
from qeegnet.data.trials import Table, Trials, group_ids

ENOUGH_TRIALS = 10  # fewer whiten away much of what tells them apart


def session_key(subject: str, session: str) -> str:
    return f"{id_key(subject)}/{id_key(session)}"


def _sessions(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    groups = group_ids(table, "subject", "session") if len(table["subject"]) else np.empty(0)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        yield session_key(table["subject"][rows[0]], table["session"][rows[0]]), rows


def _summed_covariance(trials: np.ndarray) -> np.ndarray:
    centred = trials - trials.mean(-1, keepdims=True, dtype=np.float64)
    return (centred @ centred.swapaxes(1, 2)).sum(0) / trials.shape[-1]


def mean_covariances(parts: Iterable[Trials]) -> dict[str, tuple[np.ndarray, int]]:
    """For each session, the mean of X X' / times over its centred trials, and their count.

    Rejected trials are left out if others remain.
    """
    totals: dict[tuple[str, bool], tuple[np.ndarray, int]] = {}
    for part in parts:
        for key, rows in _sessions(part.table):
            for rejected in (False, True):
                for chunk in part.X.chunks(rows[part.table["rejected"][rows] == rejected]):
                    total, count = totals.get((key, rejected), (0, 0))
                    totals[key, rejected] = total + _summed_covariance(chunk), count + len(chunk)
    chosen = {key: totals.get((key, False), sums) for (key, _), sums in totals.items()}
    return {key: (total / count, count) for key, (total, count) in chosen.items()}


def whitener(covariance: np.ndarray) -> np.ndarray:
    """The inverse square root.

    Directions with no signal, as after an average reference or on a flat channel, stay at zero.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T).astype(np.float32)


class RunningReference:
    """Whitens each trial by the mean covariance of the trials up to and including it, or by a `fixed` whitener."""

    def __init__(self, fixed: np.ndarray | None = None) -> None:
        self.fixed, self.count = fixed, 0
        self._total = np.zeros(())

    def add(self, trial: np.ndarray) -> None:
        self._total = self._total + _summed_covariance(trial[None])
        self.count += 1

    def whitener(self) -> np.ndarray:
        return whitener(self._total / self.count) if self.fixed is None else self.fixed

    def whiten(self, trial: np.ndarray, rejected: bool) -> np.ndarray:
        """A rejected trial leaves the reference as it is. If there is none yet, the trial is its own."""
        if self.fixed is None and not rejected:
            self.add(trial)
        if self.fixed is None and not self.count:
            return whitener(_summed_covariance(trial[None])) @ trial
        return self.whitener() @ trial


def whiten(part: Trials, references: Mapping[str, RunningReference]) -> None:
    """In place, for trials that are one array."""
    (X,) = part.X.parts
    for key, rows in _sessions(part.table):
        for row in rows:
            X[row] = references[key].whiten(X[row], bool(part.table["rejected"][row]))
