"""The LightningModule over any network."""

import io
import multiprocessing
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, Self

import torch
from lightning.fabric.utilities.data import has_len
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.models.network import Network, evaluation_batch
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.own_modules import require_classifier
from qeegnet.models.paths.network import NetworkWithPaths
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.models.shape import Shape
from qeegnet.own_code import as_reference, code_in, using
from qeegnet.own_code.importing import refuse_while_importing
from qeegnet.stored import upgrade
from qeegnet.stored.checkpoint import LIGHTNING_VERSION, NETWORK_PREFIX, model_entries, read_content
from qeegnet.stored.learnt import LearntTrials
from qeegnet.stored.preprocessing import Preprocessing
from qeegnet.stored.probe import probe
from qeegnet.training.augmentation import Augmenter
from qeegnet.training.batches import Batch
from qeegnet.training.checks import check_parts
from qeegnet.training.datamodule import EEGDataModule, require_alike
from qeegnet.training.losses import Loss, class_weights_of
from qeegnet.training.metrics import EpochScores
from qeegnet.training.module_settings import (
    RunStage,
    StoredModel,
    module_settings,
    require_same_model,
    span_of,
    stored_arguments,
    unheeded_values,
)
from qeegnet.training.optimisation import FactorSchedule, build_optimiser, build_scheduler, parameter_groups
from qeegnet.training.path_examples import examples_of_fold, examples_of_loader
from qeegnet.training.recipe import set_norm_momentum

_IN_PROGRESS_BAR = ("train_loss", "val_loss", "val_accuracy")
_MOST_BATCHES_OF_A_STREAM = 1000
_FROM_WORKER = "from_worker"  # a key of the state dict that a spawned process hands back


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
    sfreq : float, optional
        Likewise, the trials' rate in Hz, which "qeegnet_plus" needs.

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
        sfreq: float | None = None,
    ) -> None:
        super().__init__()
        self.model_settings, self.recipe = module_settings(settings, model, recipe)
        self._code = model.code if isinstance(model, StoredModel) else code_in(self.model_settings, "model.")
        self._needs_weights = bool(self.model_settings.backbone_weights) and not isinstance(model, StoredModel)
        built = model.network if isinstance(model, RunStage) else model if isinstance(model, nn.Module) else None
        self.register_module("network", built)
        self.register_module("loss", None)  # both are built once the data's shape is known
        self.span = model.span if isinstance(model, RunStage) else None
        self.logs_scores = model.logs_scores if isinstance(model, RunStage) else True
        self.shape: Shape | None = None
        self.preprocessing: Preprocessing | None = None  # of the trials that it was trained on
        self.scores: dict[str, float] = {}  # the latest of each name, as exact numbers
        self._epochs: dict[str, dict[int, EpochScores]] = {}  # by part, and then by loader
        self._class_counts: Tensor | None = None
        self._learnt: LearntTrials | None = None
        self._knows_its_past, self._is_finished_worker = True, False

        sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": n_outputs}
        if n_chans and n_times and n_outputs:
            self._build(Shape(n_chans, n_times, n_outputs, sfreq))
        elif any(sizes.values()):
            raise InputError("Give n_chans, n_times and n_outputs together, or none of them.")
        elif isinstance(model, Network):
            self._build(model.shape)
        groups = {"model": self.model_settings.plain(), "recipe": self.recipe.plain()}
        self.save_hyperparameters(groups | sizes | {"sfreq": sfreq})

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

    def _meet_data(self, data: EEGDataModule, fitting: bool) -> None:
        """Take the shapes from the data and, to be trained on them, their preprocessing and class counts.

        The DataModule calls this, since callbacks are set up before the module is, and many need its network.
        """
        shape, model = data.preprocessing.shape, model_for(self.model_settings)
        if self.preprocessing is not None and self.preprocessing is not data.preprocessing and fitting:
            require_alike(self.preprocessing, data.preprocessing)
        if self.shape is None:
            self._build(shape)
        elif self.preprocessing is None and self.shape[:3] != shape[:3]:
            raise InputError(
                f"The network was built for (n_chans, n_times, n_outputs) = {self.shape[:3]}, and the data have "
                f"{shape[:3]}. Build it with the sizes of the EEGDataModule."
            )
        elif self.preprocessing is None and self.shape.sfreq not in (None, shape.sfreq) and model.needs_rate:
            raise InputError(f"The network was built for {self.shape.sfreq:g} Hz, and the data have {shape.sfreq:g}.")
        scaling = data.preprocessing.data.scale, data.preprocessing.data.align
        if getattr(getattr(self.network, "backbone", None), "takes_microvolts", False) and scaling != ("none", "none"):
            raise InputError("This backbone scales microvolts itself. Give the data scale='none' and align='none'.")
        if fitting and self.preprocessing is not data.preprocessing:
            self.preprocessing = data.preprocessing
            self._learn_from(LearntTrials.of(data._fold_data.data.trials, data._fold_data.learnt_rows()))
            self._weigh_classes(data.class_counts())

    def _build(self, shape: Shape) -> None:
        if self.network is None:
            with using(self._code.values()):
                self.network = NetworkModel(self.model_settings).build(shape)
            if self._needs_weights and isinstance(self.network, Network):
                from qeegnet.models.pretrained.weights import load_backbone

                load_backbone(self.network)
        elif not isinstance(self.network, Network):
            require_classifier(self.network, shape)
        self.shape = shape
        self._weigh_classes(None)

    def _weigh_classes(self, counts: Tensor | None) -> None:
        """Until the counts are known, all classes weigh the same."""
        assert self.shape is not None
        self._class_counts = counts
        weights = class_weights_of(self.recipe, torch.ones(self.shape.n_outputs) if counts is None else counts)
        if self.loss is None:
            check_parts(self.recipe, self.shape)
            self.loss = Loss(self.recipe, weights)
        elif weights is not None:
            self.loss.reweigh(weights)

    def _learn_from(self, trials: LearntTrials | None) -> None:
        """None stands for trials that it cannot name, as those of the user's own DataLoader."""
        if trials is None:
            self._learnt, self._knows_its_past = self._learnt and self._learnt.after(None), False
        elif self._learnt is None and self._knows_its_past:
            self._learnt = trials
        else:
            self._learnt = trials.after(self._learnt)

    def setup(self, stage: str) -> None:
        refuse_while_importing()
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError(
                f'Batch statistics and circuits need 32 bits. Use precision="{self.trainer.precision[:-4]}mixed".'
            )
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, EEGDataModule):
            self._meet_data(data, fitting=stage == "fit")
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
            set_norm_momentum(self.network, self.recipe)

    def configure_optimizers(self) -> Any:
        optimiser = build_optimiser(
            self.recipe, parameter_groups(self.recipe, self), fused=not self.trainer.gradient_clip_val
        )
        scheduler = build_scheduler(self.recipe, optimiser, self.span or span_of(self.trainer, self.recipe))
        return {"optimizer": optimiser, "lr_scheduler": scheduler}

    def on_train_start(self) -> None:
        assert self.shape is not None
        self._epochs.clear()
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(config.scheduler, FactorSchedule):
                config.scheduler.set_rates()  # a resumed optimiser has those of the schedule that it was saved under
        self._run_network = torch.compile(self.__call__) if self.recipe.compile else self.__call__
        if self.recipe.class_weights == "balanced" and self._class_counts is None:  # the user's own DataLoader
            targets = torch.cat([torch.as_tensor(batch[1]).cpu() for batch in self._one_epoch()])
            counts = torch.bincount(targets, minlength=self.shape.n_outputs)
            self._weigh_classes(self._sum_over_processes(counts.to(self.device)))
        is_new_fit = self.span is None and not self.trainer.global_step  # a run fits the paths itself
        if isinstance(self.network, NetworkWithPaths) and is_new_fit:
            self._fit_paths(self.network)

    def _one_epoch(self) -> Iterable[Any]:
        """The batches of the user's own loader. One that has no length may never end, so it gives its first ones."""
        loader: Any = self.trainer.train_dataloader
        if isinstance(loader, Iterator):
            raise InputError(
                "Balanced class weights and the paths of qeegnet_plus need a pass over the trials before training, "
                "which would use up this generator. Give a DataLoader or a list of batches."
            )
        return islice(loader, None if has_len(loader) else _MOST_BATCHES_OF_A_STREAM)

    def _fit_paths(self, network: NetworkWithPaths) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, EEGDataModule):
            examples = examples_of_fold(network, data._fold_data, data._in_force().scaler)
        else:
            examples = examples_of_loader(network, self._one_epoch())
        network.fit_paths(examples, self.recipe.class_weights == "balanced", build_on=True)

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
        self._evaluate(self._epoch("val", dataloader_idx), batch[0], batch[1])

    def on_validation_epoch_end(self) -> None:
        self._log_epoch("val")

    def on_test_start(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if self._learnt and isinstance(data, EEGDataModule) and data.settings.split.by != "window":
            known = self._learnt.among(data._fold_data.data.trials)[data.rows.test]
            if known.any():
                raise InputError(
                    f"This module has learnt from {known.sum()} of the {len(known)} test trials of fold "
                    f"{data.fold_name}. Make a new EEGModule for each fold. For trials that it knows, use `predict`."
                )

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        labelled = batch[1] >= 0
        self._evaluate(self._epoch("test", dataloader_idx), batch[0], batch[1], labelled)

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def predict_step(self, batch: Batch | Tensor, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(batch if isinstance(batch, Tensor) else batch[0]).float().softmax(1)

    def _evaluate(self, epoch: EpochScores, trials: Tensor, targets: Tensor, labelled: Tensor | None = None) -> None:
        logits = self(trials)
        if labelled is not None:
            logits, targets = logits[labelled], targets[labelled]
        needs_loss = not self.loss.is_cross_entropy and len(targets)
        epoch.add(logits, targets, self.loss(logits, targets) if needs_loss else None)

    def _epoch(self, part: str, loader: int = 0) -> EpochScores:
        return self._epochs.setdefault(part, {}).setdefault(loader, EpochScores())

    def _log_epoch(self, part: str) -> None:
        by_loader = self._epochs.pop(part, {})
        for loader, epoch in by_loader.items():
            suffix = f"/dataloader_idx_{loader}" if len(by_loader) > 1 else ""  # as Lightning has it
            for metric, value in epoch.compute(self.loss.class_weights, self._sum_over_processes).items():
                name = f"{part}_{metric}{suffix}"
                self.scores[name] = value
                if self.logs_scores:  # every process has the same value by now, so their mean is that value
                    self.log(
                        name,
                        value,
                        name in _IN_PROGRESS_BAR,
                        on_step=False,
                        on_epoch=True,
                        batch_size=1,
                        sync_dist=True,
                        add_dataloader_idx=False,
                    )

    def _sum_over_processes(self, values: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(values, reduce_op="sum")

    # Checkpoints

    def _memory(self) -> dict[str, Any]:
        """What it knows beside its weights and its settings, as entries of a checkpoint."""
        memory: dict[str, Any] = {"class_counts": self._class_counts, "shape": self.shape and list(self.shape[:4])}
        memory["learnt"] = self._learnt.entries() if self._learnt else None
        return memory | (self.preprocessing.entries() if self.preprocessing else {})

    def _remember(self, memory: Mapping[str, Any]) -> None:
        if "preprocessing" in memory:
            self.preprocessing = Preprocessing.from_entries(memory)
        if self.shape is None:
            self._build(self.preprocessing.shape if self.preprocessing else Shape(*memory["shape"]))
        if self._class_counts is None:
            self._weigh_classes(memory.get("class_counts"))
        self._learnt = LearntTrials.from_entries(memory.get("learnt"))
        self._knows_its_past = self._learnt is not None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        assert self.shape is not None
        model = self.model_settings
        if isinstance(self.network, Network) and not self.network.is_as_built() and not model.network:
            self.model_settings = model = ModelSettings.parse({"network": as_reference(self.network)})
            self.hparams["model"], self._code = model.plain(), code_in(model, "model.")
        checkpoint |= (
            model_entries(model, self._code) | self._memory() | {"recipe": self.recipe.plain(), "training": None}
        )
        # A callback may have stored other weights than the module's, such as their average.
        own = self.state_dict().keys()
        weights = {name: value.to(self.device) for name, value in checkpoint["state_dict"].items() if name in own}
        checkpoint["probe"] = probe(self, self.shape, lambda x: torch.func.functional_call(self, weights, x))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= upgrade.module_checkpoint(checkpoint)
        if "model" in checkpoint:
            require_same_model(ModelSettings.parse(checkpoint["model"], "model."), self.model_settings)
        is_resuming = self._trainer is not None and self.trainer.state.fn == "fit"
        about_to_learn = self._learnt if is_resuming else None
        self._remember(checkpoint)
        if about_to_learn:
            self._learn_from(about_to_learn)
        for name in (
            ("lr", "circuit_lr", "backbone_lr", "weight_decay") if is_resuming and checkpoint.get("recipe") else ()
        ):
            if (stored := checkpoint["recipe"].get(name)) != getattr(self.recipe, name):
                warnings.warn(f"A resumed fit keeps its optimiser, and so recipe.{name}={stored}.", stacklevel=2)
                self.recipe = self.recipe.with_changes(**{name: stored})

        if "state_dict" not in checkpoint:  # a run's
            checkpoint["state_dict"] = {NETWORK_PREFIX + name: value for name, value in checkpoint["weights"].items()}
        # The loss may be another than in training. It keeps those of its weights that the checkpoint has too.
        stored = checkpoint["state_dict"]
        of_loss = {name: stored.get(name, value) for name, value in self.loss.state_dict(prefix="loss.").items()}
        checkpoint["state_dict"] = {name: stored[name] for name in stored if not name.startswith("loss.")} | of_loss

    # Under `ddp_spawn` the user's own process never meets the data. It only gets a worker's last state dict back.

    def teardown(self, stage: str) -> None:
        is_spawned = self.trainer.strategy.launcher is not None and multiprocessing.parent_process() is not None
        self._is_finished_worker = is_spawned and stage == "fit"

    def state_dict(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override]
        state = super().state_dict(*args, **kwargs)
        if self._is_finished_worker:
            state[_FROM_WORKER] = self._memory()
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if _FROM_WORKER in state_dict:
            self._remember(state_dict[_FROM_WORKER])
            state_dict = {name: value for name, value in state_dict.items() if name != _FROM_WORKER}
        return super().load_state_dict(state_dict, *args, **kwargs)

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
            A `.ckpt` file.
        map_location, hparams_file, strict, weights_only
            As for any LightningModule.
        allow_code : bool
            Whether to import the files that the checkpoint names for parts of your own. Only for one that you trust.
        **kwargs
            `model` or `recipe` in place of the stored ones, and whatever `qeegnet.load` takes: `backbone`, `network`
            or `code` to give a part of your own again, and `shots` or `backend` to run the circuits in another way.
        """
        path = Path(checkpoint_path).expanduser()
        content = LIGHTNING_VERSION | read_content(path, weights_only is not False)
        kwargs = stored_arguments(content, path, allow_code, kwargs)
        if learnt := LearntTrials.from_entries(content["learnt"], path):  # while its run folder is known
            content["learnt"] = learnt.in_full().entries()
        content.get("hyper_parameters", {}).pop("_instantiator", None)  # LightningCLI's, which would check them again
        file = io.BytesIO()
        torch.save(content, file)
        file.seek(0)
        return super().load_from_checkpoint(file, map_location, hparams_file, strict, weights_only, **kwargs)
