"""EDF, BDF and GDF, whose channels each have a rate and a unit of their own, and no type."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from qeegnet.data.channels import likely_eeg, to_load
from qeegnet.data.markers import markers_in, stimulus_channels
from qeegnet.data.readers.native import annotations, lazy_signal, quietly
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError


def read_edf(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    kind = path.suffix.lower()[1:]

    def open_raw(include: list[str] | None, stim_channel: str | None = None, preload: bool = False) -> Any:
        options = {} if kind == "gdf" else {"encoding": "latin-1"}
        with quietly():
            return getattr(mne.io, f"read_raw_{kind}")(
                path, include=include, stim_channel=stim_channel, preload=preload, **options
            )

    labels, units = (open_raw(None).ch_names, None) if kind == "gdf" else read_header(path, name)
    eeg = likely_eeg(labels)
    # Channels are chosen before reading, or a faster ECG channel would lift the EEG to its rate.
    chosen = to_load(labels, eeg, wanted)
    raw, notes = open_raw(chosen), []
    header = raw._raw_extras[0]
    if len(set(header["n_samps"][header["sel"]])) > 1:
        raw = open_raw(chosen, preload=True)  # MNE resamples whatever stretch it reads, so it must read all at once
        notes.append(f"Channels of a lower rate are resampled to {raw.info['sfreq']:g} Hz.")

    # MNE knows few spellings of a unit and takes all others for volts, so its factors are undone.
    factors = np.asarray(header["units"], float)
    if units is None:
        scales = np.where(factors == 1, np.nan, 1e6 * factors)
    else:
        scales = np.array([stated_scale(unit) for label, unit in zip(labels, units, strict=True) if label in chosen])
    signal = lazy_signal(raw, list(range(len(factors))), factors, name)
    markers = [marker._replace(name=_as_utf8(marker.name)) for marker in annotations(raw)]

    values = {}
    for label in stimulus_channels(labels, settings.marker, name):
        stimulus = open_raw([label])
        codes = stimulus.get_data()[0] / stimulus._raw_extras[0]["units"][0]
        if kind == "bdf" and np.abs(codes - codes.round()).max() > 1e-3:  # bits that bear a needless calibration
            codes = open_raw([label], label).get_data()[0]
        values[label], pace = codes, raw.info["sfreq"] / stimulus.info["sfreq"]
    markers += [marker._replace(sample=marker.sample * pace) for marker in markers_in(values, settings, name)]
    loaded = [label for label in labels if label in chosen]
    return Recording(name, signal, raw.info["sfreq"], loaded, scales, labels, eeg, markers, notes=notes)


def _as_utf8(text: str) -> str:
    """EDF+ asks for UTF-8, and older writers use Latin-1."""
    try:
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text


def read_header(path: Path, name: str) -> tuple[list[str], list[str]]:
    """Each signal's label and unit as written. MNE would take a file that is cut short without a word."""
    with path.open("rb") as file:
        head = file.read(256)
        n_signals = int(head[252:].strip(b" \0"))
        fields = file.read(256 * n_signals)

    def column(offset: int, width: int) -> list[str]:
        starts = range(offset * n_signals, (offset + width) * n_signals, width)
        return [fields[start : start + width].strip().decode("latin-1") for start in starts]

    counts = [int(count.strip("\0")) for count in column(216, 8)]
    record_bytes = sum(counts) * (3 if head[0] == 255 else 2)
    promised, held = int(head[236:244].strip(b" \0")), (path.stat().st_size - 256 * (n_signals + 1)) // record_bytes
    if held < promised:
        raise InputError(
            f"{name} is cut short: it holds {max(held, 0)} of its {promised} data records. Fetch it again."
        )
    labels = column(0, 16)
    if head[193:197] == b"DF+D":
        _require_no_gaps(path, name, head, labels, counts, held)
    signals = [pair for pair in zip(labels, column(96, 8), strict=True) if not pair[0].endswith("DF Annotations")]
    return [label for label, _ in signals], [unit for _, unit in signals]


def _require_no_gaps(path: Path, name: str, head: bytes, labels: list[str], counts: list[int], n_records: int) -> None:
    """MNE joins the records of a discontinuous file, after which no marker is in its place."""
    width, seconds = 3 if head[0] == 255 else 2, float(head[244:252].strip(b" \0"))
    clock = next(i for i, label in enumerate(labels) if label.endswith("DF Annotations"))
    onsets = []
    with path.open("rb") as file:
        for record in (0, n_records - 1):
            file.seek(256 * (len(labels) + 1) + width * (record * sum(counts) + sum(counts[:clock])))
            onsets.append(float(file.read(width * counts[clock]).partition(b"\x14")[0]))
    if abs(onsets[1] - onsets[0] - (n_records - 1) * seconds) > 1e-3:
        raise InputError(
            f"{name} was recorded with pauses (EDF+D). Split it into continuous files, as EDFbrowser does."
        )
