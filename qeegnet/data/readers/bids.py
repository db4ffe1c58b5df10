"""What BIDS keeps beside a recording: its ids in the name, its events and channel types in tables."""

import re
from pathlib import Path

import numpy as np

from qeegnet.data.recording import Marker, Recording

_ENTITIES = {"sub": "subject", "ses": "session", "run": "run"}


def is_bids(path: Path | str) -> bool:
    return bool(re.fullmatch(r"sub-[^_]+(_[a-z]+-[^_]+)*_eeg\.\w+", Path(path).name))


def bids_tags(path: Path) -> dict[str, str]:
    pairs = (part.split("-", 1) for part in path.name.split("_")[:-1]) if is_bids(path) else ()
    return {_ENTITIES[key]: value for key, value in pairs if key in _ENTITIES}


def sidecar(path: Path, kind: str) -> Path | None:
    """The nearest table whose name's entities are all the recording's too: BIDS's inheritance principle."""
    entities = set(path.name.split("_"))
    for folder in path.absolute().parents[:4] if is_bids(path) else ():
        fitting = [
            table for table in folder.glob(f"*{kind}.tsv") if set(table.name.split("_")) - entities == {f"{kind}.tsv"}
        ]
        if fitting:
            return max(fitting, key=lambda table: len(table.name))
        if (folder / "dataset_description.json").exists():
            break
    return None


def eeg_channels(path: Path, encoding: str | None) -> list[str] | None:
    from qeegnet.data.readers.table import read_table

    if (found := sidecar(path, "channels")) is None:
        return None
    table = read_table(found, str(found), ["name", "type"], encoding)
    return [name for name, kind in zip(table.text("name"), table.text("type"), strict=True) if kind.upper() == "EEG"]


def add_events(recording: Recording, path: Path, encoding: str | None) -> None:
    """The table's events replace the file's own. Each answers to its `trial_type` and to its `value`."""
    from qeegnet.data.readers.table import read_table

    if (found := sidecar(path, "events")) is None or recording.epoched:
        return
    table = read_table(found, str(found), ["onset"], encoding)
    sfreq, names = recording.sfreq or 1.0, [table.text(name) for name in ("trial_type", "value") if table.find([name])]
    lengths = np.nan_to_num(table.numbers("duration")) if table.find(["duration"]) else np.zeros(len(table.lines))
    recording.markers = [
        Marker(
            onset * sfreq,
            "/".join(dict.fromkeys(part for part in parts if part not in ("", "n/a"))) or "event",
            length * sfreq,
        )
        for onset, length, *parts in zip(table.numbers("onset"), lengths, *names, strict=True)
        if np.isfinite(onset)
    ]
