"""Which trials belong together, worked out from the data. Every split and every test of significance asks here.

A model that learnt from one of them could recognise the others without decoding anything. They are the windows of one
cue, copies of a trial, trials that overlap in time, a block of one label, and all trials of a subject, session or file
with a single label.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qeegnet.data.splitting.blocks import label_runs
from qeegnet.data.trials import RECORDING, Table, group_ids, has_one_label
from qeegnet.errors import counted, listing

_LEVELS = {"subject": RECORDING[:1], "session": RECORDING[:2], "recording": RECORDING}
_PIECES = 25  # about as many stretches as a chain of overlapping trials is cut into
_FEW_BLOCKS = 5
_OVERLAP = "Trials of different cues overlap in time: neighbours go to the same side of a split."
_TOLERANCE = 1e-5  # seconds: far less than a sample, and more than the rounding of an onset


@dataclass(frozen=True)
class Kinship:
    """`groups` are never parted. Overlap may chain a whole recording, so it is parted at a few cuts; see `units`."""

    groups: np.ndarray  # a number per trial
    clocks: np.ndarray  # a number per trial, equal where the onsets count from the same moment
    onsets: np.ndarray  # seconds; NaN for stored trials
    seconds: float = 0.0  # of a trial
    reasons: dict[str, str] = field(default_factory=dict)  # a sentence for each kind that was found, beyond the cues
    in_block: np.ndarray | None = None  # for each trial, whether it lies in a block, file or session of one label

    @classmethod
    def of(cls, table: Table, seconds: float = 0.0) -> "Kinship":
        groups, reasons, in_block = group_ids(table, "file", "cue"), {}, np.zeros(len(table["label"]), bool)
        for level, columns in _LEVELS.items():
            ids, lone = group_ids(table, *columns), has_one_label(table, *columns)
            in_block |= lone
            if (wider := join(groups, _only_where(lone, ids))).max() < groups.max():
                n_lone = len(np.unique(ids[lone]))
                reasons[level] = f"{counted(n_lone, level)} with a single label: each one's trials stay together."
                groups = wider
        runs = label_runs(table)
        blocked = runs.is_block & ~table.get("is_sorted", runs.is_sorted)
        if (wider := join(groups, _only_where(blocked, runs.ids))).max() < groups.max():
            n_blocks = counted(len(np.unique(runs.ids[blocked])), "block")
            reasons["blocks"] = f"The labels come in {n_blocks}, far longer than chance gives: each one stays together."
            if np.isnan(table.get("onset", np.full(len(groups), np.nan))[blocked]).any():
                reasons["blocks"] += " If the trials were only sorted so afterwards, add data.interleaved=true."
            groups, in_block = wider, in_block | blocked
        if "digest" in table:
            copies = _only_where(table["digest"] != 0, np.unique(table["digest"], return_inverse=True)[1])
            if (wider := join(groups, copies)).max() < groups.max():
                files = name_copies(table, np.flatnonzero(np.bincount(copies)[copies] > 1))
                reasons["copies"] = f"There are identical trials in {files}: the copies stay together."
                groups = wider
        clocks = group_ids(table, *RECORDING)
        if "source" in table:  # the copies of a recording share its clock
            timed = (table["source"] != 0) & ~np.isnan(table["onset"])
            shared = join(clocks, _only_where(timed, np.unique(table["source"], return_inverse=True)[1]))
            if shared.max() < clocks.max() and "copies" not in reasons:
                n_copies = np.bincount(shared[np.unique(clocks, return_index=True)[1]])[shared]
                files = name_copies(table, np.flatnonzero(n_copies > 1), "source")
                reasons["copies"] = f"The same recording is in {files}: no fold learns from its test trials' samples."
            clocks = shared
        kinship = cls.in_time(groups, clocks, table.get("onset", np.full(len(groups), np.nan)), seconds)
        return replace(kinship, reasons=reasons | kinship.reasons, in_block=in_block)

    @classmethod
    def in_time(cls, groups: np.ndarray, clocks: np.ndarray, onsets: np.ndarray, seconds: float) -> "Kinship":
        """These groups, and whatever overlaps among them."""
        kinship = cls(groups, clocks, onsets, seconds)
        if kinship._spans(np.arange(len(groups)))[1].any():
            kinship.reasons["overlap"] = _OVERLAP
        return kinship

    def of_cases(self, of_trial: np.ndarray | None) -> "Kinship":
        """For a cohort's subjects, of whom only those that share trials belong together."""
        if of_trial is None:
            return self
        groups = join(of_trial, self.groups)[np.unique(of_trial, return_index=True)[1]]
        reasons = {kind: sentence for kind, sentence in self.reasons.items() if kind == "copies"}
        return Kinship(groups, groups, np.full(len(groups), np.nan), reasons=reasons)

    def of_rows(self, rows: np.ndarray) -> "Kinship":
        in_block = None if self.in_block is None else self.in_block[rows]
        return Kinship(self.groups[rows], self.clocks[rows], self.onsets[rows], self.seconds, self.reasons, in_block)

    def units(self, rows: np.ndarray) -> np.ndarray:
        """For each of these trials, the number of what a split deals out whole: a group, or a stretch of them.

        Neighbouring stretches share samples at their ends, which `sharing_samples` finds.
        """
        groups = np.unique(self.groups[rows], return_inverse=True)[1]
        if "overlap" not in self.reasons:
            return groups
        span_of_row, follows, depth = self._spans(rows)
        size = max(4 * depth, len(follows) / _PIECES)  # a cut costs about `depth` trials
        chain = np.cumsum(~follows) - 1
        lengths, position = np.bincount(chain)[chain], np.arange(len(chain)) - np.flatnonzero(~follows)[chain]
        piece = position * np.maximum(lengths // size, 1) // lengths
        stretch = np.cumsum(~follows | (np.diff(piece, prepend=0) != 0))
        return join(groups, stretch[span_of_row])

    def whole_people(self, table: Table, rows: np.ndarray, units: np.ndarray) -> np.ndarray:
        """The `units` of these rows, joined for each person who has only a few blocks or files of some class.

        With one of those tested, the model would know that person mostly by their other classes, and answer so.
        """
        people, labels = (np.unique(table[name][rows], return_inverse=True)[1] for name in ("subject", "label"))
        if self.in_block is None or not self.in_block[rows].any() or not people.any():
            return units
        kinds = people * (labels.max() + 1) + labels
        is_mixed = np.bincount(units, labels != labels[np.unique(units, return_index=True)[1]][units]) > 0
        n_units = np.bincount(np.unique(kinds * (units.max() + 1) + units) // (units.max() + 1))
        is_scarce = self.in_block[rows] & ~is_mixed[units] & (n_units[kinds] < _FEW_BLOCKS)
        return join(units, _only_where(np.isin(people, people[is_scarce]), people))

    def sharing_samples(self, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
        """For each of `rows`, whether it overlaps one of `others` in time."""
        return overlapping(self.clocks[rows], self.onsets[rows], self.clocks[others], self.onsets[others], self.seconds)

    def _spans(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """A span is a group's time on one clock. Returns each row's span, with spans numbered in the order of time,
        whether each span overlaps an earlier one, and about how many each one overlaps.
        """
        pairs = self.groups[rows] * (self.clocks.max() + 1) + self.clocks[rows]
        spans = np.unique(pairs, return_inverse=True)[1]
        timed = ~np.isnan(self.onsets[rows])
        if not timed.any():
            return spans, np.zeros(spans.max() + 1, bool), 0.0
        # Stored trials get a clock each, and so overlap nothing.
        clocks = np.where(timed, self.clocks[rows], self.clocks.max() + 1 + spans)
        times = _on_one_line(clocks, np.nan_to_num(self.onsets[rows]), self.seconds)
        starts, ends = np.full(spans.max() + 1, np.inf), np.full(spans.max() + 1, -np.inf)
        np.minimum.at(starts, spans, times)
        np.maximum.at(ends, spans, times + self.seconds - _TOLERANCE)
        order = np.argsort(starts, kind="stable")
        starts, ends = starts[order], ends[order]
        follows = np.append(False, starts[1:] < np.maximum.accumulate(ends)[:-1])
        reached = np.searchsorted(starts, ends) - np.arange(len(starts)) - 1
        return np.argsort(order)[spans], follows, float(np.mean(reached[reached > 0])) if follows.any() else 0.0


def overlapping(
    clocks: np.ndarray, onsets: np.ndarray, other_clocks: np.ndarray, other_onsets: np.ndarray, seconds: float
) -> np.ndarray:
    """For each trial of this length, whether it overlaps one of the others on the same clock."""
    timed, other_timed = ~np.isnan(onsets), ~np.isnan(other_onsets)
    found = np.zeros(len(onsets), bool)
    if timed.any() and other_timed.any():
        all_clocks = np.unique(np.append(clocks[timed], other_clocks[other_timed]), return_inverse=True)[1]
        times = _on_one_line(all_clocks, np.append(onsets[timed], other_onsets[other_timed]), seconds)
        own, others, reach = times[: timed.sum()], np.sort(times[timed.sum() :]), seconds - _TOLERANCE
        found[timed] = np.searchsorted(others, own + reach) > np.searchsorted(others, own - reach, "right")
    return found


def join(ids: np.ndarray, other_ids: np.ndarray) -> np.ndarray:
    """Numbers that are equal wherever either numbering's are. If `other_ids` join nothing, these are `ids`."""
    first = np.unique(other_ids, return_index=True, return_inverse=True)
    leaders = ids[first[1]][first[2]]
    if np.array_equal(leaders, ids):
        return ids
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array((np.ones(len(ids), bool), (ids, leaders)), shape=(ids.max() + 1,) * 2)
    return connected_components(links, directed=False)[1][ids].astype(np.int64)


def has_one_label_per_subject(table: Table) -> bool:
    labelled = table["label"] != ""
    return bool(has_one_label(table, "subject")[labelled].all())


def name_copies(table: Table, rows: Sequence[int] | np.ndarray, column: str = "digest") -> str:
    """The files that hold the first of these trials and its copies, with their subjects if they differ."""
    same = np.flatnonzero(table[column] == table[column][rows[0]])
    by_subject = len(set(table["subject"][same])) > 1
    names = [f"{table['file'][i]} (subject {table['subject'][i]})" if by_subject else table["file"][i] for i in same]
    *others, last = dict.fromkeys(names)
    return f"{listing(others, 4)} and {last}" if others else str(last)


def _only_where(mask: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Outside the mask, each trial gets a number of its own."""
    return np.where(mask, ids, ids.max() + 1 + np.arange(len(ids)))


def _on_one_line(clocks: np.ndarray, onsets: np.ndarray, seconds: float) -> np.ndarray:
    """The onsets of all clocks as one time, with each clock's after those of the one before."""
    return onsets + clocks * np.ceil(np.ptp(onsets) + 2 * seconds + 1)
