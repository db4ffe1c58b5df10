"""The table of backbones: modules from (batch, chans, times) to feature maps of their `output_shape`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.models.eegnet.backbone import EEGNetBackbone
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_modules import OwnBackbone, instantiate
from qeegnet.models.shape import Shape
from qeegnet.own_code import is_reference, resolve, unwrapped


def _normed(conv: nn.Conv2d) -> list[nn.Module]:
    return [conv, nn.BatchNorm2d(conv.out_channels), nn.ELU()]


class AuthorsBackbone(nn.Module):
    def __init__(self, layers: list[nn.Module], n_chans: int, n_times: int, needs: str) -> None:
        super().__init__()
        self.layers = nn.Sequential(*layers).to(memory_format=torch.channels_last)
        try:
            with torch.no_grad():
                self.output_shape = tuple(self.eval()(torch.zeros(1, n_chans, n_times)).shape[1:])
        except RuntimeError:
            raise InputError(
                f"This backbone needs at least {needs}, and the trials have {n_chans} channels of {n_times} samples. "
                "Choose another model."
            ) from None
        self.train()

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x[:, None]).flatten(2)


def four_qubit_backbone(shape: Shape, settings: object) -> AuthorsBackbone:
    """EEGNet with an ELU after every batch norm, and a full convolution before the pointwise one."""
    layers = [
        *_normed(nn.Conv2d(1, 8, (1, 64), padding=(0, 32), bias=False)),
        *_normed(nn.Conv2d(8, 16, (shape.n_chans, 1), groups=8, bias=False)),
        nn.AvgPool2d((1, 4)),
        nn.Dropout(0.25),
        nn.Conv2d(16, 16, (1, 16), padding=(0, 8), bias=False),
        *_normed(nn.Conv2d(16, 16, 1, bias=False)),
        nn.AvgPool2d((1, 8)),
        nn.Dropout(0.25),
    ]
    return AuthorsBackbone(layers, shape.n_chans, shape.n_times, "27 samples")


def nine_qubit_backbone(shape: Shape, settings: object) -> AuthorsBackbone:
    """Three plain convolutions with max pooling, for 19 channels or more."""
    layers = _normed(nn.Conv2d(1, 16, (1, 64)))
    for conv in (nn.Conv2d(16, 32, (2, 32)), nn.Conv2d(32, 32, (8, 4))):
        layers += [*_normed(conv), nn.MaxPool2d((2, 4)), nn.Dropout(0.25)]
    return AuthorsBackbone(layers, shape.n_chans, shape.n_times, "19 channels and 122 samples")


def eegnet_backbone(shape: Shape, settings: NetworkSettings) -> EEGNetBackbone:
    """EEGNet-8,2 on our compiled kernels, with the sizes under model.eegnet."""
    return EEGNetBackbone(shape.n_chans, shape.n_times, **settings.eegnet.plain())


BACKBONES: dict[str, Callable[[Shape, NetworkSettings], Any]] = {
    "eegnet": eegnet_backbone,
    "authors": four_qubit_backbone,
    "authors_9q": nine_qubit_backbone,
}


def build_backbone(shape: Shape, settings: NetworkSettings, instance: nn.Module | None = None) -> Any:
    """One of the table, the user's own, or braindecode's. An `instance` is used itself, where others are copied."""
    if settings.backbone in BACKBONES:
        return BACKBONES[settings.backbone](shape, settings)
    from qeegnet.models.braindecode import BraindecodeBackbone, find_model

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
