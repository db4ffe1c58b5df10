"""The networks in the code of QEEGNet's authors, with the names that their layers have there."""

from collections import OrderedDict
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.models.shape import Shape

_IN_OUR_HEAD = {
    "quantum_layer.q_layer.weights": "head.circuit.weight",
    "fc1.weight": "head.classifier.weight",
    "fc1.bias": "head.classifier.bias",
}


class AuthorsBackbone(nn.Module):
    def __init__(self, layers: nn.Sequential, shape: Shape, needs: str) -> None:
        super().__init__()
        self.layers = layers.to(memory_format=torch.channels_last)
        try:
            with torch.no_grad():
                self.output_shape = tuple(self.eval()(torch.zeros(1, shape.n_chans, shape.n_times)).shape[1:])
        except RuntimeError:
            raise InputError(
                f"This backbone needs at least {needs}, and the trials have {shape.n_chans} channels of "
                f"{shape.n_times} samples. Choose another model."
            ) from None
        self.train()

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x[:, None]).flatten(2)


def _stage(number: int, conv: nn.Conv2d, pool: nn.Module | None = None, affine: bool = True) -> dict[str, nn.Module]:
    layers = {"conv": conv, "batchnorm": nn.BatchNorm2d(conv.out_channels, affine=affine), "elu": nn.ELU()}
    layers |= {"pool": pool, "dropout": nn.Dropout(0.25)} if pool else {}
    return {f"{kind}{number}": layer for kind, layer in layers.items()}


def _four_qubit_layers(n_chans: int) -> dict[str, nn.Module]:
    return {
        **_stage(1, nn.Conv2d(1, 8, (1, 64), padding=(0, 32), bias=False)),
        **_stage(2, nn.Conv2d(8, 16, (n_chans, 1), groups=8, bias=False), nn.AvgPool2d((1, 4))),
        **_stage(3, nn.Conv2d(16, 16, (1, 16), padding=(0, 8), bias=False)),
        **_stage(4, nn.Conv2d(16, 16, 1, bias=False), nn.AvgPool2d((1, 8))),
    }


def four_qubit_backbone(shape: Shape, settings: object) -> AuthorsBackbone:
    """That of the authors' 4-qubit code: four convolutions, each with a batch norm and an ELU."""
    return AuthorsBackbone(nn.Sequential(OrderedDict(_four_qubit_layers(shape.n_chans))), shape, "27 samples")


def nine_qubit_backbone(shape: Shape, settings: object) -> AuthorsBackbone:
    """That of the authors' 9-qubit code: three plain convolutions with max pooling."""
    layers = {
        **_stage(1, nn.Conv2d(1, 16, (1, 64), bias=False), affine=False),
        "pad2": nn.ZeroPad2d((16, 17, 0, 1)),
        **_stage(2, nn.Conv2d(16, 32, (2, 32), bias=False), nn.MaxPool2d((2, 4)), affine=False),
        "pad3": nn.ZeroPad2d((2, 1, 4, 3)),
        **_stage(3, nn.Conv2d(32, 32, (8, 4), bias=False), nn.MaxPool2d((2, 4)), affine=False),
    }
    return AuthorsBackbone(nn.Sequential(OrderedDict(layers)), shape, "4 channels and 77 samples")


def four_qubit_likeness(shape: Shape, settings: object) -> AuthorsBackbone:
    """`chen_4q` without its third batch norm and ELU."""
    layers = [layer for name, layer in _four_qubit_layers(shape.n_chans).items() if name not in ("batchnorm3", "elu3")]
    return AuthorsBackbone(nn.Sequential(*layers), shape, "27 samples")


def nine_qubit_likeness(shape: Shape, settings: object) -> AuthorsBackbone:
    """`chen_9q` with biases and no padding, for 19 channels or more."""
    layers = _stage(1, nn.Conv2d(1, 16, (1, 64)))
    for number, conv in enumerate([nn.Conv2d(16, 32, (2, 32)), nn.Conv2d(32, 32, (8, 4))], 2):
        layers |= _stage(number, conv, nn.MaxPool2d((2, 4)))
    return AuthorsBackbone(nn.Sequential(*layers.values()), shape, "19 channels and 122 samples")


def authors_preset(weights: Mapping[str, Tensor]) -> str | None:
    """The preset for a state dict of one of their classes. None for any other."""
    if not {"conv1.weight", *_IN_OUR_HEAD} <= weights.keys():
        return None
    return "qeegnet_authors" if "conv4.weight" in weights else "qeegnet_authors_9q"


def under_our_names(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {_IN_OUR_HEAD.get(name, f"backbone.layers.{name}"): value for name, value in weights.items()}
