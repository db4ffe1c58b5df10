"""New data as a checkpoint's trials, a block at a time, so that memory does not grow with a recording's length."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qeegnet.data.preprocessing.alignment import ENOUGH_TRIALS, RunningReference, mean_covariances, whitener
from qeegnet.data.preprocessing.preprocessor import Preprocessor, require_selections
from qeegnet.data.recording import Entry
from qeegnet.data.trials import Trials
from qeegnet.errors import InputError, counted
from qeegnet.inference.inputs import adjusted, entries_of
from qeegnet.stored.preprocessing import Preprocessing

log = logging.getLogger("qeegnet")

_ALIGNMENT_FIX = "Give a whole session, or keep a reference with `qeegnet calibrate`."


def trials_in_blocks(
    trained: Preprocessing, data: Any, changes: Mapping[str, Any], hashes: bool = False
) -> Iterator[Trials]:
    """An aligned model that is neither calibrated nor causal reads the data twice: first for their covariance."""
    preprocessor, entries = _prepare(trained, data, changes)
    references: dict[str, RunningReference] = defaultdict(trained.new_reference)
    if trained.data.align == "euclidean" and not (trained.calibrated or trained.data.causal):
        for key, matrix in _own_whiteners(trained, preprocessor, entries).items():
            references[key] = RunningReference(matrix)
    preprocessor.hashes = hashes
    for part in _checked(preprocessor, entries, "events" in changes):
        yield preprocessor.finish(part, references)
    for reference in references.values():
        if reference.fixed is None and reference.count < ENOUGH_TRIALS:
            log.warning("Alignment rests on only %s. %s", counted(reference.count, "trial"), _ALIGNMENT_FIX)


def calibration_reference(trained: Preprocessing, data: Any, changes: Mapping[str, Any]) -> np.ndarray:
    """The whitener of all these trials together."""
    trained.require_alignment()
    sessions = mean_covariances(
        _checked(*_prepare(trained, data, changes), "events" in changes), trained.data.clip
    ).values()
    if (n_trials := sum(count for _, count in sessions)) < ENOUGH_TRIALS:
        raise InputError(
            f"A calibration needs {ENOUGH_TRIALS} trials, and there are {n_trials}. Give a longer recording."
        )
    return whitener(np.sum([covariance * count for covariance, count in sessions], 0) / n_trials)


def _prepare(trained: Preprocessing, data: Any, changes: Mapping[str, Any]) -> tuple[Preprocessor, list[Entry]]:
    settings = adjusted(trained, changes)
    return Preprocessor(settings, trained.layout, predicting=True), entries_of(data, settings, trained, changes)


def _checked(preprocessor: Preprocessor, entries: Sequence[Entry], events_given: bool) -> Iterable[Trials]:
    """The blocks that hold trials, with each note said once."""
    said, dropped, n_trials = set[str](), Counter[str](), 0
    for part in preprocessor.cut(entries):
        for note in (note for note in part.notes if note not in said):
            log.warning(note)
            said.add(note)
        dropped += part.dropped
        n_trials += len(part)
        if len(part):
            yield part
    settings, layout = preprocessor.settings, preprocessor.layout
    require_selections(
        settings if events_given else settings.with_changes(events=None), preprocessor.seen, every_class=False
    )
    if not n_trials and layout:
        raise InputError(
            f"{entries[0].name} holds no whole trial of {layout.n_times / layout.sfreq:.3g} s. Give a longer recording."
        )
    for reason, n in dropped.items():
        log.warning("Dropped %s %s.", counted(n, "trial"), reason)


def _own_whiteners(
    trained: Preprocessing, preprocessor: Preprocessor, entries: Sequence[Entry]
) -> dict[str, np.ndarray]:
    sessions = mean_covariances(preprocessor.cut(entries), trained.data.clip)
    if len(sessions) == 1 and (n_untagged := sum(not entry.tags for entry in entries)) > 1:
        log.warning(
            "The %d recordings are aligned together, as one session of one subject. If they are not, predict them "
            "one by one or give data.pattern.",
            n_untagged,
        )
    whiteners = {}
    for key, (covariance, count) in sessions.items():
        whiteners[key] = whitener(covariance)
        if count < ENOUGH_TRIALS and trained.reference is not None:
            whiteners[key] = trained.reference
            log.warning("Too few trials to align themselves: the reference of the last training session is used.")
        elif count == 1:
            raise InputError(f"This model aligns its input, and one trial cannot align itself. {_ALIGNMENT_FIX}")
        elif count < ENOUGH_TRIALS:
            log.warning("Alignment rests on only %d trials. %s", count, _ALIGNMENT_FIX)
    return whiteners
