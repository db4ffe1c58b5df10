"""The settings of a run, as a whole."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from qeegnet.data.settings import DataSettings
from qeegnet.data.splits import SplitSettings
from qeegnet.models.settings import ModelSettings
from qeegnet.schema import Settings
from qeegnet.training.recipe import RecipeSettings


class WandbSettings(Settings):
    mode: Literal["disabled", "offline", "online"] = Field("disabled", description="`disabled`, `offline` or `online`")
    project: str = Field("qeegnet", pattern=r"^[^/\\#?%:]{1,128}$", description="the W&B project")
    entity: str | None = Field(None, description="the W&B team; default: the user's own")
    group: str | None = Field(None, description="the W&B group")
    checkpoints: bool = Field(False, description="log each fold's `best.ckpt` as an artifact")


class RunSettings(Settings):
    data: DataSettings = Field(default_factory=DataSettings)
    split: SplitSettings = Field(default_factory=SplitSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    recipe: RecipeSettings = Field(default_factory=RecipeSettings)
    seeds: list[Annotated[int, Field(ge=0, lt=2**32)]] = Field(
        [0], min_length=1, description="every fold runs once per seed"
    )
    out: str | None = Field(None, description="the run folder; default: a new one under `checkpoints/`")
    device: Literal["auto", "cpu", "cuda", "mps"] = Field("auto", description="`auto`, `cpu`, `cuda` or `mps`")
    wandb: WandbSettings = Field(default_factory=WandbSettings)

    @field_validator("seeds")
    @classmethod
    def _distinct(cls, seeds: list[int]) -> list[int]:
        if len(set(seeds)) < len(seeds):
            raise ValueError("a seed is given twice, which would count the same result twice.")
        return seeds

    def identity(self) -> dict[str, Any]:
        """What decides the results. Where and how they are computed or logged does not."""
        return self.model_dump(
            mode="json", include={"data", "split", "model", "recipe", "seeds"}, exclude={"data": {"cache"}}
        )
