"""Makes results.json from a run's outline and its folds. It needs the folder, and none of the data."""

import platform
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet import __version__
from qeegnet.atomic import write_json
from qeegnet.csv_files import read_csv, write_csv
from qeegnet.stored import Unreadable
from qeegnet.stored.results import (
    EnsembleFold,
    EnsembleResult,
    FoldResult,
    MissingFold,
    Outline,
    RunRecord,
    Scores,
    Summary,
    finished_fold,
    fold_key,
    has_plan,
    read_plan,
    read_predictions,
    read_results,
)

Test = tuple[FoldResult, np.ndarray, np.ndarray]  # with its probabilities and its targets


@cache
def versions() -> dict[str, str]:
    libraries = ("torch", "lightning", "pennylane", "numba", "numpy", "scipy", "scikit-learn", "mne", "moabb")
    found = {"qeegnet": __version__, "python": platform.python_version()}
    for name in (*libraries, "pyriemann", "optuna", "braindecode"):
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def current_results(folder: Path) -> RunRecord:
    """results.json, which is made again from the folds if it is lost or cut short."""
    try:
        return read_results(folder)
    except Unreadable:
        if not has_plan(folder):
            raise
    outline, jobs = read_plan(folder)
    found = {job: finished_fold(folder / "folds" / fold_key(*job)) for job in jobs}
    missing: list[MissingFold] = [{"name": job[0], "seed": job[1], "reason": None} for job in jobs if not found[job]]
    folds = [fold for fold in found.values() if fold]
    return write_results(folder, outline, folds, missing, gather_predictions(folder, outline["classes"], folds))


def gather_predictions(folder: Path, classes: list[str], folds: Sequence[FoldResult]) -> list[Test]:
    """Write the run's predictions.csv, and return the tests that it holds."""
    tests: list[Test] = []

    def rows() -> Iterator[dict[str, str]]:
        for fold in tested:
            own = read_predictions((folder / fold["checkpoint"]).parent, fold)
            probabilities = np.array([[row[f"p_{name}"] for name in classes] for row in own], float)
            targets = [classes.index(row["label"]) if row.get("label") else -1 for row in own]
            tests.append((fold, probabilities, np.array(targets)))
            yield from own

    if tested := [fold for fold in folds if fold["n_test"]]:
        write_csv(folder / "predictions.csv", rows())
    if windows := [
        path for fold in tested if (path := (folder / fold["checkpoint"]).with_name("windows.csv")).exists()
    ]:
        write_csv(folder / "windows.csv", (row for path in windows for row in read_csv(path)))
    return tests


def write_results(
    folder: Path,
    outline: Outline,
    folds: list[FoldResult],
    missing: list[MissingFold],
    tests: Sequence[Test] = (),
    shuffled_aurocs: list[float] | None = None,
) -> RunRecord:
    """With the `tests`, also the scores that need their predictions."""
    guesses = np.eye(len(outline["classes"]))
    guessed = [
        (fold, guesses[[outline["classes"].index(fold["majority_class"])] * len(targets)], targets)
        for fold, _, targets in tests
    ]
    results: RunRecord = {
        **outline,
        "settings": outline["settings"] | {"out": str(folder)},
        "complete": not missing,
        "versions": folds[0]["versions"] if folds else versions(),
        "folds": folds,
        "missing": missing,
        "summary": with_pooled(summarise(folds, "test"), _pooled(tests)),
        "majority": with_pooled(summarise(folds, "majority"), _pooled(guessed)),
        "ensemble": _ensemble(tests, len(outline["settings"]["seeds"])),
        "shuffled_aurocs": shuffled_aurocs,
    }
    write_json(folder / "results.json", results)
    return results


def _pooled(tests: Sequence[Test]) -> Scores:
    """The scores over all folds at once, where some fold tests a single class."""
    if all(len(set(targets.tolist()) - {-1}) != 1 for *_, targets in tests):
        return {}
    from qeegnet.training.metrics import pooled_scores

    return pooled_scores([(fold["seed"], probabilities, targets) for fold, probabilities, targets in tests])


def _ensemble(tests: Sequence[Test], n_seeds: int) -> EnsembleResult | None:
    """The scores when each fold's seeds' probabilities are averaged."""
    by_fold = defaultdict(list)
    for test in tests:
        by_fold[test[0]["name"]].append(test)
    averaged = {
        name: (0, np.mean([probabilities for _, probabilities, _ in members], axis=0), members[0][2])
        for name, members in by_fold.items()
        if len(members) == n_seeds > 1
    }
    if not averaged:
        return None
    from qeegnet.training.metrics import pooled_scores, score

    folds: list[EnsembleFold] = [{"name": name, "test": score(*test[1:])} for name, test in averaged.items()]
    return {"folds": folds, "summary": with_pooled(summarise(folds, "test"), pooled_scores(list(averaged.values())))}


def summarise(folds: Sequence[Mapping[str, Any]], part: str) -> Summary:
    """Each metric's mean and (population) standard deviation over the folds where it is defined."""
    summary: Summary = {}
    for metric in folds[0][part] if folds else ():
        values = [fold[part][metric] for fold in folds if fold[part][metric] is not None]
        summary[metric] = {
            "mean": float(np.mean(values)) if values else None,
            "std": float(np.std(values)) if values else None,
        }
    return summary


def with_pooled(summary: Summary, pooled: Scores) -> Summary:
    """A score over all folds at once has no spread over them."""
    return summary | {metric: {"mean": value, "std": None} for metric, value in pooled.items()}
