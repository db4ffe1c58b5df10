"""A stage under Lightning's Trainer, with an `EEGModule` and an `EEGDataModule`. It serves any network and recipe."""

import logging
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.utilities.exceptions import SIGTERMException

from qeegnet.fitting.accelerator import trainer_on
from qeegnet.fitting.observers import Observers
from qeegnet.fitting.stages import Stage, Training, copy_weights
from qeegnet.training.datamodule import EEGDataModule
from qeegnet.training.module import EEGModule
from qeegnet.training.module_settings import RunStage
from qeegnet.training.optimisation import find_schedule, makes_a_scheduler


def train_with_lightning(training: Training, stage: Stage) -> None:
    fit, state, recipe = training.fit, training.state, training.settings.recipe.at_rate(stage.lr)
    observers, validates = fit.observers or Observers(), len(stage.fold.cases.val) > 0
    callbacks = observers.callbacks_for_stage(validates)
    has_scheduler = makes_a_scheduler(find_schedule(recipe))  # which may watch a score
    is_watched = bool(callbacks or observers.loggers or has_scheduler)
    model = RunStage(training.settings.model, training.network, training.span(stage), is_watched)
    steps_done = sum(state.epochs_of(other.name) * other.steps_per_epoch for other in training.stages)
    observers.start_stage(len(state.history), steps_done)
    with _quiet_lightning():
        trainer = Trainer(
            **trainer_on(fit.device, recipe.precision),
            max_epochs=training.epochs_left(stage),
            limit_val_batches=None if validates else 0,
            num_sanity_val_steps=0,
            callbacks=[*callbacks, Recorder(training, stage, has_scheduler, has_company=bool(callbacks))],
            logger=list(observers.loggers) or False,
            log_every_n_steps=stage.steps_per_epoch,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in callbacks),
            enable_model_summary=False,
            default_root_dir=fit.folder,
        )
        module = EEGModule(model=cast(Any, model), recipe=cast(Any, recipe))
        trainer.fit(module, datamodule=EEGDataModule(data=cast(Any, stage.fold)))


class Recorder(Checkpoint):
    """Tells the `Training` of each epoch, with what only the Trainer holds.

    As a `Checkpoint`, it is called after the module and all other callbacks, which `has_company` says there are.
    """

    def __init__(self, training: Training, stage: Stage, has_scheduler: bool, has_company: bool) -> None:
        self.training, self.stage, self.has_scheduler, self.has_company = training, stage, has_scheduler, has_company
        self.validated: dict[str, Any] | None = None
        self.handlers = _signal_handlers()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning answers SIGTERM by an exit with status 0, so that SLURM would count a pre-empted job as done.
        _set_signal_handlers(self.handlers)
        state = self.training.state
        cast(EEGModule, pl_module).loss.load_state_dict(state.loss, strict=False)
        if self.training.resume(self.stage, trainer.optimizers[0]):
            if state.scheduler:  # ours has no state, and the module lets it set the first step's rate
                trainer.lr_scheduler_configs[0].scheduler.load_state_dict(state.scheduler)
            if state.precision:
                trainer.precision_plugin.load_state_dict(state.precision)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """The user's own parts may draw from NumPy or Python, whose generators start anew with each epoch."""
        if self.has_scheduler and trainer.current_epoch:
            self._end_epoch(trainer, pl_module)
        seed = (self.training.fit.seed * 1_000_003 + len(self.training.state.history)) % 2**32
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        scaler = getattr(trainer.precision_plugin, "scaler", None)  # under 16 bits, a fused optimiser unscales later
        scale = scaler.get_scale() if scaler and optimizer.defaults.get("fused") else 1
        self.training.add_gradients(lambda weight: None if weight.grad is None else weight.grad.flatten() / scale)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if self.has_company and batch_idx == 0:  # a callback may validate other weights, such as their average
            self.validated = copy_weights(self.training.network)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        state = self.training.state
        self.training.add_epoch(self.stage, cast(EEGModule, pl_module).scores, self.validated)
        trainer.should_stop = state.stopped_early = trainer.should_stop or state.stopped_early
        if not self.has_scheduler:
            self._end_epoch(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.stage.name == "train" and self.training.settings.recipe.select == "last":
            self.training.state.best_weights = copy_weights(self.training.network)  # a callback may have averaged them
        if self.has_scheduler:
            self._end_epoch(trainer, pl_module)

    def _end_epoch(self, trainer: Trainer, module: LightningModule) -> None:
        """With one of torch's schedulers this comes later, as Lightning may step it after the epoch's last hook."""
        state = self.training.state
        state.precision = trainer.precision_plugin.state_dict()
        state.scheduler = trainer.lr_scheduler_configs[0].scheduler.state_dict() if self.has_scheduler else None
        state.loss = {name: weight.detach() for name, weight in cast(EEGModule, module).loss.named_parameters()}
        self.training.end_epoch(trainer.optimizers[0])


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """No chatter, and Ctrl-C stays a KeyboardInterrupt where Lightning would exit and ignore it from then on."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    handlers = _signal_handlers()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", "Found .* in eval mode")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        except SIGTERMException:  # it came before the training's start
            raise KeyboardInterrupt from None
        except SystemExit as error:
            raise error.__context__ if isinstance(error.__context__, KeyboardInterrupt) else error from None
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            _set_signal_handlers(handlers)


def _signal_handlers() -> dict[int, Any]:
    in_main = threading.current_thread() is threading.main_thread()
    return {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main}


def _set_signal_handlers(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        signal.signal(number, handler or signal.SIG_DFL)
