"""The record of one fold, which a run and an `EEGDataModule` both hold."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch

from qeegnet.data.artefacts import are_wild
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.data.splitting.splits import Fold
from qeegnet.data.trials import group_ids
from qeegnet.own_code import code_in
from qeegnet.stored.preprocessing import Preprocessing
from qeegnet.training.batches import Batches


@dataclass(frozen=True)
class FoldData:
    """A dataset's trials, the parts that one fold makes of them, and what is fitted on its training part."""

    data: LabelledTrials
    cases: Fold  # as rows of cases
    others: np.ndarray = field(default_factory=lambda: np.empty(0, int))  # other subjects' cases, to pre-train on
    scaler: ChannelScaler | None = None  # in place of one that is fitted on the training part

    @property
    def name(self) -> str:
        return self.cases.name

    @cached_property
    def rows(self) -> Fold:
        """Its parts as rows of trials. A network does not learn from wild ones, which would rule its batch norms."""
        rows, settings = self.data.as_trials(self.cases), self.data.settings
        if settings.clip is None or settings.scale != "channel" or not len(rows.train):
            return rows
        peers = ("label", "subject", "session") if settings.align != "none" else ("label",)
        table = {name: self.data.trials.table[name][rows.train] for name in ("span", *peers)}
        return rows._replace(train=rows.train[~are_wild(table["span"], group_ids(table, *peers), settings.clip)])

    @cached_property
    def preprocessing(self) -> Preprocessing:
        data, train = self.data, self.rows.train
        scaler = self.scaler or data.scaler(train)
        reference, code = data.last_whitener(train), code_in(data.settings)
        return Preprocessing(data.settings, data.trials.layout, scaler, data.classes, reference, code=code)

    def learnt_rows(self) -> np.ndarray:
        """The trials that a model of this fold learns from, or chooses its epoch by."""
        return self.data.cases.trials_of(np.concatenate([self.others, self.cases.train, self.cases.val]))

    def class_counts(self) -> torch.Tensor:
        """The training trials of each class."""
        targets = self.data.trial_targets[self.rows.train]
        return torch.from_numpy(np.bincount(targets, minlength=len(self.data.classes)))

    def batches(
        self, rows: np.ndarray, size: int, shuffle: bool = False, scaler: ChannelScaler | None = None
    ) -> Batches:
        scaler = scaler or self.preprocessing.scaler
        return Batches(self.data.trials.X, self.data.trial_targets, rows, scaler, size, shuffle)

    def training_on(self, cases: np.ndarray, scaler: ChannelScaler | None = None) -> "FoldData":
        """A fold that learns from these cases, and neither validates nor tests."""
        return FoldData(self.data, Fold(self.name, cases, cases[:0], cases[:0]), scaler=scaler)
