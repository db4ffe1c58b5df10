"""The user's own files, found by a pattern."""

import glob
import os
import re
from functools import partial
from pathlib import Path

from qeegnet.data import readers
from qeegnet.data.ids import natural_order
from qeegnet.data.readers.bids import bids_tags, is_bids, sidecar
from qeegnet.data.recording import Entry
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing, suggest

TAGS = ("subject", "session", "run", "label")
_TOKEN = re.compile(r"(\{[^{}]*\}|\*\*/|\*+)")


def list_files(settings: DataSettings) -> list[Entry]:
    manifest = existing(Path(settings.manifest), "data.manifest: ") if settings.manifest else None
    root = data_path(settings) if settings.path or not manifest else manifest.parent
    if manifest or _is_manifest(root):
        from qeegnet.data.sources.manifest import read_manifest

        folder = root if root.is_dir() else root.parent
        return [
            file_entry(path, _name_below(folder, path), path_tags(path, settings.pattern) | tags, settings)
            for path, tags in read_manifest(manifest or root, settings).items()
        ]
    if root.is_file():
        return [file_entry(root, root.name, path_tags(root, settings.pattern), settings)]
    pattern = compile_pattern(settings.pattern or "**/*")
    wildcards = "".join(
        ("**/" if part == "**/" else "*") if i % 2 else glob.escape(part)
        for i, part in enumerate(_TOKEN.split(_with_slashes(settings.pattern or "**/*")))
    )
    found = glob.glob(re.sub(r"\*+(?!\*?/)", "*", wildcards), root_dir=root, recursive=True)  # skips hidden files
    matches = {name: pattern.fullmatch(name) for name in natural_order(map(_with_slashes, found))}
    names = _recordings_among([name for name, match in matches.items() if match and (root / name).is_file()], settings)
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


def _name_below(folder: Path, path: Path) -> str:
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def _is_manifest(path: Path) -> bool:
    """Whether a table has a column `file`, beside one for labels or ids."""
    if not (path.is_file() and readers.suffix_of(path) in readers.TEXT):
        return False
    with path.open("rb") as file:
        start = file.read(1000).replace(b"\0", b"").lower()
    return any(
        {b"file", b"filename"} & cells and {b"label", b"subject", b"session"} & cells
        for cells in (set(re.findall(rb"[a-z]+", line)) for line in start.splitlines() if re.search(rb"[,;\t]", line))
    )


def _recordings_among(names: list[str], settings: DataSettings) -> list[str]:
    """Without what lies beside recordings: BIDS's tables and derivatives, notes, and the later parts of a split FIF."""
    present = set(names)
    later_parts = {
        name for name in names if (first := re.fullmatch(r"(.*)-\d+\.fif", name)) and f"{first[1]}.fif" in present
    }
    names = [name for name in names if readers.suffix_of(name) and name not in later_parts]
    if any(map(is_bids, names)):
        names = [name for name in names if is_bids(name) and not {"derivatives", "sourcedata"} & set(name.split("/"))]
    suffixes = {readers.suffix_of(name) for name in names}
    if settings.pattern and readers.suffix_of(settings.pattern):
        return names
    if suffixes - set(readers.TEXT):
        names = [name for name in names if readers.suffix_of(name) not in readers.TEXT]
    names = [name for name in names if not re.match(r"readme|licen[cs]e|notes", Path(name).name, re.IGNORECASE)]
    stems: dict[str, str] = {}
    for name in names:
        if (
            other := stems.setdefault(re.sub(r"([_-](raw|epo))?(\.\w+)+$", "", name), name)
        ) != name and readers.suffix_of(other) != readers.suffix_of(name):
            raise InputError(
                f"{other} and {name} may be one recording twice. Choose a format, such as "
                f"'data.pattern=**/*{readers.suffix_of(name)}'."
            )
    return names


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
    tags = bids_tags(path) | tags
    tables = filter(None, (sidecar(path, kind) for kind in ("events", "channels")))
    inner_subjects = () if "subject" in tags else readers.subjects_inside(path)
    return Entry(name, partial(readers.read_file, path, name, settings), tags, (path, *tables), inner_subjects)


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
