"""The checkpoint file: one dictionary of tensors and plain values, so that loading it runs no code.

A run writes its weights under "weights". Lightning's Trainer writes them under "state_dict", and `EEGModule` adds
the other entries to that file, so that both kinds open everywhere.
"""

import io
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from qeegnet import __version__
from qeegnet.atomic import write_bytes
from qeegnet.data.sources.files import existing
from qeegnet.errors import InputError, first_line
from qeegnet.inference.preprocessing import Preprocessing
from qeegnet.inference.provenance import LearntTrials
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.models.shape import Shape
from qeegnet.own_code import as_reference
from qeegnet.quantum.description import Description

FORMAT = 1
NETWORK_PREFIX = "network."  # of the weights' names in a Trainer's checkpoint
LIGHTNING_VERSION: dict[str, Any] = {"pytorch-lightning_version": "2.6.0"}  # without which a Trainer opens no file


@dataclass(frozen=True)
class Checkpoint:
    model: ModelSettings
    preprocessing: Preprocessing
    weights: dict[str, Any] = field(default_factory=dict)
    recipe: dict[str, Any] | None = None  # how a network was trained
    training: dict[str, Any] | None = None  # in an unfinished fold's last.ckpt: what is needed to go on
    learnt: LearntTrials | None = None  # None if it does not say
    code: dict[str, str] = field(default_factory=dict)  # a hash of the text of each of the user's own parts
    probe: dict[str, Any] | None = None  # where the user's code may decide what the network computes
    is_of_first_release: bool = False

    @property
    def shape(self) -> Shape:
        return self.preprocessing.shape

    def ideal(self) -> "Checkpoint":
        """With its circuit exact, on our own engine."""
        return replace(self, model=self.model.ideal())

    def save(self, path: Path) -> None:
        content = {
            **model_entries(self.model),
            **self.preprocessing.entries(),
            **LIGHTNING_VERSION,
            "weights": model_for(self.model).storable(self.weights),
            "recipe": self.recipe,
            "training": self.training,
            "learnt": self.learnt.entries() if self.learnt else None,
            "code": self.code,
            "probe": self.probe,
        }
        buffer = io.BytesIO()
        torch.save(content, buffer)
        write_bytes(path, buffer.getvalue())

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        content = read_content(path)
        if "state_dict" in content and "preprocessing" not in content:
            raise InputError(
                f"{path} was trained with no EEGDataModule, so it does not know its channels, rate and classes. "
                "Open it with EEGModule.load_from_checkpoint."
            )
        try:
            return cls(
                stored_model(content),
                Preprocessing.from_entries(content),
                _weights(content),
                content.get("recipe"),
                content.get("training"),
                LearntTrials.from_entries(content.get("learnt")),
                content.get("code") or {},
                content.get("probe"),
                "code" not in content and "state_dict" not in content,
            )
        except (KeyError, TypeError, ValueError) as error:
            raise damaged(path, error) from error


def model_entries(model: ModelSettings) -> dict[str, Any]:
    """What marks a file as our checkpoint, and says which model it holds."""
    settings = model.plain()
    if settings["network"] is None:
        del settings["network"]  # which the first release does not know
    entries = {"format": FORMAT, "qeegnet": __version__, "model": settings}
    circuit = model_for(model).own_circuit()
    return entries if circuit is None else entries | {"circuit": circuit.entries()}


def stored_model(content: Mapping[str, Any]) -> ModelSettings:
    """Where the file describes the user's circuit, that description takes the place of their code."""
    model = ModelSettings.parse(content["model"], "model.")
    if content.get("circuit") is None:
        return model
    code = as_reference(Description.from_entries(content["circuit"]))
    return model.with_changes(head=model.head.with_changes(code=code))


def _weights(content: Mapping[str, Any]) -> dict[str, Any]:
    if "state_dict" not in content:
        return content["weights"]
    state = content["state_dict"]
    return {name.removeprefix(NETWORK_PREFIX): state[name] for name in state if name.startswith(NETWORK_PREFIX)}


def damaged(path: Path, error: Exception) -> InputError:
    reason = f"it lacks {error}" if isinstance(error, KeyError) else first_line(error)
    return InputError(f"{path} is damaged, or is no qeegnet checkpoint ({reason}). Copy it again, or train anew.")


def read_content(path: Path, weights_only: bool = True) -> dict[str, Any]:
    """The file's dictionary, once its checksums and its format number have been checked."""
    if existing(path).is_dir():
        raise InputError(f"{path} is a folder. Name a checkpoint, such as folds/*/best.ckpt in a run folder.")
    try:
        with zipfile.ZipFile(path) as archive:  # torch.load would accept a flipped bit in the weights
            if archive.testzip() is not None:
                raise ValueError("a checksum does not match")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = torch.load(path, map_location="cpu", weights_only=weights_only)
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
