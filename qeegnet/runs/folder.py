"""The run folder: who may write to it, and what it holds."""

import json
import platform
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet import __version__
from qeegnet.atomic import read_csv, write_csv, write_json, write_text
from qeegnet.errors import InputError, first_line
from qeegnet.runs.compose import differences, flatten, to_yaml
from qeegnet.runs.plan import Job, Plan
from qeegnet.runs.settings import RunSettings

FORMAT = 1
Results = dict[str, Any]


def read_results(folder: Path) -> Results:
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


def earlier_results(settings: RunSettings) -> Results | None:
    """What an earlier start of this very run left in `out`. Anything else there is refused."""
    folder = Path(settings.out).expanduser() if settings.out else None
    if folder is None or not folder.exists():
        return None
    if not folder.is_dir():
        raise InputError(f"out: {folder} is a file. Name a folder.")
    if not (folder / "results.json").exists():
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise InputError(f"out: {folder} holds files that are not a run's. Choose a new or empty folder.")
        return None
    results = read_results(folder)
    theirs = RunSettings.parse(results["settings"]).identity()
    for name, value in flatten(differences(theirs, settings.identity())).items():
        raise InputError(
            f"out: {folder} holds a different run, with {name}={flatten(theirs)[name]} in place of {value}. "
            "Choose another folder, or delete that one."
        )
    return results


def new_folder(*words: str) -> Path:
    """A folder under checkpoints/ that no other command can have been given."""
    stem = re.sub(r"[^\w.-]+", "-", "_".join([f"{datetime.now():%Y-%m-%d_%H%M%S}", *words]))
    for attempt in count(1):
        folder = Path("checkpoints", stem if attempt == 1 else f"{stem}_{attempt}")
        try:
            folder.parent.mkdir(exist_ok=True)
            folder.mkdir()
        except FileExistsError:
            if not folder.parent.is_dir():
                raise InputError("checkpoints is a file here. Name a run folder with out=FOLDER.") from None
        else:
            break
    return folder


class RunFolder:
    def __init__(self, plan: Plan) -> None:
        settings, self.plan, self.data = plan.settings, plan, plan.describe_data()
        earlier = earlier_results(settings)
        if earlier and earlier["data"]["fingerprint"] != self.data["fingerprint"]:
            raise InputError(
                f"out: {settings.out} holds a different run: the settings are the same, but the data have changed. "
                "Choose another folder, or delete that one."
            )
        self.versions = {"qeegnet": __version__, "python": platform.python_version()}
        self.versions |= {name: version(name) for name in ("torch", "lightning", "pennylane", "numpy", "scipy", "mne")}
        try:
            self.path = (
                Path(settings.out).expanduser()
                if settings.out
                else new_folder(settings.model.preset, settings.data.preset)
            )
            self.finished = {job.key: result for job in plan.jobs if (result := self._finished(job))}
            self.write_results({})
            write_text(self.path / "config.yaml", to_yaml(settings.model_dump(mode="json", exclude={"out"})))
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(
                f"out: {error.filename} cannot be written ({error.strerror}). Choose another folder."
            ) from None

    def of(self, job: Job) -> Path:
        return self.path / "folds" / job.key

    def _finished(self, job: Job) -> dict[str, Any] | None:
        needed = ["best.ckpt", "metrics.csv", *["predictions.csv"] * bool(len(job.fold.test))]
        try:
            result = json.loads((self.of(job) / "result.json").read_bytes())
        except (OSError, ValueError):
            return None
        return result if all((self.of(job) / name).exists() for name in needed) else None

    def write_results(self, failures: Mapping[str, str]) -> Results:
        """Summarise the finished folds. `failures` gives the reason why others are not."""
        jobs = self.plan.jobs
        folds = [self.finished[job.key] for job in jobs if job.key in self.finished]
        results = {
            "format": FORMAT,
            "complete": len(folds) == len(jobs),
            "settings": self.plan.settings.but(out=str(self.path)).plain(),
            "versions": self.versions,
            "classes": self.plan.classes,
            "data": self.data,
            "n_parameters": self.plan.n_parameters,
            "folds": folds,
            "missing": [
                {"name": job.fold.name, "seed": job.seed, "reason": failures.get(job.key)}
                for job in jobs
                if job.key not in self.finished
            ],
            "summary": summarise(folds, "test"),
            "majority": summarise(folds, "majority"),
        }
        write_json(self.path / "results.json", results)
        return results

    def write_predictions(self) -> None:
        tested = [job for job in self.plan.jobs if job.key in self.finished and len(job.fold.test)]
        if tested:
            write_csv(self.path / "predictions.csv", self._prediction_rows(tested))

    def _prediction_rows(self, jobs: Sequence[Job]) -> Iterator[dict[str, str]]:
        for job in jobs:
            yield from read_csv(self.of(job) / "predictions.csv")


def summarise(folds: Sequence[Mapping[str, Any]], part: str) -> dict[str, dict[str, float | None]]:
    """Each metric's mean and (population) standard deviation over the folds where it is defined."""
    summary: dict[str, dict[str, float | None]] = {}
    for metric in folds[0][part] if folds else ():
        values = [fold[part][metric] for fold in folds if fold[part][metric] is not None]
        summary[metric] = {
            "mean": float(np.mean(values)) if values else None,
            "std": float(np.std(values)) if values else None,
        }
    return summary
