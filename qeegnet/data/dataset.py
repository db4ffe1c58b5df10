"""Loads the trials that the settings describe, a subject at a time and through the cache."""

import logging
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from qeegnet.data.cache import cache_folder, cache_path, open_trials, save_trials, stamps
from qeegnet.data.ids import among, id_key, merged_labels_note, natural_order, one_spelling, require_ids
from qeegnet.data.preprocessing.preprocessor import SELECTIONS, Preprocessor, require_selections
from qeegnet.data.questions import Question, all_at_once
from qeegnet.data.recording import Entry
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import list_entries
from qeegnet.data.trials import Table, Trials, group_ids, unlabelled
from qeegnet.errors import InputError, counted, listing, suggest
from qeegnet.messages import waiting
from qeegnet.own_code import code_in, digests
from qeegnet.schema import Role
from qeegnet.settings.values import merge, nest

log = logging.getLogger("qeegnet")

_MOST_QUESTIONS = 8


def load_trials(settings: DataSettings, ch_names: list[str] | None = None) -> Trials:
    """`ch_names` fixes the channels and their order, where several datasets must agree."""
    with waiting("Loading the data"):
        trials = Trials.join(list(trials_by_subject(settings, ch_names)))
    for column in (*SELECTIONS, "label"):  # "1" in one file is "01" in another
        _spell_alike(trials, column)
    return trials


def _spell_alike(trials: Trials, column: str) -> None:
    names, codes = np.unique(trials.table[column], return_inverse=True)
    spellings = one_spelling(names, column)
    trials.table[column] = np.array([spellings[name] for name in names], str)[codes]
    if column == "label":
        trials.notes += merged_labels_note(spellings)


def trials_by_subject(settings: DataSettings, ch_names: list[str] | None = None) -> Iterator[Trials]:
    """Each subject's trials in turn. Subjects that share a file come together."""
    preprocessor = Preprocessor(settings, ch_names=ch_names)
    n_trials, reasons = 0, []
    seen: dict[str, set[str]] = {}
    with _asking_all(settings, preprocessor, None):
        groups = _by_subject(selected_entries(settings, announce=True))
    for number, entries in enumerate(groups, 1):
        with (
            waiting(f"Reading and preprocessing the recordings ({number} of {len(groups)})"),
            _asking_all(settings, preprocessor, {entry.name for entry in entries}),
        ):
            trials = (_cached if settings.cache else _read)(entries, preprocessor)
        for column, names in (preprocessor if trials is None else trials).seen.items():
            seen.setdefault(column, set()).update(names)
        if trials is not None:
            n_trials += len(trials)
            reasons += [f"Trials are {reason}." for reason in trials.dropped] + trials.notes[-1:]
            trials.notes += dict.fromkeys(note for entry in entries for note in entry.notes)
            yield trials
        del trials  # before the next subject is loaded
    require_selections(settings, seen)
    if not n_trials:
        raise InputError(
            " ".join(["No trial is left.", *list(dict.fromkeys(reasons))[:3]])
            + " Check the selections, and that data.tmin, data.tmax and data.window are in seconds."
        )


@contextmanager
def _asking_all(settings: DataSettings, preprocessor: Preprocessor, names: set[str] | None) -> Iterator[None]:
    """After a question, reads on as if it had its first answer, to find those that would come next.

    `names` are those of the entries that are being read, or None for the first subject's.
    """
    try:
        yield
    except Question as first:
        questions = [first]
        while len(questions) < _MOST_QUESTIONS:
            try:
                name, _, value = questions[-1].stand_in.removeprefix("data.").partition("=")
                values = merge(settings.plain(), nest([(name, value)], DataSettings), DataSettings)
                settings = DataSettings.parse(values, "data.")
                entries = selected_entries(settings)
                again = [entry for entry in entries if entry.name in names] if names else _by_subject(entries)[0]
                for _ in Preprocessor(settings, ch_names=preprocessor.ch_names).cut(again):
                    pass
            except Question as following:
                if str(following) not in map(str, questions):
                    questions.append(following)
                    continue
            except InputError:  # which may be of the answer that was assumed
                pass
            break
        raise all_at_once(questions) from None


def _read(entries: Sequence[Entry], preprocessor: Preprocessor) -> Trials | None:
    trials = preprocessor(entries)
    return _balanced(trials) if trials is not None and preprocessor.settings.balance else trials


def _cached(entries: Sequence[Entry], preprocessor: Preprocessor) -> Trials | None:
    settings, layout = preprocessor.settings, preprocessor.layout
    unrelated = set(settings.names_with(Role.AFTERWARDS | Role.CASES))
    if all("subject" in entry.tags for entry in entries):
        unrelated.add("subjects")
    key = [
        settings.model_dump(exclude=unrelated),
        digests(code_in(settings)),
        [(entry.name, entry.tags, entry.paths, entry.origin, entry.tag_origins) for entry in entries],
        (layout.ch_names, layout.sfreq, layout.n_times, layout.named) if layout else preprocessor.ch_names,
    ]
    path = cache_path(key)
    if (trials := open_trials(path)) is not None:
        preprocessor.layout = trials.layout = layout or trials.layout
        return trials

    # Stamped before reading, so that a file which changes meanwhile is read again next time.
    before = {name: stamp for name, stamp in stamps(file for entry in entries for file in entry.paths).items() if stamp}
    if (trials := _read(entries, preprocessor)) is None:
        return None
    try:
        save_trials(
            path, trials, stamps([*(file for entry in entries for file in entry.paths), *preprocessor.paths]) | before
        )
    except OSError as error:
        trials.notes.append(f"The cache in {cache_folder()} cannot be written ({error.strerror}). Set QEEGNET_CACHE.")
        return trials
    mapped = open_trials(path, verify=False)
    return trials if mapped is None else mapped


def _balanced(trials: Trials) -> Trials:
    """Within each session of each subject, as many trials of each class as the rarest has, drawn at random."""
    _spell_alike(trials, "label")
    table, kept = trials.table, trials.table["label"] == ""
    sessions = group_ids(table, "subject", "session")
    for session in np.unique(sessions):
        rows = np.flatnonzero((sessions == session) & ~(table["label"] == ""))
        counts = Counter(table["label"][rows].tolist())
        for label in sorted(counts):
            rng = np.random.default_rng(zlib.crc32(f"{id_key(table['subject'][rows[0]])} {label}".encode()))
            kept[rng.choice(rows[table["label"][rows] == label], min(counts.values()), replace=False)] = True
    return trials.only(kept, "to balance the classes")


def class_names(table: Table, settings: DataSettings) -> list[str]:
    """The classes in the order of a model's outputs. Of two, the positive one comes second."""
    classes = natural_order(set(table["label"].tolist()) - {""})
    n_cases = len(table["label"])
    if not classes:
        raise unlabelled(table["file"][0])
    if len(classes) < 2:
        raise InputError(
            f'All {counted(n_cases, settings.unit)} are of the single class "{classes[0]}", and training needs two. '
            "Check data.events, the labels and the selections."
        )
    if len(classes) > max(n_cases // 2, 2) or len(classes) > 1000:
        raise InputError(
            f"{n_cases} {settings.unit}s have {len(classes)} labels ({listing(classes, 4)}). Labels must be classes."
        )
    if settings.positive is not None and settings.positive not in classes:
        raise InputError(f'data.positive: "{settings.positive}" is not a class. {suggest(settings.positive, classes)}')
    return sorted(classes, key=lambda name: len(classes) == 2 and name == settings.positive)


def selected_entries(settings: DataSettings, announce: bool = False) -> list[Entry]:
    """Leave out, unread, what the selections are known to exclude. `announce` names the subjects who lose all."""
    with waiting("Looking for the recordings"):
        kept = entries = list_entries(settings)
    for column, setting in SELECTIONS.items():
        if wanted := getattr(settings, setting):
            if all(ids := [_known_ids(entry, column) for entry in entries]):
                require_ids(column, wanted, {name for names in ids for name in names})
            before = {subject for entry in kept for subject in entry.subjects}
            kept = [entry for entry in kept if among(_known_ids(entry, column) or wanted, wanted).any()]
            lost = before - {subject for entry in kept for subject in entry.subjects}
            if announce and lost and column != "subject":
                log.warning("data.%s leaves no recording of these subjects: %s.", setting, listing(natural_order(lost)))
    return kept


def _known_ids(entry: Entry, column: str) -> tuple[str, ...]:
    """Empty where only reading can tell."""
    return (entry.tags[column],) if column in entry.tags else entry.inner_subjects if column == "subject" else ()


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
