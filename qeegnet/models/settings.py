"""The settings under `model`, and the kind of model that they describe."""

from typing import Any, Self

from pydantic import Field, model_validator

from qeegnet.models.contract import Model
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.own_code import is_reference, name_of
from qeegnet.schema import Settings


class _Preset(Settings):
    preset: str = Field("qeegnet", description="the preset that the other values start from")


class ModelSettings(PipelineSettings, NetworkSettings, _Preset):
    """Every kind's settings in one group, as users type them."""

    @classmethod
    def from_shorthand(cls, value: Any) -> dict[str, Any] | None:
        """`model=` names a preset, or the user's own network."""
        if callable(value) or (isinstance(value, str) and is_reference(value)):
            return {"network": value}
        return super().from_shorthand(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        model = model_for(self)  # which checks the settings of its own kind
        if self.network and not model.uses("model.network"):
            raise ValueError(f"model.network has no effect on the pipeline model={self.preset}. Drop one of the two.")
        return self

    @property
    def name(self) -> str:
        """What tables and folders call the model."""
        return name_of(self.network) if self.network else self.preset

    def ideal(self) -> Self:
        """With its circuit exact, on our own engine."""
        return self.with_changes(head=self.head.ideal())


def model_for(settings: ModelSettings) -> Model:
    """The one place that tells the kinds of model apart."""
    if settings.classifier is None and settings.features == "none":
        return NetworkModel(settings)
    from qeegnet.models.pipelines.model import pipeline_model  # imports scikit-learn

    return pipeline_model(settings)
