"""The space of a search as Optuna takes it."""

import itertools
import json
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from pydantic import Field, model_validator

from qeegnet.errors import InputError
from qeegnet.runs.search.settings import MOST_TRIALS, SweepSettings
from qeegnet.runs.settings import RunSettings, run_request
from qeegnet.schema import Settings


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


def distributions(sweep: SweepSettings) -> dict[str, BaseDistribution]:
    """It refuses a space that cannot be searched."""
    run_request().with_values(dict.fromkeys(sweep.space, ""))  # to refuse a name that is no setting
    return {name: _distribution(name, given) for name, given in sweep.space.items()}


def grid(sweep: SweepSettings) -> list[dict[str, Any]]:
    """Every combination, in a seeded random order."""
    axes = {name: _grid_values(name, distribution) for name, distribution in distributions(sweep).items()}
    if math.prod(map(len, axes.values())) > MOST_TRIALS:
        raise InputError(f"The grid has more than {MOST_TRIALS:,} points. Thin it, or use sampler: tpe.")
    points = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    return [points[i] for i in np.random.default_rng(sweep.seed).permutation(len(points))]


def n_trials(sweep: SweepSettings) -> int:
    return min(sweep.trials, len(grid(sweep))) if sweep.sampler == "grid" else sweep.trials


def is_within_budget(sweep: SweepSettings) -> bool:
    """Whether its trials suffice for every combination."""
    with suppress(InputError):  # as a range with no step has no end of them
        return len(grid(sweep)) <= sweep.trials
    return False


def extremes(distribution: Any) -> Sequence[Any]:
    """Its choices, or its two ends."""
    return getattr(distribution, "choices", None) or (distribution.low, distribution.high)


def sampler_for(sweep: SweepSettings, number: int) -> optuna.samplers.BaseSampler:
    """Seeded by the trial, so that no two workers, and no restart, draw the same values."""
    seed = int(np.random.SeedSequence([sweep.seed, number]).generate_state(1)[0])
    return optuna.samplers.TPESampler(seed=seed) if sweep.sampler == "tpe" else optuna.samplers.RandomSampler(seed)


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
    count = min(round((distribution.high - distribution.low) / distribution.step) + 1, MOST_TRIALS + 1)
    return [min(round(distribution.low + i * distribution.step, 12), distribution.high) for i in range(count)]
