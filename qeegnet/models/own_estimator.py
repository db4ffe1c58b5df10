"""The user's scikit-learn classifier of trials as a kind of model. It is stored by skops, and never by pickle."""

import inspect
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch

from qeegnet.data.splitting.cases import Inputs
from qeegnet.errors import ForeignError, InputError, explain, first_line, foreign_call
from qeegnet.models.circuits import Census
from qeegnet.models.contract import Misfit, Model, NotStored, Predictor, Weights
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.models.shape import Shape
from qeegnet.own_code import Code, accepted, name_of, resolve
from qeegnet.own_code.importing import OWN_MODULE
from qeegnet.schema import Idle

SETTING = "model.estimator"
STORED = "the checkpoint's own"  # stands for the user's code where the libraries' classes are all that it needs
_LIBRARIES = ("sklearn.", "pyriemann.", "mne.decoding.", "imblearn.", "qeegnet.features.")


def is_estimator(part: Any) -> bool:
    """An estimator, its class, or a function of no arguments that makes one."""
    if isinstance(part, str):
        with suppress(InputError):  # which is raised again when the model is built
            return is_estimator(resolve(part, "model"))
    if hasattr(part, "fit") and hasattr(part, "get_params"):
        return True
    with suppress(ForeignError), foreign_call(), torch.random.fork_rng([]):
        return inspect.isfunction(part) and is_estimator(part())
    return False


class EstimatorModel(Model):
    has_circuit = needs_rate = is_baseline = learns_in_epochs = False
    depends_on_seed = starts_at_random = True  # for all that its settings tell

    def __init__(self, settings: PipelineSettings) -> None:
        self.settings, self.reference = settings, settings.estimator or ""

    def reads(self, setting: str) -> bool:
        group, name, *_ = [*setting.split("."), ""]
        if group == "model":
            return name in ("estimator", "estimator_options")
        return setting == "transfer.trials" or group not in ("recipe", "transfer", "init_from")

    def refusal_of(self, setting: str) -> str | None:
        if setting.startswith(("transfer.", "init_from", "model.circuits.")) or setting == "model.network":
            return f"{setting} has no effect on a scikit-learn classifier. Drop it."
        return None

    def idle_settings(self) -> Iterator[Idle]:
        return iter(())

    def build(self, shape: Shape, seed: int = 0) -> Any:
        """A new, unfitted one. Each `random_state` that is None gets the seed."""
        from sklearn.base import clone

        part = resolve(self.reference, SETTING)
        try:
            with foreign_call():
                is_made = hasattr(part, "fit") and not isinstance(part, type)
                estimator = clone(part if is_made else part(**accepted(part, shape._asdict())))
                estimator.set_params(**self.settings.estimator_options)
                unseeded = [name for name, value in estimator.get_params().items() if value is None]
                estimator.set_params(**{name: seed for name in unseeded if name.endswith("random_state")})
        except ForeignError as error:
            raise InputError(f"{SETTING}: {name_of(self.reference)} cannot be built: {explain(error)}.") from error
        if not any(hasattr(estimator, method) for method in ("predict_proba", "decision_function", "predict")):
            raise InputError(f"{SETTING}: {name_of(self.reference)} predicts nothing. End it with a classifier.")
        return estimator

    def predictor(self, shape: Shape, weights: Weights, device: torch.device) -> "EstimatorPredictor":
        if "unstored" in weights:
            raise NotStored(weights["unstored"])
        if "estimator" not in weights:
            raise Misfit("it holds no estimator")
        if not isinstance(estimator := weights["estimator"], torch.Tensor):
            return EstimatorPredictor(estimator, shape)
        try:
            with foreign_call():
                own = [] if Code.named(self.reference).given == STORED else _unknown_types(_dumped(self.build(shape)))
                return EstimatorPredictor(_loaded(estimator.numpy().tobytes(), own), shape)
        except ForeignError as error:
            raise Misfit(f"its estimator cannot be rebuilt: {error}") from error

    def storable(self, weights: Weights) -> Weights:
        """With `needs_code` if it holds classes or functions of the user's. Or else why it cannot be stored."""
        if isinstance(estimator := weights.get("estimator"), torch.Tensor | None):
            return dict(weights)
        from sklearn.base import clone

        try:
            with foreign_call():
                content = _dumped(estimator)
                needs_code = bool(_unknown_types(content))
                _loaded(content, _unknown_types(_dumped(clone(estimator))) if needs_code else [])
        except ForeignError as error:
            reason = f"skops cannot store {name_of(self.reference)} ({first_line(error)}), and qeegnet uses no pickle."
            return {"unstored": reason}
        return {"estimator": torch.frombuffer(bytearray(content), dtype=torch.uint8), "needs_code": needs_code}

    def controls(self, census: Census | None = None, only: Sequence[str] | None = None) -> dict[str, Mapping[str, Any]]:
        return {}

    def circuit(self) -> None:
        return None

    def in_the_circuits_place(self, control: str) -> str:
        return control

    def summary(self, census: Census | None = None) -> str:
        return f"It is your own scikit-learn classifier, {name_of(self.reference)}, which gets trials in microvolts."


def _dumped(estimator: Any) -> bytes:
    import skops.io

    return skops.io.dumps(estimator, compression=zipfile.ZIP_DEFLATED, compresslevel=1)


def _unknown_types(content: bytes) -> list[str]:
    """What it names beside the libraries' classes. Opening those could run any code."""
    import skops.io

    return [name for name in skops.io.get_untrusted_types(data=content) if not _is_of_a_library(name)]


def _is_of_a_library(name: str) -> bool:
    with suppress(ImportError, AttributeError, ValueError):
        if name.startswith(_LIBRARIES) and not re.search(r"\.(__|tests\.)", name):
            found = resolve_name(name)
            is_score = name.startswith("sklearn.feature_selection.")  # functions such as f_classif
            return (isinstance(found, type) or is_score) and found.__module__.startswith(_LIBRARIES)
    return False


def _loaded(content: bytes, own_types: Sequence[str]) -> Any:
    """`own_types` are those of the user's code as it was run now, under a module name that differs by process."""
    import skops.io

    if module := next((name.partition(".")[0] for name in own_types if name.startswith(OWN_MODULE)), None):
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
            for member in old.namelist():
                stored = old.read(member)
                renamed = re.sub(rf'"{OWN_MODULE}\d+"'.encode(), json.dumps(module).encode(), stored)
                new.writestr(member, renamed if member == "schema.json" else stored)
        content = buffer.getvalue()
    trusted = filter(_is_of_a_library, skops.io.get_untrusted_types(data=content))
    return skops.io.loads(content, trusted=[*trusted, *own_types])


class EstimatorPredictor(Predictor):
    def __init__(self, estimator: Any, shape: Shape) -> None:
        self.estimator, self.n_classes = estimator, shape.n_outputs
        self.batch_size = max(1, 2**23 // (shape.n_chans * shape.n_times))

    def predict_proba(self, inputs: Inputs) -> np.ndarray:
        return inputs.mean_of(self._probabilities, self.batch_size)

    def _probabilities(self, X: np.ndarray, sessions: np.ndarray | None) -> np.ndarray:
        """Without probabilities of its own, the softmax of its scores, or else all on its prediction."""
        estimator, X = self.estimator, X.astype(np.float64)
        with warnings.catch_warnings(action="ignore"):
            if hasattr(estimator, "predict_proba"):
                return np.asarray(estimator.predict_proba(X), float)
            if not hasattr(estimator, "decision_function"):
                return np.eye(self.n_classes)[estimator.predict(X)]
            scores = np.asarray(estimator.decision_function(X), float).reshape(len(X), -1)
        scores = np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores
        return torch.from_numpy(scores).softmax(1).numpy()

    def embed(self, inputs: Inputs) -> np.ndarray:
        if len(steps := getattr(self.estimator, "steps", ())) < 2:
            raise InputError("This classifier is no Pipeline of several steps, so it has no features to show.")

        def features(X: np.ndarray, sessions: np.ndarray | None) -> np.ndarray:
            X = X.astype(np.float64)
            for _, step in steps[:-1]:
                X = step.transform(X) if hasattr(step, "transform") else X
            return np.reshape(X, (len(X), -1))

        return inputs.mean_of(features, self.batch_size)
