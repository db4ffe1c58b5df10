"""The page of a run, or of a comparison of runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qeegnet.errors import listing
from qeegnet.reporting import (
    circuit_parts,
    evidence,
    model_figures,
    path_figures,
    pattern_figures,
    pipeline_figures,
    score_figures,
    tables,
)
from qeegnet.reporting.answer import short_answer
from qeegnet.reporting.comparison import ComparisonRecord, headlines, variant_of
from qeegnet.reporting.methods import write_methods
from qeegnet.reporting.names import data_name, fold_name, short_names
from qeegnet.reporting.page import Page, with_code
from qeegnet.reporting.protocol import protocol_table, settings_of, tuning_sentence
from qeegnet.reporting.score_figures import pairs_to_draw
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable, settings_table
from qeegnet.reporting.verdicts import metric_name
from qeegnet.settings.values import value_text

_MOST_OPEN_ROWS = 20


def write_page(
    folder: Path, runs: Sequence[Run], comparison: ComparisonRecord, full: bool = False, allow_code: bool = False
) -> Page:
    """`full` adds what takes long: embeddings, filters and measured costs."""
    derived = {name for names in comparison["controls"].values() for name in names}
    named = [run for run in runs if not run.is_baseline and run.name not in derived] or list(runs[:1])
    models = dict.fromkeys(variant_of(run.name, comparison) for run in named)
    page = Page(f"{listing(models, 5)} on {data_name(runs[0].settings.data)}", folder)
    leaks, other_warnings = evidence.sorted_warnings(runs, comparison)
    page.warn(leaks)
    page.answer(short_answer(runs, comparison))
    page.warn(other_warnings)
    evidence.add_data(page, runs[0])
    if any(len(run.predictions) for run in runs):
        _add_evidence(page, runs, comparison)
    else:
        page.table(_validation_table(runs))

    page.heading("Over time")
    page.figure(
        "over_time",
        "How well windows are decoded at each time after the cue: the mean over subjects, with its 95% interval.",
        score_figures.decoding_over_time,
        named,
    )
    _add_choices(page, runs)
    page.heading("Training")
    page.figure("learning_curves", _training_caption(runs, named), score_figures.learning_curves, runs)
    page.heading("Errors")
    page.figure(
        "confusion",
        "Each row is a true class, and shows how its predictions were shared out, over all folds.",
        score_figures.confusion_matrices,
        named,
    )
    page.figure(
        "roc",
        "Hits against false alarms as the threshold moves (ROC), over all folds. The diagonal is guessing.",
        score_figures.roc_curves,
        named,
    )
    variants = {variant_of(run.name, comparison): run for run in reversed(named)}
    for run in (run for run in named if any(run is first for first in variants.values())):  # of a grid, one cell
        _add_model(page, run, full, allow_code)
    if full:
        page.heading("Cost")
        page.table(page.attempt("The cost table", lambda: model_figures.cost_table(runs, allow_code)))
    page.heading("Protocol")
    page.table(protocol_table(named))
    page.attempt("methods.md", lambda: write_methods(folder, runs, comparison))
    if not full:
        page.say("note", [with_code("`qeegnet report` on this folder adds what a network learnt, and its costs.")])
    return page.write()


def _add_evidence(page: Page, runs: Sequence[Run], comparison: ComparisonRecord) -> None:
    page.heading("The evidence")
    evidence.add_controls(page, runs, comparison)
    evidence.add_differences(page, "differences", comparison, pairs_to_draw(comparison))
    evidence.add_score_table(page, "models", runs, comparison)
    page.heading("Tests")
    evidence.add_tests(page, comparison, headlines(comparison))

    design = comparison["design"]
    page.heading({"folds": "Scores by fold", "subjects": "Scores by subject"}.get(design, "Scores"))
    evidence.add_paired_scores(page, "grid" if comparison["grid"] else "paired_scores", comparison)
    page.table(tables.spread_table(comparison))
    if design != "cohort":
        scores = tables.score_table(comparison)
        n_rows = len(scores.rows) - scores.n_totals
        page.table(scores, f"The scores of all {n_rows} {design}" if n_rows > _MOST_OPEN_ROWS else "")


def _add_choices(page: Page, runs: Sequence[Run]) -> None:
    page.heading("What each fold chose")
    for run in (run for run in runs if not run.guessing and run.settings.search.space):
        space = list(run.settings.search.space)
        rows = []
        for fold in (fold for fold in run.results["folds"] if "tuned" in fold):
            values = [value_text(fold["tuned"]["parameters"][name], ".3g") for name in space]
            scores = fold["tuned"]["value"], fold["test"].get(run.settings.tune.objective)
            rows.append([fold_name(fold["name"]), str(fold["seed"]), *values, *map(tables.number, scores)])
        objective = metric_name(run.settings.tune.objective)
        header = ["fold", "seed", *short_names(space), f"inner {objective}", f"test {objective}"]
        page.say("text", [f"{run.name}: {tuning_sentence(run)}"])
        page.table(ReportTable(f"{run.name}_tuned", header, rows), f"Its {len(rows)} choices" if len(rows) > 10 else "")


def _training_caption(runs: Sequence[Run], named: Sequence[Run]) -> str:
    sentences = [
        "The loss (lower is better) after each epoch, which is one pass over the training trials: its mean over folds "
        "and seeds, and their range. Validation trials are set aside from training to watch it, and are not the test."
    ]
    if any(run.model.learns_in_epochs and fold["refitted"] for run in runs for fold in run.results["folds"]):
        sentences.append(
            'In the last epochs, the "refit", the network learns from the validation trials too, so their curve ends.'
        )
    for run in named:
        if run.settings.model.paths.are_used:
            network = "the convolutional network with its circuit" if run.model.has_circuit else "the network"
            sentences.append(
                f"The training loss of {run.name} is that of {network} alone, while the validation loss is of the "
                "whole model, with its linear paths. So the two curves cannot be compared."
            )
    return " ".join(sentences)


def _add_model(page: Page, run: Run, full: bool, allow_code: bool) -> None:
    page.heading(f"The model {run.name}")
    page.say("text", [run.model.summary(run.census)])
    page.table(settings_table(f"{run.name}_settings", settings_of(run)))
    if any(name.startswith("model.") for name in run.settings.search.space) and run.model.has_circuit:
        page.say("note", ["Its folds chose their own settings. What follows on its circuits is of the first fold."])
    circuit_parts.add_circuits(page, run)
    figures: list[tuple[Any, ...]] = [
        ("paths", path_figures.CAPTION, path_figures.path_influence),
        ("density", "The magnitude of each class's mean density matrix.", pipeline_figures.density_matrices),
        (
            "kernels",
            f"Each point is a {run.settings.data.unit}. Those that a kernel finds alike lie close together "
            "(classical multidimensional scaling).",
            pipeline_figures.kernel_geometry,
        ),
        (
            "eigenvalues",
            "The blocks' eigenvalues beside those of pure noise, and the statistic by class.",
            pipeline_figures.eigenvalue_spectrum,
        ),
        (
            "correlations",
            "How well each class's trials follow each flicker frequency, on average. A frequency should stand out in "
            "its own class alone. One that stands out in none is wrong in model.frequencies, or evokes nothing.",
            pipeline_figures.flicker_correlations,
        ),
        ("plv", "Each class's mean phase-locking value.", pipeline_figures.phase_locking),
    ]
    if full:
        figures += [
            (
                "embeddings",
                "What the classifier sees of one fold's test data, flattened so that similar points lie close.",
                model_figures.embeddings,
            ),
            (
                "temporal",
                "Which frequencies each of the first fold's filters over time lets through.",
                model_figures.temporal_filters,
                allow_code,
            ),
        ]
        found = page.attempt("The patterns", lambda: pattern_figures.stored_patterns(run)) or {}
        for source in (name.removesuffix(".power") for name in found if name.endswith(".power")):
            name = "spatial" if source == "model" else f"{source}_patterns"
            figures.append((name, pattern_figures.caption(source), pattern_figures.activation_patterns, source, found))
        if not found:
            caption = "How the first fold's network mixes the channels. These are weights, not the sources' patterns."
            figures.append(("spatial", caption, model_figures.spatial_filters, allow_code))
    for name, caption, draw, *arguments in figures:
        page.figure(f"{run.name}_{name}", caption, draw, run, *arguments)
    if full:
        circuit_parts.add_findings(page, run)


def _validation_table(runs: Sequence[Run]) -> ReportTable:
    metrics = ("accuracy", "balanced_accuracy", "auroc")
    rows = [
        [run.name, fold_name(fold["name"]), str(fold["seed"]), *(tables.number(fold["val"][name]) for name in metrics)]
        for run in runs
        for fold in run.results["folds"]
        if not run.guessing
    ]
    return ReportTable(
        "validation", ["model", "fold", "seed", *(f"validation {metric_name(metric)}" for metric in metrics)], rows, 2
    )
