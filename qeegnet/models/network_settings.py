"""The settings of a network."""

from typing import Annotated

from pydantic import Field

from qeegnet.models.eegnet.layers import EEGNetSettings
from qeegnet.models.heads import HeadSettings
from qeegnet.models.paths.settings import PathSettings
from qeegnet.own_code import Part
from qeegnet.quantum.rewriting import CircuitsSettings
from qeegnet.schema import Options, Role, Settings


class NetworkSettings(Settings):
    backbone: Annotated[Part, Role.CODE] = Field(
        "eegnet",
        title="network that makes the features",
        description="`eegnet`, another of `qeegnet list backbone`, braindecode's such as `ATCNet`, or `file.py:name`",
    )
    backbone_options: Options = Field(
        {},
        title="its options",
        description="arguments of a hybrid, a braindecode model or your own, such as `{drop_prob: 0.3}`",
    )
    backbone_weights: str | None = Field(
        None,
        title="its pretrained weights",
        description="the backbone's pretrained weights: a file, a folder, or a name on the Hugging Face hub",
    )
    backbone_sha256: str | None = Field(
        None, title="their SHA-256 begins", description="the first 16 digits of their file's hash, which a run fills in"
    )
    eegnet: EEGNetSettings = Field(default_factory=EEGNetSettings)
    head: HeadSettings = Field(default_factory=HeadSettings)
    circuits: CircuitsSettings = Field(default_factory=CircuitsSettings)
    paths: PathSettings = Field(default_factory=PathSettings)
    network: Annotated[Part | None, Role.CODE] = Field(
        None, title="your own network", description="your own whole network, in place of a backbone and a head"
    )
