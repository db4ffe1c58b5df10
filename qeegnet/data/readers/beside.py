"""Gives a recording the events or labels that are kept in another file."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np

from qeegnet.data.events import events_among
from qeegnet.data.ids import as_text
from qeegnet.data.readers.event_tables import NAMES, ONSETS, table_markers
from qeegnet.data.readers.markers import UNKNOWN_CUE, marker_names, on_stored_samples, states
from qeegnet.data.readers.numpy_files import load_array
from qeegnet.data.readers.table import TextTable, column_key, parse_table
from qeegnet.data.readers.table_files import table_text
from qeegnet.data.readers.unpacking import require_bounded
from qeegnet.data.readers.variables import Variables
from qeegnet.data.recording import Marker, Recording, is_bad
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, first_line

_FIRST_CUE = 769  # GDF's code for class 1; those of classes 2 to 4 follow
_CUES = {UNKNOWN_CUE, "769", "770", "771", "772"}
_NOT_TABLES = re.compile(r".*(\.(fif|eve|edf|mat|npy)|-eve\.txt)", re.IGNORECASE)


def has_column(file: Path, column: str, settings: DataSettings) -> bool:
    if _NOT_TABLES.fullmatch(file.name):
        return False
    lines = table_text(file, str(file), settings.encoding, one_sheet=True).split("\n")[:20]
    return any(column_key(column) == column_key(cell) for line in lines for cell in re.split(r"[,;\t|]", line))


def add_labels(recording: Recording, path: Path, file: Path, settings: DataSettings, is_bids: bool = False) -> None:
    """`file` belongs to the recording at `path`. Its events replace all markers but those of faults."""
    try:
        content = _read(file, path, recording, settings, is_bids)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # parsers fail on damaged files in every possible way
        raise InputError(f"{file} cannot be read as events or labels ({first_line(error)}). Check it.") from error
    if isinstance(content, np.ndarray):
        _add_label_list(recording, content, file, settings)
        return
    markers, origin = content
    if recording.epoched:
        recording.notes.append(f"{file.name} is not used, as {recording.name} is already cut into trials.")
        return
    recording.markers = markers + [
        marker for marker in recording.markers if is_bad(marker.name) and marker not in markers
    ]
    recording.origins["markers"], recording.marker_candidates = origin, []


def has_own_labels(recording: Recording, settings: DataSettings) -> bool:
    """Whether the recording gives labelled trials with no help."""
    names = {marker.name for marker in recording.markers}
    if "label" in recording.tags:
        return True
    return UNKNOWN_CUE not in names and bool(events_among(names, settings.events or {}))


def _read(
    file: Path, path: Path, recording: Recording, settings: DataSettings, is_bids: bool
) -> np.ndarray | tuple[list[Marker], str]:
    """A list of labels, or markers with their origin."""
    if file.suffix.lower() in (".mat", ".npy"):
        return _array_of_labels(file, recording, settings)
    if _NOT_TABLES.fullmatch(file.name):
        return _mne_markers(file, path, recording, _rate(recording, settings, file)), file.name
    text = table_text(file, str(file), settings.encoding, one_sheet=True)
    if (table := _with_header(text, file, ONSETS)) and not (recording.epoched and table.find(NAMES[:4])):
        if recording.epoched:
            return [], ""
        if is_bids:  # whose onsets are seconds at the stated rate
            settings = settings.with_changes(event_unit="s", sfreq=recording.sfreq)
        markers, columns = table_markers(table, recording, settings, _rate(recording, settings, file))
        return markers, f"{file.name} ({columns})"
    if table := _with_header(text, file, [settings.marker] if settings.marker else list(NAMES)):
        columns = next(name for spelling in (settings.marker, *NAMES) if spelling and (name := table.find([spelling])))
        return marker_names(table.text(columns))
    cells = [line.strip(' \t",;') for line in text.split("\n") if line.strip(' \t",;')]
    if not cells or any(re.search(r"[,;\t]|\d +\d", cell) for cell in cells):
        raise InputError(
            f'{file} needs a header line with "onset" and "label", and columns parted by commas, semicolons or tabs. '
            "Or else it needs one label on each line."
        )
    return marker_names(cells)


def _with_header(text: str, file: Path, spellings: list[str]) -> TextTable | None:
    keys = set(map(column_key, spellings))
    lines = text.split("\n", 200)[:200]
    if not any(column_key(cell) in keys for line in lines for cell in re.split(r"[,;\t|]", line)):
        return None
    return parse_table(text, str(file), [spellings])


def _rate(recording: Recording, settings: DataSettings, file: Path) -> float:
    sfreq = settings.sfreq or recording.sfreq
    if sfreq is None:
        raise InputError(
            f"{recording.name} does not say its rate, which {file.name} needs. Give it as data.sfreq=RATE."
        )
    return sfreq


def _array_of_labels(file: Path, recording: Recording, settings: DataSettings) -> np.ndarray:
    if file.suffix.lower() == ".npy":
        variables = Variables(str(file), {"y": load_array(file, str(file))}, settings.numpy, "data.numpy")
    else:
        from pymatreader import read_mat

        from qeegnet.data.readers.matlab import flattened

        require_bounded(file, str(file))
        variables = Variables(str(file), dict(flattened(read_mat(file))), settings.mat, "data.mat")
    lengths = {recording.length, sum(marker.name in _CUES for marker in recording.markers)}
    lengths.add(sum(marker.name == UNKNOWN_CUE for marker in recording.markers))
    key = next(iter(variables.arrays)) if len(variables.arrays) == 1 else variables.labels("", lengths, set())
    if key is None:
        raise InputError(f"{file} has no labels that fit {recording.name}. Name their variable as data.mat.labels.")
    return as_text(variables.label_vector(key, lengths))


def _mne_markers(file: Path, path: Path, recording: Recording, sfreq: float) -> list[Marker]:
    """MNE's events, or annotations such as a hypnogram."""
    import mne

    from qeegnet.data.readers.native import markers_of, quietly

    with quietly():
        raw = mne.io.read_raw_fif(path) if ".fif" in path.name.lower() and not recording.epoched else None
        if file.suffix.lower() == ".edf":
            start = _seconds_between(file, path) if path.suffix.lower() in (".edf", ".bdf") else 0.0
            return on_stored_samples(recording, markers_of(mne.read_annotations(file), recording.sfreq or sfreq, start))
        if file.name.endswith("annot.fif"):
            annotations = mne.read_annotations(file)
            start = raw.first_time if raw is not None and annotations.orig_time else 0.0
            return markers_of(annotations, recording.sfreq or sfreq, start)
        first = raw.first_samp if raw is not None else 0  # from which MNE counts the samples of its events
        return [Marker(float(sample - first), str(code)) for sample, _, code in mne.read_events(file).tolist()]


def _seconds_between(hypnogram: Path, path: Path) -> float:
    """From the start of a hypnogram to that of its recording, by their EDF headers."""
    starts = []
    for file in (hypnogram, path):
        with file.open("rb") as header:
            starts.append(datetime.strptime(header.read(184)[176:].decode(), "%H.%M.%S"))
    half_day = 12 * 3600  # dates are often blanked, so only the times of day are compared
    return ((starts[1] - starts[0]).total_seconds() + half_day) % (2 * half_day) - half_day


def _add_label_list(recording: Recording, labels: np.ndarray, file: Path, settings: DataSettings) -> None:
    """A label for each stored trial, for each sample, or for each of a competition's cues."""
    origin = file.name
    if len(labels) == recording.length and recording.epoched:
        recording.tags["label"], recording.origins["label"] = labels, origin
        return
    recording.origins["markers"] = origin
    if len(labels) == recording.length:
        recording.markers = states(marker_names(labels), settings)
        return
    markers = sorted(recording.markers)
    unknown = [i for i, marker in enumerate(markers) if marker.name == UNKNOWN_CUE]
    is_gdf = any(marker.name == "768" for marker in markers) or recording.name.lower().endswith(".gdf")
    every = [i for i, marker in enumerate(markers) if marker.name in _CUES or not (is_gdf or marker.name == "artifact")]
    cues = unknown if len(unknown) == len(labels) else every
    if len(cues) != len(labels):
        held = f"{recording.length} trials" if recording.epoched else f"{len(unknown or every)} cues"
        raise InputError(f"{file} has {len(labels)} labels, and {recording.name} has {held}. Do they belong together?")
    for i, label in zip(cues, labels.tolist(), strict=True):
        name = str(_FIRST_CUE + int(label) - 1) if is_gdf and label in ("1", "2", "3", "4") else label
        if is_gdf and markers[i].name not in (UNKNOWN_CUE, name):
            raise InputError(f"{file} contradicts the cues that {recording.name} shows. Do they belong together?")
        if markers[i].name == UNKNOWN_CUE or not unknown:
            markers[i] = markers[i]._replace(name=name)
    recording.markers = markers
