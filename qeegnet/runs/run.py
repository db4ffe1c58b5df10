"""Runs every fold and seed of a plan into its folder."""

import logging
from collections.abc import Mapping
from functools import partial

from qeegnet.errors import RunError, counted
from qeegnet.runs.folder import Results, RunFolder
from qeegnet.runs.plan import Plan
from qeegnet.runs.progress import Progress
from qeegnet.runs.tracking import tracking

log = logging.getLogger("qeegnet")


def run(plan: Plan) -> Results:
    """Finished folds are kept. A fold that fails is recorded, and does not stop the others."""
    folder = RunFolder(plan)
    waiting = [job for job in plan.jobs if job.key not in folder.finished]
    _announce(plan, folder)
    from qeegnet.runs.job import run_job  # imports Lightning, which takes seconds: only once the input has passed

    failures: dict[str, str] = {}
    progress = Progress(len(plan.jobs), len(folder.finished), plan.settings.recipe.epochs)
    with tracking(plan.settings, folder.path) as tracker, progress:

        def on_epoch(key: str, metrics: Mapping[str, float]) -> None:
            progress.epoch(key, metrics)
            tracker.log_epoch(key, metrics)

        for job in waiting:
            try:
                folder.finished[job.key] = run_job(plan, job, folder.of(job), partial(on_epoch, job.key))
                progress.finished(job.key, folder.finished[job.key])
            except RunError as error:
                failures[job.key] = str(error)
                progress.failed(job.key, str(error))
            if job is not waiting[-1]:
                folder.write_results(failures)
        folder.write_predictions()
        results = folder.write_results(failures)
        tracker.log_results(results, folder.path)
    return results


def _announce(plan: Plan, folder: RunFolder) -> None:
    data, settings = folder.data, plan.settings
    for note in data["notes"]:
        log.warning(note)
    for reason, n in data["dropped"].items():
        log.warning("Dropped %s %s.", counted(n, "trial"), reason)
    log.info(
        "%s: %s of %s, %s x %d samples at %g Hz",
        settings.data.preset,
        counted(data["n_trials"], "trial"),
        counted(len(data["subjects"]), "subject"),
        counted(plan.trials.X.shape[1], "channel"),
        data["n_times"],
        data["sfreq"],
    )
    done = f", {len(folder.finished)} of them finished" if folder.finished else ""
    log.info(
        "%s: %s on %s; %s: %s%s",
        settings.model.preset,
        counted(plan.n_parameters, "parameter"),
        plan.device,
        settings.split.preset,
        counted(len(plan.jobs), "fold"),
        done,
    )
