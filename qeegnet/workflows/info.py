"""`qeegnet info`: what a checkpoint or a folder holds. It runs none of the user's code."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from qeegnet.data.sources.files import existing
from qeegnet.errors import InputError, counted, listing
from qeegnet.models.settings import model_for
from qeegnet.own_code import name_of
from qeegnet.reporting.names import data_name
from qeegnet.reporting.protocol import preprocessing_text, protocol_of
from qeegnet.reporting.scores import Run
from qeegnet.reporting.verdicts import metric_name
from qeegnet.runs.results import summarise
from qeegnet.runs.settings import RunSettings
from qeegnet.stored.checkpoint import Checkpoint, read_content
from qeegnet.stored.results import is_run_folder, read_summary

_RECORDS = ("comparison.json", "sweep.json", "study.json")
_DEEPEST = 3  # folders below the one that is listed


class Info(NamedTuple):
    title: str = ""
    facts: dict[str, str] | None = None
    rows: Sequence[Sequence[str]] = ()
    header: Sequence[str] = ("folder", "date", "what", "data", "split", "balanced accuracy")
    n_text: int = 5


def info(path: Path) -> Info:
    if not existing(path).is_dir():
        return Info(f"{path} is a checkpoint.", _of_checkpoint(path))
    if is_run_folder(path):
        return Info(f"{path} is a run.", _of_run(Run.read(path)))
    if (path / "sweep.json").exists():
        return Info(rows=[_line(path, path.parent)])
    if not (rows := sorted((_line(found, path) for found in _results_in(path)), key=lambda row: row[1])):
        raise InputError(f"{path} holds no run. Name a checkpoint, or a folder that `out` named.")
    return Info(rows=rows)


def _of_checkpoint(path: Path) -> dict[str, str]:
    checkpoint = Checkpoint.read(path)
    data, layout = checkpoint.preprocessing.data, checkpoint.preprocessing.layout
    needed = [
        name_of(part.reference)
        for part in (checkpoint.code | dict(checkpoint.preprocessing.code)).values()
        if part.given is None
    ]
    facts = {
        "model": f"{checkpoint.model.name}. {model_for(checkpoint.model).summary()}",
        "classes": listing(checkpoint.preprocessing.classes, 100),
        "channels": listing(layout.ch_names, 256) if layout.named else f"{len(layout.ch_names)}, with no names",
        "trials": f"{layout.n_times} samples at {layout.sfreq:g} Hz, from recordings at {layout.file_sfreq:g} Hz",
        "events": listing(f"{marker}: {name}" for marker, name in (data.events or {}).items()),
        "preprocessing": preprocessing_text(RunSettings(data=data, model=checkpoint.model)),
        "predicts": f"each {data.noun}",
        "your code": needed and f"{listing(needed)}, which needs --allow-code",
        "cannot load": checkpoint.weights.get("unstored"),
        "written": f"{_date(path)}, by qeegnet {read_content(path).get('qeegnet', 'of an unknown version')}",
    }
    return {name: str(value) for name, value in facts.items() if value}


def _of_run(run: Run) -> dict[str, str]:
    results, part = run.results, "test" if len(run.predictions) else "val"
    summary = results["summary"] if part == "test" else summarise(results["folds"], part)
    means = {name: summary[name]["mean"] for name in ("accuracy", "balanced_accuracy", "auroc") if name in summary}
    facts = {
        "model": f"{run.name}. {run.model.summary(run.census)}",
        "folds": f"{len(results['folds'])} of {len(results['folds']) + len(results['missing'])} finished",
        "test" if part == "test" else "validation": listing(
            f"{metric_name(name)} {mean:.3f}" for name, mean in means.items() if mean is not None
        ),
        "written": _date(run.folder / "results.json"),
        **protocol_of(run),
        "warnings": " ".join(run.warnings()),
    }
    return {name: value for name, value in facts.items() if value}


def _results_in(folder: Path, depth: int = 1) -> Iterator[Path]:
    for child in sorted(path for path in folder.iterdir() if path.is_dir() and not path.name.startswith(".")):
        if is_run_folder(child) or any((child / name).exists() for name in _RECORDS):
            yield child
        elif depth < _DEEPEST:
            yield from _results_in(child, depth + 1)


def _line(folder: Path, root: Path) -> list[str]:
    record = next((folder / name for name in _RECORDS if (folder / name).exists()), folder / "results.json")
    try:
        what, settings, score = _outcome(record)
    except (InputError, KeyError):
        what, settings, score = "cannot be read", None, ""
    where = [data_name(settings.data), settings.split.preset] if settings else ["", ""]
    return [folder.relative_to(root).as_posix(), _date(record if record.exists() else folder), what, *where, score]


def _outcome(record: Path) -> tuple[str, RunSettings | None, str]:
    """What it is, the settings that say its data, and its test score or those of its models."""
    if record.name == "results.json":
        run = Run.read(record.parent)
        mean = summary["balanced_accuracy"]["mean"] if (summary := run.results["summary"]) else None
        seeds = f", {len(run.settings.seeds)} seeds" * (len(run.settings.seeds) > 1)
        return run.name + seeds + ", unfinished" * (not run.results["complete"]), run.settings, _spread([mean])
    content = read_summary(record)
    if record.name == "study.json":
        return f"study of {counted(len(content['parts']), 'part')}", None, ""
    if record.name == "sweep.json":
        best = content["best"] and f", best validation score {content['best']['value']:.3f}"
        return (
            f"sweep of {counted(len(content['trials']), 'trial')}{best or ''}",
            RunSettings.parse(content["settings"]),
            "",
        )
    names = [name for name in content["models"] if name != "majority"]
    members = [*(record.parent / place for place in content["folders"].values()), *_results_in(record.parent)]
    settings = next((Run.read(member).settings for member in members if is_run_folder(member)), None)
    if not content["complete"]:
        return f"comparison of {counted(len(names), 'model')}, unfinished", settings, ""
    means = [content["models"][name]["summary"]["balanced_accuracy"]["mean"] for name in names]
    return f"comparison of {counted(len(names), 'model')}", settings, _spread(means)


def _spread(means: Sequence[float | None]) -> str:
    known = sorted(mean for mean in means if mean is not None)
    return " to ".join(dict.fromkeys(f"{mean:.3f}" for mean in known[:1] + known[-1:]))


def _date(path: Path) -> str:
    return f"{datetime.fromtimestamp(path.stat().st_mtime):%Y-%m-%d %H:%M}"
