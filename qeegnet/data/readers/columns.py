"""What a table's columns are: their names and units, and which of them hold ids."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from qeegnet.data.channels import numbered_names
from qeegnet.data.montage import is_site, is_telemetry, likely_eeg
from qeegnet.data.readers.markers import marker_names, stimulus_channels
from qeegnet.data.readers.table import TextTable, column_key
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError, listing, suggest

_UNIT = re.compile(r"(.+?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_ /]([muµμn]V|V|[muµμn]?s|min))")
SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "min": 60.0, "ms": 1e-3, "msec": 1e-3, "ns": 1e-9}
SECONDS |= dict.fromkeys(["us", "µs", "μs"], 1e-6)
_LISTED_NAMES = re.compile(r"\blabels: ?([^,;]+)")  # in the first line of Emotiv's older exports
ID_NAMES = {
    "subject": re.compile(r"(sub(j|ject)?|participant|patient|person|user)(id|no|nr|num|number|name|code)?|id"),
    "session": re.compile(r"session(id|no|nr|num|number)?"),
    "run": re.compile(r"run(id|no|nr|num|number)?"),
    "trial": re.compile(r"(trial|epoch)(id|no|nr|num|number|index|idx)?"),
}
_VAGUE = re.compile(r"id|sub|(person|user).*")  # names that may be of other things than subjects
_SHORTEST_RUN = 8  # rows with one id, on average. With fewer, a column numbers the rows


class Columns(NamedTuple):
    labels: list[str]
    units: list[str]
    named: bool  # whether the labels come from the file or the user


def name_columns(table: TextTable, settings: DataSettings) -> Columns:
    """Each column's label and unit, from `C3 (uV)` or from a row of units below the header."""
    listed = _LISTED_NAMES.search("\n".join(table.preamble))
    header = listed[1].split() if listed else _completed(table)
    labels = list(header or settings.ch_names or numbered_names(table.width))
    if len(labels) != table.width:
        source = "Its first line" if header else "data.ch_names"
        raise InputError(f"{source} has {len(labels)} names, and {table.name} has {table.width} columns.")
    units = [unit.strip("[]()") for unit in table.units] + [""] * table.width
    for i, label in enumerate(labels):
        match = _UNIT.fullmatch(label)
        if match and (stated_scale(unit := match[2] or match[3] or "") > 0 or unit in SECONDS):
            labels[i], units[i] = match[1], unit
    counts = Counter(labels)
    for label in likely_eeg(list(counts)):
        if label and counts[label] > 1:
            raise InputError(f'{table.name} has two columns named "{label}". Rename or remove one.')
    return Columns(labels, units, bool(header or settings.ch_names))


def _completed(table: TextTable) -> list[str]:
    """The header, in which one name may be missing: that of the row numbers, or that of Muse's markers."""
    if not table.header or table.header[-1]:
        return table.header
    names = table.header[:-1]
    firsts = table.text(0)[:50]
    numbers_rows = all(map(str.isdigit, firsts)) and bool((np.diff(list(map(int, firsts))) == 1).all())
    has_few_values = len(set(table.sampled(len(names)))) <= 20
    numbers_rows &= not (has_few_values and is_site(names[-1]))  # which would make an electrode of the markers
    second_counts_too = table.is_numeric(1) and (np.diff(table.numbers(1)[:50]) > 0).all()
    if numbers_rows and (second_counts_too or not is_telemetry(names[0])):
        return ["", *names]
    if not has_few_values:
        raise InputError(f"{table.name} has {table.width} columns and {len(names)} names. Give the last column a name.")
    return [*names, "marker of the last column" if stimulus_channels(names, None, table.name) else "marker"]


def find_ids(
    table: TextTable, columns: Columns, rows: np.ndarray, settings: DataSettings
) -> dict[str, tuple[str, np.ndarray]]:
    """For the subject, session, run and trial, if a column has them: its label, and its ids in these rows."""
    found, given = {}, {str(tag): label for tag, label in (settings.id_columns or {}).items()}
    for tag, pattern in ID_NAMES.items():
        fitting = [label for label in columns.labels if pattern.fullmatch(column_key(label))]
        fitting = [label for label in fitting if not _VAGUE.fullmatch(column_key(label))] or fitting
        if chosen := given.get(tag):
            if chosen not in columns.labels:
                hint = suggest(chosen, columns.labels)
                raise InputError(f'data.id_columns: {table.name} has no column "{chosen}". {hint}')
            fitting = [chosen]
        elif fitting and (fitting[0] == settings.marker or fitting[0] in given.values()):
            continue
        if not fitting:
            continue
        ids = _ids(table.text(columns.labels.index(fitting[0])), rows)
        is_vague = not chosen and (tag == "trial" or bool(_VAGUE.fullmatch(column_key(fitting[0]))))
        too_short = _SHORTEST_RUN * (ids[1:] != ids[:-1]).sum() > len(ids)
        if not (ids != "").any() or (is_vague and (too_short or (ids == "").any())):
            continue
        if (ids == "").any():
            line = table.lines[rows[ids == ""][0]]
            raise InputError(f"{table.name}, line {line}: the {tag} is missing. Fill in the column {fitting[0]}.")
        if too_short:
            raise InputError(
                f"In {table.name}, the column {fitting[0]} changes every few rows. "
                f"Sort the rows so that each {tag}'s samples follow one another."
            )
        found[tag] = fitting[0], ids
    return found


def unused_column_notes(table: TextTable, columns: Columns, used: set[str]) -> list[str]:
    """About electrodes with no samples, and about columns of text that could be ids or labels."""
    empty, grouping = [], []
    for i, label in enumerate(columns.labels):
        n_values = len(set(table.sampled(i)))
        if is_site(label) and not n_values:
            empty.append(label)
        elif (
            label and label not in used and not table.is_numeric(i) and 1 < n_values <= 100 and not is_telemetry(label)
        ):
            grouping.append(label)
    notes = [f"Left out as empty: {listing(empty)}."] if empty else []
    if grouping:
        notes.append(f"Columns of text that are not used: {listing(grouping)}. See data.id_columns and data.marker.")
    return notes


def _ids(cells: list[str], rows: np.ndarray) -> np.ndarray:
    """Each id as it is first spelt, so that `01` and `1.0` are one."""
    written = np.array(cells, str)[rows]
    _, first, codes = np.unique(marker_names(written), return_index=True, return_inverse=True)
    return np.where(marker_names(written[first]) == "", "", written[first])[codes]
