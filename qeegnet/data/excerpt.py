"""A short stretch of the first recording as its file has it, for a look at the signal and its markers."""

from typing import NamedTuple

import numpy as np

from qeegnet.data.dataset import selected_entries
from qeegnet.data.events import classes_of
from qeegnet.data.preprocessing import conform
from qeegnet.data.preprocessing.preprocessor import Preprocessor
from qeegnet.data.recording import Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout

_SECONDS = 120  # read, which is enough for a spectrum


class Excerpt(NamedTuple):
    name: str
    signal: np.ndarray  # (trials, chans, times) in microvolts, unfiltered; a continuous recording is one trial
    sfreq: float
    start: float  # seconds from the start of the recording
    markers: list[Marker]  # from the excerpt's first sample; for stored trials, each one's label at its start
    classes: dict[str, str]  # of the markers that have one
    seams: list[int]


def first_excerpt(settings: DataSettings, layout: Layout, file: str) -> Excerpt:
    """From the recording called `file`, starting a little before its first trial."""
    preprocessor = Preprocessor(settings, layout)
    entries = [entry for entry in selected_entries(settings) if file == entry.name or file.startswith(entry.name + "/")]
    stored = next(found for entry in entries for found in preprocessor.read(entry) if found.name == file)
    *_, recording, sfreq = preprocessor.cleaned(stored)
    rows = conform.channel_rows(recording, layout.ch_names, settings, predicting=False)[: len(layout.ch_names)]
    markers, n_times = _markers(recording), round(_SECONDS * sfreq)
    classes = classes_of((marker.name for marker in markers), settings.events or {}, predicting=False)
    if recording.epoched:
        start, signal = 0, recording.stretch(0, n_times // recording.signal.shape[-1] + 1)[:, rows]
        classes = classes or {marker.name: marker.name for marker in markers}
    else:
        first = min((marker.sample for marker in markers if marker.name in classes), default=0)
        start = int(np.clip(first - 2 * sfreq, 0, max(recording.length - 12 * sfreq, 0)))
        signal = recording.stretch(start, start + n_times)[None, rows]
    scales = conform.microvolt_scales(signal if recording.epoched else signal[0], recording, rows, settings, layout)
    markers = [marker._replace(sample=marker.sample - start) for marker in markers]
    seams = [gap.sample - start for gap in recording.gaps]
    return Excerpt(file, signal * scales[:, None], sfreq, start / sfreq, markers, classes, seams)


def _markers(recording: Recording) -> list[Marker]:
    if not recording.epoched:
        return recording.markers
    labels = np.broadcast_to(recording.tags.get("label", ""), recording.length).tolist()
    return [Marker(i * recording.signal.shape[-1], label) for i, label in enumerate(labels)]
