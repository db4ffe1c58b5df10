"""`qeegnet compare` on finished run folders, which trains nothing and changes none of them."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qeegnet.errors import InputError, listing
from qeegnet.messages import waiting
from qeegnet.quantum.controls import CONTROLS
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.reporting.scores import Run
from qeegnet.runs.ownership import locked, new_folder, require_own, set_report_aside
from qeegnet.runs.settings import run_request
from qeegnet.schema import Role
from qeegnet.settings.presets import preset_names
from qeegnet.settings.request import take_group
from qeegnet.stored.results import is_run_folder, read_summary
from qeegnet.workflows import report
from qeegnet.workflows.outcomes import Comparison


def finished_runs(models: Mapping[str, Any]) -> dict[str, Path]:
    """The folders, if the models are runs. A preset's name stays a preset beside a folder that is called the same."""
    paths = {name: Path(model).expanduser() for name, model in models.items() if isinstance(model, str | os.PathLike)}
    folders = {
        name: path for name, path in paths.items() if path.is_dir() and models[name] not in preset_names("model")
    }
    for path in folders.values():
        if not is_run_folder(path):
            raise InputError(f"{path} is no run's folder. `qeegnet info {path}` lists the runs in it.")
    if folders and len(folders) < len(models):
        other, path = next(name for name in models if name not in folders), next(iter(folders.values()))
        raise InputError(
            f"{path} is a finished run, and {other} is not. Train that one first, as with: qeegnet train --config "
            f"{path / 'config.yaml'} model=... out=FOLDER. Write a folder that has a preset's name as ./NAME."
        )
    return folders


def compare_finished(
    folders: Mapping[str, Path], words: Sequence[Any], keywords: Mapping[str, Any], asks_for_training: object
) -> Comparison:
    values, words, keywords = take_group("compare", words, keywords)
    options, request = CompareSettings.parse(values, "compare."), run_request(words, **keywords)
    if (others := request.names() - {"out", "report"}) or asks_for_training:
        raise InputError(
            f"Finished runs are compared as they are, so {min(others, default='--controls or --vary')} has no effect. "
            "Drop it, or name their config.yaml files to train again."
        )
    runs, settings = [Run.read(path, name) for name, path in folders.items()], request.compose()
    if any(run.name == "majority" and not run.is_baseline for run in runs):
        raise InputError('"majority" is the name of the guess that every comparison adds. Rename that folder.')
    for run in runs:
        _require_comparable(runs[0], run)
    folder = Path(settings.out).expanduser() if settings.out else new_folder("compare")
    require_own(folder, "comparison.json")
    if (folder / "comparison.json").exists() and not read_summary(folder / "comparison.json")["folders"]:
        raise InputError(f"out: {folder} holds a comparison with runs of its own. Choose another folder.")
    with locked(folder), waiting("Testing whether the models differ by more than chance"):
        places = {name: _seen_from(folder, path) for name, path in folders.items()}
        outline = {"models": list(folders), "controls": _controls_among(runs), "settings": options.plain()}
        compared = report.update_comparison(folder, outline | {"folders": places, "published": {}, "grid": {}})
        if settings.report:
            from qeegnet.reporting.run_page import write_page

            report.try_to_write(lambda: write_page(folder, *compared))
        else:
            set_report_aside(folder)
    return Comparison(read_summary(folder / "comparison.json"), folder)


def _seen_from(folder: Path, path: Path) -> str:
    try:
        return os.path.relpath(path.resolve(), folder.resolve())
    except ValueError:  # on another drive
        return str(path.resolve())


def _require_comparable(first: Run, run: Run) -> None:
    if not run.results["complete"]:
        raise InputError(f"{run.folder} is unfinished. Run its command again, which goes on where it stopped.")
    if not len(run.predictions):
        raise InputError(f"{run.folder} has no labelled test predictions. Train it with a split such as split=loso.")
    if run is not first and run.folder.samefile(first.folder):
        raise InputError(f"{first.name} and {run.name} are the same run. Name it once.")
    pair = f"{first.folder} and {run.folder}"
    is_same_design = (run.settings.split.kind, run.classes) == (first.settings.split.kind, first.classes)
    if not is_same_design or _tested(run) != _tested(first) or _other_samples(first, run):
        raise InputError(
            f"{pair} were tested on different trials, so their scores do not pair. Train both with the same "
            "recordings, events, windows, rejection and split."
        )
    if set(run.settings.seeds) != set(first.settings.seeds):
        seeds = listing(sorted({*run.settings.seeds, *first.settings.seeds}), 100).replace(" ", "")
        raise InputError(f"{pair} have other seeds. Run their commands again with seeds={seeds}, which adds those.")


def _tested(run: Run) -> set[tuple[Any, ...]]:
    columns = [
        "fold",
        "subject",
        "target",
        *(() if run.settings.data.unit == "subject" else ("session", "file", "trial")),
    ]
    return set(run.predictions[columns].itertuples(index=False))


def _other_samples(a: Run, b: Run) -> bool:
    """Whether like names stand for other recordings. The hashes tell only of trials that were read and cut alike."""
    ours, theirs = (run.settings.data for run in (a, b))
    if (ours.source, ours.simulation) != (theirs.source, theirs.simulation):
        return True
    roles = Role.SELECTION | Role.CHANNELS | Role.FACT | Role.READING | Role.EVENTS | Role.CUT | Role.REJECTION
    are_alike = ours.values_with(roles | Role.SAMPLING) == theirs.values_with(roles | Role.SAMPLING)
    hashes = [None if run.settings.init_from else run.results["data"]["samples"] for run in (a, b)]
    return are_alike and ours.resample == theirs.resample and all(hashes) and hashes[0] != hashes[1]


def _controls_among(runs: Sequence[Run]) -> dict[str, list[str]]:
    """The runs that `--controls` made of another of them, and that still go by the names that it gave."""
    by_name, found = {run.name: run.settings for run in runs}, dict[str, list[str]]()
    for name, settings in by_name.items():
        for kind in CONTROLS:
            other = by_name.get(f"{name}-{kind}")
            is_derived = other and other.model.preset == f"{settings.model.preset}-{kind}"
            if other and is_derived and not other.with_changes(model=settings.model).difference_from(settings):
                found.setdefault(name, []).append(f"{name}-{kind}")
    return found
