"""What sources and readers hand to the preprocessor."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

SOLE = "1"  # the subject, session or run of a recording that names none
_PAUSE = 100  # missing samples


class Marker(NamedTuple):
    """An event. Its times count samples, so they survive a corrected rate."""

    sample: float
    name: str
    length: float = 0.0


def is_bad(name: str) -> bool:
    """Whether a marker is an annotation that MNE calls bad, or one of EEGLAB's seams."""
    return name in ("boundary", "BAD", "EDGE boundary") or name.lower().startswith(("bad_", "bad "))


class Gap(NamedTuple):
    """A seam before `sample`, where `missing` samples were not recorded; 0 if their number is unknown."""

    sample: int
    missing: float = 0.0

    @property
    def is_pause(self) -> bool:
        """Whether what follows may be unrelated to what came before, which it is not after a lost packet."""
        return not 0 < self.missing < _PAUSE


class Lazy(NamedTuple):
    """A signal that is read when needed: `read(start, stop)` gives a new array of those trials or samples."""

    shape: tuple[int, ...]
    read: Callable[[int, int], np.ndarray]

    def whole(self) -> np.ndarray:
        return self.read(0, self.shape[0 if len(self.shape) == 3 else 1])


@dataclass
class Recording:
    """A file's numbers as they are stored, with whatever the file says about them."""

    name: str
    signal: np.ndarray | Lazy  # (chans, times), or (trials, chans, times)
    sfreq: float | None = None
    ch_names: list[str] | None = None  # of the signal's rows
    scales: np.ndarray | float = np.nan  # microvolts per stored number, by row; NaN where unstated
    file_channels: list[str] | None = None  # all in the file, if the signal holds only some
    eeg: list[str] | None = None  # those that are EEG; default: all that may be
    markers: list[Marker] = field(default_factory=list)
    tmin: float | None = None  # seconds from a trial's event to its first sample
    tags: dict[str, str | np.ndarray] = field(default_factory=dict)  # subject, session, run, label; or one per trial
    notes: list[str] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)  # files that reading turned out to depend on
    gaps: list[Gap] = field(default_factory=list)  # in order
    clock: np.ndarray | None = None  # each sample's time in seconds, if the file has one
    start: int = 0  # the samples of its file that come before it
    marker_candidates: list[str] = field(default_factory=list)  # other columns that hold all of data.events
    origins: dict[str, str] = field(default_factory=dict)  # where each fact came from, such as {"rate": "the header"}
    rate_doubt: str = ""  # why a column of times gave no rate
    band: tuple[float | None, float | None] | None = None  # in Hz, where MNE's objects and files state their filters
    rate_is_inferred: bool = False  # from a column of times
    has_true_clock: bool = False  # its times are evenly spaced, as those of arrival are not
    started: float | None = None  # in seconds since 1970
    bad: list[str] = field(default_factory=list)  # the channels that it marks so
    kinds: dict[str, str] = field(default_factory=dict)  # MNE's type of each channel, where the file states them
    stored_trace: np.ndarray | None = None  # of its samples before the user's cleaning; see `digests.trace_of`
    in_microvolts: bool = False  # whether its unit has been settled already
    all_signals: bool = False  # whether the caller vouches that no channel is a trigger or a counter

    @property
    def epoched(self) -> bool:
        return len(self.signal.shape) == 3

    @property
    def length(self) -> int:
        """Its trials or, if it is continuous, its samples."""
        return self.signal.shape[0 if self.epoched else 1]

    def stretch(self, start: int, stop: int) -> np.ndarray:
        if isinstance(self.signal, Lazy):
            return self.signal.read(start, min(stop, self.length))
        return self.signal[start:stop] if self.epoched else self.signal[:, start:stop]

    def elapsed(self, samples: np.ndarray) -> np.ndarray:
        """The places that these samples would have in the file if nothing were missing."""
        seams, missing = np.array(self.gaps).reshape(-1, 2).T
        return self.start + samples + np.append(0, np.cumsum(missing))[np.searchsorted(seams, samples, "right")]

    def stored(self, elapsed: np.ndarray) -> np.ndarray:
        """The inverse of `elapsed`. A moment within a gap becomes the last sample before it."""
        seams, missing = np.array(self.gaps).reshape(-1, 2).T
        lost, elapsed = np.append(0, np.cumsum(missing)), elapsed - self.start
        n_passed = np.searchsorted(seams + lost[1:] - 0.5, elapsed, "right")
        return np.minimum(elapsed - lost[n_passed], np.append(seams - 1, np.inf)[n_passed])


@dataclass(frozen=True)
class Entry:
    """Recordings that a source offers and has not yet read. `read` may skip channels that it is not asked for."""

    name: str
    read: Callable[[Sequence[str] | None], Iterable[Recording]]
    tags: dict[str, str] = field(default_factory=dict)
    paths: tuple[Path, ...] = ()  # the files that reading depends on
    inner_subjects: tuple[str, ...] = ()  # named inside the file, if `tags` has no subject
    origin: str = ""  # whatever else tells it from others of its name
    tag_origins: dict[str, str] = field(default_factory=dict)  # where each tag came from; default: the dataset
    notes: tuple[str, ...] = ()  # about the listing, such as the files that were passed over

    @property
    def subjects(self) -> tuple[str, ...]:
        return (self.tags["subject"],) if "subject" in self.tags else self.inner_subjects or (SOLE,)

    def recordings(self, wanted: Sequence[str] | None) -> Iterator[Recording]:
        """Tags from the path or a manifest overrule those inside a file."""
        for recording in self.read(wanted):
            origins = recording.origins | {tag: self.tag_origins.get(tag, "the dataset") for tag in self.tags}
            yield replace(recording, tags={**recording.tags, **self.tags}, origins=origins)
