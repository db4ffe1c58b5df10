"""qeegnet as a scikit-learn classifier."""

import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import mne
import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from qeegnet.data.readers.native import from_mne
from qeegnet.data.units import amplitudes, typical
from qeegnet.devices import choose_device
from qeegnet.errors import InputError
from qeegnet.fitting.fitter import Fit
from qeegnet.fitting.transfer import starting_point
from qeegnet.inference.decoder import Decoder
from qeegnet.models.settings import model_for
from qeegnet.quantum import remote
from qeegnet.runs.placement import Placement, device_here
from qeegnet.runs.plan import make_plan
from qeegnet.runs.settings import RunRequest, resolve_settings, run_request
from qeegnet.schema import Role
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.training.datasets import array_recording, preprocessed

_NOMINAL_RATE = 128.0  # for arrays with no `sfreq`, when nothing depends on it
_MOST_FACTOR = 100  # between the sizes of new and training trials; units differ by 1000 or more
_OF_THE_CIRCUIT = (
    "n_qubits", "n_layers", "encoding", "ansatz", "entanglement", "readout", "reupload", "projection", "control",
    "backend", "shots",
)  # fmt: skip
_OF_THE_RECIPE = ("epochs", "lr", "batch_size")


class QEEGNetClassifier(ClassifierMixin, BaseEstimator):
    """Any of qeegnet's models as a scikit-learn classifier, for an array of (trials, chans, times) or MNE Epochs.

    Parameters that are left at None keep the presets' values. Nothing is written to disk.

    Parameters
    ----------
    model, recipe : str or dict
        Presets, such as "eegnet" and "paper", or settings as in a file. `model` may be your own network's class.
    n_qubits, n_layers : int, optional
        The circuit's width and depth.
    epochs, lr, batch_size : optional
        Passes over the training trials, the learning rate, and trials per step.
    settings : dict or list of str
        Any other settings: shaped as in a file, under dotted names such as `{"data.band": [4, 38]}`, or as the
        command line's words. They overrule the other parameters.
    sfreq : float, optional
        An array's rate in Hz, which is needed if a setting or the model is about hertz or seconds.
    device : str
        "auto", "cpu", or an accelerator of torch's, such as "cuda" or "mps".
    random_state : int or None
        The seed; None draws one from torch's generator.
    encoding, ansatz, entanglement, readout, reupload, backend, shots : optional
        The circuit, and how it is run; see `qeegnet.quantum.QuantumLayer`.
    projection, control : str, optional
        How the feature maps reach the qubits, and a control to train in the circuit's place; see `QEEGNet`.

    Attributes
    ----------
    classes_ : array
    decoder_ : Decoder
        The fitted model.
    amplitude_ : float
        How much the training trials typically varied. An array of a very different size is refused.
    history_ : list of dict
        Each epoch's metrics.

    Examples
    --------
    >>> X, y = np.random.default_rng(0).normal(0, 10, (40, 3, 128)), np.arange(40) % 2
    >>> QEEGNetClassifier(n_qubits=3, encoding="zz", epochs=2).fit(X, y).predict_proba(X).shape
    (40, 2)
    """

    def __init__(
        self,
        model: Any = "qeegnet",
        recipe: str | Mapping[str, Any] = "tuned",
        n_qubits: int | None = None,
        n_layers: int | None = None,
        epochs: int | None = None,
        lr: float | None = None,
        batch_size: int | None = None,
        settings: Mapping[str, Any] | Sequence[str] = (),
        sfreq: float | None = None,
        device: str = "auto",
        random_state: int | None = 0,
        *,
        encoding: str | None = None,
        ansatz: str | None = None,
        entanglement: str | None = None,
        readout: str | None = None,
        reupload: bool | None = None,
        projection: str | None = None,
        control: str | None = None,
        backend: str | None = None,
        shots: int | None = None,
    ) -> None:
        self.model, self.recipe, self.n_qubits, self.n_layers = model, recipe, n_qubits, n_layers
        self.epochs, self.lr, self.batch_size, self.settings = epochs, lr, batch_size, settings
        self.sfreq, self.device, self.random_state = sfreq, device, random_state
        self.encoding, self.ansatz, self.entanglement, self.readout = encoding, ansatz, entanglement, readout
        self.reupload, self.projection, self.control = reupload, projection, control
        self.backend, self.shots = backend, shots

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on the trials `X` with the labels `y`, which for Epochs default to their event codes."""
        X = _joined(X)
        is_epochs = isinstance(X, mne.BaseEpochs)
        y = column_or_1d(X.events[:, 2] if y is None and is_epochs else y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        request, sfreq, ch_names = self._request(), self.sfreq, None
        if isinstance(start := starting_point(request.compose()), Checkpoint):
            # The trials are cut and labelled already, and an array is like the files that it was trained on.
            trained, layout = start.preprocessing.data, start.preprocessing.layout
            is_cut = trained.window or not is_epochs
            unneeded = ["preprocess", "events", "window", "stride", *["tmin", "tmax"] * bool(is_cut)]
            request = request.over(run_request(data=dict.fromkeys(unneeded) | {"unit": "trial"}))
            sfreq = sfreq or layout.file_sfreq
            if layout.named and not is_epochs and X.ndim == 3:
                ch_names = next(
                    (names for names in (layout.ch_names, layout.file_eeg) if len(names) == X.shape[1]), None
                )
        settings = resolve_settings(request)
        needs_rate = settings.data.stated(Role.TIMED) or model_for(settings.model).needs_rate
        if needs_rate and not (sfreq or is_epochs):
            raise InputError("These settings depend on the sampling rate, which an array does not say. Give sfreq.")
        if settings.data.window or settings.data.stated(Role.EVENTS | Role.REJECTION | Role.CASES):
            raise InputError(
                "The classifier takes one label and gives one prediction per trial: drop data.window, .reject, .unit "
                "and .events."
            )
        if settings.tune.space:
            raise InputError("The classifier runs no search of its own. Drop `tune`, and wrap it in GridSearchCV.")
        if is_epochs:
            recording = from_mne(X, "X", None, None)
        else:
            recording = array_recording({"X": X, "sfreq": sfreq or _NOMINAL_RATE, "ch_names": ch_names})
        if recording.length != len(codes):
            raise InputError(
                f"X has {recording.length} trials, and y has {len(codes)} labels. Give one label per trial."
            )
        recording.tags["label"] = np.array([str(name) for name in self.classes_])[codes]
        data = settings.data.with_changes(units=None if is_epochs else "uV")  # an array may have been scaled
        order = settings.data.channels if isinstance(start, Checkpoint) and recording.ch_names else None
        placement = Placement(settings)
        (plan,) = placement.with_devices([make_plan(settings, preprocessed(recording, data, order))], [None])
        device = choose_device(device_here(plan, placement.workers([plan], 0)[0]))
        for leak in plan.leaks.values():
            warnings.warn(leak, stacklevel=2)
        job = plan.jobs[0]
        fit = Fit(plan.fold(job), plan.fit_seed(job), device)
        with remote.agreed(plan.bill(job)), plan.fitter.seeded(fit):
            fitted = plan.fitter.fit(fit)
        self.decoder_, self.history_ = Decoder(fitted.best, "cpu"), fitted.history  # so that its pickle needs no GPU
        self.amplitude_ = plan.data.trials.layout.amplitude
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities of (trials, classes) in the order of `classes_`, for trials `X` of the kind that it fitted."""
        check_is_fitted(self)
        X = _joined(X)
        if isinstance(X, mne.BaseEpochs):
            probabilities = self.decoder_.predict_proba(X)
        else:
            self._require_training_scale(X)
            probabilities = self.decoder_.predict_proba(X, units="uV")
        return probabilities[:, [self.decoder_.classes.index(str(name)) for name in self.classes_]]

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each trial in `X`."""
        chosen = self.predict_proba(X).argmax(1)
        return self.classes_[chosen]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint to the file `path`, for `qeegnet.load` and `qeegnet predict`."""
        check_is_fitted(self)
        self.decoder_.save(path)

    def _require_training_scale(self, X: np.ndarray) -> None:
        """An array says no unit, and the network would take volts for silence."""
        size = typical(amplitudes(X)) if X.ndim == 3 and X.dtype.kind in "fiu" and X.size else 0
        if size and self.amplitude_ and not 1 / _MOST_FACTOR < size / self.amplitude_ < _MOST_FACTOR:
            raise InputError(
                f"X varies by {size:.3g}, and the training trials by {self.amplitude_:.3g}. Give it in their unit. "
                'Epochs were taken in microvolts, as epochs.get_data(units="uV") gives them.'
            )

    def _request(self) -> RunRequest:
        named = {f"model.head.{name}": getattr(self, name) for name in _OF_THE_CIRCUIT}
        named |= {f"recipe.{name}": getattr(self, name) for name in _OF_THE_RECIPE}
        seed = int(torch.randint(2**31, ())) if self.random_state is None else self.random_state
        request = run_request(recipe=self.recipe, device=self.device, seeds=seed)
        if self.model != "qeegnet":  # the default, which gives way to that of init_from
            request = request.with_values({"model": self.model})
        named = {name: value for name, value in named.items() if value is not None}
        if isinstance(self.settings, Mapping):
            others = run_request().with_values(self.settings)
        else:
            others = run_request([self.settings] if isinstance(self.settings, str) else self.settings)
        for name in sorted(named.keys() & dict(others.pairs).keys()):
            warnings.warn(f"`settings` gives {name}, so the parameter of that name has no effect.", stacklevel=3)
        return request.with_values(named).followed_by(others).with_values({"data": "files", "split": "all"})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags


def _joined(X: Any) -> Any:
    """scikit-learn's splitters hand Epochs on as a list of single ones."""
    if isinstance(X, list) and X and isinstance(X[0], mne.BaseEpochs):
        return mne.concatenate_epochs(X, verbose="error")
    return X if isinstance(X, mne.BaseEpochs) else np.asarray(X)
