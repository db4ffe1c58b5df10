"""Which trials a network has learnt from. A checkpoint keeps them as hashes, with no path and no sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from qeegnet.data.splitting.kinship import overlapping
from qeegnet.data.trials import Trials

_COLUMNS = ("digest", "source", "onset")


@dataclass(frozen=True)
class LearntTrials:
    """Validation trials count too, as they chose its epoch."""

    columns: dict[str, np.ndarray]  # of the trials' table
    complete: bool = True  # false if it started from a checkpoint that did not know its own

    @classmethod
    def of(cls, trials: Trials, rows: np.ndarray) -> "LearntTrials":
        return cls({name: trials.table[name][rows] for name in _COLUMNS})

    def after(self, earlier: "LearntTrials | None") -> "LearntTrials":
        """For a network that had learnt before: from these `earlier` trials, or from unknown ones."""
        if earlier is None:
            return LearntTrials(self.columns, complete=False)
        new = ~np.isin(self.columns["digest"], earlier.columns["digest"])
        columns = {name: np.append(earlier.columns[name], self.columns[name][new]) for name in _COLUMNS}
        return LearntTrials(columns, self.complete and earlier.complete)

    def among(self, trials: Trials) -> np.ndarray:
        """For each of these trials, whether the network has learnt from some of its samples."""
        digests, sources, onsets = (trials.table[name] for name in _COLUMNS)
        own, seconds = self.columns, trials.layout.n_times / trials.layout.sfreq
        same = np.isin(digests, own["digest"]) | (np.isnan(onsets) & np.isin(sources, own["source"]))
        return (same | overlapping(sources, onsets, own["source"], own["onset"], seconds)) & (digests != 0)

    def entries(self) -> dict[str, Any]:
        return {name: torch.from_numpy(column) for name, column in self.columns.items()} | {"complete": self.complete}

    @classmethod
    def from_entries(cls, stored: Mapping[str, Any] | None) -> "LearntTrials | None":
        """None for a checkpoint that does not say."""
        if stored is None:
            return None
        return cls({name: stored[name].numpy(force=True) for name in _COLUMNS}, stored["complete"])
