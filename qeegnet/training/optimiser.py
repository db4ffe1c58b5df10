"""The optimiser of a recipe: any of torch's, or the user's own."""

from collections.abc import Callable

import torch
from torch import nn
from torch.optim import Optimizer

from qeegnet.errors import InputError
from qeegnet.own_code import accepted
from qeegnet.training.parts import classes_in, find_part
from qeegnet.training.recipe import RecipeSettings


def optimiser_factory(recipe: RecipeSettings) -> Callable[..., Optimizer]:
    factory = find_part(recipe.optimiser, "recipe.optimiser", classes_in(torch.optim, Optimizer))
    if isinstance(factory, Optimizer):
        raise InputError(
            "recipe.optimiser is already built, on other weights than those of each new network. Give its class, "
            "or a function of the parameters."
        )
    return factory


def build_optimiser(recipe: RecipeSettings, parameters: list[nn.Parameter], fused: bool = True) -> Optimizer:
    """`fused` allows the fused AdamW, with which Lightning cannot clip gradients under mixed precision."""
    factory = optimiser_factory(recipe)
    if factory is torch.optim.AdamW and fused and not recipe.optimiser_options:
        return torch.optim.AdamW(parameters, recipe.lr, weight_decay=recipe.weight_decay, fused=True)
    arguments = accepted(factory, {"lr": recipe.lr, "weight_decay": recipe.weight_decay})
    optimiser = factory(parameters, **arguments, **recipe.optimiser_options)
    if not isinstance(optimiser, Optimizer):
        raise TypeError(f"it gives a {type(optimiser).__name__}, not a torch optimiser")
    return optimiser
