"""Any braindecode classifier as a backbone: its features are what its `final_layer` would be given."""

import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import mne
import torch
from torch import Tensor, nn

from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, suggest
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_modules import as_maps, instantiate
from qeegnet.models.shape import Shape
from qeegnet.own_code import accepted, name_of

_ATCNET_STEPS = 20  # of time, after its pooling, in its paper


class BraindecodeBackbone(nn.Module):
    """With a linear head the model keeps its own classifier, so that a baseline is the published network."""

    def __init__(self, part: Any, shape: Shape, settings: NetworkSettings) -> None:
        """`part` is the model's class, or an instance to copy."""
        super().__init__()
        with warnings.catch_warnings(), mne.use_log_level("ERROR"):
            warnings.simplefilter("ignore")
            try:
                with foreign_call():
                    self.model: Any = _build(part, shape, settings)
                    with torch.no_grad(), self._listening() as calls:
                        logits = self.model.eval()(torch.randn(2, shape.n_chans, shape.n_times))
                    if logits.shape != (2, shape.n_outputs):
                        raise ValueError(f"it gives {tuple(logits.shape)} in place of a score per class")
                    self.output_shape = tuple(as_maps([features for _, features, _ in calls]).shape[1:])
            except ForeignError as error:
                raise InputError(
                    f"model.backbone={name_of(part)} cannot classify {shape.n_chans} channels of {shape.n_times} "
                    f"samples ({first_line(error)}). Change the trials, or model.backbone_options."
                ) from error
        self.caveat = _atcnet_caveat(self.model) if type(self.model).__name__ == "ATCNet" else None
        self.classifies = settings.head.kind == "linear"
        # Angles wrap round, so a head needs features of about unit size, which not every model gives.
        self.norm = nn.Identity() if self.classifies else nn.BatchNorm1d(self.output_shape[0], affine=False)
        if not self.classifies:
            blanks = [_Blank(output.shape[1:]) for _, _, output in calls]
            self.model.final_layer = (
                nn.ModuleList(blanks) if isinstance(self.model.final_layer, nn.ModuleList) else blanks[0]
            )
        self.train()

    def forward(self, x: Tensor) -> Tensor:
        with self._listening() as calls:
            self.model(x)
        return self.norm(as_maps([features for _, features, _ in calls]))

    @contextmanager
    def _listening(self) -> Iterator[list[tuple[nn.Module, Tensor, Tensor]]]:
        final, calls = self.model.final_layer, []
        hooks = [
            layer.register_forward_hook(lambda layer, inputs, output: calls.append((layer, inputs[0], output)))
            for layer in (final if isinstance(final, nn.ModuleList) else [final])
        ]
        try:
            yield calls
        finally:
            for hook in hooks:
                hook.remove()


class _Blank(nn.Module):
    """Stands in for a classifier, so that the model's forward pass can end."""

    def __init__(self, shape: torch.Size) -> None:
        super().__init__()
        self.shape = shape

    def forward(self, features: Tensor) -> Tensor:
        return features.new_zeros(len(features), *self.shape)


def _atcnet_caveat(model: Any) -> str | None:
    """ATCNet classifies from the last step of causal convolutions, whose reach suits one length of trial."""
    reach = model.n_windows + 2 * (model.tcn_kernel_size - 1) * (2**model.tcn_depth - 1)
    if reach >= model.Tc / 2:
        return None
    pooling = max(1, model.n_times / _ATCNET_STEPS)
    first = math.ceil(math.sqrt(pooling))
    sizes = f"conv_block_pool_size_1: {first}, conv_block_pool_size_2: {round(pooling / first)}"
    return (
        f"With trials of {model.n_times} samples, ATCNet reads mostly their last {reach / model.Tc:.0%}, and may not "
        f"learn. To fit it to them, add 'model.backbone_options={{{sizes}}}'."
    )


def find_model(name: str, own_names: list[str]) -> Any:
    try:
        from braindecode.models import util
    except (ImportError, OSError, RuntimeError) as error:  # a mismatched torchaudio raises the last two
        fix = 'In the qeegnet checkout, run: pip install ".[braindecode]"'
        if not isinstance(error, ModuleNotFoundError):
            fix = "Its torchaudio may not match your torch: install the two together, both for CPU or both for CUDA."
        raise InputError(
            f'model.backbone: "{name}" is none of ours ({", ".join(own_names)}), and braindecode cannot be imported '
            f"({first_line(error)}). {fix}"
        ) from error
    models = {key: kind for key, kind in util.models_dict.items() if key not in util.non_classification_models}
    if (found := next((key for key in models if key.lower() == name.lower()), None)) is None:
        raise InputError(f'model.backbone: "{name}" is unknown. {suggest(name, [*own_names, *models])}')
    return models[found]


def _build(part: Any, shape: Shape, settings: NetworkSettings) -> nn.Module:
    if isinstance(part, nn.Module):
        return instantiate(part, shape, settings.backbone_options, "model.backbone")
    signal = {"n_chans": shape.n_chans, "n_times": shape.n_times, "n_outputs": shape.n_outputs, "sfreq": shape.sfreq}
    if shape.ch_names and "chs_info" in inspect.signature(part).parameters:
        info = mne.create_info(list(shape.ch_names), shape.sfreq or 1.0, "eeg")
        signal["chs_info"] = info.set_montage("standard_1005", on_missing="ignore")["chs"]
    return part(**accepted(part, signal), **settings.backbone_options)
