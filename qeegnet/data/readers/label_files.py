"""Finds the file of events or labels that belongs to a recording."""

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path

from qeegnet.data.questions import question
from qeegnet.data.readers.formats import stem_of
from qeegnet.errors import InputError, listing, suggest

_TABLES = (".csv", ".tsv", ".txt", ".xlsx")
_ENDINGS = [f"{join}{word}{suffix}" for join in "_-." for word in ("events", "markers", "labels") for suffix in _TABLES]
_ENDINGS += ["-eve.fif", "_eve.fif", "-eve.txt", ".eve", "-annot.fif", "_annot.fif", "-Hypnogram.edf", "_hypnogram.edf"]
_SHARED_NAMES = [word + suffix for word in ("events", "markers", "labels") for suffix in _TABLES]
_LABEL_FILE = re.compile(
    r"(.*[_.-])?(events?|markers?|(true_?)?labels?)\.(csv|tsv|txt|xlsx|npy)|.*[_-](eve|annot)\.(fif|txt)|.*hypnogram\.edf",
    re.IGNORECASE,
)


def looks_like_labels(path: Path | str) -> bool:
    return bool(_LABEL_FILE.fullmatch(Path(path).name)) or Path(path).parent.name == "true_labels"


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


def labels_of_array(path: Path) -> Path | None:
    """`y.npy` for `X.npy`, `s1_labels.npy` for `s1_data.npy` or `s1.npy`, and so on."""
    stems = [f"{path.stem}_{word}" for word in ("y", "labels", "label")]
    for word in ("y", "Y", "labels", "label"):
        stems.append(re.sub(r"(?<![a-z])(x|data|eeg|epochs|trials)(?![a-z])", word, path.stem, flags=re.IGNORECASE))
    return next((file for stem in stems if stem != path.stem and (file := path.with_stem(stem)).is_file()), None)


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
