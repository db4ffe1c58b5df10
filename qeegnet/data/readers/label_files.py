"""Finds the file of events or labels that belongs to a recording."""

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path

from qeegnet.data.montage import recognised_eeg
from qeegnet.data.questions import question
from qeegnet.data.readers.formats import TEXT, stem_of
from qeegnet.errors import InputError, listing, suggest

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_ENDINGS = [f"{join}{word}{suffix}" for join in "_-." for word in ("events", "markers", "labels") for suffix in _TABLES]
_ENDINGS += ["-eve.fif", "_eve.fif", "-eve.txt", ".eve", "-annot.fif", "_annot.fif", "-Hypnogram.edf", "_hypnogram.edf"]
_SHARED_NAMES = [word + suffix for word in ("events", "markers", "labels") for suffix in _TABLES]
_SIGNAL_WORD = re.compile(r"(?<![a-z])(x|data|eeg|epochs|trials)(?![a-z])", re.IGNORECASE)
_COMPANION_WORDS = {
    "y": ("y", "Y", "labels", "label"),
    "subject": ("subject", "subjects", "subject_id", "subject_ids", "participants"),
    "session": ("session", "sessions"),
    "groups": ("groups",),
    "ch_names": ("ch_names", "channel_names", "channels"),
    "sfreq": ("sfreq", "fs"),
}
_LABEL_FILE = re.compile(
    r"(.*[_.-])?(events?|markers?|(true_?)?labels?)\.(csv|tsv|txt|xlsx|npy)|.*[_-](eve|annot)\.(fif|txt)|.*hypnogram\.edf",
    re.IGNORECASE,
)


def looks_like_labels(path: Path) -> bool:
    """By its name, unless it is a table whose first line names channels."""
    if not (_LABEL_FILE.fullmatch(path.name) or path.parent.name == "true_labels"):
        return False
    if path.suffix.lower() not in TEXT:
        return True
    with path.open("rb") as file:
        first_line = file.readline(4096).replace(b"\0", b"").decode("latin-1")
    return len(recognised_eeg(re.findall(r"[A-Za-z][\w .-]*", first_line))) < 2


def label_files(path: Path) -> list[Path]:
    """The files that belong to a recording by convention. Usually there is one, or none."""
    folder, stem = os.path.dirname(path), stem_of(path)
    stems = dict.fromkeys([stem, re.sub(r"[_-](raw|eeg|epo|psg|data)$", "", stem, flags=re.IGNORECASE)])
    names = [start + ending for start in stems for ending in _ENDINGS]
    if path.suffix.lower() in (".gdf", ".mat"):  # the BCI competitions' true labels
        names += [f"{above}true_labels/{stem}{suffix}" for above in ("", "../") for suffix in (".mat", ".txt")]
    if path.suffix.lower() == ".gdf":
        names.append(f"{stem}.mat")
    found = _existing(folder, names)
    if not found and stem.endswith("-PSG"):  # in Sleep-EDF, the last letter names the scorer
        found = sorted(path.parent.glob(f"{glob.escape(stem[:-5])}?-Hypnogram.edf"))
    return [file for file in found or _shared_table(path) if file != path]


def _existing(folder: str, names: list[str]) -> list[Path]:
    """With plain text for paths, which is several times faster: this runs for every recording."""
    start = os.path.join(folder, "")
    return [Path(os.path.normpath(start + name)) for name in names if os.access(start + name, os.F_OK)]


def _shared_table(path: Path) -> list[Path]:
    """A plain `events.csv`, if the recording is the only one in its folder."""
    found = _existing(os.path.dirname(path), _SHARED_NAMES)
    if found and any(
        other.suffix == path.suffix and other != path and not looks_like_labels(other)
        for other in path.parent.iterdir()
    ):
        return []
    return found


def only_label_file(name: str, found: list[Path], path: Path) -> Path:
    if len(found) > 1:
        patterns = [os.path.relpath(file, path.parent).replace(stem_of(path), "{name}") for file in found]
        readings = {f"data.event_file={pattern}": file.name for pattern, file in zip(patterns, found, strict=True)}
        raise question(f"{name} has several files of events.", readings)
    return found[0]


def array_companions(path: Path) -> dict[str, Path]:
    """The labels and ids of an `.npy` file: `y.npy` for `X.npy`, `s1_labels.npy` for `s1_data.npy` or `s1.npy`."""
    found = {}
    for role, words in _COMPANION_WORDS.items() if path.suffix == ".npy" else ():
        stems = [stem for word in words for stem in (f"{path.stem}_{word}", _SIGNAL_WORD.sub(word, path.stem))]
        files = [path.with_stem(stem) for stem in stems if stem != path.stem]
        if file := next(filter(Path.is_file, files), None):
            found[role] = file
    return found


def named_label_file(path: Path, pattern: str, tags: Mapping[str, str], root: Path) -> Path | None:
    """The file that data.event_file describes, beside the recording or below `root`."""
    values = {"name": stem_of(path), **tags}

    def filled(match: re.Match[str]) -> str:
        if match[1] not in values:
            raise InputError(f"data.event_file: {match[0]} is unknown for {path.name}. {suggest(match[1], values)}")
        return glob.escape(values[match[1]])

    wildcard = re.sub(r"\{([^{}]*)\}", filled, os.path.expanduser(pattern).replace("\\", "/").replace("[", "[[]"))
    for folder in (path.parent, root, Path()):
        found = [folder / name for name in sorted(glob.glob(wildcard, root_dir=folder)) if folder / name != path]
        if len(found) > 1:
            raise InputError(f"data.event_file fits {listing(found, 4)} for {path.name}. Narrow it down with {{name}}.")
        if found:
            return found[0]
    return None
