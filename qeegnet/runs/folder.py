"""The run folder, which is kept up to date as folds end."""

import io
import logging
import platform
import time
import warnings
from collections import defaultdict
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Self

import numpy as np

from qeegnet import __version__
from qeegnet.atomic import write_bytes, write_json, write_text
from qeegnet.csv_files import read_csv, write_csv
from qeegnet.errors import InputError, first_line
from qeegnet.runs.description import describe_data
from qeegnet.runs.job import finished_result
from qeegnet.runs.ownership import earlier_results, locked, new_folder
from qeegnet.runs.plan import Job, Plan
from qeegnet.runs.results import FORMAT, EnsembleFold, FoldResult, RunRecord, summarise
from qeegnet.settings.yaml_files import to_yaml

log = logging.getLogger("qeegnet")

_SECONDS_BETWEEN_WRITES = 2


@cache
def versions() -> dict[str, str]:
    libraries = ("torch", "lightning", "pennylane", "numba", "numpy", "scipy", "scikit-learn", "mne", "moabb")
    return {"qeegnet": __version__, "python": platform.python_version()} | {name: version(name) for name in libraries}


class RunFolder(AbstractContextManager["RunFolder"]):
    """Entering it locks the folder, and finds the folds that an earlier start has finished."""

    def __init__(self, plan: Plan) -> None:
        settings, self.plan, self.data = plan.settings, plan, describe_data(plan)
        self.path = (
            Path(settings.out).expanduser() if settings.out else new_folder(settings.model.name, settings.data.preset)
        )
        self.finished: dict[str, FoldResult] = {}  # by the job's key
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

    def record(self, job: Job, outcome: FoldResult | str) -> None:
        """A fold's result, or the reason why it has none."""
        if isinstance(outcome, str):
            self.failures[job.key] = outcome
        else:
            self.finished[job.key] = outcome
        if time.monotonic() > self.written + _SECONDS_BETWEEN_WRITES and len(self.finished) < len(self.plan.jobs):
            self._write_results()

    def conclude(self) -> RunRecord:
        """Gather the folds' predictions, and write the results as they stand."""
        tested = [job for job in self.plan.jobs if job.key in self.finished and len(job.fold.test)]
        if tested:
            rows = (row for job in tested for row in read_csv(self.of(job) / "predictions.csv"))
            write_csv(self.path / "predictions.csv", rows)
        return self._write_results(self._ensemble(tested) if len(self.plan.settings.seeds) > 1 else [])

    def _ensemble(self, jobs: list[Job]) -> list[EnsembleFold]:
        from qeegnet.training.metrics import score

        data, by_fold = self.plan.data, defaultdict(list)
        for job in jobs:
            by_fold[job.fold.name].append(job)
        folds: list[EnsembleFold] = []
        for name, members in by_fold.items():
            if len(members) == len(self.plan.settings.seeds):
                mean = np.mean([self._probabilities(job) for job in members], axis=0)
                folds.append({"name": name, "test": score(mean, data.targets[members[0].fold.test])})
        return folds

    def _probabilities(self, job: Job) -> np.ndarray:
        rows = read_csv(self.of(job) / "predictions.csv")
        return np.array([[row[f"p_{name}"] for name in self.plan.data.classes] for row in rows], float)

    def _write_results(self, ensemble: list[EnsembleFold] | None = None) -> RunRecord:
        jobs, self.written = self.plan.jobs, time.monotonic()
        folds = [self.finished[job.key] for job in jobs if job.key in self.finished]
        results: RunRecord = {
            "format": FORMAT,
            "complete": len(folds) == len(jobs),
            "settings": self.plan.settings.with_changes(out=str(self.path)).plain(),
            "versions": versions(),
            "classes": self.plan.data.classes,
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
        plan = self.plan
        if not plan.settings.report:
            return
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about constant features
                arrays = plan.model.illustrations(plan.data, plan.shape, plan.described, plan.features)
        except Exception as error:
            log.warning("The report will lack the pipeline's own figures (%s).", first_line(error))
            return
        if arrays:
            buffer = io.BytesIO()
            np.savez_compressed(buffer, **arrays)
            write_bytes(self.path / "illustrations.npz", buffer.getvalue())
