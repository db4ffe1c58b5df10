"""Runs every fold and seed of some plans into their folders."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from qeegnet.csv_files import read_csv
from qeegnet.errors import DISK_FULL, InputError, RunError, Stopped, counted, first_line
from qeegnet.runs.executors import count_workers, executing
from qeegnet.runs.folder import RunFolder
from qeegnet.runs.job import run_job
from qeegnet.runs.plan import Job, Plan, make_plan
from qeegnet.runs.progress import Progress
from qeegnet.runs.results import Results
from qeegnet.runs.settings import RunSettings
from qeegnet.runs.tracking import Tracker, tracking

log = logging.getLogger("qeegnet")

Finish = Callable[[Path, Tracker], None]


@dataclass
class _Task:
    folder: RunFolder
    job: Job
    tracker: Tracker
    label: str
    progress: Progress
    epochs: set[float] = field(default_factory=set)

    def on_epoch(self, metrics: Mapping[str, Any]) -> None:
        if metrics["epoch"] not in self.epochs:
            self.epochs.add(metrics["epoch"])
            self.progress.epoch(self.label, metrics, self.folder.plan.settings.n_epochs)
            self.tracker.log_epoch(self.job.key, metrics)

    def catch_up(self) -> None:
        """Another process reports through its metrics.csv."""
        with suppress(OSError):
            for row in read_csv(self.folder.of(self.job) / "metrics.csv")[len(self.epochs) :]:
                self.on_epoch({name: float(cell) for name, cell in row.items() if cell and name != "stage"})

    def end(self, outcome: Any) -> None:
        """A fault of the input or of the disk would hit every fold, so it ends the command.

        Any other fails only this one.
        """
        if isinstance(outcome, InputError) or getattr(outcome, "errno", None) in DISK_FULL:
            raise outcome
        if isinstance(outcome, BaseException):
            reason = (
                str(outcome) if isinstance(outcome, RunError) else f"{type(outcome).__name__}: {first_line(outcome)}."
            )
            log.debug("%s failed", self.label, exc_info=outcome)
            self.folder.record(self.job, reason)
            self.progress.failed(self.label, reason)
        else:
            self.folder.record(self.job, outcome)
            self.progress.finished(self.label, outcome)


def run(
    plans: Sequence[Plan], finish: Finish | None = None, go_on: Callable[[RunFolder], bool] | None = None
) -> list[Results]:
    """Finished folds are kept, and unfinished ones go on. A fold that fails does not stop the others.

    `finish` is called on each finished folder. With `go_on`, folds run here and in order, for as long as it agrees.
    """
    settings = plans[0].settings
    with ExitStack() as stack:
        folders = [stack.enter_context(RunFolder(plan)) for plan in plans]
        trackers = [stack.enter_context(tracking(folder.plan.settings, folder.path)) for folder in folders]
        progress = Progress(sum(len(plan.jobs) for plan in plans), sum(len(folder.finished) for folder in folders))
        tasks = [
            _Task(folder, job, tracker, f"{folder.path.name}/" * (len(plans) > 1) + job.key, progress)
            for folder, tracker in zip(folders, trackers, strict=True)
            for job in folder.plan.jobs
            if job.key not in folder.finished
        ]
        n_workers = 1 if go_on else count_workers(settings, len(tasks), sum(map(_estimated_seconds, tasks)))
        if not go_on:
            _announce(
                folders, "on SLURM" if settings.executor == "slurm" else f"{n_workers} at a time" * (n_workers > 1)
            )
        try:
            with progress:
                if go_on or not tasks or (n_workers <= 1 and settings.executor == "local"):
                    _run_here(tasks, go_on)
                else:
                    _run_elsewhere(tasks, settings, n_workers)
            results = [folder.conclude() for folder in folders]
            for folder, tracker, result in zip(folders, trackers, results, strict=True):
                tracker.log_results(result, folder.path)
                if finish:
                    finish(folder.path, tracker)
        except KeyboardInterrupt:
            for folder in folders:
                folder.conclude()
            raise Stopped(folders[0].path) from None
    return results


def _run_here(tasks: Sequence[_Task], go_on: Callable[[RunFolder], bool] | None) -> None:
    for task in tasks:
        if go_on and not go_on(task.folder):
            return
        try:
            outcome: Any = run_job(task.folder.plan, task.job, task.folder.of(task.job), task.on_epoch)
        except Exception as error:
            outcome = error
        task.end(outcome)


def _run_elsewhere(tasks: Sequence[_Task], settings: RunSettings, n_workers: int) -> None:
    works = [
        partial(
            _work,
            task.folder.plan.settings.model_dump_json(),
            task.folder.data["fingerprint"],
            task.job.key,
            task.folder.of(task.job).absolute(),
        )
        for task in tasks
    ]
    n_ended, looked = 0, 0.0
    with executing(works, settings, n_workers, tasks[0].folder.path) as executor:
        while n_ended < len(tasks):
            for index, outcome in executor.poll():
                tasks[index].catch_up()
                tasks[index].end(outcome)
                n_ended += 1
            if time.monotonic() > looked + 1:
                looked = time.monotonic()
                for index in executor.running():
                    tasks[index].catch_up()
            time.sleep(0.02)


@lru_cache(maxsize=1)
def _plan_in_worker(settings: str, fingerprint: str) -> Plan:
    """The trials come from the cache, whose memory map all workers share."""
    plan = make_plan(RunSettings.model_validate_json(settings).with_changes(executor="local"))
    if plan.describe_data()["fingerprint"] != fingerprint:
        raise InputError("The data have changed since this run began. Start it again in another folder.")
    return plan


def _work(settings: str, fingerprint: str, key: str, folder: Path) -> dict[str, Any]:
    plan = _plan_in_worker(settings, fingerprint)
    return run_job(plan, next(job for job in plan.jobs if job.key == key), folder)


def _estimated_seconds(task: _Task) -> float:
    """Only to judge whether starting workers pays."""
    plan = task.folder.plan
    settings, n_train = plan.settings, len(plan.cases.trials_of(task.job.fold.train))
    if settings.model.classifier:
        return 3 if settings.model.classifier in ("vqc", "random_forest") else 0.2
    per_trial = (
        1e-4 + 8e-9 * plan.shape.n_chans * plan.shape.n_times + 2e-7 * 2 ** min(settings.model.head.n_qubits, 30)
    )
    seen = settings.recipe.epochs * n_train + settings.transfer.pretrain * settings.transfer.pretrain_epochs * len(
        plan.trials
    )
    return (
        seen * per_trial * (1 if settings.model.backbone == "eegnet" and settings.model.head.backend == "auto" else 8)
    )


def _announce(folders: Sequence[RunFolder], where: str) -> None:
    plan, data = folders[0].plan, folders[0].data
    for note in data["notes"]:
        log.warning(note)
    for reason, n in data["dropped"].items():
        log.warning("Dropped %s %s.", counted(n, "trial"), reason)
    trials, subjects = counted(data["n_trials"], "trial"), counted(len(data["subjects"]), "subject")
    size = f"{counted(plan.shape.n_chans, 'channel')} x {data['n_times']} samples at {data['sfreq']:g} Hz"
    log.info("%s: %s of %s, %s", plan.settings.data.preset, trials, subjects, size)
    for folder in folders:
        plan, done = folder.plan, f"{len(folder.finished)} of them finished" * bool(folder.finished)
        model = (
            counted(plan.n_parameters, "parameter")
            if plan.n_parameters
            else f"{plan.settings.model.classifier} on {plan.settings.model.features}"
        )
        folds = ", ".join(filter(None, [counted(len(plan.jobs), "fold"), done, where]))
        log.info(
            "%s: %s; %s: %s",
            folder.path.name if len(folders) > 1 else plan.settings.model.preset,
            model,
            plan.settings.split.preset,
            folds,
        )
