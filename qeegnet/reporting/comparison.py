"""Compares runs: every pair that answers a question, with its test and its verdict."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from statistics import median_low
from typing import Annotated, Any, Literal, TypedDict, cast

import numpy as np
from pydantic import Field

from qeegnet.errors import counted, listing
from qeegnet.models.circuits import is_head_alone
from qeegnet.own_code import is_reference
from qeegnet.reporting import statistics
from qeegnet.reporting.designs import Design, design_of
from qeegnet.reporting.scores import Run
from qeegnet.reporting.verdicts import below_chance, blocked_verdict, circuit_verdicts, judge
from qeegnet.schema import Settings
from qeegnet.stored import FORMAT
from qeegnet.stored.results import Metric, Summary


class CompareSettings(Settings):
    metric: Metric = Field(
        "balanced_accuracy", description="what models are compared by; with `data.unit=subject`, always `auroc`"
    )
    test: Literal["auto", "t", "wilcoxon", "permutation"] = Field(
        "t", description="for subjects: `t`, `wilcoxon`, `permutation`, or `auto` to choose by Shapiro-Wilk"
    )
    correction: Literal["holm", "bonferroni", "none"] = Field("holm", description="`holm`, `bonferroni` or `none`")
    pause: float = Field(0, ge=0, description="seconds between two decisions, for the information transfer rate")
    circuits: Annotated[list[str], Field(min_length=1)] | None = Field(
        None, description="limits `--controls` to the circuits of these names, or inside the modules of these names"
    )


class PairTest(TypedDict):
    """Model `a` against model `b`, over `n` subjects or folds. A positive difference is in favour of `a`."""

    family: str  # the question that it belongs to; p-values are corrected within one
    a: str
    b: str
    metric: str  # against guessing, balanced accuracy unless the comparison's is AUROC
    n: int
    test: str
    difference: float
    interval: tuple[float, float] | None
    p: float | None
    d: float | None
    detectable: float | None  # the smallest true difference that this study finds with a chance of 80%
    p_adjusted: float | None
    verdict: str  # "better", "worse", "not distinguishable" or "no verdict"
    too_few: bool
    sentence: str


class ModelScores(TypedDict):
    """`mean` to `scores` are about the compared metric, over subjects or folds."""

    complete: bool
    summary: Summary
    ensemble: Summary | None
    mean: float | None
    sd: float | None
    median: float | None
    trimmed_mean: float | None
    interval: Sequence[float] | None
    scores: dict[str, float]
    n_parameters: int | None
    seconds: float | None  # per fold
    bits: float | None  # of information in one decision
    bits_per_minute: float | None


class Cell(TypedDict):
    """A model's place in a grid."""

    model: str  # that it is a variant of
    values: dict[str, Any]  # of the varied settings


class Chance(TypedDict):
    """The accuracy that guessing exceeds in at most 5% of tests of `n` cases."""

    n: int
    accuracy: float


class ComparisonRecord(TypedDict):
    """The whole of comparison.json."""

    format: int
    complete: bool
    settings: dict[str, Any]  # a CompareSettings, as plain values
    metric: str
    design: str
    controls: dict[str, list[str]]  # each model's, by name
    replaced: dict[str, list[str]]  # the circuits that each model's controls replace, unless that is a lone head's
    models: dict[str, ModelScores]
    chance: Chance | None
    comparisons: list[PairTest]
    verdicts: list[str]  # whether each circuit helped
    warnings: list[str]
    published: dict[str, dict[str, float]]  # a study's quoted figures, by model and metric
    grid: dict[str, Cell]
    folders: dict[str, str]  # of its runs, relative to its own, if it did not train them


def headlines(comparison: ComparisonRecord) -> list[str]:
    """Whether the circuits helped, and the sentences of the leading tests."""
    return [*comparison["verdicts"], *(test["sentence"] for test in leading_tests(comparison))]


def leading_tests(comparison: ComparisonRecord) -> list[PairTest]:
    """Each model against the first or, if it is alone, against guessing."""
    tests, first = comparison["comparisons"], next(iter(comparison["models"]))
    chosen = [test for test in tests if test["family"] == "models" and test["b"] == first]
    return chosen or [test for test in tests if test["family"] == "majority"]


def variant_of(name: str, comparison: ComparisonRecord) -> str:
    """The model whose grid has a cell of this name, or else the name itself."""
    return comparison["grid"][name]["model"] if name in comparison["grid"] else name


def design_for(runs: Sequence[Run], settings: Mapping[str, Any]) -> Design:
    """That of the run that has got furthest. `settings` are a CompareSettings, as plain values."""
    return design_of(max(runs, key=lambda run: len(run.predictions)), settings["metric"], settings["test"])


def compare_runs(
    runs: Sequence[Run], controls: Mapping[str, Sequence[str]], settings: CompareSettings
) -> ComparisonRecord:
    """What comparison.json holds. `controls` names each model's controls among the runs."""
    design = design_for(runs, settings.plain())
    by_name = {run.name: run for run in runs}
    tests: list[PairTest] = []
    for family, pairs in _families(runs, controls):
        used = design.against_guessing() if family == "majority" else design
        estimates = [used.estimate(by_name[a], by_name[b]) for a, b in pairs]
        p_values = [estimate.outcome.p for estimate in estimates if estimate.outcome.p is not None]
        # Each control answers a question of its own.
        adjusted = iter(statistics.adjust(p_values, "none" if family.startswith("controls") else settings.correction))
        for (a, b), estimate in zip(pairs, estimates, strict=True):
            p = None if estimate.outcome.p is None else next(adjusted)
            found = {
                "family": family,
                "a": a,
                "b": b,
                "metric": used.metric,
                "n": estimate.n,
                **estimate.outcome._asdict(),
                "p_adjusted": p,
            }
            verdict = judge(a, "the majority class" if family == "majority" else b, estimate, p, used)
            tests.append(cast(PairTest, found | verdict))
    replaced = {
        name: (by_name[names[-1]].census or {"controlled": []})["controlled"]
        for name, names in controls.items()
        if names and not is_head_alone(by_name[name].census)
    }
    return {
        "format": FORMAT,
        "complete": all(run.results["complete"] for run in runs),
        "settings": settings.plain(),
        "metric": design.metric,
        "design": design.name,
        "controls": {name: list(names) for name, names in controls.items()},
        "replaced": replaced,
        "models": {run.name: _describe(run, design, settings.pause) for run in runs},
        "chance": _chance(runs[0], design),
        "comparisons": tests,
        "verdicts": [
            sentence
            for name in controls
            for sentence in _verdicts(by_name[name], replaced.get(name), tests, design.metric)
        ],
        "warnings": _warnings(runs, design) + below_chance(tests),
        "published": {},
        "grid": {},
        "folders": {},
    }


def _verdicts(run: Run, replaced: Sequence[str] | None, tests: Sequence[PairTest], metric: str) -> list[str]:
    if blocked := blocked_verdict(run.name, run.census):
        return [blocked]
    sentences = circuit_verdicts(run.name, tests, metric, replaced or ())
    if run.census is None and is_reference(run.settings.model.backbone):
        sentences.append(f"The controls of {run.name} replace its head's circuit, and none that its backbone may hold.")
    elif (
        replaced
        and run.census
        and (kept := [one["name"] for one in run.census["circuits"] if one["name"] not in replaced])
    ):
        sentences.append(f"The controls of {run.name} keep {listing(kept, 12)} in place.")
    return sentences


def _warnings(runs: Sequence[Run], design: Design) -> list[str]:
    """What holds for several runs alike, as a leak does, is said once."""
    found: dict[str, list[str]] = {}
    for run in runs:
        for warning in () if run.guessing else run.warnings():
            text = warning.removeprefix(f"{run.name}: ")
            found.setdefault(text, []).extend([run.name] * (text != warning and not run.is_baseline))
    n_models = sum(not run.is_baseline for run in runs)
    warnings = [f"{listing(names)}: {text}" if 0 < len(names) < n_models else text for text, names in found.items()]
    if design.name == "subjects" and (n := runs[0].predictions["subject"].nunique() - len(design.scores(runs[0]))):
        warnings.append(f"The tests leave out {counted(n, 'subject')} whose test trials are all of one class.")
    return warnings


def _families(
    runs: Sequence[Run], controls: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    """Each family answers one question, and p-values are corrected within it."""
    derived = {name for names in controls.values() for name in names}
    named = [run.name for run in runs if not run.is_baseline and run.name not in derived]
    yield "models", [(b, a) for a, b in combinations(named, 2)]
    for name, names in controls.items():
        yield f"controls of {name}", [(name, control) for control in names]
    yield "majority", [(name, run.name) for run in runs if run.is_baseline for name in named]


def _describe(run: Run, design: Design, pause: float) -> ModelScores:
    scores, folds, own = design.scores(run), run.results["folds"], design.estimate(run)
    spread = statistics.describe(scores.to_numpy()) if len(scores) and design.name != "cohort" else {}
    if own.n:
        spread["mean"] = own.outcome.difference
    if own.outcome.interval:
        spread["interval"] = np.clip(own.outcome.interval, -1 if design.metric == "kappa" else 0, 1).tolist()
    bits = _bits(run)
    sizes = [fold["tuned"]["n_parameters"] for fold in folds if "tuned" in fold] or [run.results["n_parameters"]]
    return {
        "complete": run.results["complete"],
        "summary": run.summary,
        "ensemble": run.results["ensemble"]["summary"] if run.results["ensemble"] else None,
        "mean": spread.get("mean"),
        "sd": spread.get("sd"),
        "median": spread.get("median"),
        "trimmed_mean": spread.get("trimmed_mean"),
        "interval": spread.get("interval"),
        "scores": {str(name): score for name, score in scores.items()},
        "n_parameters": median_low([size for size in sizes if size]) if any(sizes) and not run.guessing else None,
        "seconds": float(np.mean([fold["seconds"] for fold in folds])) if folds else None,
        "bits": bits,
        "bits_per_minute": None if bits is None else 60 * bits / (run.decision_seconds + pause),
    }


def _bits(run: Run) -> float | None:
    """The mean over the people of what their balanced accuracy transmits."""
    if run.is_cohort or run.is_baseline or not len(run.predictions):
        return None
    table = run.predictions.assign(hit=run.probabilities().argmax(1) == run.columns.targets)
    recalls = table.groupby(["subject", "target"])["hit"].mean().unstack().dropna()
    return (
        float(statistics.wolpaw_bits(recalls.mean(axis=1).to_numpy(), len(run.classes)).mean())
        if len(recalls)
        else None
    )


def _chance(run: Run, design: Design) -> Chance | None:
    """For a typical subject's or fold's test, or for a whole cohort."""
    table = run.predictions
    if not len(table):
        return None
    first_seed = table[table["seed"] == table["seed"].iloc[0]]
    sizes = first_seed.groupby(["fold"] if design.name == "folds" else ["subject", "fold"]).size()
    if run.is_within_subject:
        sizes = first_seed.groupby("subject").size() / run.settings.split.repeats
    n = table["subject"].nunique() if design.name == "cohort" else int(sizes.median())
    return {"n": n, "accuracy": statistics.chance_level(n, float(table["target"].value_counts(normalize=True).max()))}
