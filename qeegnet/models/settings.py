"""The settings under `model`."""

import re
from typing import Any, Literal, Self

import yaml
from pydantic import Field, field_validator, model_validator

from qeegnet.errors import suggest
from qeegnet.models.eegnet import EEGNetSettings
from qeegnet.models.heads import HeadSettings
from qeegnet.quantum.family import EXECUTION
from qeegnet.schema import Settings


class VQCSettings(Settings):
    optimiser: Literal["cobyla", "spsa", "finite_difference", "parameter_shift", "adam"] = Field(
        "cobyla", description="`cobyla`, `spsa`, `finite_difference`, `parameter_shift` or `adam`"
    )
    loss: Literal["squared_error", "cross_entropy"] = Field(
        "squared_error", description="`squared_error` or `cross_entropy`"
    )
    iterations: int = Field(200, ge=1, description="steps of a start; for COBYLA, evaluations")
    step: float | None = Field(
        None, gt=0, description="learning rate or first trust radius; default: the optimiser's own"
    )
    batch_size: int | None = Field(None, ge=1, description="samples per step; default: all")
    restarts: int = Field(
        1, ge=1, description="starts from random angles; the validation loss chooses among all starts"
    )
    warm_starts: int = Field(0, ge=0, description="further starts, each from the best angles so far")


class ModelSettings(Settings):
    """A network, or with `classifier` a pipeline."""

    preset: str = Field("qeegnet", description="the preset that the other values start from")
    backbone: str = Field(
        "eegnet", description="`eegnet`, `authors`, `authors_9q`, or a braindecode model such as `ATCNet`"
    )
    backbone_options: dict[str, Any] = Field(
        {}, description="arguments of a braindecode model, such as `{drop_prob: 0.3}`"
    )
    eegnet: EEGNetSettings = Field(default_factory=EEGNetSettings)
    head: HeadSettings = Field(default_factory=HeadSettings)

    features: str = Field("none", description="a pipeline's features, such as `density` or `tangent`")
    classifier: str | None = Field(None, description="a pipeline's classifier, such as `linear_svm` or `vqc`")
    bands: dict[str, tuple[float, float]] | None = Field(
        None, description="name to Hz; default: delta, theta, alpha, beta"
    )
    block_length: int = Field(200, ge=2, description="`eigenvalues`: samples of a block")
    test_function: Literal["entropy", "likelihood_ratio", "wasserstein", "nagao"] = Field(
        "entropy", description="`eigenvalues`: `entropy`, `likelihood_ratio`, `wasserstein` or `nagao`"
    )
    spectrum: Literal["all", "signal", "noise"] = Field(
        "all", description="`eigenvalues`: `all`, or the `signal` or `noise` part"
    )
    top_features: int | None = Field(None, ge=1, description="keep this many features, by ANOVA within the fold")
    components: int | None = Field(None, ge=1, description="reduce the features to this many, by PCA within the fold")
    smote: bool = Field(False, description="oversample the rarer classes of the training part")
    c: float = Field(1, gt=0, description="inverse regularisation of an SVM or logistic regression")
    n_trees: int = Field(300, ge=1, le=100_000, description="trees of a random forest")
    vqc: VQCSettings = Field(default_factory=VQCSettings)

    @model_validator(mode="after")
    def _check_pipeline(self) -> Self:
        if self.classifier is None and self.features == "none":
            return self
        from qeegnet.models.pipelines.parts import CLASSIFIERS, FEATURES

        for setting, name, table in (
            ("features", self.features, FEATURES),
            ("classifier", self.classifier, CLASSIFIERS),
        ):
            if name not in table or (name == "none" and self.classifier != "majority"):
                raise ValueError(
                    f'model.{setting}: a pipeline cannot use "{name}". {suggest(str(name), set(table) - {"none"})}'
                )
        if self.classifier == "agate_templates" and self.features != "agate_inputs":
            raise ValueError(
                "model.classifier=agate_templates takes the A-Gate's angles. Add model.features=agate_inputs."
            )
        if self.head.control != "none" and not (self.head.control == "no_entanglement" and self.has_circuit):
            raise ValueError(
                f"model.head.control={self.head.control} does not apply to this pipeline. Use compare --controls."
            )
        if self.classifier != "vqc" and (run := self.head.changed() & set(EXECUTION)):
            raise ValueError(
                f"model.head.{min(run)} has no effect: of the pipelines, only the VQC runs on other back ends."
            )
        return self

    @property
    def has_circuit(self) -> bool:
        if self.classifier:
            return self.classifier in ("vqc", "fidelity_svm", "agate_templates") or self.features == "agate"
        return self.head.kind != "linear" and self.head.control not in ("classical", "no_circuit")

    @field_validator("backbone_options")
    @classmethod
    def _typed(cls, options: dict[str, Any]) -> dict[str, Any]:
        return {name: _literal(value) for name, value in options.items()}


def _literal(value: Any) -> Any:
    """A number, truth value or word, or a list of those. A checkpoint must not be able to name a file or an import."""
    if isinstance(value, list | tuple):
        return [_literal(item) for item in value]
    if not isinstance(value, str | int | float | None):
        raise ValueError("values are numbers, words or lists.")
    if not isinstance(value, str) or re.fullmatch(r"[A-Za-z_]\w*", value):
        return {"true": True, "false": False, "none": None, "null": None}.get(str(value).lower(), value)
    if value.startswith("["):
        return _literal(yaml.load(value, yaml.BaseLoader))
    try:
        return int(value) if value.lstrip("-").isdigit() else float(value)
    except ValueError:
        raise ValueError(f'"{value}" is no number, word or list.') from None
