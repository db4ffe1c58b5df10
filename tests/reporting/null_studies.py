"""Studies in which no model is better than another, through our own splits, fits and tests.

Each study has four arms on simulated trials. Two learn from pure noise. Two are equally good: they have the same
classifier, on channels that carry the same effect, or with other seeds. Nothing is written to disk.

    python -m tests.reporting.null_studies [STUDIES] [DESIGN ...]    prints the table of docs/comparing.md
"""

import sys
import warnings
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from sklearn import config_context

from qeegnet.fitting import pipeline as pipelines
from qeegnet.reporting.comparison import CompareSettings, compare_runs
from qeegnet.reporting.scores import Run
from qeegnet.runs.plan import make_plan
from qeegnet.runs.search import nested
from qeegnet.runs.settings import compose
from qeegnet.stored import SPLIT_RULES
from qeegnet.training.datasets import array_recording, preprocessed
from qeegnet.training.metrics import score

FIXED = ("split=fixed_subjects", "split.test_subjects=[1,2,3,4,5,6,7,8]", "model.classifier=random_forest")
COHORT = ("data.unit=subject", "split=kfold")

# Subjects (of a cohort, in each group), sessions, trials per session, and settings.
DESIGNS = {
    "loso": (9, 1, 40, ("split=loso",)),
    "cross_session": (9, 2, 30, ("split=cross_session",)),
    "within_subject": (6, 1, 30, ("split=within_subject", "split.n_folds=3")),
    "tune": (6, 1, 30, ("split=loso", "tune.space.model.top_features=[1,2,4]", "tune.sampler=grid", "tune.folds=1")),
    "repeated_kfold": (4, 1, 40, ("split=kfold", "split.repeats=2")),
    "fixed_one_seed": (12, 1, 40, FIXED),
    "fixed_three_seeds": (12, 1, 40, (*FIXED, "seeds=0,1,2")),
    "one_subject": (1, 2, 150, ("split=cross_session",)),
    "cohort_equal": ((20, 20), 1, 2, (*COHORT, "model.classifier=naive_bayes")),
    "cohort_unequal": ((28, 12), 1, 2, (*COHORT, "model.classifier=naive_bayes")),
    "cohort_equal_no_refits": ((20, 20), 1, 2, (*COHORT, "split.repeats=2")),
    "cohort_unequal_no_refits": ((28, 12), 1, 2, (*COHORT, "split.repeats=2")),
}


@cache
def settings_of(*words):
    return compose(["data=files", "model.features=time_statistics", "model.classifier=lda", "model.n_trees=3", *words])


def simulate(design, rng):
    """The labels and ids of a study's trials, and a function that draws one channel with a given effect."""
    subjects, n_sessions, n_trials, _ = DESIGNS[design]
    n_subjects, is_cohort = np.sum(subjects), isinstance(subjects, tuple)
    subject = np.repeat(np.arange(n_subjects), n_sessions * n_trials)
    session = np.arange(len(subject)) // n_trials % n_sessions
    y = (subject >= subjects[0]).astype(int) if is_cohort else np.arange(len(subject)) % 2

    traits = rng.normal(0, 0.3, (2, n_subjects)) if design == "repeated_kfold" else None

    def channel(effect, rng=rng):
        """Subjects differ in their level, and in the size of their effect.

        K-fold's claim is about these very people, so there the channels must be equally good for each of them.
        """
        level, spread = rng.normal(0, 0.3, (2, n_subjects)) if traits is None else traits
        size = effect * (1 + spread * (n_subjects > 1))
        return 10 * (rng.normal(size=(len(y), 1, 16)) + (level[subject] + size[subject] * y)[:, None, None])

    return {"y": y, "subject": subject + 1, "session": session, "sfreq": 16}, channel


def run_in_memory(name, plan, refits=False, other_seeds=0, columns=slice(None)):
    """As `train` does it, less the checkpoints. It learns from these `columns` of the features."""
    settings, table, y, folds, tables = plan.settings, plan.data.cases.table, plan.data.targets, [], []
    X, blocks = plan.fitter.features[:, columns], plan.data.blocks
    for job in plan.jobs:
        fold, seed = plan.folds[job.position], job.seed
        known = np.union1d(fold.train, fold.val)
        model = winner(plan, job).model if settings.search.space else settings.model
        pipeline = pipelines.fit_pipeline(model, plan.fitter.shape, X[known], y[known], seed + other_seeds)
        probabilities, guess = pipeline.predict_proba(X[fold.test]), np.bincount(y[known]).argmax()
        sizes = dict(zip(("n_train", "n_val", "n_test"), map(len, fold[1:]), strict=True))
        scores = score(probabilities, y[fold.test])
        folds.append({"name": fold.name, "seed": seed, **sizes, "n_pretrain": 0, "test": scores, "majority": scores})
        places = {
            column: table[column][fold.test] for column in ("subject", "session", "file", "trial", "onset", "cue")
        }
        places |= {"fold": fold.name, "seed": seed, "target": y[fold.test], "guess": guess}
        places |= {} if blocks is None else {"block": blocks[fold.test]}
        tables.append(pd.DataFrame(dict(enumerate(probabilities.T)) | places))
    results = {"settings": None, "classes": plan.data.classes, "data": plan.description, "leaks": plan.leaks}
    results |= {"complete": True, "missing": [], "versions": {}, "ensemble": None, "n_parameters": None}
    results["audited"] = SPLIT_RULES
    results |= {"folds": [fold | {"seconds": 0, "fit_seed": None, "versions": {}} for fold in folds]}
    run = Run(
        name,
        Path(),
        results
        | {"shuffled_aurocs": plan.fitter.shuffled_aurocs(len(plan.folds), settings.seeds[0], 1e6) if refits else None},
    )
    run.settings, run.predictions = settings, pd.concat(tables, ignore_index=True)
    return run


def winner(plan, job):
    """As a fold's search chooses it, less Optuna's journal."""
    search, cpu = plan.settings.search, torch.device("cpu")

    def objective(settings):
        return np.mean(list(nested.inner_scores(nested.plan_with(plan, job, settings, cpu), job, search, cpu)))

    candidates = [plan.settings.model.with_changes(top_features=int(n)) for n in search.space["model.top_features"]]
    return max((plan.settings.for_search().with_changes(model=model) for model in candidates), key=objective)


def guessing(run):
    majority = run.majority()
    majority.settings, majority.predictions = run.settings, run.predictions.copy()
    majority.predictions[[0, 1]] = np.eye(2)[run.predictions.guess]
    return majority


def study(design, seed, effects, shared_noise=False):
    """The comparison of two arms whose channels carry these effects."""
    arrays, channel = simulate(design, np.random.default_rng([seed, *(round(100 * effect) for effect in effects)]))
    settings = settings_of(*DESIGNS[design][3])
    settings = settings.with_changes(split=settings.split.with_changes(seed=seed))
    by_seed = design.startswith("fixed") and effects[0] == effects[1] > 0  # the very same model, but for its seeds
    first = channel(effects[0])
    channels = [first, first if by_seed else channel(effects[1])]
    if shared_noise:
        channels = [channel(effect, np.random.default_rng(seed)) for effect in effects]
    runs = [
        run_in_memory(
            name,
            make_plan(settings, preprocessed(array_recording(arrays | {"X": X}), settings.data)),
            "no_refits" not in design,
            1000 * (2 * seed + i),
        )
        for i, (name, X) in enumerate(zip("ab", channels, strict=True))
    ]
    return compare_runs([*runs, guessing(runs[0])], {}, CompareSettings(correction="none"))


def error_rates(design, n_studies):
    """For each question, the share of studies that declare a difference, and of intervals that cover the truth.

    Also the share that get a verdict at all.
    """
    found = defaultdict(list)

    def note(question, test):
        covers = np.nan if test["interval"] is None else test["interval"][0] <= 0 <= test["interval"][1]
        found[question].append([test["verdict"] in ("better", "worse"), covers, test["verdict"] != "no verdict"])

    with warnings.catch_warnings(action="ignore"), config_context(assume_finite=True, skip_parameter_validation=True):
        for seed in range(n_studies):
            noise = study(design, seed, (0, 0))
            note("noise against guessing", noise["comparisons"][1])
            note("two models of noise", noise["comparisons"][0])
            note("two equal models", study(design, seed, (0.4, 0.4))["comparisons"][0])
    return {
        question: pd.DataFrame(rows, None, ["declared", "covered", "judged"], float).mean()
        for question, rows in found.items()
    }


if __name__ == "__main__":
    pipelines.MOST_SHUFFLES = 20  # the fewest that a run makes, and so the hardest case
    for design in sys.argv[2:] or DESIGNS:
        rates = error_rates(design, int(sys.argv[1]) if sys.argv[1:] else 400).values()
        cells = [f"{rate.declared:.1%} / {rate.covered:.1%}" if rate.judged else "no verdict" for rate in rates]
        print(f"| {design} | {' | '.join(cells)} |", flush=True)
