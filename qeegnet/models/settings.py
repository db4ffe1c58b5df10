"""The settings under `model`, and the kind of model that they describe."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

from pydantic import Field, model_validator

from qeegnet.errors import listing
from qeegnet.models.contract import Model
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.pipelines.settings import PipelineSettings
from qeegnet.own_code import is_reference, name_of
from qeegnet.schema import Idle, Settings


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
        model_for(self)  # which checks the settings of its own kind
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
    from qeegnet.models.pipelines.model import PipelineModel  # imports scikit-learn

    return PipelineModel(settings)


def unread(settings: ModelSettings, given: Iterable[str]) -> Iterator[Idle]:
    """Those of the `given` settings of a run that make no difference to this model."""
    model = model_for(settings)
    refusals = {name: model.refusal_of(name) for name in given if not model.reads(name)}
    yield from (Idle(sentence, True) for sentence in refusals.values() if sentence)
    if refusals:
        yield Idle(f"{listing(refusals)} {'has' if len(refusals) == 1 else 'have'} no effect on model={settings.name}.")
