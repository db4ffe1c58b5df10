"""Runs every fold and seed of some plans into their folders."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from qeegnet.errors import DISK_FULL, InputError, Stopped, counted, listing, reason_for
from qeegnet.messages import waiting
from qeegnet.models.settings import model_for
from qeegnet.quantum import remote
from qeegnet.runs.executors import Work, WorkExecutor, as_they_end, executing
from qeegnet.runs.folder import RunFolder
from qeegnet.runs.job import run_job, warm_up
from qeegnet.runs.ownership import earlier_run
from qeegnet.runs.placement import Placement, Worker, device_here, device_in_worker
from qeegnet.runs.plan import Job, Plan
from qeegnet.runs.progress import Progress
from qeegnet.runs.settings import RunSettings
from qeegnet.runs.sharing import SharedPlan, shared
from qeegnet.runs.tracking import Tracker, tracking_run
from qeegnet.stored.results import FoldResult, RunRecord, finished_fold, read_history
from qeegnet.training.datasets import warn_of_losses

if TYPE_CHECKING:
    from qeegnet.fitting.observers import Observers

log = logging.getLogger("qeegnet")


@dataclass
class _Pending:
    """A job that has yet to run, with all who want to hear of its progress."""

    folder: RunFolder
    job: Job
    label: str
    tracker: Tracker
    progress: Progress
    donor: Path | None  # the same fold of an earlier plan that trains the same weights
    epochs: set[float] = field(default_factory=set)  # those already told of

    def on_epoch(self, metrics: Mapping[str, Any]) -> None:
        if metrics["epoch"] not in self.epochs:
            self.epochs.add(metrics["epoch"])
            self.progress.epoch(self.label, metrics, self.folder.plan.fitter.n_rounds)
            self.tracker.log_epoch(self.job.key, metrics)

    def catch_up(self) -> None:
        """Another process reports through its metrics.csv."""
        with suppress(OSError):
            for row in read_history(self.folder.of(self.job))[len(self.epochs) :]:
                self.on_epoch(row)

    def end(self, outcome: FoldResult | BaseException) -> None:
        """A fault of the input or of the disk would hit every fold, so it ends the command. Others fail only this."""
        if not isinstance(outcome, BaseException):
            self.folder.record(self.job, outcome)
            self.progress.finished(self.label, outcome)
            return
        if isinstance(outcome, InputError) or getattr(outcome, "errno", None) in DISK_FULL:
            raise outcome
        reason, plan = reason_for(outcome), self.folder.plan
        if plan.settings.device == "auto" and plan.device not in ("auto", "cpu"):
            reason += f" It ran on {plan.device}; to try the CPU, add device=cpu."
        log.debug("%s failed", self.label, exc_info=outcome)
        self.folder.record(self.job, reason)
        self.progress.ended(self.label, f"{self.label} stopped: {reason}")


def run(
    plans: Sequence[Plan],
    after_run: Callable[[Path, Tracker], None] | None = None,
    should_continue: Callable[[RunFolder], bool] | None = None,
    observers: "Observers | None" = None,
) -> list[RunRecord]:
    """Finished folds are kept, and unfinished ones go on. A fold that fails does not stop the others.

    `after_run` is called on each folder when its folds have ended. With `should_continue`, which is asked before
    each fold, or with the user's `observers`, folds run in this process and in order.
    """
    for plan in plans:
        if plan.settings.search.space:
            from qeegnet.runs.search.nested import require_searchable  # imports Optuna

            require_searchable(plan)
    settings, records = plans[0].settings, [earlier_run(plan.settings) for plan in plans]
    placement = Placement(settings)
    if not should_continue:  # a sweep has placed its trials
        plans = placement.with_devices(plans, [record and record["device"] for record in records])
    with ExitStack() as stack:
        stack.enter_context(remote.agreed(sum(map(unfinished_bill, plans), remote.Bill())))
        with waiting("Preparing the run folder"):
            folders = [stack.enter_context(RunFolder(plan)) for plan in plans]
        are_members = len(folders) > 1 or bool(should_continue)
        trackers = [stack.enter_context(tracking_run(folder, are_members)) for folder in folders]
        progress = Progress(
            sum(len(plan.jobs) for plan in plans),
            sum(len(folder.finished) for folder in folders),
            shows_balanced=len(set(plans[0].description["class_counts"].values())) > 1,
        )
        tasks = _unfinished_tasks(folders, trackers, progress)
        due = [task.folder.plan for task in tasks]
        workers = [Worker(1)] if should_continue else placement.workers(due, sum(plan.seconds for plan in due))
        here = bool(should_continue or observers or not tasks) or (len(workers) == 1 and settings.executor == "local")
        if not should_continue:
            _announce(folders, None if here else _where(settings, len(workers)))
        try:
            if here:
                with progress:
                    _run_here(tasks, workers[0], should_continue, observers)
            else:
                handles = {folder.path: stack.enter_context(shared(folder.plan, folder.path)) for folder in folders}
                with executing(settings, workers, folders[0].path, ready_to_fork(plans)) as executor, progress:
                    progress.working_on("in SLURM's queue" if settings.executor == "slurm" else "training")
                    _run_elsewhere(tasks, handles, executor)
            with waiting("Gathering the results"):
                results = [folder.conclude() for folder in folders]
            with waiting("Writing the report" if len(folders) == 1 else "Writing each model's report"):
                for folder, tracker, result in zip(folders, trackers, results, strict=True):
                    tracker.log_results(result, folder.plan.settings.wandb.checkpoints)
                    if after_run:
                        after_run(folder.path, tracker)
        except KeyboardInterrupt:
            for folder in folders:
                folder.conclude(interrupted=True)
            raise Stopped(folders[0].path) from None
    return results


def unfinished_bill(plan: Plan) -> remote.Bill:
    """The most that its folds which have yet to finish will send to remote devices."""
    out, total = plan.settings.out and Path(plan.settings.out).expanduser(), remote.Bill()
    for job in plan.jobs:
        if (bill := plan.bill(job)) and not (out and finished_fold(out / "folds" / job.key)):
            total += bill
    return total


def ready_to_fork(plans: Sequence[Plan]) -> bool:
    """Do once what each local worker would do for itself. Returns whether the plans allow them to be forks."""
    if plans[0].settings.executor != "local" or any(plan.code or not plan.is_on_own_engines for plan in plans):
        return False  # that code may have started threads
    for plan in plans:
        if plan.device == "cpu":
            warm_up(plan, plan.device)
    return True


def _unfinished_tasks(folders: Sequence[RunFolder], trackers: Sequence[Tracker], progress: Progress) -> list[_Pending]:
    tasks, first_to_train = [], dict[str, RunFolder]()
    for folder, tracker in zip(folders, trackers, strict=True):
        prefix = f"{folder.path.name}/" if len(folders) > 1 else ""
        unfinished = [job for job in folder.plan.jobs if job.key not in folder.finished]
        trainer = first_to_train.setdefault(folder.plan.training_identity() or str(folder.path), folder)
        for job in unfinished:
            donor = None if trainer is folder else trainer.of(job).absolute()
            tasks.append(_Pending(folder, job, unquote(prefix + job.key), tracker, progress, donor))
    return tasks


def _run_here(
    tasks: Sequence[_Pending],
    worker: Worker,
    should_continue: Callable[[RunFolder], bool] | None,
    observers: "Observers | None",
) -> None:
    for task in tasks:
        if should_continue and not should_continue(task.folder):
            return
        plan = replace(task.folder.plan, device=device_here(task.folder.plan, worker))
        own = observers.for_fold(f"{task.job.key}/" if len(plan.jobs) > 1 else "") if observers else None
        task.progress.working_on(task.label)
        is_silent = not (task.progress.is_drawn or model_for(plan.settings.model).learns_in_epochs)
        try:
            with waiting(f"Training {task.label}") if is_silent else nullcontext():
                result = run_job(plan, task.job, task.folder.of(task.job), task.on_epoch, own, task.donor)
        except Exception as error:  # it fails this fold, and is named for what it is
            task.end(error)
        else:
            task.end(result)
            if own:
                own.log_test(result["test"])


def _run_elsewhere(tasks: Sequence[_Pending], handles: Mapping[Path, SharedPlan], executor: WorkExecutor) -> None:
    """Those that take their weights from another's fold wait for the rest."""

    def as_work(task: _Pending) -> Work:
        plan, handle = task.folder.plan, handles[task.folder.path]
        job = partial(handle.run, task.job, device_in_worker(plan), task.folder.of(task.job).absolute(), task.donor)
        return Work(job, plan.needs_gpu, budget=plan.bill(task.job))

    def catch_up() -> None:
        for future, task in submitted.items():
            if future.running():
                task.catch_up()

    for wave in ([task for task in tasks if not task.donor], [task for task in tasks if task.donor]):
        futures = executor.submit_all(list(map(as_work, wave))) if wave else []
        submitted = dict(zip(futures, wave, strict=True))
        for future in as_they_end(submitted, catch_up, seconds=1):
            submitted[future].catch_up()
            submitted[future].end(future.exception() or future.result())


def _where(settings: RunSettings, n_workers: int) -> str:
    return "on SLURM" if settings.executor == "slurm" else f"{n_workers} at a time"


def _announce(folders: Sequence[RunFolder], where: str | None) -> None:
    plan, data = folders[0].plan, folders[0].plan.description
    warn_of_losses(plan.data.trials)
    for note in dict.fromkeys(note for f in folders for note in (*f.plan.folds.notes, *f.plan.leaks.values())):
        log.warning(note)
    trials, subjects = counted(data["n_trials"], "trial"), counted(len(data["subjects"]), "subject")
    size = f"{counted(plan.fitter.shape.n_chans, 'channel')} x {data['n_times']} samples at {data['sfreq']:g} Hz"
    channels = listing(plan.fitter.shape.ch_names or [], 256) or "unnamed, taken by their position"
    log.info("%s: %s of %s, %s. Channels: %s", plan.settings.data.preset, trials, subjects, size, channels)
    for folder in folders:
        plan = folder.plan
        name = unquote(folder.path.name) if len(folders) > 1 else plan.settings.model.name
        folds = [counted(len(plan.jobs), "fold")]
        if folder.finished:
            folds.append(f"{len(folder.finished)} of them finished")
        if space := plan.settings.search.space:
            folds.append(f"each with its own search of {listing(space)}")
        if plan.device != "auto":
            folds.append(f"on {plan.device}")
        if where:
            folds.append(where)
        log.info("%s: %s; %s: %s", name, plan.fitter.summary(), plan.settings.split.preset, ", ".join(folds))
