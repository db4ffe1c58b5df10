"""The LightningModule that trains any network."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional as F

from qeegnet.models.network import Network
from qeegnet.training.datamodule import Batch
from qeegnet.training.metrics import accuracies, confusion
from qeegnet.training.optimiser import LeanAdamW
from qeegnet.training.recipe import RecipeSettings


class Classifier(LightningModule):
    """A step only keeps its logits. Metrics come once an epoch, so a step never waits for the device."""

    class_weights: Tensor | None

    def __init__(self, network: Network, recipe: RecipeSettings, class_weights: Tensor | None = None) -> None:
        super().__init__()
        self.network, self.recipe = network, recipe
        self.register_buffer("class_weights", class_weights)
        self.run_network = torch.compile(network.__call__) if recipe.compile else network.__call__
        self.outputs: dict[str, list[Batch]] = {"train": [], "val": []}

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        trials, targets = batch
        logits = self.run_network(trials)
        self.outputs["train"].append((logits.detach(), targets))
        return F.cross_entropy(logits, targets, self.class_weights)

    def on_train_batch_end(self, outputs: object, batch: Batch, batch_idx: int) -> None:
        self.network.constrain()

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self.outputs["val"].append((self.network(batch[0]), batch[1]))

    def epoch_metrics(self) -> dict[str, float]:
        """The metrics of the steps since the last call."""
        metrics: dict[str, float] = {}
        for part, outputs in self.outputs.items():
            if outputs:
                logits, targets = (torch.cat(column) for column in zip(*outputs, strict=True))
                scores = accuracies(confusion(logits.argmax(1), targets, logits.shape[1]))
                loss = F.cross_entropy(logits.float(), targets, self.class_weights).item()
                metrics |= {f"{part}_{name}": value for name, value in {"loss": loss, **scores}.items()}
                outputs.clear()
        return metrics

    def configure_optimizers(self) -> torch.optim.Optimizer:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        return LeanAdamW(parameters, self.recipe.lr, self.recipe.weight_decay)
