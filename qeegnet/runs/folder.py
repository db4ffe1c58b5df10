"""The run folder, which is kept up to date as folds end."""

import logging
import time
import warnings
from contextlib import AbstractContextManager, ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from qeegnet.atomic import write_bytes, write_text
from qeegnet.errors import InputError, first_line
from qeegnet.messages import waiting
from qeegnet.runs.ownership import earlier_run, locked, new_folder, require_reusable, set_report_aside
from qeegnet.runs.plan import Job, Plan
from qeegnet.runs.results import Test, gather_predictions, write_results
from qeegnet.settings.yaml_files import to_yaml
from qeegnet.stored import SPLIT_RULES, upgrade
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.stored.learnt import TABLE_FILE
from qeegnet.stored.results import (
    FoldResult,
    MissingFold,
    Outline,
    RunRecord,
    finished_fold,
    write_arrays,
    write_fold,
    write_plan,
)

log = logging.getLogger("qeegnet")

_SECONDS_BETWEEN_WRITES = 2
_SHARE_FOR_WRITING = 0.02  # of the time, which the results of thousands of folds must not exceed


class RunFolder(AbstractContextManager["RunFolder"]):
    """Entering it locks the folder, and finds the folds that an earlier start has finished."""

    def __init__(self, plan: Plan) -> None:
        settings, self.plan, self.outline = plan.settings, plan, plan.outline()
        self.path = (
            Path(settings.out).expanduser() if settings.out else new_folder(settings.model.name, settings.data.preset)
        )
        self.finished: dict[str, FoldResult] = {}  # by the job's key
        self.failures: dict[str, str] = {}
        self.shuffled_aurocs: list[float] | None = None
        self._next_write = 0.0

    def __enter__(self) -> Self:
        plan, settings = self.plan, self.plan.settings
        earlier_run(settings)  # before a lock file is put into a folder that is not ours
        with ExitStack() as stack:
            stack.enter_context(locked(self.path))
            earlier = cast(dict[str, Any], earlier_run(settings) or {})
            if earlier:
                self._take_over(earlier)
            write_plan(self.path, self.outline, [job[:2] for job in plan.jobs])
            if not (earlier.get("complete") and len(self.finished) == len(plan.jobs)):
                if not settings.report:
                    set_report_aside(self.path)
                self._write_results()
            write_text(self.path / "config.yaml", to_yaml(settings.model_dump(mode="json", exclude={"out"})))
            if plan.fitter.trial_table:
                plan.fitter.trial_table.save(self.path / TABLE_FILE)
            self._write_illustrations()
            self.lock = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self.lock.close()

    def of(self, job: Job) -> Path:
        return self.path / "folds" / job.key

    def _take_over(self, earlier: dict[str, Any]) -> None:
        """`earlier` is the outline of an earlier start, with its results if those are there."""
        require_reusable(cast(Outline, earlier), self.plan, self.path)
        if not (earlier["audited"] == SPLIT_RULES or self._has_todays_folds(earlier)):
            return self._set_aside()
        self.shuffled_aurocs, listed = earlier.get("shuffled_aurocs"), earlier.get("folds", [])
        if earlier["settings"].get("shuffle_seconds") not in (None, self.plan.settings.shuffle_seconds):
            self.shuffled_aurocs = None
        if int(earlier["settings"]["seeds"][0]) != self.plan.settings.seeds[0]:
            self.shuffled_aurocs = None
        versions = {fold["checkpoint"]: fold["versions"] for fold in listed}
        for job in self.plan.jobs:
            made_with = versions.get(f"folds/{job.key}/best.ckpt", earlier.get("versions"))
            if result := finished_fold(self.of(job), made_with):
                self.finished[job.key] = result
                if not earlier["audited"]:  # so that it says all by itself
                    write_fold(self.of(job), result)
            elif (self.of(job) / "result.json").exists():
                log.warning("A file in %s is missing or cut short, so that fold is trained again.", self.of(job))

    def _has_todays_folds(self, earlier: dict[str, Any]) -> bool:
        plan = self.plan
        if not (self.path / "folds").exists():
            return True
        if "folds" not in earlier:  # only its checkpoints can tell
            return all(map(self._was_fitted_as_planned, plan.jobs))
        if earlier["audited"]:
            begun = [job for job in plan.jobs if not (self.of(job) / "result.json").exists()]
            same_tests = upgrade.had_these_tests(earlier["folds"], self.path, plan.folds)
            return same_tests and all(map(self._was_fitted_as_planned, begun))
        if earlier["folds"] and plan.fitter.code:
            log.warning(
                "%s does not record your code's text, so an edit since its folds ran would go unnoticed.", self.path
            )
        folds = [plan.fold(job) for job in plan.jobs[:: len(plan.settings.seeds)]]
        sizes = {fold.name: (*map(len, fold.cases[1:]), len(fold.others)) for fold in folds}
        return upgrade.had_these_folds(earlier["folds"], sizes, plan.folds)

    def _was_fitted_as_planned(self, job: Job) -> bool:
        """Whether the checkpoint of a fold that has begun learnt from the very samples, with the very code."""
        for name in ("best.ckpt", "last.ckpt"):
            with suppress(InputError):
                stored, code = Checkpoint.read(self.of(job) / name), self.plan.fitter.code
                planned = self.plan.data.trials.table["digest"][self.plan.fold(job).learnt_rows()]
                same_code = all(code[key].was(part.digest) for key, part in stored.code.items() if key in code)
                return (
                    same_code
                    and stored.learnt is not None
                    and bool(np.isin(planned, stored.learnt.columns["digest"]).all())
                )
        return True

    def _set_aside(self) -> None:
        kept = next(path for n in count(1) if not (path := self.path / f"superseded-{n}").exists())
        kept.mkdir()
        if (self.path / "results.json").exists():
            write_bytes(kept / "results.json", (self.path / "results.json").read_bytes())
        for name in ("predictions.csv", "folds"):
            if (self.path / name).exists():
                (self.path / name).rename(kept / name)
        log.warning(
            "The folds in %s parted trials that belong together, or may be of other data. They are run again, and "
            "kept in %s.",
            *(self.path, kept),
        )

    def record(self, job: Job, outcome: FoldResult | str) -> None:
        """A fold's result, or the reason why it has none."""
        if isinstance(outcome, str):
            self.failures[job.key] = outcome
        else:
            self.finished[job.key] = outcome
        if time.monotonic() > self._next_write and len(self.finished) < len(self.plan.jobs):
            self._write_results()

    def conclude(self, interrupted: bool = False) -> RunRecord:
        """Gather the folds' predictions, and write the results as they stand."""
        plan = self.plan
        tests = gather_predictions(self.path, plan.data.classes, self._folds())
        is_due = self.shuffled_aurocs is None and not plan.settings.search.space  # no refit repeats a search
        if is_due and not interrupted and len(tests) == len(plan.jobs):
            with waiting("Training again on shuffled labels, to measure what chance would score"):
                self.shuffled_aurocs = plan.fitter.shuffled_aurocs(
                    len(plan.folds), plan.settings.seeds[0], plan.settings.shuffle_seconds
                )
        return self._write_results(tests)

    def _folds(self) -> list[FoldResult]:
        return [self.finished[job.key] for job in self.plan.jobs if job.key in self.finished]

    def _write_results(self, tests: list[Test] | None = None) -> RunRecord:
        started = time.monotonic()
        missing: list[MissingFold] = [
            {"name": job.name, "seed": job.seed, "reason": self.failures.get(job.key)}
            for job in self.plan.jobs
            if job.key not in self.finished
        ]
        results = write_results(self.path, self.outline, self._folds(), missing, tests or [], self.shuffled_aurocs)
        self._next_write = started + max(_SECONDS_BETWEEN_WRITES, (time.monotonic() - started) / _SHARE_FOR_WRITING)
        return results

    def _write_illustrations(self) -> None:
        """What a pipeline's figures show, as reports read nothing but the run folder. No figure is worth a run."""
        settings = self.plan.settings  # a search may choose other features than these
        if not settings.report or any(name != "model.c" for name in settings.search.space):
            return
        try:
            with warnings.catch_warnings(action="ignore"):  # about constant features
                arrays = self.plan.fitter.illustrations()
        except Exception as error:
            log.warning("The report will lack the pipeline's own figures (%s).", first_line(error))
            return
        if arrays:
            write_arrays(self.path / "illustrations.npz", arrays)
