"""The LightningModule that trains any network."""

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn import functional as F

from qeegnet.models.network import Network
from qeegnet.training.augmentation import recombine
from qeegnet.training.datamodule import Batch
from qeegnet.training.metrics import accuracies, confusion
from qeegnet.training.optimiser import LeanAdamW
from qeegnet.training.recipe import RecipeSettings
from qeegnet.training.stages import Stage


class Classifier(LightningModule):
    """A step only keeps its logits. Metrics come once an epoch, so a step never waits for the device."""

    class_weights: Tensor | None

    def __init__(
        self,
        network: Network,
        recipe: RecipeSettings,
        stage: Stage,
        first_epoch: int = 0,
        class_weights: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.network, self.recipe, self.stage, self.first_epoch = network.train(), recipe, stage, first_epoch
        self.register_buffer("class_weights", class_weights)
        self.run_network = torch.compile(network.__call__) if recipe.compile else network.__call__
        self.outputs: dict[str, list[Batch]] = {"train": [], "val": []}
        for module in network.modules():
            if recipe.norm_momentum and isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
                module.momentum = recipe.norm_momentum
        if stage.frozen:
            network.freeze_backbone()

    def forward(self, x: Tensor) -> Tensor:
        return self.network(x)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        (trials, targets), recipe, trainer = batch, self.recipe, self.trainer
        rate = self.stage.rate(
            self.first_epoch + trainer.current_epoch + (batch_idx + 0.5) / trainer.num_training_batches, recipe
        )
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = rate
        if recipe.recombine:
            trials = recombine(trials, targets, recipe.recombine, recipe.segments)
        logits = self.run_network(trials)
        self.outputs["train"].append((logits.detach(), targets))
        return self.loss(logits, targets)

    def loss(self, logits: Tensor, targets: Tensor) -> Tensor:
        """A trial counts by its own class's weight.

        Torch would weigh the smoothed share too, and so favour a rare class.
        """
        if self.class_weights is None:
            return F.cross_entropy(logits, targets, label_smoothing=self.recipe.label_smoothing)
        weights = self.class_weights[targets]
        return (
            F.cross_entropy(logits, targets, reduction="none", label_smoothing=self.recipe.label_smoothing) * weights
        ).mean()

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
        return LeanAdamW(parameters, self.stage.lr, self.recipe.weight_decay)
