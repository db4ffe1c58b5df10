"""Channel labels: their one spelling, and which of them are EEG."""

import re
from collections.abc import Sequence
from functools import lru_cache

from qeegnet.errors import InputError, listing, suggest

_ROWS = "N NFp Fp AFp AF AFF F FFT FFC FT FC FTT FCC T C TTP CCP TP CP TPP CPP P PPO PO POO O OI I A M"
_SPELLINGS = {row.lower(): row for row in _ROWS.split()}
_ELECTRODE = re.compile(rf"({'|'.join(_SPELLINGS)})(z|(?:10|[1-9])h?)")
_OTHER_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "p07": "po7", "p08": "po8", "p0z": "poz"}
_DECORATION = re.compile(r"^(eeg|raw)[\s._:-]+|[\s_-]+(ref|le|re|avg?|car|[am][12]|cms)$|\.+$", re.IGNORECASE)
_NUMBERED = re.compile(r"(eeg|exg channel|ch|chan|channel|kanal|electrode|[a-h])?[\s_.-]*\d+|eeg.+")
_NOT_EEG = re.compile(
    r"e[ckom]g|(?<![a-z])("
    r"aux\w*|pol|dc|sao2|spo2|pleth|pulse|ppg|resp\w*|gsr|eda|temp\w*|photic|acc|accel\w*|gyr\w*|battery|"
    r"status|trig\w*|sti|stim\w*|mark\w*|events?|labels?|class|annotations?|counter|index|samples?|packet\w*|"
    r"time\w*|date|analog|digital|other|not used"
    r")(?![a-z])"
)


@lru_cache(maxsize=4096)
def electrode(label: str) -> str | None:
    """The 10-05 name behind a label such as `Fc5.`, `EEG Fp1-Ref`, `FP1` or `T3`."""
    bare = _DECORATION.sub("", label.strip()).lower()
    match = _ELECTRODE.fullmatch(_OTHER_NAMES.get(bare, bare))
    return _SPELLINGS[match[1]] + match[2] if match else None


def standard_name(label: str) -> str:
    return electrode(label) or label.strip()


@lru_cache(maxsize=4096)
def channel_key(label: str) -> str:
    """What all spellings of one channel share."""
    parts = _DECORATION.sub("", label.strip()).split("-")  # both ends of a bipolar channel
    return "-".join((electrode(part) or "".join(part.split())).casefold() for part in parts)


def may_be_eeg(labels: Sequence[str]) -> list[str]:
    """The labels that do not name something else, such as ECG, a trigger or a counter."""
    return list(filter(_may_be_eeg, labels))


@lru_cache(maxsize=4096)
def _may_be_eeg(label: str) -> bool:
    return bool(electrode(label) or not _NOT_EEG.search(label.lower()))


def likely_eeg(labels: Sequence[str]) -> list[str]:
    """For files that mix EEG with anything: the labels that look like EEG or, if none do, that may be."""
    possible = may_be_eeg(labels)
    named = [label for label in possible if all(map(electrode, channel_key(label).split("-")))]
    likely = [label for label in possible if label in named or _NUMBERED.fullmatch(label.strip().lower())]
    return likely or possible


def find_channels(wanted: Sequence[str], labels: Sequence[str], where: str, setting: str) -> list[int]:
    """The position among `labels` of each wanted channel."""
    places: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        places.setdefault(channel_key(label), []).append(i)
    positions = []
    for name in wanted:
        found = places.get(channel_key(name), [])
        if len(found) > 1:
            found = [i for i in found if labels[i].strip() == name] or found
        if len(found) > 1:
            raise InputError(
                f'{where} has "{name}" more than once, as {listing(labels[i] for i in found)}. '
                "Rename one, or leave the channel out of data.channels."
            )
        if not found:
            raise InputError(f'{setting}: "{name}" is not in {where}. {suggest(name, map(standard_name, labels))}')
        positions += found
    return positions


def to_load(labels: list[str], eeg: list[str], wanted: Sequence[str] | None) -> list[str]:
    """The labels that a reader loads. Never none: one message for every format explains what is missing."""
    keys = set(map(channel_key, wanted or []))
    found = [label for label in labels if channel_key(label) in keys]
    return found or eeg or labels[:1]


def numbered_names(n_chans: int) -> list[str]:
    """Names for the channels of a file that has none."""
    return [f"ch{i + 1}" for i in range(n_chans)]
