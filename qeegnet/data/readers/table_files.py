"""The text of a table, whether its file is plain, compressed, a workbook, Parquet or ARFF."""

import gzip
import io
import re
import warnings
import zipfile
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from qeegnet.data.questions import DeadEnd, question
from qeegnet.data.readers.unpacking import FREE_TABLE_BYTES, require_bounded
from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing, suggest
from qeegnet.memory import require_memory
from qeegnet.text import decoded

_START = 2**15  # bytes, within which a header lies
_FIX = "Save it as UTF-8, or name its encoding, such as data.encoding=cp1252."


def table_text(
    path: Path, name: str, encoding: str | None = None, sheet: str | None = None, one_sheet: bool = False
) -> str:
    """A workbook may have several sheets, of which `sheet` chooses one, unless it must have `one_sheet`."""
    suffix = path.suffix.lower()
    try:
        size = require_bounded(path, name, FREE_TABLE_BYTES) or path.stat().st_size
        require_memory(12 * size, f"Reading {name}", "Split it, or convert it to EDF.")
        if suffix == ".xlsx":
            return _worksheet(path, name, sheet, one_sheet)
        if suffix == ".parquet":
            return _parquet(path, name).to_csv(sep="\t", index=False, lineterminator="\n")
        content = _content(path, name)
    except (ForeignError, OSError) as error:
        raise InputError(f"{name} cannot be read ({first_line(error)}). Check that it is whole.") from error
    n_bytes = 12 * len(content) + 200 * content.count(b"\n")
    require_memory(n_bytes, f"Reading {name}", "Split it, or convert it to EDF.")
    text = decoded(content, name, encoding, _FIX)
    if "\0" in text:
        raise DeadEnd(f"{name} is not text. Export it as CSV, or unpack it if it holds another format.")
    return _from_arff(text) if suffix == ".arff" else text


def first_cells(path: Path) -> list[str]:
    """The cells near a table's start, among which is its header, found without reading the rest."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        require_bounded(path, path.name, FREE_TABLE_BYTES)
        with warnings.catch_warnings(), foreign_call():
            warnings.simplefilter("ignore")
            sheets = pd.read_excel(path, sheet_name=None, header=None, nrows=50)
        return [str(cell) for cells in sheets.values() for cell in cells.to_numpy().ravel()]
    if suffix == ".parquet":
        require_bounded(path, path.name, FREE_TABLE_BYTES)
        return list(map(str, _parquet(path, path.name).columns))
    if suffix == ".zip":
        with foreign_call(), zipfile.ZipFile(path) as archive, archive.open(_only_member(archive, path.name)) as member:
            start = member.read(_START)
    else:
        with foreign_call(), gzip.open(path) if suffix == ".gz" else path.open("rb") as file:
            start = file.read(_START)
    lines = start.replace(b"\0", b"").decode("ascii", "ignore").splitlines()
    worded = [line for line in lines if re.search("[A-Za-z]", line)]
    return [cell for line in worded for cell in re.split(r"[,;\t|]" if re.search("[,;|]", line) else r"\t| +", line)]


def _content(path: Path, name: str) -> bytes:
    if path.suffix.lower() == ".gz":
        with foreign_call():
            return gzip.decompress(path.read_bytes())
    if path.suffix.lower() != ".zip":
        return path.read_bytes()
    with foreign_call(), zipfile.ZipFile(path) as archive:
        member = archive.getinfo(_only_member(archive, name))
        with archive.open(member) as file:
            return file.read(member.file_size)


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [item for item in archive.namelist() if not (item.endswith("/") or Path(item).name.startswith("."))]
    if len(members) != 1:
        held = listing(members, 4) or "nothing"
        raise InputError(f"{name} holds {held}, and not one table. Unpack it, and name the folder.")
    return members[0]


def _worksheet(path: Path, name: str, chosen: str | None, one_sheet: bool) -> str:
    """As CSV, so that titles and rows of units are found as in any other table."""
    with warnings.catch_warnings(), foreign_call():
        warnings.simplefilter("ignore")  # about styles
        sheets = pd.read_excel(path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    filled = {str(title): cells for title, cells in sheets.items() if not cells.empty}
    if chosen and chosen not in filled:
        raise InputError(f'data.stream: {name} has no sheet "{chosen}". {suggest(chosen, filled)}')
    if len(filled) > 1 and one_sheet:
        raise InputError(f"{name} has the sheets {listing(filled)}. Save the one that is meant as a file of its own.")
    if len(filled) > 1 and not chosen:
        readings = {f"data.stream={title}": f"the {len(cells):,} rows of {title}" for title, cells in filled.items()}
        raise question(f"{name} has several sheets.", readings)
    cells = filled[chosen] if chosen else next(iter(filled.values()), pd.DataFrame())
    return cells.to_csv(sep="\t", header=False, index=False, lineterminator="\n")


def _parquet(path: Path, name: str) -> pd.DataFrame:
    """An index that has a name, or holds times, is a column too."""
    if not (find_spec("pyarrow") or find_spec("fastparquet")):
        raise InputError(f"{name} is read through the package pyarrow. Install it: pip install pyarrow")
    with foreign_call():
        table = pd.read_parquet(path)
        if table.index.dtype.kind in "mM" and table.index.name is None:
            table = table.rename_axis("time")
        table = table.reset_index(drop=not any(table.index.names))
        return table.apply(lambda column: column.dt.total_seconds() if column.dtype.kind == "m" else column)


def _from_arff(text: str) -> str:
    from scipy.io import arff

    with foreign_call():
        cells = pd.DataFrame(arff.loadarff(io.StringIO(text))[0])
    for column in cells.columns[cells.dtypes == "object"]:
        cells[column] = cells[column].str.decode("utf-8").replace("?", "")
    return cells.to_csv(sep="\t", index=False, lineterminator="\n")
