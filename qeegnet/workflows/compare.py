"""`qeegnet compare`"""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qeegnet.atomic import write_json
from qeegnet.errors import InputError, RunError, Stopped, counted, listing
from qeegnet.file_names import safe_name
from qeegnet.fitting.settings import TransferSettings
from qeegnet.fitting.transfer import FixedByStart
from qeegnet.messages import waiting
from qeegnet.models.circuits import Census
from qeegnet.models.settings import model_for
from qeegnet.own_code import is_reference, name_of, references_in
from qeegnet.quantum.rewriting import require_named
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.runs.ownership import earlier_run, locked, new_folder, require_own, require_reusable
from qeegnet.runs.plan import Plan, make_plan
from qeegnet.runs.run import run
from qeegnet.runs.settings import RunRequest, RunSettings, as_it_began, compose, resolve_settings, run_request
from qeegnet.runs.tracking import require_login, tracking
from qeegnet.settings.request import take_group
from qeegnet.stored import FORMAT
from qeegnet.stored.results import is_run_folder, read_outline, read_summary
from qeegnet.workflows import report
from qeegnet.workflows.command import command
from qeegnet.workflows.outcomes import Comparison

log = logging.getLogger("qeegnet")

# Given once for all models, these reach only those that can use them. `train` would refuse them for the others.
_IF_USABLE = (
    "transfer.",
    "init_from",
    "model.head.",
    "model.eegnet.",
    "model.paths.",
    "model.backbone",
    "model.circuits.",
    "recipe.circuit_lr",
)
_HEAD_CODE = ("model.head.code", "model.head.kind")  # which would turn a baseline into the user's circuit


@dataclass
class CheckedComparison:
    """A comparison whose every input has been checked."""

    plans: dict[str, Plan]
    outline: dict[str, Any]  # what comparison.json holds until the runs have ended


def compare(
    models: Sequence[Any] | Mapping[str, Any],
    *settings: Any,
    controls: bool | Sequence[str] = False,
    progress: bool = True,
    **keywords: Any,
) -> Comparison:
    """Run several models on the same folds and seeds, and test their differences.

    Parameters
    ----------
    models : list, or dict from a name to each
        Each is a preset such as "eegnet", a settings file, or your own network as a class or "file.py:name". In a
        dict, each may also be settings as in a file, such as `{"model": "qeegnet", "recipe": {"lr": 0.01}}`.
        The majority class is always added.
    *settings : str
        The command line's words, for all models.
    controls : bool or list of str
        Whether to add each quantum model's matched controls, which tell whether its circuits helped. Names limit
        them to those circuits, as `compare.circuits` does.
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
        arms, shared, options = read_comparison(models, settings, keywords)
        if controls and isinstance(controls, str | list | tuple):
            options = CompareSettings.parse(options.plain() | {"circuits": controls}, "compare.")
        common = shared.keeping(lambda name: not name.startswith("model.")).compose()
        folder = Path(common.out).expanduser() if common.out else None
        checked = check_comparison(arms, shared, bool(controls), options, folder)
        comparison = run_comparison(checked, folder or new_folder("compare", common.data.preset))
    require_finished(comparison, comparison)
    return comparison


def read_comparison(
    models: Sequence[Any] | Mapping[str, Any], words: Sequence[Any], keywords: Mapping[str, Any]
) -> tuple[dict[str, RunRequest], RunRequest, CompareSettings]:
    """Each model's own settings, those that they share, and those of the tests."""
    values, words, keywords = take_group("compare", words, keywords)
    options, shared = CompareSettings.parse(values, "compare."), run_request(words, **keywords)
    if any(name in ("model.preset", "model.network") for name, _ in shared.pairs):
        raise InputError("compare takes its models from --models. Drop the setting model=...")
    return _arms(models), shared, options


def _arms(models: Sequence[Any] | Mapping[str, Any]) -> dict[str, RunRequest]:
    """Each model's name and its own settings."""
    if isinstance(models, str):
        models = [name.strip() for name in models.strip("[]").split(",") if name.strip()]
    if not models:
        raise InputError("--models needs at least one model, as in --models eegnet,qeegnet.")
    named = models if isinstance(models, Mapping) else {_name(model): model for model in models}
    if len(named) < len(models):
        raise InputError("--models names a model twice. Give each preset or file a name of its own.")
    arms = {}
    for name, model in named.items():
        if isinstance(model, str | os.PathLike) and Path(model).suffix in (".yaml", ".yml"):
            arms[str(name)] = run_request().with_files([Path(model)])
        else:
            arms[str(name)] = run_request().with_values(model if isinstance(model, Mapping) else {"model": model})
    return arms


def _name(model: Any) -> str:
    if isinstance(model, Mapping):
        raise InputError('A model that is given as settings needs a name: compare({"name": {...}, ...}).')
    is_ours_or_a_file = isinstance(model, str | os.PathLike) and not is_reference(Path(model).name)
    return Path(model).stem if is_ours_or_a_file else name_of(model)


def check_comparison(
    arms: Mapping[str, RunRequest],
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

    def plan_of(name: str, settings: RunSettings) -> Plan:
        if name in made:
            return made[name]
        require_login(settings)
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

    chosen, derived = choose_settings(
        arms, shared, controls, options.circuits, lambda *arm: plan_of(*arm).fitter.census
    )
    plans = {name: plan_of(name, settings) for name, settings in chosen.items()}
    _require_same_tests(plans)
    outline = {"format": FORMAT, "models": list(plans), "controls": derived, "settings": options.plain()}
    return CheckedComparison(plans, outline | {"published": dict(published or {})})


def choose_settings(
    arms: Mapping[str, RunRequest],
    shared: RunRequest,
    controls: bool,
    only: Sequence[str] | None = None,
    census_of: Callable[[str, RunSettings], Census | None] = lambda name, settings: None,
) -> tuple[dict[str, RunSettings], dict[str, list[str]]]:
    """Every model's settings, and the names of each one's controls. An arm's own settings overrule the shared ones.

    The controls are of `only` some circuits, if it names any. With no census, a model gets those that it may have.
    """
    chosen: dict[str, RunSettings] = {}
    derived: dict[str, list[str]] = {}
    notes: set[str] = set()
    resolved = {name: _resolve_arm(name, shared, own, notes) for name, own in arms.items()}
    _require_distinct(resolved)
    if controls and any(one.init_from and model_for(one.model).controls() for one in resolved.values()):
        raise InputError(
            "--controls cannot start from init_from, whose weights were learnt with the circuit in place. "
            "To pre-train each control for itself, use transfer.pretrain=true."
        )
    censuses = {name: census_of(name, settings) for name, settings in resolved.items()} if controls else {}
    if known := [census for census in censuses.values() if census]:
        require_named([record["name"] for census in known for record in census["circuits"]], only)
    for name, settings in resolved.items():
        chosen[name], census = settings, censuses.get(name)
        found = _controls(name, settings, census, only) if controls else {}
        chosen |= {f"{name}-{kind}": control for kind, control in found.items()}
        if found or (census and census["obstacles"]):  # which get a verdict that says why there is none
            derived[name] = [f"{name}-{kind}" for kind in found]
    if "model.head.code" in shared.names() and not any(settings.model.head.code for settings in chosen.values()):
        raise InputError("model.head.code replaces a circuit, and none of these models has one. Add qeegnet to them.")
    models = [model_for(settings.model) for settings in chosen.values()]
    if unread := [name for name in dict(shared.pairs) if not any(model.reads(name) for model in models)]:
        log.warning("No model of this comparison has a use for %s.", listing(unread))
    first = next(iter(chosen.values()))
    if not any(model.is_baseline for model in models):
        guessing = compose(model="majority").model
        chosen["majority"] = first.with_changes(model=guessing, init_from=None, transfer=TransferSettings())
    if first.split.kind == "all" or not first.test:
        raise InputError("A comparison needs test trials. Choose another split, such as split=loso.")
    if any((settings.split, settings.seeds) != (first.split, first.seeds) for settings in chosen.values()):
        raise InputError(
            "The models' files differ in their split or seeds, which a comparison must share. "
            "Give them once, as settings."
        )
    return chosen, derived


def _resolve_arm(name: str, shared: RunRequest, own: RunRequest, notes: set[str]) -> RunSettings:
    try:
        return resolve_settings(_arm_request(shared, own), notes, for_others=shared.names() - own.names())
    except FixedByStart as error:
        if "init_from" in shared.names() and error.setting == "model.preset":
            raise InputError(
                f"init_from holds another network than {name}. Put init_from into a settings "
                "file, and name that file as one of the models."
            ) from None
        raise


def _arm_request(shared: RunRequest, own: RunRequest) -> RunRequest:
    """The shared settings that this model can use, and then its own."""
    usable = shared.keeping(lambda name: not name.startswith(_IF_USABLE), _HEAD_CODE)
    for _ in range(2):  # since one setting may give it a use for another, as a path does for its band
        model = model_for(usable.followed_by(own).compose().model)
        withheld = () if model.reads(_HEAD_CODE[0]) else _HEAD_CODE
        given = {name for name, _ in shared.pairs if not name.startswith(_IF_USABLE) or model.reads(name)}
        usable = shared.keeping((given - set(withheld)).__contains__, withheld)
    return usable.followed_by(own)


def _controls(
    name: str, settings: RunSettings, census: Census | None, only: Sequence[str] | None
) -> dict[str, RunSettings]:
    model = settings.model
    controls = model_for(model).controls(census, only)
    if census and census["obstacles"]:
        log.warning("%s gets no controls and no verdict on its circuits, until we can reach them all.", name)
    elif not controls and references_in(model):
        log.warning("%s has no controls: it runs no circuit%s.", name, " of those names" if only else "")
    return {
        kind: settings.with_changes(model=model.with_changes(preset=f"{model.preset}-{kind}", **changes))
        for kind, changes in controls.items()
    }


def _require_distinct(arms: Mapping[str, RunSettings]) -> None:
    """A model against itself would show only noise, under two names."""
    first_with: dict[str, str] = {}
    for name, settings in arms.items():
        identity = settings.identity() | dict.fromkeys(["model.preset", "recipe.preset"])
        if (other := first_with.setdefault(repr(identity), name)) != name:
            raise InputError(
                f"{other} and {name} are the same model, once the settings that they share are applied. "
                "Put a setting that is for one model into a settings file, and name that file as the model."
            )


def _require_same_tests(plans: Mapping[str, Plan]) -> None:
    """Scores pair only if they are of the same cues, however each model filters and cuts them."""

    def tested(plan: Plan) -> dict[str, set[tuple[Any, ...]]]:
        table, found = plan.data.cases.table, {}
        columns = ["subject", "label"] if plan.settings.data.unit == "subject" else ["subject", "file", "cue", "label"]
        for position, fold in enumerate(plan.folds.names):
            test = plan.folds.test_of(position)
            found[fold] = set(zip(*(table[name][test].tolist() for name in columns), strict=True))
        return found

    (first, expected), *others = ((name, tested(plan)) for name, plan in plans.items())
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
        write_json(folder / "comparison.json", checked.outline | {"complete": False})
        try:
            run(plans, report.write_run_report if settings.report else None)
        except Stopped:
            raise Stopped(folder) from None
        with waiting("Testing whether the models differ by more than chance"):
            runs, record = report.update_comparison(folder, checked.outline)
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
