"""Tables that fit the terminal, with every name and number whole."""

import sys
from collections.abc import Sequence

from rich.cells import cell_len

from qeegnet.messages import printable, terminal_width, wrapped

Row = Sequence[str]

_IN_ASCII = str.maketrans("─│╭╰├┤●○†·", "-|/\\||*o'.")
_GAP = 2
_NARROW_NAMES = 16  # what the first column may shrink to; a longer name then gets a line of its own
_NARROW_TEXT = 16


def table(header: Row, *sections: Sequence[Row], left: int = 1) -> None:
    """The first `left` columns are text, the others numbers. Those that do not fit follow in another table."""
    header = _cleaned(header)
    bodies = [[_cleaned(row) for row in rows] for rows in sections if rows]
    columns = list(zip(header, *(row for rows in bodies for row in rows), strict=True))
    widths = [max(map(cell_len, column)) for column in columns]
    room = terminal_width(sys.stdout) or _span(widths)
    if _span(widths) > room:
        widths[1:] = [_narrowest(column, i < left) for i, column in enumerate(columns) if i]
    if _span(widths) > room:
        widths[0] = min(widths[0], max(_NARROW_NAMES, room - _span(widths[1:]) - _GAP))

    for block in _blocks(widths, room):
        sizes = [widths[i] for i in block]
        sizes[0] = max(sizes[0], min(max(map(cell_len, columns[0])), room - _span(sizes[1:]) - _GAP))
        n_text, rule = sum(i < left for i in block), "─" * min(_span(sizes), room)
        lines = ["", *_lines([header[i] for i in block], sizes, n_text, is_header=True), rule]
        for rows in bodies:
            lines += [line for row in rows for line in _lines([row[i] for i in block], sizes, n_text)]
            lines.append(rule)
        print_drawing("\n".join(lines))


def _cleaned(row: Row) -> list[str]:
    return [printable(" ".join(cell.split())) for cell in row]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _narrowest(column: Row, is_text: bool) -> int:
    """Headers and text may break at their spaces."""
    cells = max(map(cell_len, column[1:]), default=0)
    words = [cell_len(word) for cell in (column if is_text else column[:1]) for word in cell.split()]
    return max([min(cells, _NARROW_TEXT) if is_text else cells, *words, 1])


def _blocks(widths: Sequence[int], room: int) -> list[list[int]]:
    """The columns of each table, which all begin with the first."""
    blocks = [[0]]
    for i in range(1, len(widths)):
        if len(blocks[-1]) > 1 and _span([widths[j] for j in (*blocks[-1], i)]) > room:
            blocks.append([0])
        blocks[-1].append(i)
    return blocks


def _lines(row: Row, widths: Sequence[int], n_text: int, is_header: bool = False) -> list[str]:
    if cell_len(row[0]) > widths[0]:
        return [row[0], *_lines(["", *row[1:]], widths, n_text, is_header)]
    cells = [wrapped(cell, width).split("\n") for cell, width in zip(row, widths, strict=True)]
    height = max(map(len, cells))
    columns = []
    for i, (parts, width) in enumerate(zip(cells, widths, strict=True)):
        blank = [""] * (height - len(parts))
        columns.append([_padded(part, width, i < n_text) for part in (blank + parts if is_header else parts + blank)])
    return [(" " * _GAP).join(parts).rstrip() for parts in zip(*columns, strict=True)]


def _padded(text: str, width: int, is_text: bool) -> str:
    padding = " " * (width - cell_len(text))
    return text + padding if is_text else padding + text


def print_drawing(text: str) -> None:
    """In ASCII where the output cannot take the lines, as when Windows redirects it."""
    try:
        "".join(map(chr, _IN_ASCII)).encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        text = text.translate(_IN_ASCII)
    print(text)
