"""A recipe's optimiser, and the schedule of its rate: a function of the share that is done, or a torch scheduler."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer, lr_scheduler
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from qeegnet.errors import InputError
from qeegnet.models.network import Network
from qeegnet.own_code import accepted, accepts
from qeegnet.quantum.finding import find_circuits
from qeegnet.quantum.rewriting import stand_ins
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


def parameter_groups(recipe: RecipeSettings, module: nn.Module) -> list[Any]:
    """What the optimiser gets: the weights, or if some have a rate of their own, groups that have a `name`."""
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    parts: dict[str, list[nn.Parameter]] = {}
    if recipe.backbone_lr is not None:
        if (network := next((part for part in module.modules() if isinstance(part, Network)), None)) is None:
            raise InputError("recipe.backbone_lr has no effect: this network has no backbone. Drop it.")
        own = network.backbone.named_parameters()
        parts["backbone"] = [weight for name, weight in own if not name.startswith("model.final_layer.")]
    if recipe.circuit_lr is not None:
        if not (layers := find_circuits(module) | stand_ins(module)):
            raise InputError("recipe.circuit_lr has no effect: this network holds no circuit layer. Drop it.")
        parts["circuit"] = [weight for layer in layers.values() for weight in layer.parameters()]
    if not parts:
        return trained
    name_of = {id(weight): name for name, weights in parts.items() for weight in weights}
    groups: list[dict[str, Any]] = [{"name": "rest"}]
    groups += [{"name": name, "lr": getattr(recipe, f"{name}_lr")} for name in parts]
    for group in groups:
        group["params"] = [weight for weight in trained if name_of.get(id(weight), "rest") == group["name"]]
    return [group for group in groups if group["params"]]


def build_optimiser(recipe: RecipeSettings, parameters: list[Any], fused: bool = True) -> Optimizer:
    """`fused` allows the fused AdamW, with which Lightning cannot clip gradients under mixed precision."""
    factory = optimiser_factory(recipe)
    if factory is torch.optim.AdamW and fused and not recipe.optimiser_options:
        return torch.optim.AdamW(parameters, recipe.lr, weight_decay=recipe.weight_decay, fused=True)
    arguments = accepted(factory, {"lr": recipe.lr, "weight_decay": recipe.weight_decay})
    optimiser = factory(parameters, **arguments, **recipe.optimiser_options)
    if not isinstance(optimiser, Optimizer):
        raise TypeError(f"it gives a {type(optimiser).__name__}, not a torch optimiser")
    return optimiser


# From the share of training that is done, 0 to 1, to a factor on the learning rate.
SCHEDULES: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
}


class Span(NamedTuple):
    """The length of a schedule, which may run over several calls of `Trainer.fit`."""

    n_epochs: float
    n_steps: int  # of all those epochs
    steps_per_epoch: float  # in this call
    epochs_done: int = 0  # before this call


class FactorSchedule(LRScheduler):
    """Each group's first rate, times a function of the step. Unlike `LambdaLR`, it takes groups that come later."""

    def __init__(self, optimiser: Optimizer, factor: Callable[[int], float]) -> None:
        self.factor = factor
        super().__init__(optimiser)

    def get_lr(self) -> list[Any]:
        factor = self.factor(self.last_epoch)
        return [group.setdefault("initial_lr", group["lr"]) * factor for group in self.optimizer.param_groups]

    def set_rates(self) -> None:
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate

    def state_dict(self) -> dict[str, Any]:
        return {"last_epoch": self.last_epoch}


def find_schedule(recipe: RecipeSettings) -> Callable[..., Any]:
    return find_part(recipe.schedule, "recipe.schedule", SCHEDULES | classes_in(lr_scheduler, LRScheduler))


def makes_a_scheduler(schedule: Callable[..., Any]) -> bool:
    """Whether it takes an optimiser, as torch's schedulers do, and not the share that is done."""
    return next(iter(inspect.signature(schedule).parameters), "").startswith("opt")


def build_scheduler(recipe: RecipeSettings, optimiser: Optimizer, span: Span) -> dict[str, Any]:
    """The scheduler, with what Lightning must know to step it."""
    schedule = find_schedule(recipe)
    if not makes_a_scheduler(schedule):
        return {"scheduler": FactorSchedule(optimiser, rate_factor(recipe, span)), "interval": "step"}

    n_epochs, every_step = math.ceil(span.n_epochs), accepts(schedule, "total_steps")
    lengths = (
        {"total_steps": span.n_steps} if every_step else dict.fromkeys(["T_max", "total_iters", "n_epochs"], n_epochs)
    )
    highest = (
        [group["lr"] for group in optimiser.param_groups] if recipe.circuit_lr or recipe.backbone_lr else recipe.lr
    )
    scheduler = schedule(optimiser, **accepted(schedule, lengths | {"max_lr": highest}) | recipe.schedule_options)
    if not isinstance(scheduler, LRScheduler):
        raise TypeError(f"it gives a {type(scheduler).__name__}, not a torch scheduler")
    if isinstance(scheduler, ReduceLROnPlateau):  # it rests in stages that do not validate
        return {"scheduler": scheduler, "monitor": "val_loss", "strict": False}
    return {"scheduler": scheduler, "interval": "step" if every_step else "epoch"}


def rate_factor(recipe: RecipeSettings, span: Span) -> Callable[[int], float]:
    """From a step's number to the factor on the rate, for a schedule that takes the share that is done."""
    return partial(_factor, partial(find_schedule(recipe), **recipe.schedule_options), recipe.warmup, span)


def _factor(schedule: Callable[[float], float], warmup: float, span: Span, step: int) -> float:
    """In the middle of a step. The rate rises from zero during the warm-up, and then follows the schedule."""
    done = min((span.epochs_done + (step + 0.5) / span.steps_per_epoch) / span.n_epochs, 1)
    if done < warmup:
        return done / warmup
    return float(schedule((done - warmup) / (1 - warmup)))
