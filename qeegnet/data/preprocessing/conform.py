"""Holds a recording to the run's channels, and finds its true rate and unit."""

import math
import re
from dataclasses import replace

import numpy as np

from qeegnet.data.channels import (
    channel_key,
    find_channels,
    matching_positions,
    numbered_names,
    shared_reference,
    standard_names,
)
from qeegnet.data.montage import is_site, kind_of_non_signal, likely_eeg
from qeegnet.data.preprocessing.plausibility import is_usual, require_likely_rate, require_one_kind
from qeegnet.data.questions import Question
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout
from qeegnet.data.units import LARGEST, MICROVOLTS, amplitudes, find_scale, typical
from qeegnet.errors import InputError, counted, listing

_NO_SIGNAL = re.compile(
    r"(time|label|marker|class|event|trigger|stim|sti |status|"
    r"subject|session|trial|epoch|index|unused|sample|date).*|run|t",
    re.IGNORECASE,
)


def reference_channels(settings: DataSettings) -> list[str]:
    return [] if settings.reference in (None, ["average"]) else list(settings.reference or [])


def wanted_channels(settings: DataSettings, layout: Layout | None) -> list[str] | None:
    """The channels that a reader must load; None for all that are EEG."""
    names = settings.channels if layout is None else layout.ch_names if layout.named else layout.file_channels
    return None if names is None else [*names, *reference_channels(settings)]


def name_channels(recording: Recording, settings: DataSettings, layout: Layout | None) -> Recording:
    """Fill in `ch_names`, `file_channels` and `eeg`. Channels with no names go by their position."""
    n_chans, names = recording.signal.shape[-2], recording.ch_names
    if names is None and settings.ch_names:
        names, recording.origins["channels"] = settings.ch_names, "data.ch_names"
        if len(names) != n_chans:
            raise InputError(f"data.ch_names has {len(names)} names, and {recording.name} has {n_chans} channels.")
    elif layout and (names is None or not layout.named):
        if names is not None and names != layout.file_channels:
            recording.notes.append("The training files name no channels, so channels are matched by position.")
        orders = (layout.file_channels, layout.file_eeg, layout.ch_names)
        names = next((order for order in orders if len(order) == n_chans), None)
        if names is None:
            raise InputError(
                f"{recording.name} has {counted(n_chans, 'channel')}, which can only be matched by position to the "
                f"{len(layout.file_eeg)} of the training files ({listing(layout.file_eeg)}). "
                "Check that its axes are (trials, channels, times), or name its channels with data.ch_names."
            )
        recording = replace(recording, file_channels=None, eeg=None)
    names = names or numbered_names(n_chans)
    eeg = likely_eeg(names) if recording.eeg is None else recording.eeg
    return replace(recording, ch_names=names, file_channels=recording.file_channels or names, eeg=eeg)


def choose_channels(recording: Recording, settings: DataSettings) -> list[str]:
    """The run's channels, from its first recording and in that file's order."""
    labels = recording.file_channels or []
    present = [name for name in settings.exclude or [] if not recording.in_microvolts]  # or they have gone already
    excluded = {labels[i] for i in find_channels(present, labels, recording.name, "data.exclude")}
    if settings.channels:
        positions = find_channels(settings.channels, labels, recording.name, "data.channels")
        chosen = [labels[i] for i in sorted(set(positions)) if labels[i] not in excluded]
    else:
        not_signals = _not_signals(recording)
        recording.eeg = eeg = [label for label in recording.eeg or [] if label not in not_signals]
        references = set(map(channel_key, standard_names(reference_channels(settings), labels)))
        chosen = [
            label
            for label, name in zip(eeg, standard_names(eeg, labels), strict=True)
            if (len(references) > 1 or channel_key(name) not in references) and label not in excluded
        ]
        if not (chosen or excluded):
            raise InputError(
                f"{recording.name} holds no EEG channel, only {listing(labels)}. "
                "To use such channels anyway, name them in data.channels."
            )
        if settings.exclude is None:
            require_one_kind(recording, chosen)
        others = [
            label for label in labels if label not in {*eeg, *excluded} and not _goes_without_saying(label, settings)
        ]
        if others:
            described = [f"{label} ({not_signals[label]})" if label in not_signals else label for label in others]
            recording.notes.append(
                f"Left out as not EEG: {listing(described, 40)}. To use one, name it in data.channels."
            )
    if not chosen:
        raise InputError(f"data.exclude leaves no channel of {recording.name}. Leave out fewer.")
    if reference := shared_reference(labels):
        recording.notes.append(f"The channels share the reference {reference}, which is dropped from their names.")
    return standard_names(chosen, labels)


def eeg_channels(recording: Recording) -> list[str]:
    """Those that are EEG by their names, and that their samples do not show to be something else."""
    not_signals = _not_signals(recording)
    return [label for label in recording.eeg or [] if label not in not_signals]


def _goes_without_saying(label: str, settings: DataSettings) -> bool:
    """Whether its name says that it holds times, labels or ids."""
    return label == settings.marker or bool(_NO_SIGNAL.fullmatch(label.strip()))


def note_bad_channels(recording: Recording, rows: list[int]) -> None:
    if bad := [label for row in rows if (label := (recording.ch_names or [])[row]) in recording.bad]:
        recording.notes.append(f"{recording.name} marks {listing(bad)} as bad. See data.interpolate and data.exclude.")


def _not_signals(recording: Recording) -> dict[str, str]:
    """Among channels that name no electrode, those whose samples show a trigger, a counter or nothing at all."""
    eeg = recording.eeg or []
    rows = {label: row for row, label in enumerate(recording.ch_names or []) if label in eeg and not is_site(label)}
    if recording.all_signals or not rows:
        return {}
    size = 2 if recording.epoched else 2048
    pieces: list[np.ndarray] = []
    kinds: dict[str, str] = {}
    for start in np.unique(np.linspace(0, max(recording.length - size, 0), 5).astype(int)).tolist():
        piece = recording.stretch(start, start + size)
        pieces.append(piece if recording.epoched else piece[None])
        samples = np.concatenate(pieces)
        kinds = {label: kind for label, row in rows.items() if (kind := kind_of_non_signal(samples[:, row]))}
        if not kinds:  # the usual case, for which the start of the file is enough
            break
    return kinds if len(kinds) < len(eeg) else {}


def true_rate(
    recording: Recording, settings: DataSettings, trained: Layout | None, study: Layout | None = None
) -> float:
    """The rate that the user gives, or that the training files proved to have, or that the file states.

    One that is only inferred gives way to that of the `study`, unless they clearly differ.
    """
    if settings.sfreq:
        overruled = recording.sfreq not in (None, settings.sfreq)
        recording.origins["rate"] = f"data.sfreq, in place of {recording.sfreq:g} Hz" if overruled else "data.sfreq"
        return settings.sfreq
    if recording.rate_is_inferred and recording.sfreq and not (trained and recording.sfreq == trained.stated_sfreq):
        if study and not is_usual(recording.sfreq) and 0.85 < recording.sfreq / study.file_sfreq < 1.03:
            recording.notes.append(
                f"The times of {recording.name} give {recording.sfreq:g} Hz. It is read at {study.file_sfreq:g} Hz, as "
                "the other files are."
            )
            return study.file_sfreq
        require_likely_rate(recording, recording.sfreq)
    if trained and recording.sfreq in (None, trained.stated_sfreq):
        if recording.sfreq not in (None, trained.file_sfreq):
            recording.notes.append(
                f"Files that state {recording.sfreq:g} Hz are read at {trained.file_sfreq:g} Hz, as in training."
            )
        return trained.file_sfreq
    if recording.sfreq is None:
        fix = recording.rate_doubt or "Give it in Hz, as data.sfreq=RATE."
        raise Question(f"{recording.name} does not say its sampling rate. {fix}", "data.sfreq=RATE", "data.sfreq=250")
    if not 1 <= recording.sfreq <= 100_000:
        raise InputError(f"{recording.name} states a rate of {recording.sfreq:g} Hz. Give the true one as data.sfreq.")
    return float(recording.sfreq)


def channel_rows(recording: Recording, names: list[str], settings: DataSettings, predicting: bool) -> list[int]:
    """The signal's rows for the run's channels, and then for its reference channels."""
    setting = "The checkpoint's channels" if predicting else "data.channels"
    if not (predicting or settings.channels):
        setting = "data.channels (by default, those of the first recording)"
    rows = []
    for wanted, asker in ((names, setting), (reference_channels(settings), "data.reference")):
        try:
            find_channels(wanted, recording.file_channels or [], recording.name, asker)  # to suggest from all of them
        except InputError as error:
            lacking = [
                name
                for name, found in zip(wanted, matching_positions(wanted, recording.file_channels or []), strict=True)
                if not found
            ]
            could_rebuild = lacking and all(map(is_site, lacking)) and len(names) - len(lacking) >= max(4, len(lacking))
            raise InputError(f"{error}{' Or add data.interpolate=true.' * bool(could_rebuild)}") from None
        rows += find_channels(wanted, recording.ch_names or [], recording.name, asker)
    return rows


def filtered_as_in_training(
    recording: Recording, settings: DataSettings, trained: Layout | None, sfreq: float
) -> DataSettings:
    """With a band that also stands in for the filter which the training's files had been through, and this has not.

    Stored trials that state no band are taken to be like the training's.
    """
    if not (trained and trained.file_band) or (recording.epoched and recording.band is None):
        return settings
    (low, high), (own_low, own_high), (new_low, new_high) = (
        band or (None, None) for band in (trained.file_band, settings.band, recording.band)
    )
    # MNE states the pass band's edges. Ours are where the amplitude is halved, in the middle of its transitions.
    band = [own_low, own_high]
    if low and low > 1.05 * max(own_low or 0, new_low or 0):
        band[0] = max(low - min(max(low / 4, 2), low) / 2, own_low or 0)
    if high and 1.05 * high < min(own_high or np.inf, new_high or np.inf, sfreq / 2):
        band[1] = min(high + min(max(high / 4, 2), sfreq / 2 - high) / 2, own_high or np.inf)
    if band == [own_low, own_high]:
        return settings
    stated = f"{low:g} to {high:g} Hz" if low and high else f"above {low:g} Hz" if low else f"below {high:g} Hz"
    recording.notes.append(
        f"The model learnt from data that were filtered to {stated}, and {recording.name} is not known to be. "
        "It is filtered likewise now; your own filter would match more exactly."
    )
    return settings.with_changes(band=tuple(band))


def require_finite(signal: np.ndarray, recording: Recording, rows: list[int], sfreq: float, start: int = 0) -> None:
    if not signal.size or (signal.min() >= -LARGEST and signal.max() <= LARGEST):
        return
    faults = np.argwhere(~(np.abs(signal) <= LARGEST))
    *trial, row, sample = faults[0]
    where = f"in trial {start + trial[0]} (counted from 0)" if trial else f"at {(start + sample) / sfreq:.3f} s"
    raise InputError(
        f"{recording.name} holds samples that are NaN, infinite, missing or beyond any amplifier's, the first on "
        f"channel {(recording.ch_names or [])[rows[row]]} {where}. Repair or remove them, or leave the channel "
        "out with data.exclude."
    )


def microvolt_scales(
    signal: np.ndarray, recording: Recording, rows: list[int], settings: DataSettings, layout: Layout | None
) -> np.ndarray:
    """Microvolts per stored number for each row. Channels that state the same unit are judged together."""
    if recording.in_microvolts:
        return np.ones(len(rows))
    if settings.units:
        recording.origins["units"] = f"data.units={settings.units}"
        return np.full(len(rows), MICROVOLTS[settings.units])
    sizes = amplitudes(signal)
    stated = np.broadcast_to(recording.scales, recording.signal.shape[-2])[rows]
    scales = np.empty(len(rows))
    expected, fallback = (layout.amplitude, layout.units) if layout else (None, None)
    for scale in np.unique(stated):
        members = np.isnan(stated) if np.isnan(scale) else stated == scale
        scales[members] = found = find_scale(typical(sizes[members]), scale, recording.name, expected, fallback)
        unit = next(
            (unit for unit, value in MICROVOLTS.items() if math.isclose(value, found, rel_tol=1e-5)), f"{found:g} uV"
        )
        recording.origins["units"] = f"{unit}, as stated" if found == scale else f"{unit}, judging by their size"
        if found != scale and not (np.isnan(scale) and found == 1):
            recording.notes.append(f"Samples are read as {unit}, judging by their size. To overrule, give data.units.")
    return scales
