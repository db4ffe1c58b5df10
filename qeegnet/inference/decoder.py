"""A trained model together with its preprocessing."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.pipeline import Pipeline, require_selections
from qeegnet.data.trials import Stack, Table, Trials, group_ids
from qeegnet.errors import InputError, counted, listing
from qeegnet.inference.checkpoint import Checkpoint, damaged
from qeegnet.inference.device import choose_device
from qeegnet.inference.inputs import adjusted, entries_of
from qeegnet.inference.runners import NetworkRunner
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
        self._runner = NetworkRunner(checkpoint, choose_device(device))
        self.model = checkpoint.model
        self.classes: list[str] = list(checkpoint.classes)
        self.ch_names: list[str] = list(checkpoint.layout.ch_names)
        self.sfreq: float = checkpoint.layout.file_sfreq

    @property
    def quantum_layer(self) -> QuantumLayer | None:
        """The trained circuit, if the model has one."""
        return self._runner.network.quantum_layer

    def predict(self, data: Any, **settings: Any) -> np.ndarray:
        """Each trial's most probable class."""
        return np.array(self.classes)[self.predict_proba(data, **settings).argmax(1)]

    def predict_proba(self, data: Any, **settings: Any) -> np.ndarray:
        """(trials, classes), in the order of `classes`."""
        return self._apply(self._runner.predict_proba, self._trials(data, settings).X)

    def embed(self, data: Any, **settings: Any) -> np.ndarray:
        """(trials, features): what the final classifier sees."""
        return self._apply(self._runner.embed, self._trials(data, settings).X)

    def predict_rows(self, data: Any, **settings: Any) -> Iterator[dict[str, Any]]:
        """The rows that `qeegnet predict` writes: where each trial lies, its label if known, and the prediction."""
        trials = self._trials(data, settings)
        return prediction_rows(trials.table, self.classify(trials.X), self.classes)

    def classify(self, X: np.ndarray | Stack, rows: np.ndarray | None = None) -> np.ndarray:
        """Probabilities for trials that are already filtered, resampled, cut and aligned; only scaling is left."""
        return self._apply(self._runner.predict_proba, X, rows)

    def _apply(
        self, function: Callable[[np.ndarray], np.ndarray], X: np.ndarray | Stack, rows: np.ndarray | None = None
    ) -> np.ndarray:
        stack = X if isinstance(X, Stack) else Stack([np.asarray(X, np.float32)])
        rows = np.arange(len(stack)) if rows is None else rows
        self._runner.approve(len(rows))
        chunks = stack.chunks(rows, self._runner.batch_size)
        return np.concatenate([function(self._checkpoint.scaler(chunk)) for chunk in chunks])

    def _trials(self, data: Any, changes: dict[str, Any]) -> Trials:
        settings = adjusted(self._checkpoint, changes)
        entries = entries_of(data, settings, self._checkpoint)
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
    columns = {name: table[name].tolist() for name in ("subject", "session", "file", "trial")}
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
