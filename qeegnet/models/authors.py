"""The two backbones in the code of QEEGNet's authors, for reproducing them. Neither is quite EEGNet."""

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.models.shape import Shape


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
