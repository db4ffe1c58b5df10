"""The look that all figures share. No figure touches pyplot or the user's matplotlib settings."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vPX*"
DASHES = ("-", "--", "-.", ":")

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "text.parse_math": False,  # a class may be called $a$
    "text.usetex": False,
    "svg.hashsalt": "qeegnet",
    "svg.fonttype": "none",  # text stays text
    "pdf.fonttype": 42,
}


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def unit_style(index: int, count: int) -> tuple[dict[str, Any], bool]:
    """How one of `count` subjects or folds is marked, and whether they are few enough for a legend to name."""
    if count <= len(MARKERS):
        return {"color": colour(index), "marker": MARKERS[index], "alpha": 0.8}, True
    return {"color": "#777777", "marker": ".", "alpha": 0.5}, False


def whole_ticks(axis: Any, most: int = 8) -> None:
    """For what is counted. Unless one tick is allowed, matplotlib gives fractions to an axis of one value."""
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def label(name: str, width: int = 30) -> str:
    """A user's name for something, on at most two lines."""
    return "\n".join(textwrap.wrap(name, width, max_lines=2, placeholder="...", break_on_hyphens=True)) or name


def panels(
    count: int, columns: int = 4, size: tuple[float, float] = (2.4, 2.1), **options: Any
) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((size[0] * columns + 0.4, size[1] * rows + 0.3), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[str], columns: int = 4) -> None:
    """Below the panels, where it hides nothing.

    Names are passed outright, as matplotlib drops those that start with _.
    """
    columns = max(1, min(columns, int(figure.get_figwidth() / (0.7 + 0.075 * max(len(name[:30]) for name in names)))))
    figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(names) / columns))
    figure.legend(handles, [label(name) for name in names], loc="outside lower center", ncols=columns)
