"""The account of one recording: which trials are faulty, which markers go unused, and where its facts came from."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from qeegnet.data.events import events_named
from qeegnet.data.preprocessing.cutting import Cuts
from qeegnet.data.preprocessing.filters import rate_ratio
from qeegnet.data.recording import Marker, Recording, is_bad
from qeegnet.data.settings import DataSettings
from qeegnet.errors import counted

REJECTION_MARKS = ("1023", "artifact")  # GDF's code for a rejected trial, and BNCI's flag


def faulty_trials(
    recording: Recording, cuts: Cuts, rows: np.ndarray, rates: tuple[float, float], settings: DataSettings
) -> dict[str, np.ndarray]:
    """For each fault, whether each of these trials has it."""
    names = {marker.name for marker in recording.markers}
    bad = {name for name in names if marks_as_bad(name, settings)}
    marks = [marker for marker in recording.markers if marker.name in bad]
    # A gap between a trial and its marker spoils the trial too, as it would start at the wrong time.
    starts, anchors = cuts.starts[rows], cuts.anchors[rows]
    first, end = np.minimum(starts, anchors), np.maximum(starts + cuts.n_times, anchors + 1)
    seams = np.round(np.array([gap.sample for gap in recording.gaps]) * rates[1] / rates[0])
    if settings.causal:  # a resampled sample belongs to the side of the stored one before it
        ratio = rate_ratio(*rates)
        seams = np.array([math.ceil(gap.sample * ratio) for gap in recording.gaps])
    return {
        "marked as bad": _overlapping(marks, starts, cuts.n_times, rates),
        "across a gap": np.searchsorted(seams, first, "right") < np.searchsorted(seams, end),
    }


def marks_as_bad(name: str, settings: DataSettings) -> bool:
    return is_bad(name) or bool(events_named(name, settings.bad_markers or []))


def _overlapping(marks: Sequence[Marker], starts: np.ndarray, n_times: int, rates: tuple[float, float]) -> np.ndarray:
    found, ratio = np.zeros(len(starts), bool), rates[1] / rates[0]
    for start, name, length in marks:
        end = start if name == "boundary" else start + length  # a boundary's length is that of what was cut out
        found |= (starts < end * ratio) & (starts + n_times > start * ratio)
    return found


def note_faults(
    recording: Recording, cuts: Cuts, rows: np.ndarray, rates: tuple[float, float], settings: DataSettings
) -> None:
    """Count the recording's gaps, and the trials that its authors rejected."""
    if recording.gaps:
        seconds = sum(gap.missing for gap in recording.gaps) / rates[0]
        missing = f", in which {seconds:.3g} s are missing" if seconds else ""
        recording.notes.append(f"{recording.name} has {counted(len(recording.gaps), 'gap')}{missing}.")
    if recording.markers and not settings.window:
        starts, labels = cuts.starts[rows].tolist(), cuts.labels[rows].tolist()
        if n_twice := len(set(zip(starts, labels, strict=True))) - len(set(starts)):
            recording.notes.append(
                f"{recording.name} marks {counted(n_twice, 'trial')} with two classes at once. Each is used under both."
            )
    for name in REJECTION_MARKS:
        marks = [marker for marker in recording.markers if marker.name == name and marker.length > 1]
        n_marked = int(_overlapping(marks, cuts.starts[rows], cuts.n_times, rates).sum())
        if n_marked and not events_named(name, [*(settings.bad_markers or []), *(settings.events or [])]):
            recording.notes.append(
                f"{recording.name} has {counted(n_marked, 'trial')} with the rejection mark {name}. "
                f"To drop such trials, add data.bad_markers={name}"
            )


def unused_markers(recording: Recording, settings: DataSettings) -> Counter[str]:
    counts = Counter(marker.name for marker in recording.markers)
    used = [*(settings.events or []), *(settings.bad_markers or [])]
    return Counter({name: n for name, n in counts.items() if not (is_bad(name) or events_named(name, used))})


def origins_of(recording: Recording, settings: DataSettings, named: bool) -> dict[str, list[str]]:
    """Where each fact that `prepare` shows came from."""
    stated = "the file headers" if settings.source == "files" else "the dataset"
    origins = {"rate": stated, "channels": stated if named else "their order, as they have no names"}
    origins |= {tag: stated for tag in ("subject", "session", "label") if tag in recording.tags}
    origins |= recording.origins
    markers = origins.pop("markers", "the annotations" if settings.source == "files" else stated)
    if "label" not in recording.tags and recording.markers:
        origins["label"] = markers
    return {fact: [origin] for fact, origin in origins.items()}
