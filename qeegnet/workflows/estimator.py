"""qeegnet as a scikit-learn classifier."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import mne
import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from qeegnet.data.preprocessing.preprocessor import Preprocessor
from qeegnet.data.readers.arrays import from_arrays
from qeegnet.data.readers.native import from_mne
from qeegnet.data.recording import Entry, Recording
from qeegnet.errors import InputError
from qeegnet.inference.decoder import Decoder
from qeegnet.inference.device import choose_device
from qeegnet.runs.compose import compose
from qeegnet.runs.fitting import fit_fold, seeded
from qeegnet.runs.plan import make_plan
from qeegnet.workflows.train import resolved

_NOMINAL_RATE = 128.0  # for arrays with no `sfreq`, when nothing depends on it
_TIMED_SETTINGS = {"band", "notch", "resample", "tmin", "tmax"}
_TIMED_FEATURES = {"density", "qeeg", "hilbert_schmidt", "density_summary"}


class QEEGNetClassifier(ClassifierMixin, BaseEstimator):
    """Any of qeegnet's models, fitted on an array of (trials, chans, times) or on MNE Epochs.

    `model` and `recipe` are presets. Parameters left at None keep the presets' values, and
    `settings` takes any other setting of the command line, such as `["model.head.encoding=zz"]`.
    Arrays need `sfreq` if a setting or the model is about hertz or seconds. Nothing is written to disk.
    """

    def __init__(
        self,
        model: str = "qeegnet",
        recipe: str = "tuned",
        n_qubits: int | None = None,
        n_layers: int | None = None,
        epochs: int | None = None,
        lr: float | None = None,
        batch_size: int | None = None,
        settings: Sequence[str] = (),
        sfreq: float | None = None,
        device: str = "auto",
        random_state: int | None = 0,
    ) -> None:
        self.model, self.recipe, self.n_qubits, self.n_layers = model, recipe, n_qubits, n_layers
        self.epochs, self.lr, self.batch_size, self.settings = epochs, lr, batch_size, settings
        self.sfreq, self.device, self.random_state = sfreq, device, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """For Epochs, `y` defaults to their event codes."""
        X = _joined(X)
        y = column_or_1d(X.events[:, 2] if y is None and isinstance(X, mne.BaseEpochs) else y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        settings = resolved(compose(self._words()))
        timed = settings.data.changed() & _TIMED_SETTINGS or settings.model.features in _TIMED_FEATURES
        if timed and not (self.sfreq or isinstance(X, mne.BaseEpochs)):
            raise InputError("These settings depend on the sampling rate, which an array does not say. Give sfreq.")
        if settings.data.changed() & {"window", "reject", "unit", "events"}:
            raise InputError(
                "The classifier takes one label and gives one prediction per trial: drop data.window, .reject, .unit "
                "and .events."
            )
        recording = _recording(X, self.sfreq or _NOMINAL_RATE)
        if recording.length != len(codes):
            raise InputError(
                f"X has {recording.length} trials, and y has {len(codes)} labels. Give one label per trial."
            )
        recording.tags["label"] = np.array([str(name) for name in self.classes_])[codes]
        data = settings.data.with_changes(
            units=None if isinstance(X, mne.BaseEpochs) else "uV"
        )  # an array may be scaled
        plan = make_plan(settings, Preprocessor(data)([Entry("X", lambda wanted: [recording])]))
        device = choose_device(settings.device)
        with seeded(plan, plan.jobs[0], device):
            fitted = fit_fold(plan, plan.jobs[0], None, device, lambda metrics: None)
        self.decoder_, self.history_ = Decoder(fitted.best, str(device)), fitted.history
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = _joined(X)
        probabilities = self.decoder_.predict_proba(X, **({} if isinstance(X, mne.BaseEpochs) else {"units": "uV"}))
        return probabilities[:, [self.decoder_.classes.index(str(name)) for name in self.classes_]]

    def predict(self, X: Any) -> np.ndarray:
        chosen = self.predict_proba(X).argmax(1)
        return self.classes_[chosen]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `qeegnet.load` and `qeegnet predict`."""
        check_is_fitted(self)
        self.decoder_.save(path)

    def _words(self) -> list[str]:
        seed = torch.randint(2**31, ()).item() if self.random_state is None else self.random_state
        named = {
            "model.head.n_qubits": self.n_qubits,
            "model.head.n_layers": self.n_layers,
            "device": self.device,
            "seeds": seed,
        }
        named |= {f"recipe.{name}": getattr(self, name) for name in ("epochs", "lr", "batch_size")}
        words = [f"{name}={value}" for name, value in named.items() if value is not None]
        return [f"model={self.model}", f"recipe={self.recipe}", *words, *self.settings, "data=files", "split=all"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def _joined(X: Any) -> Any:
    """scikit-learn's splitters hand Epochs on as a list of single ones."""
    if isinstance(X, list) and X and isinstance(X[0], mne.BaseEpochs):
        return mne.concatenate_epochs(X, verbose="error")
    return X if isinstance(X, mne.BaseEpochs) else np.asarray(X)


def _recording(X: Any, sfreq: float) -> Recording:
    return (
        from_mne(X, "X", None, None)
        if isinstance(X, mne.BaseEpochs)
        else replace(from_arrays("X", {"X": X}), sfreq=sfreq)
    )
