"""The user's own files, found by a pattern."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from qeegnet.data.ids import natural_order
from qeegnet.data.questions import question
from qeegnet.data.readers import LabelFiles, read_file, subjects_inside
from qeegnet.data.readers.bids import bids_tags, is_bids, sidecar
from qeegnet.data.readers.formats import (
    FOLDERS,
    FORMATS,
    TEXT,
    Kind,
    is_folder_recording,
    main_file,
    suffix_of,
)
from qeegnet.data.readers.label_files import array_companions, label_files, looks_like_labels, named_label_file
from qeegnet.data.recording import Entry
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.bids_study import of_chosen_tasks, with_groups
from qeegnet.errors import InputError, counted, listing, suggest

TAGS = ("subject", "session", "run", "label")
_TOKEN = re.compile(r"(\{[^{}]*\}|\*\*/|\*+)")


def list_files(settings: DataSettings) -> list[Entry]:
    manifest = existing(Path(settings.manifest), "data.manifest: ") if settings.manifest else None
    root = data_path(settings) if settings.path or not manifest else manifest.parent
    if manifest or _is_manifest(root):
        entries = _listed(manifest or root, root if root.is_dir() else root.parent, settings)
    elif root.is_file() or is_folder_recording(root):
        entries = [file_entry(root, root.name, path_tags(root, settings.pattern), settings)]
    else:
        entries = _found_below(root, settings)
    if settings.event_file and all(len(entry.paths) == 1 for entry in entries):
        raise InputError(
            f'data.event_file: no file fits "{settings.event_file}". It is looked for beside each recording and below '
            "data.path, and {name} stands for a recording's name without its suffix."
        )
    return with_groups(entries, settings)


def _listed(manifest: Path, folder: Path, settings: DataSettings) -> list[Entry]:
    from qeegnet.data.sources.manifest import read_manifest

    entries = []
    for path, tags in read_manifest(manifest, settings).items():
        events = Path(tags.pop("events")) if "events" in tags else None
        entry = file_entry(path, _name_below(folder, path), path_tags(path, settings.pattern) | tags, settings, events)
        entries.append(replace(entry, tag_origins=entry.tag_origins | dict.fromkeys(tags, "the manifest")))
    return of_chosen_tasks(entries, settings) if settings.tasks else entries


def _found_below(root: Path, settings: DataSettings) -> list[Entry]:
    pattern = compile_pattern(settings.pattern or "**/*")
    wildcards = "".join(
        ("**/" if part == "**/" else "*") if i % 2 else glob.escape(part)
        for i, part in enumerate(_TOKEN.split(_with_slashes(settings.pattern or "**/*")))
    )
    found = glob.glob(re.sub(r"\*+(?!\*?/)", "*", wildcards), root_dir=root, recursive=True)  # skips hidden files
    matches = {name: match for name in natural_order(map(_with_slashes, found)) if (match := pattern.fullmatch(name))}
    tags = {name: match.groupdict() for name, match in matches.items()}
    named = (
        {named_label_file(root / name, settings.event_file, tags[name], root) for name in tags}
        if settings.event_file
        else set()
    )
    candidates = [name for name in tags if root / name not in named]
    names = (_for_own_reader if settings.reader else recordings_among)(root, candidates, settings.pattern)
    if not names and (unknown := _for_own_reader(root, candidates, "*.*")) and not any(map(suffix_of, unknown)):
        names = unknown  # of which the first will say how to read it
    held = files_below(root)
    if not names:
        asked = (
            f'No recording matches data.pattern="{settings.pattern}"' if settings.pattern else "There is no recording"
        )
        raise InputError(f"{asked} in {root}, which holds {listing(held, 4) or 'no files'}.")
    entries = [file_entry(root / name, name, tags[name], settings) for name in names]
    notes = unread_note(root, held, entries)
    return of_chosen_tasks([replace(entry, notes=notes) for entry in entries], settings)


def _name_below(folder: Path, path: Path) -> str:
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def _is_manifest(path: Path) -> bool:
    """Whether a table has a column `file`, beside one for labels or ids."""
    if not (path.is_file() and suffix_of(path) in TEXT):
        return False
    with path.open("rb") as file:
        start = file.read(1000).replace(b"\0", b"").lower()
    return any(
        {b"file", b"filename"} & cells and {b"label", b"subject", b"session"} & cells
        for cells in (set(re.findall(rb"[a-z]+", line)) for line in start.splitlines() if re.search(rb"[,;\t]", line))
    )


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


def file_entry(
    path: Path, name: str, tags: dict[str, str], settings: DataSettings, events: Path | None = None
) -> Entry:
    """A file with the tags of its path. `events` overrules the file of events that would be found for it."""
    name, tags = _as_unicode(name), {tag: _as_unicode(value) for tag, value in tags.items()}
    origins = dict.fromkeys(from_name := bids_tags(path), "the BIDS names") | dict.fromkeys(tags, "data.pattern")
    tags = from_name | tags
    labels = _label_files(path, tags, settings, events)._replace(tags=tags)
    beside = [*labels.paths, sidecar(path, "channels"), *array_companions(path).values()]
    inner_subjects = () if "subject" in tags else subjects_inside(path, settings, labels)
    read = partial(read_file, path, name, settings, labels=labels)
    return Entry(name, read, tags, (path, *filter(None, beside)), inner_subjects, tag_origins=origins)


def _as_unicode(name: str) -> str:
    """A file's name may hold bytes that are no UTF-8, and that no table or page could hold."""
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def _label_files(path: Path, tags: dict[str, str], settings: DataSettings, given: Path | None) -> LabelFiles:
    if given is None and settings.event_file:
        root = Path(settings.path or ".").expanduser()
        given = named_label_file(path, settings.event_file, tags, root if root.is_dir() else root.parent)
        return LabelFiles([given] if given else [], certain=True)
    if given := given or sidecar(path, "events"):
        return LabelFiles([given], certain=True)
    if "label" in tags and not settings.events:  # then nothing else is needed
        return LabelFiles()
    return LabelFiles(label_files(path))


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


_INSIDE_RECORDING = re.compile(rf"({'|'.join(map(re.escape, FOLDERS))})/", re.IGNORECASE)
_ABOUT_THE_STUDY = re.compile(
    r"(readme|licen[cs]e|notes|changes|sha\d+sums|participants\.).*|.*(\.(json|md|pdf|png|jpg|html)|_scans\.tsv)",
    re.IGNORECASE,
)


def files_below(root: Path) -> list[str]:
    """All but hidden ones. A recording that is a folder counts as one file."""
    names = []
    for folder, subfolders, files in os.walk(root):
        start = Path(folder).relative_to(root).as_posix() + "/"
        whole = [name for name in subfolders if name.lower().endswith(FOLDERS)]
        subfolders[:] = [name for name in subfolders if not name.startswith(".") and name not in whole]
        names += [(start + name).removeprefix("./") for name in files + whole if not name.startswith(".")]
    return sorted(names)


def recordings_among(root: Path, names: list[str], pattern: str | None) -> list[str]:
    """Without what lies beside recordings: their labels and parts, BIDS's tables and derivatives, and notes."""
    names = [name for name in names if suffix_of(name) and not _INSIDE_RECORDING.search(name)]
    names = [name for name in names if (root / name).is_file() or is_folder_recording(root / name)]
    names = _without_parts(root, names)
    if any(map(is_bids, names)):
        names = [name for name in names if is_bids(name) and not {"derivatives", "sourcedata"} & set(name.split("/"))]
    if pattern and suffix_of(pattern):
        return names
    names = [name for name in names if not _ABOUT_THE_STUDY.fullmatch(Path(name).name)]
    kinds = {name: FORMATS[suffix_of(name) or ""].kind for name in names}
    surest = min(kinds.values(), default=None)
    if surest == Kind.OTHER_EEG and Kind.TEXT in kinds.values():
        rivals = [next(name for name in names if kinds[name] == kind) for kind in (Kind.OTHER_EEG, Kind.TEXT)]
        raise _which_format(f"{root} holds files such as {rivals[0]} and {rivals[1]}.", rivals, pattern)
    names = [name for name in names if kinds[name] == surest]
    stems: dict[str, str] = {}
    for name in names:
        other = stems.setdefault(re.sub(r"([_-](raw|epo))?(\.[a-zA-Z]\w*)+$", "", name), name)
        if suffix_of(other) != suffix_of(name):
            raise _which_format(f"{other} and {name} may be one recording twice.", [other, name], pattern)
    return names


def _for_own_reader(root: Path, names: list[str], pattern: str | None) -> list[str]:
    """Files of any one kind, but for labels and notes. A pattern that ends in a suffix may also name folders."""
    has_suffix = bool(pattern and Path(pattern).suffix)
    names = [name for name in names if (root / name).is_file() or has_suffix]
    if not has_suffix or pattern == "*.*":
        names = [name for name in names if not _ABOUT_THE_STUDY.fullmatch(Path(name).name)]
        names = [name for name in names if Path(name).suffix not in (".py", ".pyc", ".yaml", ".yml")]
    names = [name for name in names if (root / name).is_dir() or not looks_like_labels(root / name)]
    if len(suffixes := dict.fromkeys(Path(name).suffix for name in names)) > 1 and not has_suffix:
        readings = {f"data.pattern={pattern or '**/*'}{suffix}": f"the {suffix} files" for suffix in suffixes}
        raise question(f"{root} holds several kinds of file, and data.reader is for one.", readings)
    return names


def _without_parts(root: Path, names: list[str]) -> list[str]:
    present = set(names)
    labels = {file for name in names if name.endswith(".npy") for file in array_companions(root / name).values()}

    def is_part(name: str) -> bool:
        later = re.fullmatch(r"(.*)-\d+\.fif", name)  # of a FIF file that was split
        is_true_labels = (
            name.endswith(".mat") and f"{name[:-4]}.gdf" in present and (root / name).stat().st_size < 2**14
        )
        return bool((later and f"{later[1]}.fif" in present) or is_true_labels or main_file(root / name))

    names = [name for name in names if not is_part(name) and root / name not in labels]
    return [name for name in names if not looks_like_labels(root / name)] or names


def _which_format(problem: str, names: Sequence[str], pattern: str | None) -> Exception:
    start = (pattern or "**/*").removesuffix(".*")
    return question(
        problem, {f"data.pattern={start}{suffix_of(name)}": f"the {suffix_of(name)} files" for name in names}
    )


def unread_note(root: Path, held: list[str], entries: Sequence[Entry]) -> tuple[str, ...]:
    """Counts the files that are neither read, nor a part of what is, nor about the study as a whole."""
    used = {os.path.normpath(path) for entry in entries for path in entry.paths}
    unread = [
        name
        for name in held
        if os.path.normpath(root / name) not in used
        and not (_ABOUT_THE_STUDY.fullmatch(os.path.basename(name)) or main_file(root / name))
    ]
    return (f"Not read: {counted(len(unread), 'other file')} ({listing(natural_order(unread), 5)}).",) if unread else ()
