"""braindecode's pretrained models, each with what it needs. They take trials in microvolts, and give their tokens."""

import inspect
import json
import warnings
from collections.abc import Collection
from typing import Any, ClassVar

import mne
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.errors import ForeignError, InputError, foreign_call, listing
from qeegnet.models.braindecode import braindecode_models, channel_info, unplaced
from qeegnet.models.encoder import Encoder
from qeegnet.models.pretrained.files import SETTING, WeightsFile, load_strictly
from qeegnet.models.shape import Shape

_OF_THE_TASK = {
    *("n_outputs", "n_chans", "n_times", "chs_info", "sfreq", "input_window_seconds"),
    *("final_layer", "return_encoder_output", "return_feature"),
}
_FEWEST_FOR_STATISTICS = 8  # trials of a batch


class FeatureNorm(nn.BatchNorm1d):
    """Standardises each value of each token, whose offset may dwarf what tells trials apart."""

    def forward(self, input: Tensor) -> Tensor:
        values = input.flatten(1)
        if self.training and len(values) < _FEWEST_FOR_STATISTICS and self.num_batches_tracked:
            return F.batch_norm(values, self.running_mean, self.running_var, eps=self.eps).view_as(input)
        if self.training and len(values) == 1:
            values = values.expand(2, -1)
        return super().forward(values)[: input.shape[0]].view_as(input)


class Pretrained(Encoder):
    """Each token is a feature map, and a single vector is one map."""

    braindecode_name: ClassVar[str]
    sfreq: ClassVar[float]
    band: ClassVar[tuple[float, float] | None] = None  # of its training data, where that is known to matter
    scaling: ClassVar[str] = "microvolts / 100"  # in words
    takes_microvolts = True

    def __init__(self, shape: Shape, options: dict[str, Any]) -> None:
        super().__init__()
        self.title, self.options = type(self).__name__, options
        if shape.sfreq not in (None, self.sfreq):
            raise InputError(
                f"{self.title}'s weights need {self.sfreq:g} Hz, and these trials have {shape.sfreq:g}. "
                f"Add data.resample={self.sfreq:g}."
            )
        self.notes: list[str] = []
        self.ch_names = self.channels(list(shape.ch_names or []))
        n_times = self.length_for(shape.n_times)
        self.padding = n_times - shape.n_times
        if self.padding:
            self.notes.append(f"{self.title} reads whole patches, so each trial ends with {self.padding} zeros.")
        signal: dict[str, Any] = {"n_chans": len(self.ch_names) or shape.n_chans, "n_times": n_times}
        signal |= {"n_outputs": shape.n_outputs, "sfreq": self.sfreq}
        try:
            with warnings.catch_warnings(action="ignore"), mne.use_log_level("ERROR"), foreign_call():
                signal["chs_info"] = channel_info(self.ch_names, self.sfreq) if self.ch_names else None
                self.model: Any = self.kind()(**signal, **self._arguments())
                self.model.final_layer = nn.Identity()
                with torch.no_grad():
                    self.output_shape = tuple(self.eval().encode(torch.ones(1, *shape[:2])).shape[1:])
        except ForeignError as error:
            raise InputError(
                f"{self.title} cannot read {shape.n_chans} channels of {shape.n_times} samples ({error}). Change the "
                "trials, or model.backbone_options."
            ) from error
        self.norm = FeatureNorm(self.output_shape[0] * self.output_shape[1], affine=False)
        self.caveat = " ".join(self.notes) or None
        self.train()

    def encode(self, x: Tensor) -> Tensor:
        tokens = self.tokens(F.pad(self.scaled(x), (0, self.padding)))
        return tokens[:, None] if tokens.ndim == 2 else tokens.flatten(1, -2)

    def load(self, file: WeightsFile) -> None:
        load_strictly(self.model, self.fitted(dict(file.tensors), file.ch_names), ("final_layer.",))

    @classmethod
    def kind(cls) -> Any:
        return getattr(braindecode_models(), cls.braindecode_name)

    @classmethod
    def options_of(cls, file: WeightsFile) -> dict[str, Any]:
        """Where the sizes that it was saved with are not the defaults."""
        parameters = inspect.signature(cls.kind()).parameters
        defaults = {name: _as_saved(one.default) for name, one in parameters.items() if name not in _OF_THE_TASK}
        return {name: value for name, value in file.config.items() if defaults.get(name, value) != value}

    def _arguments(self) -> dict[str, Any]:
        """A layer that is named by text must be one of torch's, so that no file has a module imported."""
        arguments = dict(self.options)
        for name, parameter in inspect.signature(self.kind()).parameters.items():
            if isinstance(parameter.default, type) and isinstance(text := arguments.get(name), str):
                if not isinstance(layer := getattr(nn, text.rpartition(".")[2], None), type):
                    raise InputError(f"{self.title}'s option {name}={text} names no layer of torch.nn.")
                arguments[name] = layer
        return arguments

    # What the models differ in

    def channels(self, names: list[str]) -> list[str]:
        """The names of the model's own channels, from those of the trials'. Either is empty if there are none."""
        return names

    def length_for(self, n_times: int) -> int:
        patch = self.options.get("patch_size", 200)
        return -(-n_times // patch) * patch

    def scaled(self, x: Tensor) -> Tensor:
        return x / 100

    def tokens(self, x: Tensor) -> Tensor:
        return self.model(x, return_features=True)["features"]

    def fitted(self, weights: dict[str, Tensor], saved_for: list[str]) -> dict[str, Tensor]:
        """The weights for these channels and this length."""
        return weights

    def _require_known(self, names: list[str], known: Collection[str]) -> list[str]:
        if not any(name.upper() in known for name in names):
            raise InputError(
                f"{self.title} needs electrodes' names that its weights know, and has {listing(names) or 'none'}. "
                "Give them with data.ch_names or data.rename."
            )
        if unknown := [name for name in names if name.upper() not in known]:
            raise InputError(
                f"{self.title}'s weights do not know the electrodes {listing(unknown)}. Leave those out, with "
                f"'data.exclude=[{','.join(unknown)}]', or give them their standard names with data.rename."
            )
        return names


def _as_saved(default: Any) -> Any:
    return json.loads(json.dumps(default, default=lambda kind: f"{kind.__module__}.{kind.__qualname__}"))


class CBraMod(Pretrained):
    braindecode_name, sfreq = "CBraMod", 200


class LaBraM(Pretrained):
    braindecode_name, sfreq = "Labram", 200

    def channels(self, names: list[str]) -> list[str]:
        return self._require_known(names, {name.upper() for name in braindecode_models().labram.LABRAM_CHANNEL_ORDER})

    def tokens(self, x: Tensor) -> Tensor:
        return self.model(x, return_features=True, ch_names=self.ch_names)["features"]

    def fitted(self, weights: dict[str, Tensor], saved_for: list[str]) -> dict[str, Tensor]:
        if (of_time := weights.get("temporal_embedding")) is not None:  # a row for each second, and one more
            if of_time.shape[1] < (n_rows := self.model.temporal_embedding.shape[1]):
                raise InputError(f"{SETTING} know trials of up to {of_time.shape[1] - 1} s. Cut shorter ones.")
            weights["temporal_embedding"] = of_time[:, :n_rows]
        return weights


class EEGPT(Pretrained):
    """It knows electrodes by their names, unless it was saved with a projection from certain channels."""

    braindecode_name, sfreq, scaling = "EEGPT", 256, "z-scores of each channel of each trial"

    @property
    def projects(self) -> bool:
        return self.options.get("chan_proj_type", "conv1d_constraint") not in ("none", None)

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | ({} if self.projects else {"chan_proj_type": "none"})

    def channels(self, names: list[str]) -> list[str]:
        return names if self.projects else self._require_known(names, braindecode_models().eegpt.EEGPT_CHANNELS)

    def length_for(self, n_times: int) -> int:
        return max(n_times, self.options.get("patch_size", 64))

    def scaled(self, x: Tensor) -> Tensor:
        x = x - x.mean(2, keepdim=True)
        return x / (x.square().mean(2, keepdim=True).sqrt() + 1e-8)

    def fitted(self, weights: dict[str, Tensor], saved_for: list[str]) -> dict[str, Tensor]:
        ours, mixing = [name.upper() for name in self.ch_names], [key for key in weights if key[:10] == "chan_proj."]
        is_other = any(weights[key].shape[1:2] not in ((), (self.model.n_chans,)) for key in mixing)
        if self.projects and (is_other or (saved_for and sorted(saved_for) != sorted(ours))):
            raise InputError(
                f"{SETTING} hold a projection from other channels ({listing(saved_for) or 'unnamed'}). Use those, or "
                "leave the projection out: 'model.backbone_options={chan_proj_type: none}'."
            )
        for key in mixing:
            if not self.projects:
                del weights[key]
            elif saved_for and weights[key].ndim > 1:
                weights[key] = weights[key][:, [saved_for.index(name) for name in ours]]
        return weights | {"chans_id": self.model.chans_id}


class BIOT(Pretrained):
    """It reads those of its 16 derivations that the trials hold, or that follow from two of their electrodes."""

    braindecode_name, sfreq = "BIOT", 200
    scaling = "the bipolar derivations that the electrodes give, each over its 95th percentile in the trial"

    def channels(self, names: list[str]) -> list[str]:
        self.known = braindecode_models().biot.BIOT_CHANNEL_ORDER[:16]
        units, rows = dict(zip(map(str.upper, names), torch.eye(len(names)), strict=True)), {}
        for name in self.known:
            first, second = name.split("-")
            if name in units or (first in units and second in units):
                rows[name] = units[name] if name in units else units[first] - units[second]
        if not rows:
            raise InputError(
                f"BIOT reads the derivations {listing(self.known, 16)}, and none follows from these channels "
                f"({listing(names) or 'unnamed'}). Name them with data.ch_names, or choose another backbone."
            )
        self.register_buffer("derivations", torch.stack(list(rows.values())), persistent=False)
        self.notes.append(f"BIOT reads {len(rows)} of its 16 derivations: {listing(rows, 16)}.")
        return list(rows)

    def length_for(self, n_times: int) -> int:
        return max(n_times, round(self.sfreq))

    def scaled(self, x: Tensor) -> Tensor:
        x = self.get_buffer("derivations") @ x
        return x / (x.abs().float().quantile(0.95, 2, keepdim=True) + 1e-8)

    def fitted(self, weights: dict[str, Tensor], saved_for: list[str]) -> dict[str, Tensor]:
        if (table := weights.get(key := "encoder.channel_tokens.weight")) is not None:
            if len(table) < len(self.known):
                raise InputError(f"{SETTING} are for {len(table)} channels, and not for BIOT's 16 derivations.")
            weights[key] = table[[self.known.index(name) for name in self.ch_names]]
        return weights


class SignalJEPA(Pretrained):
    """It has learnt a code for each electrode, or else makes one from the electrode's place."""

    braindecode_name, sfreq, band, scaling = "SignalJEPA", 128, (0.5, 40), "microvolts"

    def channels(self, names: list[str]) -> list[str]:
        return self._require_known(names, {name.upper() for name in set(names) - set(unplaced(names))})

    def length_for(self, n_times: int) -> int:
        return max(n_times, 152)  # the reach of its convolutions

    def scaled(self, x: Tensor) -> Tensor:
        return x

    def fitted(self, weights: dict[str, Tensor], saved_for: list[str]) -> dict[str, Tensor]:
        if (key := "pos_encoder.pos_encoder_spat.weight") not in weights:
            weights[key] = self.model.state_dict()[key]
        elif saved_for and self.options.get("channel_embedding", "scratch") == "scratch":
            names = self._require_known(self.ch_names, saved_for)
            weights[key] = weights[key][[saved_for.index(name.upper()) for name in names]]
        return weights


PRETRAINED = {kind.__name__.lower(): kind for kind in (CBraMod, LaBraM, EEGPT, BIOT, SignalJEPA)}
