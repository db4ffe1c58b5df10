"""Which of a file's channels are EEG, judging by their labels and, where these only count, by their samples."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from qeegnet.data.channels import channel_key, electrode

# Sites that caps and clinics have, and the 10-05 system lacks.
_OTHER_SITES = re.compile(r"(cb|sp)[12z]|(p|po|ft|tp|f|af)1[12]h?|(faf|cfc|pcp|opo)[1-8z]")
_EAR = re.compile(r"[am][12]")
_NUMBERED = re.compile(r"(exg channel|ch|chan|channel|kanal|electrode|[a-h])?[\s_.#-]*\d+|\d{1,2}[lrz][a-e]?")
_CALLED_EEG = re.compile(r"eeg([\s_.:#-]*(ch|chan|channel)?[\s_.:#-]*\d*|\s*\(sec\)|\s+[a-h]\d+)")
_BAND = re.compile(r"(?<![a-z])(low|high|mid)?(delta|theta|alpha|beta|gamma|psd|pow|power)[lh]?(?![a-z])")
_TELEMETRY = re.compile(
    r"(?<![a-z])(battery\w*|(raw)?cq|eq|hsi|quality|impedance|interpolated|headband\w*|rssi|validation|sync|"
    r"counter|index|idx|samples?|sampling|rate|packet\w*|package\w*|\w*time\w*|date|unnamed|not used)(?![a-z])"
)
_OTHER_SIGNAL = re.compile(
    r"e[ckom]g|label|(?<![a-z])("
    r"[hv]eo|aux\w*|pol|dc|sao2|spo2|pleth|pulse|ppg|resp\w*|gsr|eda|temp\w*|photic|acc[xyz]?|accel\w*|gyr\w*|"
    r"status|trig\w*|trg|sti|stim\w*|mark\w*|events?|class|target|condition|annotations?|analog|digital|other|"
    r"id|(subj|participant|patient|session|trial|epoch|video|user)\w*|run|block|age|sex|gender"
    r")(?![a-z])"
)
_LARGE_SERIES = 16  # so many channels with one prefix, as in `S1` to `S16`, are a montage whatever the prefix


def is_band_power(label: str) -> bool:
    return bool(_BAND.search(label.lower()))


def body_signal(label: str) -> str | None:
    """MNE's type for a channel of the eyes, the heart or a muscle, by its name."""
    found = re.search(r"e[ckom]g|(?<![a-z])[hv]eo(?![a-z])", label.lower())
    return found and {"ekg": "ecg", "heo": "eog", "veo": "eog"}.get(found[0], found[0])


def is_telemetry(label: str) -> bool:
    return bool(_TELEMETRY.search(label.lower()))


@lru_cache(maxsize=4096)
def is_site(label: str) -> bool:
    """Whether a label names a known electrode, or a derivation between two."""
    return all(electrode(end) or _OTHER_SITES.fullmatch(end) for end in channel_key(label).split("-"))


@lru_cache(maxsize=4096)
def may_be_eeg(label: str) -> bool:
    """Whether a label names nothing else, such as ECG, a trigger, an id or a band's power."""
    return is_site(label) or not (_OTHER_SIGNAL.search(label.lower()) or is_telemetry(label) or is_band_power(label))


def recognised_eeg(labels: Sequence[str]) -> list[str]:
    """The labels that name an electrode, call themselves EEG, or belong to a numbered montage."""
    possible = [label for label in labels if may_be_eeg(label)]
    sites = [label for label in possible if is_site(label)]
    others = [label for label in possible if not is_site(label)]
    series = Counter(map(_prefix, possible))
    called_eeg = [label for label in others if _CALLED_EEG.fullmatch(label.strip().lower())]
    numbered = [
        label
        for label in others
        if _NUMBERED.fullmatch(label.strip().lower()) or series[_prefix(label)] >= _LARGE_SERIES
    ]
    # In a series such as A1 to A32, the first ten only look like electrodes.
    prefixes = set(map(_prefix, numbered))
    named = [label for label in sites if _prefix(label) not in prefixes]
    if len(numbered) <= len(named) + len(called_eeg):
        numbered = []
    if not (numbered or called_eeg) and all(_EAR.fullmatch(channel_key(label)) for label in sites):
        return []  # the ears alone do not show how the other channels are named
    kept = {*sites, *called_eeg, *numbered}
    return [label for label in possible if label in kept]


def likely_eeg(labels: Sequence[str]) -> list[str]:
    """The labels that are recognised as EEG or, if none is, all that may be."""
    return recognised_eeg(labels) or [label for label in labels if may_be_eeg(label)]


@lru_cache(maxsize=4096)
def _prefix(label: str) -> str:
    return re.sub(r"\d+$", "#", label.strip().lower())


def kind_of_non_signal(samples: np.ndarray) -> str | None:
    """What one channel's samples, (..., times), are if they are no signal: flat, a trigger or a counter."""
    steps = np.diff(samples)
    if steps.size < 16:
        return None
    if not steps.any():
        return "flat"
    if (steps == 0).mean() > 0.9 or np.isin(samples, [samples.min(), samples.max()]).all():
        return "a trigger"
    return "a counter" if (steps >= 0).mean() > 0.95 else None
