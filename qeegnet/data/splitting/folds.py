"""From a split's parts to folds: each one's validation part is drawn, and no fold parts trials that belong together."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from qeegnet.data.ids import among, natural_order, require_ids
from qeegnet.data.splitting.kinship import Kinship, join
from qeegnet.data.splitting.splits import (
    SPLITS,
    Fold,
    Part,
    SplitSettings,
    evenly,
    owner_of,
    share_of_each_class,
    stratified_order,
)
from qeegnet.data.trials import Table, group_ids, unlabelled
from qeegnet.errors import InputError, counted, listing

MOST_ROWS = 1_000_000  # of all the folds that are drawn ahead
_PLENTY = 20  # units of a class, with which a fold cannot lack it on either side

# The columns that identify what `split.by` keeps on one side. So do the trials' kin, unless `by=window`.
_UNITS = {
    "window": ("file", "trial"),
    "trial": ("file", "cue"),
    "time": ("file", "cue"),
    "run": ("subject", "session", "run", "file"),
    "session": ("subject", "session"),
    "subject": ("subject",),
}
_LEAKY = "With kfold or holdout, split.by=window parts them, and inflates the scores."
_PEOPLE = "Subjects with few blocks or files of a class stay whole, or a model would know them by another class."
_CUES = f" Windows from one cue or labelled file count as one. {_LEAKY}"


class SplitError(InputError):
    """These data cannot be split so, though another split may work."""


class Folds(Sequence[Fold]):
    """A split's folds. Making it refuses a split that cannot work.

    A thousand folds of a hundred thousand trials would take minutes to draw, and a gigabyte to hold. So beyond
    `most_rows` a fold is only checked, kept as two masks of bits, and drawn when it is asked for.

    Attributes
    ----------
    drawn : dict
        The folds that were drawn ahead, by position. Every fold that may be at fault, or may leak, is among them.
    notes : list of str
        On what was kept together, and what that cost.
    """

    def __init__(
        self, table: Table, settings: SplitSettings, kinship: Kinship | None = None, most_rows: float = MOST_ROWS
    ) -> None:
        self.table, self.settings, self.kinship = table, settings, kinship or Kinship.of(table)
        # Numbers in the order of the names give the same draws, and sort many times faster.
        self._codes = {name: group_ids(table, name) for name in {"label"}.union(*_UNITS.values()) & set(table)}
        self._is_dealt, self._is_within = ("by" in SPLITS[settings.kind].reads, "per" in SPLITS[settings.kind].reads)
        self._units = _units(
            self._codes, np.arange(len(table["label"])), settings.by, self.kinship, not self._is_within
        )
        _require_enough(self._units, settings, self._because)
        self._is_blank = table["label"] == ""
        self._classes = np.unique(self._codes["label"][~self._is_blank])
        self._one_of_each = np.unique(self._units * len(self._is_blank) + self._codes["label"], return_index=True)[1]

        self.names: list[str] = []
        self.drawn: dict[int, Fold] = {}
        self._masks: list[np.ndarray] = []
        n_left_out, tested = 0, _tested(table, settings)
        for part in SPLITS[settings.kind].parts(table, settings, self._units):
            is_tested = tested & (part.known | part.test)
            if self._is_within and is_tested.any():
                _require_enough(self._units[is_tested], settings, self._because, owner_of(part.name))
            if not is_tested.any() or (part.test.any() and not (part.test & tested).any()):
                continue
            part = part._replace(test=part.test & tested)
            if self._is_dealt:
                self._require_every_class(part, is_tested)
            most_rows -= (n_known := int(np.count_nonzero(part.known)))
            if most_rows >= 0 or not self.names or self._is_doubtful(part):
                fold = self.drawn[len(self.names)] = self._draw(part)
                n_left_out = max(n_left_out, n_known - len(fold.train) - len(fold.val))
            self.names.append(part.name)
            self._masks.append(np.packbits([part.known, part.test], axis=1))
        self.notes = self._notes(n_left_out)

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Fold]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, position: Any) -> Any:
        if isinstance(chosen := range(len(self))[position], range):
            return [self[number] for number in chosen]
        return self.drawn.get(chosen) or self._draw(Part(self.names[chosen], *self._unpacked(chosen)))

    def test_of(self, position: int) -> np.ndarray:
        """A fold's test rows, without drawing it."""
        return np.flatnonzero(self._unpacked(position)[1])

    def validating_by(self, unit: str, fold: Fold) -> Fold:
        """The fold with whole subjects as its validation part, if that is the `unit` and none are named."""
        if unit != "subject" or self.settings.val_subjects:
            return fold
        rows = np.union1d(fold.train, fold.val)
        val = _validation(self._codes, rows, self.settings.with_changes(val_by=unit), self.kinship)
        return without_shared_samples(fold._replace(train=np.setdiff1d(rows, val), val=val), self.kinship)

    def _unpacked(self, position: int) -> np.ndarray:
        return np.unpackbits(self._masks[position], axis=1, count=len(self._units)).astype(bool)

    def _parts_a_group(self, part: Part) -> bool:
        groups = self.kinship.groups
        is_tested = np.zeros(groups.max() + 1, bool)
        is_tested[groups[part.test]] = True
        return bool((is_tested[groups] & part.known).any())

    def _require_every_class(self, part: Part, tested: np.ndarray) -> None:
        """In its test. By time, each subject needs their own classes on both sides."""
        kinds = self._codes["label"]
        sides = [part.test]
        if self.settings.by == "time":
            kinds, sides = kinds + (kinds.max() + 1) * self._codes["subject"], [part.test, part.known]
        for side, name in zip(sides, ("test", "training"), strict=False):
            if len(lacking := np.flatnonzero(tested & ~self._is_blank & ~np.isin(kinds, kinds[side], kind="table"))):
                whose = f" of subject {self.table['subject'][lacking[0]]}" if self.settings.by == "time" else ""
                label = self.table["label"][lacking[0]]
                raise SplitError(
                    f'Fold {part.name} has no {name} trial of class "{label}"{whose}.{self._because(label)}'
                )

    def _because(self, label: str | None = None) -> str:
        """What keeps trials together, and so may be why a part lacks this class."""
        if reasons := [*self.kinship.reasons.values(), *[_PEOPLE] * self._keeps_people_whole()]:
            return f" {' '.join(reasons)} More recordings would help. {_LEAKY}"
        return _CUES if label and _has_windows(self.table, self._units, label, self.settings) else ""

    def _keeps_people_whole(self) -> bool:
        rows, by = np.arange(len(self._units)), self.settings.by
        if self._is_within:
            return False
        return self._is_dealt and bool(_units(self._codes, rows, by, self.kinship, False).max() > self._units.max())

    def _is_doubtful(self, part: Part) -> bool:
        """Whether drawing it could fail, or its audit could find something."""
        if part.val is not None or "copies" in self.kinship.reasons or (part.known & self._is_blank).any():
            return True
        labels = self._codes["label"][self._one_of_each[part.known[self._one_of_each]]]
        n_units = np.bincount(labels, minlength=self._classes.max(initial=0) + 1)[self._classes]
        return n_units.min(initial=_PLENTY) < _PLENTY or self._parts_a_group(part)

    def _draw(self, part: Part) -> Fold:
        table, settings, kinship = self.table, self.settings, self.kinship
        if (blank := part.known & self._is_blank).any():
            raise unlabelled(table["file"][blank][0])
        rows = np.flatnonzero(part.known)
        val = _validation(self._codes, rows, settings, kinship) if part.val is None else np.flatnonzero(part.val)
        fold = Fold(part.name, rows[~np.isin(rows, val)], val, np.flatnonzero(part.test))
        if settings.by != "window" and not self._parts_a_group(part):  # which is left for the audit to refuse by name
            fold = without_shared_samples(fold, kinship)
        if len(missing := np.setdiff1d(self._classes, np.unique(self._codes["label"][fold.train]))):
            label = str(table["label"][self._codes["label"] == missing[0]][0])
            raise SplitError(
                f'Fold {fold.name} has no training trial of class "{label}". '
                "Choose another split, or leave the class or the subject out (data.events, data.subjects)."
                + self._because(label)
            )
        if not len(fold.val):
            raise InputError(
                f"Fold {fold.name} has {counted(len(fold.train), 'trial')} to learn from, too few to validate on any."
            )
        return fold

    def _notes(self, n_left_out: int) -> list[str]:
        notes = []
        if self.settings.kind == "cross_session" and not self.settings.test_sessions:
            notes += _doubtful_order(natural_order(self.table["session"]))
        if self.settings.by != "window":
            notes += [*self.kinship.reasons.values(), *[_PEOPLE] * self._keeps_people_whole()]
            if n_left_out:
                lost = counted(n_left_out, "trial")
                notes.append(f"A fold does not learn from up to {lost} that overlap those it is scored on.")
        return notes


def _doubtful_order(sessions: list[str]) -> list[str]:
    """A note, unless the sessions are plainly numbered. By their names, "post" comes before "pre"."""
    numbers = [re.findall(r"\d+", name) for name in sessions]
    if all(len(found) == 1 for found in numbers) and (np.diff([float(found[0]) for found in numbers]) > 0).all():
        return []
    return [
        f"By their names the sessions come in the order {listing(sessions, 20)}, and each subject's last is tested. "
        "To test another, give split.test_sessions."
    ]


def without_shared_samples(fold: Fold, kinship: Kinship) -> Fold:
    """The test part keeps all its trials, and the validation part comes next."""
    val = fold.val[~kinship.sharing_samples(fold.val, fold.test)]
    train = fold.train[~kinship.sharing_samples(fold.train, np.append(val, fold.test))]
    return fold._replace(train=train, val=val)


def _tested(table: Table, settings: SplitSettings) -> np.ndarray:
    if not settings.test_subjects or settings.kind == "fixed_subjects":
        return np.ones(len(table["label"]), bool)
    require_ids("subject", settings.test_subjects, set(table["subject"]), "split.test_subjects")
    return among(table["subject"], settings.test_subjects)


def _units(table: Table, rows: np.ndarray, by: str, kinship: Kinship, whole_people: bool = True) -> np.ndarray:
    """For each of these rows, the number of what must stay on one side."""
    asked = group_ids({name: table[name][rows] for name in _UNITS[by]}, *_UNITS[by])
    if by == "window":
        return asked
    units = join(asked, kinship.units(rows))
    return kinship.whole_people(table, rows, units) if whole_people and by != "time" else units


def _require_enough(units: np.ndarray, settings: SplitSettings, because: Callable[[], str], owner: str = "") -> None:
    """In all the data or, within subjects, among the units of one `owner`."""
    least = settings.n_folds if owner or settings.kind == "kfold" else 2 if settings.kind == "holdout" else 1
    n_units = len(np.unique(units))
    if n_units >= least:
        return
    by = "trial" if settings.by == "time" else settings.by
    problem = f"split={settings.kind} needs {least} {by}s, and {f'{owner} has' if owner else 'the data have'} {n_units}"
    if by != "trial" or n_units == len(units):
        raise SplitError(f"{problem}.{because()} Lower split.n_folds, or change split.by.")
    raise SplitError(f"{problem} that are independent.{because() or _CUES}")


def split_that_works(table: Table, refused: SplitSettings, kinship: Kinship) -> str:
    """A sentence that names the nearest one, or nothing if none is found."""
    by: dict[str, str] = {} if refused.by == "trial" else {"by": refused.by}
    by |= {} if refused.per == "subject" else {"per": refused.per}
    fewer = [{"kind": refused.kind, "n_folds": n, **by} for n in (10, 5, 4, 3, 2) if n < refused.n_folds]
    others: list[dict[str, Any]] = [{"kind": "loso"}, {"kind": "holdout"}, {"kind": "cross_session"}]
    for values in [*fewer * ("n_folds" in SPLITS[refused.kind].reads), *others, {"kind": "kfold", "n_folds": 2}]:
        with suppress(InputError):
            folds = Folds(table, SplitSettings.parse(values), kinship)
            if not any(
                np.isin(kinship.groups[fold.test], kinship.groups[fold.train]).any() for fold in folds.drawn.values()
            ):
                words = [f"split.{name}={value}" for name, value in values.items() if name != "kind"]
                return f"This split works: {' '.join([f'split={folds.settings.kind}', *words])}"
    return ""


def _has_windows(table: Table, units: np.ndarray, label: str, settings: SplitSettings) -> bool:
    """Whether a class has more windows than cues or files, so that keeping those whole may be why a fold lacks it."""
    own = units[table["label"] == label]
    return "by" in SPLITS[settings.kind].reads and settings.by == "trial" and len(np.unique(own)) < len(own)


def _validation(table: Table, rows: np.ndarray, settings: SplitSettings, kinship: Kinship) -> np.ndarray:
    """A stratified part of `rows`, made of the largest units that leave every class on both sides."""
    known = {name: table[name][rows] for name in ("subject", "session", "label")}
    rng = np.random.default_rng([settings.seed, len(rows)])
    asked = [(by, True) for by in dict.fromkeys([settings.val_by or settings.by, settings.by])]
    for by, whole_people in (*asked, ("window" if settings.by == "window" else "trial", False)):
        candidates = _units(table, rows, by, kinship, whole_people)
        order = stratified_order(known, candidates, rng)
        val = np.isin(candidates, share_of_each_class(known["label"], candidates, order, settings.val_fraction))
        if np.array_equal(np.unique(known["label"][val]), np.unique(known["label"][~val])):
            return rows[val]
    # Units of mixed labels can miss a class by chance. Then the smallest ones that hold it validate too.
    for name in sorted(set(known["label"]) - set(known["label"][val])):
        own = known["label"] == name
        holding, sizes = np.unique(candidates[own], return_counts=True)
        if len(holding) > 1:
            val |= candidates == holding[sizes.argmin()]
        else:  # the class has a single one, such as one long recording: its last windows validate
            own = np.flatnonzero(own)
            val[own[len(own) - len(evenly(own, settings.val_fraction)) :]] = True
    return rows[val]


def inner_folds(fold: Fold, folds: Folds, most: int) -> list[Fold]:
    """Folds of what this fold may learn from, for a search. Each validates on another part, and tests nothing.

    They part people if the fold does. Where the trials allow no two, the one fold has a share that validates.
    """
    rows, outer = np.union1d(fold.train, fold.val), folds.settings
    table, kinship = {name: column[rows] for name, column in folds.table.items()}, folds.kinship.of_rows(rows)
    by = outer.val_by or ("subject" if outer.tests_new_people else outer.by)
    for unit in dict.fromkeys([by, outer.by, "trial"]):
        inner = SplitSettings.parse({"kind": "kfold", "by": unit, "seed": outer.seed})
        for n_folds in range(most, 1, -1):
            with suppress(InputError):
                found = Folds(table, inner.with_changes(n_folds=n_folds), kinship)
                return [
                    Fold(fold.name, rows[np.union1d(one.train, one.val)], rows[one.test], rows[:0]) for one in found
                ]
    return [folds.validating_by(by, fold)._replace(test=rows[:0])]
