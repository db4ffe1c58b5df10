"""New trials from old ones, on the batch's own device.

An augmentation is a function of a batch: scaled `trials` of (batch, chans, times), and their `targets`. It returns
new trials, or new trials and targets. To add one, write such a function and name it in `AUGMENTATIONS`.
"""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from qeegnet.errors import InputError, first_line, suggest
from qeegnet.models.shape import Shape
from qeegnet.own_code import accepted, is_reference, name_of, unwrapped
from qeegnet.training.parts import classes_in, find_part
from qeegnet.training.recipe import RecipeSettings


def recombine(trials: Tensor, targets: Tensor, share: float, n_segments: int) -> Tensor:
    """Rebuild a share of the batch from segments of same-class trials, each kept in its place (Lotte 2015)."""
    n_new, (n_trials, _, n_times) = int(share * len(trials)), trials.shape
    same_class = targets[:n_new, None] == targets
    donors = (torch.rand(n_segments, n_new, n_trials, device=trials.device) * same_class).argmax(2)
    segments = [
        part.index_select(0, rows) for part, rows in zip(trials.tensor_split(n_segments, 2), donors, strict=True)
    ]
    return torch.cat([torch.cat(segments, 2), trials[n_new:]]) if n_times >= n_segments else trials


def noise(trials: Tensor, targets: Tensor, std: float = 0.1) -> Tensor:
    """Add white noise. Under the default scaling, a channel's own deviation is 1."""
    return trials + std * torch.randn_like(trials)


def time_shift(trials: Tensor, targets: Tensor, most: float = 0.1) -> Tensor:
    """Roll each trial in time, either way, by at most this share of its length."""
    n_times = trials.shape[2]
    reach = round(most * n_times)
    shifts = torch.randint(-reach, reach + 1, (len(trials), 1, 1), device=trials.device)
    samples = (torch.arange(n_times, device=trials.device) - shifts) % n_times
    return trials.gather(2, samples.expand_as(trials))


def channel_dropout(trials: Tensor, targets: Tensor, share: float = 0.1) -> Tensor:
    """Set each channel of each trial to zero, with this probability."""
    return trials * (torch.rand(*trials.shape[:2], 1, device=trials.device) >= share)


AUGMENTATIONS: dict[str, Callable[..., Any]] = {
    "noise": noise,
    "time_shift": time_shift,
    "channel_dropout": channel_dropout,
}


class Augmenter:
    """All of a recipe's augmentations in order, after its recombination."""

    def __init__(self, recipe: RecipeSettings, shape: Shape) -> None:
        self.recipe, self.n_classes = recipe, shape.n_outputs
        self.steps = [_Step(name, recipe.augment_options.get(name_of(name), {}), shape) for name in recipe.augment]

    def __call__(self, trials: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        if self.recipe.recombine:
            trials = recombine(trials, targets, self.recipe.recombine, self.recipe.segments)
        for step in self.steps:
            result = step(trials, targets)
            trials, targets = result if isinstance(result, tuple | list) else (result, targets)
            if isinstance(targets, tuple):  # braindecode's Mixup: two labels, and the share of the first
                first, second = (F.one_hot(labels, self.n_classes) for labels in targets[:2])
                targets = torch.lerp(second.float(), first.float(), targets[2].float()[:, None])
        return trials, targets


class _Step:
    """One augmentation, whether it is a function, a class or an instance, and whether or not it takes the targets."""

    def __init__(self, name: str, options: dict[str, Any], shape: Shape) -> None:
        part = _find(name)
        offered = {"sfreq": shape.sfreq, "ch_names": shape.ch_names, "ordered_ch_names": list(shape.ch_names or ())}
        if isinstance(unwrapped(part), type):
            self.function = part(**accepted(part, offered | {"probability": 0.5}) | options)
        elif isinstance(part, nn.Module) and not options:
            self.function = copy.deepcopy(part)
        else:
            self.function = partial(part, **accepted(part, offered) | options)
        parameters = list(inspect.signature(getattr(self.function, "forward", self.function)).parameters.values())
        self.takes_targets = len(parameters) > 1 and _stands_for_targets(parameters[1])
        # braindecode's transforms draw from generators of their own, which a Compose holds one level down.
        members = [self.function, *getattr(self.function, "transforms", [])]
        self.random_members = [m for m in members if isinstance(getattr(m, "rng", None), np.random.RandomState)]
        for member in self.random_members:
            member.rng = np.random.RandomState()  # by default it is NumPy's global one

    def __call__(self, trials: Tensor, targets: Tensor) -> Any:
        for member in self.random_members:  # so that they follow the run's seed, and resume with it
            member.rng.seed(int(torch.randint(2**32, ())))
        return self.function(trials, targets) if self.takes_targets else self.function(trials)


def _stands_for_targets(parameter: inspect.Parameter) -> bool:
    """A second argument with a default, as in `f(x, std=0.1)`, is an option unless that default is None."""
    positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
    return positional and (parameter.default is parameter.empty or parameter.default is None)


def _find(name: str) -> Any:
    if is_reference(name) or name.casefold() in AUGMENTATIONS:
        return find_part(name, "recipe.augment", AUGMENTATIONS)
    try:
        from braindecode import augmentation
    except (ImportError, OSError, RuntimeError) as error:  # a mismatched torchaudio raises the last two
        raise InputError(
            f'recipe.augment: "{name}" is none of ours, and braindecode cannot be imported ({first_line(error)}). '
            f'{suggest(name, AUGMENTATIONS)} For braindecode\'s, run in the checkout: pip install ".[braindecode]"'
        ) from error
    return find_part(name, "recipe.augment", AUGMENTATIONS | classes_in(augmentation, augmentation.Transform))
