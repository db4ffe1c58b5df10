"""A network's way through a fit: its stages, and the state from which it can go on after any epoch."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from qeegnet.errors import RunError
from qeegnet.fitting.fitter import Fit
from qeegnet.fitting.settings import FitSettings
from qeegnet.quantum.finding import circuit_layers
from qeegnet.training.fold import FoldData
from qeegnet.training.optimisation import Span


class Stage(NamedTuple):
    """Pre-training on other subjects, training, or the refit, which keeps the training's optimiser and schedule."""

    name: str  # "pretrain", "train" or "refit"
    fold: FoldData
    n_epochs: int
    lr: float
    steps_per_epoch: int
    frozen: bool = False  # whether only the head learns


def plan_stages(fold: FoldData, settings: FitSettings) -> list[Stage]:
    """Each scales by its own training trials, but a refit keeps the scaling of the training before it."""
    recipe, transfer, stages = settings.recipe, settings.transfer, []

    def add(name: str, data: FoldData, n_epochs: int, lr: float, frozen: bool = False) -> None:
        stages.append(Stage(name, data, n_epochs, lr, math.ceil(len(data.rows.train) / recipe.batch_size), frozen))

    if len(fold.others):
        add("pretrain", fold.training_on(fold.others), transfer.pretrain_epochs, recipe.lr)
    if not len(fold.cases.train):
        return stages
    lr = recipe.lr * transfer.lr_factor if stages or settings.init_from else recipe.lr
    n_refitting = min(round(recipe.refit * recipe.epochs), recipe.epochs - 1)
    add("train", fold, recipe.epochs - n_refitting, lr, transfer.freeze)
    if n_refitting:
        both = fold.training_on(np.union1d(fold.cases.train, fold.cases.val), fold.preprocessing.scaler)
        add("refit", both, n_refitting, lr, transfer.freeze)
    return stages


@dataclass
class FitState:
    """All that a fit needs, beside the network's weights, to go on as if it had not stopped."""

    history: list[dict[str, Any]] = field(default_factory=list)  # a row per epoch
    best_epoch: int = 0  # counted from 1, among those that the validation trials have not trained
    best_weights: dict[str, Any] = field(default_factory=dict)
    stopped_early: bool = False  # of the latest epoch's stage
    optimiser: dict[str, Any] | None = None
    scheduler: dict[str, Any] | None = None  # only of torch's schedulers; ours follow from the epoch
    loss: dict[str, Any] = field(default_factory=dict)  # the weights that the user's own loss learns
    precision: dict[str, Any] | None = None  # the gradients' scale, under 16 bits
    gradients: dict[str, dict[int, float]] = field(default_factory=dict)  # each circuit's root mean square, by epoch
    random_states: dict[str, torch.Tensor] = field(default_factory=dict)

    def epochs_of(self, stage: str) -> int:
        return sum(row["stage"] == stage for row in self.history)


@dataclass
class Training:
    """A network on its way through its stages. Whichever path trains an epoch ends it here."""

    network: nn.Module
    settings: FitSettings
    fit: Fit
    stages: Sequence[Stage]
    state: FitState
    after_epoch: Callable[[], None]  # when the state is that of a whole epoch
    _squares: dict[str, Any] = field(default_factory=dict)  # of each circuit's gradients, summed over this epoch

    @cached_property
    def _angles(self) -> dict[str, list[nn.Parameter]]:
        return {name: list(layer.parameters()) for name, layer in circuit_layers(self.network).items()}

    def add_gradients(self, grad_of: Callable[[torch.Tensor], Any]) -> None:
        """Before each step. `grad_of` gives a parameter's gradient as one row, in an array or a tensor, or None."""
        for name, parameters in self._angles.items():
            for parameter in parameters:
                if parameter.requires_grad and (grad := grad_of(parameter)) is not None:
                    self._squares[name] = self._squares.get(name, 0) + grad @ grad

    def epochs_left(self, stage: Stage) -> int:
        """Zero once a later stage has begun, or patience has run out."""
        names, history = [other.name for other in self.stages], self.state.history
        latest = history[-1]["stage"] if history else names[0]
        is_over = names.index(latest) > names.index(stage.name) or (self.state.stopped_early and latest == stage.name)
        return 0 if is_over else stage.n_epochs - self.state.epochs_of(stage.name)

    def span(self, stage: Stage) -> Span:
        """Of the schedule that this stage is part of. Pre-training has one to itself."""
        together = [other for other in self.stages if (other.name == "pretrain") == (stage.name == "pretrain")]
        return Span(
            n_epochs=sum(other.n_epochs for other in together),
            n_steps=sum(other.n_epochs * other.steps_per_epoch for other in together),
            steps_per_epoch=stage.steps_per_epoch,
            epochs_done=sum(self.state.epochs_of(other.name) for other in together),
        )

    def resume(self, stage: Stage, optimiser: Optimizer) -> bool:
        """Bring back the random numbers and, within a schedule, the optimiser. Returns whether it is within one."""
        for name, (_, set_state) in _generators(self.fit.device).items():
            if name in self.state.random_states:
                set_state(self.state.random_states[name])
        if not ((stored := self.state.optimiser) and self.span(stage).epochs_done):
            return False
        groups = [own | group for own, group in zip(optimiser.param_groups, stored["param_groups"], strict=True)]
        optimiser.load_state_dict(stored | {"param_groups": groups})
        return True

    def add_epoch(self, stage: Stage, scores: Mapping[str, float], validated: dict[str, Any] | None = None) -> None:
        """Note an epoch's scores, keep its weights if it is the best, and see whether patience has run out.

        `validated` are the weights that were scored, if they are not the network's own.
        """
        state, recipe, epoch = self.state, self.settings.recipe, len(self.state.history) + 1
        if not all(map(math.isfinite, scores.values())):
            raise RunError(
                f"the loss became NaN or infinite in epoch {epoch}. Lower recipe.lr, and check data.scale and "
                "the recordings for extreme values."
            )
        state.history.append({"epoch": epoch, "stage": stage.name, **scores})
        for name, squares in self._squares.items():
            n_values = stage.steps_per_epoch * sum(parameter.numel() for parameter in self._angles[name])
            state.gradients.setdefault(name, {})[epoch] = math.sqrt(float(squares) / n_values)
        self._squares.clear()
        state.stopped_early = False
        if stage.name == "train":
            merit = _merit(state.history[-1], recipe.select)
            if not state.best_epoch or merit > _merit(state.history[state.best_epoch - 1], recipe.select):
                state.best_epoch, state.best_weights = epoch, validated or copy_weights(self.network)
            state.stopped_early = bool(recipe.patience and epoch - state.best_epoch >= recipe.patience)

    def end_epoch(self, optimiser: Optimizer) -> None:
        self.state.optimiser = optimiser.state_dict()
        self.state.random_states = {name: read() for name, (read, _) in _generators(self.fit.device).items()}
        self.after_epoch()


def copy_weights(network: nn.Module) -> dict[str, Any]:
    return {name: value.to("cpu", copy=True) for name, value in network.state_dict().items()}


def _merit(row: Mapping[str, Any], select: str) -> tuple[float, ...]:
    """The larger, the better. The lower loss settles a tie in accuracy."""
    if select == "last":
        return (row["epoch"],)
    if select == "val_loss":
        return (-row["val_loss"],)
    return row[select], -row["val_loss"]


def _generators(device: torch.device) -> dict[str, tuple[Callable[[], torch.Tensor], Callable[[torch.Tensor], None]]]:
    """How to read and to set the random state of the CPU, and of this very device."""
    generators: dict[str, Any] = {"cpu": (torch.get_rng_state, torch.set_rng_state)}
    if device.type != "cpu":
        module = torch.get_device_module(device)
        generators[device.type] = (
            lambda: module.get_rng_state(device),
            lambda state: module.set_rng_state(state, device),
        )
    return generators
