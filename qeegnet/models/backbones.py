"""The table of backbones: modules from (batch, chans, times) to feature maps of their `output_shape`."""

from collections.abc import Callable
from typing import Any

from qeegnet.models.authors import four_qubit_backbone, nine_qubit_backbone
from qeegnet.models.eegnet import EEGNetBackbone
from qeegnet.models.settings import ModelSettings
from qeegnet.models.shape import Shape


def eegnet_backbone(shape: Shape, settings: ModelSettings) -> EEGNetBackbone:
    """EEGNet-8,2 on our compiled kernels, with the sizes under model.eegnet."""
    return EEGNetBackbone(shape.n_chans, shape.n_times, settings.eegnet)


BACKBONES: dict[str, Callable[[Shape, ModelSettings], Any]] = {
    "eegnet": eegnet_backbone,
    "authors": four_qubit_backbone,
    "authors_9q": nine_qubit_backbone,
}


def build_backbone(shape: Shape, settings: ModelSettings) -> Any:
    """A name that is not in the table is braindecode's."""
    if settings.backbone in BACKBONES:
        return BACKBONES[settings.backbone](shape, settings)
    from qeegnet.models.braindecode import BraindecodeBackbone

    return BraindecodeBackbone(shape, settings, list(BACKBONES))
