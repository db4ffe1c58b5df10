"""How a run was made, in words: its data, its split and its training."""

from collections.abc import Mapping, Sequence
from typing import Any

from qeegnet.data.splitting.splits import SPLITS, SplitSettings
from qeegnet.errors import counted, listing
from qeegnet.models.listing import meaning_of, model_settings
from qeegnet.models.settings import model_for
from qeegnet.own_code import name_of, references_in
from qeegnet.reporting.names import data_name
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable
from qeegnet.reporting.verdicts import metric_name
from qeegnet.runs.settings import RunSettings
from qeegnet.schema import Role
from qeegnet.settings.values import value_text

_RECIPE = {
    "epochs": "{} epochs",
    "batch_size": "batches of {}",
    "optimiser": "optimiser {}",
    "lr": "learning rate {}",
    "schedule": "{} schedule",
    "weight_decay": "weight decay {}",
}
_TUNED = "(chosen in each fold)"
_SAMPLERS = {"tpe": "a tree-structured Parzen estimator", "random": "a random search", "grid": "a shuffled grid"}
_BY_TIME = {
    "holdout": "The last {test_fraction:.0%} of each subject's trials test a model trained on the earlier ones",
    "kfold": "Each subject's trials are cut into {n_folds} stretches of time, each tested by a model trained on "
    "the others",
    "within_subject": "Each {per}'s trials are cut into {n_folds} stretches of time, each tested by a model trained on "
    "that {per}'s others",
}
_KEPT_EPOCH = {
    "last": "the last epoch",
    "val_loss": "the epoch with the lowest validation loss",
    "val_accuracy": "the epoch with the best validation accuracy",
    "val_balanced_accuracy": "the epoch with the best validation balanced accuracy",
}


def data_sentence(run: Run) -> str:
    data = run.results["data"]
    return (
        f'The data, "{data_name(run.settings.data)}", are {_amount(run)}, with '
        f"{counted(len(data['ch_names']), 'EEG channel')} and the classes {listing(run.classes, 8)}."
    )


def split_sentence(split: SplitSettings, is_cohort: bool = False) -> str:
    """It also says what a fold is. In a cohort each subject has one label, and so stays in one part."""
    parts = {"trial": "trials" if split.kind == "within_subject" else "data", "run": "runs"}.get(
        split.by, f"{split.by}s"
    )
    if is_cohort and split.by != "window":
        parts = "subjects"
    sessions = "their last session, by name"
    if split.test_sessions:
        sessions = f"their session{'s' if len(split.test_sessions) > 1 else ''} {listing(split.test_sessions)}"
    values = {"units": parts, "test_sessions": sessions, "test_subjects": listing(split.test_subjects or [])}
    how = SPLITS[split.kind].words.format_map(split.plain() | values)
    if split.by == "time":
        how = _BY_TIME[split.kind].format_map(split.plain())
    repeats = f", in {split.repeats} different draws" if split.repeats > 1 else ""
    return f'{how}{repeats}. One such division of the data is a "fold".'


def preprocessing_text(settings: RunSettings) -> str:
    """Every setting that cut, changed or dropped trials, in the words of its definition."""
    data, values = settings.data, settings.data.model_dump()
    if data.scale == "channel" and not model_for(settings.model).learns_in_epochs:  # pipelines see microvolts
        values["scale"] = None
    if values["scale"] != "channel" and data.align == "none":
        values["clip"] = None
    low, high = data.band or (None, None)
    if not (low and high):
        values["band"] = f"above {low:g}" if low else f"below {high:g}" if high else None
    values |= {name: name_of(reference) for name, reference in references_in(data).items()}
    values |= _tuned(settings, "data")
    stated = data.names_with(Role.CUT | Role.PREPROCESSING | Role.REJECTION | Role.SAMPLING)
    steps = [
        (field.title or f"{name} {{}}").format(value_text(values[name]))
        for name, field in type(data).model_fields.items()
        if (name in stated or field.title) and values[name] not in (None, "none", []) and values[name] is not False
    ]
    return "; ".join(steps) or "none"


def protocol_table(runs: Sequence[Run]) -> ReportTable:
    """An item that the runs share stands once. Any other stands for each of them."""
    described = {run.name: protocol_of(run) for run in runs}
    rows = []
    for item in dict.fromkeys(item for items in described.values() for item in items):
        names_by_value: dict[str, list[str]] = {}
        for name, items in described.items():
            if item in items:
                names_by_value.setdefault(items[item], []).append(name)
        for value, names in names_by_value.items():
            rows.append((item if len(names) == len(runs) else f"{item} of {listing(names)}", value))
    return ReportTable("protocol", ["item", "value"], rows, 2)


def protocol_of(run: Run) -> dict[str, str]:
    settings, data, counted_in = run.settings, run.results["data"], f"{run.settings.data.noun}s"
    folds: Sequence[Mapping[str, Any]] = run.results["folds"]
    sizes = {
        part: _span([fold[f"n_{part}"] for fold in folds])
        for part in ("train", "val", "test", "pretrain", "seen_of_test_subjects")
    }
    pretraining = [source for source in (settings.model.backbone_weights, settings.init_from) if source]
    if settings.transfer.pretrain:
        pretraining.append(f"{sizes['pretrain']} {counted_in} of other subjects")
    chosen = {"subject": data["subjects"], "session": settings.data.sessions, "run": settings.data.runs}
    items = {
        "data": f"{data_name(settings.data)}: {_amount(run)}",
        **{f"{name} ids": listing(values, 64) for name, values in chosen.items() if values},
        "classes": "; ".join(f"{name}: {count:,}" for name, count in data["class_counts"].items()),
        "trials": f"{data['n_times']} samples at {data['sfreq']:g} Hz; {listing(data['ch_names'], 64)}",
        "preprocessing": preprocessing_text(settings),
        "dropped": _stated(data["dropped"]) or "nothing",
        "notes": " ".join(data["notes"]) or "none",
        "split": f"{settings.split.preset}; a fold has {sizes['train']} training, {sizes['val']} validation and "
        f"{sizes['test']} test {counted_in}",
        "seen of the test subjects": f"{sizes['seen_of_test_subjects']} labelled {counted_in} per fold",
        "pre-training": "; ".join(pretraining) or "none",
        "random seeds": listing(settings.seeds),
    }
    if settings.search.space and folds:
        items["tuning"] = tuning_sentence(run)
    if run.model.reads("recipe"):
        items["recipe"] = recipe_text(settings)
    if any(fold["refitted"] for fold in folds):
        when = f"in the last {settings.recipe.refit:.0%} of the epochs" if "recipe" in items else "in a second fit"
        items["refit"] = f"{when}, the model learnt from the validation {counted_in} too"
    if devices := {fold["device"] for fold in folds if fold["device"]}:
        items["device"] = listing(sorted(devices))
    return items | {"versions": _stated(run.results["versions"])}


def _tuned(settings: RunSettings, group: str) -> dict[str, str]:
    """Words in place of the values of a group's settings, where each fold chose its own."""
    return {name.split(".")[1]: _TUNED for name in settings.search.space if name.startswith(f"{group}.")}


def settings_of(run: Run) -> dict[str, tuple[str, str]]:
    """As `model_settings`, with no one value for what the folds chose."""
    tuned = {
        name: (meaning_of(name, RunSettings), _TUNED) for name in run.settings.search.space if name[:6] == "model."
    }
    own = {"model.estimator": ("the classifier", words)} if (words := run.results.get("estimator")) else {}
    return model_settings(run.settings.model) | own | tuned


def tuning_sentence(run: Run) -> str:
    search, chosen = run.settings.search, [fold["tuned"] for fold in run.results["folds"] if "tuned" in fold]
    space = "; ".join(f"{name}: {searched_text(given)}" for name, given in search.space.items())
    n_inner = _span([one["n_inner_folds"] for one in chosen])
    where = "on one validation part" if n_inner == "1" else f"over {n_inner} inner folds"
    where += " (of whole subjects, where there were enough)" * run.settings.split.tests_new_people
    n_tried = _span([one["n_trials"] for one in chosen])
    how = f"{_SAMPLERS[search.sampler]} drew {n_tried} sets of settings from"
    if all(one["tried_all"] for one in chosen):
        how = f"all {n_tried} sets of settings were tried of"
    return (
        f"Within each fold's training part, {how} this space: {space}. "
        f"The one with the best {metric_name(search.objective)} {where} was trained anew, and tested once."
    )


def searched_text(given: Any) -> str:
    """A list of choices, or a range."""
    if isinstance(given, Mapping):
        scale = ", on a log scale" * (str(given.get("log")).lower() == "true")
        return f"{value_text(given.get('low'))} to {value_text(given.get('high'))}{scale}"
    return " | ".join(map(value_text, given))


def recipe_text(settings: RunSettings) -> str:
    recipe = settings.recipe
    if {"recipe", "recipe.preset"} & set(settings.search.space):
        return _TUNED
    values = recipe.plain() | (tuned := _tuned(settings, "recipe"))
    main = "; ".join(text.format(value_text(values[name])) for name, text in _RECIPE.items())
    others = sorted((recipe.changed() | set(tuned)) - {"preset", "select", "refit", *_RECIPE})
    also = "".join(f"; {name.replace('_', ' ')} {value_text(values[name])}" for name in others)
    return f"{recipe.preset}: {main}; {_KEPT_EPOCH[recipe.select]} is kept{also}"


def _amount(run: Run) -> str:
    data = run.results["data"]
    noun = "window" if run.settings.data.window else "trial"
    return f"{counted(data['n_trials'], noun)} of {counted(len(data['subjects']), 'subject')}"


def _span(values: Sequence[int]) -> str:
    low, high = min(values, default=0), max(values, default=0)
    return f"{low} to {high}" if low < high else str(low)


def _stated(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items() if value)
