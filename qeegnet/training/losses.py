"""The loss of a recipe: our cross-entropy, one of torch's, or the user's own."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.errors import InputError
from qeegnet.own_code import accepted, accepts, unwrapped
from qeegnet.training.parts import classes_in, find_part
from qeegnet.training.recipe import RecipeSettings


def cross_entropy(logits: Tensor, targets: Tensor, weight: Tensor | None = None, label_smoothing: float = 0) -> Tensor:
    """A trial counts by its own class's weight. Torch would weigh the smoothed share too, and favour rare classes."""
    if weight is None:
        return F.cross_entropy(logits, targets, label_smoothing=label_smoothing)
    losses = F.cross_entropy(logits, targets, reduction="none", label_smoothing=label_smoothing)
    return (losses * trial_weights(weight, targets)).mean()


def trial_weights(weight: Tensor, targets: Tensor) -> Tensor:
    """`targets` are class indices or, after an augmentation that mixes trials, each class's share."""
    return weight[targets] if targets.ndim == 1 else targets @ weight.to(targets.dtype)


def balanced_weights(counts: Tensor) -> Tensor:
    """Each class's weight is the inverse of its share of the training trials."""
    counts = counts.cpu().double()
    return (counts.mean() / counts.clamp(min=1)).float()


def find_loss(recipe: RecipeSettings) -> Callable[..., Any]:
    of_torch = {name: kind for name, kind in classes_in(nn, nn.Module).items() if name.endswith("Loss")}
    loss = find_part(recipe.loss, "recipe.loss", {"cross_entropy": cross_entropy} | of_torch)
    if unwrapped(loss) in (nn.NLLLoss, F.nll_loss) or type(loss) is nn.NLLLoss:
        raise InputError("recipe.loss: NLLLoss takes log-probabilities, and networks give logits. Use cross_entropy.")
    return loss


def takes(loss: Callable[..., Any], argument: str) -> bool:
    """Whether a loss can be given `weight` or `label_smoothing`. One that is already built cannot."""
    return not isinstance(loss, nn.Module) and accepts(loss, argument)


class Loss(nn.Module):
    """A recipe's loss, from logits and targets to one number. It is a module, so that it may have weights to learn."""

    class_weights: Tensor | None

    def __init__(self, recipe: RecipeSettings, class_weights: Tensor | None) -> None:
        super().__init__()
        self.register_buffer("class_weights", class_weights, persistent=False)
        loss, options = find_loss(recipe), dict(recipe.loss_options)
        self.is_cross_entropy, self.is_given_weights = loss is cross_entropy, False
        if recipe.label_smoothing:
            options["label_smoothing"] = recipe.label_smoothing
        self.function: Callable[..., Tensor]
        if isinstance(loss, nn.Module):
            if options:
                raise TypeError("it is already built, and takes no options")
            self.function = copy.deepcopy(loss)
        elif isinstance(unwrapped(loss), type):
            weight = {} if class_weights is None else {"weight": class_weights}
            self.function = loss(**accepted(loss, weight), **options)
        else:
            self.function, self.is_given_weights = partial(loss, **options), class_weights is not None

    def reweigh(self, class_weights: Tensor) -> None:
        """In place, so that a loss that was built with the first weights has the new ones too."""
        assert self.class_weights is not None
        self.class_weights.copy_(class_weights)
        if isinstance(own := getattr(self.function, "weight", None), Tensor) and not own.requires_grad:
            own.copy_(class_weights)  # moving a module to a device gives it a copy of its own

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        if self.is_given_weights:
            loss = self.function(logits, targets, weight=self.class_weights)
        else:
            loss = self.function(logits, targets)
        return loss if loss.ndim == 0 else torch.mean(loss)


def class_weights_of(recipe: RecipeSettings, counts: Tensor) -> Tensor | None:
    return balanced_weights(counts) if recipe.class_weights == "balanced" else None
