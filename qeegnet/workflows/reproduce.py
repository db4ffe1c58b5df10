"""`qeegnet reproduce`: a study is a few comparisons, with the figures that their source published."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from qeegnet.atomic import write_json
from qeegnet.errors import InputError, Stopped, suggest
from qeegnet.reporting.comparison import CompareSettings, Metric
from qeegnet.runs.compose import (
    compose,
    find_file,
    flatten,
    nest,
    read_settings_file,
    read_yaml,
    split_words,
    take_group,
)
from qeegnet.runs.folder import locked, new_folder, require_own
from qeegnet.schema import Settings
from qeegnet.workflows import report
from qeegnet.workflows.compare import Prepared, prepare_comparison, run_comparison


class Part(Settings):
    title: str
    data: list[str] = Field(
        [], description="settings that choose the source's data; dropped when the user names other data"
    )
    settings: list[str] = Field([], description="for all its models")
    models: dict[str, list[str]] = Field(min_length=1, description="each model's own settings")
    published: dict[str, dict[Metric, float]] = Field({}, description="the source's figures, by model")


class Study(Settings):
    title: str
    about: str = ""
    private: str | None = Field(None, description="what data the user must bring, where the source's are not public")
    settings: list[str] = Field([], description="for all parts")
    metric: Metric = "balanced_accuracy"
    parts: dict[Annotated[str, Field(pattern=r"^\w+$")], Part] = Field(min_length=1)


def read_study(name: str) -> Study:
    path = find_file("study", name)
    try:
        return Study.parse(read_yaml(path))
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def reproduce(name: str, words: Sequence[str], only: Sequence[str] = ()) -> tuple[Path, dict[str, dict[str, Any]]]:
    """A setting that starts with a part's name, such as `kaggle_ern.data.path=...`, is for that part alone."""
    study = read_study(name)
    for unknown in set(only) - set(study.parts):
        raise InputError(f'--only: this study has no part "{unknown}". {suggest(unknown, study.parts)}')
    options, words = take_group("compare", [f"compare.metric={study.metric}", *words], CompareSettings)
    own = {
        part: [word.removeprefix(f"{part}.") for word in words if word.startswith(f"{part}.")] for part in study.parts
    }
    words = [word for word in words if word.partition(".")[0] not in study.parts]
    other_data = "data.preset" in _given(words)
    if study.private and not other_data:
        raise InputError(
            f"The data of this study's source are private. {study.private} Name yours with data=files data.path=..., "
            "or try it on data=simulated_cohort."
        )
    out = compose([word for word in words if word.removeprefix("--").startswith("out=")]).out
    folder = Path(out).expanduser() if out else None
    if folder:
        require_own(folder, "study.json")

    prepared: dict[str, Prepared] = {}
    for key, part in study.parts.items():
        # On the user's data, parts that differed only in their data are one.
        repeated = other_data and any(study.parts[done].models == part.models for done in prepared)
        if (only and key not in only) or repeated:
            continue
        shared = _overruled([*study.settings, *part.settings, *([] if other_data else part.data)], words + own[key])
        try:
            prepared[key] = prepare_comparison(
                part.models, shared, False, options, folder and folder / key, part.published
            )
        except InputError as error:
            hint = f" Give a setting to this part alone as {key}.NAME=VALUE, or leave it out with --only." * (
                len(study.parts) > 1
            )
            raise InputError(f"Part {key}: {error}{hint}") from None

    folder = folder or new_folder(Path(name).stem)
    with locked(folder):
        parts = report.read_json(folder / "study.json")["parts"] if (folder / "study.json").exists() else {}
        parts |= {
            key: {
                "title": key if other_data and study.parts[key].data else study.parts[key].title,
                "other_data": other_data,
            }
            for key in prepared
        }
        outline = {"format": report.FORMAT, "title": study.title, "about": study.about, "parts": parts}
        write_json(folder / "study.json", outline)
        try:
            comparisons = {key: run_comparison(part, folder / key) for key, part in prepared.items()}
        except Stopped:
            raise Stopped(folder) from None
        report.harmless(lambda: report.study_page(folder, outline))
    return folder, comparisons


def _given(words: Sequence[str]) -> set[str]:
    """The names of the settings that the words, and the files among them, give."""
    files, pairs = split_words(words)
    return {
        name
        for values in (nest(pairs), *(read_settings_file(Path(file).expanduser()) for file in files))
        for name in flatten(values)
    }


def _overruled(defaults: Sequence[str], words: Sequence[str]) -> list[str]:
    """A split that the user names takes nothing from the study's, and their files overrule it as their words do."""
    given = _given(words)

    def stays(word: str) -> bool:
        name = word.partition("=")[0]
        return not ({name, f"{name}.preset"} & given or (name.startswith("split.") and "split.preset" in given))

    return [*filter(stays, defaults), *words]
