"""Delimited text as programs and spreadsheets save it: finds the delimiter, the header and the decimal mark."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qeegnet.data.montage import recognised_eeg
from qeegnet.data.questions import DeadEnd
from qeegnet.data.readers.table_files import table_text
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError, first_line, listing

_DELIMITERS = ("\t", ";", "|", ",", " ")
_BLANKS = ' \t\u200b",;|'
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[+\-\u2212]?(\d[\d.,'\u2019 \u202f]*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_PROPERTY = re.compile(r"(?:^|, )[a-z ]+:\S")  # as in Emotiv's first line: `title:demo, sampling:128`
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as `#DIV/0!`
_SAMPLED = 200  # lines that decide the format


def column_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


@dataclass
class TextTable:
    name: str
    preamble: list[str]  # the lines above the header
    header: list[str]  # empty if there is none
    units: list[str]  # from a line below the header, if there is one
    rows: list[str]
    lines: list[int]  # each row's line in the file, from 1
    delimiter: str
    width: int

    def find(self, spellings: Iterable[str]) -> str | None:
        """The column with one of these names, whatever its case and punctuation."""
        keys = set(map(column_key, spellings))
        found = [name for name in self.header if column_key(name) in keys]
        if len(found) > 1:
            raise InputError(
                f"{self.name} has the columns {listing(found)}, where one is expected. Remove or rename the others."
            )
        return found[0] if found else None

    def cells(self, row: int) -> list[str]:
        return _split(self.rows[row], self.delimiter)

    def text(self, column: str | int) -> list[str]:
        return self._frame(str, [self._index(column)]).iloc[:, 0].fillna("").str.strip(" \t\u200b").tolist()

    def numbers(self, column: str | int) -> np.ndarray:
        """NaN where a cell is empty. Any other cell that is no number is an error."""
        index = self._index(column)
        if self._typed[index].dtype.kind in "fiu":
            return self._typed[index].to_numpy(float)
        cells = self.text(index)
        comma = self._decimal_comma and any("," in cell for cell in cells)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = np.nan if cell.lower() in _MISSING else _number(cell, comma)
            except ValueError:
                where = f'column "{self.header[index]}"' if self.header else f"column {index + 1}"
                raise InputError(
                    f'{self.name}, line {self.lines[row]}: "{cell[:40]}" in {where} is not a number. '
                    "Correct it, or remove the row."
                ) from None
        return values

    def is_numeric(self, column: int) -> bool:
        """Whether most of the sampled cells that hold anything are numbers."""
        cells = self.sampled(column)
        return 2 * sum(map(is_number, cells)) > len(cells)

    def sampled(self, column: int) -> list[str]:
        """A column's cells that hold anything, in some rows from all over the table."""
        return [row[column] for row in self._sample if column < len(row) and row[column]]

    def _index(self, column: str | int) -> int:
        return column if isinstance(column, int) else self.header.index(self.find([column]) or column)

    @cached_property
    def _sample(self) -> list[list[str]]:
        return [self.cells(row) for row in range(0, len(self.rows), len(self.rows) // _SAMPLED + 1)]

    @cached_property
    def _decimal_comma(self) -> bool:
        """A comma is the decimal mark, unless all commas could group thousands and a point stands for decimals."""
        cells = [cell for row in self._sample for cell in row if is_number(cell)]
        commas = [cell for cell in cells if "," in cell]
        if not commas or not all(_grouped(cell, ",", ".") for cell in commas):
            return bool(commas)
        return not any("." in cell for cell in cells) and (self.delimiter != "," or len(commas) == len(cells))

    @cached_property
    def _typed(self) -> Any:
        return self._frame(None, None)

    def _frame(self, dtype: type | None, columns: list[int] | None) -> Any:
        options: dict[str, Any] = {
            "sep": r"\s+" if self.delimiter == " " else self.delimiter,
            "decimal": "," if self._decimal_comma else ".",
            "keep_default_na": dtype is None,
            "skipinitialspace": True,
        }
        if not self.rows:
            return pd.DataFrame(columns=range(self.width), dtype=dtype or float)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about columns of mixed types, which `numbers` sorts out
                names = self.delimiter.join(map(str, range(self.width)))  # as rows may be shorter
                body = io.BytesIO("\n".join([names, *self.rows]).encode())
                return pd.read_csv(body, header=0, names=range(self.width), usecols=columns, dtype=dtype, **options)
        except ValueError as error:
            raise InputError(f"{self.name} is not a regular table ({first_line(error)}). Check its quotes.") from None


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _grouped(cell: str, thousands: str, decimal: str) -> bool:
    return bool(re.fullmatch(rf"[+\-\u2212]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{decimal}]\d*)?", cell))


def _number(cell: str, decimal_comma: bool) -> float:
    thousands, decimal = ".," if decimal_comma else ",."
    cell = re.sub(r"(?<=\d)[ '\u2019\u202f](?=\d{3})", "", cell).replace("\u2212", "-")
    if "_" in cell or (thousands in cell and not _grouped(cell, thousands, decimal)):
        raise ValueError(cell)
    return float(cell.replace(thousands, "").replace(decimal, "."))


def _split(line: str, delimiter: str) -> list[str]:
    """A line's cells, without empty ones at its end."""
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell of over 128 KiB, as a long row is under the wrong delimiter
        cells = line.split(delimiter)
    cells = [cell.strip(" \t\u200b") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_table(
    path: Path,
    name: str,
    required: Sequence[str | Sequence[str]] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> TextTable:
    """The header is the first line with the `required` columns or, if none are, the line above the numbers."""
    return parse_table(table_text(path, name, encoding, sheet, one_sheet=bool(required)), name, required)


def parse_table(text: str, name: str, required: Sequence[str | Sequence[str]] = ()) -> TextTable:
    numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(_BLANKS)]
    if required:
        numbered = _with_quoted_breaks(numbered)
    lines = [line for _, line in numbered]
    delimiter, top, first = _named_header(lines, required, name) if required else _header_above_numbers(lines, name)
    header = _split(lines[top].lstrip("#% "), delimiter) if top < first else []
    body = [(number, line) for number, line in numbered[first:] if required or not _COMMENT.match(line)]
    width = len(header) or max(len(_split(line, delimiter)) for _, line in body[:_SAMPLED])
    if header and not required and _lacks_a_name(header, [line for _, line in body], delimiter):
        header, width = [*header, ""], width + 1
    rows = []
    for number, line in body:
        if delimiter == " " or line.count(delimiter) >= width:
            if len(cells := _split(line, delimiter)) > width:
                raise InputError(
                    f"{name}, line {number}: there are {len(cells)} cells in {width} columns. Give each column a name, "
                    "and quote cells that hold the delimiter."
                )
            line = line.rstrip(delimiter + " ")
            if line.count(delimiter) >= width and line.endswith('""'):
                line = re.sub(rf'({re.escape(delimiter)}"")+$', "", line)
        rows.append(line)
    units = _split(lines[top + 1], delimiter) if top + 1 < first else []
    return TextTable(name, lines[:top], header, units, rows, [number for number, _ in body], delimiter, width)


def _lacks_a_name(header: list[str], rows: list[str], delimiter: str) -> bool:
    """Whether many rows have one cell more than the header has names."""
    sample = rows[:: len(rows) // _SAMPLED + 1]
    return 10 * sum(len(_split(row, delimiter)) == len(header) + 1 for row in sample) > len(sample)


def _with_quoted_breaks(numbered: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Join the lines of a cell that holds a line break."""
    joined: list[tuple[int, str]] = []
    for number, line in numbered:
        if (
            joined
            and joined[-1][1].count('"') % 2
            and re.search(r'(^|[,;\t|])"[^"]*$', joined[-1][1].replace('""', ""))
        ):
            joined[-1] = joined[-1][0], f"{joined[-1][1]} {line}"
        else:
            joined.append((number, line))
    return joined


def _named_header(lines: list[str], required: Sequence[str | Sequence[str]], name: str) -> tuple[str, int, int]:
    wanted = [[column] if isinstance(column, str) else column for column in required]
    for top, line in enumerate(lines[:_SAMPLED]):
        for delimiter in sorted(_DELIMITERS[:-1], key=lambda delimiter: -len(_split(line, delimiter))):
            keys = set(map(column_key, _split(line, delimiter)))
            if all(keys & set(map(column_key, spellings)) for spellings in wanted):
                return delimiter, top, top + 1
    names = " and ".join(f'"{spellings[0]}"' for spellings in wanted)
    raise InputError(f"{name} needs a header line with {names}, and columns parted by commas, semicolons or tabs.")


def _header_above_numbers(lines: list[str], name: str) -> tuple[str, int, int]:
    """The delimiter, the header's line and the first line of numbers."""
    content = [line for line in lines[: 2 * _SAMPLED] if not _COMMENT.match(line)]
    sample = content[len(content) // 2 :]

    def n_numbers(line: str, delimiter: str) -> int:
        return sum(map(is_number, _split(line, delimiter)))

    def usual(delimiter: str) -> int:
        return Counter(n_numbers(line, delimiter) for line in sample).most_common(1)[0][0] if sample else 0

    # Commas come after tabs, semicolons and bars, between which they are decimal marks.
    parting = [
        d for d in _DELIMITERS if 2 * sum(len(_split(line, d)) > 1 for line in sample) > len(sample) and usual(d)
    ]
    delimiter = parting[0] if parting else ";"
    if delimiter == ",":  # which may be the decimal mark between spaces, or in a single column under a single name
        decimals = all(re.fullmatch(r"-?\d+(,\d+)?", word) for line in sample for word in line.split())
        if decimals and (" " in parting or not re.search(r"^\W*\d|,", content[0])):
            delimiter = " " if " " in parting else ";"
    if not (expected := usual(delimiter)):
        raise DeadEnd(f"{name} holds no table of numbers. It needs a row per sample and a column per channel.")

    n_words = max(len(_split(line, delimiter)) for line in sample[:20]) - expected

    def is_data(line: str) -> bool:
        cells = _split(line, delimiter)
        words = [cell for cell in cells if not is_number(cell) and cell.lower() not in _MISSING]
        mostly_numbers = 2 * n_numbers(line, delimiter) >= expected and len(words) <= n_words + 1
        return mostly_numbers and not _COMMENT.match(line)

    def is_event(line: str) -> bool:
        """A row with a time, and with empty cells for most of its numbers."""
        cells = line.split(delimiter)
        return len(cells) >= expected and line[:1].isdigit() and 2 * sum(not cell.strip() for cell in cells) >= expected

    first = next((i for i in range(len(lines)) if all(map(is_data, lines[i : i + 3]))), None)
    if first is None:
        raise DeadEnd(f"{name} holds no table of numbers. It needs a row per sample and a column per channel.")
    while first > 1 and is_event(lines[first - 1]):
        first -= 1
    cells = [cell for cell in _split(lines[first], delimiter) if cell]
    if len(cells) > 2 and cells == [str(i) for i in range(len(cells))]:  # the names that pandas gives to an array
        return delimiter, first, first + 1
    near = [i for i in range(max(first - 2, 0), first) if len(_PROPERTY.findall(lines[i])) < 3]
    above = [i for i in near if len(_split(lines[i], delimiter)) >= expected]
    if not above and expected > 2:  # a header may lack one name, but a title has none of an electrode
        names = _split(lines[near[-1]], delimiter) if near else []
        above = near[-1:] if len(names) == expected - 1 and recognised_eeg(names) else []
    if len(above) == 2 and not _are_units(_split(lines[above[1]], delimiter)):
        above.pop(0)
    if above and _COMMENT.match(lines[above[0]]) and len(_split(lines[above[0]].lstrip("#% "), delimiter)) != expected:
        above = []  # a comment, not a header
    return delimiter, above[0] if above else first, first


def _are_units(cells: list[str]) -> bool:
    """A unit of voltage, or short words that repeat, as the names of columns would not."""
    bare = [cell.strip("[]()") for cell in cells]
    return any(stated_scale(cell) > 0 for cell in bare) or (len(set(bare)) < len(bare) - 1 and max(map(len, bare)) < 6)
