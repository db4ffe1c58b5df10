"""Which command may write to a folder: a new one, its own from an earlier start, and only one at a time."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from qeegnet.atomic import remove_scratch
from qeegnet.errors import InputError
from qeegnet.runs.plan import Plan
from qeegnet.runs.settings import RunSettings
from qeegnet.stored.results import Outline, is_run_folder, read_outline

log = logging.getLogger("qeegnet")

DATA_REPORT = "data_report"  # the folder that `prepare --report` writes in `out`


def require_own(folder: Path, *marks: str) -> None:
    """A folder must be new, empty, or hold one of the files that mark it as this command's."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} is a file. Name a folder.")
    held = {path.name for path in folder.iterdir() if not path.name.startswith(".")} if folder.exists() else set()
    if held - {DATA_REPORT} and not held & set(marks):
        kind = "run" if marks[0] == "results.json" else Path(marks[0]).stem
        raise InputError(f"out: {folder} holds files that are not a {kind}'s. Choose a new or empty folder.")


def earlier_run(settings: RunSettings) -> Outline | None:
    """What an earlier start of this very run left in `out`. Anything else there is refused."""
    if settings.out is None:
        return None
    if not is_run_folder(folder := Path(settings.out).expanduser()):
        require_own(folder, "results.json")
        return None
    outline = read_outline(folder)
    earlier = RunSettings.parse(outline["settings"])
    if set(earlier.seeds) <= set(settings.seeds):  # the others are added to it
        earlier = earlier.with_changes(seeds=settings.seeds)
    if difference := settings.difference_from(earlier):
        name, before, now = difference
        raise InputError(
            f"out: {folder} holds a different run, with {name}={before} in place of {now}. "
            "Choose another folder, or delete that one."
        )
    return outline


def require_reusable(earlier: Outline, plan: Plan, folder: Path) -> None:
    if change := plan.change_since(earlier["data"], earlier["code"]):
        raise InputError(
            f"out: {folder} holds a different run: the settings are the same, but {change}. "
            "Choose another folder, or delete that one."
        )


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


def set_report_aside(folder: Path) -> None:
    """For a folder whose results are about to change, so that no page or table of the old ones passes for them."""
    if not (folder / "report.html").exists():
        return
    kept = next(path for n in count(1) if not (path := folder / f"outdated-report-{n}").exists())
    kept.mkdir()
    for name in ("figures", "tables", "methods.md", "references.bib", "report.html"):
        if (folder / name).exists():
            (folder / name).rename(kept / name)
    log.warning(
        "The report in %s no longer holds, and has moved to %s. `qeegnet report` writes a new one.", folder, kept
    )
