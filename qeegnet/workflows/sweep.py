"""`qeegnet sweep`: runs a search's trials on one or many workers, and writes what they found."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import optuna

from qeegnet.atomic import write_json, write_text
from qeegnet.data.dataset import selected_entries
from qeegnet.data.ids import among, natural_order, require_ids
from qeegnet.data.splitting.splits import SPLITS, SplitSettings
from qeegnet.errors import InputError, RunError, Stopped, counted
from qeegnet.messages import waiting
from qeegnet.own_code import digests, is_reference
from qeegnet.quantum import remote
from qeegnet.runs.executors import Work, as_they_end, executing
from qeegnet.runs.folder import RunFolder
from qeegnet.runs.job import warm_up
from qeegnet.runs.ownership import new_folder, require_own, set_report_aside
from qeegnet.runs.placement import Placement, device_here, device_in_worker
from qeegnet.runs.plan import Plan, make_plan
from qeegnet.runs.progress import Progress
from qeegnet.runs.results import summarise
from qeegnet.runs.run import ready_to_fork, run, unfinished_bill
from qeegnet.runs.search import space
from qeegnet.runs.search.settings import SweepSettings, read_sweep_file
from qeegnet.runs.search.study import SharedStudy, best_of, lags_behind, quiet
from qeegnet.runs.settings import RunRequest, RunSettings, as_it_began, resolve_settings, run_request
from qeegnet.runs.tracking import require_login
from qeegnet.settings.request import take_group
from qeegnet.settings.values import as_plain, differences
from qeegnet.settings.yaml_files import to_yaml
from qeegnet.stored import FORMAT
from qeegnet.stored.learnt import SEEN_FILE, LearntTrials
from qeegnet.stored.results import read_summary
from qeegnet.workflows import report
from qeegnet.workflows.command import command
from qeegnet.workflows.outcomes import Sweep

log = logging.getLogger("qeegnet")


def sweep(
    file: str | os.PathLike[str] | Mapping[str, Any],
    *settings: Any,
    trials: int | None = None,
    progress: bool = True,
    **keywords: Any,
) -> Sweep:
    """Search for the best settings with Optuna, on validation trials alone.

    Other commands may work on the same folder at the same time.

    Parameters
    ----------
    file : str, path or dict
        One of our sweeps, such as "qeegnet" (`qeegnet list` shows them), a sweep file, or what such a file holds:
        `{"space": {"recipe.lr": {"low": 1e-4, "high": 1e-2, "log": True}, "model.head.n_qubits": [2, 4]}}`.
    *settings : str
        The command line's words, for all trials.
    trials : int, optional
        Trials in all, in place of the sweep's own number.
    progress : bool
        Whether to show progress on standard error.
    **keywords
        Settings shaped as in a settings file, for all trials. `sweep={"sampler": "grid"}` changes the sweep itself.

    Returns
    -------
    Sweep
        The dictionary of sweep.json, with `to_frame()` and `folder`.

    Raises
    ------
    RunError
        If no trial finished.

    Examples
    --------
    >>> found = sweep("qeegnet", trials=10, data="simulated")  # doctest: +SKIP
    >>> qeegnet.train("--config", found.folder / "best.yaml")  # doctest: +SKIP
    """
    with command(progress):
        if trials is not None:
            keywords["sweep.trials"] = trials
        definition, request = read_sweep(file, settings, keywords)
        found = _search(definition, request, "own" if isinstance(file, Mapping) else Path(file).stem)
    if found["best"] is None:
        reasons = [trial["reason"] for trial in found["trials"] if trial["reason"]]
        problem = f"No trial finished. The first failed so: {reasons[0]}" if reasons else "No trial has finished yet."
        raise RunError(problem, found)
    return found


def read_sweep(
    given: str | os.PathLike[str] | Mapping[str, Any], words: Sequence[Any], keywords: Mapping[str, Any] | None = None
) -> tuple[SweepSettings, RunRequest]:
    """The sweep, with what is given under `sweep.` applied, and the settings that its runs share."""
    content = as_plain(given) if isinstance(given, Mapping) else read_sweep_file(given)
    changes, words, keywords = take_group("sweep", words, keywords or {})
    try:
        sweep = SweepSettings.parse(content | as_plain(changes), "sweep.")
        space.distributions(sweep)
        space.n_trials(sweep)
    except InputError as error:
        raise InputError(f"{'' if isinstance(given, Mapping) else f'{given}: '}{error}") from None
    request = run_request([*sweep.settings, *words], **keywords)
    if request.compose().tune.space:
        raise InputError("A sweep is a search already. Drop `tune`, or give it to train or compare.")
    return sweep, request


def _search(definition: SweepSettings, request: RunRequest, name: str) -> Sweep:
    for_winner, request = _as_it_began(request)
    base = _trial_settings(definition, request, {})
    require_login(base)
    plan = make_plan(base)  # so that a fault common to all trials is one message, and the cache is warm
    folder = Path(base.out).expanduser() if base.out else new_folder("sweep", name)
    require_own(folder, "sweep.json", "study.journal")
    identity: dict[str, Any] = {
        "sweep": _searched(definition),
        "settings": base.deciding(),
        "fingerprint": plan.description["fingerprint"],
        "samples": plan.description["samples"],
        "code": digests(plan.fitter.code),
        "code_of_choices": digests(definition.code()),
        "leaks": plan.leaks,
        "best_tests_only_held_out": True,
        "validates_on_new_people": base.split.val_by == "subject",
    }
    stored = read_summary(folder / "sweep.json") if (folder / "sweep.json").exists() else {}
    if stored:
        _require_same(folder, stored, definition, plan)
    folder.mkdir(parents=True, exist_ok=True)
    seen = np.concatenate([plan.fold(job).learnt_rows() for job in plan.jobs[:: len(base.seeds)]])
    LearntTrials.of(plan.data.trials, np.unique(seen)).save(folder / SEEN_FILE)
    shared = SharedStudy(folder, definition)
    placement = Placement(base)
    (plan,) = placement.with_devices([plan], [stored.get("device")])
    identity["device"] = plan.device
    summary = partial(_write_summary, shared, identity, for_winner)
    ended = {trial["number"] for trial in summary()["trials"] if trial["state"] != "running"}
    for note in plan.folds.notes:
        log.warning(note)
    size = f"{counted(shared.n_trials, 'trial')} (settings to try), each on {counted(len(plan.jobs), 'fold')}"
    log.info("The search has %s%s", size, f"; {len(ended)} ended earlier" if ended else "")

    progress = Progress(shared.n_trials, len(ended), "trials")
    progress.working_on("trying settings, each on all its folds")

    def catch_up() -> None:
        if news := [trial for trial in shared.trials() if trial["state"] != "running" and trial["number"] not in ended]:
            for trial in news:
                ended.add(trial["number"])
                outcome = trial["reason"] or f"validation {definition.objective} {trial['value'] or 0:.3f}"
                if trial["state"] == "pruned":
                    outcome += " in its first folds"
                progress.ended(str(trial["number"]), f"trial {trial['number']} {trial['state']}: {outcome}")
            summary()

    if len(ended) < shared.n_trials and not base.report:
        set_report_aside(folder)
    try:
        _work_until_done(shared, request, plan, placement, catch_up, progress)
    except KeyboardInterrupt:
        summary()
        raise Stopped(folder) from None
    with waiting("Working out which settings mattered"):
        found = summary(importance=shared.importance())
    if base.report:
        with waiting("Writing the report"):
            report.try_to_write(lambda: report.sweep_page(folder))
    return Sweep(found, folder)


def _as_it_began(request: RunRequest) -> tuple[RunRequest, RunRequest]:
    """The settings of the winner, and those of the trials, which validate on new people if the test is on such."""
    asked = request.compose()
    on_new_people = asked.split.tests_new_people and not (asked.split.val_by or asked.split.val_subjects)
    if asked.out and (path := Path(asked.out).expanduser() / "sweep.json").exists():
        stored = read_summary(path)
        kept = as_it_began(asked, stored["settings"])
        request = request.with_values(differences(asked.plain(), kept.plain(), RunSettings))
        on_new_people &= stored["validates_on_new_people"]
    return request, request.with_values({"split.val_by": "subject"} if on_new_people else {})


def _work_until_done(
    shared: SharedStudy,
    request: RunRequest,
    plan: Plan,
    placement: Placement,
    catch_up: Callable[[], None],
    progress: Progress,
) -> None:
    """A worker is a loop over trials. When one dies, another round picks up the trial that it left."""
    base = plan.settings
    while n_left := shared.n_trials - sum(trial["state"] != "running" for trial in shared.trials()):
        if n_left < 0:
            return
        workers = placement.workers([plan] * n_left, 15.0 * n_left)
        n_workers = min(n_left, base.jobs or 10) if base.executor == "slurm" else len(workers)
        if n_workers == 1 and base.executor == "local":
            warm_up(plan, plan.device)  # here, where its waits are explained
            may_ask = bool(plan.bill(plan.jobs[0]))  # before each trial, and the bar would hide the question
            with nullcontext() if may_ask else progress:
                here = request.with_values({"device": device_here(plan, workers[0])})
                return _work(shared.folder, shared.sweep, here, catch_up)
        each = _dearest_trial(shared.sweep, request, plan)
        on_device = request.with_values({"device": device_in_worker(plan)})
        loop = partial(_work, shared.folder.absolute(), shared.sweep, on_device, budget=each)
        work = Work(loop, plan.needs_gpu, [*plan.fitter.code.values(), *shared.sweep.code().values()])
        before = shared.trials()
        with (
            remote.agreed(remote.times(each, n_left)),
            executing(base, workers, shared.folder, ready_to_fork([plan])) as executor,
            progress,
        ):
            ended = list(as_they_end(executor.submit_all([work] * n_workers), catch_up, seconds=0.3))
            catch_up()
        errors = [error for future in ended if (error := future.exception())]
        for error in errors:
            if not isinstance(error, RunError) or (not before and not shared.trials()):
                raise error
        if not errors:
            return


def _dearest_trial(definition: SweepSettings, request: RunRequest, plan: Plan) -> remote.Bill:
    """The most that a trial sends to remote devices, found by taking each setting in turn to its dearest value."""
    most, chosen = unfinished_bill(replace(plan, settings=plan.settings.with_changes(out=None))), dict[str, Any]()
    choices = [choice for given in definition.space.values() if isinstance(given, list) for choice in given]
    if not (most or any(name.endswith(".backend") for name in definition.space) or any(map(is_reference, choices))):
        return most
    for name, distribution in 2 * list(space.distributions(definition).items()):  # a back end may come after a size
        bills = {}
        for value in space.extremes(distribution):
            with suppress(InputError), quiet():  # such a trial fails before it sends anything
                settings = _trial_settings(definition, request, chosen | {name: value}).with_changes(out=None)
                bills[value] = unfinished_bill(make_plan(settings))
                most |= bills[value]
        if bills:
            chosen[name] = max(bills, key=lambda value: bills[value].total())
    return most


def _work(
    folder: Path,
    definition: SweepSettings,
    request: RunRequest,
    after_trial: Callable[[], None] = lambda: None,
    budget: remote.Bill | None = None,
) -> None:
    """Run trials until none is left. In a worker, each may send its `budget` to remote devices."""
    shared = SharedStudy(folder, definition)

    def score(trial: optuna.Trial) -> float | None:
        with nullcontext() if budget is None else remote.budget(budget):
            return _run_trial(shared, trial, request)

    shared.work(score, after_trial)


def _run_trial(shared: SharedStudy, trial: optuna.Trial, request: RunRequest) -> float | None:
    settings, objective = _trial_settings(shared.sweep, request, trial.params), shared.sweep.objective
    wandb = settings.wandb.for_member(shared.folder, shared.trial_folder(trial.number).name)
    settings = settings.with_changes(
        out=str(shared.trial_folder(trial.number)), executor="local", report=False, wandb=wandb
    )

    def should_continue(folder: RunFolder) -> bool:
        value = summarise(list(folder.finished.values()), "val")[objective]["mean"] if folder.finished else None
        return not (folder.failures or (value is not None and lags_behind(trial, value, len(folder.finished))))

    (results,) = run([make_plan(settings)], should_continue=should_continue)
    if failed := [fold for fold in results["missing"] if fold["reason"]]:
        raise RunError(f"In {failed[0]['name']}, {failed[0]['reason']}")
    if not results["complete"]:
        return None
    if (value := summarise(results["folds"], "val")[objective]["mean"]) is None:
        raise RunError(f"Its validation {objective} is undefined.")
    return value


def _trial_settings(definition: SweepSettings, request: RunRequest, parameters: dict[str, Any]) -> RunSettings:
    """No test, no refit on the validation trials, and none of the held-out subjects."""
    settings = resolve_settings(request.with_values(parameters)).for_search()
    if not definition.held_out:
        return settings
    subjects = natural_order(name for entry in selected_entries(settings.data) for name in entry.subjects)
    subjects = [name for name in subjects if among([name], settings.data.subjects or subjects)[0]]
    require_ids("subject", definition.held_out, set(subjects), "sweep.held_out")
    if not (kept := [name for name in subjects if not among([name], definition.held_out)[0]]):
        raise InputError("sweep.held_out holds out every subject. Leave some for the search.")
    return settings.with_changes(data=settings.data.with_changes(subjects=kept))


def _searched(definition: SweepSettings) -> dict[str, Any]:
    """What makes it this search. More trials may be added to one."""
    return definition.model_dump(mode="json", exclude={"trials", "settings"})


def _require_same(folder: Path, stored: dict[str, Any], definition: SweepSettings, plan: Plan) -> None:
    changed = [f"sweep.{name}" for name, value in _searched(definition).items() if stored["sweep"].get(name) != value]
    changed += (plan.settings.difference_from(RunSettings.parse(stored["settings"]), read_only=False) or ())[:1]
    if changed:
        raise InputError(f"out: {folder} holds a sweep with other {changed[0]}. Choose another folder.")
    change = plan.change_since(stored, stored["code"])
    for choice, code in definition.code().items():
        if not code.was(stored["code_of_choices"].get(choice)):
            change = f"the code of {choice} has changed"
    if change:
        raise InputError(f"out: {folder} holds a sweep with the same settings, but {change}. Choose another folder.")


def _tests_everyone(split: SplitSettings) -> bool:
    """If so, best.yaml has it test only the held-out subjects."""
    return "test_subjects" in SPLITS[split.kind].reads and split.kind != "fixed_subjects"


def _write_summary(
    shared: SharedStudy, identity: dict[str, Any], request: RunRequest, importance: dict[str, float] | None = None
) -> dict[str, Any]:
    with shared.turn:
        trials = shared.trials()
        best = best_of(trials)
        summary = {
            "format": FORMAT,
            **identity,
            "n_trials": shared.n_trials,
            "best": best,
            "importance": importance or {},
            "trials": trials,
        }
        write_json(shared.folder / "sweep.json", summary)
        shared.write_table()
        if best:
            settings = resolve_settings(request.with_values(best["parameters"]), shared.notes)
            if shared.sweep.held_out and _tests_everyone(settings.split):
                settings = settings.with_changes(split=settings.split.with_changes(test_subjects=shared.sweep.held_out))
            settings = settings.with_changes(tuned_by=str(shared.folder.resolve()))
            write_text(shared.folder / "best.yaml", to_yaml(settings.model_dump(mode="json", exclude={"out"})))
    return summary
