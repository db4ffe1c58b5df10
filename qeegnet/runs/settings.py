"""The settings of a run as a whole, and the way to them from what the user asks for."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from qeegnet.data.settings import DataSettings
from qeegnet.data.splitting.splits import SPLITS
from qeegnet.errors import InputError, listing, suggest
from qeegnet.fitting.pretrained import provided_for
from qeegnet.fitting.settings import FitSettings
from qeegnet.fitting.transfer import inherit, overruled_by_start
from qeegnet.messages import waiting
from qeegnet.models.paths.settings import PathSettings
from qeegnet.models.settings import model_for, unread
from qeegnet.runs.search.settings import TuneSettings
from qeegnet.schema import Idle, OnlyWith, Role, Settings, settle
from qeegnet.settings.request import Request
from qeegnet.settings.values import flatten
from qeegnet.stored import upgrade
from qeegnet.stored.results import is_run_folder, read_outline
from qeegnet.training.checks import applicable
from qeegnet.training.datasets import completed_data

log = logging.getLogger("qeegnet")


class WandbSettings(Settings):
    mode: Literal["disabled", "offline", "online"] = Field("disabled", description="`disabled`, `offline` or `online`")
    project: str = Field("qeegnet", pattern=r"^[^/\\#?%:]{1,128}$", description="the W&B project")
    entity: str | None = Field(None, description="the W&B team; default: the user's own")
    group: str | None = Field(None, description="the W&B group")
    name: str | None = Field(None, description="the W&B run's name; default: the run folder's")
    tags: list[Annotated[str, Field(min_length=1, max_length=64)]] = Field([], description="the W&B run's tags")
    checkpoints: bool = Field(False, description="log each fold's `best.ckpt` as an artifact")

    def for_member(self, whole: Path, member: str) -> "WandbSettings":
        """For one model of the comparison, or one trial of the sweep, in the folder `whole`."""
        return self.with_changes(group=self.group or whole.resolve().name, name=self.name and f"{self.name}-{member}")


class SlurmSettings(Settings):
    partition: str | None = Field(None, pattern=r"^[\w.,-]+$", description="default: the cluster's")
    account: str | None = Field(None, pattern=r"^[\w.@-]+$", description="default: the user's")
    minutes: int = Field(60, ge=1, description="time limit of a job; one that reaches it is requeued and goes on")
    memory_gb: float = Field(4, gt=0, description="memory of a job")
    cpus: int = Field(1, ge=1, description="cores of a job")
    gpus: int = Field(0, ge=0, le=1, description="GPUs of a job")


def _a_device(name: str) -> str:
    """Any name of a device. Whether this machine has it is asked later, as a run's folder may be from another."""
    kind, known = name.partition(":")[0], ["auto", "cpu", "cuda", "mps", "xpu"]
    is_misspelt = kind not in known and (kind == "gpu" or get_close_matches(kind, known, cutoff=0.8))
    if is_misspelt or not re.fullmatch(r"auto|cpu|(?!auto|cpu)[a-z][a-z_]*(:\d+)?", name):
        raise ValueError(f'"{name}" is unknown. {suggest(name, [*known, "cuda:0"], cutoff=0.7)}')
    return name


class RunSettings(FitSettings):
    seeds: list[Annotated[int, Field(ge=0, lt=2**32)]] = Field(
        [0], min_length=1, description="every fold runs once per seed"
    )
    out: str | None = Field(None, description="the run folder; default: a new one under `checkpoints/`")
    device: Annotated[str, AfterValidator(_a_device)] = Field(
        "auto",
        description="`auto` (by the model and the trials' size), `cpu`, any accelerator of torch's such as `cuda` or "
        "`mps`, or one card such as `cuda:1`",
    )
    jobs: int | None = Field(
        None,
        ge=1,
        le=100_000,
        description="folds at once; default `auto`: as many as the cores or GPUs hold, if it pays",
    )
    executor: Literal["local", "slurm"] = Field("local", description="`local` or `slurm`")
    slurm: Annotated[SlurmSettings, OnlyWith("executor=slurm", lambda run: run.executor == "slurm")] = Field(
        default_factory=SlurmSettings
    )
    shuffle_seconds: float = Field(
        10, ge=0, description="the most time for refitting a cohort's pipeline on shuffled labels; 0 for none"
    )
    tune: TuneSettings = Field(default_factory=TuneSettings)
    tuned_by: str | None = Field(
        None, description="the folder of the sweep that chose these settings; set in `best.yaml`"
    )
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

    @property
    def seeds_each_fold(self) -> bool:
        """Whether each fold needs random numbers of its own.

        Tests count these splits' folds as separate observations. If all began from the same weights or angles, they
        would share that start's luck, and a model would differ from itself under another seed.
        """
        are_observations = SPLITS[self.split.kind].observes or self.split.repeats > 1
        return model_for(self.model).starts_at_random and bool(are_observations)

    def deciding(self) -> dict[str, Any]:
        """What decides the results, as nested values. Where and how they are computed or logged does not."""
        names = {*FitSettings.model_fields, "seeds", *(["tune"] if self.search.space else [])}
        return self.with_changes(tune=self.search).model_dump(mode="json", include=names, exclude={"data": {"cache"}})

    @property
    def search(self) -> TuneSettings:
        """`tune`, with the part of its space that makes a difference to this model."""
        model = model_for(self.model)
        space = {name: given for name, given in self.tune.space.items() if model.varies_with(name)}
        return self.tune.with_changes(space=space, settings=[], held_out=[])

    def for_search(self) -> "RunSettings":
        """With no test, and no refit on the validation trials."""
        return self.with_changes(test=False, recipe=self.recipe.with_changes(refit=0))

    def identity(self) -> dict[str, Any]:
        """Those deciding values that its model reads, by their dotted names."""
        model, values = model_for(self.model), flatten(self.deciding(), RunSettings)
        return {name: value for name, value in values.items() if model.reads(name)}

    def difference_from(self, earlier: "RunSettings", read_only: bool = True) -> tuple[str, Any, Any] | None:
        """The first setting that makes this another run than an `earlier` one, with its value then and now.

        Where files lie does not count, since their samples are hashed. Nor does the name of the circuit in `init_from`.
        A sweep, whose trials may have other models, also compares the settings that this one does not read.
        """
        places = {*self.with_role(Role.PATH), "data.event_file", "split.train_on"}
        places |= {"model.head.code"} if self.init_from else set()
        then, now = (one.identity() if read_only else flatten(one.deciding(), RunSettings) for one in (earlier, self))
        for name in then | now:
            values = then.get(name), now.get(name)
            if values[0] != values[1] and not (name in places and all(values)):
                return name, *values
        return None


RunRequest = Request[RunSettings]


def run_request(words: Iterable[Any] = (), **keywords: Any) -> RunRequest:
    """Keywords are shaped as in a settings file, and overrule the words."""
    return Request(RunSettings).with_words(words).with_values(keywords)


def compose(words: Iterable[Any] = (), **keywords: Any) -> RunSettings:
    """The settings as they were given. `resolve_settings` gives those that run."""
    return run_request(words, **keywords).compose()


def with_tuning_defaults(request: RunRequest) -> RunRequest:
    """With the `settings` of the sweep file that `tune` names. A model that the user names takes none of its."""
    if "tune.settings" not in (given := request.names()):
        return request
    of_tune = request.keeping(lambda name: name.startswith("tune."), given - {"tune.settings"})
    defaults = run_request(of_tune.compose().tune.settings)
    if given & {"model.preset", "model.network", "model.estimator"}:
        defaults = defaults.keeping(lambda name: not name.startswith("model."))
    return request.over(defaults).with_values({"tune.settings": []})


def with_seeds_of(settings: RunSettings, earlier: Iterable[int | str]) -> RunSettings:
    """Seeds add up: a folder keeps those that it has."""
    kept = set(map(int, earlier)) - set(settings.seeds)
    return settings.with_changes(seeds=sorted({*kept, *settings.seeds})) if kept else settings


def as_it_began(settings: RunSettings, earlier: Mapping[str, Any] | None) -> RunSettings:
    """To go on with an `earlier` run or sweep: with its values of the settings that are newer than it, if unsaid."""
    for (group, name), value in upgrade.AS_BEFORE.items() if earlier else ():
        own = getattr(settings, group)
        if name not in own.model_fields_set and earlier and earlier[group].get(name, "unsaid") == value:
            settings = settings.with_changes(**{group: own.with_changes(**{name: value})})
    if earlier and earlier["model"].get("preset") == settings.model.preset:
        paths = upgrade.paths_as_before(settings.model.paths, PathSettings.parse(earlier["model"].get("paths", {})))
        settings = settings.with_changes(model=settings.model.with_changes(paths=paths))
    return settings


def _idle_tuning(settings: RunSettings, given: Collection[str]) -> Iterator[Idle]:
    """Also refuses a search that no fold could run by itself."""
    tune, name = settings.tune, settings.model.name
    if not tune.space:
        yield from (Idle(f"{one} has no effect without tune=SWEEP_FILE.", True) for one in given if one[:5] == "tune.")
        return
    if fixed := [setting for setting in tune.space if not may_differ(setting)]:
        raise InputError(f"tune cannot search {fixed[0]}, which all of a run's folds share. Take it out of `space`.")
    for setting in settings.search.space.keys() & set(given):
        yield Idle(f"tune searches {setting}, so the value that is given for it has no effect.")
    if tune.held_out:
        yield Idle("held_out has no effect on tune, since no fold's search sees its test.")
    if unused := [setting for setting in tune.space if setting not in settings.search.space]:
        is_asked_for = "tune.space" in given and not settings.search.space
        yield Idle(f"{name} has no use for {listing(unused)}, so its search leaves that out.", is_asked_for)


def may_differ(setting: str) -> bool:
    """Whether models that are tested on the same trials can differ in it, without being other models by name."""
    of_the_study = DataSettings.with_role(Role.ORIGIN | Role.SELECTION | Role.EVENTS | Role.CASES, "data.")
    names_a_whole = setting.removesuffix(".preset") in ("data", "model") or setting in (
        "model.network",
        "model.estimator",
    )
    is_ours = setting.partition(".")[0] in ("data", "model", "recipe", "transfer")
    return is_ours and not (names_a_whole or setting in of_the_study or setting.startswith("data.simulation"))


@waiting("Checking the settings")
def resolve_settings(
    request: RunRequest, said: set[str] | None = None, for_others: Collection[str] = ()
) -> RunSettings:
    """The settings that really run: with what the dataset and `init_from` bring, and the idle ones settled.

    Each note is given once, unless it is in `said`, which remembers them. Settings that are there `for_others`, such
    as a recipe that a pipeline shares with networks, get none.
    """
    notes: list[str] = []
    request = with_tuning_defaults(request)
    asked = request.compose(notes)
    settings = inherit(asked) if model_for(asked.model).reads("init_from") else asked
    overruled = overruled_by_start(asked, settings, request.names())
    settings = settings.with_changes(data=completed_data(settings.data))
    model = model_for(settings.model)
    given = [name for name in request.changes() if name not in for_others]
    idle = [*unread(settings.model, given), *overruled]
    idle += settings.switched_off([name for name in given if model.reads(name)])
    if not settings.init_from:
        idle += model.idle_settings()
    if model.reads("recipe"):
        recipe, of_recipe = applicable(settings.recipe)
        settings, of_backbone = provided_for(settings.with_changes(recipe=recipe), request.names())
        idle += of_recipe + of_backbone
    if settings.out is not None and is_run_folder(Path(settings.out).expanduser()):
        earlier = read_outline(Path(settings.out).expanduser())["settings"]
        settings = with_seeds_of(as_it_began(settings, earlier), earlier["seeds"])
        idle = [Idle(sentence) for sentence, _ in idle]  # a run that has begun keeps its settings, whatever they are
    notes += settle([*idle, *_idle_tuning(settings, given)])
    said = set() if said is None else said
    for note in notes:
        if note not in said:
            log.warning(note)
            said.add(note)
    return settings
