"""Loads the trials that the settings describe, a subject at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from qeegnet.data.ids import among, id_key, natural_order, require_ids
from qeegnet.data.pipeline import SELECTIONS, Pipeline
from qeegnet.data.recording import Entry
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import list_entries
from qeegnet.data.trials import Trials
from qeegnet.errors import InputError, counted, listing, suggest


def load_trials(settings: DataSettings) -> Trials:
    trials = Trials.join(list(trials_by_subject(settings)))
    for column in SELECTIONS:  # "1" in one file is "01" in another
        names, codes = np.unique(trials.table[column], return_inverse=True)
        spellings = {id_key(name): name for name in names}
        trials.table[column] = np.array([spellings[id_key(name)] for name in names])[codes]
    return trials


def trials_by_subject(settings: DataSettings) -> Iterator[Trials]:
    """Each subject's trials in turn. Subjects that share a file come together."""
    pipeline = Pipeline(settings)
    n_trials, reasons = 0, []
    for entries in _by_subject(selected_entries(settings)):
        if (trials := pipeline(entries)) is not None:
            n_trials += len(trials)
            reasons += [f"Trials are {reason}." for reason in trials.dropped] + trials.notes[-1:]
            yield trials
    pipeline.require_selections()
    if not n_trials:
        raise InputError(
            " ".join(["No trial is left.", *list(dict.fromkeys(reasons))[:3]])
            + " Check the selections, and that data.tmin, data.tmax and data.window are in seconds."
        )


def class_names(trials: Trials, settings: DataSettings) -> list[str]:
    """The classes in the order of a model's outputs. Of two, the positive one comes second."""
    unlabelled = trials.table["label"] == ""
    if unlabelled.any():
        raise InputError(
            f"{trials.table['file'][unlabelled][0]} has trials with no label ({unlabelled.sum()} in all). Training "
            "needs one for each: `y` in an array file, or {label} in data.pattern."
        )
    classes = natural_order(np.unique(trials.table["label"]))
    if len(classes) < 2:
        raise InputError(
            f'All {counted(len(trials), "trial")} are of the single class "{classes[0]}", and training needs two. '
            "Check data.events, the labels and the selections."
        )
    if len(classes) > max(len(trials) // 2, 2) or len(classes) > 1000:
        raise InputError(
            f"{len(trials)} trials have {len(classes)} labels ({listing(classes, 4)}). Labels must be classes."
        )
    if settings.positive is not None and settings.positive not in classes:
        raise InputError(f'data.positive: "{settings.positive}" is not a class. {suggest(settings.positive, classes)}')
    return sorted(classes, key=lambda name: len(classes) == 2 and name == settings.positive)


def selected_entries(settings: DataSettings) -> list[Entry]:
    """Leave out, unread, what the selections are known to exclude."""
    kept = entries = list_entries(settings)
    for column, setting in SELECTIONS.items():
        if wanted := getattr(settings, setting):
            if all(ids := [_known_ids(entry, column) for entry in entries]):
                require_ids(column, wanted, {name for names in ids for name in names})
            kept = [entry for entry in kept if among(_known_ids(entry, column) or wanted, wanted).any()]
    return kept


def _known_ids(entry: Entry, column: str) -> tuple[str, ...]:
    return entry.subjects if column == "subject" else (entry.tags[column],) if column in entry.tags else ()


def _by_subject(entries: Sequence[Entry]) -> list[list[Entry]]:
    groups: list[tuple[set[str], list[Entry]]] = []
    for entry in entries:
        subjects = set(map(id_key, entry.subjects))
        related = [group for group in groups if group[0] & subjects]
        if not related:
            groups.append((subjects, [entry]))
            continue
        for other in related[1:]:
            related[0][0].update(other[0])
            related[0][1].extend(other[1])
            groups.remove(other)
        related[0][0].update(subjects)
        related[0][1].append(entry)
    return [members for _, members in groups]
