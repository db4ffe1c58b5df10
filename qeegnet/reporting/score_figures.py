"""Figures of predictions and learning curves. Each gives None where it has nothing to show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from qeegnet.csv_files import read_csv
from qeegnet.reporting.canvas import DASHES, colour, label, legend, panels, unit_style, whole_ticks
from qeegnet.reporting.comparison import ComparisonRecord, PairTest, leading_tests
from qeegnet.reporting.names import subject_name
from qeegnet.reporting.scores import Run
from qeegnet.reporting.verdicts import metric_name


def paired_scores(comparison: ComparisonRecord) -> Figure | None:
    models = {name: model for name, model in comparison["models"].items() if model["mean"] is not None}
    if not models:
        return None
    figure, (axes,) = panels(1, size=(6, 0.5 + 0.33 * len(models)))
    rows, scores = np.arange(len(models)), pd.DataFrame({name: model["scores"] for name, model in models.items()})
    handles = {}
    for i, (unit, values) in enumerate(scores.iterrows() if comparison["design"] != "cohort" else ()):
        style, is_named = unit_style(i, len(scores))
        (line,) = axes.plot(values.to_numpy(float), rows, linewidth=0.6, markersize=4, **style)
        if is_named:
            handles[str(unit) if comparison["design"] == "folds" else subject_name(str(unit))] = line
    for row, model in enumerate(models.values()):
        centre = np.nan if model["mean"] is None else model["mean"]
        axes.plot(model["interval"] or [centre] * 2, [row + 0.25] * 2, color="black", linewidth=1.5)
        (mean,) = axes.plot(centre, row + 0.25, "|", color="black", markersize=9, markeredgewidth=2)
    axes.set_yticks(rows, [label(name, 36) for name in models])
    axes.set(ylim=(len(models) - 0.4, -0.5), xlabel=metric_name(comparison["metric"]))
    legend(figure, [*handles.values(), mean], [*handles, "mean, 95% interval"], 6)
    return figure


def decoding_over_time(runs: Sequence[Run]) -> Figure | None:
    """Of the moments at which some subject has windows of every class, and at least ten in all."""
    curves = {}
    for run in (run for run in runs if not run.is_baseline and len(run.windows)):
        table = run.windows.assign(
            hit=run.windows["label"] == run.windows["prediction"], time=run.windows["time"].round(3)
        )
        table = table[table.groupby("time")["hit"].transform("size") >= 10 * len(run.settings.seeds)]
        recalls = table.groupby(["time", "subject", "label"])["hit"].mean().unstack().reindex(columns=run.classes)
        scores = recalls.dropna().mean(axis=1).groupby("time").agg(["mean", "sem", "count"])
        if len(scores) > 1:
            curves[run.name] = scores.index + (run.settings.data.window or 0) / 2, scores
    if not curves:
        return None
    figure, (axes,) = panels(1, size=(6, 2.8))
    handles = []
    for i, (seconds, scores) in enumerate(curves.values()):
        reach = scores["sem"] * stats.t.ppf(0.975, scores["count"] - 1)
        ends = (scores["mean"] - reach).clip(0), (scores["mean"] + reach).clip(upper=1)
        axes.fill_between(seconds, *ends, color=colour(i), alpha=0.12, linewidth=0)
        handles += axes.plot(seconds, scores["mean"], DASHES[i % 4], color=colour(i), marker="." * (len(scores) < 30))
    handles.append(axes.axhline(1 / len(runs[0].classes), color="#999999", linewidth=0.8))
    axes.set(xlabel="seconds from the cue to a window's middle", ylabel="balanced accuracy")
    legend(figure, handles, [*curves, "guessing"])
    return figure


def learning_curves(runs: Sequence[Run]) -> Figure | None:
    runs = [run for run in runs if run.results["folds"] and not run.guessing and run.model.learns_in_epochs]
    if not runs:
        return None
    size = {1: (5, 2.4), 2: (3, 2.4)}.get(len(runs), (2, 1.9))
    figure, all_axes = panels(len(runs), 3, size, sharey=True)
    handles = {}
    for axes, run in zip(all_axes, runs, strict=True):
        history = pd.DataFrame(
            [row for fold in run.results["folds"] for row in read_csv(run.fold_file(fold, "metrics.csv"))]
        )
        for i, (part, name) in enumerate((("train_loss", "training"), ("val_loss", "validation"))):
            if part in history:
                losses = pd.to_numeric(history[part]).groupby(history["epoch"].astype(int)).agg(["mean", "min", "max"])
                axes.fill_between(losses.index, losses["min"], losses["max"], color=colour(i), alpha=0.15, linewidth=0)
                (handles[name],) = axes.plot(
                    losses["mean"], DASHES[i], color=colour(i), marker="." if len(losses) < 4 else ""
                )
        handles |= _mark_stages(axes, history)
        axes.set(title=label(run.name, 24), xlabel="epoch")
        whole_ticks(axes.xaxis, 5)
    for axes in all_axes[::3]:
        axes.set_ylabel("loss")
    legend(figure, list(handles.values()), list(handles))
    return figure


def _mark_stages(axes: Any, history: pd.DataFrame) -> dict[str, Any]:
    """A line before the first epoch of the refit, and one after the last of pre-training. Returns them by name."""
    if "stage" not in history:
        return {}
    epochs, lines = history["epoch"].astype(int), {}
    pretraining, refit = epochs[history["stage"] == "pretrain"], epochs[history["stage"] == "refit"]
    if len(pretraining):
        lines["pre-training ends"] = axes.axvline(pretraining.max() + 0.5, color="black", linestyle="-.", linewidth=0.9)
    if len(refit):
        lines["refit begins"] = axes.axvline(refit.min() - 0.5, color="black", linestyle=":", linewidth=1.2)
    return lines


def confusion_matrices(runs: Sequence[Run]) -> Figure | None:
    runs = [run for run in runs if len(run.predictions) and not run.is_baseline]
    if not runs or (n := len(runs[0].classes)) > 40:
        return None
    side = 1.9 + 0.25 * min(n, 20)
    figure, all_axes = panels(len(runs), max(1, int(9.7 / side)), (side, side))
    for axes, run in zip(all_axes, runs, strict=True):
        counts, names = np.zeros((len(run.classes),) * 2), [label(name, 12) for name in run.classes]
        np.add.at(counts, (run.predictions["target"].to_numpy(int), run.probabilities().argmax(1)), 1)
        shares = counts / counts.sum(1, keepdims=True).clip(1)
        axes.pcolormesh(*[np.arange(len(counts))] * 2, shares, cmap="Blues", vmin=0, vmax=1)
        for (row, column), share in np.ndenumerate(shares if n <= 8 else []):
            axes.text(column, row, f"{share:.2f}", ha="center", va="center", color="white" if share > 0.6 else "black")
        axes.set_xticks(range(len(names)), names, rotation=0 if n == 2 else 90)
        axes.set_yticks(range(len(names)), names)
        axes.set(title=label(run.name, 24), xlabel="predicted", ylim=(len(names) - 0.5, -0.5), aspect="equal")
    all_axes[0].set_ylabel("true")
    return figure


def roc_curves(runs: Sequence[Run]) -> Figure | None:
    """With more than two classes, the mean curve of each class against the rest."""
    runs = [run for run in runs if not run.is_baseline and run.predictions["target"].nunique() > 1]
    if not runs:
        return None
    figure, (axes,) = panels(1, size=(5, 3.6))
    grid, handles = np.linspace(0, 1, 201), []
    for i, run in enumerate(runs):
        targets, curves = run.predictions["target"].to_numpy(int), []
        for target in np.unique(targets) if len(run.classes) > 2 else [1]:
            scores, positive = run.probabilities()[:, target], targets == target
            thresholds = np.unique(scores)[::-1]
            false, true = (
                1 - np.searchsorted(np.sort(scores[side]), thresholds) / side.sum() for side in (~positive, positive)
            )
            curves.append(np.interp(grid, [0, *false], [0, *true]))
        handles += axes.plot([0, *grid], [0, *np.mean(curves, 0)], DASHES[i % 4], color=colour(i + i // 8))
    axes.plot([0, 1], [0, 1], color="#bbbbbb", linewidth=0.8)
    axes.set(xlabel="false positive rate", ylabel="true positive rate", aspect="equal")
    legend(figure, handles, [run.name for run in runs])
    return figure


_MARKS = {
    "subjects": "Each small mark is one subject's difference.",
    "folds": "Each small mark is one fold's difference. The intervals allow for the folds' overlap.",
    "trials": "There is one test set, so each pair has one difference.",
    "cohort": "AUROC ranks all subjects at once, so no subject has a difference of their own.",
}


def differences_caption(comparison: ComparisonRecord) -> str:
    return (
        f"Right of the line at zero, the first model of a pair scored higher. {_MARKS[comparison['design']]} "
        "Where a pair was tested, a bar shows the 95% interval. If it crosses zero, either model may be the better."
    )


def pairs_to_draw(comparison: ComparisonRecord) -> list[PairTest]:
    """Circuits against their controls, and model against model. A lone model is drawn against guessing."""
    tests = [test for test in comparison["comparisons"] if test["n"]]
    controls = [test for test in tests if test["family"].startswith("controls")]
    if comparison["grid"]:  # which has too many pairs
        return controls + leading_tests(comparison)
    return controls + [test for test in tests if test["family"] == "models"] or tests


def differences(comparison: ComparisonRecord, tests: Sequence[PairTest]) -> Figure | None:
    """A panel for each family of tests, with a scale of its own: controls differ far less than models do."""
    families: dict[str, list[PairTest]] = {}
    for test in tests:
        if test["n"]:
            families.setdefault(test["family"], []).append(test)
    if not families:
        return None
    heights = [len(family) + 0.2 for family in families.values()]
    figure = Figure((6.4, 0.3 + 0.4 * sum(heights) + 0.55 * len(families)), layout="constrained")
    all_axes = figure.subplots(len(families), squeeze=False, height_ratios=heights, gridspec_kw={"hspace": 0.08})[:, 0]
    handles: dict[str, Any] = {}
    for axes, family in zip(all_axes, families.values(), strict=True):
        handles |= _draw_family(axes, comparison, family)
    all_axes[-1].set_xlabel(f"difference in {metric_name(tests[0]['metric'])}")
    legend(figure, list(handles.values()), list(handles), 6)
    return figure


def _draw_family(axes: Any, comparison: ComparisonRecord, tests: Sequence[PairTest]) -> dict[str, Any]:
    """Returns the marks that the legend names."""
    rows, handles = np.arange(len(tests), dtype=float), {}
    axes.axvline(0, color="#555555", linewidth=0.9)
    if by_unit := comparison["design"] in ("subjects", "folds") and tests[0]["metric"] == comparison["metric"]:
        scores = pd.DataFrame({name: model["scores"] for name, model in comparison["models"].items()}, dtype=float)
        values = scores[[test["a"] for test in tests]].to_numpy() - scores[[test["b"] for test in tests]].to_numpy()
        offsets = np.linspace(-0.27, 0, len(scores))  # so that equal differences do not hide each other
        for i, unit in enumerate(scores.index):
            style, is_named = unit_style(i, len(scores))
            (marks,) = axes.plot(values[i], rows + offsets[i], linestyle="", markersize=4, **style)
            if is_named:
                handles[subject_name(unit) if comparison["design"] == "subjects" else unit] = marks
        rows = rows + 0.2
    for row, test in zip(rows, tests, strict=True):
        if test["interval"]:
            axes.plot(test["interval"], [row, row], color="black", linewidth=1.8)
    estimates = [test["difference"] for test in tests]
    (marks,) = axes.plot(estimates, rows, "|", color="black", markersize=9, markeredgewidth=2.2)
    is_mean = by_unit and not any("Wilcoxon" in test["test"] for test in comparison["comparisons"])
    handles["mean" if is_mean else "estimate"] = marks

    titles = {"models": "model minus model", "majority": "model minus guessing the most frequent class"}
    axes.set_title(titles.get(tests[0]["family"], f"{_short(tests[0]['a'])} minus each control"), fontweight="bold")
    axes.set_yticks(range(len(tests)), [_row_label(test) for test in tests])
    axes.set_ylim(len(tests) - 0.4, -0.6)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return handles


def _row_label(test: PairTest) -> str:
    a, b = _short(test["a"]), _short(test["b"])
    verdict = f"{a} is {test['verdict']}" if test["verdict"] in ("better", "worse") else test["verdict"]
    pair = _short(test["b"], 34) if test["family"].startswith("controls") else f"{a} \N{MINUS SIGN} {b}"
    return f"{pair}\n({verdict})"


def _short(name: str, most: int = 20) -> str:
    """A long name keeps both its ends, since variants differ at either."""
    kept = (most - 3) // 2
    return name if len(name) <= most else f"{name[:kept]}...{name[-kept:]}"
