"""Where in a recording its trials lie."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from qeegnet.data.events import classes_of
from qeegnet.data.questions import Question, as_list
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout
from qeegnet.errors import InputError, listing

MOST_TRIALS = 5_000_000  # of one recording


class Span(NamedTuple):
    """A stretch with one label, in samples at the final rate. `cue` counts markers or stored trials."""

    cue: int
    start: int
    stop: int
    label: str
    anchor: int | None = None  # the marker's sample, if `start` counts from it


class Cuts(NamedTuple):
    """Trials of `n_times` samples: each one's cue, first sample and label, and the sample that it is timed from.

    `delays` are the seconds from each one's cue to its first sample, if they are windows, and otherwise NaN.
    """

    cues: np.ndarray
    starts: np.ndarray
    labels: np.ndarray
    anchors: np.ndarray
    delays: np.ndarray
    n_times: int
    dropped: Counter[str]  # what would have been a trial, by reason


def plan_cuts(
    recording: Recording, rates: tuple[float, float], length: int, settings: DataSettings, trained: Layout | None
) -> Cuts:
    """Trials in a signal that was resampled between `rates` to `length` samples. Some may reach beyond it."""
    sfreq = rates[1]
    find_spans = _stored_spans if recording.epoched else _marked_spans
    found, window = find_spans(recording, rates, length, settings, trained)
    spans = found if recording.epoched else list({span[1:]: span for span in found}.values())
    dropped = Counter({"marked twice": len(found) - len(spans)})
    if recording.epoched:
        dropped["with a label that is not in data.events"] = recording.length - len(spans)
    if window is None:
        n_times = spans[0].stop - spans[0].start if spans else trial_samples(settings, sfreq, length)
        counts, step = np.ones(len(spans), int), 0.0
    else:
        n_times = round(window * sfreq)
        step = window_step(settings, sfreq, n_times)
        room = np.array([span.stop - span.start for span in spans]) - n_times
        counts = count_windows(room, step, settings.causal)
        dropped["shorter than data.window"] = int((counts == 0).sum())
    if counts.sum() > MOST_TRIALS:
        raise InputError(
            f"{recording.name} would give {counts.sum():,} trials, and the limit is {MOST_TRIALS:,}. "
            "Lengthen data.window or data.stride."
        )
    if n_times < 1:
        raise InputError(
            f"Trials would hold no sample at {sfreq:g} Hz. data.tmin, data.tmax and data.window are seconds."
        )
    cues, starts, labels = (
        np.repeat([getattr(span, name) for span in spans], counts) for name in ("cue", "start", "label")
    )
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = (starts + np.round(within * step)).astype(int)
    anchors = starts
    delays = (starts - np.repeat([span.anchor or 0 for span in spans], counts)) / sfreq + (recording.tmin or 0)
    if window is None:
        delays = np.full(len(starts), np.nan)
        anchors = np.array([span.start if span.anchor is None else span.anchor for span in spans], int)
    return Cuts(cues.astype(int), starts, labels.astype(str), anchors, delays, n_times, +dropped)


def resampled_onset(sample: float, ratio: float, causal: bool) -> int:
    """A marker's sample at the final rate. A stream knows only its nearest stored one, so a causal cut takes that."""
    return round((round(round(sample, 6)) if causal else sample) * ratio)


def window_step(settings: DataSettings, sfreq: float, n_times: int) -> float:
    """Samples from one window to the next. Each window's start is rounded."""
    return max(settings.stride * sfreq if settings.stride else n_times, 1)


def count_windows(room: np.ndarray, step: float, causal: bool) -> np.ndarray:
    """How many windows fit where there is `room` for the first to move by so many samples."""
    counts = room // step + 1
    if causal:  # a stream also gives the window that fits only once its start is rounded
        counts = counts + (np.round(counts * step) <= room)
    return np.maximum(counts, 0).astype(int)


def trial_samples(settings: DataSettings, sfreq: float, otherwise: int) -> int:
    return otherwise if settings.tmax is None else round((settings.tmax - (settings.tmin or 0)) * sfreq)


def with_trained_start(settings: DataSettings, trained: Layout | None) -> DataSettings:
    """Settings for cutting round markers. Without data.tmin, a trial starts where the model's stored trials did."""
    if settings.tmin is None and trained and trained.file_tmin:
        return settings.with_changes(tmin=trained.file_tmin)
    return settings


def _marked_spans(
    recording: Recording, rates: tuple[float, float], length: int, settings: DataSettings, trained: Layout | None
) -> tuple[list[Span], float | None]:
    sfreq, ratio = rates[1], rates[1] / rates[0]
    label, events = str(recording.tags.get("label", "")), settings.events or {}
    names = Counter(marker.name for marker in recording.markers if marker.name != "boundary")
    held = f"markers: {listing(f'{name} ({count})' for name, count in names.items())}" if names else "no markers"
    classes = classes_of(names, events, trained is not None)
    if classes:
        settings = with_trained_start(settings, trained)
    shift = round((settings.tmin or 0) * sfreq)

    if classes:
        if settings.tmax is None and not (settings.window or trained):
            raise Question(
                "Say where a trial ends, in seconds after its marker, such as data.tmax=4.",
                "data.tmax=SECONDS",
                "data.tmax=1",
            )
        fixed = trial_samples(settings, sfreq, trained.n_times if trained and not settings.window else 0)
        markers = sorted(recording.markers)
        onsets = np.array([resampled_onset(marker.sample, ratio, settings.causal) for marker in markers])
        pauses = [round(gap.sample * ratio) for gap in recording.gaps if gap.is_pause]
        ends = np.sort([*onsets, *pauses])
        following = np.append(ends, length)[np.searchsorted(ends, onsets, "right")]
        spans = []
        for cue, marker in enumerate(markers):
            if marker.name in classes:
                start = int(onsets[cue]) + shift
                end = onsets[cue] + round(marker.length * ratio) if marker.length > 1 else following[cue]
                stop = start + fixed if fixed else end
                spans.append(Span(cue, start, stop, label or classes[marker.name], int(onsets[cue])))
        return spans, settings.window

    if label and events:  # then the events rename or choose the files' labels
        renamed = classes_of([label], events, trained is not None)
        if not (renamed or trained):
            recording.notes.append(f'{recording.name} gives no trial: its label "{label}" is not in data.events.')
            return [], settings.window
        label = renamed.get(label, label)
    elif events and not trained:
        recording.notes.append(f"{recording.name} gives no trial: it has {held}, and none of data.events.")
        return [], settings.window
    elif events or (trained and trained.file_seconds):
        assert trained is not None
        recording.notes.append(
            f"{recording.name} has {held}{'; none is in data.events' if names else ''}. It is cut into windows."
            + ("" if names or not events else " If its events are in another file, name that as data.event_file.")
            + (" If the markers are the trials' cues, name them in data.events." if names and not events else "")
        )
        return [Span(0, 0, length, label)], trained.n_times / sfreq
    if not (label or trained):
        advice = "Say which mark a trial, with 'data.events={MARKER: CLASS}' and data.tmax=SECONDS."
        if not names:
            advice = "Name their column as data.marker, or their file as data.event_file."
        problem = f"{recording.name} has {held}. {advice} "
        problem += "Or take labels from the path, with {label} in data.pattern and data.window=SECONDS."
        raise Question(problem, f"data.events={as_list(list(names)[:20])}") if names else InputError(problem)
    if not (settings.window or settings.tmax):
        window = f"data.window={2 if length >= 4 * sfreq else round(length / sfreq / 2, 1) or 0.1:g}"
        raise Question(f"{recording.name} is continuous. Give the length of its windows, such as {window}.", window)
    stop = shift + trial_samples(settings, sfreq, length - shift)
    return [Span(0, shift, min(stop, length) if settings.window else stop, label)], settings.window


def _stored_spans(
    recording: Recording, rates: tuple[float, float], length: int, settings: DataSettings, trained: Layout | None
) -> tuple[list[Span], float | None]:
    sfreq, n_trials = rates[1], recording.length
    first, tmin = recording.tmin, settings.tmin
    if trained and trained.file_seconds is None:
        tmin = tmin or 0.0
    elif trained:
        first = first if first is not None and trained.file_tmin is not None else trained.file_tmin or 0.0
        tmin = (trained.file_tmin or 0.0) if tmin is None else tmin
    tmin = (first or 0.0) if tmin is None else tmin
    start = 0 if trained and first is None else round((tmin - (first or 0.0)) * sfreq)
    stop = length if settings.tmax is None else start + round((settings.tmax - tmin) * sfreq)

    if trained:
        # Trials with no time axis may have been cut already; MNE and MOABB include the end sample.
        as_stored = abs(recording.signal.shape[-1] / rates[0] - (trained.file_seconds or 0)) < 0.5 / rates[0]
        spare = range(max(1, round(sfreq / rates[0])) + 1)
        if recording.tmin is None and not as_stored and length - trained.n_times in spare:
            start, stop = 0, trained.n_times
        elif not settings.window and (first is None or settings.tmax is None):
            found, seconds = length - start, trained.n_times / sfreq
            if found - trained.n_times not in spare:
                raise InputError(
                    f"{recording.name} has trials of {found / sfreq:.4g} s. The model takes {seconds:.4g} s, "
                    f"which is {round(seconds * rates[0])} samples at {rates[0]:g} Hz."
                )
            stop = start + trained.n_times
    if start < 0 or stop > length or stop <= start:
        raise InputError(
            f"data.tmin, data.tmax: the trials of {recording.name} run from {first or 0:g} to "
            f"{(first or 0) + length / sfreq:g} s, which does not cover "
            f"{tmin:g} to {tmin + (stop - start) / sfreq:g} s."
        )

    labels = np.broadcast_to(recording.tags.get("label", ""), n_trials).tolist()
    classes = {name: name for name in labels}
    if settings.events:
        classes = {**(classes if trained else {}), **classes_of(labels, settings.events, trained is not None)}
    return [Span(i, start, stop, classes[name]) for i, name in enumerate(labels) if name in classes], settings.window
