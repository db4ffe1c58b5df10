"""The names of a file's channels, and those of them that a reader loads."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from qeegnet.data.channels import find_channels, matching_positions
from qeegnet.data.montage import body_signal, is_site, likely_eeg, may_be_eeg
from qeegnet.data.settings import DataSettings


class Picks(NamedTuple):
    labels: list[str]  # of all the file's channels, renamed and distinct
    eeg: list[str]
    rows: list[int]  # the channels to load
    notes: list[str]

    @property
    def loaded(self) -> list[str]:
        return [self.labels[row] for row in self.rows]


def pick_channels(
    stored: Sequence[str],
    where: str,
    settings: DataSettings | None,
    wanted: Sequence[str] | None,
    other_types: Collection[int] = (),
    trust_types: bool = False,
) -> Picks:
    """The `wanted` channels or else the EEG, which excludes the positions that the file gives `other_types`.

    Some channel is always loaded, so that one message for every format can explain what is missing.
    """
    distinct, notes = _distinct(stored)
    labels = _renamed(distinct, settings.rename, where) if settings and settings.rename else distinct
    typed = [label for i, label in enumerate(labels) if i not in other_types]
    eeg = list(filter(may_be_eeg, typed)) if trust_types else likely_eeg(typed)
    rows = sorted({i for found in matching_positions(wanted or [], labels) for i in found})
    if settings and (settings.preprocess or settings.interpolate):  # which may use any electrode, or the eyes
        others = [i for i, label in enumerate(labels) if settings.preprocess and body_signal(label)]
        rows = sorted({*rows, *others, *(i for i, label in enumerate(labels) if label in eeg)})
    return Picks(labels, eeg, rows or [i for i, label in enumerate(labels) if label in eeg] or [0], notes)


def _distinct(labels: Sequence[str]) -> tuple[list[str], list[str]]:
    """Repeated labels get numbers, as in MNE: `EEG-0`, `EEG-1`. The first of a repeated electrode keeps its name."""
    counts, seen = Counter(labels), Counter[str]()
    distinct = []
    for label in labels:
        keeps_name = counts[label] == 1 or (is_site(label) and not seen[label])
        distinct.append(label if keeps_name else f"{label}-{seen[label]}")
        seen[label] += 1
    repeated = [label for label, count in counts.items() if count > 1 and is_site(label)]
    return distinct, [f"{label} is stored {counts[label]} times, and the first is kept." for label in repeated]


def _renamed(labels: list[str], new_names: Mapping[str, str], where: str) -> list[str]:
    """A file that has the new name in place of the old one is left as it is."""
    renamed = list(labels)
    for old, new in new_names.items():
        has_old, has_new = (matching_positions([name], labels)[0] for name in (old, new))
        if has_old or not has_new:
            renamed[find_channels([old], labels, where, "data.rename")[0]] = new
    return renamed
