"""Any torch module as a backbone or a whole network: building it, and trying it on blank trials."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.errors import ForeignError, InputError, explain, foreign_call
from qeegnet.models.encoder import Encoder
from qeegnet.models.shape import Shape
from qeegnet.own_code import accepted, name_of
from qeegnet.quantum.copying import copied
from qeegnet.quantum.finding import Survey, adopt, circuit_layers, dry_run, evaluating, survey
from qeegnet.quantum.layer import CircuitLayer


def instantiate(part: Any, shape: Shape, options: Mapping[str, Any], setting: str) -> nn.Module:
    """A new module: a copy of an instance, or what a class or function makes of the data's shape."""
    if isinstance(part, nn.Module):
        if options:
            raise InputError(f"model.backbone_options cannot change {name_of(part)}, which is built. Give its class.")
        return copied(part)
    arguments = accepted(part, shape._asdict()) | dict(options) if callable(part) else {}
    try:
        with foreign_call():
            module = part(**arguments)
            if not isinstance(module, nn.Module):
                hint = "; name it as model.estimator" if hasattr(module, "fit") else ""
                raise TypeError(f"it gives a {type(module).__name__}, not a torch module{hint}")
    except ForeignError as error:
        raise InputError(
            f"{setting}: {name_of(part)} cannot be built: {explain(error)}. It is given those of n_chans, n_times, "
            "n_outputs, sfreq and ch_names that it names, and model.backbone_options."
        ) from error
    adopt(module)
    return module


def _blank_trials(module: nn.Module, shape: Shape) -> Tensor:
    weight = next((parameter for parameter in module.parameters() if parameter.is_floating_point()), torch.empty(0))
    return torch.zeros(2, shape.n_chans, shape.n_times, dtype=weight.dtype, device=weight.device)


def survey_of(network: nn.Module, shape: Shape) -> Survey:
    """Its circuits, with the rows that each gets for one trial."""
    return survey(network, _blank_trials(network, shape))


def rows_per_trial(network: nn.Module, shape: Shape) -> dict[CircuitLayer, int]:
    if not circuit_layers(network):
        return {}
    found = survey_of(network, shape)
    return {layer: found.rows[name] for name, layer in found.layers.items()}


def blank_output(module: nn.Module, shape: Shape, setting: str) -> Tensor:
    """The module's output for two blank trials."""
    try:
        with evaluating(module), dry_run(module), foreign_call():
            output = module(_blank_trials(module, shape))
            if not isinstance(output, Tensor) or output.ndim < 2 or len(output) != 2:
                raise ValueError("it does not give one tensor with a row per trial")
    except ForeignError as error:
        raise InputError(
            f"{setting}: {name_of(module)} fails on a batch of shape (2, {shape.n_chans}, {shape.n_times}): "
            f"{explain(error)}. It must take (batch, n_chans, n_times)."
        ) from error
    return output


def require_classifier(network: nn.Module, shape: Shape) -> None:
    """Refuse a whole network that does not give a score for each class."""
    if (found := tuple(blank_output(network, shape, "model.network").shape)) != (2, shape.n_outputs):
        raise InputError(
            f"model.network: {name_of(network)} gives {found} for 2 trials of {shape.n_outputs} classes. It must give "
            "logits of shape (batch, n_outputs). If these are features, use it as model.backbone."
        )


class OwnBackbone(Encoder):
    """The user's module, with its features shaped as maps."""

    def __init__(self, module: nn.Module, shape: Shape) -> None:
        super().__init__()
        self.module, self.norm = module, nn.Identity()
        self.output_shape = tuple(as_maps([blank_output(module, shape, "model.backbone")]).shape[1:])

    def encode(self, x: Tensor) -> Tensor:
        return as_maps([self.module(x)])


def as_maps(features: Sequence[Tensor]) -> Tensor:
    """Features of any shape as maps. A flat vector is cut into equal maps of 8 to 48 values, if it can be."""
    parts = []
    for part in features:
        size = part.shape[1:].numel()
        length = part.shape[2:].numel()
        if length == 1:
            length = next((length for length in range(48, 7, -1) if size % length == 0), size)
        parts.append(part.reshape(part.shape[0], -1, length))
    return torch.cat(parts, 1)
