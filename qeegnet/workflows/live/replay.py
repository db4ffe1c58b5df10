"""Plays a recording as LSL streams, with mne-lsl's player, in place of a headset."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple
from uuid import uuid4

import mne
import numpy as np

from qeegnet.data.preprocessing import conform
from qeegnet.data.preprocessing.preprocessor import Preprocessor
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError
from qeegnet.inference.inputs import entries_of
from qeegnet.stored.preprocessing import Preprocessing
from qeegnet.workflows.live.lsl import library

# The player waits for no listener, and takes its last samples with it. So NaN is played before and after.
_SECONDS_BEFORE, _SECONDS_AFTER = 5, 1
_LONGEST_GAP = 10  # seconds, to which longer ones are shortened


class Replay(NamedTuple):
    stream: str
    markers: str | None
    sfreq: float
    is_playing: Callable[[], bool]


@contextmanager
def replaying(path: str, trained: Preprocessing, settings: DataSettings) -> Iterator[Replay]:
    """Play the file once, at its own speed, under a name that no other stream has."""
    library()
    from mne_lsl.player import PlayerLSL

    raw, name = _as_raw(path, trained, settings), f"replay-{uuid4().hex[:6]}"
    chunk_size = max(2, round(raw.info["sfreq"] / 50))
    if raw.n_times % chunk_size == 0:  # the player would warn of an empty last chunk
        raw.crop(tmax=raw.times[-2])
    player = PlayerLSL(raw, chunk_size, 1, name=name, source_id=name, annotations_encoding="string").start()
    try:
        yield Replay(
            name, f"{name}-annotations" if len(raw.annotations) else None, raw.info["sfreq"], lambda: player.running
        )
    finally:
        if player.running:
            player.stop()


def _as_raw(path: str, trained: Preprocessing, settings: DataSettings) -> mne.io.RawArray:
    """Any format that we read, in microvolts. Gaps are filled with NaN."""
    (entry,) = entries_of(path, settings, trained)
    recording = next(iter(Preprocessor(settings, trained.layout, predicting=True).read(entry)))
    if recording.epoched:
        raise InputError(f"--replay: {path} holds separate trials. Name a continuous recording.")
    recording = conform.name_channels(recording, settings, trained.layout)
    sfreq = conform.true_rate(recording, settings, trained.layout)
    signal = recording.stretch(0, recording.length)
    rows = conform.channel_rows(recording, trained.layout.ch_names, settings, True)
    scales = conform.microvolt_scales(signal[rows], recording, rows, settings, trained.layout)
    rows, first = (part.tolist() for part in np.unique(rows, return_index=True))

    seams = [0, *(gap.sample for gap in recording.gaps), recording.length]
    gaps = [min(gap.missing or sfreq, _LONGEST_GAP * sfreq) for gap in recording.gaps]
    lengths = [_SECONDS_BEFORE * sfreq, *gaps, _SECONDS_AFTER * sfreq]
    filled_at = np.repeat(seams, np.round(lengths).astype(int))
    signal = np.insert(signal[rows].astype(np.float64) * scales[first, None], filled_at, np.nan, axis=1)
    names = [(recording.ch_names or [])[row] for row in rows]
    info = mne.create_info(names, sfreq, "eeg")
    for channel in info["chs"]:
        channel["unit_mul"] = mne.io.constants.FIFF.FIFF_UNITM_MU
    raw = mne.io.RawArray(signal, info, verbose="error")

    samples = np.array([marker.sample for marker in recording.markers])
    # The player stamps each marker one sample earlier than the sample that it lies on.
    onsets = (samples + np.searchsorted(filled_at, samples, "right") + 1) / sfreq
    return raw.set_annotations(mne.Annotations(onsets, 0, [m.name for m in recording.markers]), verbose="error")
