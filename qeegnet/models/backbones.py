"""The table of backbones: modules from (batch, chans, times) to feature maps of their `output_shape`."""

from collections.abc import Callable
from typing import Any

from torch import nn

from qeegnet.models import authors, hybrids
from qeegnet.models.eegnet.backbone import EEGNetBackbone
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_modules import OwnBackbone, instantiate
from qeegnet.models.shape import Shape
from qeegnet.own_code import is_reference, resolve, unwrapped


def eegnet_backbone(shape: Shape, settings: NetworkSettings) -> EEGNetBackbone:
    """EEGNet-8,2 on our compiled kernels, with the sizes under model.eegnet."""
    return EEGNetBackbone(shape.n_chans, shape.n_times, **settings.eegnet.plain())


class Hybrid:
    """A backbone with circuits inside, which is built as the user's own would be."""

    def __init__(self, kind: type[nn.Module]) -> None:
        self.kind, self.__doc__ = kind, kind.__doc__

    def __call__(self, shape: Shape, settings: NetworkSettings) -> OwnBackbone:
        return OwnBackbone(instantiate(self.kind, shape, settings.backbone_options, "model.backbone"), shape)


BACKBONES: dict[str, Callable[[Shape, NetworkSettings], Any]] = {
    "eegnet": eegnet_backbone,
    "quanvnet": Hybrid(hybrids.QuanvNet),
    "hqtcn": Hybrid(hybrids.HQTCN),
    "qlstm": Hybrid(hybrids.QLSTM),
    "qattention": Hybrid(hybrids.QAttention),
    "chen_4q": authors.four_qubit_backbone,
    "chen_9q": authors.nine_qubit_backbone,
    "authors": authors.four_qubit_likeness,
    "authors_9q": authors.nine_qubit_likeness,
}


def build_backbone(shape: Shape, settings: NetworkSettings, instance: nn.Module | None = None) -> Any:
    """One of the table, the user's own, or braindecode's. An `instance` is used itself, where others are copied."""
    if settings.backbone in BACKBONES:
        return BACKBONES[settings.backbone](shape, settings)
    from qeegnet.models.braindecode import BraindecodeBackbone, find_model
    from qeegnet.models.pretrained.backbones import PRETRAINED

    if settings.backbone_weights and settings.backbone.lower() in PRETRAINED:
        return PRETRAINED[settings.backbone.lower()](shape, settings.backbone_options)
    if is_reference(settings.backbone):
        part = resolve(settings.backbone, "model.backbone")
    else:
        part = find_model(settings.backbone, list(BACKBONES))
    kind = type(part) if isinstance(part, nn.Module) else unwrapped(part)
    ancestors = getattr(kind, "__mro__", ())
    if any(ancestor.__module__.startswith("braindecode.models") for ancestor in ancestors):
        return BraindecodeBackbone(part, shape, settings)
    options = dict(settings.backbone_options)
    if EEGNetBackbone in ancestors:
        options |= settings.eegnet.model_dump(exclude_defaults=True)
    return OwnBackbone(instantiate(part, shape, options, "model.backbone") if instance is None else instance, shape)
