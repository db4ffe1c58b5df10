"""`qeegnet report`, and the page that every run ends with."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qeegnet.atomic import write_json
from qeegnet.data.sources.files import existing
from qeegnet.errors import InputError, first_line
from qeegnet.file_names import safe_name
from qeegnet.runs.tracking import Tracker
from qeegnet.stored.results import is_run_folder, read_summary
from qeegnet.workflows.outcomes import Report

if TYPE_CHECKING:
    from qeegnet.reporting.comparison import ComparisonRecord
    from qeegnet.reporting.page import Page
    from qeegnet.reporting.scores import Run

log = logging.getLogger("qeegnet")


def report(folder: str | os.PathLike[str] | Any, allow_code: bool = False) -> Report:
    """Write the full report.html of a run, a comparison, a study or a sweep.

    To the page that those commands end with, it adds embeddings, learned filters and measured costs.

    Parameters
    ----------
    folder : path, or what one of those commands returned
        The folder that `out` named. The page is made from what it holds, and nothing is trained.
    allow_code : bool, default False
        Whether to import the files that its checkpoints name for parts of your own. Only for a folder that you trust.

    Returns
    -------
    Report
        The page's path, which a notebook shows in place. Its `figures` are matplotlib's.

    Raises
    ------
    InputError
        If the folder holds none of those, or a newer release wrote it.

    Examples
    --------
    >>> report(qeegnet.train())  # doctest: +SKIP
    """
    path = Path(getattr(folder, "folder", folder)).expanduser()
    page = _page(path, True, allow_code)
    return Report(page.folder / "report.html", page.figures)


def _page(folder: Path, full: bool, allow_code: bool) -> "Page":
    if is_run_folder(existing(folder)):
        return run_page(folder, full, allow_code)
    if (folder / "comparison.json").exists():
        return comparison_page(folder, read_summary(folder / "comparison.json"), full, allow_code)
    if (folder / "study.json").exists():
        return study_page(folder, read_summary(folder / "study.json"), full)
    if (folder / "sweep.json").exists():
        return sweep_page(folder)
    raise InputError(f"{folder} holds no run, comparison, study or sweep. Name the folder that `out` named.")


def sweep_page(folder: Path) -> "Page":
    from qeegnet.reporting.sweep_page import write_sweep_page

    return write_sweep_page(folder, read_summary(folder / "sweep.json"))


def run_page(folder: Path, full: bool = False, allow_code: bool = False) -> "Page":
    from qeegnet.reporting.comparison import CompareSettings, compare_runs
    from qeegnet.reporting.run_page import write_page
    from qeegnet.reporting.scores import Run

    run = Run.read(folder)
    runs = [run] if run.is_baseline else [run, run.majority()]
    return write_page(folder, runs, compare_runs(runs, {}, CompareSettings()), full, allow_code)


def update_comparison(folder: Path, outline: dict[str, Any]) -> tuple[list["Run"], "ComparisonRecord"]:
    """comparison.json, from the run folders as they are now. The outline names the models, controls and settings."""
    from qeegnet.reporting.comparison import CompareSettings, compare_runs
    from qeegnet.reporting.scores import Run

    places = outline["folders"] or {name: safe_name(name) for name in outline["models"]}
    if lost := [place for place in outline["folders"].values() if not is_run_folder(folder / place)]:
        raise InputError(f"{folder} compares the run in {folder / lost[0]}, which is gone. Compare the runs anew.")
    runs = [Run.read(folder / place, name) for name, place in places.items()]
    runs += [] if any(run.is_baseline for run in runs) else [runs[0].majority()]
    comparison = compare_runs(runs, outline["controls"], CompareSettings.parse(outline["settings"], "compare."))
    comparison["published"], comparison["grid"] = outline["published"], outline["grid"]
    comparison["folders"] = outline["folders"]
    write_json(folder / "comparison.json", comparison)
    return runs, comparison


def comparison_page(folder: Path, outline: dict[str, Any], full: bool = False, allow_code: bool = False) -> "Page":
    from qeegnet.reporting.run_page import write_page

    runs, comparison = update_comparison(folder, outline)
    return write_page(folder, runs, comparison, full, allow_code)


def study_page(folder: Path, study: dict[str, Any], full: bool = False) -> "Page":
    from qeegnet.reporting.run_page import write_page
    from qeegnet.reporting.study_page import write_study_page

    compared = {}
    for name in study["parts"]:
        if (path := folder / name / "comparison.json").exists():
            compared[name] = update_comparison(folder / name, read_summary(path))
            if full:
                write_page(folder / name, *compared[name], full)
    return write_study_page(folder, study, compared)


def try_to_write(make: Callable[[], "Page"], tracker: Tracker | None = None) -> None:
    """Results are safe before their page is drawn, and stay so if drawing fails."""
    try:
        page = make()
        if tracker is not None:
            tracker.log_report(page.images, {name: table.as_values() for name, table in page.tables.items()})
    except Exception as error:
        log.warning(
            "The report could not be written (%s). The results are safe; `qeegnet report` tries again.",
            first_line(error),
        )


def write_run_report(folder: Path, tracker: Tracker) -> None:
    try_to_write(lambda: run_page(folder), tracker)
