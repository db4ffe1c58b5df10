"""Holds every fold against the trials' kinship, before any training."""

from collections.abc import Iterable

import numpy as np

from qeegnet.data.splitting.blocks import Order
from qeegnet.data.splitting.kinship import Kinship, name_copies
from qeegnet.data.splitting.splits import Fold, SplitSettings
from qeegnet.data.trials import RECORDING, Table, group_ids
from qeegnet.errors import InputError

LEAKY_TEST = (
    "This split leaks, as split.by=window asks: test trials share samples, a cue or a block of one label with "
    "training trials. The scores are inflated, and say nothing about new data."
)
DOUBTFUL_ORDER = (
    "The trials are stored class by class, and each class drifts in its own way, as if it had been recorded in one "
    "block. Then this split leaks, and the scores are inflated. If so, add data.interleaved=false. If the classes were "
    "mixed in time, add data.interleaved=true."
)
LEAKY_VALIDATION = (
    "A class has too few separate recordings or cues to validate on, so its last training trials validate. "
    "Validation scores are optimistic; test scores are not."
)


def audit(
    folds: Iterable[Fold], table: Table, kinship: Kinship, split: SplitSettings, order: Order | None = None
) -> dict[str, str]:
    """Refuses a leak into a test part, unless it was asked for. Returns a sentence for each kind of leak that stays.

    The kinds are "test" and "validation". Folds are rows of trials.
    """
    leaks, leak_allowed = {}, split.by == "window"
    for fold in folds:
        known = np.append(fold.train, fold.val)
        if leak_allowed and _related(kinship, fold.test, known).any():
            leaks["test"] = LEAKY_TEST
        elif not leak_allowed:
            require_unrelated(fold.name, fold.test, known, table, kinship, "learn from")
            if order and order.is_doubtful and _share_a_recording(table, fold.test[order.is_unknown[fold.test]], known):
                leaks["test"] = DOUBTFUL_ORDER
        if split.val_subjects:
            _require_no_copies(fold.name, fold.val, fold.train, table, "learn from", "validation")
        if _related(kinship, fold.val, fold.train).any() and "test" not in leaks:
            leaks["validation"] = LEAKY_VALIDATION
    return leaks


def require_unrelated(name: str, test: np.ndarray, known: np.ndarray, table: Table, kinship: Kinship, use: str) -> None:
    """`use` is what the fold does with the `known` trials, such as "learn from"."""
    if not (related := _related(kinship, test, known)).any():
        return
    _require_no_copies(name, test, known, table, use, "test")
    row = test[related][0]
    raise InputError(
        f"Fold {name} would {use} trials that belong with its test trials, such as those of {table['file'][row]}: "
        "they share samples, or a subject, session or file that has a single label. Choose a split that keeps them "
        "together, such as split=kfold."
    )


def _require_no_copies(name: str, rows: np.ndarray, known: np.ndarray, table: Table, use: str, part: str) -> None:
    if (digests := table.get("digest")) is None:
        return
    if len(copies := rows[np.isin(digests[rows], digests[known]) & (digests[rows] != 0)]):
        raise InputError(
            f"Fold {name} would {use} {len(copies)} of its {part} trials, which are stored twice, as in "
            f"{name_copies(table, copies)}. Leave one copy out, with data.subjects, data.sessions or data.pattern."
        )


def _share_a_recording(table: Table, rows: np.ndarray, others: np.ndarray) -> bool:
    recordings = group_ids(table, *RECORDING)
    return bool(np.isin(recordings[rows], recordings[others]).any())


def _related(kinship: Kinship, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isin(kinship.groups[rows], kinship.groups[others], kind="table") | kinship.sharing_samples(rows, others)
