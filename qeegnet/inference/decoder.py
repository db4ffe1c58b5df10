"""A trained model together with its preprocessing."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import nn

from qeegnet.atomic import require_replaceable
from qeegnet.data.splitting.cases import ArrayInputs, CaseInputs, Cases, cases_of, votes
from qeegnet.data.trials import Table, Trials
from qeegnet.devices import choose_device
from qeegnet.errors import InputError
from qeegnet.inference.blocks import calibration_reference, trials_in_blocks
from qeegnet.inference.export import export
from qeegnet.inference.inputs import adjusted
from qeegnet.inference.stream import Member, Stream
from qeegnet.models.network import Network
from qeegnet.quantum import CircuitLayer
from qeegnet.quantum.remote import is_remote
from qeegnet.stored.checkpoint import Checkpoint, is_checkpoint
from qeegnet.stored.learnt import LearntTrials
from qeegnet.stored.probe import probe
from qeegnet.stored.results import is_fold_folder

Method = Literal["predict_proba", "embed"]  # of a Predictor


class Decoder:
    """A trained model that treats new recordings as its training did. Get one from `qeegnet.load`.

    Attributes
    ----------
    classes : list of str
        In the order of the probabilities' columns.
    ch_names : list of str
        The channels that it reads.
    sfreq : float
        The rate of the training files in Hz, which arrays must have.
    model : ModelSettings
        The settings under `model`.

    Examples
    --------
    >>> decoder = qeegnet.load("best.ckpt")  # doctest: +SKIP
    >>> decoder.predict_proba("recording.edf", events={"T1": "left", "T2": "right"}).shape  # doctest: +SKIP
    (15, 2)
    """

    def __init__(self, checkpoint: Checkpoint, device: str = "cpu") -> None:
        self._checkpoint, self._device, self._preprocessing = checkpoint, device, checkpoint.preprocessing
        self._predictor = checkpoint.predictor(choose_device(device))
        self.model = checkpoint.model
        self.classes: list[str] = list(self._preprocessing.classes)
        self.ch_names: list[str] = list(self._preprocessing.layout.ch_names)
        self.sfreq: float = self._preprocessing.layout.file_sfreq

    @property
    def network(self) -> nn.Module | None:
        """The trained torch module, in evaluation mode, from what `preprocess` gives to logits. None for a pipeline."""
        return self._predictor.network

    @property
    def quantum_layer(self) -> CircuitLayer | None:
        """The trained circuit, if the model has one. Of several, the first; `find_circuits(network)` gives all."""
        return next(iter(self._predictor.circuits.values()), None)

    @property
    def window(self) -> tuple[float, float]:
        """The start and the end of what one prediction sees, in seconds after its marker; the end is excluded.

        For a model of consecutive windows, it is 0 and their length.
        """
        data, layout = self._preprocessing.data, self._preprocessing.layout
        start = (layout.file_tmin or 0.0) if data.tmin is None else data.tmin
        if data.window:
            start = 0.0
        return start, start + layout.n_times / layout.sfreq

    def predict(self, data: Any, **settings: Any) -> np.ndarray:
        """The most probable class of each trial, as an array of text. Or of each cue or subject: see `data.unit`.

        Parameters
        ----------
        data : path, mne.io.Raw, mne.Epochs, a list of those, or array of shape (trials, chans, times)
            An array is in microvolts, at the rate and in the channel order of the training files.
        **settings
            Settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
        """
        return np.array(self.classes)[self.predict_proba(data, **settings).argmax(1)]

    def predict_proba(self, data: Any, **settings: Any) -> np.ndarray:
        """Probabilities of shape (trials or subjects, classes), in the order of `classes`.

        Parameters
        ----------
        data : path, mne.io.Raw, mne.Epochs, a list of those, or array of shape (trials, chans, times)
            An array is in microvolts, at the rate and in the channel order of the training files.
        **settings
            Settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
        """
        return self._gather(data, settings, "predict_proba")

    def embed(self, data: Any, **settings: Any) -> np.ndarray:
        """What the final classifier sees, of shape (trials or subjects, features).

        Parameters
        ----------
        data : path, mne.io.Raw, mne.Epochs, a list of those, or array of shape (trials, chans, times)
            An array is in microvolts, at the rate and in the channel order of the training files.
        **settings
            Settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
        """
        return self._gather(data, settings, "embed")

    def predict_rows(self, data: Any, **settings: Any) -> Iterator[dict[str, Any]]:
        """The rows that `qeegnet predict` writes: where each trial lies, its label if known, and the prediction.

        Labelled trials that the model has learnt from are marked as `learnt`.

        Parameters
        ----------
        data : path, mne.io.Raw, mne.Epochs, a list of those, or array of shape (trials, chans, times)
            An array is in microvolts, at the rate and in the channel order of the training files.
        **settings
            Settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
        """
        for table, probabilities in self._outputs(data, settings, "predict_proba", mark_learnt=True):
            yield from prediction_rows(table, probabilities, self.classes)

    def preprocess(self, data: Any, **settings: Any) -> np.ndarray:
        """The trials as `network` takes them: filtered, cut and scaled; float32 of shape (trials, chans, times).

        Parameters
        ----------
        data : path, mne.io.Raw, mne.Epochs, a list of those, or array of shape (trials, chans, times)
            An array is in microvolts, at the rate and in the channel order of the training files.
        **settings
            Settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
        """
        parts = trials_in_blocks(self._preprocessing, data, settings)
        return np.concatenate([self._preprocessing.scaler(part.X[np.arange(len(part))]) for part in parts])

    def classify(self, X: np.ndarray) -> np.ndarray:
        """Probabilities for trials that are already filtered, resampled, cut and aligned; only scaling is left.

        Little is checked, which makes this the fastest call.

        Parameters
        ----------
        X : array of shape (trials, chans, times)
            In microvolts, with the channels `ch_names`.
        """
        return self._predictor.predict_proba(ArrayInputs(self._preprocessing.scaled(X)))

    def calibrate(self, data: Any, **settings: Any) -> "Decoder":
        """A copy of an aligned model that keeps the reference of these unlabelled trials, for single trials.

        Parameters
        ----------
        data : path, mne.io.Raw, mne.Epochs, a list of those, or array of shape (trials, chans, times)
            An array is in microvolts, at the rate and in the channel order of the training files.
        **settings
            Settings under `data` that describe it, such as `events={"T1": "left"}` or `sfreq=500`.
        """
        reference = calibration_reference(self._preprocessing, data, settings)
        preprocessing = replace(self._preprocessing, reference=reference, calibrated=True)
        return Decoder(replace(self._as_it_is(), preprocessing=preprocessing), self._device)

    def stream(self, stride: float | None = None, *, calibrate: float | None = None, **settings: Any) -> Stream:
        """Decode a signal that arrives in chunks, with the numbers that `predict_proba` gives for the whole of it.

        The model must have been trained with `data.causal=true`.

        Parameters
        ----------
        stride : float, optional
            Seconds from one sliding window to the next. Without it, windows are cut as in training: round the markers
            that you push, or one after the other.
        calibrate : float, optional
            For an aligned model: seconds at the start that give no predictions, and whose reference is then kept.
        **settings
            Settings under `data` that describe the signal, such as `sfreq`, `units`, `ch_names` or `events`.

        Returns
        -------
        Stream
            Its `push(samples, markers=())` returns the predictions, each with `onset` and `probabilities`.

        Examples
        --------
        >>> stream = decoder.stream(stride=0.25)  # doctest: +SKIP
        >>> for prediction in stream.push(samples):  # doctest: +SKIP
        ...     print(prediction.onset, prediction.probabilities)
        """
        changes = settings if stride is None else settings | {"stride": stride}
        return Stream(self._stream_members(self.classes), self.classes, changes, calibrate)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to the file `path` as a checkpoint, for `qeegnet.load`."""
        target = Path(path).expanduser()
        require_replaceable(target, "a checkpoint", is_checkpoint)
        if target.name in ("best.ckpt", "last.ckpt", "validated.ckpt") and is_fold_folder(target.resolve().parent):
            raise InputError(f"{target} belongs to a run, whose results rest on it. Name another file to write.")
        self._as_it_is().save(target)

    def export(self, path: str | os.PathLike[str], format: str | None = None) -> list[Path]:
        """Write the network as ONNX, or its circuits as OpenQASM 2.0.

        Parameters
        ----------
        path : path
            The file to write. Several circuits get a file each, with their module's name before the ending.
        format : {"onnx", "qasm"}, optional
            By default, the ending of `path`.

        Returns
        -------
        list of Path
            The files that were written.
        """
        return export(self._as_it_is(), Path(path).expanduser(), format)

    def _stream_members(self, classes: Sequence[str]) -> list[Member]:
        """Its models, with their probabilities in the order of `classes`."""
        if self._is_remote:
            raise InputError(
                'A stream cannot wait in the queue of a remote device. Load the model with backend="auto".'
            )
        columns = list(map(self.classes.index, classes))
        return [Member(self._preprocessing, lambda X: self.classify(X)[:, columns])]

    def _as_it_is(self) -> Checkpoint:
        """With the weights that `network` has now, which the user may have changed."""
        learnt = self._checkpoint.learnt and self._checkpoint.learnt.in_full()  # as it may leave its run folder
        checkpoint, network = replace(self._checkpoint, training=None, learnt=learnt), self._predictor.network
        if network is None:
            return checkpoint
        if isinstance(network, Network) and not network.is_as_built() and not self.model.network:
            raise InputError("A checkpoint's settings cannot describe the layers that you changed. Undo that first.")
        weights = {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}
        return replace(checkpoint, weights=weights, probe=checkpoint.probe and probe(network, checkpoint.shape))

    @property
    def _is_remote(self) -> bool:
        return any(is_remote(layer.effective_settings.backend) for layer in self._predictor.circuits.values())

    def _gather(self, data: Any, changes: dict[str, Any], method: Method) -> np.ndarray:
        return np.concatenate([values for _, values in self._outputs(data, changes, method)])

    def _outputs(
        self, data: Any, changes: dict[str, Any], method: Method, mark_learnt: bool = False
    ) -> Iterable[tuple[Table, np.ndarray]]:
        """As `_in_blocks`, after the vote of each cue's windows if there is one."""
        blocks = self._in_blocks(data, changes, method, mark_learnt)
        if adjusted(self._preprocessing, changes).unit != "cue":
            return blocks
        tables, values = zip(*blocks, strict=True)
        tables = tuple({"learnt": np.zeros(len(table["cue"]), bool)} | table for table in tables)
        names = set(tables[0]).intersection(*tables)
        return [votes({name: np.concatenate([one[name] for one in tables]) for name in names}, np.concatenate(values))]

    def _in_blocks(
        self, data: Any, changes: dict[str, Any], method: Method, mark_learnt: bool = False
    ) -> Iterator[tuple[Table, np.ndarray]]:
        for trials, cases in self._cases(data, changes, mark_learnt):
            yield cases.table, self._apply(method, trials, cases)

    def _cases(self, data: Any, changes: dict[str, Any], mark_learnt: bool) -> Iterator[tuple[Trials, Cases]]:
        """Block by block. A cohort's subject needs all its windows, and a remote device one count of all circuits."""
        learnt = self._learnt() if mark_learnt else []
        parts: Iterable[Trials] = trials_in_blocks(self._preprocessing, data, changes, hashes=bool(learnt))
        unit = self._preprocessing.data.unit
        if unit == "subject" or self._is_remote:
            parts = [Trials.join(list(parts))]
        for part in parts:
            cases = cases_of(part.table, unit)
            if learnt and part.table["digest"].any():
                known = np.any([one.among(part) for one in learnt], 0)
                cases.table["learnt"] = cases.pool([known], np.arange(len(part))) > 0
            yield part, cases

    def _learnt(self) -> list[LearntTrials]:
        return [self._checkpoint.learnt.in_full()] if self._checkpoint.learnt else []

    def _apply(self, method: Method, trials: Trials, cases: Cases) -> np.ndarray:
        inputs = CaseInputs(trials, cases, np.arange(len(cases)), self._preprocessing.scaler)
        return getattr(self._predictor, method)(inputs)

    def __repr__(self) -> str:
        return f"Decoder({self.model.name}, classes={self.classes}, ch_names={self.ch_names})"


def prediction_rows(table: Table, probabilities: np.ndarray, classes: Sequence[str]) -> Iterator[dict[str, Any]]:
    """A prediction table. Columns such as `label`, `onset` and `cue` appear only where they say something."""
    are_windows = not np.isnan(table["time"]).all()
    where = ["subject", "session", "file", *(["n_windows"] if "n_windows" in table else []), "trial"]
    if "n_windows" in table and (table["session"] == "").all():  # whole subjects
        where = ["subject", "file", "n_windows"]
    columns = {name: table[name].tolist() for name in where}
    if not np.isnan(table["onset"]).all():
        columns["onset"] = table["onset"].round(6).tolist()
    if are_windows:
        columns |= {"cue": table["cue"].tolist(), "time": table["time"].round(6).tolist()}
    if "block" in table:
        columns["block"] = table["block"].tolist()
    if table["rejected"].any():
        columns["rejected"] = table["rejected"].tolist()
    if "learnt" in table and table["learnt"].any():
        columns["learnt"] = table["learnt"].tolist()
    if (table["label"] != "").any():
        columns["label"] = table["label"].tolist()
    columns["prediction"] = [classes[index] for index in probabilities.argmax(1)]
    columns |= {f"p_{name}": column.round(9).tolist() for name, column in zip(classes, probabilities.T, strict=True)}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
