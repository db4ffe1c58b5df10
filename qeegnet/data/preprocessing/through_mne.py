"""The steps that MNE takes on a whole recording: the user's own cleaning, and interpolation."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import mne
import numpy as np

from qeegnet.data.channels import find_channels, matching_positions, standard_name, standard_names
from qeegnet.data.montage import body_signal
from qeegnet.data.preprocessing import conform
from qeegnet.data.preprocessing.digests import trace_of
from qeegnet.data.readers.native import markers_of
from qeegnet.data.recording import Gap, Lazy, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout
from qeegnet.errors import ForeignError, InputError, explain, foreign_call, listing
from qeegnet.memory import require_memory
from qeegnet.own_code import name_of, resolve

_PER_STORED = {"eeg": 1e6, "csd": 1e3}  # to microvolts, and a Laplacian to mV/m², which is of about their size
_FEWEST_SOURCES = 4


def cleaned(recording: Recording, sfreq: float, settings: DataSettings, layout: Layout | None) -> Recording:
    """After data.preprocess. The function's Raw is in volts, with the electrodes' standard names and places."""
    title = f"data.preprocess: {name_of(settings.preprocess)}"
    if recording.epoched:
        raise InputError(
            f"{title} takes a continuous recording, and {recording.name} is cut into trials. If they are clean "
            "already, add data.preprocess=none (in Python, preprocess=None)."
        )
    require_memory(40.0 * np.prod(recording.signal.shape), f"data.preprocess on {recording.name}", "Split the file.")
    function, (raw, trace) = (
        resolve(settings.preprocess or "", "data.preprocess"),
        _as_raw(recording, sfreq, settings, layout),
    )
    state = np.random.get_state()  # noqa: NPY002
    try:
        with foreign_call(), mne.use_log_level("ERROR"), warnings.catch_warnings(action="ignore"):
            np.random.seed(0)  # noqa: NPY002  # so that an ICA with no seed gives prediction what it gave training
            result = function(raw)
    except ForeignError as error:
        raise InputError(f"{title} fails on {recording.name}: {explain(error)}.") from error
    finally:
        np.random.set_state(state)  # noqa: NPY002
    if not isinstance(result, mne.io.BaseRaw):
        raise InputError(
            f"{title} gives {'nothing' if result is None else f'a {type(result).__name__}'}. End it with: return raw"
        )
    if recording.markers and not len(result.annotations):
        raise InputError(f"{title} has lost the annotations of {recording.name}. Keep them, with set_annotations.")
    kinds, rate = result.get_channel_types(), result.info["sfreq"]
    signal = result.get_data() * np.array([_PER_STORED.get(kind, 1e6) for kind in kinds])[:, None]
    skipped, ratio = result.first_samp, rate / sfreq
    gaps = [Gap(round(gap.sample * ratio - skipped), gap.missing * ratio) for gap in recording.gaps]
    return replace(
        recording,
        signal=signal,
        sfreq=rate,
        ch_names=list(result.ch_names),
        file_channels=list(result.ch_names),
        eeg=[name for name, kind in zip(result.ch_names, kinds, strict=True) if kind in _PER_STORED],
        scales=1.0,
        markers=[
            mark._replace(sample=round(mark.sample, 2))
            for mark in markers_of(result.annotations, rate, result.first_time)
        ],
        gaps=[gap for gap in gaps if 0 < gap.sample < signal.shape[1]],
        start=round(recording.start * ratio) + skipped,
        clock=None,
        bad=list(result.info["bads"]),
        stored_trace=trace if (rate, signal.shape[1]) == (sfreq, recording.length) else None,
        in_microvolts=True,
        all_signals=True,
    )


def _as_raw(
    recording: Recording, sfreq: float, settings: DataSettings, layout: Layout | None
) -> tuple[Any, np.ndarray]:
    """Also the trace of its EEG, by which the recording is known whatever the cleaning makes of it."""
    labels, eeg = recording.ch_names or [], conform.eeg_channels(recording)
    if layout is None:  # to refuse a name that is misspelt
        find_channels(settings.exclude or [], recording.file_channels or [], recording.name, "data.exclude")
    excluded = {row for found in matching_positions(settings.exclude or [], labels) for row in found}
    named = {row for found in matching_positions(settings.channels or [], labels) for row in found}
    kinds = {
        row: "eeg" if label in eeg else body_signal(label) or recording.kinds.get(label)
        for row, label in enumerate(labels)
    }
    kinds = {row: kind or "eeg" for row, kind in kinds.items() if kind in ("eeg", "eog", "ecg", "emg") or row in named}
    kinds = {
        row: kind
        for row, kind in kinds.items()
        if row not in excluded and (kind != "eeg" or labels[row] in eeg or row in named)
    }
    rows, of_eeg = list(kinds), [row for row, kind in kinds.items() if kind == "eeg"]
    if not of_eeg:
        raise InputError(f"{recording.name} holds no EEG channel to clean. Name its channels in data.channels.")
    signal = recording.stretch(0, recording.length)
    conform.require_finite(signal[rows], recording, rows, sfreq)
    unit = layout and replace(layout, amplitude=0.0)  # which is that of cleaned recordings
    found = conform.microvolt_scales(signal[of_eeg], recording, of_eeg, settings, unit)
    stated = np.broadcast_to(np.nan if settings.units else recording.scales, len(labels))
    scales = np.where(np.isnan(stated), np.median(found), stated)
    scales[of_eeg] = found
    names = standard_names([labels[row] for row in rows], recording.file_channels or [])
    with mne.use_log_level("ERROR"), warnings.catch_warnings(action="ignore"):
        info = mne.create_info(names, sfreq, list(kinds.values())).set_montage("standard_1005", on_missing="ignore")
        info["bads"] = [name for name, row in zip(names, rows, strict=True) if labels[row] in recording.bad]
        raw = mne.io.RawArray(signal[rows] * (1e-6 * scales[rows, None]), info)
        onsets, texts, lengths = zip(*recording.markers, strict=True) if recording.markers else ((), (), ())
        raw.set_annotations(mne.Annotations(np.divide(onsets, sfreq), np.divide(lengths, sfreq), texts))
    return raw, trace_of(signal[of_eeg])


def interpolated(recording: Recording, settings: DataSettings, needed: Sequence[str]) -> Recording:
    """With its bad channels rebuilt, and those of `needed` that it lacks. It is linear, and done as it is read."""
    labels, where = list(recording.ch_names or []), recording.name
    named = settings.interpolate if isinstance(settings.interpolate, list) else []
    wanted = [*needed, *named]
    lacking = list(
        dict.fromkeys(name for name, found in zip(wanted, matching_positions(wanted, labels), strict=True) if not found)
    )
    bad = {row for found in matching_positions(named, labels) for row in found}
    excluded = {row for found in matching_positions(settings.exclude or [], labels) for row in found}
    bad = (
        bad | {row for row, label in enumerate(labels) if label in recording.bad and label in (recording.eeg or [])}
    ) - excluded
    if not (targets := [*sorted(bad), *range(len(labels), len(labels) + len(lacking))]):
        return recording
    names, placed = [*standard_names(labels, recording.file_channels or []), *map(standard_name, lacking)], _places()
    if unplaced := [names[row] for row in targets if names[row] not in placed]:
        raise InputError(
            f"data.interpolate: {listing(unplaced)} of {where} has no place in the 10-05 system. Give it its "
            "electrode's name with data.rename, or leave it out with data.exclude."
        )
    sources = [
        row
        for row, label in enumerate(labels)
        if names[row] in placed and label in (recording.eeg or []) and row not in bad | excluded
    ]
    if len(sources) < max(_FEWEST_SOURCES, len(targets)):
        raise InputError(
            f"data.interpolate: {where} has {len(sources)} good electrodes with known places, too few to rebuild "
            f"{listing(names[row] for row in targets)}. Leave those out, or the recording."
        )
    scales = np.broadcast_to(recording.scales, len(labels))
    scales = np.append(scales, np.zeros(len(lacking)))
    scales[targets] = scales[sources[0]]
    weights = _spline_weights(*(tuple(names[row] for row in rows) for rows in (sources, targets)))
    weights = weights * np.nan_to_num(scales[sources] / scales[sources[0]], nan=1.0)

    def read(start: int, stop: int) -> np.ndarray:
        stored = recording.stretch(start, stop)
        signal = np.zeros((*stored.shape[:-2], len(names), stored.shape[-1]), np.result_type(stored, np.float32))
        signal[..., : len(labels), :] = stored
        signal[..., targets, :] = np.einsum("ts,...sn->...tn", weights, stored[..., sources, :])
        return signal

    recording.notes.append(f"Interpolated in {where}: {listing((names[row] for row in targets), 30)}.")
    shape = (*recording.signal.shape[:-2], len(names), recording.signal.shape[-1])
    every, eeg = [*(recording.file_channels or []), *lacking], [*(recording.eeg or []), *lacking]
    return replace(
        recording,
        signal=Lazy(shape, read),
        ch_names=labels + lacking,
        file_channels=every,
        eeg=eeg,
        scales=scales,
        bad=[],
    )


@lru_cache(maxsize=1)
def _places() -> frozenset[str]:
    with mne.use_log_level("ERROR"):
        return frozenset(mne.channels.make_standard_montage("standard_1005").ch_names)


@lru_cache(maxsize=16)
def _spline_weights(sources: tuple[str, ...], targets: tuple[str, ...]) -> np.ndarray:
    """(targets, sources): what MNE's splines make of a unit on each source. Rounded, so that machines agree."""
    with mne.use_log_level("ERROR"), warnings.catch_warnings(action="ignore"):
        info = mne.create_info([*sources, *targets], 1.0, "eeg").set_montage("standard_1005")
        info["bads"] = list(targets)
        units = mne.io.RawArray(np.eye(len(sources) + len(targets), len(sources)), info)
        return units.interpolate_bads().get_data()[len(sources) :].round(9)
