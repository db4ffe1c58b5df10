"""The Lightning classes for a fit in which each of Lightning's steps is a whole epoch."""

from collections.abc import Iterator
from typing import Any, cast

import torch

from qeegnet.models.network import Network
from qeegnet.training.batches import Batches
from qeegnet.training.datamodule import EEGDataModule
from qeegnet.training.direct.epochs import Epochs
from qeegnet.training.module import EEGModule
from qeegnet.training.schedules import FactorSchedule


class _OneStep:
    def __init__(self, batches: Batches) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Batches]:
        yield self.batches


class DirectDataModule(EEGDataModule):
    def train_dataloader(self) -> Any:
        return _OneStep(super().train_dataloader())

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch


class DirectModule(EEGModule):
    """Its step also validates, which costs half as much as in a loop of Lightning's. Its scores are any module's."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.automatic_optimization = False
        self._direct: Epochs | None = None

    def training_step(self, batch: Any, batch_idx: int) -> None:  # type: ignore[override]
        if self._direct is None:  # by now, a resumed optimiser has its state
            schedule = cast(FactorSchedule, self.lr_schedulers())
            network, optimiser = cast(Network, self.network), self.trainer.optimizers[0]
            self._direct = Epochs(network, self.recipe, batch, optimiser, schedule.factor, self.loss.class_weights)
            self._validation = self.trainer.datamodule.val_dataloader()  # type: ignore[attr-defined]
        self._epoch("train").add(*self._direct.run())

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._log_epoch("train")
        if not len(self._validation):
            return
        learning = [layer for layer in self.network.modules() if layer.training]  # a frozen backbone is not
        self.network.eval()
        for number, trials in enumerate(self._validation):
            self.validation_step(trials, number)
        for layer in learning:
            layer.training = True
        self._log_epoch("val")

    def teardown(self, stage: str) -> None:
        if self._direct is not None:
            self._direct.weights.release()
