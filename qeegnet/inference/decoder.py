"""A trained model together with its preprocessing."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.cohort import Cases, cases_of
from qeegnet.data.normalise import Scaler
from qeegnet.data.pipeline import Pipeline, require_selections
from qeegnet.data.trials import Table, Trials, group_ids
from qeegnet.errors import InputError, counted, listing
from qeegnet.inference.checkpoint import Checkpoint, damaged
from qeegnet.inference.device import choose_device
from qeegnet.inference.inputs import adjusted, entries_of
from qeegnet.inference.runners import FixedFeatures, Runner, runner_for
from qeegnet.quantum import QuantumLayer
from qeegnet.quantum.family import EXECUTION

log = logging.getLogger("qeegnet")


class Decoder:
    """Predicts recordings as its training saw them. Get one from `qeegnet.load`.

    `data` is a path, an MNE Raw or Epochs, a list of those, or an array of (trials, chans, times)
    in microvolts, at the rate and in the channel order of the training files. Keywords are
    settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
    """

    def __init__(self, checkpoint: Checkpoint, device: str = "cpu") -> None:
        self._checkpoint = checkpoint
        self._runner = runner_for(checkpoint, choose_device(device))
        self.model = checkpoint.model
        self.classes: list[str] = list(checkpoint.classes)
        self.ch_names: list[str] = list(checkpoint.layout.ch_names)
        self.sfreq: float = checkpoint.layout.file_sfreq

    @property
    def quantum_layer(self) -> QuantumLayer | None:
        """The trained circuit, if the model has one."""
        return self._runner.quantum_layer

    def predict(self, data: Any, **settings: Any) -> np.ndarray:
        """Each trial's most probable class or, for a cohort's model, each subject's."""
        return np.array(self.classes)[self.predict_proba(data, **settings).argmax(1)]

    def predict_proba(self, data: Any, **settings: Any) -> np.ndarray:
        """(trials or subjects, classes), in the order of `classes`."""
        return self._predict(data, settings)[1]

    def embed(self, data: Any, **settings: Any) -> np.ndarray:
        """(trials or subjects, features): what the final classifier sees."""
        return self._predict(data, settings, embedding=True)[1]

    def predict_rows(self, data: Any, **settings: Any) -> Iterator[dict[str, Any]]:
        """The rows that `qeegnet predict` writes: where each trial lies, its label if known, and the prediction."""
        return prediction_rows(*self._predict(data, settings), self.classes)

    def classify(self, X: np.ndarray) -> np.ndarray:
        """Probabilities for trials that are already filtered, resampled, cut and aligned; only scaling is left."""
        self._runner.approve(len(X))
        described = self._runner.describe(self._checkpoint.scaler(np.array(X, np.float32)), None, False)
        return self._runner.decide(self._runner.finish(described), False)

    def _predict(self, data: Any, changes: dict[str, Any], embedding: bool = False) -> tuple[Table, np.ndarray]:
        trials = self._trials(data, changes)
        cases = cases_of(trials.table, self._checkpoint.data.unit)
        return cases.table, self._evaluate(trials, cases, np.arange(len(cases)), embedding)

    def _evaluate(
        self,
        trials: Trials,
        cases: Cases,
        chosen: np.ndarray,
        embedding: bool = False,
        features: np.ndarray | None = None,
    ) -> np.ndarray:
        """For the chosen cases. A run passes a pipeline's fixed `features`, which it has computed for all folds."""
        if features is None:
            described = describe_cases(self._runner, trials, cases, chosen, self._checkpoint.scaler, embedding)
            return self._runner.decide(self._runner.finish(described), embedding)
        return self._runner.decide(features[chosen], embedding)

    def _trials(self, data: Any, changes: dict[str, Any]) -> Trials:
        settings = adjusted(self._checkpoint, changes)
        entries = entries_of(data, settings, self._checkpoint)
        if settings.unit == "subject":  # files that do not say whose they are count as a subject each
            named = [entry for entry in entries if "subject" in entry.tags or entry.inner_subjects]
            entries = [
                entry
                if entry in named
                else replace(entry, tags={**entry.tags, "subject": entry.name if entry.paths else str(i)})
                for i, entry in enumerate(entries, 1)
            ]
        pipeline = Pipeline(settings, self._checkpoint.layout, predicting=True)
        trials = pipeline(entries)
        require_selections(
            settings.but(events=settings.events if "events" in changes else None), pipeline.seen, every_class=False
        )
        if trials is None or not len(trials):
            seconds = self._checkpoint.layout.n_times / self._checkpoint.layout.sfreq
            raise InputError(f"{entries[0].name} holds no whole trial of {seconds:.3g} s. Give a longer recording.")
        notes = trials.notes + [f"Dropped {counted(n, 'trial')} {reason}." for reason, n in trials.dropped.items()]
        if settings.align == "euclidean":
            notes += _alignment_notes(trials.table, [entry.name for entry in entries if not entry.tags])
        for note in notes:
            log.warning(note)
        return trials

    def __repr__(self) -> str:
        return f"Decoder({self.model.preset}, classes={self.classes}, ch_names={self.ch_names})"


def describe_cases(
    runner: Runner | FixedFeatures,
    trials: Trials,
    cases: Cases,
    chosen: np.ndarray,
    scaler: Scaler,
    embedding: bool = False,
) -> np.ndarray:
    rows = cases.trials_of(chosen)
    runner.approve(len(rows))
    batches = (rows[start : start + runner.batch_size] for start in range(0, len(rows), runner.batch_size))
    return cases.pool(
        (runner.describe(scaler(trials.X[batch]), trials.table["session"][batch], embedding) for batch in batches), rows
    )


def load(path: str | os.PathLike[str], device: str = "cpu", allow_code: bool = False, **head: Any) -> Decoder:
    """Open a checkpoint. It needs no other file, and runs no code from the checkpoint.

    Keywords run its circuit in another way: `backend`, `shots`, `depolarising`, `damping`,
    `readout_error`. A custom head's code is imported only with `allow_code`, or if `code` names it.
    """
    checkpoint = read_adapted(Path(path).expanduser(), allow_code, head)
    try:
        return Decoder(checkpoint, device)
    except RuntimeError as error:  # the weights do not fit the model
        raise damaged(Path(path), error) from error


def read_adapted(path: Path, allow_code: bool, changes: Mapping[str, Any]) -> Checkpoint:
    checkpoint = Checkpoint.read(path)
    trained = checkpoint.model.head
    if trained.code and not (allow_code or changes.get("code")):
        raise InputError(
            f"{path} has a custom head, and loading it would run {trained.code}. If you trust that code, "
            "add --allow-code (in Python, allow_code=True)."
        )
    reset = {"gradient": "auto"} if "backend" in changes else {}
    head = type(trained).parse(trained.plain() | reset | dict(changes), "model.head.")
    for name in changes:
        if name not in (*EXECUTION, "code") and getattr(head, name) != getattr(trained, name):
            raise InputError(
                f"model.head.{name} is fixed by the checkpoint. Prediction can change: {listing(EXECUTION)}."
            )
    if changes and not checkpoint.model.has_circuit and not trained.code:
        raise InputError(f"model.head.{min(changes)} has no effect: {path} holds no circuit.")
    return replace(checkpoint, model=checkpoint.model.but(head=head))


def prediction_rows(table: Table, probabilities: np.ndarray, classes: Sequence[str]) -> Iterator[dict[str, Any]]:
    """A prediction table. `label`, `onset` and `rejected` appear only where they say something."""
    where = ("subject", "file", "n_windows") if "n_windows" in table else ("subject", "session", "file", "trial")
    columns = {name: table[name].tolist() for name in where}
    if not np.isnan(table["onset"]).all():
        columns["onset"] = table["onset"].round(6).tolist()
    if table["rejected"].any():
        columns["rejected"] = table["rejected"].tolist()
    if (table["label"] != "").any():
        columns["label"] = table["label"].tolist()
    columns["prediction"] = [classes[index] for index in probabilities.argmax(1)]
    columns |= {f"p_{name}": column.round(9).tolist() for name, column in zip(classes, probabilities.T, strict=True)}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _alignment_notes(table: Table, untagged: Sequence[str]) -> list[str]:
    sizes = np.bincount(group_ids(table, "subject", "session"))
    notes = []
    if len(untagged) > 1 and len(sizes) == 1:
        notes.append(
            f"The {len(untagged)} recordings are aligned together, as one session of one subject. "
            "If they are not, predict them one by one or give data.pattern."
        )
    if sizes.min() < 10:
        notes.append(
            f"Alignment rests on only {counted(sizes.min(), 'trial')}. Give a whole session for sound predictions."
        )
    return notes
