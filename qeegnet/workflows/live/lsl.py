"""Finds LSL streams, and stays connected to them."""

import threading
import time
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from qeegnet.data.channels import numbered_names
from qeegnet.data.readers.picking import pick_channels
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError, counted, listing

Info = Any  # mne-lsl's description of a stream

_SEARCHES = 4
_SEARCH = 1.0  # seconds. liblsl asks its known peers only after half a second, so a shorter search misses them
_TIMEOUT = 5.0  # seconds, for a stream that was found to answer
_SILENCE = 2.0  # seconds, after which we look whether a stream has been started anew


def library() -> ModuleType:
    try:
        from mne_lsl import lsl
    except ImportError:
        raise InputError('Live decoding needs its extra. In the qeegnet checkout, run: pip install ".[live]"') from None
    return lsl


class Header(NamedTuple):
    """What a stream says about its samples."""

    sfreq: float
    n_chans: int
    names: list[str] | None
    units: list[str] | None


def find_streams(eeg_name: str | None, marker_name: str | None) -> tuple["Inlet", "Inlet | None"]:
    """The EEG stream of that name, or else the only one; and the marker stream, if one is named."""
    for _ in range(_SEARCHES):
        seen = library().resolve_streams(_SEARCH)
        eeg = [info for info in seen if (info.name == eeg_name if eeg_name else _is_eeg(info))]
        markers = [info for info in seen if info.name == marker_name]
        if eeg and (markers or not marker_name):
            break
    found = _only(eeg, f'named "{eeg_name}"' if eeg_name else "of the type EEG", "--stream", seen)
    if found.dtype == "string" or not found.sfreq:
        raise InputError(f"--stream: {_described(found)} is no regularly sampled signal. Name the EEG stream.")
    if not marker_name:
        return Inlet(found, seen), None
    cues = _only(markers, f'named "{marker_name}"', "--markers", seen)
    if cues.sfreq and cues.dtype != "string" and cues.n_channels > 1:
        raise InputError(f"--markers: {_described(cues)} is a signal. Name a stream of markers.")
    marker_inlet = Inlet(cues, seen)  # first, so that no sample comes whose marker was missed
    return Inlet(found, seen), marker_inlet


def _is_eeg(info: Info) -> bool:
    """mne-lsl's player gives no type to a recording with several kinds of channel."""
    return info.stype.lower() in ("eeg", "exg", "") and info.sfreq > 0 and info.dtype != "string"


def _only(fitting: Sequence[Info], what: str, option: str, seen: Sequence[Info]) -> Info:
    if len(fitting) == 1:
        return fitting[0]
    if not seen:
        raise InputError(
            "No LSL stream is to be seen. Start the headset's LSL program, and check that no firewall is in between. "
            "To try without a headset, add --replay RECORDING."
        )
    problem = f"Several LSL streams are {what}" if fitting else f"No LSL stream is {what}"
    streams = listing(sorted(map(_described, seen)), 30)
    raise InputError(f"{problem}. There are: {streams}. Choose one with {option} NAME; the name must be its own.")


def _described(info: Info) -> str:
    rate = f"{info.sfreq:g} Hz" if info.sfreq else "irregular"
    return f'"{info.name}" ({info.stype or "no type"}, {counted(info.n_channels, "channel")}, {rate})'


class Inlet:
    """A connection to one stream, which a thread makes again when its program is started anew.

    liblsl's own recovery is off: it needs a source id, which many streams lack, and it would hide the seam.
    """

    def __init__(self, info: Info, others: Sequence[Info]) -> None:
        self.name, self._info = info.name, info
        self._foreign = {other.uid for other in others} - {info.uid}
        try:
            self._inlet, self.header = _open(info)
        except (RuntimeError, TimeoutError):
            raise InputError(
                f'The LSL stream "{self.name}" was found, but does not answer. Check the firewall, and its program.'
            ) from None
        self.n_connections = 1
        self._level = 0  # of a sampled trigger
        self._renewed: tuple[Any, Header] | None = None  # from the thread
        self._heard, self._closed = time.monotonic(), threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    @property
    def is_connected(self) -> bool:
        return self._inlet is not None

    def close(self) -> None:
        self._closed.set()
        self._watcher.join(_TIMEOUT)
        self._inlet = self._renewed = None

    def renew(self) -> None:
        """Change to the new connection, if the thread has made one."""
        if self._renewed is None:
            return
        if self._renewed[1] != self.header and self.header.sfreq:
            raise InputError(
                f'The LSL stream "{self.name}" came back with other channels, units or another rate. Start anew.'
            )
        self._heard = time.monotonic()
        self._inlet, self.header = self._renewed
        self._renewed = None
        self.n_connections += 1

    def pull_samples(self, wait: float) -> tuple[np.ndarray, np.ndarray]:
        """All that has arrived as (chans, times), with stamps on this computer's clock. It may `wait` for the first."""
        samples, times = [np.empty((0, self.header.n_chans))], [np.empty(0)]
        if self._inlet is None:
            time.sleep(wait)
        while self._inlet is not None:
            is_first = len(times) == 1
            try:
                chunk, stamps = self._inlet.pull_chunk(wait if is_first else 0.0, 1 if is_first else 1024)
            except RuntimeError:  # mne-lsl's LostError has no public name
                self._inlet = None
                break
            if not len(stamps):
                break
            samples.append(chunk.copy())  # mne-lsl reuses its buffers
            times.append(stamps.copy())
            self._heard = time.monotonic()
        return np.concatenate(samples).T, np.concatenate(times)

    def pull_markers(self) -> Iterator[tuple[float, Any]]:
        """Each one's stamp and name. mne-lsl's player has a channel for each name; others send the name or a code."""
        while self._inlet is not None:
            try:
                sample, stamp = self._inlet.pull_sample(0.0)
            except UnicodeDecodeError:
                raise InputError(f'--markers: "{self.name}" sends text that is not UTF-8. Send it as that.') from None
            except RuntimeError:
                self._inlet = None
                return
            if stamp is None:
                return
            if self._info.stype == "annotations" and self._info.dtype != "string" and self.header.names:
                yield from ((stamp, self.header.names[i]) for i in np.flatnonzero(sample))
            elif isinstance(sample, list) or not self.header.sfreq:
                yield stamp, sample[0]
            elif sample[0] != self._level:  # a sampled trigger marks where it steps to a code other than zero
                self._level = sample[0]
                if self._level:
                    yield stamp, self._level

    def _watch(self) -> None:
        while not self._closed.wait(0.1):
            if self._renewed or (self.is_connected and time.monotonic() - self._heard < _SILENCE):
                continue
            for info in filter(self._is_successor, library().resolve_streams(_SEARCH, name=self.name)):
                try:
                    self._renewed, self._info = _open(info), info
                except (RuntimeError, TimeoutError):
                    continue
                break
            else:
                self._closed.wait(0.5 if self.is_connected else 0)

    def _is_successor(self, info: Info) -> bool:
        """A stream of the same name may be another person's, so it must also have our source id or our host."""
        ours = self._info
        same_source = info.hostname == ours.hostname or (ours.source_id and info.source_id == ours.source_id)
        is_open = self.is_connected and info.uid == ours.uid
        return bool(same_source) and not is_open and info.uid not in self._foreign


def _open(info: Info) -> tuple[Any, Header]:
    inlet = library().StreamInlet(info, recover=False, processing_flags=["clocksync"])
    inlet.open_stream(_TIMEOUT)
    inlet.time_correction(_TIMEOUT)  # for which the first pull would otherwise wait
    full = inlet.get_sinfo(_TIMEOUT)
    names, units = (
        [text or "" for text in texts] if texts and len(texts) == info.n_channels else None
        for texts in (full.get_channel_names(), full.get_channel_units())
    )
    return inlet, Header(info.sfreq, info.n_channels, names if names and all(names) else None, units)


def as_recording(name: str, header: Header, settings: DataSettings) -> Recording:
    """The stream as a file with no samples."""
    source = Recording(f'The LSL stream "{name}"', np.empty((header.n_chans, 0)), header.sfreq)
    if header.units:
        source.scales = np.array([_microvolts(unit) for unit in header.units])
    if header.names or (settings.rename and not settings.ch_names):
        picks = pick_channels(header.names or numbered_names(header.n_chans), source.name, settings, None)
        source.ch_names, source.notes = picks.labels, picks.notes
    return source


def _microvolts(unit: str) -> float:
    """mne-lsl writes a unit as its power of ten in volts, such as -6."""
    return 10.0 ** (int(unit) + 6) if unit in ("0", "-3", "-6", "-9") else stated_scale(unit)
