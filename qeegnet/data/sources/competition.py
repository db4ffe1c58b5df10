"""BCI Competition IV 2a and 2b from the competition's own GDF files, under the names that MOABB gives them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

from qeegnet.data.competitions import COMPETITIONS, CUES, Competition
from qeegnet.data.readers.markers import UNKNOWN_CUE
from qeegnet.data.recording import Entry, Lazy, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.files import file_entry
from qeegnet.errors import InputError

_NEW_RUN = "32766"
_FILE = re.compile(r"([AB])(\d\d)(\d\d[TE]|[TE])\.gdf")


def list_gdf_files(settings: DataSettings) -> list[Entry]:
    """Those in data.path, or in a folder in it; nothing if there are none."""
    if settings.name not in COMPETITIONS or not settings.path:
        return []
    root, competition = Path(settings.path).expanduser(), COMPETITIONS[settings.name]
    entries = []
    for path in sorted(root.glob(f"{competition.letter}*.gdf")) or sorted(root.glob(f"*/{competition.letter}*.gdf")):
        if (match := _FILE.fullmatch(path.name)) and match[3] in competition.sessions:
            tags = {"subject": str(int(match[2])), "session": competition.sessions[match[3]]}
            entry = file_entry(path, path.name, tags, settings)
            read = partial(_read_runs, with_competition_names(entry), competition)
            entries.append(replace(entry, read=read, tag_origins=dict.fromkeys(tags, "the file names")))
    return entries


def with_competition_names(entry: Entry) -> Entry:
    """If the entry is one of the competitions' GDF files, with its electrodes and cues named."""
    match = _FILE.fullmatch(entry.paths[0].name)
    if match is None:
        return entry
    competition = next(found for found in COMPETITIONS.values() if found.letter == match[1])
    return replace(entry, read=lambda wanted: (_named(recording, competition) for recording in entry.read(None)))


def _named(recording: Recording, competition: Competition) -> Recording:
    electrodes, n_found = competition.electrodes, recording.signal.shape[0]
    if n_found != len(electrodes):
        raise InputError(
            f"{recording.name} has {n_found} EEG channels, and {competition.title} has {len(electrodes)}. "
            "Read it with data=files."
        )
    others = [label for label in recording.file_channels or [] if label not in (recording.ch_names or [])]
    markers = [marker._replace(name=CUES.get(marker.name, marker.name)) for marker in recording.markers]
    origins = recording.origins | {"channels": f"the description of {competition.title}"}
    return replace(
        recording,
        ch_names=electrodes,
        eeg=electrodes,
        file_channels=electrodes + others,
        markers=markers,
        origins=origins,
    )


def _read_runs(entry: Entry, competition: Competition, wanted: Sequence[str] | None) -> Iterator[Recording]:
    """2a's runs are filtered apart and numbered from 0, as through MOABB. For 2b, MOABB has one run a session."""
    (whole,) = entry.read(wanted)
    if any(marker.name == UNKNOWN_CUE for marker in whole.markers):
        raise InputError(
            f"{whole.name} hides its classes. Get the true labels from the competition's page of results, and put "
            f"true_labels/{Path(whole.name).stem}.mat beside it. Or leave its session out with data.sessions."
        )
    starts = [round(marker.sample) for marker in whole.markers if marker.name == _NEW_RUN and competition.letter == "A"]
    runs = [_part(whole, start, stop) for start, stop in pairwise(sorted({0, *starts, whole.length}))]
    for number, run in enumerate(run for run in runs if any(marker.name in CUES.values() for marker in run.markers)):
        yield replace(run, tags={"run": str(number)})


def _part(whole: Recording, start: int, stop: int) -> Recording:
    signal = Lazy((whole.signal.shape[0], stop - start), lambda first, end: whole.stretch(start + first, start + end))
    markers = [
        mark._replace(sample=mark.sample - start) for mark in whole.markers if start <= round(mark.sample) < stop
    ]
    return replace(whole, signal=signal, markers=markers, start=start, notes=list(whole.notes))
