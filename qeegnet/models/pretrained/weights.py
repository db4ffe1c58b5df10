"""`model.backbone_weights` in a model's settings, and in its network."""

from typing import TypeVar

from qeegnet.errors import InputError
from qeegnet.models.braindecode import BraindecodeBackbone
from qeegnet.models.network import Network
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_modules import OwnBackbone
from qeegnet.models.pretrained.backbones import PRETRAINED, Pretrained
from qeegnet.models.pretrained.files import WeightsFile, find_weights, load_strictly

Settings = TypeVar("Settings", bound=NetworkSettings)


def pinned(settings: Settings) -> Settings:
    """With the weights' hash and sizes, so that the settings alone can build the network again."""
    file, kind = _file_of(settings), PRETRAINED.get(settings.backbone.lower())
    options = (kind.options_of(file) if kind else {}) | settings.backbone_options
    return settings.with_changes(backbone_sha256=file.sha256, backbone_options=options)


def load_backbone(network: Network) -> None:
    """Give a new network its `backbone_weights`. A model's own classifier stays new."""
    file, backbone = _file_of(network.settings), network.backbone
    if isinstance(backbone, Pretrained):
        backbone.load(file)
    elif isinstance(backbone, BraindecodeBackbone):
        load_strictly(backbone.model, file.tensors, ("final_layer.",))
    else:
        load_strictly(backbone.module if isinstance(backbone, OwnBackbone) else backbone, file.tensors)


def _file_of(settings: NetworkSettings) -> WeightsFile:
    file = find_weights(settings.backbone_weights or "")
    if settings.backbone_sha256 and settings.backbone_sha256 != file.sha256:
        raise InputError(
            f"{settings.backbone_weights} holds other weights than model.backbone_sha256 names. To use them, add "
            "model.backbone_sha256=none."
        )
    return file
