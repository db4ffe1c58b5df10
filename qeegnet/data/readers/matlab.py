"""MATLAB files: plain arrays, the layouts of the BCI competitions and BNCI, and FieldTrip's structures."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pymatreader import read_mat

from qeegnet.data.competitions import COMPETITIONS
from qeegnet.data.ids import as_text
from qeegnet.data.readers.several import recordings_in
from qeegnet.data.readers.variables import has_role
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import counted, foreign_call

Struct = dict[str, Any]
_SUBJECT_NAMES = [
    start + ending
    for word in ("subject", "subj", "participant", "patient")
    for start in (word, word.title())
    for ending in ("", "s", "_id", "_ids", "ID", "IDs", "Id", "_ID")
    if has_role(start + ending, "subject")
]


def read_matlab(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    with foreign_call():
        content = {key: value for key, value in read_mat(path).items() if not key.startswith("__")}
    chosen = (settings.mat.signal or "").partition(".")[0]
    candidates = {key: value for key, value in content.items() if chosen in ("", key)}
    fieldtrip = [key for key, value in candidates.items() if _is_fieldtrip(value)]
    with_runs = {key: runs for key, value in candidates.items() if (runs := _runs(value))}
    if len(fieldtrip) == 1:
        from qeegnet.data.readers.fieldtrip import read_fieldtrip

        yield read_fieldtrip(path, name, fieldtrip[0], content[fieldtrip[0]], settings)
    elif len(with_runs) == 1:
        yield from _read_runs(*with_runs.popitem(), name, settings, wanted)
    else:
        yield from _read_struct(content, name, settings, wanted)


def matlab_subjects(path: Path, settings: DataSettings) -> tuple[str, ...]:
    """Read without the signal."""
    with foreign_call():
        content = read_mat(path, variable_names=_SUBJECT_NAMES)
    found = [content[key] for key in _SUBJECT_NAMES if key in content and not isinstance(content[key], dict)]
    return tuple(dict.fromkeys(as_text(found[0]).tolist())) if found else ()


def _is_fieldtrip(value: Any) -> bool:
    return isinstance(value, dict) and {"label", "trial", "time"} <= set(value)


def _runs(value: Any) -> list[Struct]:
    """BNCI's runs, each with its signal `X` and rate `fs`: a cell array of structs, or an array of them."""
    if isinstance(value, dict) and isinstance(value.get("X"), list) and np.size(value.get("fs", [])) == len(value["X"]):
        return [dict(zip(value, fields, strict=True)) for fields in zip(*value.values(), strict=True)]
    runs = value if isinstance(value, list) else [value]
    return runs if all(isinstance(run, dict) and {"X", "trial", "fs"} <= set(run) for run in runs) else []


def _read_runs(
    key: str, runs: list[Struct], name: str, settings: DataSettings, wanted: Sequence[str] | None
) -> Iterator[Recording]:
    with_trials = [run for run in runs if np.size(run.get("trial", 1))] or runs
    start = 0
    for number, run in enumerate(with_trials, 1):
        fields = {field: value for field, value in run.items() if field == "X" or np.ndim(np.array(value, object)) < 2}
        (recording,) = _read_struct({key: fields}, name, settings, wanted)
        recording.tags.setdefault("run", str(number))
        recording.start, start = start, start + recording.length
        if n_empty := len(runs) - len(with_trials):
            recording.notes.append(f"{name} has {counted(n_empty, 'run')} with no trials, left out.")
        if recording.ch_names is None and not settings.ch_names:
            _name_competition_channels(recording)
        yield recording


def _name_competition_channels(recording: Recording) -> None:
    """BNCI's copies of BCIC-2a and 2b name no channels, and are known by their file names and sizes."""
    for competition in COMPETITIONS.values():
        labels = [*competition.electrodes, "EOG1", "EOG2", "EOG3"]
        is_named_alike = re.fullmatch(rf"{competition.letter}0\d[TE]", Path(recording.name).stem)
        if is_named_alike and (recording.signal.shape[-2], recording.sfreq) == (len(labels), 250):
            recording.ch_names, recording.origins["channels"] = labels, f"the description of {competition.title}"


def _read_struct(
    content: Struct, name: str, settings: DataSettings, wanted: Sequence[str] | None
) -> Iterator[Recording]:
    is_berlin = getattr(content.get("cnt"), "dtype", None) == np.int16 and "fs" in content.get("nfo", ())
    for recording in recordings_in(content, name, "data.mat", settings, wanted):
        if is_berlin:
            recording.scales = 0.1  # as that group's competition data are documented
        yield recording
