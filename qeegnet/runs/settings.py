"""The settings of a run, as a whole."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from qeegnet.errors import suggest
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.schema import Settings
from qeegnet.training.datasets import DatasetSettings
from qeegnet.training.recipe import RecipeSettings, TransferSettings


class WandbSettings(Settings):
    mode: Literal["disabled", "offline", "online"] = Field("disabled", description="`disabled`, `offline` or `online`")
    project: str = Field("qeegnet", pattern=r"^[^/\\#?%:]{1,128}$", description="the W&B project")
    entity: str | None = Field(None, description="the W&B team; default: the user's own")
    group: str | None = Field(None, description="the W&B group")
    checkpoints: bool = Field(False, description="log each fold's `best.ckpt` as an artifact")


class SlurmSettings(Settings):
    partition: str | None = Field(None, pattern=r"^[\w.,-]+$", description="default: the cluster's")
    account: str | None = Field(None, pattern=r"^[\w.@-]+$", description="default: the user's")
    minutes: int = Field(60, ge=1, description="time limit of a job; one that reaches it is requeued and goes on")
    memory_gb: float = Field(4, gt=0, description="memory of a job")
    cpus: int = Field(1, ge=1, description="cores of a job")
    gpus: int = Field(0, ge=0, le=1, description="GPUs of a job")


def _a_device(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|mps|cuda(:\d+)?", name):
        raise ValueError(f'"{name}" is unknown. {suggest(name, ["auto", "cpu", "cuda", "cuda:0", "mps"])}')
    return name


class RunSettings(DatasetSettings):
    model: ModelSettings = Field(default_factory=ModelSettings)
    recipe: RecipeSettings = Field(default_factory=RecipeSettings)
    transfer: TransferSettings = Field(default_factory=TransferSettings)
    init_from: str | None = Field(None, description="a checkpoint to fine-tune; it brings its model and preprocessing")
    seeds: list[Annotated[int, Field(ge=0, lt=2**32)]] = Field(
        [0], min_length=1, description="every fold runs once per seed"
    )
    out: str | None = Field(None, description="the run folder; default: a new one under `checkpoints/`")
    device: Annotated[str, AfterValidator(_a_device)] = Field(
        "auto", description="`auto` (whichever is faster), `cpu`, `cuda`, one card such as `cuda:1`, or `mps`"
    )
    jobs: int | None = Field(
        None,
        ge=1,
        le=100_000,
        description="folds at once; default `auto`: as many as the cores or GPUs hold, if it pays",
    )
    executor: Literal["local", "slurm"] = Field("local", description="`local` or `slurm`")
    slurm: SlurmSettings = Field(default_factory=SlurmSettings)
    test: bool = Field(True, description="`false` leaves the test trials untouched, as a search should")
    report: bool = Field(True, description="write `report.html`")
    wandb: WandbSettings = Field(default_factory=WandbSettings)

    @field_validator("seeds")
    @classmethod
    def _distinct(cls, seeds: list[int]) -> list[int]:
        if len(set(seeds)) < len(seeds):
            raise ValueError("a seed is given twice, which would count the same result twice.")
        return seeds

    @field_validator("jobs", mode="before")
    @classmethod
    def _auto(cls, jobs: Any) -> Any:
        return None if jobs == "auto" else jobs

    @model_validator(mode="after")
    def _check(self) -> Self:
        model, asked = model_for(self.model), [f"transfer.{name}" for name in sorted(self.transfer.changed())]
        for name in ["init_from", *asked] if self.init_from else asked:
            if not model.uses(name):
                raise ValueError(
                    f"model={self.model.name} cannot be pre-trained or fine-tuned in this way. Drop {name}."
                )
        if self.transfer.freeze and not (self.init_from or self.transfer.pretrain):
            raise ValueError(
                "transfer.freeze would keep a random backbone. Add init_from=CHECKPOINT or transfer.pretrain=true."
            )
        return self

    def own_parts(self) -> dict[str, str]:
        """The settings that name the user's code, with their references."""
        model = model_for(self.model)
        return model.own_parts() | (self.recipe.own_parts() if model.uses("recipe") else {})

    @property
    def seeds_each_fold(self) -> bool:
        """Whether each fold needs random numbers of its own.

        Tests count these splits' folds as separate observations. If all began from the same weights or angles, they
        would share that start's luck, and a model would differ from itself under another seed.
        """
        model = model_for(self.model)
        starts_at_random = model.uses("recipe") or (model.has_circuit and model.depends_on_seed)
        return starts_at_random and (self.split.kind in ("loso", "cross_session", "kfold") or self.split.repeats > 1)

    def identity(self) -> dict[str, Any]:
        """What decides the results. Where and how they are computed or logged does not."""
        return self.model_dump(
            mode="json",
            include={"data", "split", "model", "recipe", "transfer", "init_from", "seeds", "test"},
            exclude={"data": {"cache"}},
        )
