"""The page of a study, which has a comparison for each of its parts."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qeegnet.reporting import evidence
from qeegnet.reporting.answer import Answer, short_answer
from qeegnet.reporting.comparison import ComparisonRecord, leading_tests
from qeegnet.reporting.page import Page, with_code
from qeegnet.reporting.protocol import settings_of
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable, settings_table

Compared = tuple[Sequence[Run], ComparisonRecord]

_NOT_RUN = "This part has not been run."


def write_study_page(folder: Path, study: Mapping[str, Any], compared: Mapping[str, Compared]) -> Page:
    """`compared` holds the parts that have been run, by name."""
    page, parts = Page(study["title"], folder), study["parts"]
    answers = []
    for name, part in parts.items():
        answer = short_answer(*compared[name]) if name in compared else Answer(_NOT_RUN)
        answers.append(Answer(f"{part['title']}:", " ".join(answer)) if len(parts) > 1 else answer)
        if name in compared:
            leaks, _ = evidence.sorted_warnings(*compared[name])
            page.warn(f"{part['title']}: {leak}" for leak in leaks)
    page.answer(*answers)
    page.say("text", [with_code(study["about"])])
    for name, part in parts.items():
        page.heading(part["title"])
        if name in compared:
            _add_part(page, name, part["other_data"], *compared[name])
        else:
            page.warn([_NOT_RUN])
    return page.write()


def _add_part(page: Page, name: str, other_data: bool, runs: Sequence[Run], comparison: ComparisonRecord) -> None:
    page.warn(comparison["warnings"])
    evidence.add_data(page, runs[0])
    _add_models(page, name, [run for run in runs if not run.is_baseline])
    evidence.add_differences(page, f"{name}_differences", comparison, leading_tests(comparison))
    evidence.add_score_table(page, name, runs, comparison)
    if comparison["published"]:
        source = "other data" if other_data else "its own runs"
        page.say(
            "note", [f"Published figures are quoted from the source, for {source}. All others were measured here."]
        )
    evidence.add_paired_scores(page, name, comparison)
    page.link("The full report of this part, with every test and setting", f"{name}/report.html")


def _add_models(page: Page, part: str, runs: Sequence[Run]) -> None:
    """What the models share is said once, and a table has what sets each apart."""
    settings = {run.name: _settings(run) for run in runs}
    first = next(iter(settings.values()), {})
    shared = {name: row for name, row in first.items() if all(own.get(name) == row for own in settings.values())}
    summaries = {run.name: run.model.summary() for run in runs}
    is_one_kind = len(set(summaries.values())) == 1
    if is_one_kind:
        page.say("text", [f"All models here are of one kind. {summaries[runs[0].name]}"])
    rows = []
    for model, own in settings.items():
        apart = "; ".join(f"{meaning}: {value}" for name, (meaning, value) in own.items() if name not in shared)
        if text := apart if is_one_kind else f"{summaries[model]} {apart[:1].upper()}{apart[1:]}".strip():
            rows.append([model, text])
    page.table(ReportTable(f"{part}_models", ["model", "what sets it apart"], rows, 2))
    page.table(settings_table(f"{part}_settings", shared), "The settings that they share")


def _settings(run: Run) -> dict[str, tuple[str, str]]:
    settings, transfer = settings_of(run), run.settings.transfer
    if transfer.pretrain:
        settings["transfer.pretrain"] = "first trained on the other subjects", "yes"
    if transfer.trials is not None:
        settings["transfer.trials"] = "trials of the fold that it learns from", str(transfer.trials)
    return settings
