"""Trials with their classes as numbers, ready to be split and learnt from."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qeegnet.data.dataset import class_names
from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.alignment import session_key
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.settings import DataSettings
from qeegnet.data.splitting.audit import audit
from qeegnet.data.splitting.cases import Cases, cases_of
from qeegnet.data.splitting.folds import MOST_ROWS, Folds
from qeegnet.data.splitting.kinship import Kinship
from qeegnet.data.splitting.likeness import with_likeness
from qeegnet.data.splitting.splits import Fold, SplitSettings
from qeegnet.data.trials import Table, Trials
from qeegnet.errors import InputError


class CheckedFolds(NamedTuple):
    folds: Folds  # as rows of cases
    leaks: dict[str, str]


@dataclass(frozen=True)
class LabelledTrials:
    settings: DataSettings
    trials: Trials
    cases: Cases
    classes: list[str]
    targets: np.ndarray  # each case's index into `classes`, or -1

    @classmethod
    def of(cls, trials: Trials, settings: DataSettings) -> "LabelledTrials":
        cases = cases_of(trials.table, settings.unit)
        classes = class_names(cases.table, settings)
        indices = {name: index for index, name in enumerate(classes)}
        return cls(settings, trials, cases, classes, np.array([indices.get(name, -1) for name in cases.table["label"]]))

    @property
    def trial_targets(self) -> np.ndarray:
        return self.targets if self.cases.of_trial is None else self.targets[self.cases.of_trial]

    @cached_property
    def kin_table(self) -> Table:
        """The trials' table, with the copies and overlaps that only their samples show."""
        return with_likeness(self.trials)

    @cached_property
    def kinship(self) -> Kinship:
        return Kinship.of(self.kin_table, self.trials.layout.n_times / self.trials.layout.sfreq)

    def folds(self, split: SplitSettings) -> CheckedFolds:
        if self.settings.unit == "subject" and split.kind == "cross_session":
            raise InputError(
                "With data.unit=subject, all of a subject's sessions give one prediction. Choose split=kfold."
            )
        most_rows = MOST_ROWS * len(self.cases) / len(self.trials)  # since the audit goes through each case's trials
        folds = Folds(self.cases.table, split, self.kinship.of_cases(self.cases.of_trial), most_rows)
        return CheckedFolds(folds, self.audit(folds.drawn.values(), split))

    def audit(self, folds: Iterable[Fold], split: SplitSettings) -> dict[str, str]:
        """Refuses folds of cases that leak into their tests. Returns the leaks that stay, by kind."""
        return audit(map(self.as_trials, folds), self.kin_table, self.kinship, split)

    def as_trials(self, fold: Fold) -> Fold:
        """A fold of cases as rows of trials."""
        return Fold(fold.name, *(self.cases.trials_of(part) for part in (fold.train, fold.val, fold.test)))

    def scaler(self, rows: np.ndarray) -> ChannelScaler:
        """Fitted on these training trials, if the settings ask for z-scores."""
        if self.settings.scale == "channel":
            return ChannelScaler.fit(self.trials.X.chunks(rows))
        return ChannelScaler.identity(self.trials.X.shape[1])

    def last_whitener(self, rows: np.ndarray) -> np.ndarray | None:
        """If these trials are aligned and of one person: the whitener of that person's last session among them."""
        subjects, sessions = self.trials.table["subject"][rows], self.trials.table["session"][rows]
        if not self.trials.whiteners or len(set(subjects)) != 1:
            return None
        return self.trials.whiteners.get(session_key(subjects[0], natural_order(sessions)[-1]))
