"""A sweep file: the space to search, and how."""

import itertools
import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import Field, field_validator, model_validator

from qeegnet.errors import InputError
from qeegnet.own_code import as_reference
from qeegnet.reporting.comparison import Metric
from qeegnet.runs.settings import RunRequest, RunSettings, run_request
from qeegnet.schema import Settings
from qeegnet.settings.presets import find_file
from qeegnet.settings.request import take_group
from qeegnet.settings.values import as_plain
from qeegnet.settings.yaml_files import read_yaml

_MOST_TRIALS = 100_000


class Range(Settings):
    low: float
    high: float
    log: bool = False
    step: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low > self.high or (self.log and (self.low <= 0 or self.step)):
            raise ValueError(
                "`low` must not exceed `high`; with `log` it must be positive, and there can be no `step`."
            )
        return self


class SweepSettings(Settings):
    space: dict[str, Any] = Field(
        min_length=1, description="setting to a list of values, or to `{low, high, log, step}`"
    )
    settings: list[str] = Field([], description="settings that all trials share")
    sampler: Literal["tpe", "random", "grid"] = Field("tpe", description="`tpe`, `random` or `grid`")
    trials: int = Field(30, ge=1, le=_MOST_TRIALS, description="trials in all, counting those of earlier starts")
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
        return {
            name: [as_reference(v) if callable(v) else v for v in given] if isinstance(given, list) else given
            for name, given in space.items()
        }

    def distributions(self) -> dict[str, BaseDistribution]:
        return {name: _distribution(name, given) for name, given in self.space.items()}

    def grid(self) -> list[dict[str, Any]]:
        """Every combination, in a seeded random order."""
        axes = {name: _grid_values(name, distribution) for name, distribution in self.distributions().items()}
        if math.prod(map(len, axes.values())) > _MOST_TRIALS:
            raise InputError(f"The grid has more than {_MOST_TRIALS:,} points. Thin it, or use sampler: tpe.")
        points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
        return [points[i] for i in np.random.default_rng(self.seed).permutation(len(points))]

    def sampler_for(self, number: int) -> optuna.samplers.BaseSampler:
        """Seeded by the trial, so that no two workers, and no restart, draw the same values."""
        seed = int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0])
        return optuna.samplers.TPESampler(seed=seed) if self.sampler == "tpe" else optuna.samplers.RandomSampler(seed)


def read_sweep(
    given: str | os.PathLike[str] | Mapping[str, Any], words: Sequence[Any], keywords: Mapping[str, Any] | None = None
) -> tuple[SweepSettings, RunRequest]:
    """The sweep, with what is given under `sweep.` applied, and the settings that its runs share."""
    if isinstance(given, Mapping):
        content, where = as_plain(given), ""
    else:
        path = find_file("sweep", os.fspath(given))
        content, where = read_yaml(path), f"{path}: "
        if "parameters" in content and "method" in content:
            raise InputError(f"{path} is a sweep file for W&B. Start it with: wandb sweep {path}")
    changes, words, keywords = take_group("sweep", words, keywords or {})
    try:
        sweep = SweepSettings.parse(content | as_plain(changes), "sweep.")
        run_request().with_values(dict.fromkeys(sweep.space, ""))  # to refuse a name that is no setting
        if sweep.sampler == "grid":
            sweep.grid()
        sweep.distributions()
    except InputError as error:
        raise InputError(f"{where}{error}") from None
    return sweep, run_request([*sweep.settings, *words], **keywords)


def _as_choice(value: Any) -> str:
    """Optuna stores a choice as a single value, so each is the text that the command line would take."""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "")


def _distribution(name: str, given: Any) -> BaseDistribution:
    if isinstance(given, list) and given:
        return CategoricalDistribution(list(dict.fromkeys(map(_as_choice, given))))
    if not isinstance(given, dict):
        raise InputError(f"space.{name} must be a list of values, or a range such as {{low: 1, high: 4}}.")
    try:
        span = Range.parse(given)
    except InputError as error:
        raise InputError(f"space.{name}: {error}") from None
    field = dict(RunSettings.dotted_fields()).get(name)
    if field and field.annotation in (int, int | None):
        return IntDistribution(round(span.low), round(span.high), span.log, round(span.step or 1) or 1)
    return FloatDistribution(span.low, span.high, span.log, span.step)


def _grid_values(name: str, distribution: Any) -> Sequence[Any]:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices
    if distribution.step is None:
        raise InputError(f"space.{name}: a grid needs a list of values, or a `step`.")
    count = min(round((distribution.high - distribution.low) / distribution.step) + 1, _MOST_TRIALS + 1)
    return [min(round(distribution.low + i * distribution.step, 12), distribution.high) for i in range(count)]
