"""Simulated continuous EEG: cortical sources with a 1/f background, spread over the scalp."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qeegnet.data.recording import Entry, Marker, Recording
from qeegnet.data.settings import DataSettings, SimulationSettings

SFREQ = 250.0
# Left to right and back to front, in steps of the 10-20 system.
ELECTRODES = {
    "Fz": (0, 1), "FC3": (-1, 0.5), "FC4": (1, 0.5), "C3": (-1, 0), "Cz": (0, 0),
    "C4": (1, 0), "CP3": (-1, -0.5), "CP4": (1, -0.5), "Pz": (0, -1), "Oz": (0, -2),
}  # fmt: skip

Rng = np.random.Generator
Simulate = Callable[[Rng, Rng, int, int], tuple[np.ndarray, list[Marker]]]


def list_motor_imagery(settings: DataSettings) -> list[Entry]:
    return _entries(settings, _motor_imagery)


def list_oddball(settings: DataSettings) -> list[Entry]:
    return _entries(settings, _oddball)


def list_cohort(settings: DataSettings) -> list[Entry]:
    labels = ("independent", "coupled")
    return [
        replace(e, tags=e.tags | {"label": labels[int(e.tags["subject"]) % 2]}) for e in _entries(settings, _resting)
    ]


def _entries(settings: DataSettings, simulate: Simulate) -> list[Entry]:
    size = settings.simulation
    return [
        Entry(
            f"simulated/subject-{subject}/session-{session}",
            partial(_record, simulate, size, subject, session),
            {"subject": str(subject), "session": str(session)},
        )
        for subject in range(1, size.n_subjects + 1)
        for session in range(1, size.n_sessions + 1)
    ]


def _record(
    simulate: Simulate, size: SimulationSettings, subject: int, session: int, wanted: Sequence[str] | None
) -> Iterator[Recording]:
    anatomy, day = (np.random.default_rng([size.seed, subject, part]) for part in (0, session))
    signal, markers = simulate(anatomy, day, subject, size.n_trials)
    signal = signal * day.normal(1, 0.05, (len(signal), 1)) + day.normal(0, 1.5, signal.shape)  # contacts, amplifier
    name = f"simulated/subject-{subject}/session-{session}"
    yield Recording(name, signal, SFREQ, list(ELECTRODES), scales=1.0, markers=markers)


def _motor_imagery(anatomy: Rng, day: Rng, subject: int, n_trials: int) -> tuple[np.ndarray, list[Marker]]:
    """Imagining a hand damps the mu and beta rhythms over the opposite hemisphere, from 0.4 to 3.2 s."""
    onsets = (2 + np.cumsum(day.uniform(4.5, 5.5, n_trials))) * SFREQ // 1
    hands = day.permutation(np.arange(n_trials) % 2)
    n_times = int(onsets[-1] + 6 * SFREQ)
    signal = _background(anatomy, day, n_times)
    mu, depth = anatomy.uniform(9, 12.5), anatomy.uniform(0.25, 0.45)
    course = np.minimum(1, 3 * np.hanning(int(2.8 * SFREQ)))
    for hand, side in enumerate((1, -1)):
        gain = np.ones(n_times)
        for onset in onsets[hands == hand].astype(int) + int(0.4 * SFREQ):
            gain[onset : onset + len(course)] -= np.clip(day.normal(depth, 0.15), 0, 0.9) * course
        rhythm = 7 * _rhythm(day, n_times, mu) + 3.5 * _rhythm(day, n_times, 2 * mu)
        signal += _spread(anatomy.normal((side, 0), 0.15)) * gain * rhythm
    names = ("left_hand", "right_hand")
    return signal, [Marker(onset, names[hand], 3 * SFREQ) for onset, hand in zip(onsets, hands, strict=True)]


def _oddball(anatomy: Rng, day: Rng, subject: int, n_trials: int) -> tuple[np.ndarray, list[Marker]]:
    """Every flash evokes an occipital response at 0.12 s. One in six is a target, and adds a parietal P300."""
    onsets = (2 + np.cumsum(day.uniform(0.5, 0.7, n_trials))) * SFREQ // 1
    targets = day.permutation(np.arange(n_trials) % 6 == 0)
    signal = _background(anatomy, day, int(onsets[-1] + 3 * SFREQ))
    latency, size, place = anatomy.uniform(0.3, 0.38), anatomy.uniform(10, 15), anatomy.normal((0, -0.8), 0.15)
    time = np.arange(int(0.8 * SFREQ)) / SFREQ
    for onset, target in zip(onsets.astype(int), targets, strict=True):
        visual = -4 * _spread(np.array([0, -2])) * np.exp(-(((time - 0.12) / 0.03) ** 2))
        p300 = day.normal(size, 3) * _spread(place) * np.exp(-(((time - day.normal(latency, 0.025)) / 0.09) ** 2))
        signal[:, onset : onset + len(time)] += visual + target * p300
    return signal, [
        Marker(onset, "target" if target else "nontarget") for onset, target in zip(onsets, targets, strict=True)
    ]


def _resting(anatomy: Rng, day: Rng, subject: int, n_trials: int) -> tuple[np.ndarray, list[Marker]]:
    """About 2 s per trial of frontal and parietal theta.

    In odd subjects the parietal one largely follows the frontal.
    """
    n_times = int(2 * SFREQ * n_trials * day.uniform(0.75, 1.25))
    theta, coupling = anatomy.uniform(5.5, 7), np.clip(anatomy.normal(0.55 if subject % 2 else 0.15, 0.15), 0, 1)
    frontal, own = _rhythm(day, n_times, theta), _rhythm(day, n_times, theta)
    parietal = coupling * np.roll(frontal, round(SFREQ / theta / 4)) + np.sqrt(1 - coupling**2) * own  # at equal power
    rhythms = _spread(anatomy.normal((0, 1), 0.1)) * frontal + _spread(anatomy.normal((0, -1), 0.1)) * parietal
    return _background(anatomy, day, n_times) + anatomy.uniform(6, 9) * rhythms, []


def _background(anatomy: Rng, day: Rng, n_times: int) -> np.ndarray:
    """Microvolts of 1/f noise from scattered sources, and occipital alpha."""
    places = anatomy.uniform((-1.5, -2.5), (1.5, 1.5), (16, 2))
    noise = _noise(day, (len(places), n_times), lambda frequency: np.maximum(frequency, 0.5) ** -0.5)
    alpha = _rhythm(day, n_times, anatomy.uniform(9, 11))
    return 8 * np.hstack(list(map(_spread, places))) @ noise + 8 * _spread(np.array([0, -1.8])) * alpha


def _spread(place: np.ndarray) -> np.ndarray:
    """How strongly each electrode picks up a source, (chans, 1)."""
    return np.exp(-((np.array(list(ELECTRODES.values())) - place) ** 2).sum(1, keepdims=True) / 1.2)


def _rhythm(day: Rng, n_times: int, centre: float) -> np.ndarray:
    return _noise(day, (n_times,), lambda frequency: np.exp(-(((frequency - centre) / (0.2 * centre)) ** 2)))


def _noise(day: Rng, shape: tuple[int, ...], amplitude: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Gaussian noise of unit variance with the given amplitude spectrum."""
    size = 1 << (shape[-1] - 1).bit_length()
    spectrum = np.fft.rfft(day.standard_normal((*shape[:-1], size))) * amplitude(np.fft.rfftfreq(size, 1 / SFREQ))
    noise = np.fft.irfft(spectrum)[..., : shape[-1]]
    return noise / noise.std(-1, keepdims=True)
