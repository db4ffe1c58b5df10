"""The optimiser of a recipe: our lean AdamW, any of torch's, or the user's own."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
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
        return LeanAdamW(parameters, recipe.lr, recipe.weight_decay)
    arguments = accepted(factory, {"lr": recipe.lr, "weight_decay": recipe.weight_decay})
    optimiser = factory(parameters, **arguments, **recipe.optimiser_options)
    if not isinstance(optimiser, Optimizer):
        raise TypeError(f"it gives a {type(optimiser).__name__}, not a torch optimiser")
    return optimiser


class LeanAdamW(torch.optim.AdamW):
    """Torch's fused AdamW, for networks so small that its bookkeeping would cost more than the update.

    On a CPU, once every parameter has its state, a step calls the fused kernel directly. That kernel is private to
    torch; where it is gone or has changed, torch's own step serves.
    """

    calls_the_kernel = True

    def __init__(self, parameters: Iterable[Any], lr: float, weight_decay: float = 0.01) -> None:
        super().__init__(parameters, lr, weight_decay=weight_decay, fused=True)

    def zero_grad(self, set_to_none: bool = True) -> None:
        if not set_to_none:
            return super().zero_grad(False)
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        if not (self.calls_the_kernel and self._step_directly()):
            super().step()
        return loss

    @torch.no_grad()
    def _step_directly(self) -> bool:
        """Whether it could. If not, nothing has changed."""
        group, *others = self.param_groups
        parameters = group["params"]
        grads, states = [p.grad for p in parameters], [self.state.get(p) for p in parameters]
        if others or not all(states) or not all(grad is not None and grad.is_cpu for grad in grads):
            return False
        try:
            _update(group, grads, states)
        except (AttributeError, TypeError):
            self.calls_the_kernel = False
        return self.calls_the_kernel


def _update(group: dict[str, Any], grads: list[Tensor], states: list[Any]) -> None:
    steps, averages, squares = ([state[name] for state in states] for name in ("step", "exp_avg", "exp_avg_sq"))
    options = {name: group[name] for name in ("lr", "eps", "weight_decay", "amsgrad", "maximize")}
    beta1, beta2 = group["betas"]
    torch._foreach_add_(steps, torch.ones(()))
    try:
        torch._fused_adamw_(group["params"], grads, averages, squares, [], steps, beta1=beta1, beta2=beta2, **options)
    except (AttributeError, TypeError):
        for step in steps:
            step -= 1
        raise
