"""Feature pipelines as a kind of model: features, and a classifier that is fitted in one go."""

import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sklearn
import torch
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from qeegnet.data.splitting.cases import Inputs
from qeegnet.errors import ForeignError, InputError, foreign_call, suggest
from qeegnet.features.agate import agate_circuit
from qeegnet.models.circuits import Census
from qeegnet.models.contract import Misfit, Model, Predictor, Weights
from qeegnet.models.heads import HeadSettings
from qeegnet.models.pipelines.parts import CLASSIFIERS, FEATURES
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.models.shape import Shape
from qeegnet.quantum import CircuitLayer
from qeegnet.quantum.controls import words_for
from qeegnet.quantum.description import Description
from qeegnet.quantum.family import EXECUTION, describe
from qeegnet.schema import Idle

_READ_BY_ALL = ("preset", "features", "classifier", "top_features", "components", "smote")
# Beside scikit-learn's classes and our own, those that a stored pipeline may hold. It is stored without pickle.
_TRUSTED = (
    "pyriemann.estimation.XdawnCovariances",
    "pyriemann.spatialfilters.CSP",
    "pyriemann.spatialfilters.Xdawn",
    "pyriemann.tangentspace.TangentSpace",
    "sklearn.feature_selection._univariate_selection.f_classif",
    "sklearn.tree._tree.Tree",
)


class PipelineModel(Model):
    learns_in_epochs = False

    def __init__(self, settings: PipelineSettings) -> None:
        self.settings, self.is_baseline = settings, settings.classifier == "majority"
        for setting, table in (("features", FEATURES), ("classifier", CLASSIFIERS)):
            name = getattr(settings, setting)
            if name not in table or (name == "none" and not self.is_baseline):
                hint = suggest(str(name), set(table) - {"none"})
                raise InputError(f'model.{setting}: a pipeline cannot use "{name}". {hint}')
        self.features, self.classifier = FEATURES[settings.features], CLASSIFIERS[settings.classifier or ""]
        self.has_circuit = self.features.has_circuit or self.classifier.has_circuit
        self.depends_on_seed = settings.smote or self.classifier.is_random
        self.starts_at_random = self.has_circuit and self.depends_on_seed
        self.needs_rate = self.features.needs_rate
        if (needed := self.classifier.takes_only) not in (None, settings.features):
            raise InputError(
                f"model.classifier={settings.classifier} takes {FEATURES[needed].words}. Add model.features={needed}."
            )
        if settings.head.control != "none" and not (settings.head.control == "no_entanglement" and self.has_circuit):
            raise InputError(
                f"model.head.control={settings.head.control} does not apply to this pipeline. Use compare --controls."
            )

    def reads(self, setting: str) -> bool:
        group, _, name = setting.partition(".")
        if group != "model":
            return setting == "transfer.trials" or group not in ("recipe", "transfer", "init_from")
        name = re.sub(r"^circuits\.", "head.", name)  # `ModelSettings` has copied its value there
        read = {*_READ_BY_ALL, *self.features.reads, *self.classifier.reads}
        if self.has_circuit:
            read.add("head.control")
        if "head.reupload" in read and self.settings.head.reupload:  # the gates between two encodings shape a kernel
            read |= {"head.n_layers", "head.ansatz"}
        return name in read or name.partition(".")[0] in read

    def refusal_of(self, setting: str) -> str | None:
        if setting.startswith(("transfer.", "init_from")):
            return f"A pipeline cannot be pre-trained or fine-tuned in this way. Drop {setting}."
        if setting in ("model.network", "model.head.code", "recipe.circuit_lr"):
            return f"{setting} has no effect on a pipeline. Drop it, or choose a network such as model=qeegnet."
        if setting.startswith("model.circuits.") or setting.removeprefix("model.head.") in EXECUTION:
            return f"{setting} has no effect: of the pipelines, only the VQC runs on other back ends."
        return None

    def idle_settings(self) -> Iterator[Idle]:
        return iter(())

    def require_classes(self, n_classes: int) -> None:
        """Refuse a number of classes that it cannot tell apart."""
        n_frequencies = len(self.settings.frequencies or ())
        if (self.settings.features, self.settings.classifier) == ("cca", "strongest") and n_frequencies < n_classes - 1:
            raise InputError(
                f"model.frequencies names {n_frequencies} for {n_classes} classes. Give one for each class. Only one "
                "class, such as rest, can do without."
            )

    def predictor(self, shape: Shape, weights: Weights, device: torch.device) -> "PipelinePredictor":
        pipeline = _restored(weights["pipeline"]) if _is_stored(weights) else weights["pipeline"]
        if self.classifier.trains_circuit:  # it may now run on another back end
            pipeline[-1].circuit = self.settings.head.circuit_settings().plain()
        return PipelinePredictor(FixedFeatures(self.settings, shape), pipeline)

    def storable(self, weights: Weights) -> Weights:
        if _is_stored(weights):
            return dict(weights)
        import skops.io

        content = skops.io.dumps(weights["pipeline"], compression=zipfile.ZIP_DEFLATED, compresslevel=1)
        return {"pipeline": torch.frombuffer(bytearray(content), dtype=torch.uint8)}

    def controls(self, census: Census | None = None, only: Sequence[str] | None = None) -> dict[str, Mapping[str, Any]]:
        """A pipeline's controls keep its features."""
        settings, head = self.settings, self.settings.head
        if not self.has_circuit or head.control != "none" or only:
            return {}
        unentangled = {"head": head.with_changes(control="no_entanglement")}
        if settings.features == "agate":
            return {"no_entanglement": unentangled, "no_circuit": {"features": "agate_inputs", "head": head.ideal()}}
        if settings.features == "agate_inputs":
            return {"no_circuit": {"classifier": "logistic", "head": head.ideal()}}
        n_inputs = head.n_inputs if self.classifier.trains_circuit else head.n_qubits  # that reach the circuit
        bottleneck = {
            "head": HeadSettings(),
            "angle_range": None,
            "components": min(settings.components or n_inputs, n_inputs),
        }
        return {
            **({"no_entanglement": unentangled} if describe(head.circuit_settings()).is_entangled else {}),
            "classical": bottleneck | {"classifier": "rbf_svm"},
            "no_circuit": bottleneck | {"classifier": "logistic"},
        }

    def circuit(self) -> Description | None:
        if self.classifier.trains_circuit:
            return describe(self.settings.head.circuit_settings())
        if self.has_circuit and self.settings.features.startswith("agate"):
            return Description.of_gates("A-Gate, drawn for two channels", agate_circuit(2))
        return None

    def in_the_circuits_place(self, control: str) -> str:
        own = {
            "classical": CLASSIFIERS["rbf_svm"].words,
            "no_circuit": "nothing: a classical classifier takes its inputs",
        }
        return own.get(control) or words_for(control, self.settings.head.encoding)

    def parts(self) -> str:
        if self.is_baseline:
            return "always answers the commonest class"
        return f"features {self.settings.features}, classifier {self.settings.classifier}"

    def summary(self, census: Census | None = None) -> str:
        if self.is_baseline:
            return "It always answers the class that was most frequent in training."
        text = f"Its features are {self.features.words}. Its classifier is {self.classifier.words}."
        if self.classifier.angle_ranges and self.settings.angle_range is None:
            text += " Each fold's validation cases choose the range of its angles."
        if (control := self.settings.head.control) != "none":
            return f"{text} In the circuit's place it has {self.in_the_circuits_place(control)}."
        return text


def _is_stored(weights: Weights) -> bool:
    if "pipeline" not in weights:
        raise Misfit("it holds no pipeline")
    return isinstance(weights["pipeline"], torch.Tensor)


def _restored(stored: torch.Tensor) -> Pipeline:
    import skops.io

    names = [f"{kind.__module__}.{kind.__qualname__}" for kind in _subclasses(BaseEstimator)]
    trusted = [*_TRUSTED, *(name for name in names if name.startswith(("qeegnet.features.", "qeegnet.models.")))]
    try:
        with foreign_call():
            return skops.io.loads(stored.numpy().tobytes(), trusted=trusted)
    except ForeignError as error:
        raise Misfit(f"its pipeline cannot be rebuilt: {error}") from error


def _subclasses(kind: type) -> Iterator[type]:
    child: type
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)


class FixedFeatures:
    """The part of a pipeline that needs no fitting."""

    def __init__(self, settings: PipelineSettings, shape: Shape) -> None:
        self.name, self.entry = settings.features, FEATURES[settings.features]
        self.transformer = self.entry.fixed(settings, shape)
        self.batch_size = max(1, 2**19 // (shape.n_chans * shape.n_times))

    def moments(self, inputs: Inputs) -> np.ndarray:
        """For each case, the values that its features follow from. A subject's are the mean of their windows'."""

        def of_trials(X: np.ndarray, sessions: np.ndarray | None) -> np.ndarray:
            return self.transformer.moments(X.astype(np.float64), *([sessions] if self.entry.takes_sessions else []))

        return inputs.mean_of(of_trials, self.batch_size, self.transformer.joins_windows)

    def from_moments(self, moments: np.ndarray) -> np.ndarray:
        features = self.transformer.finish(moments)
        if not (features.size and np.isfinite(features).all()):
            raise InputError(
                f"model.features={self.name} gives no finite values for these trials. It may need more channels."
            )
        return features

    def transform(self, inputs: Inputs) -> np.ndarray:
        return self.from_moments(self.moments(inputs)) if inputs.features is None else inputs.features


class PipelinePredictor(Predictor):
    def __init__(self, fixed: FixedFeatures, pipeline: Pipeline) -> None:
        self.fixed, self.pipeline = fixed, pipeline

    @property
    def circuits(self) -> dict[str, CircuitLayer]:  # type: ignore[override]
        return {"classifier": self.pipeline[-1].layer()} if hasattr(self.pipeline[-1], "layer") else {}

    def embed(self, inputs: Inputs) -> np.ndarray:
        features = self.fixed.transform(inputs)
        with warnings.catch_warnings(action="ignore"):
            for _, step in self.pipeline.steps[:-1]:
                features = step.transform(features)
        return features

    def predict_proba(self, inputs: Inputs) -> np.ndarray:
        embedded = self.embed(inputs)
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.pipeline[-1].predict_proba(embedded)
        except AttributeError as error:
            if error.obj is not self.pipeline[-1]:
                raise
            raise InputError(
                f"This pipeline was saved by another scikit-learn than {sklearn.__version__} ({error}). "
                "Install the version that its run's results.json names, or train it again."
            ) from error
