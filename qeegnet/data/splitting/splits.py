"""Splits: functions from the trials' table to folds."""

import logging
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from qeegnet.data.ids import among, natural_order
from qeegnet.data.trials import Table, group_ids, unlabelled
from qeegnet.errors import InputError, counted, listing
from qeegnet.schema import Settings, one_of

log = logging.getLogger("qeegnet")


class Fold(NamedTuple):
    """Rows of the table. The validation part chooses the epoch; the test part only scores."""

    name: str
    train: np.ndarray
    val: np.ndarray
    test: np.ndarray


class Part(NamedTuple):
    """Masks of what a fold may learn from, and tests on. Without `val`, a stratified share of the former validates."""

    name: str
    known: np.ndarray
    test: np.ndarray
    val: np.ndarray | None = None


Parts = Iterator[Part]

# The columns that identify what must stay on one side. Windows from one cue always do, unless `by=window`.
_UNITS = {
    "window": ("file", "trial"),
    "trial": ("file", "cue"),
    "run": ("subject", "session", "run", "file"),
    "session": ("subject", "session"),
    "subject": ("subject",),
}


def cross_session(table: Table, settings: "SplitSettings") -> Parts:
    """A fold per subject: their test sessions against their other ones."""
    for name in settings.test_sessions or []:
        if not among([name], set(table["session"]))[0]:
            held = listing(natural_order(table["session"]))
            raise InputError(f'split.test_sessions: there is no session "{name}". There are: {held}.')
    for subject in natural_order(table["subject"]):
        own = table["subject"] == subject
        sessions = natural_order(table["session"][own])
        test = own & among(table["session"], settings.test_sessions or sessions[-1:])
        if not test.any() or not (own & ~test).any():
            raise InputError(
                f"split=cross_session needs a session to train on and one to test on, and subject {subject} has: "
                f"{listing(sessions)}. Change split.test_sessions or data.subjects, or put {{session}} in data.pattern."
            )
        yield Part(f"subject-{subject}", own & ~test, test)


def loso(table: Table, settings: "SplitSettings") -> Parts:
    """Leave one subject out."""
    subjects = natural_order(table["subject"])
    if len(subjects) < 2:
        raise InputError(
            "split=loso needs two subjects, and the data have one. Name them with {subject} in data.pattern, "
            "or choose split=kfold."
        )
    for subject in subjects:
        yield Part(f"subject-{subject}", table["subject"] != subject, table["subject"] == subject)


def kfold(table: Table, settings: "SplitSettings") -> Parts:
    """Stratified k-fold over all subjects' trials, or over whole runs, sessions or subjects."""
    units = _units(table, settings, settings.n_folds)
    for repeat in range(settings.repeats):
        order = _stratified_order(table, units, np.random.default_rng([settings.seed, repeat]))
        for fold in range(settings.n_folds):
            test = np.isin(units, order[fold :: settings.n_folds])
            yield Part((f"repeat-{repeat + 1}-" if settings.repeats > 1 else "") + f"fold-{fold + 1}", ~test, test)


def holdout(table: Table, settings: "SplitSettings") -> Parts:
    """One stratified share for the test."""
    units = _units(table, settings, 2)
    for repeat in range(settings.repeats):
        order = _stratified_order(table, units, np.random.default_rng([settings.seed, repeat]))
        test = np.isin(units, _evenly(order, settings.test_fraction))
        yield Part(f"holdout-{repeat + 1}" if settings.repeats > 1 else "holdout", ~test, test)


def fixed_subjects(table: Table, settings: "SplitSettings") -> Parts:
    """The same test subjects in every fold, and a fold for each group of validation subjects."""
    if not settings.test_subjects:
        raise InputError("split=fixed_subjects needs the subjects to test on, such as 'split.test_subjects=[1,2]'.")
    present = natural_order(table["subject"])
    named = [*settings.test_subjects, *(name for group in settings.val_subjects or [] for name in group)]
    if absent := [name for name in named if not among([name], present)[0]]:
        log.warning("The split names subjects that are not in the data: %s.", listing(absent, 30))
    test = among(table["subject"], settings.test_subjects)
    if test.all() or not test.any():
        raise InputError(
            f"split.test_subjects ({listing(settings.test_subjects)}) must hold some of the subjects "
            f"({listing(present)}), and not all."
        )
    groups = [among(table["subject"], group) for group in settings.val_subjects or []]
    if any((val & test).any() for val in groups):
        raise InputError("A subject is in both split.test_subjects and split.val_subjects. Take it out of one.")
    parts = [
        Part(f"fold-{i}", ~test, test, val) for i, val in enumerate(groups, 1) if val.any() and not (val | test).all()
    ]
    yield from parts or [Part("fold-1", ~test, test)]


def cross_dataset(table: Table, settings: "SplitSettings") -> Parts:
    """Learn from the datasets of `train_on`, and test on all of the run's own."""
    yield Part("cross-dataset", table["foreign"], ~table["foreign"])


def everything(table: Table, settings: "SplitSettings") -> Parts:
    """One model for deployment, with no test."""
    yield Part("all", np.ones(len(table["label"]), bool), np.zeros(len(table["label"]), bool))


# Each split, with the settings that it reads beside `val_fraction` and `seed`.
SPLITS: dict[str, tuple[Callable[[Table, "SplitSettings"], Parts], set[str]]] = {
    "cross_session": (cross_session, {"test_sessions"}),
    "loso": (loso, set()),
    "kfold": (kfold, {"n_folds", "repeats", "by"}),
    "holdout": (holdout, {"test_fraction", "repeats", "by"}),
    "fixed_subjects": (fixed_subjects, {"test_subjects", "val_subjects"}),
    "cross_dataset": (cross_dataset, {"train_on"}),
    "all": (everything, set()),
}


class SplitSettings(Settings):
    preset: str = Field("holdout", description="the preset that the other values start from")
    kind: Annotated[str, one_of(SPLITS)] = Field("holdout", description="the split; set by the preset")
    val_fraction: float = Field(0.2, gt=0, lt=1, description="share of the non-test trials that validates")
    seed: int = Field(
        0, ge=0, description="seed of the split, apart from `seeds` so that all models get the same folds"
    )
    test_sessions: list[str] | None = Field(None, description="`cross_session`: default, each subject's last")
    test_subjects: list[str] | None = Field(None, description="`fixed_subjects`: the subjects to test on")
    val_subjects: list[list[str]] | None = Field(
        None, description="`fixed_subjects`: for each fold, the subjects that validate"
    )
    train_on: list[str | dict[str, Any]] | None = Field(
        None,
        description="`cross_dataset`: the datasets to learn from, each a preset, a settings file or a mapping of "
        "`data` settings",
    )
    test_fraction: float = Field(0.2, gt=0, lt=1, description="`holdout`: share that is tested")
    n_folds: int = Field(5, ge=2, le=10_000, description="`kfold`: folds")
    repeats: int = Field(1, ge=1, le=10_000, description="`kfold`, `holdout`: times to split afresh")
    by: Literal["trial", "run", "session", "subject", "window"] = Field(
        "trial",
        description="`kfold`, `holdout`: what stays on one side: `trial`, `run`, `session`, `subject`, `window`",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in sorted(self.changed() - SPLITS[self.kind][1]):
            if users := [kind for kind, (_, reads) in SPLITS.items() if name in reads]:
                raise ValueError(f"split.{name} has no effect on split={self.kind}. Add split={users[0]}, or drop it.")
        if self.kind == "kfold" and self.n_folds * self.repeats > 100_000:
            raise ValueError("split.n_folds times split.repeats is above the limit of 100,000 folds.")
        return self


def make_folds(table: Table, settings: SplitSettings) -> list[Fold]:
    units = group_ids(table, *_UNITS[settings.by])
    classes = set(table["label"].tolist()) - {""}
    folds = []
    for name, known, test, fixed in SPLITS[settings.kind][0](table, settings):
        if (blank := known & (table["label"] == "")).any():
            raise unlabelled(table["file"][blank][0])
        val = _validation(table, units, np.flatnonzero(known), settings) if fixed is None else np.flatnonzero(fixed)
        train = np.setdiff1d(np.flatnonzero(known), val)
        if missing := classes - set(table["label"][train].tolist()):
            raise InputError(
                f'Fold {name} has no training trial of class "{min(missing)}". '
                "Choose another split, or leave the class or the subject out (data.events, data.subjects)."
            )
        if not len(val):
            raise InputError(
                f"Fold {name} has {counted(len(train), 'trial')} to learn from, too few to validate on any."
            )
        folds.append(Fold(name, train, val, np.flatnonzero(test)))
    return folds


def _units(table: Table, settings: SplitSettings, least: int) -> np.ndarray:
    units = group_ids(table, *_UNITS[settings.by])
    if units.max() + 1 < least:
        windows = settings.by == "trial" and units.max() + 1 < len(units)
        raise InputError(
            f"split={settings.kind} needs {least} {settings.by}s, and the data have {units.max() + 1}. "
            + (
                "Windows from one cue or labelled file count as one; split.by=window parts them, and inflates scores."
                if windows
                else "Lower split.n_folds, or change split.by."
            )
        )
    return units


def _stratified_order(table: Table, units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The units by class, subject and session, and otherwise at random: every k-th is a stratified sample."""
    ids, first, codes = np.unique(units, return_index=True, return_inverse=True)
    labels = np.unique(table["label"], return_inverse=True)[1]
    mixed = np.bincount(codes, labels != labels[first][codes]) > 0
    keys = [np.where(mixed, -1, labels[first])]
    for columns in (("subject",), ("subject", "session")):
        groups = group_ids(table, *columns)
        keys.append(rng.permutation(groups.max() + 1)[groups[first]])
    return ids[np.lexsort([rng.permutation(len(ids)), *keys[::-1]])]


def _evenly(order: np.ndarray, fraction: float) -> np.ndarray:
    """A share of `order`, evenly spaced: at least one, and never all."""
    count = min(max(round(fraction * len(order)), 1), len(order) - 1)
    return order[((np.arange(count) + 0.5) * len(order) / max(count, 1)).astype(int)]


def _validation(table: Table, units: np.ndarray, rows: np.ndarray, settings: SplitSettings) -> np.ndarray:
    """A stratified part of `rows`, made of the largest units that leave every class on both sides."""
    known = {name: column[rows] for name, column in table.items()}
    rng = np.random.default_rng([settings.seed, len(rows)])
    cues = group_ids(known, *_UNITS["window" if settings.by == "window" else "trial"])
    for candidates in (np.unique(units[rows], return_inverse=True)[1], cues):
        order = _stratified_order(known, candidates, rng)
        labels = np.empty(len(order), known["label"].dtype)
        labels[candidates] = known["label"]
        pure = (labels[candidates] == known["label"]).all()
        strata = [order[labels[order] == name] for name in np.unique(labels)] if pure else [order]
        val = np.isin(candidates, np.concatenate([_evenly(stratum, settings.val_fraction) for stratum in strata]))
        if set(known["label"][val]) == set(known["label"][~val]):
            return rows[val]
    # A class has a single cue, such as one long recording: its last windows validate.
    for name in set(known["label"]) - set(known["label"][val]):
        own = np.flatnonzero(known["label"] == name)
        val[own[len(own) - len(_evenly(own, settings.val_fraction)) :]] = True
    return rows[val]
