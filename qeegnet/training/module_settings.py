"""The model and the recipe of an `EEGModule`: from its arguments, from a checkpoint, and beside the user's Trainer."""

import logging
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch import Trainer
from pydantic import Field
from torch import nn

from qeegnet.errors import InputError
from qeegnet.models.network import Network
from qeegnet.models.network_model import NetworkModel
from qeegnet.models.paths.network import NetworkWithPaths
from qeegnet.models.published import EEGNet, QEEGNet
from qeegnet.models.settings import ModelSettings, model_for, unread
from qeegnet.own_code import ALLOW_CODE, Code, references_in
from qeegnet.quantum.family import EXECUTION
from qeegnet.schema import Settings, settle
from qeegnet.settings.presets import preset_path
from qeegnet.settings.request import Request
from qeegnet.settings.values import flatten
from qeegnet.settings.yaml_files import read_yaml
from qeegnet.stored.checkpoint import OWN_PARTS, OwnCode, running_as, stored_model, trusted_model
from qeegnet.training.checks import applicable
from qeegnet.training.optimisation import Span
from qeegnet.training.recipe import RecipeSettings

log = logging.getLogger("qeegnet")

_OF_TRAINING = (
    "model.preset",
    "model.eegnet.dropout",
    "model.head.ideal_training",
    "model.circuits.ideal_training",
)  # they change no prediction


class ModuleSettings(Settings):
    model: ModelSettings = Field(default_factory=ModelSettings)
    recipe: RecipeSettings = Field(default_factory=RecipeSettings)


class RunStage(NamedTuple):
    """What a run gives an `EEGModule` as its `model`: a network that is on its way through several Trainers."""

    settings: ModelSettings
    network: nn.Module
    span: Span  # of the schedule, which outlasts this Trainer
    logs_scores: bool  # `self.log` costs a twentieth of a fit, which a run saves if nobody listens


def _settings_of(model: Any) -> Any:
    """One of our own networks that the user has built is stored by its settings, and so loads with no foreign code."""
    if type(model) in (Network, NetworkWithPaths, EEGNet, QEEGNet) and model.is_as_built():
        preset = "eegnet" if model.settings.head.kind == "linear" else "qeegnet"
        return ModelSettings.parse({"preset": preset} | model.settings.plain())
    return model.settings if isinstance(model, RunStage | StoredModel) else model


class StoredModel(NamedTuple):
    """A checkpoint's model, with the code that may run for it."""

    settings: ModelSettings
    code: OwnCode


def module_settings(words: tuple[str, ...], model: Any, recipe: Any) -> tuple[ModelSettings, RecipeSettings]:
    """Either of the two may be settings that are complete already, as those of a run or a checkpoint are."""
    given = {"model": _settings_of(model), "recipe": recipe}
    complete = {name: value for name, value in given.items() if isinstance(value, Settings)}
    request = Request(ModuleSettings).with_words(words)
    request = request.with_values({name: value for name, value in given.items() if name not in complete})
    if overruled := [name for name in request.names() if name.partition(".")[0] in complete]:
        raise InputError(f"{min(overruled)} cannot change a network that is already built. Drop it.")
    if len(complete) == len(given):
        return given["model"], recipe
    notes: list[str] = []
    settings = request.compose(notes).with_changes(**complete)
    if isinstance(model, nn.Module) and "model" not in complete and (changed := settings.model.circuits.changed()):
        raise InputError(
            f"model.circuits.{min(changed)} cannot change a network that is already built. Give its class, or a copy "
            "from qeegnet.quantum.with_execution or with_control."
        )
    if not isinstance(model_for(settings.model), NetworkModel):
        raise InputError(f"model={settings.model.name} is no network, so no Trainer fits it. Use qeegnet.train.")
    if "model" not in complete:
        notes += settle([*unread(settings.model, request.changes()), *model_for(settings.model).idle_settings()])
    if "model" not in complete and settings.model.backbone_weights:
        from qeegnet.models.pretrained.weights import pinned

        settings = settings.with_changes(model=pinned(settings.model))
    recipe, idle = (settings.recipe, []) if "recipe" in complete else applicable(settings.recipe)
    for note in notes + settle(idle):
        log.warning(note)
    return settings.model, recipe


def stored_arguments(content: Mapping[str, Any], path: Path, allow_code: bool, given: dict[str, Any]) -> dict[str, Any]:
    """The constructor's arguments for a checkpoint: its model and recipe, unless the user has `given` others."""
    again, execution = ({name: given[name] for name in names if name in given} for names in (OWN_PARTS, EXECUTION))
    arguments = {name: value for name, value in given.items() if name not in again | execution}
    if "model" not in arguments:
        model, code = trusted_model(*stored_model(content, path), path, allow_code, again)
        arguments["model"] = StoredModel(running_as(model, path, execution), code)
    if "recipe" not in arguments and content["recipe"]:
        arguments["recipe"] = RecipeSettings.parse(content["recipe"], "recipe.")
        remedy = f'{ALLOW_CODE}. Or do without it: recipe="tuned"'
        for setting, reference in references_in(arguments["recipe"], "recipe.").items():
            Code(reference, None, may_run=False).trusted("recipe", path, allow_code, remedy=remedy).load(setting)
    return arguments


def require_same_model(stored: ModelSettings, own: ModelSettings) -> None:
    """Weights may fit another circuit, and mean nothing there. The user's own parts may have moved, and are trusted."""
    if references_in(stored) or references_in(own):
        return
    theirs, ours = (flatten(settings.ideal().plain(), ModelSettings, "model.") for settings in (stored, own))
    compared = [name for name in theirs if model_for(stored).reads(name) and model_for(own).reads(name)]
    if differing := [name for name in compared if theirs[name] != ours[name] and name not in _OF_TRAINING]:
        raise InputError(
            f"The checkpoint has {differing[0]}={theirs[differing[0]]}, and this module {ours[differing[0]]}. "
            "EEGModule.load_from_checkpoint(path) builds the checkpoint's own model."
        )


def span_of(trainer: Trainer, recipe: RecipeSettings) -> Span:
    """The Trainer's length, as a schedule needs it."""
    n_steps = trainer.estimated_stepping_batches
    if not 0 <= n_steps < math.inf:
        if recipe.warmup or recipe.schedule == "cosine":
            raise InputError(
                "The recipe's schedule needs an end, and this Trainer has none. Give it max_steps, or max_epochs "
                'and a loader with a length. Or use recipe={"schedule": "constant", "warmup": 0}.'
            )
        return Span(math.inf, 0, 1)
    n_steps = max(int(n_steps), 1)
    if not 0 < trainer.num_training_batches < math.inf:  # a DataLoader with no length
        return Span(1, n_steps, n_steps)
    steps_per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
    # A resumed checkpoint restores the scheduler's own count, and a second `fit` goes on from the Trainer's.
    return Span(n_steps / steps_per_epoch, n_steps, steps_per_epoch, trainer.current_epoch)


def unheeded_values(recipe: RecipeSettings, trainer: Trainer, batch_size: int | None) -> Iterator[str]:
    """A sentence for each value that the user gave the recipe, and that the Trainer or the data decide otherwise."""
    preset = RecipeSettings.parse(read_yaml(preset_path("recipe", recipe.preset))["recipe"])
    decided = {
        "epochs": (trainer.max_epochs, f"Give the Trainer max_epochs={recipe.epochs}."),
        "precision": (trainer.precision, f'Give the Trainer precision="{recipe.precision}".'),
        "batch_size": (batch_size or recipe.batch_size, f"The DataModule has batch_size={batch_size}."),
        "patience": (None, "Use Lightning's EarlyStopping."),
        "select": ("last", "Use Lightning's ModelCheckpoint, with `monitor`."),
        "refit": (0, "Only qeegnet.train refits."),
    }
    for name, (in_force, fix) in decided.items():
        if (value := getattr(recipe, name)) not in (getattr(preset, name), in_force):
            yield f"recipe.{name}={value} does not apply under your own Trainer. {fix}"
