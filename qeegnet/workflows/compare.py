"""`qeegnet compare`"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qeegnet.atomic import write_json
from qeegnet.errors import InputError, RunError, Stopped, counted
from qeegnet.file_names import safe_name
from qeegnet.messages import waiting
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.runs.ownership import earlier_run, locked, new_folder, require_own, require_reusable, set_report_aside
from qeegnet.runs.plan import Plan, make_plan
from qeegnet.runs.run import run
from qeegnet.runs.settings import (
    RunRequest,
    RunSettings,
    as_it_began,
    with_seeds_of,
)
from qeegnet.runs.tracking import require_login, tracking
from qeegnet.stored import FORMAT
from qeegnet.stored.results import is_run_folder, read_outline, read_summary
from qeegnet.workflows import report
from qeegnet.workflows.arms import Arm, Vary, choose_settings, named_models, read_comparison
from qeegnet.workflows.command import command
from qeegnet.workflows.finished import compare_finished, finished_runs
from qeegnet.workflows.outcomes import Comparison

log = logging.getLogger("qeegnet")


@dataclass
class CheckedComparison:
    """A comparison whose every input has been checked."""

    plans: dict[str, Plan]
    outline: dict[str, Any]  # what comparison.json holds until the runs have ended


def compare(
    models: Sequence[Any] | Mapping[str, Any],
    *settings: Any,
    controls: bool | Sequence[str] = False,
    vary: Vary | Sequence[str] = (),
    progress: bool = True,
    **keywords: Any,
) -> Comparison:
    """Run several models on the same folds and seeds, and test their differences.

    Parameters
    ----------
    models : list, or dict from a name to each
        Each is a preset such as "eegnet", a settings file, or your own network or scikit-learn classifier, as itself
        or as "file.py:name". In a dict, each may also be settings as in a file, such as
        `{"model": "qeegnet", "recipe": {"lr": 0.01}}`. The majority class is always added.
        Or all are finished runs, as their folders or `Results`. Then nothing is trained.
    *settings : str
        The command line's words, for all models.
    controls : bool or list of str
        Whether to add each quantum model's matched controls, which tell whether its circuits helped. Names limit
        them to those circuits, as `compare.circuits` does.
    vary : dict from a setting to its values
        A grid, such as `{"model.head.n_qubits": [2, 4], "model.head.n_layers": [1, 2]}`. Each model runs once for
        each combination of those that apply to it.
    progress : bool
        Whether to show progress on standard error.
    **keywords
        Settings shaped as in a settings file, for all models. `compare={"metric": "auroc"}` sets the tests.

    Returns
    -------
    Comparison
        The dictionary of comparison.json, with `to_frame()` and `folder`.

    Raises
    ------
    InputError
        Before any training, if the input is at fault.
    RunError
        Afterwards, if a fold failed. Its `outcome` holds the comparison of the others.

    Examples
    --------
    >>> comparison = compare(["eegnet", "qeegnet"], split="loso", controls=True)  # doctest: +SKIP
    >>> comparison["verdicts"]  # doctest: +SKIP
    """
    with command(progress):
        if runs := finished_runs(named_models(models)):
            return compare_finished(runs, settings, keywords, controls or vary)
        arms, shared, options = read_comparison(models, settings, keywords, vary)
        if controls and isinstance(controls, str | list | tuple):
            options = CompareSettings.parse(options.plain() | {"circuits": controls}, "compare.")
        common = shared.keeping(lambda name: not name.startswith("model.")).compose()
        folder = Path(common.out).expanduser() if common.out else None
        checked = check_comparison(arms, shared, bool(controls), options, folder)
        comparison = run_comparison(checked, folder or new_folder("compare", common.data.preset))
    require_finished(comparison, comparison)
    return comparison


def check_comparison(
    arms: Mapping[str, Arm],
    shared: RunRequest,
    controls: bool,
    options: CompareSettings,
    folder: Path | None,
    published: Mapping[str, Any] | None = None,
) -> CheckedComparison:
    """Loads the data, and checks that the folder can take the results."""
    if folder:
        require_own(folder, "comparison.json")
    if options.circuits and not controls:
        raise InputError("compare.circuits limits the controls. Add --controls.")
    made: dict[str, Plan] = {}
    seeds = _seeds_so_far(folder) if folder else set()

    def plan_of(name: str, settings: RunSettings) -> Plan:
        if name in made:
            return made[name]
        require_login(settings := with_seeds_of(settings, seeds))
        if folder and is_run_folder(own := folder / safe_name(name)):
            settings = as_it_began(settings, read_outline(own)["settings"])
        earlier = earlier_run(settings.with_changes(out=str(folder / safe_name(name)))) if folder else None
        same_data = (
            plan.data.trials
            for plan in made.values()
            if plan.settings.data == settings.data and plan.settings.init_from == settings.init_from
        )
        made[name] = make_plan(settings, next(same_data, None))
        if folder and earlier:  # before comparison.json is replaced
            require_reusable(earlier, made[name], folder / safe_name(name))
        return made[name]

    chosen, derived, grid = choose_settings(
        arms, shared, controls, options.circuits, lambda *arm: plan_of(*arm).fitter.census
    )
    plans = {name: plan_of(name, settings) for name, settings in chosen.items()}
    _require_same_tests(plans)
    outline = {"format": FORMAT, "models": list(plans), "controls": derived, "settings": options.plain()}
    return CheckedComparison(plans, outline | {"published": dict(published or {}), "grid": grid})


def _seeds_so_far(folder: Path) -> set[int]:
    if not (folder / "comparison.json").exists():
        return set()
    if (earlier := read_summary(folder / "comparison.json"))["folders"]:
        raise InputError(f"out: {folder} holds a comparison of runs that lie elsewhere. Choose another folder.")
    runs = filter(is_run_folder, (folder / safe_name(name) for name in earlier["models"]))
    return {int(seed) for run in runs for seed in read_outline(run)["settings"]["seeds"]}


def _require_same_tests(plans: Mapping[str, Plan]) -> None:
    """Scores pair only if they are of the same cues, however each model filters and cuts them."""
    (first, expected), *others = (
        (name, {fold: plan.tested(position) for position, fold in enumerate(plan.folds.names)})
        for name, plan in plans.items()
    )
    for name, found in others:
        if found != expected:
            raise InputError(
                f"{first} and {name} would be tested on different trials, so their scores do not pair. Give them the "
                "same recordings, events and rejection. Trials that overlap or leave a recording need one length too."
            )


def run_comparison(checked: CheckedComparison, folder: Path) -> Comparison:
    plans = []
    for name, plan in checked.plans.items():
        wandb = plan.settings.wandb.for_member(folder, name)
        plans.append(replace(plan, settings=plan.settings.with_changes(out=str(folder / safe_name(name)), wandb=wandb)))
    settings = plans[0].settings
    with locked(folder):
        earlier = read_summary(path) if (path := folder / "comparison.json").exists() else None
        write_json(path, checked.outline | {"complete": False, "folders": {}})
        try:
            run(plans, report.write_run_report if settings.report else None)
        except Stopped:
            raise Stopped(folder) from None
        with waiting("Testing whether the models differ by more than chance"):
            runs, record = report.update_comparison(folder, read_summary(path))
        if not settings.report and read_summary(path) != earlier:
            set_report_aside(folder)
        if settings.report:
            from qeegnet.reporting.run_page import write_page

            grouped = settings.wandb.with_changes(name=next(iter(checked.plans.values())).settings.wandb.name)
            content = [[name, model["complete"], model["mean"]] for name, model in record["models"].items()]
            with (
                tracking(settings.with_changes(wandb=grouped), folder, content) as tracker,
                waiting("Writing the comparison's report"),
            ):
                report.try_to_write(lambda: write_page(folder, runs, record), tracker)
    return Comparison(read_summary(folder / "comparison.json"), folder)


def require_finished(comparison: Comparison, outcome: Any) -> None:
    if unfinished := [name for name, model in comparison.record["models"].items() if not model["complete"]]:
        raise RunError(
            f"{counted(len(unfinished), 'model')} did not finish: {', '.join(unfinished)}. The report names the folds.",
            outcome,
        )
