"""The run folder: who may write to it, and what it holds."""

import io
import logging
import platform
import re
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from datetime import datetime
from functools import cache
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any, Self

import numpy as np
from filelock import FileLock, Timeout

from qeegnet import __version__
from qeegnet.atomic import remove_scratch, write_bytes, write_json, write_text
from qeegnet.csv_files import read_csv, write_csv
from qeegnet.errors import InputError, first_line
from qeegnet.runs.compose import differences, flatten, to_yaml
from qeegnet.runs.job import finished_result
from qeegnet.runs.plan import Job, Plan
from qeegnet.runs.results import FORMAT, Results, read_results, summarise
from qeegnet.runs.settings import RunSettings

log = logging.getLogger("qeegnet")


def require_own(folder: Path, *marks: str) -> None:
    """A folder must be new, empty, or hold one of the files that mark it as this command's."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} is a file. Name a folder.")
    held = {path.name for path in folder.iterdir() if not path.name.startswith(".")} if folder.exists() else set()
    if held and not held & set(marks):
        kind = "run" if marks[0] == "results.json" else Path(marks[0]).stem
        raise InputError(f"out: {folder} holds files that are not a {kind}'s. Choose a new or empty folder.")


def earlier_results(settings: RunSettings) -> Results | None:
    """What an earlier start of this very run left in `out`. Anything else there is refused."""
    if settings.out is None:
        return None
    require_own(folder := Path(settings.out).expanduser(), "results.json")
    if not (folder / "results.json").exists():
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


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One command at a time. The system frees the lock when its holder dies, however it dies."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"out: another command is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"out: {folder} cannot be written ({error.strerror}). Choose another folder.") from None
    try:
        remove_scratch(folder)
        yield
    finally:
        lock.release()


@cache
def versions() -> dict[str, str]:
    libraries = ("torch", "lightning", "pennylane", "numba", "numpy", "scipy", "scikit-learn", "mne", "moabb")
    return {"qeegnet": __version__, "python": platform.python_version()} | {name: version(name) for name in libraries}


class RunFolder(AbstractContextManager["RunFolder"]):
    def __init__(self, plan: Plan) -> None:
        settings, self.plan, self.data = plan.settings, plan, plan.describe_data()
        self.path = (
            Path(settings.out).expanduser() if settings.out else new_folder(settings.model.preset, settings.data.preset)
        )
        self.failures: dict[str, str] = {}
        self.written = 0.0

    def __enter__(self) -> Self:
        settings = self.plan.settings
        earlier_results(settings)  # before a lock file is put into a folder that is not ours
        with ExitStack() as stack:
            stack.enter_context(locked(self.path))
            earlier = earlier_results(settings)
            if earlier and earlier["data"]["fingerprint"] != self.data["fingerprint"]:
                raise InputError(
                    f"out: {settings.out} holds a different run: the settings are the same, but the data have changed. "
                    "Choose another folder, or delete that one."
                )
            self.finished = {
                job.key: result for job in self.plan.jobs if (result := finished_result(job, self.of(job)))
            }
            if not (earlier and earlier["complete"] and len(self.finished) == len(self.plan.jobs)):
                self._write_results()
            write_text(self.path / "config.yaml", to_yaml(settings.model_dump(mode="json", exclude={"out"})))
            self._write_illustrations()
            self.lock = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self.lock.close()

    def of(self, job: Job) -> Path:
        return self.path / "folds" / job.key

    def record(self, job: Job, outcome: dict[str, Any] | str) -> None:
        """A fold's result, or the reason why it has none."""
        if isinstance(outcome, str):
            self.failures[job.key] = outcome
        else:
            self.finished[job.key] = outcome
        if time.monotonic() > self.written + 2 and len(self.finished) < len(self.plan.jobs):
            self._write_results()

    def conclude(self) -> Results:
        tested = [job for job in self.plan.jobs if job.key in self.finished and len(job.fold.test)]
        if tested:
            write_csv(
                self.path / "predictions.csv",
                (row for job in tested for row in read_csv(self.of(job) / "predictions.csv")),
            )
        return self._write_results(self._ensemble(tested) if len(self.plan.settings.seeds) > 1 else [])

    def _ensemble(self, jobs: list[Job]) -> list[dict[str, Any]]:
        """Each fold's test scores when its seeds' probabilities are averaged."""
        from qeegnet.training.metrics import score

        by_fold = defaultdict(list)
        for job in jobs:
            by_fold[job.fold.name].append(job)
        folds = []
        for name, members in by_fold.items():
            if len(members) == len(self.plan.settings.seeds):
                tables = [read_csv(self.of(job) / "predictions.csv") for job in members]
                mean = np.array(
                    [[[row[f"p_{c}"] for c in self.plan.classes] for row in rows] for rows in tables], float
                ).mean(0)
                folds.append({"name": name, "test": score(mean, self.plan.targets[members[0].fold.test])})
        return folds

    def _write_results(self, ensemble: list[dict[str, Any]] | None = None) -> Results:
        jobs, self.written = self.plan.jobs, time.monotonic()
        folds = [self.finished[job.key] for job in jobs if job.key in self.finished]
        results = {
            "format": FORMAT,
            "complete": len(folds) == len(jobs),
            "settings": self.plan.settings.with_changes(out=str(self.path)).plain(),
            "versions": versions(),
            "classes": self.plan.classes,
            "data": self.data,
            "n_parameters": self.plan.n_parameters,
            "folds": folds,
            "missing": [
                {"name": job.fold.name, "seed": job.seed, "reason": self.failures.get(job.key)}
                for job in jobs
                if job.key not in self.finished
            ],
            "summary": summarise(folds, "test"),
            "majority": summarise(folds, "majority"),
            "ensemble": {"folds": ensemble, "summary": summarise(ensemble, "test")} if ensemble else None,
        }
        write_json(self.path / "results.json", results)
        return results

    def _write_illustrations(self) -> None:
        """What a pipeline's figures show, as reports read nothing but the run folder."""
        if self.plan.described is not None and self.plan.settings.report:
            from qeegnet.runs.illustrations import illustrations

            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # about constant features
                    arrays = illustrations(self.plan)
            except Exception as error:
                return log.warning("The report will lack the pipeline's own figures (%s).", first_line(error))
            if arrays:
                buffer = io.BytesIO()
                np.savez_compressed(buffer, **arrays)
                write_bytes(self.path / "illustrations.npz", buffer.getvalue())
