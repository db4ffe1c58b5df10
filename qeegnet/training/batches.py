"""Serves trials as whole batches, indexed from memory."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.trials import Stack

Batch = tuple[Tensor, Tensor]  # scaled trials of (batch, chans, times), and their class indices


class Batches:
    """Some rows of the trials, scaled. With no collation of single trials, it takes the place of a DataLoader.

    On a CPU nothing is copied ahead, so all folds and processes share one array of trials.
    A GPU gets the rows once and for all, if they fit.
    """

    batch_sampler = None  # Lightning looks for it wherever it finds a `sampler`

    def __init__(
        self, X: Stack, targets: np.ndarray, rows: np.ndarray, scaler: ChannelScaler, batch_size: int, shuffle: bool
    ) -> None:
        self.X, self.rows, self.scaler, self.batch_size, self.shuffle = X, rows, scaler, batch_size, shuffle
        self.targets = torch.from_numpy(targets[rows])
        self.resident: Tensor | None = None
        self.sampler: DistributedSampler[int] | None = None  # Lightning tells it each epoch's number

    def shard(self, rank: int, world_size: int, seed: int) -> None:
        """Serve only this process's share, which no other process sees.

        In training all shares must be equal, so an epoch leaves out fewer than `world_size` trials, other ones each
        time. Evaluation leaves out none and repeats none, unless there are fewer trials than processes.
        """
        if self.shuffle:
            self.sampler = DistributedSampler(self.rows, world_size, rank, seed=seed, drop_last=True)  # type: ignore[arg-type]
        elif len(self.rows) >= world_size:
            own = np.array_split(np.arange(len(self.rows)), world_size)[rank]
            self.rows, self.targets = self.rows[own], self.targets[own]

    def move_to(self, device: torch.device, free_bytes: int) -> None:
        if 4 * len(self.rows) * self.X.shape[1] * self.X.shape[2] <= free_bytes:
            self.resident = torch.empty(len(self.rows), *self.X.shape[1:], device=device)
            for target, chunk in zip(self.resident.split(256), self.X.chunks(self.rows, 256), strict=True):
                target.copy_(torch.from_numpy(self.scaler(chunk)))
            self.targets = self.targets.to(device)

    def release(self) -> None:
        """Serve from the host's memory again."""
        self.resident, self.targets = None, self.targets.cpu()

    def __len__(self) -> int:
        n_trials = len(self.rows if self.sampler is None else self.sampler)
        return -(-n_trials // self.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        if not len(self):
            return
        order = self.order().to(self.targets.device)
        for batch, targets in zip(
            order.split(self.batch_size), self.targets[order].split(self.batch_size), strict=True
        ):
            if self.resident is not None:
                yield self.resident[batch], targets
            else:
                yield torch.from_numpy(self.scaler(self.X[self.rows[batch.numpy()]])), targets

    def order(self) -> Tensor:
        """Positions among the rows, for one epoch."""
        if self.sampler is not None:
            return torch.tensor(list(self.sampler))
        return torch.randperm(len(self.rows)) if self.shuffle else torch.arange(len(self.rows))
