"""The trials that a network's linear paths are fitted on: all that train, or a sample whose features fit in memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.models.paths.linear_path import Examples
from qeegnet.models.paths.network import NetworkWithPaths, Unseen
from qeegnet.training.fold import FoldData

_MOST_VALUES = 2**27  # half a gigabyte
_BATCH_SIZE = 32


def examples_of_fold(network: NetworkWithPaths, fold: FoldData, scaler: ChannelScaler | None = None) -> Examples:
    return fold.batches(_sample(network, fold), _BATCH_SIZE, scaler=scaler)


def unseen_of_fold(network: NetworkWithPaths, fold: FoldData, rows: np.ndarray) -> Unseen | None:
    """Those of the fold's examples that are among `rows`, which the network has not learnt from."""
    sample = _sample(network, fold)
    places = np.flatnonzero(np.isin(sample, rows))
    return network.unseen(torch.from_numpy(places), fold.batches(sample[places], _BATCH_SIZE)) if len(places) else None


def _sample(network: NetworkWithPaths, fold: FoldData) -> np.ndarray:
    """It is the same in every process and under every seed."""
    n_most = max(_BATCH_SIZE, _MOST_VALUES // _n_features(network))
    return np.sort(np.random.default_rng(0).permutation(fold.rows.train)[:n_most])


def examples_of_loader(network: NetworkWithPaths, loader: Iterable[Any]) -> Examples:
    """From one pass over the user's own DataLoader, in every process."""
    is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    n_processes = torch.distributed.get_world_size() if is_shared else 1
    per_trial = _n_features(network) + network.shape.n_chans * network.shape.n_times
    kept = _reservoir(loader, max(_BATCH_SIZE, _MOST_VALUES // per_trial // n_processes))
    batches = [
        (torch.stack([trial for trial, _ in part]), torch.tensor([target for _, target in part]))
        for part in (kept[start : start + _BATCH_SIZE] for start in range(0, len(kept), _BATCH_SIZE))
    ]
    if not is_shared:
        return batches
    of_each: list[Any] = [None] * n_processes
    torch.distributed.all_gather_object(of_each, batches)
    return [batch for share in of_each for batch in share]


def _reservoir(loader: Iterable[Any], n_most: int) -> list[tuple[Tensor, int]]:
    """Every trial has the same chance to be among them, in whatever order the loader serves."""
    kept: list[tuple[Tensor, int]] = []
    rng = np.random.default_rng(0)
    pairs = (pair for batch in loader for pair in zip(batch[0], batch[1], strict=True))
    for seen, (trial, target) in enumerate(pairs):
        if seen < n_most:
            kept.append((trial.cpu().clone(), int(target)))
        elif (place := rng.integers(seen + 1)) < n_most:
            kept[place] = trial.cpu().clone(), int(target)
    return kept


def _n_features(network: NetworkWithPaths) -> int:
    return max(path.centre.numel() for path in network.linear_paths())
