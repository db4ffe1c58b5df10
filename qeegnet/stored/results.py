"""What a run folder's files hold, and how they are read back.

plan.json is written once, before any fold. Each fold ends by writing its result.json. results.json gathers the two,
and so can be made again from them.
"""

import io
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NotRequired, TypedDict, cast

import numpy as np

from qeegnet.atomic import write_bytes, write_json
from qeegnet.csv_files import read_csv, write_csv
from qeegnet.errors import InputError, listing
from qeegnet.file_names import safe_name
from qeegnet.models.circuits import Census
from qeegnet.stored import FORMAT, Unreadable, read_record, require_known_format, upgrade
from qeegnet.stored.checkpoint import require_whole

Metric = Literal["accuracy", "balanced_accuracy", "f1", "macro_f1", "precision", "recall", "auroc", "kappa"]
History = list[dict[str, Any]]  # a row of metrics for each epoch, or for each start of an optimiser
Scores = dict[str, float | None]  # by metric; None where it is undefined


class Spread(TypedDict):
    mean: float | None
    std: float | None


Summary = dict[str, Spread]  # by metric, over folds


class Tuned(TypedDict):
    """What a fold's own search chose."""

    parameters: dict[str, Any]
    value: float  # of the objective, as a mean over the inner folds
    n_trials: int
    tried_all: bool  # of the combinations that its space holds
    n_failed: int
    n_inner_folds: int
    n_parameters: int | None


class FoldResult(TypedDict):
    """One fold with one seed. The counts are of trials, cues or subjects, as `data.unit` says."""

    name: str
    seed: int
    fit_seed: int  # of its random numbers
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
    tuned: NotRequired[Tuned]
    unstored: NotRequired[str]  # why its checkpoint cannot be loaded
    seconds: float
    device: str | None
    versions: dict[str, str]  # that made it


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
    one_label_per_subject: bool
    stored_trials_overlap: bool  # though they have no onsets
    confounds: dict[str, float]  # how well the person, the file and the time alone predict the label
    fingerprint: str | None  # of the labels and the amplitudes
    samples: str | None  # a hash of the recordings' samples; None where it is unknown


class Outline(TypedDict):
    """What is known of a run before any fold has ended."""

    format: int
    settings: dict[str, Any]  # a RunSettings, as plain values
    device: str  # that was chosen for its folds, or "auto"
    classes: list[str]
    data: DataDescription
    n_parameters: int | None
    estimator: NotRequired[str | None]  # the user's, as scikit-learn prints it
    circuits: Census | None  # of a network; None for a pipeline, and where it is unknown
    leaks: dict[str, str]  # what inflates the scores, by kind: "test", "validation", "init_from", "backbone", "tuning"
    code: dict[str, str]  # a digest of each of the user's own parts
    audited: int  # the `SPLIT_RULES` under which its folds were made; 0 if they were never audited


class RunRecord(Outline):
    """The whole of results.json."""

    complete: bool
    versions: dict[str, str]
    folds: list[FoldResult]
    missing: list[MissingFold]
    summary: Summary
    majority: Summary
    ensemble: EnsembleResult | None
    shuffled_aurocs: list[float] | None  # of a cohort, refitted on shuffled labels


def fold_key(name: str, seed: int) -> str:
    """The name of a fold's folder, under folds/."""
    return f"{safe_name(name)}_seed-{seed}"


def read_results(folder: Path) -> RunRecord:
    return cast(RunRecord, upgrade.results(read_record(folder / "results.json"), folder))


def write_plan(folder: Path, outline: Outline, jobs: Sequence[tuple[str, int]]) -> None:
    write_json(folder / "plan.json", {**outline, "jobs": jobs})


def read_plan(folder: Path) -> tuple[Outline, list[tuple[str, int]]]:
    """The outline, and the name and the seed of each fold that is to run."""
    content = read_record(folder / "plan.json")
    jobs = [(name, seed) for name, seed in content.pop("jobs")]
    return cast(Outline, content), jobs


def read_outline(folder: Path) -> Outline:
    """From whichever of a run folder's records is left."""
    try:
        return read_results(folder)
    except Unreadable:
        if has_plan(folder):
            return read_plan(folder)[0]
        if not _has_folds(folder):
            raise
    return cast(Outline, upgrade.outline_of_config(folder))


def _has_folds(folder: Path) -> bool:
    return (folder / "config.yaml").is_file() and any(folder.glob("folds/*_seed-*"))


def is_run_folder(folder: Path) -> bool:
    return (folder / "results.json").is_file() or _has_folds(folder) or has_plan(folder)


def has_plan(folder: Path) -> bool:
    with suppress(Unreadable):
        return "audited" in read_record(folder / "plan.json")
    return False


def write_fold(folder: Path, result: FoldResult) -> None:
    write_json(folder / "result.json", {"format": FORMAT, **result})


def finished_fold(folder: Path, versions: Mapping[str, str] | None = None) -> FoldResult | None:
    """A fold's result, unless one of its files is missing or cut short. `versions` stand in where it names none."""
    try:
        content = json.loads((folder / "result.json").read_bytes())
        require_whole(folder / "best.ckpt")
        _whole_table(folder / "metrics.csv")
        if content["n_test"]:
            read_predictions(folder, content)
    except (OSError, ValueError, KeyError, TypeError):
        return None
    content = upgrade.fold_result(content, versions or {})
    require_known_format(content, folder / "result.json")
    return cast(FoldResult, {name: value for name, value in content.items() if name != "format"})


def read_predictions(folder: Path, fold: FoldResult) -> list[dict[str, str]]:
    """The rows in a fold's folder, one for each test case."""
    path = folder / "predictions.csv"
    with suppress(OSError, ValueError):
        if len(rows := _whole_table(path)) == fold["n_test"]:
            return rows
    raise Unreadable(f"{path} is missing or cut short. Run the same command again, which trains that fold anew.")


def _whole_table(path: Path) -> list[dict[str, str]]:
    if not path.read_bytes().endswith(b"\n"):
        raise ValueError(f"{path} is cut short")
    return read_csv(path)


def write_history(folder: Path, history: History) -> None:
    columns = dict.fromkeys(name for row in history for name in row)
    write_csv(folder / "metrics.csv", (columns | row for row in history))


def read_history(folder: Path) -> History:
    kinds: dict[str, Callable[[str], Any]] = {"epoch": int, "stage": str}
    rows = read_csv(folder / "metrics.csv")
    return [{name: kinds.get(name, float)(cell) for name, cell in row.items() if cell} for row in rows]


def checkpoints_in(folder: Path) -> list[Path]:
    """The best checkpoint of each finished fold."""
    try:
        return [folder / fold["checkpoint"] for fold in read_results(folder)["folds"]]
    except Unreadable:
        if not is_run_folder(folder):
            raise InputError(f"{folder} is a folder with no results.json. Name a run folder, or a best.ckpt.") from None
    return [path.with_name("best.ckpt") for path in sorted(folder.glob("folds/*/result.json"))]


def read_summary(path: Path) -> dict[str, Any]:
    """comparison.json, study.json or sweep.json."""
    content = read_record(path)
    if path.name == "comparison.json":
        return upgrade.comparison(content)
    return upgrade.sweep(content) if path.name == "sweep.json" else content


def version_warnings(results: RunRecord) -> list[str]:
    """A sentence, if the run went on after an upgrade."""
    used = [fold["versions"] for fold in results["folds"] if fold["versions"]]
    mixed = [name for name in results["versions"] if len({versions.get(name) for versions in used}) > 1]
    return [f"Its folds were made with different versions of {listing(mixed)}."] if mixed else []


def write_findings(folder: Path, findings: dict[str, Any]) -> None:
    """What a fold's circuits have learnt."""
    write_json(folder / "circuits.json", {"format": FORMAT, "circuits": findings})


def read_findings(folder: Path) -> dict[str, Any]:
    """Empty for all folds but a run's first."""
    return read_record(folder / "circuits.json")["circuits"] if (folder / "circuits.json").exists() else {}


def is_fold_folder(folder: Path) -> bool:
    return folder.parent.name == "folds" and is_run_folder(folder.parent.parent)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_bytes(path, buffer.getvalue())
