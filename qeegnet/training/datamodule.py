"""The LightningDataModule over any dataset and split."""

import copy
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule

from qeegnet.data.recording import Recording
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.data.splitting.splits import Fold
from qeegnet.devices import free_memory, return_unused_memory
from qeegnet.errors import InputError, listing
from qeegnet.schema import Role
from qeegnet.settings.request import Request
from qeegnet.stored import upgrade
from qeegnet.stored.preprocessing import Preprocessing
from qeegnet.training.batches import Batch, Batches
from qeegnet.training.datasets import (
    DatasetSettings,
    array_recording,
    completed_data,
    epochs_recording,
    load_dataset,
    preprocessed,
    warn_of_losses,
)
from qeegnet.training.fold import FoldData

log = logging.getLogger("qeegnet")

_BATCH_SIZE = 32


@dataclass
class _Split:
    """What all folds of one dataset share."""

    data: LabelledTrials
    folds: Sequence[Fold]  # as rows of cases
    names: list[str]


class EEGDataModule(LightningDataModule):
    """One fold of a dataset, served as batches of scaled trials and their class indices.

    A batch is a pair of tensors: float32 of (batch, n_chans, n_times), and int64 of (batch,), which is -1 for a test
    trial with no label. Channels are scaled by statistics of the fold's training trials alone. Under DDP each process
    gets its own share. For trials that you already hold, see `from_arrays` and `from_epochs`.

    Parameters
    ----------
    *settings : str
        The command line's words under `data` and `split`, such as "data.band=[4,38]".
    data : str or dict
        A preset, such as "bcic2a", or settings as in a file: `{"preset": "files", "path": "recordings"}`.
        By default, simulated motor imagery.
    split : str or dict
        Likewise, such as "loso". By default, the dataset's own split.
    fold : int or str
        The fold's position, from 0, or its name, such as "subject-3".
    batch_size : int, optional
        Trials per training step. By default, `recipe.batch_size` of the `EEGModule` that it serves, or else 32.

    Examples
    --------
    >>> data = EEGDataModule(data={"preset": "simulated", "simulation": {"n_subjects": 2}}, split="loso")
    >>> [fold.fold_name for fold in data.folds()], data.classes
    (['subject-1', 'subject-2'], ['left_hand', 'right_hand'])
    >>> trials, targets = next(iter(data.train_dataloader()))
    >>> trials.shape
    torch.Size([32, 10, 312])
    """

    def __init__(
        self,
        *settings: str,
        data: str | dict[str, Any] | None = None,
        split: str | dict[str, Any] | None = None,
        fold: int | str = 0,
        batch_size: int | None = None,
    ) -> None:
        super().__init__()
        if hasattr(data, "event_id") or isinstance(data, np.ndarray | torch.Tensor | tuple):
            raise InputError(
                "`data` takes settings. For trials in memory, use EEGDataModule.from_arrays or from_epochs."
            )
        if batch_size is not None and (not isinstance(batch_size, int | np.integer) or batch_size < 1):
            raise InputError(f"batch_size is a whole number of trials, at least 1, and not {batch_size!r}.")
        self.fold = fold if isinstance(fold, str) else int(fold)
        self.batch_size = None if batch_size is None else int(batch_size)
        self._lent_batch_size: int | None = None  # a module's, while it has none of its own
        self._restored: Preprocessing | None = None  # from a checkpoint
        self._split: _Split | None = None
        self._served: dict[int | str, FoldData] = {}  # the latest, under its value of `fold`
        self._on_device: dict[bool, Batches] = {}  # during a fit, by whether they are for training
        if isinstance(data, FoldData):  # a run's, which has loaded and split the trials
            self.settings: DatasetSettings = DatasetSettings().with_changes(data=data.data.settings)
            self._split, self._served = _Split(data.data, [data.cases], [data.name]), {self.fold: data}
            return
        request = Request(DatasetSettings).with_words(settings).with_values({"data": data, "split": split})
        self.settings = request.compose()
        # The resolved settings hold what the words said too. A checkpoint stores these, and is to hold no path.
        paths = {"data": set(self.settings.data.names_with(Role.PATH)), "split": {"train_on"}}
        stated = self.settings.model_dump(mode="json", exclude=paths)
        self.save_hyperparameters(stated | {"fold": self.fold, "batch_size": self.batch_size})

    @classmethod
    def from_arrays(
        cls,
        X: Any,
        y: Any,
        sfreq: float,
        *settings: str,
        ch_names: Sequence[str] | None = None,
        subject: Any = None,
        session: Any = None,
        run: Any = None,
        **options: Any,
    ) -> Self:
        """Serve trials that are in an array. Nothing is filtered or resampled unless `data` says so.

        Parameters
        ----------
        X : array of shape (trials, chans, times)
            In microvolts, or in the unit that `data={"units": ...}` names.
        y : array of shape (trials,)
            Each trial's class, as text or a number.
        sfreq : float
            The rate in Hz.
        ch_names : list of str, optional
            The channels' names. Without them, channels are matched by position.
        subject, session, run : arrays of shape (trials,), optional
            What a split such as "loso" goes by.
        *settings, **options
            As for the constructor: `data`, `split`, `fold` and `batch_size`.
        """
        arrays = {"X": X, "y": y, "sfreq": sfreq, "ch_names": ch_names, "subject": subject, "session": session}
        return cls._of_recording(array_recording(arrays | {"run": run}), settings, options)

    @classmethod
    def from_epochs(cls, epochs: Any, *settings: str, y: Any = None, **options: Any) -> Self:
        """Serve the EEG channels of MNE Epochs. Nothing is filtered or resampled unless `data` says so.

        Parameters
        ----------
        epochs : mne.Epochs
            The columns `subject`, `session` and `run` of their metadata are what a split such as "loso" goes by.
        y : array of shape (epochs,), optional
            Each epoch's class. By default, its event's name.
        *settings, **options
            As for the constructor: `data`, `split`, `fold` and `batch_size`.
        """
        return cls._of_recording(epochs_recording(epochs, y), settings, options)

    @classmethod
    def _of_recording(cls, recording: Recording, settings: Sequence[str], options: dict[str, Any]) -> Self:
        self = cls("data=files", *settings, **options)
        if self.settings.data.source != "files" or self.settings.split.kind == "cross_dataset":
            raise InputError("These trials are in memory, so no other dataset can be named. Drop that preset.")
        data = LabelledTrials.of(preprocessed(recording, self.settings.data), self.settings.data)
        self._keep(data)
        return self

    def folds(self) -> Iterator[Self]:
        """A DataModule for each fold of the split in turn. They share the loaded trials.

        Train a new `EEGModule` on each: one that has learnt from a fold has seen the test trials of the others.
        """
        for index in range(len(self._load().folds)):
            other = copy.deepcopy(self, {id(self._split): self._split, id(self._served): {}, id(self.trainer): None})
            other.fold, other._restored = index, None
            other.save_hyperparameters({**self.hparams, "fold": index})
            yield other

    @property
    def fold_name(self) -> str:
        """Such as "subject-3" or "fold-1"."""
        return self.rows.name

    @property
    def rows(self) -> Fold:
        """The fold's `train`, `val` and `test` trials, as positions in what `qeegnet.prepare` gives."""
        return self._fold_data.rows

    @property
    def classes(self) -> list[str]:
        """The class of each index in the targets."""
        return list(self._load().data.classes)

    @property
    def ch_names(self) -> list[str]:
        """The channels of a batch, in order."""
        return list(self.preprocessing.shape.ch_names or self.preprocessing.layout.ch_names)

    @property
    def sfreq(self) -> float:
        """The trials' rate in Hz."""
        return self.preprocessing.layout.sfreq

    @property
    def n_chans(self) -> int:
        """The number of channels."""
        return self.preprocessing.shape.n_chans

    @property
    def n_times(self) -> int:
        """The number of samples in a trial."""
        return self.preprocessing.shape.n_times

    @property
    def n_outputs(self) -> int:
        """The number of classes."""
        return len(self.classes)

    @property
    def preprocessing(self) -> Preprocessing:
        """The steps from a recording to this fold's batches, with the scaling that was fitted on its training part."""
        return self._fold_data.preprocessing

    def class_counts(self) -> torch.Tensor:
        """The training trials of each class."""
        return self._fold_data.class_counts()

    def prepare_data(self) -> None:
        """Download, preprocess and cache the data. Under DDP one process does it, and the others open its cache."""
        self._load()

    def setup(self, stage: str) -> None:
        self._restored, module = None, self._module()
        self._load()
        if hasattr(module, "_meet_data"):  # an EEGModule
            module._meet_data(self, fitting=stage == "fit")
        if self.batch_size in (None, self._lent_batch_size):  # Lightning's Tuner needs a number here
            self._lent_batch_size = getattr(getattr(module, "recipe", None), "batch_size", _BATCH_SIZE)
            self.batch_size = self.hparams["batch_size"] = self._lent_batch_size

    def train_dataloader(self) -> Batches:
        return self._batches(self.rows.train, training=True)

    def val_dataloader(self) -> Batches:
        return self._batches(self.rows.val)

    def test_dataloader(self) -> Batches:
        if not len(self.rows.test):
            raise InputError(f"Fold {self.fold_name} has no test trials. Choose another split, such as holdout.")
        return self._batches(self.rows.test)

    def predict_dataloader(self) -> Batches:
        """The test trials, in the order of `rows.test`."""
        return self.test_dataloader()

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch[0].to(device, non_blocking=device.type == "cuda"), batch[1].to(device)

    def teardown(self, stage: str) -> None:
        """Take the trials off the device. A Trainer keeps its loaders until Python next looks for cycles."""
        while self._on_device:
            self._on_device.popitem()[1].release()
        if self.trainer is not None:
            return_unused_memory(self.trainer.strategy.root_device)

    def on_exception(self, exception: BaseException) -> None:
        with suppress(RuntimeError):  # the device itself may be what failed
            self.teardown("fit")

    def state_dict(self) -> dict[str, Any]:
        """The fitted preprocessing, for the Trainer's checkpoint."""
        return self._in_force().entries()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._restored = Preprocessing.from_entries(upgrade.datamodule_state(state_dict))

    def _load(self) -> _Split:
        if self._split is None:
            settings = self.settings.with_changes(data=completed_data(self.settings.data))
            return self._keep(LabelledTrials.of(load_dataset(settings), settings.data))
        return self._split

    def _keep(self, data: LabelledTrials) -> _Split:
        warn_of_losses(data.trials)
        folds, leaks = data.folds(self.settings.split)
        for note in (*folds.notes, *leaks.values()):
            log.warning(note)
        self._split = _Split(data, folds, folds.names)
        return self._split

    @property
    def _fold_data(self) -> FoldData:
        if self.fold not in self._served:
            split = self._load()
            position = split.names.index(self.fold) if self.fold in split.names else self.fold
            if not (isinstance(position, int) and 0 <= position < len(split.names)):
                raise InputError(
                    f"fold={self.fold!r} is not in this split. Give 0 to {len(split.names) - 1}, or one of: "
                    f"{listing(split.names)}."
                )
            self._served = {self.fold: FoldData(split.data, split.folds[position])}
        return self._served[self.fold]

    def _module(self) -> Any:
        return self.trainer.lightning_module if self.trainer else None

    def _in_force(self) -> Preprocessing:
        """A trained model must get its trials scaled as in its training, whichever fold they now come from."""
        trained = getattr(self._module(), "preprocessing", None)
        if not isinstance(trained, Preprocessing):
            trained = self._restored
        if trained is None or trained is self.preprocessing:
            return self.preprocessing
        require_alike(trained, self.preprocessing)
        return trained

    def _batches(self, rows: np.ndarray, training: bool = False) -> Batches:
        module, size = self._module(), self.batch_size or _BATCH_SIZE
        if not training:
            size = getattr(module, "evaluation_batch", size)
        batches = self._fold_data.batches(rows, size, training, self._in_force().scaler)
        if self.trainer is not None:
            if self.trainer.world_size > 1:
                seed = self.trainer.strategy.broadcast(int(torch.randint(2**31, ()))) if training else 0
                batches.shard(self.trainer.global_rank, self.trainer.world_size, seed)
            device = self.trainer.strategy.root_device
            if self.trainer.state.fn == "fit" and device.type != "cpu":
                batches.move_to(device, free_memory(device) // 2)  # the other half is for activations
                self._on_device[training] = batches
        return batches


def require_alike(trained: Preprocessing, given: Preprocessing) -> None:
    """Refuse trials that a trained model would misread, and warn of those that were preprocessed otherwise."""
    facts = {
        "classes": (list(trained.classes), list(given.classes)),
        "channels": (trained.shape.ch_names or trained.shape.n_chans, given.shape.ch_names or given.shape.n_chans),
        "rate in Hz": (trained.layout.sfreq, given.layout.sfreq),
        "samples per trial": (trained.layout.n_times, given.layout.n_times),
    }
    for name, (expected, found) in facts.items():
        if expected != found:
            raise InputError(
                f"The model was trained with the {name} {expected}, and these data have {found}. Make a new EEGModule "
                "for them, or predict their files with qeegnet.load, which matches channels and resamples."
            )
    for name, expected in trained.data.values_with(Role.CUT | Role.PREPROCESSING).items():
        # The facts above cover the rate and the channels, and a stride changes no trial's samples.
        if name not in ("resample", "keep", "stride") and expected != (found := getattr(given.data, name)):
            warnings.warn(f"The model was trained with data.{name}={expected}, and now gets {found}.", stacklevel=2)
