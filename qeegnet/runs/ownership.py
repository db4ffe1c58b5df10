"""Which command may write to a folder: a new one, its own from an earlier start, and only one at a time."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from qeegnet.atomic import remove_scratch
from qeegnet.data.sources import completed
from qeegnet.errors import InputError
from qeegnet.runs.results import RunRecord, read_results
from qeegnet.runs.settings import RunSettings
from qeegnet.settings.values import differences, flatten

DATA_REPORT = "data_report"  # the folder that `prepare --report` writes in `out`


def require_own(folder: Path, *marks: str) -> None:
    """A folder must be new, empty, or hold one of the files that mark it as this command's."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} is a file. Name a folder.")
    held = {path.name for path in folder.iterdir() if not path.name.startswith(".")} if folder.exists() else set()
    if held - {DATA_REPORT} and not held & set(marks):
        kind = "run" if marks[0] == "results.json" else Path(marks[0]).stem
        raise InputError(f"out: {folder} holds files that are not a {kind}'s. Choose a new or empty folder.")


def earlier_results(settings: RunSettings) -> RunRecord | None:
    """What an earlier start of this very run left in `out`. Anything else there is refused."""
    if settings.out is None:
        return None
    require_own(folder := Path(settings.out).expanduser(), "results.json")
    if not (folder / "results.json").exists():
        return None
    results = read_results(folder)
    earlier = RunSettings.parse(results["settings"])
    theirs = earlier.with_changes(data=completed(earlier.data)).identity()  # an older release counted times otherwise
    if changed := flatten(differences(theirs, settings.identity(), RunSettings), RunSettings):
        name, value = next(iter(changed.items()))
        before = flatten(theirs, RunSettings)[name]
        raise InputError(
            f"out: {folder} holds a different run, with {name}={before} in place of {value}. "
            "Choose another folder, or delete that one."
        )
    return results


def new_folder(*words: str) -> Path:
    """A folder under checkpoints/ that no other command can have been given."""
    stem = re.sub(r"[^\w.-]+", "-", "_".join([f"{datetime.now():%Y-%m-%d_%H%M%S}", *words]))
    for attempt in count(1):
        folder = Path("checkpoints", stem if attempt == 1 else f"{stem}_{attempt}")
        try:
            folder.parent.mkdir(exist_ok=True)
            folder.mkdir()
        except FileExistsError:
            if not folder.parent.is_dir():
                raise InputError("checkpoints is a file here. Name a run folder with out=FOLDER.") from None
        else:
            break
    return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """One command at a time. The system frees the lock when its holder dies, however it dies."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"out: another command is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"out: {folder} cannot be written ({error.strerror}). Choose another folder.") from None
    try:
        remove_scratch(folder)
        yield
    finally:
        lock.release()
