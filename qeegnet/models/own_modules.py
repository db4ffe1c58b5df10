"""A backbone, or a whole network, from the user's own torch module."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError, explain
from qeegnet.models.maps import as_maps
from qeegnet.models.shape import Shape
from qeegnet.own_code import accepted, name_of


def instantiate(part: Any, shape: Shape, options: Mapping[str, Any], setting: str) -> nn.Module:
    """A new module: a copy of an instance, or what a class or function makes of the data's shape."""
    if isinstance(part, nn.Module):
        if options:
            raise InputError(f"model.backbone_options cannot change {name_of(part)}, which is built. Give its class.")
        return copy.deepcopy(part)
    try:
        module = part(**accepted(part, shape._asdict()) | dict(options))
        if not isinstance(module, nn.Module):
            raise TypeError(f"it gives a {type(module).__name__}, not a torch module")
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{setting}: {name_of(part)} cannot be built: {explain(error)}. It is given those of n_chans, n_times, "
            "n_outputs, sfreq and ch_names that it names, and model.backbone_options."
        ) from error
    return module


def probe(module: nn.Module, shape: Shape, setting: str) -> Tensor:
    """The module's output for two blank trials. Its weights, statistics and modes stay as they were."""
    modes = {layer: layer.training for layer in module.modules()}
    weight = next((parameter for parameter in module.parameters() if parameter.is_floating_point()), torch.empty(0))
    try:
        with torch.no_grad():
            output = module.eval()(
                torch.zeros(2, shape.n_chans, shape.n_times, dtype=weight.dtype, device=weight.device)
            )
        if not isinstance(output, Tensor) or output.ndim < 2 or len(output) != 2:
            raise ValueError("it does not give one tensor with a row per trial")
    except Exception as error:
        raise InputError(
            f"{setting}: {name_of(module)} fails on a batch of shape (2, {shape.n_chans}, {shape.n_times}): "
            f"{explain(error)}. It must take (batch, n_chans, n_times)."
        ) from error
    finally:
        for layer, training in modes.items():
            layer.training = training
    return output


def require_classifier(network: nn.Module, shape: Shape) -> None:
    """Refuse a whole network that does not give a score for each class."""
    if (found := tuple(probe(network, shape, "model.network").shape)) != (2, shape.n_outputs):
        raise InputError(
            f"model.network: {name_of(network)} gives {found} for 2 trials of {shape.n_outputs} classes. It must give "
            "logits of shape (batch, n_outputs). If these are features, use it as model.backbone."
        )


class OwnBackbone(nn.Module):
    """The user's module, with its features shaped as maps."""

    def __init__(self, module: nn.Module, shape: Shape) -> None:
        super().__init__()
        self.module = module
        self.output_shape = tuple(as_maps([probe(module, shape, "model.backbone")]).shape[1:])

    def forward(self, x: Tensor) -> Tensor:
        return as_maps([self.module(x)])
