"""Tries a recipe's parts on a tiny batch, so that a fault in one is a clear error before any training."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from qeegnet.errors import ForeignError, InputError, first_line, foreign_call
from qeegnet.models.shape import Shape
from qeegnet.own_code import accepts, name_of
from qeegnet.schema import Idle
from qeegnet.training.augmentation import Augmenter
from qeegnet.training.losses import Loss, find_loss, takes
from qeegnet.training.optimisation import (
    Span,
    build_optimiser,
    build_scheduler,
    find_schedule,
    makes_a_scheduler,
    optimiser_factory,
)
from qeegnet.training.recipe import RecipeSettings

_PARTS = {"optimiser", "schedule", "loss", "augment"}
_CONTRACTS = {
    "optimiser": "It is called with the parameters, `lr` and `weight_decay` if it names them, and "
    "recipe.optimiser_options.",
    "schedule": "It maps the share of training that is done to a factor, or takes an `optimizer` and gives a "
    "scheduler. Its other arguments are recipe.schedule_options.",
    "loss": "It maps logits of (batch, classes) and targets of (batch,) to a number that has a gradient. Its other "
    "arguments are recipe.loss_options.",
    "augment": "It maps trials of (batch, chans, times) and their targets to trials of that shape, or to trials and "
    "targets. Its other arguments are recipe.augment_options.",
}


def applicable(recipe: RecipeSettings) -> tuple[RecipeSettings, list[Idle]]:
    """The recipe without the values that its parts cannot take, and a sentence for each of those."""
    optimiser, loss, changes, idle = optimiser_factory(recipe), find_loss(recipe), dict[str, Any](), []
    if given_twice := {"lr", "weight_decay"} & set(recipe.optimiser_options):
        raise InputError(f"recipe.optimiser_options: give {min(given_twice)} as recipe.{min(given_twice)}.")

    def drop(setting: str, unset: Any, part: str, reason: str) -> None:
        if (value := getattr(recipe, setting)) != unset:
            changes[setting] = unset
            idle.append(Idle(f"recipe.{setting}={value} does not apply: {name_of(getattr(recipe, part))} {reason}."))

    if not accepts(optimiser, "lr"):
        idle.append(Idle(f"recipe.lr={recipe.lr:g} does not apply: {name_of(recipe.optimiser)} sets its own rate."))
        drop("circuit_lr", None, "optimiser", "sets its own rate")
        drop("backbone_lr", None, "optimiser", "sets its own rate")
    if not accepts(optimiser, "weight_decay"):
        drop("weight_decay", 0.0, "optimiser", "takes no `weight_decay`")
    if makes_a_scheduler(find_schedule(recipe)):
        drop("warmup", 0.0, "schedule", "sets the rate from the first step")
    if not takes(loss, "label_smoothing") or "label_smoothing" in recipe.loss_options:
        drop("label_smoothing", 0.0, "loss", "takes no `label_smoothing` from the recipe")
    if not takes(loss, "weight"):
        drop("class_weights", "none", "loss", "takes no `weight`")
    return recipe.with_changes(**changes), idle


def check_parts(recipe: RecipeSettings, shape: Shape) -> None:
    """Nothing that it does moves the caller's random numbers."""
    is_ours = recipe.schedule in ("constant", "cosine") and not any(
        name.removesuffix("_options") in _PARTS for name in recipe.changed() - {"schedule"}
    )
    if is_ours:
        return
    with torch.random.fork_rng([]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with _blaming(recipe, "optimiser"):
            optimiser = build_optimiser(recipe, [nn.Parameter(torch.zeros(2, 2))])
        with _blaming(recipe, "schedule"):
            build_scheduler(recipe, optimiser, Span(recipe.epochs, 10 * recipe.epochs, 10))
            if not makes_a_scheduler(schedule := find_schedule(recipe)):  # which a warm-up has not yet called
                float(schedule(0.5, **recipe.schedule_options))
        targets = torch.arange(max(8, shape.n_outputs)) % shape.n_outputs
        trials = torch.randn(len(targets), shape.n_chans, shape.n_times)
        with _blaming(recipe, "augment"):
            trials, targets = Augmenter(recipe, shape)(trials, targets)
            if not isinstance(trials, torch.Tensor) or trials.dtype != torch.float32:
                raise TypeError("it does not give a tensor of float32")
            if trials.shape != (len(targets), shape.n_chans, shape.n_times):
                raise ValueError(f"it gives trials of shape {tuple(trials.shape)} with {len(targets)} targets")
        with _blaming(recipe, "loss"):
            weights = torch.ones(shape.n_outputs) if recipe.class_weights == "balanced" else None
            Loss(recipe, weights)(torch.randn(len(targets), shape.n_outputs, requires_grad=True), targets).backward()


@contextmanager
def _blaming(recipe: RecipeSettings, part: str) -> Iterator[None]:
    try:
        with foreign_call():
            yield
    except ForeignError as error:
        names = recipe.augment if part == "augment" else [getattr(recipe, part)]
        raise InputError(
            f"recipe.{part}: {' or '.join(map(name_of, names))} fails ({first_line(error)}). {_CONTRACTS[part]}"
        ) from error
