"""The scores of a grid: along one setting with intervals, or as heat maps of two."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from qeegnet.reporting.canvas import DASHES, MARKERS, colour, label, legend, panels
from qeegnet.reporting.comparison import ComparisonRecord
from qeegnet.reporting.names import short_names
from qeegnet.reporting.verdicts import metric_name
from qeegnet.settings.values import value_text

Cells = dict[str, dict[str, Any]]  # each model's varied values, by its name

CURVES = (
    "The {} against a setting, with its 95% interval. A level line is a model that was not varied in it. "
    "The best point was picked on the test trials, so its score is optimistic; tune=FILE chooses without them."
)
HEAT_MAPS = (
    "The {} in each cell of the grid, with its 95% interval. "
    "The best cell was picked on the test trials, so its score is optimistic; tune=FILE chooses without them."
)


def _families(comparison: ComparisonRecord) -> dict[tuple[str, ...], dict[str, Cells]]:
    """The cells with a score, by the settings that vary among them, and by the model that they are variants of."""
    found: dict[tuple[str, ...], dict[str, Cells]] = defaultdict(lambda: defaultdict(dict))
    for name, cell in comparison["grid"].items():
        if comparison["models"][name]["mean"] is not None:
            found[tuple(cell["values"])][cell["model"]][name] = cell["values"]
    return found


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _in_order(values: Sequence[Any]) -> list[Any]:
    distinct = list({repr(value): value for value in values}.values())
    return sorted(filter(_is_number, distinct)) + [value for value in distinct if not _is_number(value)]


def curves(comparison: ComparisonRecord) -> Figure | None:
    families = {names[0]: models for names, models in _families(comparison).items() if len(names) == 1}
    if not families:
        return None
    figure, all_axes = panels(len(families), 3, (5.5, 3) if len(families) == 1 else (2.6, 2.6), sharey=True)
    handles: dict[str, Any] = {}
    for axes, title, (setting, models) in zip(all_axes, short_names(list(families)), families.items(), strict=True):
        values = _in_order([own[setting] for cells in models.values() for own in cells.values()])
        places = _axis(axes, values)
        for number, (model, cells) in enumerate(models.items()):
            names = sorted(cells, key=lambda name: values.index(cells[name][setting]))
            scores, x = (
                [comparison["models"][name] for name in names],
                [values.index(cells[name][setting]) for name in names],
            )
            y = np.array([score["mean"] for score in scores], float)
            ends = np.array([score["interval"] or [score["mean"] or 0] * 2 for score in scores], float).T
            # Models stand a little apart, so that no interval hides another.
            shift = ScaledTranslation((number - (len(models) - 1) / 2) * 3 / 72, 0, figure.dpi_scale_trans)
            axes.update_datalim(np.column_stack([np.tile(places[x], 2), ends.ravel()]))
            index = list(handles).index(model) if model in handles else len(handles)
            style = {"color": colour(index), "transform": axes.transData + shift}
            axes.vlines(places[x], *ends, linewidth=1, **style)
            is_joined = [_is_number(values[i]) for i in x]
            axes.plot(places[x][is_joined], y[is_joined], **style)
            (handles[model],) = axes.plot(places[x], y, MARKERS[index % len(MARKERS)], markersize=5, **style)
        axes.autoscale_view()
        axes.set_xlabel(label(title))
    others = [(name, model) for name, model in comparison["models"].items() if name not in comparison["grid"]]
    for number, (name, scores_of) in enumerate(other for other in others if other[1]["mean"] is not None):
        for axes in all_axes:
            style = {"color": "#999999" if name == "majority" else "black", "linestyle": DASHES[(number + 1) % 4]}
            handles[name] = axes.axhline(scores_of["mean"], linewidth=0.9, **style)
    all_axes[0].set_ylabel(metric_name(comparison["metric"]))
    legend(figure, list(handles.values()), list(handles))
    return figure


def _axis(axes: Any, values: Sequence[Any]) -> np.ndarray:
    """Where each value lies: on a numeric axis, which is logarithmic if they span much, or else side by side."""
    is_numeric = all(map(_is_number, values))
    places = np.array(values if is_numeric else range(len(values)), float)
    if is_numeric and len(places) > 2 and places[0] > 0 and places[-1] > 16 * places[0]:
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(places, [label(value_text(value), 14) for value in values])
    axes.margins(x=0.08)
    return places


def heat_maps(comparison: ComparisonRecord) -> Figure | None:
    """A map for each model, and for each value of a third setting."""
    maps: dict[tuple[str, str, str], Cells] = defaultdict(dict)
    for varied, models in _families(comparison).items():
        for variant, cells in models.items() if len(varied) > 1 else ():
            for name, values in cells.items():
                fixed = [
                    f"{short} {value_text(values[key])}" for key, short in zip(varied, short_names(varied), strict=True)
                ]
                maps[", ".join([variant, *fixed[2:]]), varied[0], varied[1]][name] = values
    if not maps:
        return None
    means = [comparison["models"][name]["mean"] or 0 for cells in maps.values() for name in cells]
    widths = [np.ptp(ends) for name in comparison["grid"] if (ends := comparison["models"][name]["interval"])]
    reach = max(np.ptp(means), np.median(widths or [0.01])) / 2  # so that noise does not span all colours
    low, high = (min(means) + max(means)) / 2 + np.array([-reach, reach])
    ticks = {key: [_in_order([own[name] for own in cells.values()]) for name in key[1:]] for key, cells in maps.items()}
    n_rows, n_columns = (max(len(both[i]) for both in ticks.values()) for i in (0, 1))
    width = 0.9 + 0.95 * n_columns
    figure, all_axes = panels(len(maps), max(1, int(9 / width)), (width + 0.7 / len(maps), 0.9 + 0.5 * n_rows))
    for axes, (key, cells) in zip(all_axes, maps.items(), strict=True):
        (title, *names), (rows, columns) = key, ticks[key]
        scores = np.full((len(rows), len(columns)), np.nan)
        for name, values in cells.items():
            model, row, column = (
                comparison["models"][name],
                rows.index(values[names[0]]),
                columns.index(values[names[1]]),
            )
            scores[row, column] = model["mean"]
            is_dark = scores[row, column] > low + 0.6 * (high - low)
            interval = "\n({:.2f}, {:.2f})".format(*model["interval"]) if model["interval"] else ""
            ink = "white" if is_dark else "black"
            axes.text(column, row, f"{model['mean']:.3f}{interval}", ha="center", va="center", color=ink, fontsize=8)
        edges = np.arange(len(columns) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
        image = axes.pcolormesh(*edges, scores, cmap="Blues", vmin=low, vmax=high)
        axes.set_xticks(range(len(columns)), [label(value_text(value), 12) for value in columns])
        axes.set_yticks(range(len(rows)), [label(value_text(value), 12) for value in rows])
        axes.set(title=label(title), **dict(zip(("ylabel", "xlabel"), short_names(names), strict=True)))
    figure.colorbar(image, ax=all_axes, label=metric_name(comparison["metric"]))
    return figure
