"""The checkpoint file: one dictionary of tensors and plain values, so that loading it runs no code."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qeegnet import __version__
from qeegnet.atomic import write_bytes
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.preprocessing.preprocessor import STEPS, kept_rows
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.files import existing
from qeegnet.data.trials import Layout
from qeegnet.errors import InputError, first_line
from qeegnet.models.settings import ModelSettings
from qeegnet.models.shape import Shape

FORMAT = 1

# The settings that prediction repeats. Those that only say where the training data lay are not stored.
_READING = {"source", "pattern", "encoding", "mat", "marker", "events", "tmin", "tmax", "window", "stride", "unit"}
REPLAYED = _READING | set(STEPS) - {"channels", "units"}


@dataclass(frozen=True)
class Checkpoint:
    model: ModelSettings
    data: DataSettings
    layout: Layout
    scaler: ChannelScaler
    classes: Sequence[str]
    weights: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] | None = None  # in an unfinished fold's last.ckpt: what is needed to go on
    reference: np.ndarray | None = None  # an aligned model's whitener for one person
    calibrated: bool = False  # whether it always applies, or only to trials too few to align themselves

    @property
    def shape(self) -> Shape:
        return model_shape(self.data, self.layout, len(self.classes))

    def ideal(self) -> "Checkpoint":
        """With its circuit exact, on our own engine."""
        return replace(self, model=self.model.with_changes(head=self.model.head.ideal()))

    def prepares_like(self, other: "Checkpoint") -> bool:
        """Whether the two make the same trials of any recording, up to their fitted scaling."""
        same_reference = self.calibrated == other.calibrated and np.array_equal(
            np.asarray(self.reference), np.asarray(other.reference)
        )
        return (self.data, self.layout) == (other.data, other.layout) and same_reference

    def save(self, path: Path) -> None:
        layout = asdict(self.layout)
        content = {
            "format": FORMAT,
            "qeegnet": __version__,
            "classes": list(self.classes),
            "ch_names": layout.pop("ch_names"),
            "sfreq": layout.pop("sfreq"),
            "model": self.model.plain(),
            "weights": _storable(self.weights),
            "training": self.training,
            "preprocessing": {
                "order": list(STEPS),
                "settings": self.data.model_dump(mode="json", include=REPLAYED),
                "layout": layout,
                "mean": torch.from_numpy(self.scaler.mean),
                "reference": None if self.reference is None else torch.from_numpy(self.reference),
                "calibrated": self.calibrated,
                "std": torch.from_numpy(self.scaler.std),
            },
        }
        buffer = io.BytesIO()
        torch.save(content, buffer)
        write_bytes(path, buffer.getvalue())

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        content = _open(path)
        try:
            preprocessing = content["preprocessing"]
            return cls(
                ModelSettings.parse(content["model"], "model."),
                DataSettings.parse(preprocessing["settings"], "data."),
                Layout(ch_names=content["ch_names"], sfreq=content["sfreq"], **preprocessing["layout"]),
                ChannelScaler(np.asarray(preprocessing["mean"]), np.asarray(preprocessing["std"])),
                content["classes"],
                content["weights"],
                content["training"],
                None if preprocessing["reference"] is None else np.asarray(preprocessing["reference"]),
                preprocessing["calibrated"],
            )
        except (KeyError, TypeError, InputError) as error:
            raise damaged(path, error) from error


def _storable(weights: dict[str, Any]) -> dict[str, Any]:
    """A fitted pipeline becomes a tensor of bytes."""
    if isinstance(weights.get("pipeline", torch.empty(0)), torch.Tensor):
        return dict(weights)
    from qeegnet.models.pipelines.storage import to_weights

    return to_weights(weights["pipeline"])


def model_shape(data: DataSettings, layout: Layout, n_classes: int) -> Shape:
    names = tuple(layout.ch_names[row] for row in kept_rows(data, layout))
    return Shape(len(names), layout.n_times, n_classes, layout.sfreq, names if layout.named else None)


def damaged(path: Path, error: Exception) -> InputError:
    reason = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
    return InputError(f"{path} is damaged, or is no qeegnet checkpoint ({reason}). Copy it again, or train anew.")


def _open(path: Path) -> dict[str, Any]:
    if existing(path).is_dir():
        raise InputError(f"{path} is a folder. Name a checkpoint, such as folds/*/best.ckpt in a run folder.")
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load would accept a flipped bit in the weights
            if archive.testzip() is not None:
                raise ValueError("a checksum does not match")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=True)
        if not isinstance(content, dict) or not isinstance(content.get("format"), int):
            raise ValueError("it has no format number")
    except Exception as error:
        unsafe = "Weights only load failed" in str(error)
        raise damaged(path, ValueError("it holds more than tensors and plain values") if unsafe else error) from error
    if content["format"] > FORMAT:
        raise InputError(
            f"{path} has the newer checkpoint format {content['format']}, and qeegnet {__version__} reads up to "
            f"{FORMAT}. Upgrade qeegnet."
        )
    return content
