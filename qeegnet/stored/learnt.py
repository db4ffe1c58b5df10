"""Which trials a model has learnt from. A checkpoint keeps them as hashes, with no path and no sample.

If each of a thousand folds listed nearly every trial, a run would grow with the square of its subjects. So in a run
of many folds, a checkpoint names each recording that it learnt whole by one short mark. The run folder holds one
`TrialTable`, which turns marks back into trials. A checkpoint that is taken away from it still knows those recordings.
"""

import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch

from qeegnet.atomic import write_bytes
from qeegnet.data.splitting.kinship import overlapping
from qeegnet.data.trials import RECORDING, Trials, group_ids

TABLE_FILE = "trial_hashes.npz"  # in the run folder
SEEN_FILE = "seen.npz"  # in a sweep's folder: the trials that its search learnt from or validated on
_COLUMNS = ("digest", "source", "onset")
_MARK_BYTES = 5
_NO_MARK = 256**_MARK_BYTES  # of a recording whose trials are all flat


def _marks(sources: np.ndarray) -> np.ndarray:
    return np.where(sources == 0, _NO_MARK, sources % _NO_MARK)


@dataclass(frozen=True)
class LearntTrials:
    """Validation trials count too, as they chose its epoch."""

    columns: dict[str, np.ndarray]  # of the trials that it lists one by one
    complete: bool = True  # false if it started from a checkpoint that did not know its own
    recordings: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))  # marks of those learnt whole
    table_id: int | None = None  # of the TrialTable that lists their trials
    table_path: Path | None = None  # where that may lie

    @classmethod
    def of(cls, trials: Trials, rows: np.ndarray) -> "LearntTrials":
        return cls({name: trials.table[name][rows] for name in _COLUMNS})

    def save(self, path: Path) -> None:
        _write_arrays(path, self.in_full().columns)

    @classmethod
    def read(cls, path: Path) -> "LearntTrials | None":
        arrays = _read_arrays(path, _COLUMNS)
        return None if arrays is None else cls(arrays)

    def in_full(self) -> "LearntTrials":
        """With every trial listed, as far as its run's table is still at hand."""
        table = TrialTable.read(self.table_path) if len(self.recordings) and self.table_path else None
        if table is None or table.id != self.table_id:
            return self
        rows = np.isin(table.marks, self.recordings)
        columns = {name: np.append(self.columns[name], table.columns[name][rows]) for name in _COLUMNS}
        return LearntTrials(columns, self.complete, np.setdiff1d(self.recordings, table.marks))

    def after(self, earlier: "LearntTrials | None") -> "LearntTrials":
        """For a network that had learnt before: from these `earlier` trials, or from unknown ones."""
        if earlier is None:
            return replace(self, complete=False)
        earlier = earlier.in_full()
        new = ~np.isin(self.columns["digest"], earlier.columns["digest"])
        return replace(
            self,
            columns={name: np.append(earlier.columns[name], self.columns[name][new]) for name in _COLUMNS},
            complete=self.complete and earlier.complete,
            recordings=np.union1d(self.recordings, earlier.recordings),
        )

    def among(self, trials: Trials) -> np.ndarray:
        """For each of these trials, whether the model has learnt from some of its samples."""
        learnt, (digests, sources, onsets) = self.in_full(), (trials.table[name] for name in _COLUMNS)
        own, seconds = learnt.columns, trials.layout.n_times / trials.layout.sfreq
        known = np.isin(digests, own["digest"]) | (np.isnan(onsets) & np.isin(sources, own["source"]))
        known |= overlapping(sources, onsets, own["source"], own["onset"], seconds)
        if len(learnt.recordings):
            recording = group_ids(trials.table, *RECORDING)
            known |= np.isin(recording, recording[np.isin(_marks(sources), learnt.recordings)])
        return known & (digests != 0)

    def entries(self) -> dict[str, Any]:
        marks = self.recordings.astype("<i8").view(np.uint8).reshape(-1, 8)[:, :_MARK_BYTES].copy()
        tensors = {name: torch.from_numpy(array) for name, array in {**self.columns, "recordings": marks}.items()}
        return tensors | {"complete": self.complete, "table": self.table_id}

    @classmethod
    def from_entries(cls, stored: Mapping[str, Any] | None, path: Path | None = None) -> "LearntTrials | None":
        """None for a checkpoint that does not say. `path` is the checkpoint's."""
        if stored is None:
            return None
        marks = stored["recordings"].numpy(force=True).astype(np.int64) @ 256 ** np.arange(_MARK_BYTES)
        table = path.resolve().parent.parent.parent / TABLE_FILE if path else None  # beside folds/
        columns = {name: stored[name].numpy(force=True) for name in _COLUMNS}
        return cls(columns, stored["complete"], marks, stored["table"], table)


class TrialTable:
    """The hashes of all of a run's trials. A recording's mark is the least `source` among its trials, cut short."""

    def __init__(self, columns: Mapping[str, np.ndarray], recording: np.ndarray) -> None:
        self.columns, self.recording = {name: columns[name] for name in _COLUMNS}, recording
        least = np.full(recording.max() + 1, _NO_MARK)
        np.minimum.at(least, recording, _marks(columns["source"]))
        self.marks, self.id = least[recording], zlib.crc32(columns["digest"].tobytes())

    @classmethod
    def of(cls, trials: Trials) -> "TrialTable":
        return cls(trials.table, group_ids(trials.table, *RECORDING))

    def learnt(self, rows: np.ndarray) -> LearntTrials:
        """These trials: whole recordings by their marks, and the others one by one."""
        sizes = np.bincount(self.recording)
        is_whole = (np.bincount(self.recording[rows], minlength=len(sizes)) == sizes)[self.recording[rows]]
        is_whole &= self.marks[rows] != _NO_MARK
        columns = {name: column[rows[~is_whole]] for name, column in self.columns.items()}
        return LearntTrials(columns, True, np.unique(self.marks[rows[is_whole]]), self.id)

    def save(self, path: Path) -> None:
        _write_arrays(path, self.columns | {"recording": self.recording})

    @classmethod
    def read(cls, path: Path) -> "TrialTable | None":
        arrays = _read_arrays(path, (*_COLUMNS, "recording"))
        return None if arrays is None else cls(arrays, arrays["recording"])


def _write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_bytes(path, buffer.getvalue())


def _read_arrays(path: Path, names: tuple[str, ...]) -> dict[str, np.ndarray] | None:
    try:
        with np.load(path) as stored:
            return {name: stored[name] for name in names}
    except (OSError, EOFError, ValueError, KeyError, BadZipFile, zlib.error):
        return None
