"""What a sweep file holds: the space to search, and how."""

import os
from typing import Any, Literal

import yaml
from pydantic import Field, field_validator

from qeegnet.errors import InputError
from qeegnet.own_code import Code, as_reference, is_reference
from qeegnet.schema import Settings, is_nothing, load_yaml
from qeegnet.settings.presets import find_file
from qeegnet.settings.yaml_files import read_yaml
from qeegnet.stored.results import Metric

MOST_TRIALS = 100_000


class SweepSettings(Settings):
    space: dict[str, Any] = Field(
        min_length=1, description="setting to a list of values, or to `{low, high, log, step}`"
    )
    settings: list[str] = Field([], description="settings that all trials share")
    sampler: Literal["tpe", "random", "grid"] = Field("tpe", description="`tpe`, `random` or `grid`")
    trials: int = Field(30, ge=1, le=MOST_TRIALS, description="trials in all, counting those of earlier starts")
    objective: Metric = Field(
        "balanced_accuracy", description="the validation metric to maximise, as a mean over folds"
    )
    prune: bool = Field(True, description="stop a trial between folds if it is below the median of the earlier ones")
    held_out: list[str] = Field([], description="subjects that the search never loads")
    seed: int = Field(0, ge=0, description="seed of the sampler")

    @field_validator("space")
    @classmethod
    def _objects_by_reference(cls, space: dict[str, Any]) -> dict[str, Any]:
        """The choices may be the user's own parts."""
        try:
            space = {name: load_yaml(given) if isinstance(given, str) else given for name, given in space.items()}
        except yaml.YAMLError:
            raise ValueError("give each setting a list such as [1, 2], or a range such as {low: 1, high: 4}.") from None
        return {
            name: [as_reference(v) if callable(v) else v for v in given] if isinstance(given, list) else given
            for name, given in space.items()
        }

    def code(self) -> dict[str, Code]:
        """The user's own parts that the space names, by their spelling there."""
        choices = [choice for given in self.space.values() if isinstance(given, list) for choice in given]
        # A choice may itself be a list, of augmentations.
        parts = [part for choice in choices for part in (choice if isinstance(choice, list) else [choice])]
        return {part: Code.named(as_reference(part)) for part in parts if is_reference(part)}


class TuneSettings(SweepSettings):
    """A search inside each fold. `tune=FILE` stands for all that a sweep file holds."""

    space: dict[str, Any] = Field({}, description="what to search in each fold's training part; `tune=FILE` gives it")
    settings: list[str] = Field([], description="defaults for the run, which its own settings overrule")
    trials: int = Field(30, ge=1, le=MOST_TRIALS, description="sets of settings that each fold and seed tries")
    held_out: list[str] = Field([], description="has no effect, since no fold's search sees its test")
    folds: int = Field(3, ge=1, le=100, description="the most inner folds; with 1, one validation part judges")

    @field_validator("space")
    @classmethod
    def _as_a_file_gives_it(cls, space: dict[str, Any]) -> dict[str, Any]:
        """As text, so that a run's config.yaml names the same search as the Python values did."""
        return load_yaml(yaml.safe_dump(space, sort_keys=False))

    @classmethod
    def from_shorthand(cls, value: Any) -> dict[str, Any] | None:
        if is_nothing(value):
            return {"space": {}, "settings": []}
        return read_sweep_file(value) if isinstance(value, str | os.PathLike) else None


def read_sweep_file(name: str | os.PathLike[str]) -> dict[str, Any]:
    """One of ours by its name, or the user's."""
    content = read_yaml(path := find_file("sweep", os.fspath(name)))
    if "parameters" in content and "method" in content:
        raise InputError(f"{path} is a sweep file for W&B. Start it with: wandb sweep {path}")
    if not content.get("space"):
        raise InputError(f"{path} has no `space`, which says what to search. `qeegnet list qeegnet` shows an example.")
    return content
