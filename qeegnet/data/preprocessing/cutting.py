"""Where in a recording its trials lie."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from qeegnet.data.ids import id_key, natural_order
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


class Cuts(NamedTuple):
    """Trials of `n_times` samples: each one's cue, first sample and label."""

    cues: np.ndarray
    starts: np.ndarray
    labels: np.ndarray
    n_times: int


def event_of(name: str, events: Iterable[str]) -> str | None:
    """The event that a marker's name stands for: `Stimulus/S  1` is also `S1` and `1`."""
    keys = {id_key("".join(event.split())): event for event in events}
    forms = ["".join(form.split()) for form in (name, *name.split("/"))]
    forms += [form[1:] for form in forms if re.fullmatch(r"S\d+", form)]
    return next((keys[id_key(form)] for form in forms if id_key(form) in keys), None)


def require_events(settings: DataSettings, markers: set[str], every_class: bool) -> None:
    """Some class, or every class, must be marked somewhere. A class may have spare markers."""
    events = settings.events or {}
    found = {events[event] for name in markers if (event := event_of(name, events)) is not None}
    for event, name in events.items():
        if name and name not in found and (every_class or not found):
            hint = f"They have: {listing(natural_order(markers), 20)}." if markers else "They have no markers at all."
            raise InputError(f'data.events: no recording has the marker or label "{event}". {hint}')


def _classes(names: Iterable[str], events: Mapping[str, str], predicting: bool) -> dict[str, str]:
    """The class of each name that has one. In prediction, a class's own name marks it too."""
    events = {**{name: name for name in events.values() if name}, **events} if predicting else events
    found = {name: event_of(name, events) for name in set(names)}
    return {name: events[event] for name, event in found.items() if event is not None}


def plan_cuts(
    recording: Recording, rates: tuple[float, float], length: int, settings: DataSettings, trained: Layout | None
) -> Cuts:
    """Trials in a signal that was resampled between `rates` to `length` samples. Some may reach beyond it."""
    sfreq = rates[1]
    find_spans = _stored_spans if recording.epoched else _marked_spans
    spans, window = find_spans(recording, rates, length, settings, trained)
    if window is None:
        n_times = spans[0].stop - spans[0].start if spans else _samples(settings, sfreq, length)
        counts, step = np.ones(len(spans), int), 0.0
    else:
        n_times = round(window * sfreq)
        step = max(settings.stride * sfreq, 1) if settings.stride else n_times
        sizes = np.array([span.stop - span.start for span in spans])
        counts = np.maximum((sizes - n_times) // max(step, 1) + 1, 0).astype(int)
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
    return Cuts(cues.astype(int), (starts + np.round(within * step)).astype(int), labels.astype(str), n_times)


def _samples(settings: DataSettings, sfreq: float, otherwise: int) -> int:
    return otherwise if settings.tmax is None else round((settings.tmax - (settings.tmin or 0)) * sfreq)


def _marked_spans(
    recording: Recording, rates: tuple[float, float], length: int, settings: DataSettings, trained: Layout | None
) -> tuple[list[Span], float | None]:
    sfreq, ratio = rates[1], rates[1] / rates[0]
    label, events = str(recording.tags.get("label", "")), settings.events or {}
    shift = round((settings.tmin or 0) * sfreq)
    names = Counter(marker.name for marker in recording.markers if marker.name != "boundary")
    held = f"markers: {listing(f'{name} ({count})' for name, count in names.items())}" if names else "no markers"
    classes = _classes(names, events, trained is not None)

    if classes:
        if settings.tmax is None and not (settings.window or trained):
            raise InputError("Say where a trial ends, in seconds after its marker, such as data.tmax=4.")
        fixed = _samples(settings, sfreq, trained.n_times if trained and not settings.window else 0)
        markers = sorted(recording.markers)
        onsets = np.array([round(marker.sample * ratio) for marker in markers])
        following = np.append(onsets, length)[np.searchsorted(onsets, onsets, "right")]
        spans = []
        for cue, marker in enumerate(markers):
            if marker.name in classes:
                start = int(onsets[cue]) + shift
                end = onsets[cue] + round(marker.length * ratio) if marker.length > 1 else following[cue]
                spans.append(Span(cue, start, start + fixed if fixed else end, label or classes[marker.name]))
        return list({span[1:]: span for span in spans}.values()), settings.window  # a marker may be stored twice

    if label and events:  # then the events rename or choose the files' labels
        renamed = _classes([label], events, trained is not None)
        if not (renamed or trained):
            return [], settings.window
        label = renamed.get(label, label)
    elif events and not trained:
        return [], settings.window
    elif events or (trained and trained.file_seconds):
        assert trained is not None
        recording.notes.append(
            f"{recording.name} has {held}{'; none is in data.events' if names else ''}. It is cut into windows."
        )
        return [Span(0, 0, length, label)], trained.n_times / sfreq
    if not (label or trained):
        raise InputError(
            f"{recording.name} has {held}. Say which mark a trial, as in 'data.events={{MARKER: CLASS}}' data.tmax=4, "
            "or take labels from the path, with {label} in data.pattern and data.window=SECONDS."
        )
    if not (settings.window or settings.tmax):
        raise InputError(f"{recording.name} is continuous. Give the length of its windows, such as data.window=2.")
    stop = shift + _samples(settings, sfreq, length - shift)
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
        classes = {**(classes if trained else {}), **_classes(labels, settings.events, trained is not None)}
    return [Span(i, start, stop, classes[name]) for i, name in enumerate(labels) if name in classes], settings.window
