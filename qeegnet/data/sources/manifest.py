"""A table that lists recordings: file, and any of subject, session, run, label and events."""

import os
from pathlib import Path

from qeegnet.data.readers.formats import is_folder_recording
from qeegnet.data.readers.shared_tables import id_column
from qeegnet.data.readers.table import read_table
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, suggest

_COLUMNS = {
    "file": ("file", "filename", "filepath", "path"),
    "subject": ("subject", "subjectid", "participant", "participantid"),
    "session": ("session", "sessionid"),
    "run": ("run",),
    "label": ("label", "class"),
    "events": ("events", "eventfile", "eventsfile", "labelfile", "labelsfile", "hypnogram"),
}


def read_manifest(path: Path, settings: DataSettings) -> dict[Path, dict[str, str]]:
    """Each file's tags, and under "events" the path of its events.

    Relative paths start at data.path, or else at the manifest's folder.
    """
    table = read_table(path, str(path), [_COLUMNS["file"]], settings.encoding)
    found = {tag: name for tag, spellings in _COLUMNS.items() if (name := table.find(spellings))}
    if "subject" not in found and (column := id_column(table, "subject")):
        found["subject"] = column
    for other in set(table.header) - set(found.values()):
        if (hint := suggest(other, set(_COLUMNS) - set(found), cutoff=0.8)).startswith("Did"):
            raise InputError(f'{path} has the column "{other}". {hint} Rename it.')
    root = Path(settings.path) if settings.path and Path(settings.path).is_dir() else path.parent
    columns = {tag: table.text(name) for tag, name in found.items()}
    columns = {tag: cells for tag, cells in columns.items() if any(cells)}
    files: dict[Path, dict[str, str]] = {}
    for row, line in enumerate(table.lines):
        tags = {tag: cells[row] for tag, cells in columns.items()}
        if not tags.get("events", "-"):  # a recording may have its markers inside
            del tags["events"]
        if empty := [tag for tag, cell in tags.items() if cell.lower() in ("", "nan", "n/a", "#n/a")]:
            raise InputError(f"{path}, line {line}: the {empty[0]} is missing. Fill it in, or remove the row.")
        written, where = tags.pop("file"), f"{path}, line {line}"
        file = _listed_file(written, root, where)
        if "events" in tags:
            tags["events"] = str(_listed_file(tags["events"], root, where))
        if file in files:
            raise InputError(f'{path}, line {line}: "{written}" is listed twice. Remove one row.')
        files[file] = tags
    if not files:
        raise InputError(f"{path} lists no file. Add a row for each recording.")
    return files


def _listed_file(written: str, root: Path, where: str) -> Path:
    file = Path(os.path.normpath(root / Path(written.replace("\\", "/")).expanduser()))
    if not (file.is_file() or is_folder_recording(file)):
        raise InputError(f'{where}: "{written}" is no file in {root}. Correct it, or name its folder as data.path.')
    return file
