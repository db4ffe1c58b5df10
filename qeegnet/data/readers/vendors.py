"""The amplifier makers' own formats, through MNE."""

import re
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

import mne
import numpy as np

from qeegnet.data.questions import DeadEnd, question
from qeegnet.data.readers.native import counting_lost_markers, from_mne, mne_options
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import ForeignError, InputError, foreign_call

# MNE's reader for each suffix that `mne.io.read_raw` does not know, or knows for several formats.
_READERS = {
    ".raw": "egi",
    ".mff": "egi",
    ".cnt": "cnt",
    ".dat": "curry",
    ".cdt": "curry",
    ".mefd": "mef",
    ".nedf": "nedf",
}
_CURRY_PARTS = (".dpa", ".dpo", ".dap", ".rs3", ".cef", ".ceo")
_PACKAGES = {"ant": "antio", "curry": "curryreader", "mef": "pymef", "nedf": "defusedxml", ".mff": "mffpy"}


def read_vendor(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    suffix, start = path.suffix.lower(), b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(64)
    reader = _READERS.get(suffix)
    if suffix == ".cnt" and start.startswith((b"RIFF", b"RF64")):
        reader = "ant"
    elif suffix == ".dat" and b"HeaderLen" in start:
        yield _read_bci2000(path, name, settings, wanted)
        return
    elif suffix == ".dat" and not path.with_suffix(".dap").exists():
        raise DeadEnd(
            f"{name} is not from BCI2000, and lacks the .dap file of Curry's. "
            "If it is a table, rename it to end in .txt."
        )
    package = _PACKAGES.get(reader or "") or _PACKAGES.get(suffix)
    if package and not find_spec(package):
        raise InputError(f"{name} is read through the package {package}. Install it: pip install {package}")
    options = mne_options(settings)
    try:
        with counting_lost_markers(name) as notes, foreign_call():
            raw = getattr(mne.io, f"read_raw_{reader}" if reader else "read_raw")(path, **options)
    except ForeignError as error:
        if reader == "cnt" and not options and "data_format" in str(error.cause):
            readings = {f"data.reader_options={{data_format: int{n}}}": f"samples of {n} bits" for n in (16, 32)}
            raise question(f"The header of {name} does not show the size of its samples.", readings) from error
        if options:
            raise InputError(f"{name} cannot be read with these data.reader_options ({error}). Check them.") from error
        raise
    recording = from_mne(raw, name, wanted, settings)
    if reader == "egi":
        recording.markers = _joined(recording.markers)
    recording.notes += notes
    recording.paths += path.rglob("*") if path.is_dir() else side_files(path)
    yield recording


def side_files(path: Path) -> list[Path]:
    """Those that are there, and those of Curry's that would count if they came."""
    of_curry = [path.with_name(start + end) for start in (path.stem, path.name) for end in _CURRY_PARTS]
    return [*(other for other in path.parent.iterdir() if other.stem == path.stem), *of_curry]


def _joined(markers: list[Marker]) -> list[Marker]:
    """MNE gives an EGI event that lasts n samples as n events."""
    events: list[Marker] = []
    for marker in sorted(markers, key=lambda marker: (marker.name, marker.sample)):
        last = events[-1] if events and events[-1].name == marker.name else None
        if last and marker.sample - (last.sample + max(last.length, 1)) < 0.5:
            events[-1] = last._replace(length=marker.sample + max(marker.length, 1) - last.sample)
        else:
            events.append(marker)
    return sorted(events)


def _read_bci2000(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    """MNE gives the amplifier's counts under numbered names, so names and gains are taken from the header here."""
    with counting_lost_markers(name), foreign_call():
        raw = mne.io.read_raw_bci2k(path, preload=True)
    with path.open("rb") as file:
        header = file.read(2**20).decode("latin-1")
    rows = mne.pick_types(raw.info, eeg=True)

    def per_channel(parameter: str) -> list[str]:
        match = re.search(rf" {parameter}= +\d+ +([^\r\n]*?)(//|\r|\n)", header)
        values = match[1].split()[: len(rows)] if match else []
        return values if len(values) == len(rows) and not {"%", "auto"} & set(values) else []

    with foreign_call():
        raw.rename_channels(dict(zip(raw.ch_names, map(unquote, per_channel("ChannelNames")), strict=False)))
    with foreign_call():
        gains = [float(re.sub(r"m?uV$", "", gain).replace("mV", "e3")) for gain in per_channel("SourceChGain")]
    with foreign_call():
        offsets = np.array(per_channel("SourceChOffset") or ["0"], float)
    if gains:
        volts = 1e-6 * np.array(gains)[:, None]
        raw.apply_function(
            lambda counts: (counts - offsets[:, None]) * volts, rows, channel_wise=False, verbose="error"
        )
    recording = from_mne(raw, name, wanted, settings)
    if not gains:
        recording.scales = np.nan
    return recording
