"""Serves a fold's trials as whole batches, indexed from memory."""

from collections.abc import Iterator

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.splits import Fold
from qeegnet.data.trials import Stack

Batch = tuple[Tensor, Tensor]


class Batches:
    """Some rows of the trials, scaled. With no per-trial collation, it takes the place of a DataLoader.

    On a CPU nothing is copied ahead, so all folds and processes share one array of trials.
    A GPU gets the rows once and for all, if they fit.
    """

    def __init__(
        self, X: Stack, targets: np.ndarray, rows: np.ndarray, scaler: ChannelScaler, size: int, shuffle: bool
    ) -> None:
        self.X, self.rows, self.scaler, self.size, self.shuffle = X, rows, scaler, size, shuffle
        self.targets = torch.from_numpy(targets[rows])
        self.resident: Tensor | None = None

    def move_to(self, device: torch.device, free_bytes: int) -> None:
        if 4 * len(self.rows) * self.X.shape[1] * self.X.shape[2] <= free_bytes:
            self.resident = torch.empty(len(self.rows), *self.X.shape[1:], device=device)
            for target, chunk in zip(self.resident.split(256), self.X.chunks(self.rows, 256), strict=True):
                target.copy_(torch.from_numpy(self.scaler(chunk)))
            self.targets = self.targets.to(device)

    def __len__(self) -> int:
        return -(-len(self.rows) // self.size)

    def __iter__(self) -> Iterator[Batch]:
        order = torch.randperm(len(self.rows)) if self.shuffle else torch.arange(len(self.rows))
        order = order.to(self.targets.device)
        for batch, targets in zip(order.split(self.size), self.targets[order].split(self.size), strict=True):
            if self.resident is not None:
                yield self.resident[batch], targets
            else:
                yield torch.from_numpy(self.scaler(self.X[self.rows[batch.numpy()]])), targets


class FoldDataModule(LightningDataModule):
    """`targets` holds every trial's class index. Only the test loader reads those of the test trials."""

    def __init__(
        self, X: Stack, targets: np.ndarray, fold: Fold, scaler: ChannelScaler, batch_size: int, evaluation_batch: int
    ) -> None:
        super().__init__()
        self.training = Batches(X, targets, fold.train, scaler, batch_size, shuffle=True)
        self.validation = Batches(X, targets, fold.val, scaler, evaluation_batch, shuffle=False)
        self.testing = Batches(X, targets, fold.test, scaler, evaluation_batch, shuffle=False)

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        if stage == "fit" and device.type != "cpu":
            for batches in (self.training, self.validation):
                batches.move_to(device, _free_memory(device) // 2)  # the other half is for activations

    def train_dataloader(self) -> Batches:
        return self.training

    def val_dataloader(self) -> Batches:
        return self.validation

    def test_dataloader(self) -> Batches:
        return self.testing

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch[0].to(device, non_blocking=True), batch[1].to(device, non_blocking=True)


def _free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
