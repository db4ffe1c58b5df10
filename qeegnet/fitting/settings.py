"""The settings that decide a fit."""

from typing import Annotated

from pydantic import Field

from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.own_code import Code, code_in
from qeegnet.schema import OnlyWith, Role, Settings
from qeegnet.training.datasets import DatasetSettings
from qeegnet.training.recipe import RecipeSettings


class TransferSettings(Settings):
    pretrain: bool = Field(False, description="learn from the other subjects first, then from the fold's own")
    pretrain_epochs: Annotated[int, OnlyWith("transfer.pretrain", lambda transfer: transfer.pretrain)] = Field(
        40, ge=1, description="passes over the other subjects' trials"
    )
    trials: int | None = Field(
        None, ge=0, description="use only this many of a fold's trials to train and validate, the earliest"
    )
    lr_factor: float = Field(0.3, gt=0, description="factor on `recipe.lr` after pre-training or `init_from`")
    freeze: bool = Field(False, description="fine-tune only the head")


class FitSettings(DatasetSettings):
    model: ModelSettings = Field(default_factory=ModelSettings)
    recipe: RecipeSettings = Field(default_factory=RecipeSettings)
    transfer: TransferSettings = Field(default_factory=TransferSettings)
    init_from: Annotated[str | None, Role.PATH] = Field(
        None, description="a checkpoint to fine-tune; it brings its model and preprocessing"
    )
    test: bool = Field(True, description="`false` leaves the test trials untouched, as a search should")

    def own_code(self) -> dict[str, Code]:
        """The user's code that a fit runs, by the settings that name it."""
        model = model_for(self.model)
        return {setting: code for setting, code in code_in(self).items() if model.reads(setting)}
