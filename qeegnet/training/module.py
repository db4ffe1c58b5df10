"""The LightningModule over any network."""

import io
import os
import warnings
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import LIGHTNING_VERSION, NETWORK_PREFIX, model_entries, read_content
from qeegnet.inference.preprocessing import Preprocessing
from qeegnet.inference.provenance import LearntTrials
from qeegnet.models.network import Network, evaluation_batch
from qeegnet.models.own_modules import require_classifier
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.models.shape import Shape
from qeegnet.own_code import as_reference, code_hashes, refuse_while_importing
from qeegnet.training.augmentation import Augmenter
from qeegnet.training.batches import Batch
from qeegnet.training.checks import check_parts
from qeegnet.training.datamodule import EEGDataModule, require_alike
from qeegnet.training.epoch_scores import EpochScores
from qeegnet.training.losses import Loss, balanced_weights
from qeegnet.training.module_settings import module_settings, stored_arguments
from qeegnet.training.optimiser import build_optimiser
from qeegnet.training.schedules import Span, build_scheduler
from qeegnet.training.trainers import span_of, unheeded_values

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


class EEGModule(LightningModule):
    """Trains a network on batches of trials, by a recipe.

    Once an epoch it logs `loss`, `accuracy` and `balanced_accuracy`, with the prefixes `train_`, `val_` and `test_`.
    `Trainer.predict` gives probabilities of (batch, classes). A checkpoint from your Trainer also opens with
    `qeegnet.load`, if an `EEGDataModule` served the trials.

    The recipe gives the optimiser, the schedule, the loss and the augmentations. The Trainer decides how long to
    train and which epoch to keep, and the schedule follows its length.

    Parameters
    ----------
    *settings : str
        The command line's words under `model` and `recipe`, such as "model.head.n_qubits=6".
    model : str, dict, torch module or its class
        A preset, such as "eegnet", or settings as in a file: `{"head": {"n_qubits": 6}}`. Or any torch module from
        (batch, n_chans, n_times) to logits, which is trained in place. By default, QEEGNet.
    recipe : str or dict
        "tuned" (the default) or "paper", or settings as in a file: `{"preset": "paper", "optimiser": "SGD"}`.
    n_chans, n_times, n_outputs : int, optional
        Only for DataLoaders of your own. An `EEGDataModule` knows them.

    Attributes
    ----------
    network : torch module
        None until the shapes are known, which is when the Trainer starts at the latest.

    Examples
    --------
    >>> from lightning.pytorch import Trainer
    >>> data, module = EEGDataModule(data="simulated", split="loso"), EEGModule(model="qeegnet")
    >>> trainer = Trainer(max_epochs=100)  # doctest: +SKIP
    >>> trainer.fit(module, datamodule=data)  # doctest: +SKIP
    >>> trainer.test(module, datamodule=data)  # doctest: +SKIP
    """

    network: nn.Module
    loss: Loss

    def __init__(
        self,
        *settings: str,
        model: str | dict[str, Any] | nn.Module | type[nn.Module] | None = None,
        recipe: str | dict[str, Any] | None = None,
        n_chans: int | None = None,
        n_times: int | None = None,
        n_outputs: int | None = None,
    ) -> None:
        super().__init__()
        self.model_settings, self.recipe = module_settings(settings, model, recipe)
        self.register_module("network", model if isinstance(model, nn.Module) else None)
        self.register_module("loss", None)
        self.shape: Shape | None = None
        self.preprocessing: Preprocessing | None = None  # of the trials that it was trained on
        self.span: Span | None = None  # of the schedule, where it outlasts this Trainer's run
        self.scores: dict[str, float] = {}  # the latest of each name, as exact numbers
        self.logs_scores = True  # `self.log` costs a twentieth of a fit, which a run saves if nobody listens
        self._epochs: dict[str, EpochScores] = {}
        self._class_counts: Tensor | None = None
        self._learnt: LearntTrials | None = None
        self._knows_its_past = True
        self._code = code_hashes(model_for(self.model_settings).own_parts())

        sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": n_outputs}
        if n_chans and n_times and n_outputs:
            self._build(Shape(n_chans, n_times, n_outputs))
        elif any(sizes.values()):
            raise InputError("Give n_chans, n_times and n_outputs together, or none of them.")
        elif isinstance(model, Network):
            self._build(model.shape)
        self.save_hyperparameters({"model": self.model_settings.plain(), "recipe": self.recipe.plain(), **sizes})

    @property
    def lr(self) -> float:
        """The recipe's learning rate, under the name that Lightning's `Tuner` sets."""
        return self.recipe.lr

    @lr.setter
    def lr(self, rate: float) -> None:
        self.recipe = self.recipe.with_changes(lr=float(rate))
        self.hparams["recipe"] = self.recipe.plain()

    @property
    def evaluation_batch(self) -> int:
        """Trials per step of validation and test."""
        assert self.shape is not None
        return evaluation_batch(self.network, self.shape)

    def forward(self, x: Tensor) -> Tensor:
        """From scaled trials of (batch, n_chans, n_times) to logits of (batch, n_outputs)."""
        if self.network is None:
            raise InputError("This EEGModule has no network yet. Fit it, or give it n_chans, n_times and n_outputs.")
        return self.network(x)

    # Setting up

    def setup(self, stage: str) -> None:
        refuse_while_importing()
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, EEGDataModule):
            self._adopt(data, stage)
        elif self.shape is None:
            raise InputError(
                "EEGModule takes its shapes from an EEGDataModule. With DataLoaders of your own, give it n_chans, "
                "n_times and n_outputs."
            )
        elif stage == "fit":
            self._learn_from(None)
        assert self.shape is not None
        if stage == "fit" and self.span is None:
            for message in unheeded_values(self.recipe, self.trainer, getattr(data, "batch_size", None)):
                warnings.warn(message, stacklevel=2)
        if stage == "fit":
            self._augment = Augmenter(self.recipe, self.shape)
            for layer in self.network.modules():
                if self.recipe.norm_momentum and isinstance(layer, _BATCH_NORMS):
                    layer.momentum = self.recipe.norm_momentum

    def _adopt(self, data: EEGDataModule, stage: str) -> None:
        """Take the shapes from the data and, to be trained on them, their preprocessing and class counts."""
        fitting = stage == "fit"
        if self.preprocessing is not None and fitting:
            require_alike(self.preprocessing, data.preprocessing)
        if self.preprocessing is None and self.shape is not None and self.shape[:3] != data.preprocessing.shape[:3]:
            raise InputError(
                f"The network was built for (n_chans, n_times, n_outputs) = {self.shape[:3]}, and the data have "
                f"{data.preprocessing.shape[:3]}. Build it with the sizes of the EEGDataModule."
            )
        if self.shape is None:
            self._build(data.preprocessing.shape)
        if not fitting:
            return
        if self.span is None:  # a run keeps its own account
            self._learn_from(LearntTrials.of(data._trials, np.append(data.rows.train, data.rows.val)))
        self.preprocessing = data.preprocessing
        self._weigh_classes(data.class_counts())

    def _learn_from(self, trials: LearntTrials | None) -> None:
        """None stands for trials that it cannot name, as those of the user's DataLoader or of an old checkpoint."""
        if trials is None:
            self._learnt = self._learnt and self._learnt.after(None)
            self._knows_its_past = False
        elif self._learnt is None:
            self._learnt = trials if self._knows_its_past else trials.after(None)
        else:
            self._learnt = trials.after(self._learnt)

    def _build(self, shape: Shape) -> None:
        if self.network is None:
            self.network = model_for(self.model_settings).build_network(shape)
        elif not isinstance(self.network, Network):
            require_classifier(self.network, shape)
        self.shape = shape
        self._weigh_classes(None)

    def _weigh_classes(self, counts: Tensor | None) -> None:
        """Until the counts are known, all classes weigh the same."""
        assert self.shape is not None
        self._class_counts, weights = counts, None
        if self.recipe.class_weights == "balanced":
            weights = balanced_weights(torch.ones(self.shape.n_outputs) if counts is None else counts)
        if self.loss is None:
            check_parts(self.recipe, self.shape)
            self.loss = Loss(self.recipe, weights)
        elif weights is not None:
            self.loss.reweigh(weights)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimiser = build_optimiser(self.recipe, parameters, fused=not self.trainer.gradient_clip_val)
        scheduler = build_scheduler(self.recipe, optimiser, self.span or span_of(self.trainer, self.recipe))
        return {"optimizer": optimiser, "lr_scheduler": scheduler}

    def on_train_start(self) -> None:
        assert self.shape is not None
        self._epochs.clear()
        self._run_network = torch.compile(self.__call__) if self.recipe.compile else self.__call__
        if self.recipe.class_weights == "balanced" and self._class_counts is None:  # the user's own DataLoader
            batches = self.trainer.train_dataloader or ()
            targets = torch.cat([torch.as_tensor(batch[1]).cpu() for batch in batches])
            counts = torch.bincount(targets, minlength=self.shape.n_outputs)
            self._weigh_classes(self._sum_over_processes(counts.to(self.device)))

    def on_train_end(self) -> None:
        del self._run_network  # a compiled function cannot be copied or pickled

    # The steps

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        trials, targets = self._augment(batch[0], batch[1])
        logits = self._run_network(trials)
        loss = self.loss(logits, targets)
        self._epoch("train").add(logits, targets, None if self.loss.is_cross_entropy else loss)
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        if callable(constrain := getattr(self.network, "constrain", None)):
            constrain()
        # Logged here, and not at the epoch's end, the scores are ready for every callback's `on_train_epoch_end`.
        if batch_idx + 1 == self.trainer.num_training_batches or self.trainer.is_last_batch:
            self._log_epoch("train")

    def on_train_epoch_end(self) -> None:
        self._log_epoch("train")  # of an epoch that was cut short

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._evaluate("val", batch[0], batch[1])

    def on_validation_epoch_end(self) -> None:
        self._log_epoch("val")

    def on_test_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if self._learnt and isinstance(data, EEGDataModule) and data.settings.split.by != "window":
            known = self._learnt.among(data._trials)[data.rows.test]
            if known.any():
                raise InputError(
                    f"This module has learnt from {known.sum()} of the {len(known)} test trials of fold "
                    f"{data.fold_name}. Make a new EEGModule for each fold. For trials that it knows, use `predict`."
                )

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        labelled = batch[1] >= 0
        self._evaluate("test", batch[0], batch[1], labelled)

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def predict_step(self, batch: Batch | Tensor, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0]).float().softmax(1)

    def _evaluate(self, part: str, trials: Tensor, targets: Tensor, labelled: Tensor | None = None) -> None:
        logits = self(trials)
        if labelled is not None:
            logits, targets = logits[labelled], targets[labelled]
        needs_loss = not self.loss.is_cross_entropy and len(targets)
        self._epoch(part).add(logits, targets, self.loss(logits, targets) if needs_loss else None)

    def _epoch(self, part: str) -> EpochScores:
        if part not in self._epochs:
            self._epochs[part] = EpochScores()
        return self._epochs[part]

    def _log_epoch(self, part: str) -> None:
        if (epoch := self._epochs.pop(part, None)) is None:
            return
        scores = epoch.compute(self.loss.class_weights, self._sum_over_processes)
        self.scores |= {f"{part}_{name}": value for name, value in scores.items()}
        if not self.logs_scores:
            return
        for name, value in scores.items():
            shown = name == "loss" if part == "train" else name != "balanced_accuracy"
            # Every process has the same value by now, so their mean is that value.
            self.log(f"{part}_{name}", value, shown, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def _sum_over_processes(self, values: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(values, reduce_op="sum")

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model = self.model_settings
        if isinstance(self.network, Network) and not self.network.is_as_built() and not model.network:
            self.model_settings = model = ModelSettings.parse({"network": as_reference(self.network)})
            self.hparams["model"] = model.plain()
        checkpoint |= model_entries(model) | {"recipe": self.recipe.plain(), "class_counts": self._class_counts}
        checkpoint |= {"learnt": self._learnt.entries() if self._learnt else None, "code": self._code}
        if self.preprocessing is not None:
            checkpoint |= self.preprocessing.entries()
        elif self.shape is not None:
            checkpoint["shape"] = list(self.shape[:3])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        about_to_learn = self._learnt if self._trainer and self.trainer.state.fn == "fit" else None
        self._learnt = LearntTrials.from_entries(checkpoint.get("learnt"))
        self._knows_its_past = self._learnt is not None
        if about_to_learn:
            self._learn_from(about_to_learn)
        if "preprocessing" in checkpoint:
            self.preprocessing = Preprocessing.from_entries(checkpoint)
        if self.shape is None:
            self._build(self.preprocessing.shape if self.preprocessing else Shape(*checkpoint["shape"]))
        if self._class_counts is None:
            self._weigh_classes(checkpoint.get("class_counts"))
        if "state_dict" not in checkpoint:  # a run's
            checkpoint["state_dict"] = {NETWORK_PREFIX + name: value for name, value in checkpoint["weights"].items()}
        # The loss may be another than in training. It keeps those of its weights that the checkpoint has too.
        stored = checkpoint["state_dict"]
        of_loss = {name: stored.get(name, value) for name, value in self.loss.state_dict(prefix="loss.").items()}
        checkpoint["state_dict"] = {name: stored[name] for name in stored if not name.startswith("loss.")} | of_loss

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = True,
        allow_code: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Open a checkpoint of your own Trainer, or of a run.

        Parameters
        ----------
        checkpoint_path : path
        map_location, hparams_file, strict, weights_only
            As for any LightningModule.
        allow_code : bool
            Whether to import the files that the checkpoint names for parts of your own. Only for one that you trust.
        **kwargs
            `model` or `recipe` in place of the stored ones, and whatever `qeegnet.load` takes: `backbone`, `network`
            or `code` to give a part of your own again, and `shots` or `backend` to run the circuit in another way.
        """
        path = Path(checkpoint_path).expanduser()
        content = LIGHTNING_VERSION | read_content(path, weights_only is not False)
        kwargs = stored_arguments(content, path, allow_code, kwargs)
        content.get("hyper_parameters", {}).pop("_instantiator", None)  # LightningCLI's, which would check them again
        file = io.BytesIO()
        torch.save(content, file)
        file.seek(0)
        return super().load_from_checkpoint(file, map_location, hparams_file, strict, weights_only, **kwargs)
