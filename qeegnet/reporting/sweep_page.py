"""The page of a sweep."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qeegnet.errors import counted, listing
from qeegnet.models.listing import meaning_of, model_settings
from qeegnet.reporting.canvas import colour, label, legend, panels, whole_ticks
from qeegnet.reporting.names import data_name
from qeegnet.reporting.page import Page, with_code
from qeegnet.reporting.protocol import preprocessing_text, searched_text, split_sentence
from qeegnet.reporting.tables import ReportTable, number, settings_table
from qeegnet.reporting.verdicts import metric_name
from qeegnet.runs.settings import RunSettings
from qeegnet.settings.values import value_text


def sweep_notes(sweep: Mapping[str, Any]) -> list[str]:
    """The outcome, and what it may be used for."""
    best, settings = sweep["best"], sweep["sweep"]
    if best is None:
        return ["No trial has finished."]
    values = listing(
        f"{name}={format(value, '.3g' if isinstance(value, float) else '')}"
        for name, value in best["parameters"].items()
    )
    held_out = f"These subjects were held out of the search: {listing(settings['held_out'])}."
    if not settings["held_out"]:
        held_out = (
            "No subject was held out of the search. Where one fold's test trials train or validate another, as with "
            "loso and kfold, test scores of the best settings are optimistic. sweep.held_out keeps subjects apart."
        )
    elif sweep["best_tests_only_held_out"]:
        held_out += " best.yaml tests no trial that it saw."
    else:
        held_out += " This best.yaml tests the others too. Run the sweep's command again to mend it."
    return [
        f"Trial {best['number']} is best, with a validation {metric_name(settings['objective'])} of "
        f"{best['value']:.3f}: {values}.",
        held_out,
        *(f"Warning: {leak}" for leak in sweep["leaks"].values()),
    ]


def history(sweep: Mapping[str, Any]) -> Figure | None:
    figure, (axes,) = panels(1, size=(6, 2.8))
    handles = {}
    for i, (state, marker) in enumerate((("complete", "o"), ("pruned", "x"))):
        points = [
            (trial["number"], trial["value"])
            for trial in sweep["trials"]
            if trial["state"] == state and trial["value"] is not None
        ]
        if points:
            (handles[f"{state} (mean of its first folds)" if i else state],) = axes.plot(
                *zip(*points, strict=True), marker, color=colour(i), markersize=5
            )
        if points and state == "complete":
            numbers, values = zip(*points, strict=True)
            (handles["best so far"],) = axes.step(
                numbers, np.maximum.accumulate(values), where="post", color="black", linewidth=1
            )
    if not handles:
        return None
    axes.set(xlabel="trial", ylabel=f"validation {metric_name(sweep['sweep']['objective'])}")
    whole_ticks(axes.xaxis)
    legend(figure, list(handles.values()), list(handles))
    return figure


def importance(sweep: Mapping[str, Any]) -> Figure | None:
    if not sweep["importance"]:
        return None
    figure, (axes,) = panels(1, size=(6, 0.6 + 0.3 * len(sweep["importance"])))
    axes.barh([label(name) for name in sweep["importance"]], list(sweep["importance"].values()), color=colour(0))
    axes.set_xlabel("share of the importance")
    axes.invert_yaxis()
    return figure


def write_sweep_page(folder: Path, sweep: Mapping[str, Any]) -> Page:
    settings, trials, space = RunSettings.parse(sweep["settings"]), sweep["trials"], sweep["sweep"]["space"]
    model = "several models" if _searches_presets(space, "model") else settings.model.name
    data = "several datasets" if _searches_presets(space, "data") else data_name(settings.data)
    page = Page(f"Search for the settings of {model} on {data}", folder)
    notes = sweep_notes(sweep)
    held_out, leaks = notes[1:2], notes[2:]
    page.warn(leaks)
    page.answer(_answer(sweep))
    if sweep["sweep"]["held_out"]:
        page.say("note", held_out)
    else:
        page.warn(held_out)
    if (n_ended := sum(trial["state"] != "running" for trial in trials)) < sweep["n_trials"]:
        page.warn([f"The sweep is unfinished: {n_ended} of {sweep['n_trials']} trials have ended."])
    page.table(_space_table(sweep))

    page.heading("The evidence")
    page.figure(
        "history",
        "Each trial's score, as a mean over its folds (divisions of the data) and random seeds. A pruned trial was "
        "stopped early, as it lagged behind those before it.",
        history,
        sweep,
    )
    page.figure(
        "importance",
        "How much of the scores' variation each setting accounts for, by fANOVA over the complete trials.",
        importance,
        sweep,
    )
    page.heading("Trials, from the best down")
    page.table(_trial_table(sweep))
    page.heading("Failures")
    page.items(with_code(f"Trial {trial['number']}: {trial['reason']}") for trial in trials if trial["reason"])
    page.heading("What all trials share")
    _add_shared(page, settings, space)
    return page.write()


def _searches_presets(space: Mapping[str, Any], group: str) -> bool:
    return group in space or f"{group}.preset" in space


def _answer(sweep: Mapping[str, Any]) -> tuple[str, str]:
    if (best := sweep["best"]) is None:
        return "No trial has finished.", 'A "trial" of a search is one set of settings that it tries.'
    return (
        f"The best of {counted(len(sweep['trials']), 'set')} of settings reached a validation "
        f"{metric_name(sweep['sweep']['objective'])} of {best['value']:.3f}.",
        f'The search calls each set a "trial". This one is trial {best["number"]}, whose settings are below and in '
        "best.yaml. No test metric was computed, and the best of many validation scores is itself optimistic.",
    )


def _space_table(sweep: Mapping[str, Any]) -> ReportTable:
    best, rows = sweep["best"]["parameters"] if sweep["best"] else {}, []
    for name, choices in sweep["sweep"]["space"].items():
        rows.append(
            [meaning_of(name, RunSettings), value_text(best.get(name, ""), ".3g"), searched_text(choices), name]
        )
    return ReportTable("best", ["setting", "best", "searched", "name"], rows, 4)


def _trial_table(sweep: Mapping[str, Any]) -> ReportTable:
    names = list(sweep["sweep"]["space"])
    rows = [
        [str(trial["number"]), trial["state"], number(trial["value"])]
        + [value_text(trial["parameters"].get(name, ""), ".3g") for name in names]
        for trial in sorted(sweep["trials"], key=lambda trial: (trial["state"] != "complete", -(trial["value"] or 0)))
    ]
    return ReportTable("trials", ["trial", "state", "objective", *names], rows, 2, divisible=True)


def _add_shared(page: Page, settings: RunSettings, space: Mapping[str, Any]) -> None:
    """Nothing is said of what the search varied."""
    varied = {name.partition(".")[0] for name in space}
    if "data" not in varied:
        page.say("text", [f"Data: {data_name(settings.data)}. Preprocessing: {preprocessing_text(settings)}."])
    if "split" not in varied:
        whole = ", which is made of whole subjects where there are enough" * (settings.split.val_by == "subject")
        page.say("text", [f"{split_sentence(settings.split)} The search scores only a fold's validation part{whole}."])
    if not _searches_presets(space, "model"):
        fixed = {name: row for name, row in model_settings(settings.model).items() if name not in space}
        page.table(settings_table("settings", fixed))
