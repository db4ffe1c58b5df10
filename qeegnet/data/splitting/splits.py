"""Splits: functions from the trials' table to the parts that each fold knows and tests."""

import logging
import re
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from qeegnet.data.ids import among, natural_order
from qeegnet.data.trials import RECORDING, Table, group_ids
from qeegnet.errors import InputError, listing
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


def cross_session(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
    """A fold per subject: their test sessions against their other ones."""
    for name in settings.test_sessions or []:
        if not among([name], set(table["session"]))[0]:
            held = listing(natural_order(table["session"]))
            raise InputError(f'split.test_sessions: there is no session "{name}". There are: {held}.')
    for subject, own in _each_subject(table):
        sessions, test = natural_order(table["session"][own]), own.copy()
        test[own] = among(table["session"][own], settings.test_sessions or sessions[-1:])
        if not test.any() or not (own & ~test).any():
            raise InputError(
                f"split=cross_session needs a session to train on and one to test on, and subject {subject} has: "
                f"{listing(sessions)}. Change split.test_sessions or data.subjects, or put {{session}} in data.pattern."
            )
        yield Part(f"subject-{subject}", own & ~test, test)


def loso(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
    """Leave one subject out."""
    if (table["subject"] == table["subject"][0]).all():
        raise InputError(
            "split=loso needs two subjects, and the data have one. Name them with {subject} in data.pattern, "
            "select more of the data, or choose split=kfold."
        )
    for subject, own in _each_subject(table):
        yield Part(f"subject-{subject}", ~own, own)


def _each_subject(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    """Their name, and the mask of their rows."""
    names, codes = np.unique(table["subject"], return_inverse=True)
    for subject in natural_order(names):
        yield subject, codes == np.searchsorted(names, subject)


def kfold(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
    """Stratified k-fold over all subjects' trials, or over whole runs, sessions or subjects."""
    for repeat in range(settings.repeats):
        parts = _dealt(table, settings, units, repeat)
        for fold in range(settings.n_folds):
            yield Part(_fold_name(settings, repeat, fold), parts != fold, parts == fold)


def _dealt(table: Table, settings: "SplitSettings", units: np.ndarray, repeat: int) -> np.ndarray:
    """For each trial, the fold that tests it."""
    if settings.by == "time":
        return (share_of_time(table, units) * settings.n_folds).astype(int)
    order = stratified_order(table, units, np.random.default_rng([settings.seed, repeat]))
    return np.argsort(order)[units] % settings.n_folds


def _fold_name(settings: "SplitSettings", repeat: int, fold: int) -> str:
    return (f"repeat-{repeat + 1}-" if settings.repeats > 1 else "") + f"fold-{fold + 1}"


def within_subject(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
    """K-fold inside each subject, or inside each of their sessions. Nobody's folds depend on the others."""
    for subject, of_subject in _each_subject(table):
        for session in natural_order(table["session"][of_subject]) if settings.per == "session" else [None]:
            own = of_subject if session is None else of_subject & (table["session"] == session)
            name = f"subject-{subject}" + ("" if session is None else f"-session-{session}")
            their_table = {column: values[own] for column, values in table.items()}
            their_units = np.unique(units[own], return_inverse=True)[1]
            for repeat in range(settings.repeats):
                parts = np.full(len(own), -1)
                parts[own] = _dealt_as_in_moabb(their_table, settings, their_units, repeat)
                for fold in range(settings.n_folds):
                    yield Part(f"{name}-{_fold_name(settings, repeat, fold)}", own & (parts != fold), parts == fold)


def _dealt_as_in_moabb(table: Table, settings: "SplitSettings", units: np.ndarray, repeat: int) -> np.ndarray:
    """As `_dealt`. Where each unit has one label, by the splitter and the seed that MOABB's evaluations use."""
    from sklearn.model_selection import StratifiedKFold

    labels = table["label"][np.unique(units, return_index=True)[1]]
    is_pure = (labels[units] == table["label"]).all()
    if settings.by == "time" or not is_pure or np.unique(labels, return_counts=True)[1].min() < settings.n_folds:
        return _dealt(table, settings, units, repeat)
    splitter = StratifiedKFold(settings.n_folds, shuffle=True, random_state=(settings.seed + repeat) % 2**32)
    parts = np.empty(len(labels), int)
    for fold, (_, test) in enumerate(splitter.split(labels, labels)):
        parts[test] = fold
    return parts[units]


def owner_of(fold: str) -> str:
    """The subject, or their session, in the name of a fold of `within_subject`."""
    return re.sub(r"(-repeat-\d+)?-fold-\d+$", "", fold)


def holdout(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
    """One stratified share for the test, or by time each subject's last trials."""
    for repeat in range(settings.repeats):
        order = stratified_order(table, units, np.random.default_rng([settings.seed, repeat]))
        test = np.isin(units, evenly(order, settings.test_fraction))
        if settings.by == "time":
            test = share_of_time(table, units) >= 1 - settings.test_fraction
        elif any(len(set(table["label"][part])) < len(set(table["label"])) for part in (test, ~test)):
            test = np.isin(units, share_of_each_class(table["label"], units, order, settings.test_fraction))
        yield Part(f"holdout-{repeat + 1}" if settings.repeats > 1 else "holdout", ~test, test)


def fixed_subjects(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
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


def cross_dataset(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
    """Learn from the datasets of `train_on`, and test on all of the run's own."""
    yield Part("cross-dataset", table["foreign"], ~table["foreign"])


def everything(table: Table, settings: "SplitSettings", units: np.ndarray) -> Parts:
    """One model for deployment, with no test."""
    yield Part("all", np.ones(len(table["label"]), bool), np.zeros(len(table["label"]), bool))


class Split(NamedTuple):
    parts: Callable[[Table, "SplitSettings", np.ndarray], Parts]  # the array numbers the units that it must not part
    reads: tuple[str, ...]  # its settings, beside `val_fraction` and `seed`
    words: str  # for reports, with its settings and `units` in braces
    observes: Literal["subject", "fold"] | None = None  # what is tested by models of its own, if anything
    on_new_people: bool = False


SPLITS = {
    "cross_session": Split(
        cross_session,
        ("test_sessions", "test_subjects"),
        "Each subject's own model is tested on {test_sessions}, and trained on their other sessions",
        "subject",
    ),
    "within_subject": Split(
        within_subject,
        ("n_folds", "repeats", "by", "per", "test_subjects"),
        "Each {per}'s {units} are dealt into {n_folds} parts, each tested by a model trained on that {per}'s others",
        "subject",
    ),
    "loso": Split(
        loso,
        ("test_subjects",),
        "Each subject is tested in turn, by a model that was trained on the other subjects",
        "subject",
        True,
    ),
    "kfold": Split(
        kfold,
        ("n_folds", "repeats", "by", "test_subjects"),
        "The {units} are dealt into {n_folds} parts, each tested by a model trained on the others",
        "fold",
    ),
    "holdout": Split(
        holdout,
        ("test_fraction", "repeats", "by", "test_subjects"),
        "{test_fraction:.0%} of the {units} are set aside to test a model trained on the rest",
    ),
    "fixed_subjects": Split(
        fixed_subjects,
        ("test_subjects", "val_subjects"),
        "Models are tested on fixed subjects ({test_subjects}) and trained on others",
        on_new_people=True,
    ),
    "cross_dataset": Split(
        cross_dataset, ("train_on",), "Models are trained on other datasets, and tested on this one", on_new_people=True
    ),
    "all": Split(everything, (), "One model is trained on all the data, and none are left to test it"),
}


class SplitSettings(Settings):
    preset: str = Field("holdout", description="the preset that the other values start from")
    kind: Annotated[str, one_of(SPLITS)] = Field("holdout", description="the split; set by the preset")
    val_fraction: float = Field(0.2, gt=0, lt=1, description="share of the non-test trials that validates")
    seed: int = Field(
        0, ge=0, description="seed of the split, apart from `seeds` so that all models get the same folds"
    )
    test_sessions: list[str] | None = Field(None, description="`cross_session`: default, each subject's last")
    test_subjects: list[str] | None = Field(
        None, description="`fixed_subjects`: the subjects to test on; with another split, the only ones to test"
    )
    val_subjects: list[list[str]] | None = Field(
        None, description="`fixed_subjects`: for each fold, the subjects that validate"
    )
    train_on: list[str | dict[str, Any]] | None = Field(
        None,
        description="`cross_dataset`: the datasets to learn from, each a preset, a settings file or a mapping of "
        "`data` settings",
    )
    test_fraction: float = Field(0.2, gt=0, lt=1, description="`holdout`: share that is tested")
    n_folds: int = Field(5, ge=2, le=10_000, description="`kfold`, `within_subject`: folds")
    repeats: int = Field(1, ge=1, le=10_000, description="`kfold`, `holdout`, `within_subject`: times to split afresh")
    by: Literal["trial", "run", "session", "subject", "time", "window"] = Field(
        "trial",
        description="`kfold`, `holdout`, `within_subject`: what stays on one side: `trial`, `run`, `session`, "
        "`subject`, `window`, or with `time` a stretch of each subject's trials",
    )
    per: Literal["subject", "session"] = Field(
        "subject", description="`within_subject`: k-fold inside each `subject`, or inside each `session` of theirs"
    )
    val_by: Literal["trial", "subject"] | None = Field(
        None,
        description="what validates whole: `trial` or `subject`; default: as `by`, and in a search for new people "
        "`subject`",
    )

    @property
    def tests_new_people(self) -> bool:
        return SPLITS[self.kind].on_new_people or self.by == "subject"

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in sorted(self.changed() - set(SPLITS[self.kind].reads)):
            users = [kind for kind, split in SPLITS.items() if name in split.reads]
            if users := sorted(users, key=lambda kind: kind == "within_subject"):
                raise ValueError(f"split.{name} has no effect on split={self.kind}. Add split={users[0]}, or drop it.")
        if self.kind == "within_subject" and (self.by in ("subject", self.per) or self.val_by == "subject"):
            raise ValueError(
                f"split=within_subject parts each {self.per}, so it cannot keep one whole. "
                "Use split.by=trial, run or time."
            )
        if "n_folds" in SPLITS[self.kind].reads and self.n_folds * self.repeats > 100_000:
            raise ValueError("split.n_folds times split.repeats is above the limit of 100,000 folds.")
        if self.by == "time" and self.repeats > 1:
            raise ValueError("split.by=time draws nothing, so split.repeats would give the same folds. Drop it.")
        return self


def share_of_time(table: Table, units: np.ndarray) -> np.ndarray:
    """For each trial, the share of its subject's trials that come before the middle of its unit, from 0 to 1.

    Sessions and runs go by their names. Of trials that were sorted by class, only the order within a class is known.
    """
    places = np.arange(len(units), dtype=float)
    if (is_sorted := table.get("is_sorted")) is not None and is_sorted.any():
        places[is_sorted] = _share_before(group_ids(table, *RECORDING, "label"), places)[is_sorted]
    ranks = [_natural_ranks(table[name]) for name in ("file", "run", "session")]
    shares = _share_before(group_ids(table, "subject"), np.lexsort([places, *ranks]).argsort())
    return (np.bincount(units, shares) / np.bincount(units).clip(1))[units]


def _share_before(groups: np.ndarray, times: np.ndarray) -> np.ndarray:
    sizes = np.bincount(groups)
    return (np.lexsort([times, groups]).argsort() - (np.cumsum(sizes) - sizes)[groups] + 0.5) / sizes[groups]


def _natural_ranks(names: np.ndarray) -> np.ndarray:
    distinct, codes = np.unique(names, return_inverse=True)
    return np.argsort(np.searchsorted(distinct.astype(str), natural_order(distinct)))[codes]


def share_of_each_class(labels: np.ndarray, units: np.ndarray, order: np.ndarray, fraction: float) -> np.ndarray:
    """Units, evenly spaced in `order`. If none mixes labels, each class gives its own share."""
    of_units = np.empty(units.max() + 1, labels.dtype)
    of_units[units] = labels
    is_pure = (of_units[units] == labels).all()
    strata = [order[of_units[order] == name] for name in np.unique(labels)] if is_pure else [order]
    return np.concatenate([evenly(stratum, fraction) for stratum in strata])


def stratified_order(table: Table, units: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The units by class, subject and session, and otherwise at random: every k-th is a stratified sample."""
    ids, first, codes = np.unique(units, return_index=True, return_inverse=True)
    labels = np.unique(table["label"], return_inverse=True)[1]
    mixed = np.bincount(codes, labels != labels[first][codes]) > 0
    keys = [np.where(mixed, -1, labels[first])]
    for columns in (("subject",), ("subject", "session")):
        groups = group_ids(table, *columns)
        keys.append(rng.permutation(groups.max() + 1)[groups[first]])
    return ids[np.lexsort([rng.permutation(len(ids)), *keys[::-1]])]


def evenly(order: np.ndarray, fraction: float) -> np.ndarray:
    """A share of `order`, evenly spaced: at least one, and never all."""
    count = min(max(round(fraction * len(order)), 1), len(order) - 1)
    return order[((np.arange(count) + 0.5) * len(order) / max(count, 1)).astype(int)]
