"""The settings under `model`, and the kind of model that they describe."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

from pydantic import Field, model_validator

from qeegnet.errors import listing
from qeegnet.models.contract import Model
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_estimator import EstimatorModel, is_estimator
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.own_code import as_reference, is_reference, name_of
from qeegnet.quantum.family import EXECUTION
from qeegnet.quantum.rewriting import CircuitsSettings
from qeegnet.schema import Idle, Settings, is_nothing


class _Preset(Settings):
    preset: str = Field("qeegnet", description="the preset that the other values start from")


class ModelSettings(PipelineSettings, NetworkSettings, _Preset):
    """Every kind's settings in one group, as users type them."""

    @classmethod
    def from_shorthand(cls, value: Any) -> dict[str, Any] | None:
        """`model=` names a preset, the user's own network, or their scikit-learn classifier."""
        if callable(value) or hasattr(value, "fit") or is_reference(value):
            return {
                "estimator" if is_estimator(as_reference(value) if is_reference(value) else value) else "network": value
            }
        return super().from_shorthand(value)

    @model_validator(mode="before")
    @classmethod
    def _a_pipelines_circuit_is_its_head(cls, values: Any) -> Any:
        if not (isinstance(values, dict) and values.get("circuits") and not is_nothing(values.get("classifier"))):
            return values
        circuits = CircuitsSettings.parse(values["circuits"], "model.circuits.")
        moved = circuits.running() | ({} if circuits.control == "none" else {"control": circuits.control})
        return values | {"head": {**values.get("head", {}), **moved}} if moved else values

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.circuits.control != "none" and self.head.control != "none" and not self.classifier:
            raise ValueError("model.circuits.control replaces the head's circuit too. Drop model.head.control.")
        if self.circuits.controlled and self.circuits.control == "none":
            raise ValueError("model.circuits.controlled limits a control. Add model.circuits.control, or drop it.")
        model_for(self)  # which checks the settings of its own kind
        return self

    @property
    def name(self) -> str:
        """What tables and folders call the model."""
        return name_of(own) if (own := self.estimator or self.network) else self.preset

    def ideal(self) -> Self:
        """With no back end, shots or noise among its settings."""
        return self.with_changes(
            head=self.head.ideal(), circuits=self.circuits.with_changes(**dict.fromkeys(EXECUTION))
        )

    def as_trained(self) -> Self | None:
        """Under `ideal_training`: without the settings that only score."""
        if self.circuits.ideal_training:
            return self.ideal()
        return self.with_changes(head=self.head.ideal()) if self.head.ideal_training else None


def model_for(settings: ModelSettings) -> Model:
    """The one place that tells the kinds of model apart."""
    if settings.estimator:
        return EstimatorModel(settings)
    if settings.classifier is None and settings.features == "none":
        return NetworkModel(settings)
    from qeegnet.models.pipelines.model import PipelineModel  # imports scikit-learn

    return PipelineModel(settings)


def unread(settings: ModelSettings, given: Iterable[str]) -> Iterator[Idle]:
    """Those of the `given` settings of a run that make no difference to this model."""
    model = model_for(settings)
    refusals = {name: model.refusal_of(name) for name in given if not model.reads(name)}
    yield from (Idle(sentence, True) for sentence in refusals.values() if sentence)
    if refusals:
        yield Idle(f"{listing(refusals)} {'has' if len(refusals) == 1 else 'have'} no effect on model={settings.name}.")
