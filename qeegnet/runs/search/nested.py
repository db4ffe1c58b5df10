"""`tune`: a search inside one fold's training part. Only its winner meets the fold's test."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import optuna
import torch

from qeegnet.data.splitting.folds import inner_folds
from qeegnet.errors import InputError, RunError, reason_for
from qeegnet.fitting.fitter import Fit
from qeegnet.fitting.kinds import fitter_for
from qeegnet.own_code import using
from qeegnet.quantum.remote import is_remote
from qeegnet.runs.plan import Job, Plan, make_plan
from qeegnet.runs.search import space
from qeegnet.runs.search.settings import TuneSettings
from qeegnet.runs.search.study import SharedStudy, best_of, lags_behind, quiet
from qeegnet.runs.settings import RunSettings
from qeegnet.settings.request import Request
from qeegnet.settings.values import flatten
from qeegnet.stored.results import Tuned
from qeegnet.training.checks import applicable


def require_searchable(plan: Plan) -> None:
    """Before any training: each choice, and each end of a range, is a value that its setting takes."""
    if any(map(is_remote, plan.fitter.backends)) or any(
        name.endswith(".backend") for name in plan.settings.search.space
    ):
        raise InputError("tune runs on simulators alone. Tune without a back end, and predict with the one you want.")
    try:
        space.n_trials(plan.settings.search)
        for name, distribution in space.distributions(plan.settings.tune).items():
            for value in space.extremes(distribution) if name in plan.settings.search.space else ():
                settings_with(plan.settings, {name: value})
    except InputError as error:
        raise InputError(f"tune: {error}") from None


def settings_with(settings: RunSettings, parameters: dict[str, Any]) -> RunSettings:
    """With these values in place of a search."""
    values = settings.plain() | {"tune": {}, "model": settings.model.plain() | {"preset": "qeegnet"}}
    own, pairs = flatten(values, RunSettings), dict[str, Any]()
    for name, value in parameters.items():  # one entry of a mapping leaves its others as they are
        whole = name.rpartition(".")[0]
        pairs |= {
            f"{whole}.{key}": item for key, item in (own.get(whole) or {}).items() if f"{whole}.{key}" not in pairs
        }
        pairs[name] = value
    found = Request(RunSettings, (values,)).with_values(pairs).compose()
    model = found.model.with_changes(preset=settings.model.preset)  # a control's is the name of no file
    return found.with_changes(model=model, recipe=applicable(found.recipe)[0])


def plan_with(plan: Plan, job: Job, settings: RunSettings, device: torch.device) -> Plan:
    """The plan for these settings, in which the job tests the same cues."""
    if settings.data.plain() == plan.settings.data.plain():
        fitter = fitter_for(settings, plan.data, plan.fitter.start, device)
        fitter.trial_table = plan.fitter.trial_table
        return replace(plan, settings=settings, fitter=fitter)
    other = replace(make_plan(settings), device=plan.device)
    other.fitter.trial_table = None  # the run folder holds that of other trials
    if other.folds.names != plan.folds.names or other.tested(job.position) != plan.tested(job.position):
        raise InputError("With these settings the fold would test other trials.")
    return other


def inner_scores(plan: Plan, job: Job, search: TuneSettings, device: torch.device) -> Iterator[float]:
    """The objective in each inner fold, in turn. No model learns from the part that scores it."""
    from qeegnet.training.metrics import one_score

    outer, fitter = plan.fold(job), plan.fitter
    for cases in inner_folds(outer.cases, plan.folds, search.folds):
        fit = Fit(replace(outer, cases=cases), plan.fit_seed(job), device)
        with fitter.seeded(fit):
            checkpoint = fitter.fit(fit).validated
            predictor = fitter.share_features(checkpoint.predictor(device))
            probabilities = predictor.predict_proba(fitter.inputs(cases.val, checkpoint))
        yield one_score(search.objective, *plan.data.scored(cases.val, probabilities)[1:])


def tuned(plan: Plan, job: Job, folder: Path, device: torch.device) -> tuple[Plan, Tuned]:
    """The plan with the settings that this job's search chooses. It goes on from what `folder` holds."""
    search = plan.settings.search
    # Each fold draws its own values, so that no one draw's luck reaches them all. Models get the same ones.
    search = search.with_changes(seed=zlib.crc32(f"{search.seed} {job.key}".encode()))
    if is_whole := space.is_within_budget(search):
        search = search.with_changes(sampler="grid")
    if plan.settings.transfer.trials == 0:
        raise InputError("With transfer.trials=0 a fold has no trials to tune on. Drop one of the two.")
    known: dict[str, list[float]] = {}  # by the values that were tried, which a sampler may draw again

    def score(trial: optuna.Trial) -> float | None:
        values, key = list[float](), repr(trial.params)
        try:
            settings = settings_with(plan.settings, trial.params).for_search()
            for value in known.get(key) or inner_scores(plan_with(plan, job, settings, device), job, search, device):
                if values and lags_behind(trial, float(np.mean(values)), len(values)):
                    return None
                values += [value] if np.isfinite(value) else []
        except (InputError, RunError, OSError):
            raise
        except Exception as error:  # it fails this trial, as it would fail a fold
            raise RunError(reason_for(error)) from error
        if not values:
            raise RunError(f"Its validation {search.objective} is undefined.")
        known[key] = values
        return float(np.mean(values))

    folder.mkdir(exist_ok=True)
    with using(plan.code.values()):
        study = SharedStudy(folder, search)
        study.work(score, lambda: None)
        study.write_table()
        if (best := best_of(trials := study.trials())) is None:
            raise RunError(f"no trial of its search finished. The first failed so: {trials[0]['reason']}")
        with quiet():
            winner = plan_with(plan, job, settings_with(plan.settings, best["parameters"]), device)
    return winner, {
        "parameters": best["parameters"],
        "value": best["value"],
        "n_trials": len(trials),
        "tried_all": is_whole,
        "n_failed": sum(trial["state"] == "failed" for trial in trials),
        "n_inner_folds": len(inner_folds(winner.fold(job).cases, winner.folds, search.folds)),
        "n_parameters": winner.fitter.n_parameters,
    }
