"""Any braindecode classifier as a backbone: its features are what its `final_layer` would be given."""

import inspect
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import mne
import torch
from torch import Tensor, nn

from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing, suggest
from qeegnet.models.encoder import Encoder
from qeegnet.models.network_settings import NetworkSettings
from qeegnet.models.own_modules import as_maps, instantiate
from qeegnet.models.shape import Shape
from qeegnet.own_code import accepted, name_of

_ATCNET_STEPS = 20  # of time, after its pooling, in its paper


class BraindecodeBackbone(Encoder):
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
                    if not logits.isfinite().all() and (unknown := unplaced(shape.ch_names or [])):
                        raise ValueError(
                            f"it needs the electrodes' places, and those of {listing(unknown)} are unknown"
                        )
                    self._ends_in_classifier = len(calls) == 1 and torch.equal(calls[0][2], logits)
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

    def encode(self, x: Tensor) -> Tensor:
        with self._listening() as calls:
            self.model(x)
        features = [features for _, features, _ in calls]
        return features[0] if self.classifies and self._ends_in_classifier else as_maps(features)

    def forward(self, x: Tensor) -> Tensor:
        features = self.recall(x)
        return self.norm(as_maps([features]) if self.classifies and self._ends_in_classifier else features)

    def classify(self, x: Tensor) -> Tensor:
        """By the model's own classifier."""
        return self.model.final_layer(self.recall(x)) if self.memory and self._ends_in_classifier else self.model(x)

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


def braindecode_models(problem: str = "This backbone is braindecode's") -> Any:
    try:
        return import_module("braindecode.models")
    except (ImportError, OSError, RuntimeError) as error:  # a mismatched torchaudio raises the last two
        fix = 'In the qeegnet checkout, run: pip install ".[braindecode]"'
        if not isinstance(error, ModuleNotFoundError):
            fix = "Its torchaudio may not match your torch: install the two together, both for CPU or both for CUDA."
        raise InputError(f"{problem}, and braindecode cannot be imported ({first_line(error)}). {fix}") from error


def find_model(name: str, own_names: list[str]) -> Any:
    util = braindecode_models(f'model.backbone: "{name}" is none of ours ({", ".join(own_names)})').util
    if name.lower() == "signaljepa":
        raise InputError("SignalJEPA has no classifier to train from scratch. Add model.backbone_weights.")
    models = {key: kind for key, kind in util.models_dict.items() if key not in util.non_classification_models}
    if (found := next((key for key in models if key.lower() == name.lower()), None)) is None:
        raise InputError(f'model.backbone: "{name}" is unknown. {suggest(name, [*own_names, *models])}')
    return models[found]


def channel_info(names: Sequence[str], sfreq: float | None = None) -> list[Any]:
    """As braindecode takes it. The place of an unknown electrode is NaN."""
    with warnings.catch_warnings(action="ignore"), mne.use_log_level("ERROR"):
        info = mne.create_info(list(names), sfreq or 1.0, "eeg")
        return info.set_montage("standard_1005", on_missing="ignore")["chs"]


def unplaced(names: Sequence[str]) -> list[str]:
    return [channel["ch_name"] for channel in channel_info(names) if math.isnan(channel["loc"][0])] if names else []


def _build(part: Any, shape: Shape, settings: NetworkSettings) -> nn.Module:
    if isinstance(part, nn.Module):
        model = instantiate(part, shape, settings.backbone_options, "model.backbone")
    else:
        signal = {name: getattr(shape, name) for name in ("n_chans", "n_times", "n_outputs", "sfreq")}
        if shape.ch_names and "chs_info" in inspect.signature(part).parameters:
            signal["chs_info"] = channel_info(shape.ch_names, shape.sfreq)
        model = part(**accepted(part, signal), **settings.backbone_options)
    if shape.ch_names and "ch_names" in inspect.signature(model.forward).parameters:  # as LaBraM's does
        model.register_forward_pre_hook(partial(_with_names, list(shape.ch_names)), with_kwargs=True)
    return model


def _with_names(names: list[str], model: nn.Module, arguments: Any, keywords: Any) -> tuple[Any, Any]:
    return arguments, {"ch_names": names} | keywords
