"""The page of a sweep."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qeegnet.errors import counted, listing
from qeegnet.reporting.canvas import colour, label, legend, panels
from qeegnet.reporting.page import Page
from qeegnet.reporting.tables import ReportTable, number
from qeegnet.reporting.verdicts import metric_name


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
    elif "samples" in sweep:
        held_out += " best.yaml tests no trial that it saw."
    else:  # the first release wrote this summary, and that best.yaml
        held_out += " This best.yaml tests the others too. Run the sweep's command again to mend it."
    return [
        f"Trial {best['number']} is best, with a validation {metric_name(settings['objective'])} of "
        f"{best['value']:.3f}: {values}.",
        held_out,
        *(f"Warning: {leak}" for leak in sweep.get("leaks", {}).values()),
    ]


def history(sweep: Mapping[str, Any]) -> Figure | None:
    figure, (axes,) = panels(1, size=(7, 2.8))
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
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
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
    page, trials, notes = (
        Page(f"Sweep of {counted(len(sweep['trials']), 'trial')}", folder),
        sweep["trials"],
        sweep_notes(sweep),
    )
    page.say("verdict", notes[:1])
    page.say("note" if sweep["sweep"]["held_out"] else "warning", notes[1:2])
    page.say("warning", notes[2:])
    if (n_ended := sum(trial["state"] != "running" for trial in trials)) < sweep["n_trials"]:
        page.say("warning", [f"The sweep is unfinished: {n_ended} of {sweep['n_trials']} trials have ended."])
    page.say("note", ["No test metric was computed. The best of many validation scores is itself optimistic."])
    page.figure("history", "Each trial's objective, as a mean over its folds and seeds.", history, sweep)
    page.figure(
        "importance",
        "How much each setting decides the objective, by fANOVA over the complete trials.",
        importance,
        sweep,
    )
    page.heading("Trials")
    names = list(sweep["sweep"]["space"])
    rows = [
        [str(trial["number"]), trial["state"], number(trial["value"])]
        + [
            format(value, ".3g" if isinstance(value, float) else "")
            for value in (trial["parameters"].get(name, "") for name in names)
        ]
        for trial in sorted(trials, key=lambda trial: (trial["state"] != "complete", -(trial["value"] or 0)))
    ]
    page.table(ReportTable("trials", ["trial", "state", "objective", *names], rows, 2))
    page.heading("Failures")
    page.say("text", (f"Trial {trial['number']}: {trial['reason']}" for trial in trials if trial["reason"]))
    return page.write()
