"""Markers from a stimulus channel or a marker column."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qeegnet.data.channels import find_channels
from qeegnet.data.ids import among, as_text
from qeegnet.data.recording import Marker
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, listing

_STIMULUS = re.compile(
    r"status|sti[ _]?\d*|(stim|trig|mark|label|class|annotation|(feedback)?event)[\w ]*", re.IGNORECASE
)
_SILENT = ("", "nan", "n/a", "na", "none", "null", "-", "false")


def stimulus_channels(labels: Sequence[str], chosen: str | None, where: str) -> list[str]:
    if chosen:
        return [labels[find_channels([chosen], labels, where, "data.marker")[0]]]
    if "STI 014" in labels:  # the sum of the other STI channels
        return ["STI 014"]
    return [label for label in labels if _STIMULUS.fullmatch(label.strip())]


def markers_in(channels: Mapping[str, Any], settings: DataSettings, where: str, levels: bool = False) -> list[Marker]:
    """A marker wherever the one channel that carries any steps to a new value other than zero.

    With `levels`, a value lasts as long as it is held, and zero is a marker too if data.events names it.
    """
    zero_counts = levels and bool(among(settings.events or [], ["0"]).any())
    found = {label: _steps(values, levels, zero_counts) for label, values in channels.items()}
    found = {
        label: markers for label, markers in found.items() if any(marker.name != "0" for marker in markers)
    } or found
    distinct = {tuple(markers) for markers in found.values()}
    if len(distinct) > 1 and settings.events:
        raise InputError(
            f"{where} has markers in {listing(found)}. Choose one, such as 'data.marker={next(iter(found))}'."
        )
    return list(distinct.pop()) if len(distinct) == 1 else []


def _steps(values: Any, levels: bool, zero_counts: bool) -> list[Marker]:
    distinct, codes = np.unique(values if levels else _trigger_codes(values), return_inverse=True)
    texts = (re.sub(r"^(-?)0*(\d+)([.,]0*)?$", r"\1\2", text) for text in as_text(distinct))
    names = np.array(["" if text.lower() in _SILENT else text for text in texts])[codes]
    starts = np.flatnonzero(np.append(True, names[1:] != names[:-1]))
    return [
        Marker(float(start), str(names[start]), float(length) * levels)
        for start, length in zip(starts, np.diff(starts, append=len(names)), strict=True)
        if names[start] and (zero_counts or names[start] != "0")
    ]


def _trigger_codes(values: np.ndarray) -> np.ndarray:
    """Without the amplifier's status bits, and without the lines that rest high."""
    codes = np.nan_to_num(values).round().astype(np.int64)
    if codes.min() < 0 and codes.min() > -(2**15):
        return codes
    codes &= 0xFFFF
    return (
        codes & ~np.bitwise_and.reduce(codes)
        if len(np.unique(codes)) > 1 and np.bitwise_and.reduce(codes) > 0xFF
        else codes
    )
