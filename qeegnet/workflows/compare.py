"""`qeegnet compare`"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from qeegnet.atomic import write_json
from qeegnet.errors import InputError, RunError, Stopped, counted
from qeegnet.models.controls import CONTROLS
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.runs.compose import compose, take_group
from qeegnet.runs.folder import earlier_results, locked, new_folder, require_own
from qeegnet.runs.plan import Plan, make_plan, safe_name
from qeegnet.runs.run import run
from qeegnet.runs.settings import RunSettings
from qeegnet.runs.tracking import tracking
from qeegnet.workflows import report
from qeegnet.workflows.train import resolved


@dataclass
class Prepared:
    """A comparison whose every input has been checked."""

    plans: dict[str, Plan]
    outline: dict[str, Any]


def compare(models: Sequence[str], words: Sequence[str], controls: bool = False) -> tuple[Path, dict[str, Any]]:
    """A model is a preset or a settings file. Returns the folder, and what comparison.json holds."""
    options, words = take_group("compare", words, CompareSettings)
    if any(word.removeprefix("--").startswith(("model=", "model.preset=")) for word in words):
        raise InputError("compare takes its models from --models. Drop the setting model=...")
    arms = {
        Path(name).stem: ["--config", name] if name.endswith((".yaml", ".yml")) else [f"model={name}"]
        for name in models
    }
    if len(arms) < len(models):
        raise InputError("--models names a model twice. Give each preset or file a name of its own.")
    shared = compose(words)
    folder = Path(shared.out).expanduser() if shared.out else None
    prepared = prepare_comparison(arms, words, controls, options, folder)
    folder = folder or new_folder("compare", shared.data.preset)
    return folder, run_comparison(prepared, folder)


def controls_of(settings: RunSettings) -> dict[str, RunSettings]:
    """A quantum model's matched controls. A pipeline's keep its features."""
    model = settings.model
    if not model.has_circuit or model.head.control != "none":
        return {}
    changed = {
        name: model.with_changes(head=model.head.with_changes(control=name))
        for name in CONTROLS
        if not model.head.code or name != "no_entanglement"
    }
    if model.classifier:
        classical = model.with_changes(head=type(model.head)(), components=model.components or model.head.n_qubits)
        if model.features.startswith("agate"):
            changed = {"no_entanglement": changed["no_entanglement"]} if model.features == "agate" else {}
            changed["no_circuit"] = model.with_changes(
                features="agate_inputs", classifier=model.classifier if changed else "logistic"
            )
        else:
            kinds = {"classical": "rbf_svm", "no_circuit": "logistic"}
            changed = {"no_entanglement": changed["no_entanglement"]} | {
                name: classical.with_changes(classifier=kind) for name, kind in kinds.items()
            }
    for name in {"classical", "no_circuit"} & set(changed):  # which need no device
        changed[name] = changed[name].with_changes(head=changed[name].head.ideal())
    return {
        name: settings.with_changes(model=control.with_changes(preset=f"{model.preset}-{name}"))
        for name, control in changed.items()
    }


def prepare_comparison(
    arms: Mapping[str, Sequence[str]],
    words: Sequence[str],
    controls: bool,
    options: CompareSettings,
    folder: Path | None,
    published: Mapping[str, Any] | None = None,
) -> Prepared:
    """Each arm's own words come after the shared ones, and so overrule them."""
    if folder:
        require_own(folder, "comparison.json")
    chosen: dict[str, RunSettings] = {}
    derived: dict[str, list[str]] = {}
    for name, own in arms.items():
        chosen[name] = settings = resolved(_for_its_kind([*words, *own]))
        for kind, control in controls_of(settings).items() if controls else ():
            chosen[f"{name}-{kind}"] = control
            derived.setdefault(name, []).append(f"{name}-{kind}")
    first = next(iter(chosen.values()))
    if not any(settings.model.classifier == "majority" for settings in chosen.values()):
        chosen["majority"] = first.with_changes(
            model=compose(["model=majority"]).model, init_from=None, transfer=type(first.transfer)()
        )
    if first.split.kind == "all" or not first.test:
        raise InputError("A comparison needs test trials. Choose another split, such as split=loso.")
    if any((settings.split, settings.seeds) != (first.split, first.seeds) for settings in chosen.values()):
        raise InputError(
            "The models' files differ in their split or seeds, which a comparison must share. "
            "Give them once, as settings."
        )

    plans: dict[str, Plan] = {}
    for name, settings in chosen.items():
        if folder:
            earlier_results(settings.with_changes(out=str(folder / safe_name(name))))
        same_data = (
            plan.trials
            for plan in plans.values()
            if plan.settings.data == settings.data and plan.settings.init_from == settings.init_from
        )
        plans[name] = make_plan(settings, next(same_data, None))
    outline = {"format": report.FORMAT, "models": list(plans), "controls": derived, "settings": options.plain()}
    return Prepared(plans, outline | {"published": dict(published or {})})


def _for_its_kind(words: Sequence[str]) -> RunSettings:
    """Settings for networks and their circuits leave a pipeline alone, where `train` would refuse them."""
    foreign: tuple[str, ...] = (
        "transfer.pretrain",
        "transfer.freeze",
        "transfer.lr_factor",
        "init_from=",
        "model.head.",
    )
    bare = compose([word for word in words if not word.removeprefix("--").startswith(foreign)])
    if not bare.model.classifier:
        return compose(words)
    foreign = foreign[: -1 if bare.model.classifier in ("vqc", "fidelity_svm") else None]
    return compose([word for word in words if not word.removeprefix("--").startswith(foreign)])


def run_comparison(prepared: Prepared, folder: Path) -> dict[str, Any]:
    plans = []
    for name, plan in prepared.plans.items():
        wandb = plan.settings.wandb.with_changes(group=plan.settings.wandb.group or folder.resolve().name)
        plans.append(replace(plan, settings=plan.settings.with_changes(out=str(folder / safe_name(name)), wandb=wandb)))
    settings = plans[0].settings
    with locked(folder):
        write_json(folder / "comparison.json", prepared.outline | {"complete": False})
        try:
            run(plans, report.finish_run if settings.report else None)
        except Stopped:
            raise Stopped(folder) from None
        runs, comparison = report.update_comparison(folder, prepared.outline)
        if settings.report:
            from qeegnet.reporting.run_page import write_page

            with tracking(settings, folder) as tracker:
                report.harmless(lambda: write_page(folder, runs, comparison), tracker)
    return comparison


def require_finished(comparison: Mapping[str, Any]) -> None:
    if unfinished := [name for name, model in comparison["models"].items() if not model["complete"]]:
        raise RunError(
            f"{counted(len(unfinished), 'model')} did not finish: {', '.join(unfinished)}. The report names the folds."
        )
