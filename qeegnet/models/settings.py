"""The settings under `model`."""

import re
from typing import Any

import yaml
from pydantic import Field, field_validator

from qeegnet.models.eegnet import EEGNetSettings
from qeegnet.models.heads import HeadSettings
from qeegnet.schema import Settings


class ModelSettings(Settings):
    preset: str = Field("qeegnet", description="the preset that the other values start from")
    backbone: str = Field(
        "eegnet", description="`eegnet`, `authors`, `authors_9q`, or a braindecode model such as `ATCNet`"
    )
    backbone_options: dict[str, Any] = Field(
        {}, description="arguments of a braindecode model, such as `{drop_prob: 0.3}`"
    )
    eegnet: EEGNetSettings = Field(default_factory=EEGNetSettings)
    head: HeadSettings = Field(default_factory=HeadSettings)

    @property
    def has_circuit(self) -> bool:
        return self.head.kind != "linear" and self.head.control not in ("classical", "no_circuit")

    @field_validator("backbone_options")
    @classmethod
    def _typed(cls, options: dict[str, Any]) -> dict[str, Any]:
        return {name: _literal(value) for name, value in options.items()}


def _literal(value: Any) -> Any:
    """A number, truth value or word, or a list of those. A checkpoint must not be able to name a file or an import."""
    if isinstance(value, list | tuple):
        return [_literal(item) for item in value]
    if not isinstance(value, str | int | float | None):
        raise ValueError("values are numbers, words or lists.")
    if not isinstance(value, str) or re.fullmatch(r"[A-Za-z_]\w*", value):
        return {"true": True, "false": False, "none": None, "null": None}.get(str(value).lower(), value)
    if value.startswith("["):
        return _literal(yaml.load(value, yaml.BaseLoader))
    try:
        return int(value) if value.lstrip("-").isdigit() else float(value)
    except ValueError:
        raise ValueError(f'"{value}" is no number, word or list.') from None
