"""A backbone's weights, from a file, a folder or the Hugging Face hub. Reading them runs no code."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qeegnet.errors import ForeignError, InputError, counted, foreign_call, listing
from qeegnet.messages import waiting

SETTING = "model.backbone_weights"
_NAMES = ("model.safetensors", "pytorch_model.bin")  # that `save_pretrained` writes, beside config.json
_ON_THE_HUB = re.compile(r"\w[\w.-]*/\w[\w.-]*")


@dataclass(frozen=True)
class WeightsFile:
    path: Path
    stamp: tuple[int, int]  # its size and time, so that an edited file is read again

    @cached_property
    def sha256(self) -> str:
        with self.path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]

    @cached_property
    def config(self) -> dict[str, Any]:
        """The arguments that its model was built with. Empty for a bare file."""
        if self.path.name not in _NAMES or not (path := self.path.with_name("config.json")).is_file():
            return {}
        with suppress(ValueError, RecursionError):
            if isinstance(config := json.loads(path.read_bytes()), dict):
                return config
        raise InputError(f"{SETTING}: {path} is damaged. Save or download it again.")

    @property
    def ch_names(self) -> list[str]:
        """In capitals. Empty if it does not say which channels it was built for."""
        return [str(channel["ch_name"]).upper() for channel in self.config.get("chs_info") or []]

    @cached_property
    def tensors(self) -> dict[str, Tensor]:
        try:
            with foreign_call():
                if self.path.suffix == ".safetensors":
                    found = _library("safetensors.torch").load(self.path.read_bytes())
                else:
                    found = torch.load(self.path, "cpu", weights_only=True)
                if not (isinstance(found, dict) and all(map(torch.is_tensor, found.values()))):
                    raise ValueError("it is no state dict")
        except ForeignError as error:
            raise InputError(
                f"{SETTING}: {self.path} is damaged, or holds more than named tensors. A pickle of objects is never "
                "opened, as that can run any code. Save the model's state_dict() with torch.save or safetensors."
            ) from error
        if broken := [name for name, tensor in found.items() if not tensor.isfinite().all()]:
            raise InputError(f"{SETTING}: {broken[0]} in {self.path} holds NaN or infinity. Use other weights.")
        return {str(name): tensor for name, tensor in found.items()}


def find_weights(source: str) -> WeightsFile:
    path = Path(source).expanduser()
    if path.is_dir():
        if not (held := [path / name for name in _NAMES if (path / name).is_file()]):
            raise InputError(f"{SETTING}: {source} holds neither {' nor '.join(_NAMES)}. Name the weights' own file.")
        path = held[0]
    elif not path.is_file():
        if not _ON_THE_HUB.fullmatch(source) or path.suffix in (".safetensors", ".bin", ".pt", ".pth", ".ckpt"):
            raise InputError(f"{SETTING}: {source} is no file, no folder and no name such as owner/model on the hub.")
        path = _downloaded(source)
    status = path.stat()
    return _opened(path.absolute(), (status.st_size, status.st_mtime_ns))


_opened = lru_cache(maxsize=2)(WeightsFile)


@lru_cache(maxsize=8)
def _downloaded(name: str) -> Path:
    """Into the hub's own cache, which also serves it with no network."""
    hub = _library("huggingface_hub")
    try:
        with waiting(f"Fetching {name} from the Hugging Face hub"), foreign_call():
            with suppress(hub.errors.EntryNotFoundError):
                hub.hf_hub_download(name, "config.json")
            try:
                return Path(hub.hf_hub_download(name, _NAMES[0]))
            except hub.errors.EntryNotFoundError:
                return Path(hub.hf_hub_download(name, _NAMES[1]))
    except ForeignError as error:
        raise InputError(
            f"{SETTING}: {name} is no file or folder here, and cannot be fetched from the Hugging Face hub ({error}). "
            "Check the name and the network, or download it elsewhere and give its folder."
        ) from error


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f'{SETTING} needs {name.partition(".")[0]}. In the qeegnet checkout, run: pip install ".[braindecode]"'
        ) from error


def load_strictly(module: nn.Module, weights: Mapping[str, Tensor], ignored: tuple[str, ...] = ()) -> None:
    """Each of the module's weights, and no other, but for those whose names start with one of `ignored`."""
    own = module.state_dict()
    needed, given = ([name for name in part if not name.startswith(ignored)] for part in (own, weights))
    faults = {
        "missing": [name for name in needed if name not in weights and not name.endswith("num_batches_tracked")],
        "unexpected": [name for name in given if name not in own],
        "differently shaped": [
            f"{name} {tuple(weights[name].shape)} for {tuple(own[name].shape)}"
            for name in given
            if name in own and weights[name].shape != own[name].shape
        ],
    }
    if found := [
        f"{counted(len(names), f'{kind} weight')} ({listing(names, 2)})" for kind, names in faults.items() if names
    ]:
        raise InputError(
            f"{SETTING} do not fit this backbone: {'; '.join(found)}. Name the model.backbone that they were saved "
            "from, and give its sizes in model.backbone_options."
        )
    module.load_state_dict(own | {name: weights[name] for name in given})
