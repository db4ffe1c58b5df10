"""What a model must remember of its training data, to treat new data alike."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch

from qeegnet.data.preprocessing.alignment import RunningReference
from qeegnet.data.preprocessing.normalise import ChannelScaler, to_unit_range
from qeegnet.data.preprocessing.preprocessor import STEPS, kept_rows
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout
from qeegnet.errors import InputError
from qeegnet.models.shape import Shape
from qeegnet.own_code import ALLOW_CODE, Code, digests, references_in
from qeegnet.schema import Role

SHAPES_TRIALS = Role.EVENTS | Role.CUT | Role.PREPROCESSING | Role.REJECTION
# The settings that prediction repeats. Those that only say where the training data lay are not stored.
_REPLAYED = {"source", "exclude", *DataSettings.names_with(Role.READING | SHAPES_TRIALS | Role.CASES)}


@dataclass(frozen=True)
class Preprocessing:
    """The steps from a recording to a model's input, with their fitted state, and the classes of its outputs."""

    data: DataSettings
    layout: Layout
    scaler: ChannelScaler
    classes: Sequence[str]
    reference: np.ndarray | None = None  # an aligned model's whitener for one person
    calibrated: bool = False  # whether it always applies, or only to trials too few to align themselves
    times_from_window: bool = False  # its times count from the start of a MOABB dataset's window, not the stimulus
    code: Mapping[str, Code] = field(default_factory=dict)  # the user's, by the name of its setting under `data`
    allow_code: bool = False  # whether the files that `code` names may run

    @property
    def shape(self) -> Shape:
        return model_shape(self.data, self.layout, len(self.classes))

    def require_trust(self, names: Collection[str], remedy: str = ALLOW_CODE) -> None:
        """Before the stored values of these settings under `data` run the user's code."""
        for name, part in self.code.items():
            if name in names and not part.may_run:
                part.trusted(f"data.{name}", "This model", self.allow_code, remedy=remedy.format(f"data.{name}"))

    def scaled(self, X: np.ndarray) -> np.ndarray:
        """A copy of trials that have been through all earlier steps, after the last two: `scale` and `keep`."""
        X = np.array(X, np.float32)
        has_all_channels = X.shape[1] == len(self.layout.ch_names)
        if self.data.scale == "trial":
            if has_all_channels:
                to_unit_range(X)
            elif np.abs(X).max() > 1.001:  # they have not been scaled already
                raise InputError(
                    f"This model scales each trial over {len(self.layout.ch_names)} channels before it keeps some, and "
                    f"these trials have {X.shape[1]}. Give all of the decoder's ch_names."
                )
        if self.data.keep and has_all_channels:
            X = X[:, kept_rows(self.data, self.layout)]
        return self.scaler(X)

    def new_reference(self) -> RunningReference:
        """What aligns a new session: the calibration if there is one, and else that session's trials so far."""
        return RunningReference(self.reference if self.calibrated else None, self.data.clip)

    def require_alignment(self) -> None:
        if self.data.align != "euclidean":
            raise InputError(
                "This model was trained with no alignment, so it has no reference. To adapt it, use init_from."
            )

    def prepares_like(self, other: "Preprocessing") -> bool:
        """Whether the two make the same trials of any recording, up to their fitted scaling."""
        same_reference = self.calibrated == other.calibrated and np.array_equal(
            np.asarray(self.reference), np.asarray(other.reference)
        )
        return (self.data.plain(), self.layout) == (other.data.plain(), other.layout) and same_reference

    def entries(self) -> dict[str, Any]:
        """Its part of a checkpoint file, as tensors and plain values."""
        layout = asdict(self.layout)
        return {
            "classes": list(self.classes),
            "ch_names": layout.pop("ch_names"),
            "sfreq": layout.pop("sfreq"),
            "preprocessing": {
                "order": list(STEPS),
                "settings": self.data.model_dump(mode="json", include=_replayed(self.data)),
                "layout": layout,
                "code": digests(self.code),
                "mean": torch.from_numpy(self.scaler.mean),
                "std": torch.from_numpy(self.scaler.std),
                "limit": self.scaler.limit,
                "reference": None if self.reference is None else torch.from_numpy(self.reference),
                "calibrated": self.calibrated,
                "times_from_window": self.times_from_window,
            },
        }

    @staticmethod
    def from_entries(content: Mapping[str, Any]) -> "Preprocessing":
        stored = content["preprocessing"]
        mean, std, reference = (_as_array(stored[name]) for name in ("mean", "std", "reference"))
        data = DataSettings.parse(stored["settings"], "data.")
        code = {name: Code(own, stored["code"].get(name), may_run=False) for name, own in references_in(data).items()}
        return Preprocessing(
            data,
            Layout(ch_names=content["ch_names"], sfreq=content["sfreq"], **stored["layout"]),
            ChannelScaler(mean, std, stored["limit"]),
            content["classes"],
            reference,
            stored["calibrated"],
            stored["times_from_window"],
            code,
        )


def _replayed(data: DataSettings) -> set[str]:
    """data.event_file is stored only as a rule by a recording's name. One file's events would mislabel another."""
    pattern = data.event_file or ""
    is_rule = re.findall(r"\{[^{}]*\}", pattern) == ["{name}"] and not re.match(r"[/\\~]|[A-Za-z]:", pattern)
    return _REPLAYED | {"event_file"} if is_rule else _REPLAYED


def _as_array(value: Any) -> Any:
    """Lightning may have loaded the checkpoint onto a GPU."""
    return None if value is None else torch.as_tensor(value).numpy(force=True)


def model_shape(data: DataSettings, layout: Layout, n_classes: int) -> Shape:
    names = tuple(layout.ch_names[row] for row in kept_rows(data, layout))
    return Shape(len(names), layout.n_times, n_classes, layout.sfreq, names if layout.named else None)
