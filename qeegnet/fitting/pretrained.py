"""A backbone that has learnt elsewhere: the settings that a run provides for it, and its features when frozen."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import nn

from qeegnet.errors import InputError
from qeegnet.fitting.settings import FitSettings
from qeegnet.fitting.transfer import Fitting
from qeegnet.models.encoder import Encoder, FeatureMemory, identity_of
from qeegnet.models.network import Network, evaluation_batch
from qeegnet.models.settings import model_for
from qeegnet.own_code import is_reference
from qeegnet.quantum.finding import circuit_layers, evaluating
from qeegnet.schema import Idle
from qeegnet.training.fold import FoldData

UNKNOWN_PAST = (
    "It is unknown what the weights of {} have learnt from, and many pretrained models have seen the public "
    "benchmarks. If these have seen the test trials, the scores are inflated."
)
RANDOM_BACKBONE = (
    "transfer.freeze would keep a random backbone. Add init_from=CHECKPOINT, transfer.pretrain=true or "
    "model.backbone_weights, or give a backbone that you have loaded."
)
_GENTLY = 1 / 30


def provided_for(settings: Fitting, given: Collection[str]) -> tuple[Fitting, list[Idle]]:
    """With what pretrained weights and a frozen backbone need, and a note on each change. `given` names settings."""
    model, recipe, transfer, notes = settings.model, settings.recipe, settings.transfer, []
    reads = model_for(model).reads
    if transfer.freeze and recipe.backbone_lr and not transfer.pretrain and "recipe.backbone_lr" in given:
        notes.append(Idle("recipe.backbone_lr has no effect on a frozen backbone."))
    if has_new_head(settings) and reads("transfer.freeze"):
        if not (model.backbone_weights or is_reference(model.backbone)):
            raise InputError(RANDOM_BACKBONE)
        if recipe.recombine and "recipe.recombine" not in given:
            recipe = recipe.with_changes(recombine=0)
            notes.append(Idle("A frozen backbone's features are computed once, so no trials are recombined."))
        elif recipe.recombine or recipe.augment:
            notes.append(Idle("Augmented trials pass through the frozen backbone at every step, which is slow."))
    if not (model.backbone_weights and reads("model.backbone_weights")):
        return settings.with_changes(recipe=recipe), notes
    from qeegnet.models.pretrained.backbones import PRETRAINED
    from qeegnet.models.pretrained.weights import pinned

    if "recipe.backbone_lr" not in given and (transfer.pretrain or not transfer.freeze):
        recipe = recipe.with_changes(backbone_lr=float(f"{_GENTLY * recipe.lr:.2g}"))
        notes.append(Idle(f"The pretrained backbone learns gently: recipe.backbone_lr={recipe.backbone_lr:g}."))
    settings = settings.with_changes(recipe=recipe, model=model if settings.init_from else pinned(model))
    if (kind := PRETRAINED.get(model.backbone.lower())) is None:
        return settings, notes
    needed: dict[str, Any] = {"resample": kind.sfreq, "scale": "none", "align": "none"}
    needed |= {"band": kind.band} if kind.band and not (settings.data.band or "data.band" in given) else {}
    needed = {name: value for name, value in needed.items() if getattr(settings.data, name) != value}
    if needed:
        words = " ".join(f"data.{name}={list(value) if name == 'band' else value}" for name, value in needed.items())
        notes.append(Idle(f"{kind.__name__} reads {kind.scaling} at {kind.sfreq:g} Hz, so its run has {words}."))
    return settings.with_changes(data=settings.data.with_changes(**needed)), notes


def has_new_head(settings: FitSettings) -> bool:
    """Whether a backbone is frozen that has not learnt together with its head."""
    return settings.transfer.freeze and not (settings.init_from or settings.transfer.pretrain)


def require_loaded(network: Network, build: Callable[[], nn.Module]) -> None:
    """Refuse to freeze a backbone whose weights are drawn anew for each network."""
    learns = set(network.classifier_weights())
    ours, theirs = network.state_dict(), build().state_dict()
    for name in ours:
        if name.startswith("backbone.") and name not in learns and not torch.equal(ours[name], theirs[name]):
            raise InputError(f"{RANDOM_BACKBONE} Its {name.split('.', 2)[-1]} differs each time that it is built.")


def memory_key(network: nn.Module, settings: FitSettings) -> str | None:
    """What runs have in common that can share features. None if its backbone's cannot be computed ahead."""
    if not (settings.transfer.freeze and isinstance(network, Network)) or settings.transfer.pretrain:
        return None
    if not isinstance(network.backbone, Encoder) or circuit_layers(network.backbone):
        return None
    noise = torch.randn(2, *network.input_shape, generator=torch.Generator().manual_seed(0))
    with evaluating(network):
        return identity_of(network.backbone, noise)


def remember(memory: FeatureMemory, network: Network, fold: FoldData, device: torch.device) -> None:
    """The features of a fold's trials, or of all where no scaling is fitted. So their batches never vary."""
    is_fitted = fold.data.settings.scale == "channel"
    rows = np.concatenate(fold.rows[1:]) if is_fitted else np.arange(len(fold.data.trials))
    batches = fold.batches(rows, min(32, evaluation_batch(network, network.shape)))
    with evaluating(network):
        memory.learn(network.backbone.to(device).encode, (trials for trials, _ in batches), device)
