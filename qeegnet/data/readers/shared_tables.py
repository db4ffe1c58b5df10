"""The rows that belong to one recording, in a table of events or labels that may cover a whole study."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path, PurePosixPath

import numpy as np

from qeegnet.data.ids import id_key, natural_order
from qeegnet.data.readers.columns import ID_NAMES
from qeegnet.data.readers.formats import stem_of
from qeegnet.data.readers.table import TextTable, column_key
from qeegnet.errors import InputError, listing

_FILE = re.compile(r"(eeg|edf)?(file|recording)(name|path|id)?")


def id_column(table: TextTable, tag: str) -> str | None:
    """The column of subjects, sessions, runs or trials. A plain `id` would number the events."""
    keys = {name: column_key(name) for name in table.header}
    return next((name for name, key in keys.items() if key != "id" and ID_NAMES[tag].fullmatch(key)), None)


def own_rows(table: TextTable, path: Path, tags: Mapping[str, object]) -> tuple[TextTable, set[str]]:
    """The rows of the recording at `path`, and the tags by which they were chosen.

    A column with one value says nothing, as a recording's own table may spell its subject in any way.
    """
    for name in table.header:
        if _FILE.fullmatch(column_key(name)) and len(set(table.text(name)) - {""}) > 1:
            table = _chosen_by(table, name, _rows_of_file(table.text(name), path))
    used = set()
    for tag in ("subject", "session", "run"):
        column, own = id_column(table, tag), tags.get(tag)
        if column and isinstance(own, str) and len(set(map(_bare_id, table.text(column))) - {""}) > 1:
            table = _chosen_by(table, column, [i for i, cell in enumerate(table.text(column)) if _same_id(cell, own)])
            used.add(tag)
    return table, used


def _chosen_by(table: TextTable, column: str, rows: list[int]) -> TextTable:
    """A row with an empty cell in this column would go to no recording."""
    cells = table.text(column)
    if "" in cells and len(rows) < len(cells):
        raise InputError(f"{table.name}, line {table.lines[cells.index('')]}: the {column} is missing. Fill it in.")
    return _with_rows(table, rows)


def _rows_of_file(cells: list[str], path: Path) -> list[int]:
    """All rows, if the column lists other things, such as the pictures that were shown."""
    listed = [PurePosixPath(cell.replace("\\", "/")) for cell in cells]
    named = [i for i, file in enumerate(listed) if file.name in (path.name, stem_of(path))]
    if len({listed[i] for i in named}) > 1:  # one name in several folders
        return [i for i in named if listed[i].parent.name == path.absolute().parent.name]
    lists_recordings = any(
        file.suffix == path.suffix or (path.parent / f"{file}{path.suffix}").exists() for file in listed
    )
    return named if named or lists_recordings else list(range(len(cells)))


def _bare_id(name: str) -> str:
    return id_key(name).casefold()


def _same_id(cell: str, own: str) -> bool:
    """A number also stands for the name that ends in it, as 7 does for `S07`."""
    first, second = sorted((_bare_id(cell), _bare_id(own)), key=str.isdigit)
    return first == second or (second.isdigit() and id_key(re.sub(r"^\D+", "", first)) == second)


def _with_rows(table: TextTable, rows: list[int]) -> TextTable:
    return replace(table, rows=[table.rows[i] for i in rows], lines=[table.lines[i] for i in rows])


def require_one_recording(table: TextTable, onsets: str | None, name: str) -> None:
    """Events are timed from the start of one recording. It has one subject, and its runs follow one another."""
    for tag in ("subject", "session", "run"):
        column = id_column(table, tag)
        ids = np.array([_bare_id(cell) for cell in table.text(column)] if column else [], str)
        distinct = natural_order(filter(None, ids))
        if len(distinct) > 1 and (tag == "subject" or _overlap(table, onsets, [ids == own for own in distinct])):
            raise InputError(
                f"{table.name} has the events of the {tag}s {listing(distinct, 4)}, and {name} does not say which it "
                f"is. Name its {tag} with {{{tag}}} in data.pattern, or in a manifest."
            )


def _overlap(table: TextTable, onsets: str | None, groups: list[np.ndarray]) -> bool:
    """Whether the events of these groups of rows share a stretch of time."""
    if onsets is None or not table.is_numeric(table.header.index(onsets)):
        return False
    times = table.numbers(onsets)
    timed = [times[rows & np.isfinite(times)] for rows in groups]
    spans = sorted((own.min(), own.max()) for own in timed if len(own))
    return any(later[0] < earlier[1] for earlier, later in pairwise(spans))


def in_order_of_trials(table: TextTable) -> TextTable:
    """A table of labels may have been sorted by class. If its trials are numbered once each, the numbers count."""
    column = id_column(table, "trial")
    if not (column and table.rows and table.is_numeric(table.header.index(column))):
        return table
    numbers = table.numbers(column)
    order = np.argsort(numbers)
    return _with_rows(table, order.tolist()) if (np.diff(numbers[order]) == 1).all() else table
