"""Wild trials: those that are far larger than the others."""

from collections import Counter

import numpy as np

from qeegnet.data.trials import Table
from qeegnet.errors import counted, listing

_WILD = 8  # times the median trial's span


def are_wild(spans: np.ndarray, groups: np.ndarray, factor: float) -> np.ndarray:
    """Whether each span is above `factor` times its group's median. So a class that is loud by nature is not wild."""
    sizes = np.bincount(groups)
    medians = spans[np.lexsort([spans, groups])][np.cumsum(sizes) - sizes + sizes // 2][groups]
    return (spans > factor * medians) & (medians > 0)


def wild_trials_note(table: Table) -> str | None:
    spans = table["span"]
    if not (spans > 0).any():
        return None
    usual = np.median(spans[spans > 0])
    if not len(wild := np.flatnonzero(spans > _WILD * usual)):
        return None
    sizes, counts = Counter(table["file"].tolist()), Counter(table["file"][wild].tolist())
    files = [f"{file} ({count:,} of {sizes[file]:,})" for file, count in counts.most_common()]
    worst = [f"{_place(table, row)} ({spans[row]:,.0f})" for row in wild[np.argsort(-spans[wild])[:3]]]
    return (
        f"{counted(len(wild), 'trial')} of {len(spans):,} span more than {_WILD} times the usual {usual:,.0f} "
        f"microvolts, in {listing(files, 3)}. The worst: {listing(worst)}. To drop them from "
        f"every part, add data.reject={_WILD * usual:.0f}."
    )


def _place(table: Table, row: int) -> str:
    when = "" if np.isnan(onset := table["onset"][row]) else f" at {onset:.1f} s"
    return f"trial {table['trial'][row]} of {table['file'][row]}{when}"
