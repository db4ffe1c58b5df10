"""A sweep file: the space to search, and how."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import Field, model_validator

from qeegnet.errors import InputError
from qeegnet.reporting.comparison import Metric
from qeegnet.runs.compose import find_file, nest, read_yaml, take_group
from qeegnet.runs.settings import RunSettings
from qeegnet.schema import Settings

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


def read_sweep(name: str, words: Sequence[str]) -> tuple[SweepSettings, list[str]]:
    """The file with the words under `sweep.` applied, and the settings of its runs."""
    path = find_file("sweep", name)
    content = read_yaml(path)
    if "parameters" in content and "method" in content:
        raise InputError(f"{path} is a sweep file for W&B. Start it with: wandb sweep {path}")
    try:
        sweep, words = take_group("sweep", words, SweepSettings, content)
        nest((setting, {} if setting in ("data", "model", "split", "recipe") else "") for setting in sweep.space)
        sweep.grid() if sweep.sampler == "grid" else sweep.distributions()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return sweep, [*sweep.settings, *words]


def as_words(parameters: Mapping[str, Any]) -> list[str]:
    return [f"{name}={value}" for name, value in parameters.items()]


def _distribution(name: str, given: Any) -> BaseDistribution:
    if isinstance(given, list) and given:
        return CategoricalDistribution(
            list(
                dict.fromkeys(
                    v if isinstance(v, str) else json.dumps(v, ensure_ascii=False).replace('"', "") for v in given
                )
            )
        )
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
