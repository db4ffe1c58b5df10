"""Trials with their classes as numbers, ready to be split and learnt from."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qeegnet.data.artefacts import wild_trials_note
from qeegnet.data.dataset import class_names
from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.alignment import erased_classes, session_key
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.settings import DataSettings
from qeegnet.data.splitting.audit import audit
from qeegnet.data.splitting.blocks import Order, stored_order
from qeegnet.data.splitting.cases import Cases, cases_of, votes
from qeegnet.data.splitting.confounds import confounds_of, confounds_text, marked
from qeegnet.data.splitting.folds import MOST_ROWS, Folds, SplitError, split_that_works
from qeegnet.data.splitting.kinship import Kinship
from qeegnet.data.splitting.likeness import with_likeness
from qeegnet.data.splitting.splits import Fold, SplitSettings
from qeegnet.data.trials import Table, Trials, group_ids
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
        """The trials' table, with the copies, the overlaps and the order that only their samples show."""
        return self._with_likeness | {"is_sorted": self.order.is_unknown}

    @cached_property
    def _with_likeness(self) -> Table:
        return with_likeness(self.trials)

    @cached_property
    def order(self) -> Order:
        return stored_order(self._with_likeness, self.trials.X, self.settings.interleaved)

    def notes(self) -> list[str]:
        """What a user should know of these trials before they trust a score."""
        erased = erased_classes(self.trials.table) if self.settings.align == "euclidean" else None
        return [note for note in (erased, wild_trials_note(self.trials.table)) if note]

    @cached_property
    def kinship(self) -> Kinship:
        return Kinship.of(self.kin_table, self.trials.layout.n_times / self.trials.layout.sfreq)

    @cached_property
    def blocks(self) -> np.ndarray | None:
        """For each trial, the number of those that belong with it. None if each is alone, or cases are subjects."""
        groups = self.kinship.groups
        return groups if self.cases.of_trial is None and groups.max() + 1 < len(groups) else None

    def folds(self, split: SplitSettings) -> CheckedFolds:
        if self.settings.unit == "subject" and split.kind in ("cross_session", "within_subject"):
            raise InputError(
                "With data.unit=subject, all of a subject's sessions give one prediction. Choose split=kfold."
            )
        if self.settings.unit == "cue" and split.by == "window":
            raise InputError("With data.unit=cue the windows of a cue vote, and split.by=window parts them. Drop one.")
        most_rows = MOST_ROWS * len(self.cases) / len(self.trials)  # since the audit goes through each case's trials
        table, kinship, notes = self.cases.table, self.kinship.of_cases(self.cases.of_trial), self.notes()
        if self.cases.of_trial is None:
            table = table | {"is_sorted": self.order.is_unknown}
        try:
            folds = Folds(table, split, kinship, most_rows)
        except SplitError as error:
            raise InputError(f"{error} {split_that_works(table, split, kinship)}".strip()) from None
        if self.cases.of_trial is None and {"the person", "the file"} & {*marked(found := confounds_of(table))}:
            notes.append(confounds_text(found) or "")
        folds.notes[:0] = notes
        return CheckedFolds(folds, self.audit(folds.drawn.values(), split))

    def audit(self, folds: Iterable[Fold], split: SplitSettings) -> dict[str, str]:
        """Refuses folds of cases that leak into their tests. Returns the leaks that stay, by kind."""
        return audit(map(self.as_trials, folds), self.kin_table, self.kinship, split, self.order)

    def as_trials(self, fold: Fold) -> Fold:
        """A fold of cases as rows of trials."""
        return Fold(fold.name, *(self.cases.trials_of(part) for part in (fold.train, fold.val, fold.test)))

    def n_predicted(self, cases: np.ndarray) -> int:
        """The predictions that these cases make: fewer, where the windows of a cue vote."""
        if self.settings.unit != "cue" or not len(cases):
            return len(cases)
        return len(np.unique(self.cues[cases]))

    @cached_property
    def cues(self) -> np.ndarray:
        """For each case, a number that the windows of one cue share."""
        return group_ids(self.cases.table, "file", "cue")

    def scored(self, cases: np.ndarray, probabilities: np.ndarray) -> tuple[Table, np.ndarray, np.ndarray]:
        """The table, the probabilities and the targets of what is scored of these cases: they, or their cues."""
        table = {name: column[cases] for name, column in self.cases.table.items()} | {"target": self.targets[cases]}
        if self.blocks is not None:
            table["block"] = self.blocks[cases]
        if self.settings.unit == "cue" and len(cases):
            table, probabilities = votes(table, probabilities)
        return table, probabilities, table["target"]

    def scaler(self, rows: np.ndarray) -> ChannelScaler:
        """Fitted on these training trials, if the settings ask for z-scores."""
        if self.settings.scale == "channel":
            return ChannelScaler.fit(self.trials.X.chunks(rows), self.settings.clip)
        return ChannelScaler.identity(self.trials.X.shape[1])

    def last_whitener(self, rows: np.ndarray) -> np.ndarray | None:
        """If these trials are aligned and of one person: the whitener of that person's last session among them."""
        subjects, sessions = self.trials.table["subject"][rows], self.trials.table["session"][rows]
        if not self.trials.whiteners or len(set(subjects)) != 1:
            return None
        return self.trials.whiteners.get(session_key(subjects[0], natural_order(sessions)[-1]))
