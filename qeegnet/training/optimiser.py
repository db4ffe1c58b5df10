"""AdamW for a network so small that torch's bookkeeping would cost more than the update."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class LeanAdamW(torch.optim.AdamW):
    """Torch's fused AdamW. On a CPU, once every parameter has its state, a step calls the fused kernel directly."""

    def __init__(self, parameters: Iterable[Any], lr: float, weight_decay: float = 0.01) -> None:
        super().__init__(parameters, lr, weight_decay=weight_decay, fused=True)

    def zero_grad(self, set_to_none: bool = True) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.grad = None

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure and closure()
        updates = [
            (group, [p.grad for p in group["params"]], [self.state.get(p) for p in group["params"]])
            for group in self.param_groups
        ]
        if not all(
            state and grad is not None and grad.is_cpu
            for _, *lists in updates
            for grad, state in zip(*lists, strict=True)
        ):
            super().step()
            return loss
        with torch.no_grad():
            for group, grads, states in updates:
                _update(group, grads, states)
        return loss


def _update(group: dict[str, Any], grads: list[Tensor], states: list[Any]) -> None:
    steps, averages, squares = ([state[name] for state in states] for name in ("step", "exp_avg", "exp_avg_sq"))
    torch._foreach_add_(steps, torch.ones(()))
    options = {"lr": group["lr"], "beta1": group["betas"][0], "beta2": group["betas"][1], "eps": group["eps"]}
    torch._fused_adamw_(
        group["params"],
        grads,
        averages,
        squares,
        [],
        steps,
        weight_decay=group["weight_decay"],
        amsgrad=False,
        maximize=False,
        **options,
    )
