"""The settings under `recipe`: how a network is trained."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator
from torch import nn

from qeegnet.own_code import Part, name_of
from qeegnet.schema import Options, Overruled, Role, Settings, is_nothing


class RecipeSettings(Settings):
    preset: str = Field("tuned", description="the preset that the other values start from")
    epochs: int = Field(100, ge=1, le=1_000_000, description="passes over the training trials")
    batch_size: int = Field(32, ge=1, description="trials per step")
    lr: float = Field(1e-3, gt=0, title="learning rate", description="the optimiser's learning rate")
    circuit_lr: float | None = Field(
        None, gt=0, title="learning rate of the circuits", description="a learning rate for the circuits' angles alone"
    )
    backbone_lr: float | None = Field(
        None,
        gt=0,
        title="learning rate of the backbone",
        description="a learning rate for the backbone alone; with `model.backbone_weights`, a thirtieth of `lr`",
    )
    weight_decay: float = Field(0.01, ge=0, description="the optimiser's weight decay")
    select: Literal["val_loss", "val_accuracy", "val_balanced_accuracy", "last"] = Field(
        "val_loss", description="what chooses the epoch: `val_loss`, `val_accuracy`, `val_balanced_accuracy` or `last`"
    )
    patience: int | None = Field(None, ge=1, description="stop after this many epochs with no better one")
    class_weights: Literal["none", "balanced"] = Field(
        "none", description="`balanced` weighs each class by the inverse of its share of the training trials"
    )
    schedule: Annotated[Part, Role.CODE] = Field(
        "constant",
        description="`constant`, `cosine` down to zero, a torch scheduler such as `StepLR`, or your `file.py:name`",
    )
    warmup: float = Field(0, ge=0, lt=1, description="share of the epochs over which the rate rises from zero")
    label_smoothing: float = Field(0, ge=0, lt=1, description="share of each label that is spread over all classes")
    recombine: float = Field(
        0, ge=0, le=1, description="share of each batch rebuilt from segments of its class's trials"
    )
    segments: int = Field(8, ge=2, description="segments of a recombined trial")
    refit: float = Field(
        0, ge=0, lt=1, description="share of the epochs, at the end, that learn from the validation trials too"
    )
    norm_momentum: float | None = Field(None, gt=0, le=1, description="of the batch norms; `none`: the network's own")
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = Field(
        "32-true", description="`32-true`, or `bf16-mixed` or `16-mixed` for a GPU; the circuit stays in float32"
    )
    compile: bool = Field(False, description="train through `torch.compile`, for a GPU")
    optimiser: Annotated[Part, Role.CODE] = Field(
        "AdamW", description="one of torch's optimisers, such as `SGD`, or your `file.py:name`"
    )
    optimiser_options: Options = Field({}, description="its further arguments, such as `{momentum: 0.9}`")
    schedule_options: Options = Field({}, description="a scheduler's arguments, such as `{step_size: 30}`")
    loss: Annotated[Part, Role.CODE] = Field(
        "cross_entropy", description="`cross_entropy`, a loss of `torch.nn`, or your `file.py:name`"
    )
    loss_options: Options = Field({}, description="its further arguments")
    augment: Annotated[list[Part], Role.CODE] = Field(
        [], description="augmentations in order: ours, such as `noise`, braindecode's, or your `file.py:name`"
    )
    augment_options: dict[str, Options] = Field(
        {}, description="their arguments by name, such as `{noise: {std: 0.2}}`"
    )

    @field_validator("augment", mode="before")
    @classmethod
    def _none_is_no_augmentation(cls, names: Any) -> Any:
        return [] if is_nothing(names) or (isinstance(names, list) and all(map(is_nothing, names))) else names

    @classmethod
    def overruled_by(cls, changes: Mapping[str, Any], values: Mapping[str, Any]) -> Overruled | None:
        """An epoch can be chosen, or waited for, only on validation trials that stay unseen, and a refit sees them.

        So the setting that was given last decides. Of those given together, `patience` does, and then `select`.
        """
        select = values.get("select", cls.model_fields["select"].default)
        current = {"select": select, "refit": _unless_zero(values.get("refit")), "patience": values.get("patience")}
        if is_nothing(current["patience"]):
            current["patience"] = None

        needed: dict[str, Any]
        if "patience" in changes and current["patience"] is not None:
            cause, needed = "patience", {"refit": 0, "select": "val_loss" if select == "last" else select}
        elif "select" in changes:
            cause, needed = "select", {"patience": None} if select == "last" else {"refit": 0}
        elif "refit" in changes and current["refit"]:
            cause, needed = "refit", {"select": "last", "patience": None}
        else:
            return None
        needed = {name: value for name, value in needed.items() if value != current[name]}
        if not needed:
            return None
        effects = " and ".join(
            f"recipe.{name} from {current[name]} to {'none' if value is None else value}"
            for name, value in needed.items()
        )
        reason = "an epoch cannot be chosen on validation trials that a refit learns from"
        if "refit" not in (cause, *needed):
            reason = "patience waits for a better epoch, and `last` never has one"
        return Overruled(needed, f"recipe.{cause}={changes[cause]} changes {effects}: {reason}.")

    def at_rate(self, lr: float) -> Self:
        """With another learning rate. Those of the circuits and the backbone change in proportion."""
        others = {"circuit_lr": self.circuit_lr, "backbone_lr": self.backbone_lr}
        return self.with_changes(lr=lr, **{name: rate and rate * lr / self.lr for name, rate in others.items()})

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.refit and self.select != "last":
            raise ValueError("recipe.refit keeps the last epoch. Add recipe.select=last.")
        names = list(map(name_of, self.augment))
        if unknown := set(self.augment_options) - set(names):
            raise ValueError(f'recipe.augment_options: "{min(unknown)}" is not in recipe.augment, which has {names}.')
        return self


def set_norm_momentum(network: nn.Module, recipe: RecipeSettings) -> None:
    for layer in network.modules():
        if recipe.norm_momentum and isinstance(
            layer, nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d | nn.SyncBatchNorm
        ):
            layer.momentum = recipe.norm_momentum


def _unless_zero(value: Any) -> Any:
    """0 for any spelling of zero, and other values as they are."""
    try:
        return value if float(value or 0) else 0
    except (TypeError, ValueError):
        return value
