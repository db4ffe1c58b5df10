"""The text of a table, whether its file is plain, compressed, a workbook or ARFF."""

import gzip
import io
import warnings
import zipfile
from pathlib import Path

import pandas as pd

from qeegnet.data.questions import question
from qeegnet.data.readers.unpacking import FREE_TABLE_BYTES, require_bounded
from qeegnet.errors import InputError, first_line, listing, suggest
from qeegnet.memory import require_memory
from qeegnet.text import decoded

_FIX = "Save it as UTF-8, or name its encoding, such as data.encoding=cp1252."


def table_text(
    path: Path, name: str, encoding: str | None = None, sheet: str | None = None, one_sheet: bool = False
) -> str:
    """A workbook may have several sheets, of which `sheet` chooses one, unless it must have `one_sheet`."""
    suffix = path.suffix.lower()
    try:
        require_bounded(path, name, FREE_TABLE_BYTES)
        require_memory(12 * path.stat().st_size, f"Reading {name}", "Split it, or convert it to EDF.")
        if suffix == ".xlsx":
            return _worksheet(path, name, sheet, one_sheet)
        content = _content(path, name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # unpackers fail on damaged files in every possible way
        raise InputError(f"{name} cannot be read ({first_line(error)}). Check that it is whole.") from error
    n_bytes = 12 * len(content) + 200 * content.count(b"\n")
    require_memory(n_bytes, f"Reading {name}", "Split it, or convert it to EDF.")
    text = decoded(content, name, encoding, _FIX)
    if "\0" in text:
        raise InputError(f"{name} is not text. Export it as CSV, or unpack it if it holds another format.")
    return _from_arff(text) if suffix == ".arff" else text


def _content(path: Path, name: str) -> bytes:
    if path.suffix.lower() == ".gz":
        return gzip.decompress(path.read_bytes())
    if path.suffix.lower() != ".zip":
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        members = [item for item in archive.namelist() if not (item.endswith("/") or Path(item).name.startswith("."))]
        if len(members) != 1:
            raise InputError(
                f"{name} holds {listing(members, 4) or 'nothing'}, and not one table. Unpack it, and name the folder."
            )
        with archive.open(members[0]) as member:
            return member.read(archive.getinfo(members[0]).file_size)


def _worksheet(path: Path, name: str, chosen: str | None, one_sheet: bool) -> str:
    """As CSV, so that titles and rows of units are found as in any other table."""
    with warnings.catch_warnings():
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


def _from_arff(text: str) -> str:
    from scipy.io import arff

    cells = pd.DataFrame(arff.loadarff(io.StringIO(text))[0])
    for column in cells.columns[cells.dtypes == "object"]:
        cells[column] = cells[column].str.decode("utf-8").replace("?", "")
    return cells.to_csv(sep="\t", index=False, lineterminator="\n")
