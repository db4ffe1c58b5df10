"""Which of a folder's files are recordings, and which are left unread."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from qeegnet.data.ids import natural_order
from qeegnet.data.questions import question
from qeegnet.data.readers.bids import is_bids
from qeegnet.data.readers.formats import FOLDERS, FORMATS, Kind, is_folder_recording, main_file, suffix_of
from qeegnet.data.readers.label_files import array_companions, looks_like_labels
from qeegnet.data.recording import Entry
from qeegnet.errors import counted, listing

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
