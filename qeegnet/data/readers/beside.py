"""Gives a recording the events or labels that are kept in another file."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.events import events_among
from qeegnet.data.ids import as_text
from qeegnet.data.questions import Question, question
from qeegnet.data.readers.bids import is_bids
from qeegnet.data.readers.event_tables import NAMES, ONSETS, onset_column, table_markers
from qeegnet.data.readers.formats import stem_of
from qeegnet.data.readers.markers import UNKNOWN_CUE, label_names, marker_names, on_stored_samples, states
from qeegnet.data.readers.numpy_files import load_array
from qeegnet.data.readers.shared_tables import id_column, in_order_of_trials, own_rows, require_one_recording
from qeegnet.data.readers.table import TextTable, column_key, parse_table
from qeegnet.data.readers.table_files import table_text
from qeegnet.data.readers.unpacking import require_bounded
from qeegnet.data.readers.variables import Variables
from qeegnet.data.recording import Marker, Recording, is_bad
from qeegnet.data.settings import DataSettings
from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing

_FIRST_CUE = 769  # GDF's code for class 1; those of classes 2 to 4 follow
_CUES = {UNKNOWN_CUE, "769", "770", "771", "772"}
_OTHER_ONSET = re.compile(r".+(onset|started|starttime)(s|ms|samples?)?")  # such as `stim_onset`
_NOT_TABLES = re.compile(r".*(\.(fif|eve|edf|mat|npy)|-eve\.txt)", re.IGNORECASE)


def has_column(file: Path, column: str, settings: DataSettings) -> bool:
    if _NOT_TABLES.fullmatch(file.name):
        return False
    lines = table_text(file, str(file), settings.encoding, one_sheet=True).split("\n")[:20]
    return any(column_key(column) == column_key(cell) for line in lines for cell in re.split(r"[,;\t|]", line))


def add_labels(recording: Recording, path: Path, file: Path, settings: DataSettings, tags: Mapping[str, str]) -> None:
    """`file` belongs to the recording at `path`, which has these `tags`. Its events replace all markers but faults."""
    try:
        content = _read(file, path, recording, settings, tags)
    except (ForeignError, OSError) as error:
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


def labels_its_pulses(recording: Recording, file: Path, settings: DataSettings) -> bool:
    """Whether its markers are only 0 and 1, and the file lists a label for each 1."""
    counts = Counter(marker.name for marker in recording.markers)
    if set(counts) != {"0", "1"} or _NOT_TABLES.fullmatch(file.name):
        return False
    return len(table_text(file, str(file), settings.encoding, one_sheet=True).split()) - counts["1"] in (0, 1)


def has_own_labels(recording: Recording, settings: DataSettings) -> bool:
    """Whether the recording gives labelled trials with no help."""
    names = {marker.name for marker in recording.markers}
    if "label" in recording.tags:
        return True
    return UNKNOWN_CUE not in names and bool(events_among(names, settings.events or {}))


def _read(
    file: Path, path: Path, recording: Recording, settings: DataSettings, tags: Mapping[str, str]
) -> np.ndarray | tuple[list[Marker], str]:
    """A list of labels, or markers with their origin."""
    if file.suffix.lower() in (".mat", ".npy"):
        return _array_of_labels(file, recording, settings)
    if _NOT_TABLES.fullmatch(file.name):
        return _mne_markers(file, path, recording, settings), file.name
    text = table_text(file, str(file), settings.encoding, one_sheet=True)
    if (table := _with_header(text, file, ONSETS)) and not (recording.epoched and table.find(NAMES[:4])):
        if recording.epoched:
            return [], ""
        return _timed_events(table, path, recording, settings, tags)
    if table := _with_header(text, file, [settings.marker] if settings.marker else list(NAMES)):
        if not (recording.epoched or recording.markers) and _rename_onset(table):
            return _timed_events(table, path, recording, settings, tags)
        if len(table.rows) != recording.length:
            table, _ = own_rows(table, path, {**recording.tags, **tags})
        return _listed_labels(table, recording, settings)
    cells = [line.strip(' \t",;') for line in text.split("\n") if line.strip(' \t",;')]
    if not cells or any(re.search(r"[,;\t]|\d +\d", cell) for cell in cells):
        raise InputError(
            f'{file} needs a header line with "onset" and "label", and columns parted by commas, semicolons or tabs. '
            "Or else it needs one label on each line."
        )
    return label_names(cells)


def _timed_events(
    table: TextTable, path: Path, recording: Recording, settings: DataSettings, tags: Mapping[str, str]
) -> tuple[list[Marker], str]:
    file, n_rows = Path(table.name), len(table.rows)
    if is_bids(path):  # whose onsets are seconds at the stated rate, and whose tables each serve one recording
        settings = settings.with_changes(event_unit="s", sfreq=recording.sfreq)
    elif table.rows:
        if file.name.startswith(stem_of(path)):  # the sessions and runs in a recording's own table are parts of it
            tags = {tag: value for tag, value in tags.items() if tag == "subject"}
        table, chosen_by = own_rows(table, path, {**recording.tags, **tags})
        require_one_recording(table, onset_column(table), recording.name)
        if not table.rows:
            recording.notes.append(f"{file.name} has no row for {recording.name}.")
        if chosen_by:  # then the onsets count from the start of this part of a file, not of the whole
            recording = replace(recording, start=0)
    markers, columns = table_markers(table, recording, settings, _rate(recording, settings, file))
    share = f"; {len(table.rows)} of its {n_rows} rows" if len(table.rows) < n_rows else ""
    return markers, f"{file.name} ({columns}{share})"


def _rename_onset(table: TextTable) -> bool:
    """Give the usual name to a column such as `stim_onset`, and say whether there is one."""
    found = {name: match for name in table.header if (match := _OTHER_ONSET.fullmatch(column_key(name)))}
    if len(found) > 1:
        raise InputError(
            f'{table.name} has the times {listing(found)}. Rename the one that trials count from to "onset".'
        )
    for name, match in found.items():
        table.header[table.header.index(name)] = f"onset ({match[2]})" if match[2] else "onset"
    return bool(found)


def _listed_labels(table: TextTable, recording: Recording, settings: DataSettings) -> np.ndarray:
    """A row for each trial, cue or sample. Stored trials also take their ids from it, for want of their own."""
    table = in_order_of_trials(table)
    for tag in ("subject", "session", "run") if recording.epoched and len(table.rows) == recording.length else ():
        column = id_column(table, tag)
        if column and tag not in recording.tags and len(set(table.text(column))) > 1:
            if "" in table.text(column):
                raise InputError(f"{table.name} lacks the {tag} of some trials. Fill in the column {column}.")
            recording.tags[tag] = np.array(table.text(column))
            recording.origins[tag] = f"the column {column} of {Path(table.name).name}"
    column = next(name for spelling in (settings.marker, *NAMES) if spelling and (name := table.find([spelling])))
    return label_names(table.text(column))


def listed_subjects(file: Path, settings: DataSettings) -> tuple[str, ...]:
    """The subjects that a table with a label for each stored trial names, if they are several."""
    if _NOT_TABLES.fullmatch(file.name):
        return ()
    table = _with_header(table_text(file, str(file), settings.encoding, one_sheet=True), file, list(NAMES))
    column = id_column(table, "subject") if table else None
    subjects = tuple(dict.fromkeys(table.text(column))) if table and column else ()
    return subjects if len(subjects) > 1 else ()


def _with_header(text: str, file: Path, spellings: list[str]) -> TextTable | None:
    keys = set(map(column_key, spellings))
    lines = text.split("\n", 200)[:200]
    if not any(column_key(cell) in keys for line in lines for cell in re.split(r"[,;\t|]", line)):
        return None
    return parse_table(text, str(file), [spellings])


def _rate(recording: Recording, settings: DataSettings, file: Path) -> float:
    sfreq = settings.sfreq or recording.sfreq
    if sfreq is None:
        problem = f"{recording.name} does not say its rate, which {file.name} needs. Give it as data.sfreq=RATE."
        raise Question(problem, "data.sfreq=RATE", "data.sfreq=250")
    return sfreq


def _array_of_labels(file: Path, recording: Recording, settings: DataSettings) -> np.ndarray:
    if file.suffix.lower() == ".npy":
        variables = Variables(str(file), {"y": load_array(file, str(file))}, settings.numpy, "data.numpy")
    else:
        from pymatreader import read_mat

        from qeegnet.data.readers.several import flattened

        require_bounded(file, str(file))
        with foreign_call():
            content = read_mat(file)
        variables = Variables(str(file), flattened(content), settings.mat, "data.mat")
    lengths = {recording.length, sum(marker.name in _CUES for marker in recording.markers)}
    lengths.add(sum(marker.name == UNKNOWN_CUE for marker in recording.markers))
    key = next(iter(variables.arrays)) if len(variables.arrays) == 1 else variables.labels("", lengths, set())
    if key is None:
        raise InputError(f"{file} has no labels that fit {recording.name}. Name their variable as data.mat.labels.")
    return as_text(variables.label_vector(key, lengths))


def _mne_markers(file: Path, path: Path, recording: Recording, settings: DataSettings) -> list[Marker]:
    """MNE's events, or annotations such as a hypnogram."""
    import mne

    from qeegnet.data.readers.native import markers_of, quietly

    sfreq = _rate(recording, settings, file)
    with quietly():
        with foreign_call():
            raw = mne.io.read_raw_fif(path) if ".fif" in path.name.lower() and not recording.epoched else None
        if file.suffix.lower() == ".edf":
            start = _seconds_between(file, path) if path.suffix.lower() in (".edf", ".bdf") else 0.0
            with foreign_call():
                annotations = mne.read_annotations(file)
            return on_stored_samples(recording, markers_of(annotations, recording.sfreq or sfreq, start))
        if file.name.endswith("annot.fif"):
            with foreign_call():
                annotations = mne.read_annotations(file)
            start = 0.0 if raw is None else _start_of_annotations(annotations, raw, file, settings)
            return markers_of(annotations, recording.sfreq or sfreq, start)
        first = raw.first_samp if raw is not None else 0  # from which MNE counts the samples of its events
        with foreign_call():
            events = mne.read_events(file)
        return [Marker(float(sample - first), str(code)) for sample, _, code in events.tolist()]


def _start_of_annotations(annotations: Any, raw: Any, file: Path, settings: DataSettings) -> float:
    """With no date, annotations count from the first sample if made by hand, and from before it if saved from a Raw."""
    first = float(raw.first_time)
    if annotations.orig_time or not first or not len(annotations):
        return first
    if settings.event_unit:
        return first if settings.event_unit == "clock" else 0.0
    fitting = [
        start
        for start in (0.0, first)
        if start <= annotations.onset.min() <= annotations.onset.max() <= start + raw.duration
    ]
    if len(fitting) == 1:
        return fitting[0]
    readings = {
        "data.event_unit=clock": "times saved from raw.annotations",
        "data.event_unit=s": "seconds from the first sample",
    }
    raise question(
        f"{file.name} does not say where its times start, and its recording starts at {first:g} s.", readings
    )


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
        recording.markers = states(marker_names(labels, settings.events), settings)
        return
    markers = sorted(recording.markers)
    unknown = [i for i, marker in enumerate(markers) if marker.name == UNKNOWN_CUE]
    is_gdf = any(marker.name == "768" for marker in markers) or recording.name.lower().endswith(".gdf")
    every = [i for i, marker in enumerate(markers) if marker.name in _CUES or not (is_gdf or marker.name == "artifact")]
    if len(every) != len(labels):  # the pauses between pulses are markers only because data.events has a class 0
        every = [i for i in every if markers[i].name != "0"]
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
    recording.markers = [marker for i, marker in enumerate(markers) if marker.name != "0" or i in cues]
