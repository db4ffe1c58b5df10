"""Euclidean alignment (He and Wu 2020): each session of each subject is whitened by its own mean covariance."""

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


def mean_covariances(parts: Iterable[Trials]) -> dict[str, tuple[np.ndarray, int]]:
    """For each session, the mean of X X' / times over its centred trials, and their count.

    Rejected trials are left out if others remain.
    """
    totals: dict[tuple[str, bool], tuple[np.ndarray, int]] = {}
    for part in parts:
        for key, rows in _sessions(part.table):
            for rejected in (False, True):
                for chunk in part.X.chunks(rows[part.table["rejected"][rows] == rejected]):
                    centred = chunk - chunk.mean(-1, keepdims=True, dtype=np.float64)
                    total, count = totals.get((key, rejected), (0, 0))
                    totals[key, rejected] = (
                        total + (centred @ centred.swapaxes(1, 2)).sum(0) / chunk.shape[-1],
                        count + len(chunk),
                    )
    chosen = {key: totals.get((key, False), sums) for (key, _), sums in totals.items()}
    return {key: (total / count, count) for key, (total, count) in chosen.items()}


def whitener(covariance: np.ndarray) -> np.ndarray:
    """The inverse square root.

    Directions with no signal, as after an average reference or on a flat channel, stay at zero.
    """
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-10 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T).astype(np.float32)


def whiten(part: Trials, whiteners: Mapping[str, np.ndarray]) -> None:
    """In place, for trials that are one array."""
    (X,) = part.X.parts
    for key, rows in _sessions(part.table):
        for row in rows:
            X[row] = whiteners[key] @ X[row]
