"""`qeegnet reproduce`: a study is a few comparisons, with the figures that their source published."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from qeegnet.atomic import write_json
from qeegnet.errors import InputError, Stopped, suggest
from qeegnet.messages import waiting
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.runs.ownership import locked, new_folder, require_own
from qeegnet.runs.settings import RunRequest, RunSettings, run_request
from qeegnet.schema import Settings
from qeegnet.settings.presets import find_file
from qeegnet.settings.request import take_group
from qeegnet.settings.yaml_files import read_yaml
from qeegnet.stored import FORMAT
from qeegnet.stored.results import Metric, read_summary
from qeegnet.workflows import report
from qeegnet.workflows.arms import Arm, choose_settings, read_vary
from qeegnet.workflows.command import command
from qeegnet.workflows.compare import (
    CheckedComparison,
    check_comparison,
    require_finished,
    run_comparison,
)
from qeegnet.workflows.outcomes import Study


class StudyModel(Settings):
    settings: list[str] = Field([], description="its own")
    vary: dict[str, list[Any]] = Field({}, description="a grid, as `compare --vary` takes it")


class Part(Settings):
    title: str
    data: list[str] = Field(
        [], description="settings that choose the source's data; dropped when the user names other data"
    )
    settings: list[str] = Field([], description="for all its models")
    models: dict[str, StudyModel] = Field(min_length=1, description="each model's own settings, and any grid")
    published: dict[str, dict[Metric, float]] = Field({}, description="the source's figures, by model")

    @field_validator("models", mode="before")
    @classmethod
    def _settings_alone(cls, models: Any) -> Any:
        if not isinstance(models, dict):
            return models
        return {name: own if isinstance(own, dict) else {"settings": own or []} for name, own in models.items()}


class StudyFile(Settings):
    title: str
    about: str = ""
    private: str | None = Field(None, description="what data the user must bring, where the source's are not public")
    settings: list[str] = Field([], description="for all parts")
    metric: Metric = "balanced_accuracy"
    parts: dict[Annotated[str, Field(pattern=r"^\w+$")], Part] = Field(min_length=1)


def read_study(name: str) -> StudyFile:
    path = find_file("study", name)
    content = read_yaml(path)
    try:
        return StudyFile.parse(content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def reproduce(
    study: str | os.PathLike[str], *settings: Any, only: Sequence[str] = (), progress: bool = True, **keywords: Any
) -> Study:
    """Run a paper's study: a few comparisons, beside the figures that the paper published.

    Parameters
    ----------
    study : str or path
        One of ours, such as "qeegnet_table3" (`qeegnet list` shows them), or a study file.
    *settings : str
        The command line's words. One that starts with a part's name, such as "kaggle_ern.data.path=...", is for
        that part alone.
    only : list of str
        The parts to run; by default, all.
    progress : bool
        Whether to show progress on standard error.
    **keywords
        Settings shaped as in a settings file. A part's name takes those for that part alone.

    Returns
    -------
    Study
        A `Comparison` for each part, with `to_frame()` and `folder`.

    Examples
    --------
    >>> reproduce("shots_and_noise", data="simulated", only=["shots"]).to_frame()  # doctest: +SKIP
    """
    with command(progress):
        outcome = _run_study(os.fspath(study), list(settings), keywords, [only] if isinstance(only, str) else only)
    for comparison in outcome.values():
        require_finished(comparison, outcome)
    return outcome


@dataclass
class StudyRequest:
    """A study, with what the user asks of it."""

    study: StudyFile
    options: CompareSettings
    shared: dict[str, RunRequest]  # the settings of each part that is to run
    other_data: bool
    folder: Path | None

    def settings_of(self, key: str) -> dict[str, RunSettings]:
        with _naming_part(self.study, key):
            return choose_settings(self._arms(key), self.shared[key], False)[0]

    def check(self, key: str) -> CheckedComparison:
        folder, published = self.folder and self.folder / key, self.study.parts[key].published
        with _naming_part(self.study, key):
            return check_comparison(self._arms(key), self.shared[key], False, self.options, folder, published)

    def _arms(self, key: str) -> dict[str, Arm]:
        models = self.study.parts[key].models
        return {name: Arm(run_request(own.settings), read_vary(own.vary)) for name, own in models.items()}


@contextmanager
def _naming_part(study: StudyFile, key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        hint = f" Give a setting to this part alone as {key}.NAME=VALUE, or leave it out with --only."
        raise InputError(f"Part {key}: {error}{hint if len(study.parts) > 1 else ''}") from None


def read_request(name: str, words: list[Any], keywords: dict[str, Any], only: Sequence[str]) -> StudyRequest:
    study = read_study(name)
    if unknown := sorted(set(only) - set(study.parts)):
        raise InputError(f'--only: this study has no part "{unknown[0]}". {suggest(unknown[0], study.parts)}')
    values, words, keywords = take_group("compare", words, keywords)
    options = CompareSettings.parse({"metric": study.metric} | values, "compare.")
    of_part = {}
    for key in study.parts:
        values, words, keywords = take_group(key, words, keywords)
        of_part[key] = run_request().with_values(values)
    asked = run_request(words, **keywords)
    other_data = "data.preset" in asked.names()
    if study.private and not other_data:
        raise InputError(
            f"The data of this study's source are private. {study.private} Name yours with data=files data.path=..., "
            "or try it on data=simulated_cohort."
        )
    out = replace(asked, files=()).keeping(lambda name: name == "out").compose().out
    shared: dict[str, RunRequest] = {}
    for key, part in study.parts.items():
        # On the user's data, parts that differed only in their data are one.
        repeated = other_data and any(study.parts[done].models == part.models for done in shared)
        if (only and key not in only) or repeated:
            continue
        with _naming_part(study, key):
            defaults = run_request([*study.settings, *part.settings, *([] if other_data else part.data)])
            shared[key] = asked.followed_by(of_part[key]).over(defaults)
    return StudyRequest(study, options, shared, other_data, Path(out).expanduser() if out else None)


def _run_study(name: str, words: list[Any], keywords: dict[str, Any], only: Sequence[str]) -> Study:
    request = read_request(name, words, keywords, only)
    study, other_data = request.study, request.other_data
    if request.folder:
        require_own(request.folder, "study.json")
    checked = {key: request.check(key) for key in request.shared}

    folder = request.folder or new_folder(Path(name).stem)
    with locked(folder):
        parts = read_summary(folder / "study.json")["parts"] if (folder / "study.json").exists() else {}
        for key in checked:
            title = key if other_data and study.parts[key].data else study.parts[key].title
            parts[key] = {"title": title, "other_data": other_data}
        outline = {"format": FORMAT, "title": study.title, "about": study.about, "parts": parts}
        write_json(folder / "study.json", outline)
        try:
            comparisons = {key: run_comparison(part, folder / key) for key, part in checked.items()}
        except Stopped:
            raise Stopped(folder) from None
        with waiting("Writing the study's report"):
            report.try_to_write(lambda: report.study_page(folder, outline))
    return Study(comparisons, folder)
