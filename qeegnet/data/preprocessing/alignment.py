"""Euclidean alignment (He and Wu 2020): each session of each subject is whitened by its own mean covariance.

Causal alignment takes that mean over the session so far.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from qeegnet.data.ids import id_key
from qeegnet.data.trials import Table, Trials, group_ids, has_one_label
from qeegnet.errors import InputError

ENOUGH_TRIALS = 10  # fewer whiten away much of what tells them apart
_LEVELS_PER_OCTAVE, _SILENT = 4, 1e-20  # of a trial's power


def session_key(subject: str, session: str) -> str:
    return f"{id_key(subject)}/{id_key(session)}"


def _sessions(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    groups = group_ids(table, "subject", "session") if len(table["subject"]) else np.empty(0)
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        yield session_key(table["subject"][rows[0]], table["session"][rows[0]]), rows


class MeanCovariance:
    """The mean of X X' / times over centred trials, as they come.

    With `clip`, it leaves out those whose amplitude is above `clip` / 2 times the median trial's. The sums are kept
    apart by the trials' power, so that the median need not be known beforehand, and no trial need be kept.
    """

    def __init__(self, clip: float | None) -> None:
        self.reach = None if clip is None else _LEVELS_PER_OCTAVE * np.log2((clip / 2) ** 2)
        self.sums: dict[float, Any] = defaultdict(float)
        self.counts = Counter[float]()

    @property
    def count(self) -> int:
        return self.counts.total()

    def add(self, trials: np.ndarray) -> None:
        centred = trials - trials.mean(-1, keepdims=True, dtype=np.float64)
        products, levels = centred @ centred.swapaxes(1, 2), np.zeros(len(trials))
        if self.reach is not None:
            levels = np.round(_LEVELS_PER_OCTAVE * np.log2(np.trace(products, 0, 1, 2).clip(_SILENT)))
        for level in set(levels.tolist()):
            self.sums[level] += products[levels == level].sum(0) / trials.shape[-1]
            self.counts[level] += int((levels == level).sum())

    def mean(self) -> np.ndarray:
        levels = sorted(self.counts)
        if self.reach is not None:
            alive = [level for level in levels if level > _LEVELS_PER_OCTAVE * np.log2(2 * _SILENT)] or levels
            passed = np.cumsum([self.counts[level] for level in alive])
            median = alive[np.searchsorted(passed, passed[-1] / 2)]
            levels = [level for level in levels if level <= median + self.reach]
        return np.asarray(sum(self.sums[level] for level in levels)) / sum(self.counts[level] for level in levels)


def mean_covariances(parts: Iterable[Trials], clip: float | None) -> dict[str, tuple[np.ndarray, int]]:
    """For each session, its trials' mean covariance and their count. Rejected trials are left out if others remain."""
    means: dict[tuple[str, bool], MeanCovariance] = defaultdict(lambda: MeanCovariance(clip))
    for part in parts:
        for key, rows in _sessions(part.table):
            for rejected in (False, True):
                for chunk in part.X.chunks(rows[part.table["rejected"][rows] == rejected]):
                    means[key, rejected].add(chunk)
    chosen = {key: means.get((key, False), mean) for (key, _), mean in means.items()}
    return {key: (mean.mean(), mean.count) for key, mean in chosen.items()}


def erased_classes(table: Table) -> str | None:
    """A note on the sessions that hold one class, of which whitening leaves the same covariance as of any other.

    Where that is most of a study whose subjects have several classes, nothing would be left to decode.
    """
    labelled = table["label"] != ""
    table = {name: table[name][labelled] for name in ("subject", "session", "label")}
    if len(set(table["label"])) < 2 or not (lone := has_one_label(table, "subject", "session")).any():
        return None
    subject, session = (table[name][lone][0] for name in ("subject", "session"))
    problem = (
        "data.align=euclidean gives every session the same mean covariance, and so erases what tells a class apart "
        f"where a session holds no other, as session {session} of subject {subject} does."
    )
    if (lone & ~has_one_label(table, "subject")).mean() >= 0.5:
        raise InputError(
            f"{problem} Use data.align=none. Or align each subject's conditions together, by naming them as {{run}} "
            "or {label} in data.pattern, and not as {session}."
        )
    return problem


def whitener(covariance: np.ndarray) -> np.ndarray:
    """The inverse square root.

    Directions with no signal, as after an average reference or on a flat channel, stay at zero.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T).astype(np.float32)


class RunningReference:
    """Whitens each trial by the mean covariance of the trials up to and including it, or by a `fixed` whitener."""

    def __init__(self, fixed: np.ndarray | None = None, clip: float | None = None) -> None:
        self.fixed, self._seen = fixed, MeanCovariance(clip)

    @property
    def count(self) -> int:
        return self._seen.count

    def add(self, trial: np.ndarray) -> None:
        self._seen.add(trial[None])

    def whitener(self) -> np.ndarray:
        return whitener(self._seen.mean()) if self.fixed is None else self.fixed

    def whiten(self, trial: np.ndarray, rejected: bool) -> np.ndarray:
        """A rejected trial leaves the reference as it is. If there is none yet, the trial is its own."""
        if self.fixed is None and not rejected:
            self.add(trial)
        if self.fixed is None and not self.count:
            return RunningReference().whiten(trial, rejected=False)
        return self.whitener() @ trial


def whiten(part: Trials, references: Mapping[str, RunningReference]) -> None:
    """In place, for trials that are one array."""
    (X,) = part.X.parts
    for key, rows in _sessions(part.table):
        for row in rows:
            X[row] = references[key].whiten(X[row], bool(part.table["rejected"][row]))
