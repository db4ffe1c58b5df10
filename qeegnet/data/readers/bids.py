"""What BIDS keeps beside a recording: its ids in the name, its events and channel types in tables."""

import os
import re
from pathlib import Path


def is_bids(path: Path | str) -> bool:
    return bool(re.fullmatch(r"sub-[^_]+(_[a-z]+-[^_]+)*_eeg\.\w+", os.path.basename(path)))


def entities(path: Path | str) -> dict[str, str]:
    """What a BIDS name says, such as its subject and task; nothing for any other name."""
    if not is_bids(path):
        return {}
    from mne_bids import get_entities_from_fname

    return {key: value for key, value in get_entities_from_fname(Path(path).name, on_error="ignore").items() if value}


def bids_tags(path: Path) -> dict[str, str]:
    return {key: value for key, value in entities(path).items() if key in ("subject", "session", "run")}


def bids_root(path: Path) -> Path | None:
    """The folder that holds the recording's subject folder."""
    subject = path.name.partition("_")[0]
    return next((folder.parent for folder in path.absolute().parents[:3] if folder.name == subject), None)


def sidecar(path: Path, kind: str) -> Path | None:
    """The recording's own table of this kind, or one that it inherits from a folder above."""
    if not is_bids(path):
        return None
    own = path.with_name(f"{path.name.rpartition('_')[0]}_{kind}.tsv")
    if own.is_file() or (root := bids_root(path)) is None:
        return own if own.is_file() else None
    from mne_bids import BIDSPath

    known = {
        key: value
        for key, value in entities(path).items()
        if key in ("subject", "session", "task", "acquisition", "run")
    }
    place = BIDSPath(root=root, datatype="eeg", suffix="eeg", extension=path.suffix, check=False, **known)
    found = place.find_matching_sidecar(kind, ".tsv", on_error="ignore")
    # mne-bids also accepts a table that is meant for one run of a recording that names none.
    return found if found and set(found.name.split("_")[:-1]) <= set(path.name.split("_")) else None


def channel_table(path: Path, encoding: str | None) -> tuple[list[str], list[str]] | None:
    """The names of the channels that are EEG, and of those that are marked as bad."""
    if (found := sidecar(path, "channels")) is None:
        return None
    from qeegnet.data.readers.table import read_table

    table = read_table(found, str(found), ["name", "type"], encoding)
    names = table.text("name")
    statuses = table.text("status") if table.find(["status"]) else [""] * len(names)
    eeg = [name for name, kind in zip(names, table.text("type"), strict=True) if kind.upper() == "EEG"]
    return eeg, [name for name, status in zip(names, statuses, strict=True) if status.lower() == "bad"]
