"""The CSV files that we write, in which the user's text never becomes a spreadsheet's formula."""

import csv
import io
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qeegnet.atomic import replacing

_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_NUMBER = re.compile(r"[+-]?\d+\.?\d*")


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows, as they come, under the first one's keys."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        header: list[str] = []
        for row in rows:
            if not header:
                header = list(row)
                writer.writerow(map(escape_formula, header))
            writer.writerow(escape_formula(row.get(name)) for name in header)


def read_csv(path: Path) -> list[dict[str, str]]:
    """The rows of a file from `write_csv`, with its protecting apostrophes taken off."""
    rows = csv.DictReader(io.StringIO(path.read_bytes().decode(), newline=""))
    return [{_unescape_formula(name): _unescape_formula(cell) for name, cell in row.items()} for row in rows]


def escape_formula(value: Any) -> Any:
    """A cell's value, with an apostrophe before text that a spreadsheet would run."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return None if value != value else value  # NaN is an empty cell


def _unescape_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
