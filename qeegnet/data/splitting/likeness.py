"""What hashes and onsets cannot tell, found in the trials' own samples.

Those are copies that were rescaled or saved in another format, and stored trials that were cut to overlap. Both go by
each channel's steps from sample to sample, brought to unit size, so that no offset, drift or unit matters.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qeegnet.data.trials import Stack, Table, Trials

_COPY_DISTANCE = 0.02  # between the unit steps of a channel and of its rounded copy
_OVERLAP_DISTANCE = 1e-3  # trials of one file were rounded alike
_MOST_COPIES = 8  # more trials of one shape are a test signal or an artefact
_SKETCH_STEPS, _SKETCH_CHANNELS = 24, 2
_LEAST_DIMENSIONS = 8  # trials of a narrow band vary in fewer, and so look alike by chance
_LEAST_OVERLAP = 16  # steps
_PROBES, _LEAST_HITS = 48, 3  # so many pairs of neighbours are tried, and so many must overlap, before all are tried


def with_likeness(trials: Trials) -> Table:
    """The trials' table, in which copies share a `digest`, and stored trials that overlap have an `onset`."""
    table = trials.table
    if "digest" not in table or trials.X.shape[2] <= _SKETCH_STEPS:
        return table
    onsets = _stored_starts(trials.X, table) / trials.layout.sfreq
    found = ~np.isnan(onsets)
    return table | {
        "digest": _digests_of_copies(trials.X, table["digest"]),
        "onset": np.where(found, onsets, table["onset"]),
        "source": np.where(found, 0, table["source"]),  # these onsets count from their own file's first trial
    }


def _unit(steps: np.ndarray) -> np.ndarray:
    """Along the last axis. A flat channel stays zero."""
    steps = steps - steps.mean(-1, keepdims=True, dtype=float)
    sizes = np.linalg.norm(steps, axis=-1, keepdims=True)
    return steps / np.where(sizes > 0, sizes, 1)


def _alike(a: np.ndarray, b: np.ndarray, distance: float) -> np.ndarray:
    """For unit steps of (..., chans, times): whether all channels agree, and not all are flat."""
    return (np.linalg.norm(a - b, axis=-1).max(-1) < distance) & a.any((-2, -1))


def _digests_of_copies(X: Stack, digests: np.ndarray) -> np.ndarray:
    """Only trials whose sketches fall into the same cell are compared, which keeps the time linear."""
    distinct, rows, of_trial = np.unique(digests, return_index=True, return_inverse=True)
    sketches = _sketches(X)[rows]
    flat, rng = sketches.reshape(len(rows), -1), np.random.default_rng(0)
    spread = flat.T @ flat
    if np.trace(spread) ** 2 <= _LEAST_DIMENSIONS * np.square(spread).sum():
        return digests
    # Where all channels are railed, they ring alike in every such trial.
    is_usable = (distinct != 0) & ~(_alike(sketches[:, :1], sketches[:, -1:], _COPY_DISTANCE) & (X.shape[1] > 1))
    pairs = set()
    for _ in range(3):  # rounding may put a copy across the border of a cell
        projections = flat @ rng.standard_normal((flat.shape[1], 21))
        cells = (projections[:, 1:] > 0) @ 2 ** np.arange(20)
        order = np.lexsort([projections[:, 0], cells])
        order = order[is_usable[order]]
        same_cell = cells[order[:-1]] == cells[order[1:]]
        first, second = order[:-1][same_cell], order[1:][same_cell]
        close = _alike(sketches[first], sketches[second], 5 * _COPY_DISTANCE)
        pairs |= set(zip(first[close].tolist(), second[close].tolist(), strict=True))
    copies = []
    for pair in pairs:
        one, other = _unit(np.diff(X[rows[list(pair)]]))
        if _alike(one, other, _COPY_DISTANCE):
            copies.append(pair)
    if not copies:
        return digests
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(copies), bool), tuple(np.transpose(copies))), shape=(len(rows),) * 2)
    shapes = connected_components(links, directed=False)[1]
    _, leaders, sizes = np.unique(shapes, return_index=True, return_counts=True)
    return np.where(sizes[shapes] <= _MOST_COPIES, distinct[leaders][shapes], distinct)[of_trial]


def _sketches(X: Stack) -> np.ndarray:
    """A few unit steps of a few channels of each trial."""
    _, n_chans, n_times = X.shape
    channels = np.unique(np.linspace(0, n_chans - 1, _SKETCH_CHANNELS).astype(int))[:, None]
    times = np.linspace(0, n_times - 2, _SKETCH_STEPS).astype(int)
    return _unit(np.concatenate([part[:, channels, times + 1] - part[:, channels, times] for part in X.parts]))


def _stored_starts(X: Stack, table: Table) -> np.ndarray:
    """In samples, for the stored trials of files in which some begin within the one before. Otherwise NaN."""
    starts, files = np.full(len(X), np.nan), table["file"]
    follows = (files[1:] == files[:-1]) & np.isnan(table["onset"][1:])
    later = np.flatnonzero(follows & (table["cue"][1:] != table["cue"][:-1])) + 1
    if sum(_lag(X, row) > 0 for row in np.random.default_rng(0).permutation(later)[:_PROBES]) < _LEAST_HITS:
        return starts
    n_times = X.shape[2]
    lags = np.full(len(X), n_times)
    lags[later] = [_lag(X, row) or n_times for row in later.tolist()]
    return np.where(np.isin(files, files[lags < n_times]), np.cumsum(lags), starts)


def _lag(X: Stack, row: int) -> int:
    """How many samples after the trial before it this one begins. 0 unless it goes on with that one's samples."""
    earlier, later = np.diff(X[np.array([row - 1, row])])
    head = _unit(later[:, :_LEAST_OVERLAP])
    channel = np.abs(head).sum(1).argmax()  # one that is not flat
    windows = _unit(sliding_window_view(earlier[channel, 1:], _LEAST_OVERLAP))
    lag = int(np.argmax(windows @ head[channel])) + 1
    return lag if _alike(_unit(earlier[:, lag:]), _unit(later[:, :-lag]), _OVERLAP_DISTANCE) else 0
