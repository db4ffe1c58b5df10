"""The settings under `model`."""

from typing import Annotated

from pydantic import Field

from qeegnet.models.backbones import BACKBONES
from qeegnet.models.eegnet import EEGNetSettings
from qeegnet.models.heads import HeadSettings
from qeegnet.schema import Settings, one_of


class ModelSettings(Settings):
    preset: str = Field("qeegnet", description="the preset that the other values start from")
    backbone: Annotated[str, one_of(BACKBONES)] = Field("eegnet", description="what makes the feature maps")
    eegnet: EEGNetSettings = Field(default_factory=EEGNetSettings)
    head: HeadSettings = Field(default_factory=HeadSettings)
