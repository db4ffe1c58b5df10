"""Checks on what was read, whatever its format. Each asks where the result does not look like EEG."""

from collections.abc import Iterable, Sequence

import numpy as np

from qeegnet.data.montage import is_site
from qeegnet.data.questions import DeadEnd, as_list, question
from qeegnet.data.readers.clock import USUAL_RATES, is_in_bursts
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import amplitudes
from qeegnet.errors import listing

MOST_CHANNELS = 2048
_OF_HEADSETS = (125, 128, 200, 250, 256, 500, 512, 1000)  # the likeliest rates
_MAINS = (50, 60)
_HUM = 30  # times the power nearby
_APART = 20  # times the amplitude, between two groups of channels
_SMALLEST_GROUP = 3  # one or two channels may just be loose


def require_signals(recording: Recording, settings: DataSettings) -> None:
    """Its axes are channels and time."""
    *_, n_chans, n_times = recording.signal.shape
    if recording.epoched and n_chans == n_times > 1:
        matrices = recording.stretch(0, 3)
        if matrices.any() and np.allclose(
            matrices, matrices.swapaxes(1, 2), rtol=1e-4, atol=1e-6 * np.abs(matrices).max()
        ):
            raise DeadEnd(
                f"{recording.name} holds symmetric matrices of {n_chans} x {n_chans}, such as covariances, and not "
                "signals. qeegnet needs the trials that they were computed from."
            )
    is_stated = recording.ch_names or settings.ch_names or settings.mat.axes or settings.numpy.axes
    is_wide = (
        n_chans > max(n_times, 256) or n_chans > max(4 * n_times, 32) or (n_chans > n_times and not recording.epoched)
    )
    is_numbered = all(name.isdigit() for name in recording.ch_names or ["no"])
    if n_chans > MOST_CHANNELS or (is_wide and (is_numbered or not is_stated) and n_times > 1):
        order = "(trials, channels, times)" if recording.epoched else "channels and times"
        raise DeadEnd(
            f"{recording.name} has {n_chans} channels of {n_times} samples, so its axes, {order}, seem to be swapped.",
            "channels",
        )


def require_one_kind(recording: Recording, chosen: list[str]) -> None:
    """Channels that name no electrode are of about one size, which a headset's motion sensors are not."""
    names = recording.ch_names or []
    if recording.all_signals or len(chosen) < 2 * _SMALLEST_GROUP or any(map(is_site, chosen)):
        return
    rows = [names.index(name) for name in chosen]
    start = recording.stretch(0, 16 if recording.epoched else 8192).take(rows, -2)
    sizes = amplitudes(start) * np.nan_to_num(np.broadcast_to(recording.scales, len(names))[rows], nan=1.0)
    order = np.array([row for row in np.argsort(sizes) if sizes[row] > 0], int)
    steps = sizes[order[1:]] / sizes[order[:-1]]
    if not (
        cuts := [
            i + 1 for i in np.flatnonzero(steps > _APART) if _SMALLEST_GROUP <= i + 1 <= len(order) - _SMALLEST_GROUP
        ]
    ):
        return
    small, large = ([chosen[row] for row in sorted(part)] for part in np.split(order, cuts[-1:]))
    factor = np.median(sizes[order[cuts[-1] :]]) / np.median(sizes[order[: cuts[-1]]])
    readings = {
        f"data.exclude={as_list(small)}": f"EEG in the {len(large)} large ones",
        f"data.exclude={as_list(large)}": f"EEG in the {len(small)} small ones",
        "data.exclude=[]": "EEG in all",
    }
    raise question(
        f"In {recording.name}, the channels {listing(small, 8)} vary about {factor:,.0f} times less than the others, "
        "as motion sensors would.",
        readings,
    )


def is_usual(rate: float) -> bool:
    return bool(np.isclose(USUAL_RATES, rate, rtol=1e-3).any())


def require_likely_rate(recording: Recording, rate: float) -> None:
    """For a rate that was inferred from a column of times, which may be those of arrival."""
    own = {f"data.sfreq={rate:g}": "that of the times"}
    if is_in_bursts(recording.gaps, recording.length) and recording.clock is not None:
        problem = f"By its times, {recording.name} lacks more samples than it has. They may be times of arrival."
        mean = recording.length / float(np.ptp(recording.clock))
        raise question(problem, _as_devices(_likeliest(0.95 * mean)) | own)
    problem = f"The times of {recording.name} give {rate:g} Hz, which {{}}. Lost rows make a rate seem lower."
    nearby = USUAL_RATES[(0.8 * rate < USUAL_RATES) & (1.3 * rate > USUAL_RATES)]
    if not (is_usual(rate) or (recording.has_true_clock and rate % 10 == 0)):
        devices = _as_devices(_likeliest(rate))
        readings = own | devices if recording.has_true_clock else devices | own
        raise question(problem.replace("{}", "is no usual rate"), readings)
    *hums, own_hum = _hums(recording, rate, [*nearby, rate])
    if max(hums, default=0) > max(_HUM, 4 * own_hum):
        readings = _as_devices(nearby[np.array(hums) > max(hums) / 2]) | own
        raise question(problem.replace("{}", "moves the mains hum off 50 and 60 Hz"), readings)


def _likeliest(rate: float) -> list[float]:
    """The usual rates that look like this one when rows are lost."""
    above = USUAL_RATES[(0.98 * rate < USUAL_RATES) & (1.3 * rate > USUAL_RATES)]
    return sorted(above, key=lambda usual: usual not in _OF_HEADSETS)[:3]


def _as_devices(rates: Iterable[float]) -> dict[str, str]:
    return {f"data.sfreq={rate:g}": f"a device of {rate:g} Hz" for rate in rates}


def _hums(recording: Recording, rate: float, candidates: Sequence[float]) -> list[float]:
    """For each rate that it may truly have: the power where the mains would be, over that of the band round it."""
    n_segment = round(2 * rate)
    if recording.epoched or recording.length < 2 * n_segment or rate < 110:
        return [0.0] * len(candidates)
    signal = recording.stretch(0, 30 * n_segment)[:16]
    segments = signal[:, : signal.shape[1] // n_segment * n_segment].reshape(len(signal), -1, n_segment)
    tapered = (segments - segments.mean(2, keepdims=True)) * np.hanning(n_segment)
    power, frequencies = (
        (np.abs(np.fft.rfft(tapered, 2 * n_segment)) ** 2).mean(1),
        np.fft.rfftfreq(2 * n_segment, 1 / rate),
    )
    floor = np.median(power[:, (frequencies > 38) & (frequencies < 75)], 1, keepdims=True)
    relative = np.median(power / floor.clip(1e-12 * power.max() + 1e-300), 0)
    places = [[mains * rate / candidate for mains in _MAINS] for candidate in candidates]
    return [float(np.interp(own, frequencies, relative, right=0).max()) for own in places]
