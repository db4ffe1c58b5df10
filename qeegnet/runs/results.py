"""What results.json holds, and how it is read back."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import numpy as np

from qeegnet.errors import InputError, first_line, listing

FORMAT = 1

Scores = dict[str, float | None]  # by metric; None where it is undefined


class Spread(TypedDict):
    mean: float | None
    std: float | None


Summary = dict[str, Spread]  # by metric, over folds


class FoldResult(TypedDict):
    """One fold with one seed. The counts are of cases: trials or, in a cohort, subjects."""

    name: str
    seed: int
    fit_seed: NotRequired[int]  # of its random numbers; the first release gave every fold `seed` itself
    checkpoint: str  # relative to the run folder
    n_train: int
    n_val: int
    n_test: int
    n_pretrain: int
    n_seen_of_test_subjects: int
    refitted: bool
    epoch: int | None
    val: Scores
    test: Scores
    majority: Scores  # of always answering the majority class
    majority_class: NotRequired[str]
    seconds: float
    device: NotRequired[str]
    versions: NotRequired[dict[str, str]]  # that made it


class MissingFold(TypedDict):
    name: str
    seed: int
    reason: str | None  # None if it has only not run yet


class EnsembleFold(TypedDict):
    """A fold's scores when its seeds' probabilities are averaged."""

    name: str
    test: Scores


class EnsembleResult(TypedDict):
    folds: list[EnsembleFold]
    summary: Summary


class DataDescription(TypedDict):
    n_trials: int
    subjects: list[str]
    class_counts: dict[str, int]
    ch_names: list[str]
    sfreq: float
    n_times: int
    preprocessing_order: list[str]
    aligned_on_test_trials: bool
    dropped: dict[str, int]  # trials, by reason
    notes: list[str]
    one_label_per_subject: NotRequired[bool]
    stored_trials_overlap: NotRequired[bool]  # though they have no onsets
    fingerprint: str  # of the labels and the amplitudes
    samples: NotRequired[str]  # a hash of the recordings' samples


class RunRecord(TypedDict):
    """The whole of results.json. The first release did not write what is not required."""

    format: int
    complete: bool
    settings: dict[str, Any]  # a RunSettings, as plain values
    device: NotRequired[str]  # that was chosen for its folds
    versions: dict[str, str]
    classes: list[str]
    data: DataDescription
    n_parameters: int | None
    folds: list[FoldResult]
    missing: list[MissingFold]
    summary: Summary
    majority: Summary
    ensemble: EnsembleResult | None
    leaks: NotRequired[dict[str, str]]  # what inflates the scores, by kind: "test", "validation" or "init_from"
    code: NotRequired[dict[str, str]]  # a hash of the text of each of the user's own parts
    shuffled_aurocs: NotRequired[list[float] | None]  # of a cohort, refitted on shuffled labels


def read_results(folder: Path) -> RunRecord:
    path = folder / "results.json"
    try:
        results = json.loads(path.read_bytes())
        if results["format"] <= FORMAT:
            return results
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as a run's results ({first_line(error)}). Choose another folder."
        ) from None
    raise InputError(
        f"{path} has the newer format {results['format']}, and this qeegnet reads up to {FORMAT}. Upgrade it."
    )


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


def version_warnings(results: RunRecord) -> list[str]:
    """A sentence, if the run went on after an upgrade."""
    used = [fold.get("versions", results["versions"]) for fold in results["folds"]]
    mixed = [name for name in results["versions"] if len({versions.get(name) for versions in used}) > 1]
    return [f"Its folds were made with different versions of {listing(mixed)}."] if mixed else []
