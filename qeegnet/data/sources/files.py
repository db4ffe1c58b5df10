"""The user's own files, found by a pattern."""

import glob
import os
import re
from functools import partial
from pathlib import Path

from qeegnet.data import readers
from qeegnet.data.ids import natural_order
from qeegnet.data.recording import Entry
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing, suggest

TAGS = ("subject", "session", "run", "label")
_TOKEN = re.compile(r"(\{[^{}]*\}|\*\*/|\*+)")


def list_files(settings: DataSettings) -> list[Entry]:
    root = data_path(settings)
    if root.is_file():
        return [file_entry(root, root.name, path_tags(root, settings.pattern), settings)]
    pattern = compile_pattern(settings.pattern or "**/*")
    wildcards = "".join(
        ("**/" if part == "**/" else "*") if i % 2 else glob.escape(part)
        for i, part in enumerate(_TOKEN.split(_with_slashes(settings.pattern or "**/*")))
    )
    found = glob.glob(re.sub(r"\*+(?!\*?/)", "*", wildcards), root_dir=root, recursive=True)  # skips hidden files
    matches = {name: pattern.fullmatch(name) for name in natural_order(map(_with_slashes, found))}
    names = readers.recordings_among([name for name, match in matches.items() if match and (root / name).is_file()])
    if not names:
        held = [Path(folder, name).relative_to(root).as_posix() for folder, _, names in os.walk(root) for name in names]
        asked = (
            f'No recording matches data.pattern="{settings.pattern}"' if settings.pattern else "There is no recording"
        )
        raise InputError(
            f"{asked} in {root}, which holds {listing(sorted(held), 4) or 'no files'}. "
            f"Recordings end in {listing(readers.READERS, 20)}."
        )
    return [file_entry(root / name, name, match.groupdict(), settings) for name in names if (match := matches[name])]


def data_path(settings: DataSettings) -> Path:
    if settings.path is None:
        raise InputError(f"data={settings.preset} needs a file or a folder: add data.path=PATH.")
    return existing(Path(settings.path).expanduser(), "data.path: ")


def existing(path: Path, prefix: str = "") -> Path:
    if not path.exists():
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        hint = suggest(path.name, beside)
        raise InputError(f"{prefix}{path} does not exist. {hint if hint.startswith('Did') else 'Check the path.'}")
    return path


def file_entry(path: Path, name: str, tags: dict[str, str], settings: DataSettings) -> Entry:
    inner_subjects = () if "subject" in tags else readers.subjects_inside(path)
    return Entry(name, partial(readers.read_file, path, name, settings), tags, (path,), inner_subjects)


def path_tags(path: Path, pattern: str | None) -> dict[str, str]:
    """What a pattern makes of the end of a path; nothing if it does not fit."""
    match = compile_pattern("**/" + pattern).fullmatch(Path(os.path.abspath(path)).as_posix()) if pattern else None
    return match.groupdict() if match else {}


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A tag that stands twice must match the same text twice."""
    expression = ""
    for i, part in enumerate(_TOKEN.split(_with_slashes(pattern))):
        tag = part[1:-1]
        if i % 2 == 0:
            expression += re.escape(part)
        elif part.startswith("*"):
            expression += "(?:.*/)?" if part == "**/" else "[^/]*"
        elif tag not in TAGS:
            raise InputError(f"data.pattern: {part} is not a tag. {suggest(tag, TAGS)}")
        else:
            expression += f"(?P={tag})" if f"(?P<{tag}>" in expression else f"(?P<{tag}>[^/]+?)"
    return re.compile(expression)


def _with_slashes(path: str) -> str:
    return path.replace("\\", "/").removeprefix("./")
