"""Trials with their classes as numbers, ready to be split and learnt from."""

from dataclasses import dataclass

import numpy as np

from qeegnet.data.dataset import class_names
from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.alignment import session_key
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.settings import DataSettings
from qeegnet.data.splitting.cases import Cases, cases_of
from qeegnet.data.splitting.splits import Fold, SplitSettings, make_folds
from qeegnet.data.trials import Trials
from qeegnet.errors import InputError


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

    def folds(self, split: SplitSettings) -> list[Fold]:
        """As rows of cases."""
        if self.settings.unit == "subject" and split.kind == "cross_session":
            raise InputError("With data.unit=subject, all of a subject's sessions are one case. Choose split=kfold.")
        return make_folds(self.cases.table, split)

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
