"""Predictions for a signal that arrives in chunks."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qeegnet.data.preprocessing.alignment import ENOUGH_TRIALS, RunningReference
from qeegnet.data.preprocessing.conform import filtered_as_in_training
from qeegnet.data.preprocessing.intake import Intake, Quality
from qeegnet.data.preprocessing.windows import LATEST_MARKER, Window, WindowCutter
from qeegnet.data.readers.markers import marker_names
from qeegnet.data.readers.picking import pick_channels
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, counted, listing
from qeegnet.inference.inputs import adjusted
from qeegnet.own_code import name_of
from qeegnet.stored.preprocessing import Preprocessing

log = logging.getLogger("qeegnet")

_PIECE = 512  # samples. A longer chunk is taken in pieces, so that memory does not grow with it
_PATIENCE = 30.0  # seconds with none of the model's markers, after which a note says so


@dataclass(frozen=True)
class Prediction:
    """What a `Stream` says about one window.

    Attributes
    ----------
    onset : float
        The window's start, in seconds from the stream's first sample. Missing samples count.
    probabilities : array of shape (classes,)
        In the order of the decoder's `classes`.
    prediction : str
        The most probable class.
    label : str
        The class of the window's marker; "" for a sliding window.
    rejected : bool
        Whether training would have dropped it, for `data.reject` or a bad marker.
    """

    onset: float
    probabilities: np.ndarray
    prediction: str
    label: str
    rejected: bool


class Member(NamedTuple):
    """One model of a decoder."""

    preprocessing: Preprocessing
    classify: Callable[[np.ndarray], np.ndarray]  # aligned trials to probabilities, in the order of the decoder's


class _Group(NamedTuple):
    """Members that share their trials."""

    members: list[Member]
    settings: DataSettings
    reference: RunningReference | None


class Stream:
    """Takes a signal in chunks, and predicts the windows that they complete. Get one from `Decoder.stream`.

    Attributes
    ----------
    calibrating : bool
        Whether windows still go into the calibration, and give no prediction.

    Examples
    --------
    >>> stream = qeegnet.load("best.ckpt").stream()  # doctest: +SKIP
    >>> for prediction in stream.push(samples, markers=[(1.5, "target")]):  # doctest: +SKIP
    ...     print(prediction.onset, prediction.probabilities)
    """

    def __init__(
        self, members: Sequence[Member], classes: Sequence[str], changes: Mapping[str, Any], calibrate: float | None
    ) -> None:
        self._classes, self._n_members = classes, len(members)
        self._groups = _grouped(members, changes, calibrate)
        self._layout = members[0].preprocessing.layout
        self._calibration, self.calibrating = calibrate or 0.0, calibrate is not None
        self._intake: Intake | None = None
        self._cutters: list[WindowCutter] = []
        self._unpaired: dict[tuple[int, int], dict[int, Window]] = {}  # each group's window, until all have theirs
        self._n_markers = self._n_pushed = self._n_notes = 0
        self._takes_markers = bool(self._groups[0].settings.events)
        self._names_seen: set[str] | None = set() if self._takes_markers else None  # until the first trial

    def push(self, samples: Any, markers: Iterable[Sequence[Any]] | None = ()) -> list[Prediction]:
        """Add the next samples, and predict the windows that they complete.

        Parameters
        ----------
        samples : array of shape (chans, n)
            In microvolts, at the rate and in the channel order of the training files; any number of them. A sample
            that is NaN, infinite or masked on one of the model's channels counts as lost, and no window spans it.
        markers : list of (seconds, name) or (seconds, name, duration)
            Their times count from the stream's first sample. They may come early, or up to ten seconds late.

        Returns
        -------
        list of Prediction
            One for each window that these samples complete.

        Examples
        --------
        >>> [prediction.onset for prediction in stream.push(samples)]  # doctest: +SKIP
        [0.0, 0.25, 0.5]
        """
        samples = _as_samples(samples)
        intake = self._intake or self._connect(self._describe_array(len(samples)))
        if len(samples) != (n_chans := len(intake.source.ch_names or [])):
            raise InputError(
                f"The stream began with {counted(n_chans, 'channel')}, and these samples have the shape "
                f"{samples.shape}. Give them as (channels, times)."
            )
        for marker in [_as_marker(item, intake.sfreq) for item in (() if markers is None else markers)]:
            self._mark(marker)
        predictions = [] if samples.size else self._predict()
        for start in range(0, samples.shape[1], _PIECE):
            for stretch in intake.take(samples[:, start : start + _PIECE]):
                for cutter in self._cutters:
                    cutter.append(stretch)
            predictions += self._predict()
        self._n_pushed += samples.shape[1]
        self._say_notes(intake)
        return predictions

    def skip(self, n_samples: int) -> None:
        """Say that samples were lost before the next push. It is the same as pushing so many that are NaN.

        Parameters
        ----------
        n_samples : int
            How many, or 0 if that is unknown.

        Examples
        --------
        >>> stream.skip(12)  # doctest: +SKIP
        """
        if not (n_samples >= 0 and float(n_samples).is_integer()):
            raise InputError(f"skip takes the number of lost samples, or 0 if it is unknown, and not {n_samples}.")
        if self._intake is None:
            raise InputError("A stream starts with its first sample. Push some before you skip any.")
        self._intake.lose(n_samples)

    @property
    def dropped(self) -> Counter[str]:
        """The windows that gave no prediction, by reason, such as "across a gap"."""
        dropped = Counter[str]()
        for cutter in self._cutters:
            dropped |= cutter.dropped
        return dropped

    @property
    def quality(self) -> dict[str, Quality]:
        """For each channel, its size over the last second, and whether that is good, flat, noisy or missing."""
        return self._intake.quality() if self._intake else {}

    def _describe_array(self, n_chans: int) -> Recording:
        settings = self._groups[0].settings
        source = Recording("The stream", np.empty((n_chans, 0)), scales=1.0)
        if settings.ch_names and len(settings.ch_names) == n_chans:
            source.ch_names = pick_channels(settings.ch_names, source.name, settings, None).labels
        return source

    def _connect(self, source: Recording) -> Intake:
        """Hold the channels and the rate of `source` against the models. It happens once, before the first sample."""
        models = [(group.settings, group.members[0].preprocessing.layout) for group in self._groups]
        intake = Intake(source, models)
        self._cutters = [
            WindowCutter(
                filtered_as_in_training(intake.source, settings, layout, intake.sfreq),
                layout,
                intake.sfreq,
                rows,
                source.name,
            )
            for (settings, layout), rows in zip(models, intake.rows, strict=True)
        ]
        if self._layout.file_seconds is not None:
            intake.source.notes.append(
                "The model learnt from stored trials, each filtered by itself. A stream is filtered as a whole, so "
                "check the model on a continuous recording."
            )
        self._intake = intake
        return intake

    def _mark(self, marker: Marker) -> None:
        if self._names_seen is not None and len(self._names_seen) < 100:
            self._names_seen.add(marker.name)
        for cutter in self._cutters:
            cutter.mark(self._n_markers, marker)
        self._n_markers += 1

    def _predict(self) -> list[Prediction]:
        complete = self._complete_windows()
        if complete:
            self._names_seen = None
        complete = [windows for windows in complete if not self._calibrates(windows)]
        if not complete:
            return []
        total = np.zeros((len(complete), len(self._classes)))
        for group, windows in zip(self._groups, zip(*complete, strict=True), strict=True):
            reference = group.reference
            X = np.stack([reference.whiten(w.trial, w.rejected) if reference else w.trial for w in windows])
            for member in group.members:
                total += member.classify(X)
        return [
            Prediction(first.onset, probabilities, self._classes[probabilities.argmax()], first.label, first.rejected)
            for (first, *_), probabilities in zip(complete, total / self._n_members, strict=True)
        ]

    def _complete_windows(self) -> list[list[Window]]:
        """For each window that all groups have cut by now, the version of each."""
        complete = []
        for i, cutter in enumerate(self._cutters):
            for window in cutter.cut():
                found = self._unpaired.setdefault(window.key, {})
                found[i] = window
                if len(found) == len(self._cutters):
                    complete.append([found[j] for j in range(len(found))])
                    del self._unpaired[window.key]
        if complete:  # what is left from long before was dropped by some group
            oldest = complete[-1][0].onset - 2 * LATEST_MARKER
            self._unpaired = {
                key: found for key, found in self._unpaired.items() if max(w.onset for w in found.values()) > oldest
            }
        return complete

    def _calibrates(self, windows: list[Window]) -> bool:
        """Whether the window goes into the calibration, which ends once it has its seconds and enough windows."""
        if not self.calibrating:
            return False
        aligned = [(group.reference, w) for group, w in zip(self._groups, windows, strict=True) if group.reference]
        end = windows[0].onset + self._layout.n_times / self._layout.sfreq
        if end > self._calibration + 1e-9 and all(reference.count >= ENOUGH_TRIALS for reference, _ in aligned):
            for reference, _ in aligned:
                reference.fixed = reference.whitener()
            self.calibrating = False
            return False
        for reference, window in aligned:
            if not window.rejected:
                reference.add(window.trial)
        return True

    def _say_notes(self, intake: Intake) -> None:
        notes = intake.source.notes
        if self._names_seen is not None and self._n_pushed > _PATIENCE * intake.sfreq:
            others = f" The markers so far are {listing(sorted(self._names_seen))}." if self._names_seen else ""
            notes.append(
                f"No trial in {_PATIENCE:g} s: the model waits for the markers "
                f"{listing(self._groups[0].settings.events or {})}.{others} Name others as data.events, or give a "
                "stride for sliding windows."
            )
            self._names_seen = None
        if len(notes) > self._n_notes:
            notes[:] = dict.fromkeys(notes)
            for note in notes[self._n_notes :]:
                log.warning(note)
            self._n_notes = len(notes)


def _grouped(members: Sequence[Member], changes: Mapping[str, Any], calibrate: float | None) -> list[_Group]:
    if calibrate is not None and not 0 < calibrate < math.inf:
        raise InputError(f"A calibration takes a number of seconds above 0, and not {calibrate}.")
    groups: list[_Group] = []
    for member in members:
        trained = member.preprocessing
        if calibrate is not None:
            trained.require_alignment()
        if alike := [group for group in groups if group.members[0].preprocessing.prepares_like(trained)]:
            alike[0].members.append(member)
            continue
        reference = RunningReference() if calibrate else trained.new_reference()
        aligns = trained.data.align == "euclidean"
        groups.append(_Group([member], _stream_settings(trained, changes), reference if aligns else None))
    if len({_pace(group.settings) for group in groups}) > 1:
        raise InputError("The ensemble's models would cut different windows. Give one stride for all.")
    return groups


def _stream_settings(trained: Preprocessing, changes: Mapping[str, Any]) -> DataSettings:
    """Settings that have events if windows are cut round markers, and a window if they slide."""
    if trained.data.preprocess:
        raise InputError(
            f"This model cleans with {name_of(trained.data.preprocess)} (data.preprocess), which sees a whole "
            "recording, and so cannot run on a live signal. Train one without it."
        )
    if isinstance(changes.get("interpolate") or trained.data.interpolate, list) or changes.get("interpolate"):
        raise InputError(
            "A live signal's channels are not interpolated. Train with data.exclude in place of data.interpolate."
        )
    if not trained.data.causal:
        raise InputError(
            "This model's filters look forward in time, so a live signal cannot give the numbers that it was tested "
            "with. Train it with data.causal=true."
        )
    if trained.data.unit == "subject":
        raise InputError("This model predicts whole subjects, not windows. Train it with data.unit=trial.")
    settings = adjusted(trained, changes)
    windows_have_no_end = settings.window and settings.tmax is None  # a state lasts until a marker that is yet to come
    if settings.events and not (changes.get("stride") or windows_have_no_end):
        return settings
    counts_from_start = settings.window and not settings.events and trained.layout.file_seconds is None
    window = settings.window or trained.layout.n_times / trained.layout.sfreq
    return settings.with_changes(events=None, window=window, tmin=settings.tmin if counts_from_start else None)


def _pace(settings: DataSettings) -> tuple[bool, float | None]:
    return bool(settings.events), settings.window and (settings.stride or settings.window)


def _as_samples(samples: Any) -> np.ndarray:
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("The samples' rows differ in length. Give an array of (channels, times).") from None
    if array.ndim != 2 or array.dtype.kind not in "fiu":
        raise InputError(
            f"Samples must be real numbers as (channels, times), not {array.dtype} of shape {array.shape}. "
            "Give a single one as sample[:, None]."
        )
    if np.ma.is_masked(samples):
        return np.where(np.ma.getmaskarray(samples), np.nan, array)
    return array


def _as_marker(item: Any, sfreq: float) -> Marker:
    try:
        seconds, name, duration = item if len(item) == 3 else (*item, 0.0)
        if isinstance(item, str) or not math.isfinite(seconds + duration):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f'A marker is (seconds, name), such as (1.5, "target"), and not {item!r}.') from None
    # Rounding brings a time that was computed from a sample's number back onto that sample.
    return Marker(round(float(seconds) * sfreq, 6), marker_names([name], [str(name)]).item(), float(duration) * sfreq)
