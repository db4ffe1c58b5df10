"""The models of a comparison: from what the user names to each one's settings, its grid and its controls."""

import itertools
import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import yaml

from qeegnet.errors import InputError, listing
from qeegnet.fitting.settings import TransferSettings
from qeegnet.fitting.transfer import FixedByStart
from qeegnet.models.circuits import Census
from qeegnet.models.settings import model_for
from qeegnet.own_code import is_reference, name_of, references_in
from qeegnet.quantum.rewriting import require_named
from qeegnet.reporting.comparison import Cell, CompareSettings
from qeegnet.runs.search.settings import TuneSettings
from qeegnet.runs.settings import (
    RunRequest,
    RunSettings,
    compose,
    may_differ,
    resolve_settings,
    run_request,
    with_tuning_defaults,
)
from qeegnet.schema import is_nothing, load_yaml
from qeegnet.settings.request import take_group
from qeegnet.settings.values import as_plain, expand, flatten, value_text

log = logging.getLogger("qeegnet")

# Given once for all models, these reach only those that can use them. `train` would refuse them for the others.
_IF_USABLE = (
    "transfer.",
    "init_from",
    "model.head.",
    "model.eegnet.",
    "model.paths.",
    "model.backbone",
    "model.estimator_options",
    "model.circuits.",
    "recipe.circuit_lr",
)
_HEAD_CODE = ("model.head.code", "model.head.kind")  # which would turn a baseline into the user's circuit


Vary = Mapping[str, Sequence[Any]]  # the values to try, by setting
_MOST_CELLS = 1000


class Arm(NamedTuple):
    """One model as the user names it."""

    own: RunRequest
    vary: Vary


class Chosen(NamedTuple):
    """All by the names that reports show."""

    settings: dict[str, RunSettings]
    controls: dict[str, list[str]]  # each model's
    grid: dict[str, Cell]


def read_comparison(
    models: Sequence[Any] | Mapping[str, Any],
    words: Sequence[Any],
    keywords: Mapping[str, Any],
    vary: Vary | Sequence[str] = (),
) -> tuple[dict[str, Arm], RunRequest, CompareSettings]:
    """Each model's own settings, those that they share, and those of the tests."""
    values, words, keywords = take_group("compare", words, keywords)
    options, shared = CompareSettings.parse(values, "compare."), run_request(words, **keywords)
    if any(name in ("model.preset", "model.network", "model.estimator") for name, _ in shared.pairs):
        raise InputError("compare takes its models from --models. Drop the setting model=...")
    varied = read_vary(vary)
    if both := varied.keys() & dict(shared.pairs).keys():
        raise InputError(f"{min(both)} is both varied and given one value. Drop one of the two.")
    return {name: Arm(_own_settings(model), varied) for name, model in named_models(models).items()}, shared, options


def read_vary(given: Vary | Sequence[str]) -> dict[str, list[Any]]:
    """From words such as "model.head.n_qubits=2,4", or from a mapping to lists."""
    words = [given] if isinstance(given, str) else given
    varied: dict[str, list[Any]] = {}
    for spelt, values in words.items() if isinstance(words, Mapping) else (word.partition("=")[::2] for word in words):
        if isinstance(values, str):
            try:
                values = load_yaml(f"[{values}]")
            except yaml.YAMLError:
                values = []
            values = values[0] if len(values) == 1 and isinstance(values[0], list) else values  # as in a=[1,2]
        if not isinstance(values := as_plain(values), list) or not values:
            raise InputError(f"--vary {spelt} needs its values, as in --vary model.head.n_qubits=2,4,6.")
        name = expand([(spelt, values[0])], RunSettings)[0][0]
        if not may_differ(name):
            fix = "Name the models with --models." if name.startswith("model") else "Run a comparison for each value."
            raise InputError(f"--vary cannot take {spelt}, which the cells of a grid must share. {fix}")
        if name in varied or len(set(map(repr, values))) < len(values):
            raise InputError(f"--vary has {spelt}, or one of its values, twice. Give each once.")
        varied[name] = values
    return varied


def named_models(models: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Files and folders of one name, as two sweeps' best.yaml are, go by the folders that they lie in."""
    if isinstance(models, str):
        models = [name.strip() for name in models.strip("[]").split(",") if name.strip()]
    if not models:
        raise InputError("--models needs at least one model, as in --models eegnet,qeegnet.")
    if isinstance(models, Mapping):
        return {str(name): getattr(model, "folder", model) for name, model in models.items()}
    models = [getattr(model, "folder", model) for model in models]
    names = list(map(_name, models))
    for index, model in enumerate(models):
        is_shared = list(map(_name, models)).count(names[index]) > 1
        if is_shared and isinstance(model, str | os.PathLike) and (path := Path(model).expanduser()).exists():
            parent = path.resolve().parent.name
            names[index] = parent if path.name in ("best.yaml", "config.yaml") else f"{parent}_{names[index]}"
    if len(set(names)) < len(names):
        raise InputError("--models names a model twice. Give each a name of its own; in Python, by a dictionary.")
    return dict(zip(names, models, strict=True))


def _own_settings(model: Any) -> RunRequest:
    if isinstance(model, str | os.PathLike) and Path(model).suffix in (".yaml", ".yml"):
        return run_request().with_files([Path(model)])
    return run_request().with_values(model if isinstance(model, Mapping) else {"model": model})


def _name(model: Any) -> str:
    if isinstance(model, Mapping):
        raise InputError('A model that is given as settings needs a name: compare({"name": {...}, ...}).')
    if isinstance(model, str | os.PathLike) and Path(model).expanduser().is_dir():
        return unquote(Path(model).expanduser().resolve().name)
    is_ours_or_a_file = isinstance(model, str | os.PathLike) and not is_reference(Path(model).name)
    return Path(model).stem if is_ours_or_a_file else name_of(model)


def choose_settings(
    arms: Mapping[str, Arm],
    shared: RunRequest,
    controls: bool,
    only: Sequence[str] | None = None,
    census_of: Callable[[str, RunSettings], Census | None] = lambda name, settings: None,
) -> Chosen:
    """Every model's settings, and the names of each one's controls. An arm's own settings overrule the shared ones.

    The controls are of `only` some circuits, if it names any. With no census, a model gets those that it may have.
    """
    chosen: dict[str, RunSettings] = {}
    derived: dict[str, list[str]] = {}
    notes: set[str] = set()
    cells, grid = _cells(arms, shared)
    resolved = {name: _resolve_arm(name, shared, own, notes) for name, own in cells.items()}
    for name, cell in grid.items():
        if both := cell["values"].keys() & resolved[name].search.space.keys():
            raise InputError(f"{min(both)} is both varied and searched by `tune`. Take it out of one of the two.")
        # The values as their settings read them.
        cell["values"] = {setting: _value_of(resolved[name], setting) for setting in cell["values"]}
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
        if name in grid:
            grid |= {f"{name}-{kind}": grid[name] | {"model": f"{grid[name]['model']}-{kind}"} for kind in found}
        if found or (census and census["obstacles"]):  # which get a verdict that says why there is none
            derived[name] = [f"{name}-{kind}" for kind in found]
    if not is_nothing(shared.value_of("model.head.code")) and not any(
        settings.model.head.code for settings in chosen.values()
    ):
        raise InputError("model.head.code replaces a circuit, and none of these models has one. Add qeegnet to them.")
    models = [model_for(settings.model) for settings in chosen.values()]
    if unread := [name for name in dict(shared.pairs) if not any(model.reads(name) for model in models)]:
        log.warning("No model of this comparison has a use for %s.", listing(unread))
    if any(one.tune.space for one in chosen.values()) and not any(one.search.space for one in chosen.values()):
        raise InputError("No model of this comparison has a use for the settings that `tune` searches. Name others.")
    first = next(iter(chosen.values()))
    if not any(model.is_baseline for model in models):
        guessing = compose(model="majority").model
        chosen["majority"] = first.with_changes(
            model=guessing, init_from=None, transfer=TransferSettings(), tune=TuneSettings()
        )
    if first.split.kind == "all" or not first.test:
        raise InputError("A comparison needs test trials. Choose another split, such as split=loso.")
    if any((settings.split, settings.seeds) != (first.split, first.seeds) for settings in chosen.values()):
        raise InputError(
            "The models' files differ in their split or seeds, which a comparison must share. "
            "Give them once, as settings."
        )
    return Chosen(chosen, derived, grid)


def _cells(arms: Mapping[str, Arm], shared: RunRequest) -> tuple[dict[str, RunRequest], dict[str, Cell]]:
    """A model for each combination of the varied settings that it has a use for, named by their values."""
    requests: dict[str, RunRequest] = {}
    grid: dict[str, Cell] = {}
    unused = {setting for arm in arms.values() for setting in arm.vary}
    for name, (own, vary) in arms.items():
        axes = {}
        for setting, values in vary.items():
            if model_for(_arm_request(shared, own).compose().model).varies_with(setting):
                axes[setting] = values
        unused -= set(axes)
        if math.prod(map(len, axes.values())) > _MOST_CELLS:
            raise InputError(f"The grid has more than {_MOST_CELLS:,} cells. Thin it, or use a sweep.")
        for values in itertools.product(*axes.values()):
            cell = "_".join([name, *(_as_name(value) for value in values)])
            if cell in requests:
                raise InputError(f"Two models would be called {cell}. Rename one, or give each value once.")
            requests[cell] = own.with_values(zip(axes, values, strict=True))
            if axes:
                grid[cell] = {"model": name, "values": dict(zip(axes, values, strict=True))}
    if unused:
        raise InputError(
            f"--vary {min(unused)} has no effect on any of these models. Drop it, or add one that uses it."
        )
    return requests, grid


def _as_name(value: Any) -> str:
    if isinstance(value, list):
        return "-".join(map(_as_name, value))
    return name_of(value) if callable(value) or is_reference(value) else value_text(value)


def _value_of(settings: RunSettings, name: str) -> Any:
    """Of a setting, or of one entry of a mapping."""
    values = flatten(settings.plain(), RunSettings)
    whole, _, entry = name.rpartition(".")
    return values[name] if name in values else values[whole][entry]


def _resolve_arm(name: str, shared: RunRequest, own: RunRequest, notes: set[str]) -> RunSettings:
    if name == "eegnet" and (backbone := shared.value_of("model.backbone")) not in (None, "eegnet"):
        note = (
            f"model.backbone reaches every network, so the model called eegnet is {name_of(backbone)} under a linear "
            "classifier. To keep EEGNet, give that backbone in a settings file, and name the file as a model."
        )
        if note not in notes:
            log.warning(note)
            notes.add(note)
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
    return with_tuning_defaults(usable.followed_by(own))


def _controls(
    name: str, settings: RunSettings, census: Census | None, only: Sequence[str] | None
) -> dict[str, RunSettings]:
    model = settings.model
    controls = model_for(model).controls(census, only)
    if census and census["obstacles"]:
        log.warning("%s gets no controls and no verdict on its circuits, until we can reach them all.", name)
    elif not controls and references_in(model) and not model.estimator:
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
