"""The settings under `recipe`: how a network is trained."""

from typing import Literal

from pydantic import Field

from qeegnet.schema import Settings


class RecipeSettings(Settings):
    preset: str = Field("paper", description="the preset that the other values start from")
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
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = Field(
        "32-true", description="`32-true`, or `bf16-mixed` or `16-mixed` for a GPU; the circuit stays in float32"
    )
    compile: bool = Field(False, description="train through `torch.compile`, for a GPU")
