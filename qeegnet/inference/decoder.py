"""A trained model together with its preprocessing."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.splitting.cases import Cases, cases_of, stretches
from qeegnet.data.trials import Table, Trials
from qeegnet.inference.checkpoint import Checkpoint
from qeegnet.inference.device import choose_device
from qeegnet.inference.runners import FixedFeatures, Runner, runner_for
from qeegnet.inference.stream import calibration_reference, stream_trials
from qeegnet.quantum import QuantumLayer
from qeegnet.quantum.remote import is_remote


class Decoder:
    """Predicts recordings as its training saw them. Get one from `qeegnet.load`.

    `data` is a path, an MNE Raw or Epochs, a list of those, or an array of (trials, chans, times)
    in microvolts, at the rate and in the channel order of the training files. Keywords are
    settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
    """

    def __init__(self, checkpoint: Checkpoint, device: str = "cpu") -> None:
        self._checkpoint, self._device = checkpoint, device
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
        return self._gather(data, settings, False)

    def embed(self, data: Any, **settings: Any) -> np.ndarray:
        """(trials or subjects, features): what the final classifier sees."""
        return self._gather(data, settings, True)

    def predict_rows(self, data: Any, **settings: Any) -> Iterator[dict[str, Any]]:
        """The rows that `qeegnet predict` writes: where each trial lies, its label if known, and the prediction."""
        for table, probabilities in self._stream(data, settings, False):
            yield from prediction_rows(table, probabilities, self.classes)

    def classify(self, X: np.ndarray) -> np.ndarray:
        """Probabilities for trials that are already filtered, resampled, cut and aligned; only scaling is left."""
        self._runner.approve(len(X))
        described = self._runner.describe(self._checkpoint.scaler(np.array(X, np.float32)), None, False)
        return self._runner.decide(self._runner.finish(described), False)

    def calibrate(self, data: Any, **settings: Any) -> "Decoder":
        """For an aligned model: a copy that keeps the reference of these unlabelled trials, and so can
        classify a single one.
        """
        reference = calibration_reference(self._checkpoint, data, settings)
        return Decoder(replace(self._checkpoint, reference=reference, calibrated=True), self._device)

    def save(self, path: str | os.PathLike[str]) -> None:
        replace(self._checkpoint, training=None).save(Path(path).expanduser())

    def _gather(self, data: Any, changes: dict[str, Any], embedding: bool) -> np.ndarray:
        return np.concatenate([values for _, values in self._stream(data, changes, embedding)])

    def _stream(self, data: Any, changes: dict[str, Any], embedding: bool) -> Iterator[tuple[Table, np.ndarray]]:
        for trials, cases in self._cases(data, changes):
            yield cases.table, self._evaluate(trials, cases, np.arange(len(cases)), embedding)

    def _cases(self, data: Any, changes: dict[str, Any]) -> Iterator[tuple[Trials, Cases]]:
        """Block by block. A cohort's subject needs all its windows, and a remote device one count of all circuits."""
        parts: Iterable[Trials] = stream_trials(self._checkpoint, data, changes)
        if self._checkpoint.data.unit == "subject" or is_remote(self.model.head.backend):
            parts = [Trials.join(list(parts))]
        return ((part, cases_of(part.table, self._checkpoint.data.unit)) for part in parts)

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

    def __repr__(self) -> str:
        return f"Decoder({self.model.preset}, classes={self.classes}, ch_names={self.ch_names})"


def describe_cases(
    runner: Runner | FixedFeatures,
    trials: Trials,
    cases: Cases,
    chosen: np.ndarray,
    scaler: ChannelScaler,
    embedding: bool = False,
) -> np.ndarray:
    rows = cases.trials_of(chosen)
    runner.approve(len(rows))
    sessions = trials.table["session"]

    def apart(batch: np.ndarray) -> np.ndarray:
        return runner.describe(scaler(trials.X[batch]), sessions[batch], embedding)

    def joined(stretch: np.ndarray) -> np.ndarray:
        whole = runner.describe(np.hstack(list(scaler(trials.X[stretch])))[None], sessions[stretch[:1]], embedding)
        return whole.repeat(len(stretch), 0)

    if cases.of_trial is not None and isinstance(runner, FixedFeatures) and runner.transformer.joins_windows:
        return cases.pool(map(joined, stretches(trials, rows)), rows)
    return cases.pool(map(apart, np.split(rows, range(runner.batch_size, len(rows), runner.batch_size))), rows)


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
