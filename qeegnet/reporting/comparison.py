"""Compares runs, and says in a sentence what each comparison shows."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, Literal, TypedDict, cast

import numpy as np
from pydantic import Field

from qeegnet.errors import counted, listing
from qeegnet.reporting import statistics
from qeegnet.reporting.scores import Run
from qeegnet.reporting.statistics import ALPHA, Outcome
from qeegnet.runs.results import Summary
from qeegnet.schema import Settings

FORMAT = 1
ENOUGH = 6  # with fewer pairs, no test that does without normality can reach 5%

Metric = Literal["accuracy", "balanced_accuracy", "f1", "macro_f1", "precision", "recall", "auroc", "kappa"]


class CompareSettings(Settings):
    metric: Metric = Field(
        "balanced_accuracy", description="what the tests compare; a cohort of two classes always uses `auroc`"
    )
    test: Literal["auto", "t", "wilcoxon", "permutation"] = Field(
        "auto", description="for subjects: `auto` (by Shapiro-Wilk), `t`, `wilcoxon` or `permutation`"
    )
    correction: Literal["holm", "bonferroni", "none"] = Field("holm", description="`holm`, `bonferroni` or `none`")


class PairTest(TypedDict):
    """Model `a` against model `b`, over `n` subjects or folds. A positive difference is in favour of `a`."""

    family: str  # the question that it belongs to; p-values are corrected within one
    a: str
    b: str
    n: int
    test: str
    difference: float
    interval: tuple[float, float] | None
    p: float | None
    d: float | None
    p_adjusted: float | None
    verdict: str  # "better", "worse" or "not distinguishable"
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
    models: dict[str, ModelScores]
    chance: Chance | None
    comparisons: list[PairTest]
    verdicts: list[str]  # whether each circuit helped
    warnings: list[str]
    published: dict[str, dict[str, float]]  # a study's quoted figures, by model and metric


def headlines(comparison: ComparisonRecord) -> list[str]:
    """Whether the circuits helped, and how each model compares with the first or, if it is alone, with guessing."""
    tests, first = comparison["comparisons"], next(iter(comparison["models"]))
    chosen = [test for test in tests if test["family"] == "models" and test["b"] == first]
    return [
        *comparison["verdicts"],
        *(test["sentence"] for test in chosen or [t for t in tests if t["family"] == "majority"]),
    ]


def metric_name(metric: str) -> str:
    return {"auroc": "AUROC", "f1": "F1", "macro_f1": "macro F1"}.get(metric, metric.replace("_", " "))


def compare_runs(
    runs: Sequence[Run], controls: Mapping[str, Sequence[str]], settings: CompareSettings
) -> ComparisonRecord:
    """What comparison.json holds. `controls` names each model's controls among the runs."""
    design, by_name = runs[0].design, {run.name: run for run in runs}
    metric = "auroc" if design == "cohort" else settings.metric
    tests: list[PairTest] = []
    for family, pairs in _families(runs, controls):
        outcomes = [(a, b, *_test(by_name[a], by_name[b], metric, settings.test)) for a, b in pairs]
        adjusted = statistics.adjust(
            [1 if outcome.p is None else outcome.p for *_, outcome in outcomes], settings.correction
        )
        for (a, b, n, outcome), p in zip(outcomes, adjusted, strict=True):
            found = {
                "family": family,
                "a": a,
                "b": b,
                "n": n,
                **outcome._asdict(),
                "p_adjusted": None if outcome.p is None else p,
            }
            tests.append(cast(PairTest, found | _judge(found, metric, "fold" if design == "folds" else "subject")))
    return {
        "format": FORMAT,
        "complete": all(run.results["complete"] for run in runs),
        "settings": settings.plain(),
        "metric": metric,
        "design": design,
        "controls": {name: list(names) for name, names in controls.items()},
        "models": {run.name: _describe(run, metric) for run in runs},
        "chance": _chance(runs[0]),
        "comparisons": tests,
        "verdicts": [_circuit_verdict(name, tests) for name in controls],
        "warnings": [warning for run in runs if not run.guessing for warning in run.warnings()],
        "published": {},
    }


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


def _test(a: Run, b: Run, metric: str, test: str) -> tuple[int, Outcome]:
    first, second = a.scores(metric).align(b.scores(metric), "inner")
    if not len(first):
        return 0, Outcome("no test", 0.0, None, None)
    if a.design == "cohort":
        positive = a.positive()[first.index].to_numpy()
        if positive.all() or not positive.any():
            return len(first), Outcome("no test", 0.0, None, None)
        if b.is_baseline:
            return len(first), statistics.label_permutation_test(first.to_numpy(), positive)
        return len(first), statistics.delong_test(first.to_numpy(), second.to_numpy(), positive)
    if a.design == "folds":
        return len(first), statistics.corrected_t_test((first - second).to_numpy(), a.test_to_train)
    return len(first), statistics.paired_test((first - second).to_numpy(), test)


def _judge(found: Mapping[str, Any], metric: str, unit: str) -> dict[str, Any]:
    a, n, p, difference = found["a"], found["n"], found["p_adjusted"], found["difference"]
    b = "the majority class" if found["family"] == "majority" else found["b"]
    if found["test"] == "no test":
        return {
            "verdict": "not distinguishable",
            "too_few": True,
            "sentence": f"{a} and {b} have no test scores to compare.",
        }
    verdict = (
        ("better" if difference > 0 else "worse") if p is not None and p < ALPHA and n > 2 else "not distinguishable"
    )
    details = [f"95% interval {found['interval'][0]:+.3f} to {found['interval'][1]:+.3f}"] if found["interval"] else []
    if p is not None:
        details.append(
            f"{found['test']}, {'corrected ' * (p != found['p'])}p {'< 0.001' if p < 0.001 else f'= {p:.3f}'}"
        )
    sentence = (
        f"{a} is {verdict} {'from' if verdict.startswith('not') else 'than'} {b}: {metric_name(metric)} "
        f"{difference:+.3f} over {counted(n, unit)}" + f" ({'; '.join(details)})" * bool(details) + "."
    )
    if too_few := (n < ENOUGH and unit == "subject") or n < 3:
        caveat = (
            f"There are too few {unit}s to tell."
            if verdict.startswith("not")
            else f"With so few {unit}s, this rests on normality."
        )
        sentence += " " + caveat
    return {"verdict": verdict, "too_few": too_few, "sentence": sentence}


def _circuit_verdict(name: str, tests: Sequence[Mapping[str, Any]]) -> str:
    own = [test for test in tests if test["family"] == f"controls of {name}"]
    beaten, lost = ([test["b"] for test in own if test["verdict"] == verdict] for verdict in ("better", "worse"))
    if len(beaten) == len(own):
        return f"The circuit of {name} helped: the model is better than all of its controls."
    if lost:
        return f"The circuit of {name} did not help: the model is worse than {listing(lost)}."
    found = (
        f"better than {listing(beaten)}, but not distinguishable from its other controls"
        if beaten
        else f"not distinguishable from any of its {len(own)} controls"
    )
    caveat = " There are too few subjects to rule out a difference." * any(test["too_few"] for test in own)
    return f"There is no evidence that the circuit of {name} helped: the model is {found}.{caveat}"


def _describe(run: Run, metric: str) -> ModelScores:
    scores, folds = run.scores(metric), run.results["folds"]
    spread: dict[str, Any] = {}
    if len(scores) and run.design != "cohort":
        spread = statistics.describe(scores.to_numpy())
        if run.design == "folds":  # a bootstrap would take them for independent
            spread["interval"] = statistics.corrected_t_test(scores.to_numpy(), run.test_to_train).interval
    elif len(scores) and run.positive().nunique() == 2:
        values = scores.to_numpy() * (not run.is_baseline)  # class shares that vary by fold are no ranking
        outcome = statistics.delong_test(values, np.zeros(len(scores)), run.positive()[scores.index].to_numpy())
        spread = {
            "mean": 0.5 + outcome.difference,
            "interval": outcome.interval and np.add(0.5, outcome.interval).clip(0, 1).tolist(),
        }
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
        "n_parameters": run.results["n_parameters"],
        "seconds": float(np.mean([fold["seconds"] for fold in folds])) if folds else None,
    }


def _chance(run: Run) -> Chance | None:
    """For a typical subject's or fold's test, or for a whole cohort."""
    table = run.predictions
    if not len(table):
        return None
    first_seed = table[table["seed"] == table["seed"].iloc[0]]
    sizes = first_seed.groupby(["fold"] if run.design == "folds" else ["subject", "fold"]).size()
    n = table["subject"].nunique() if run.settings.data.unit == "subject" else int(sizes.median())
    return {"n": n, "accuracy": statistics.chance_level(n, float(table["target"].value_counts(normalize=True).max()))}
