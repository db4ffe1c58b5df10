"""The learning rate's schedule: a function of the share of training that is done, or one of torch's schedulers."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch.optim import Optimizer, lr_scheduler
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from qeegnet.own_code import accepted, accepts
from qeegnet.training.parts import classes_in, find_part
from qeegnet.training.recipe import RecipeSettings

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
        factor = partial(_factor, partial(schedule, **recipe.schedule_options), recipe.warmup, span)
        return {"scheduler": FactorSchedule(optimiser, factor), "interval": "step"}

    n_epochs, every_step = math.ceil(span.n_epochs), accepts(schedule, "total_steps")
    lengths = (
        {"total_steps": span.n_steps} if every_step else dict.fromkeys(["T_max", "total_iters", "n_epochs"], n_epochs)
    )
    scheduler = schedule(optimiser, **accepted(schedule, lengths | {"max_lr": recipe.lr}) | recipe.schedule_options)
    if not isinstance(scheduler, LRScheduler):
        raise TypeError(f"it gives a {type(scheduler).__name__}, not a torch scheduler")
    if isinstance(scheduler, ReduceLROnPlateau):  # it rests in stages that do not validate
        return {"scheduler": scheduler, "monitor": "val_loss", "strict": False}
    return {"scheduler": scheduler, "interval": "step" if every_step else "epoch"}


def _factor(schedule: Callable[[float], float], warmup: float, span: Span, step: int) -> float:
    """In the middle of a step. The rate rises from zero during the warm-up, and then follows the schedule."""
    done = min((span.epochs_done + (step + 0.5) / span.steps_per_epoch) / span.n_epochs, 1)
    if done < warmup:
        return done / warmup
    return float(schedule((done - warmup) / (1 - warmup)))
