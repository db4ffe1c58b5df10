"""The settings under `recipe`: how a network is trained."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from qeegnet.schema import Settings


class RecipeSettings(Settings):
    preset: str = Field("tuned", description="the preset that the other values start from")
    epochs: int = Field(100, ge=1, le=1_000_000, description="passes over the training trials")
    batch_size: int = Field(32, ge=1, description="trials per step")
    lr: float = Field(1e-3, gt=0, description="AdamW's learning rate")
    weight_decay: float = Field(0.01, ge=0, description="AdamW's weight decay")
    select: Literal["val_loss", "val_accuracy", "val_balanced_accuracy", "last"] = Field(
        "val_loss", description="what chooses the epoch: `val_loss`, `val_accuracy`, `val_balanced_accuracy` or `last`"
    )
    patience: int | None = Field(None, ge=1, description="stop after this many epochs with no better one")
    class_weights: Literal["none", "balanced"] = Field(
        "none", description="`balanced` weighs each class by the inverse of its share of the training trials"
    )
    schedule: Literal["constant", "cosine"] = Field("constant", description="`constant`, or `cosine` down to zero")
    warmup: float = Field(0, ge=0, lt=1, description="share of the epochs over which the rate rises from zero")
    label_smoothing: float = Field(0, ge=0, lt=1, description="share of each label that is spread over all classes")
    recombine: float = Field(
        0, ge=0, le=1, description="share of each batch rebuilt from segments of its class's trials"
    )
    segments: int = Field(8, ge=2, description="segments of a recombined trial")
    refit: float = Field(
        0, ge=0, lt=1, description="share of the epochs, at the end, that learn from the validation trials too"
    )
    norm_momentum: float | None = Field(None, gt=0, le=1, description="of the batch norms; default: the network's own")
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = Field(
        "32-true", description="`32-true`, or `bf16-mixed` or `16-mixed` for a GPU; the circuit stays in float32"
    )
    compile: bool = Field(False, description="train through `torch.compile`, for a GPU")

    @model_validator(mode="before")
    @classmethod
    def _choosing_overrules_refitting(cls, values: Any) -> Any:
        """An epoch can be chosen, or waited for, only on validation trials that stay unseen."""
        if not isinstance(values, dict) or "select" not in values:
            return values
        if values["select"] == "last" and str(values.get("patience")).lower() not in ("none", "null", "~", ""):
            values = values | {"select": "val_loss"}
        return values if values["select"] == "last" else values | {"refit": 0}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.refit and self.select != "last":
            raise ValueError("recipe.refit keeps the last epoch. Add recipe.select=last.")
        return self


class TransferSettings(Settings):
    pretrain: bool = Field(False, description="learn from the other subjects first, then from the fold's own")
    pretrain_epochs: int = Field(40, ge=1, description="passes over the other subjects' trials")
    trials: int | None = Field(
        None, ge=0, description="use only this many of a fold's trials to train and validate, the earliest"
    )
    lr_factor: float = Field(0.3, gt=0, description="factor on `recipe.lr` after pre-training or `init_from`")
    freeze: bool = Field(False, description="fine-tune only the head")
