"""What a decoder accepts: paths, MNE objects and arrays, with settings that say how to read them."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.preprocessing.cutting import with_trained_start
from qeegnet.data.readers.arrays import from_arrays
from qeegnet.data.readers.formats import is_folder_recording
from qeegnet.data.readers.label_files import named_label_file
from qeegnet.data.recording import Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.competition import with_competition_names
from qeegnet.data.sources.erpbci import name_flashes
from qeegnet.data.sources.files import existing, file_entry, path_tags
from qeegnet.data.sources.physionet import name_tasks
from qeegnet.errors import InputError, listing
from qeegnet.schema import Role
from qeegnet.stored.preprocessing import Preprocessing

# These describe the new recording. All other settings under `data` are part of the model.
ADJUSTABLE = DataSettings.names_with(Role.SELECTION | Role.FACT | Role.READING | Role.EVENTS | Role.CUT)
_MARKER_NAMES = {"erpbci": name_flashes, "physionet": name_tasks}  # for the raw files of these datasets


def adjusted(trained: Preprocessing, changes: Mapping[str, Any]) -> DataSettings:
    """The training's settings, with the changes that a new recording calls for."""
    stored = trained.data
    if not changes:
        return stored
    settings = DataSettings.parse(stored.plain() | dict(changes), "data.")
    may_vote = "subject" not in (settings.unit, stored.unit)  # any model of windows can
    for name in changes.keys() - {"unit"} if may_vote else changes:
        if name not in ADJUSTABLE and getattr(settings, name) != getattr(stored, name):
            raise InputError(
                f"data.{name} is fixed by the checkpoint. Prediction can change: {listing(ADJUSTABLE, 30)}."
            )
    if "tmin" in changes and "tmax" not in changes and stored.tmax is not None:
        old, new = (with_trained_start(data, trained.layout).tmin or 0 for data in (stored, settings))
        settings = settings.with_changes(tmax=stored.tmax - old + new)
    windows_asked = not stored.window and (settings.window or settings.stride) and "events" not in changes
    if windows_asked or (stored.events and not settings.events):
        window = settings.window or trained.layout.n_times / trained.layout.sfreq
        return settings.with_changes(events=None, tmin=None, tmax=None, window=window)
    return settings


def entries_of(data: Any, settings: DataSettings, trained: Preprocessing, given: Collection[str] = ()) -> list[Entry]:
    """`given` are the settings that the user has named. Code that only the checkpoint names needs their trust."""
    items = data if isinstance(data, list | tuple) and data and all(map(_is_recording, data)) else [data]
    has_paths = any(isinstance(item, str | os.PathLike) for item in items)
    trained.require_trust({"preprocess", *["reader"] * has_paths} - set(given))
    entries = [_entry(item, settings, trained) for item in items]
    for i, entry in enumerate(entries):  # in a cohort, each counts as a subject
        if settings.unit == "subject" and "subject" not in entry.tags and not entry.inner_subjects:
            entries[i] = replace(entry, tags=entry.tags | {"subject": entry.name if entry.paths else str(i + 1)})
    return entries


def _is_recording(item: Any) -> bool:
    return isinstance(item, str | os.PathLike) or hasattr(item, "get_channel_types")


def _entry(item: Any, settings: DataSettings, trained: Preprocessing) -> Entry:
    if isinstance(item, str | os.PathLike):
        path = existing(Path(item).expanduser())
        if path.is_dir() and not (is_folder_recording(path) or settings.reader):
            raise InputError(f"{path} is a folder. Name the recordings in it, such as {path / '*.edf'}.")
        if (
            settings.event_file
            and settings.event_file == trained.data.event_file
            and not _has_event_file(path, settings)
        ):
            settings = settings.with_changes(event_file=None)  # the new recording keeps its events in another way
        entry = file_entry(path, os.fspath(item), path_tags(path, settings.pattern), settings)
        if translate := _MARKER_NAMES.get(settings.source):
            return replace(entry, read=lambda wanted: map(translate, entry.read(wanted)))
        return with_competition_names(entry) if settings.source == "moabb" else entry
    if _is_recording(item):
        from qeegnet.data.readers.native import from_mne

        name = f"The {type(item).__name__}"
        return Entry(name, lambda wanted: [from_mne(item, name, wanted, settings)])
    recording = _from_array(item, settings, trained)
    return Entry(recording.name, lambda wanted: [recording])


def _has_event_file(path: Path, settings: DataSettings) -> bool:
    return bool(named_label_file(path, settings.event_file or "", path_tags(path, settings.pattern), Path()))


def _from_array(item: Any, settings: DataSettings, trained: Preprocessing) -> Recording:
    """(trials, chans, times), or (chans, times): one trial if it is that short, else a continuous recording."""
    array, layout = np.asarray(item), trained.layout
    recording = from_arrays("The array", {"X": array[None] if array.ndim == 2 else array})
    seconds = (array.shape[-1] - 1.5) / (settings.sfreq or layout.file_sfreq)
    if array.ndim == 2 and seconds > max(layout.n_times / layout.sfreq, layout.file_seconds or 0):
        recording.signal = recording.stretch(0, 1)[0]
    return recording
