"""Blocks: runs of one label in time that are far longer than chance gives. EEG drifts, so a model can tell them apart.

Stored trials have no onsets. If they come class by class, they may be one block of each class, or may have been
sorted afterwards. Only their samples can tell.
"""

from typing import NamedTuple

import numpy as np

from qeegnet.data.trials import RECORDING, Stack, Table, group_ids

_FEW_RUNS, _SURELY = 2 / 3, 3.5  # of those that chance gives, and the z-score by which they fall short
_RARE = 1e-3  # the chance of so long a run anywhere in the data
_ADJOINING, _MOST = 0.3, 0.85  # the step between neighbours over that between strangers, and how many must have it
_DRIFTS, _SHARED = 2.5, 0.7  # a z-score of drift within the classes, and the share of it that is between them too
_MOST_TRIALS, _MOST_RECORDINGS = 300, 30  # that are looked at


class Runs(NamedTuple):
    """For each trial."""

    ids: np.ndarray  # of its run of one label
    is_block: np.ndarray
    is_sorted: np.ndarray  # whether it is a stored trial, and each class of its recording is one block


def label_runs(table: Table) -> Runs:
    """The windows of a cue count once. Runs are blocks if a recording, or all together, has too few of them for
    chance (Wald and Wolfowitz 1940). A single one is a block if it is too long.
    """
    recordings = group_ids(table, *RECORDING)
    _, first, of_trial = np.unique(recordings * (table["cue"].max() + 1) + table["cue"], True, True)
    recording, label = recordings[first], group_ids(table, "label")[first]  # of each cue, in the order of time
    starts = np.append(True, (np.diff(recording) != 0) | (np.diff(label) != 0))
    run = np.cumsum(starts) - 1
    counts = np.zeros((recording.max() + 1, label.max() + 1))
    np.add.at(counts, (recording, label), 1)
    n, squares, cubes = ((counts**power).sum(1) for power in (1, 2, 3))
    n_runs, n_classes = np.bincount(recording, starts), (counts > 0).sum(1)
    expected = n + 1 - squares / n
    variance = (squares * (squares + n * (n + 1)) - 2 * n * cubes - n**3) / (n**2 * np.maximum(n - 1, 1))

    def are_few(found: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return (found <= _FEW_RUNS * mean) & (mean - found > _SURELY * np.sqrt(spread.clip(1e-9)))

    mixed = n_classes > 1
    blocked = are_few(n_runs, expected, variance)
    if are_few(*(values[mixed & ~blocked].sum() for values in (n_runs, expected, variance))):
        blocked |= n_runs <= _FEW_RUNS * expected + 1

    place = np.arange(len(run)) - np.flatnonzero(starts)[run]  # within its run
    chances = np.log((counts[recording, label] - place) / (n[recording] - place))
    is_long = np.bincount(run, chances) < np.log(_RARE / len(run))
    is_block = (blocked[recording] | is_long[run]) & mixed[recording] & (table["label"][first] != "")
    is_stored = np.isnan(table["onset"][first]) if "onset" in table else True
    is_sorted = is_block & is_stored & (n_runs == n_classes)[recording]
    return Runs(run[of_trial], is_block[of_trial], is_sorted[of_trial])


class Order(NamedTuple):
    is_unknown: np.ndarray  # for each trial, whether it has been sorted by class, so that its place says nothing
    is_doubtful: bool = False  # whether they may be blocks after all


def stored_order(table: Table, X: Stack, interleaved: bool | None) -> Order:
    """What the order of the stored trials means. `interleaved` is the user's word on it."""
    if interleaved is not None:
        return Order(np.isnan(table["onset"]) & interleaved)
    is_sorted, recordings = label_runs(table).is_sorted, group_ids(table, *RECORDING)
    adjoin, unfiltered, drifts = [], [], []
    for recording in np.unique(recordings[is_sorted])[:_MOST_RECORDINGS]:
        rows = np.flatnonzero((recordings == recording) & is_sorted)
        cues = table["cue"][rows]
        borders = np.flatnonzero(np.diff(cues))[:_MOST_TRIALS]
        adjoin.append(_adjoin(X[rows[borders]], X[rows[borders + 1]]))
        ends, starts = (
            table.get("closing", np.zeros(len(X)))[rows[borders]],
            table.get("opening", np.zeros(len(X)))[rows[borders + 1]],
        )
        unfiltered.append(abs(ends - starts) < np.median(abs(ends - np.roll(starts, len(starts) // 3 + 1))))
        rows = rows[np.unique(cues, return_index=True)[1]]
        rows = rows[:: len(rows) // _MOST_TRIALS + 1]
        drifts.append(_drift(X[rows], table["label"][rows]))
    if not drifts or max(np.concatenate(found).mean() for found in (adjoin, unfiltered)) >= _MOST:
        return Order(np.zeros(len(X), bool))
    within, between = np.sum(drifts, 0) / np.sqrt(len(drifts))
    return Order(is_sorted, bool(within > _DRIFTS and between < _SHARED * within))


def _adjoin(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Whether each later trial goes on where the earlier one ends."""
    ends, starts = earlier[..., -1].astype(float), later[..., 0].astype(float)
    strangers = np.mean((ends - np.roll(starts, len(starts) // 3 + 1, 0)) ** 2, 0)
    alive = strangers > 0
    return ((ends - starts)[:, alive] ** 2 / strangers[alive]).sum(1) < _ADJOINING * alive.sum()


def _drift(X: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Z-scores of how alike trials are whose places in their classes are near: of one class, and of two.

    If the classes were mixed in time, they have drifted together, and the two are equal.
    """
    powers = np.hstack([np.diff(X.astype(float), order).var(-1) for order in range(min(3, X.shape[-1] - 1))])
    ranks, places = powers.argsort(0).argsort(0) * (np.ptp(powers, axis=0) > 0) / len(X), np.empty(len(X))
    for label in np.unique(labels):
        own = labels == label
        ranks[own] -= ranks[own].mean(0)
        places[own] = (np.arange(own.sum()) + 0.5) / own.sum()
    axes, sizes, _ = np.linalg.svd(ranks, full_matrices=False)
    points = (axes * np.sqrt(sizes))[:, : len(X) // 3 + 1]  # half whitened, so that no one source rules
    points /= np.linalg.norm(points, axis=1, keepdims=True).clip(1e-12)
    likeness, nearness = points @ points.T, np.exp(-(((places[:, None] - places) / 0.15) ** 2))
    same = labels[:, None] == labels

    def score(pairs: np.ndarray) -> float:
        a, b = (values[pairs] - values[pairs].mean() if pairs.any() else np.zeros(1) for values in (likeness, nearness))
        return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-12) * np.sqrt(pairs.sum() / 2))

    return score(same & ~np.eye(len(X), dtype=bool)), score(~same)
