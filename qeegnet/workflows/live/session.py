"""One session of `qeegnet live`, from the checkpoint to the last prediction."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.preprocessing.intake import Quality
from qeegnet.errors import InputError
from qeegnet.inference.decoder import Decoder
from qeegnet.inference.inputs import adjusted
from qeegnet.inference.stream import Prediction, Stream
from qeegnet.messages import waiting
from qeegnet.workflows.live.listener import Listener
from qeegnet.workflows.live.lsl import find_streams, library
from qeegnet.workflows.live.outputs import PUBLISHED_NAME, PredictionLog, Publisher
from qeegnet.workflows.live.replay import replaying
from qeegnet.workflows.predict import Pairs, open_decoder

log = logging.getLogger("qeegnet")

# A replay is played as these settings read its file, so they do not apply a second time.
_SPENT_ON_THE_FILE = {"rename": None, "ch_names": None, "units": "uV"}


@dataclass(frozen=True)
class LiveOptions:
    stream: str | None = None
    markers: str | None = None
    output: Path | None = None
    calibrate: float | None = None
    replay: str | None = None
    allow_code: bool = False


@dataclass
class Status:
    """The session so far."""

    classes: Sequence[str]
    state: str = "waiting for samples"
    latest: Prediction | None = None
    delay: float = 0.0  # seconds from the stamp of the latest window's last sample to its prediction
    predicted: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    seconds_lost: float = 0.0
    seconds_skipped: float = 0.0
    quality: Callable[[], dict[str, Quality]] = dict


def live(checkpoints: Sequence[str], options: LiveOptions, pairs: Pairs, show: Callable[[Status], None]) -> Status:
    """Decode until Ctrl-C, or the end of a replay. `show` is called many times a second."""
    if not checkpoints:
        raise InputError("Name a checkpoint, or a run folder.")
    if options.replay and (options.stream or options.markers):
        raise InputError("--replay brings its own streams. Leave out --stream and --markers.")
    decoder, changes = open_decoder(checkpoints, pairs, options.allow_code)
    eeg_name, marker_name = options.stream or changes.get("stream"), options.markers or changes.get("marker")
    stream = _stream_for(decoder, changes, options.calibrate, bool(marker_name or options.replay))
    if marker_name and not (options.replay or stream._takes_markers):
        raise InputError(
            "--markers has no effect, as the windows slide. To cut round markers, leave out data.stride, and give "
            "data.events and data.tmax if the model has none."
        )
    table = PredictionLog(options.output, decoder.classes) if options.output else None
    with waiting("Warming up the model"):
        library()
        _warm_up(decoder)

    with ExitStack() as stack:
        trained, replay = decoder._preprocessing, None
        if options.replay:
            replay = stack.enter_context(replaying(options.replay, trained, adjusted(trained, changes)))
            eeg_name, marker_name = replay.stream, replay.markers if stream._takes_markers else None
            changes = changes | _SPENT_ON_THE_FILE | {"sfreq": replay.sfreq}
            stream = _stream_for(decoder, changes, options.calibrate, bool(marker_name))
        with waiting("Looking for the streams"):
            eeg, markers = find_streams(eeg_name, marker_name)
        for inlet in filter(None, (eeg, markers)):
            stack.enter_context(closing(inlet))
        start, end = decoder.window
        listener = Listener(stream, eeg, markers, adjusted(trained, changes), end - start)
        publisher = Publisher(decoder.classes, eeg.name)
        if table:
            table.begin()
        windows = f'round the markers of "{markers.name}"' if markers else "in sliding windows"
        log.info('Decoding "%s" %s, and publishing as "%s". Ctrl-C ends it.', eeg.name, windows, PUBLISHED_NAME)

        status = Status(decoder.classes, quality=listener.quality)
        with suppress(KeyboardInterrupt):
            while replay is None or replay.is_playing():
                _take_turn(listener, status, publisher, table)
                show(status)
    return status


def _stream_for(decoder: Decoder, changes: dict[str, Any], calibrate: float | None, has_markers: bool) -> Stream:
    """With no markers the windows slide, as they do over a file that has none."""
    if not has_markers and changes.get("events"):
        raise InputError("data.events needs a stream of markers. Name it with --markers NAME.")
    return decoder.stream(calibrate=calibrate, **(changes if has_markers else changes | {"events": None}))


def _warm_up(decoder: Decoder) -> None:
    """The first prediction loads the compiled kernels and scipy's filters, which takes seconds."""
    import scipy.signal  # noqa: F401

    for member in decoder._stream_members(decoder.classes):
        layout = member.preprocessing.layout
        member.classify(np.random.default_rng(0).standard_normal((1, len(layout.ch_names), layout.n_times)))


def _take_turn(listener: Listener, status: Status, publisher: Publisher, table: PredictionLog | None) -> None:
    for prediction, stamp in listener.turn():
        publisher.send(prediction, stamp)
        status.latest, status.delay = prediction, library().local_clock() - stamp
        status.predicted[prediction.prediction] += 1
        if table:
            table.add(prediction, stamp, status.delay)
    status.state, status.dropped = listener.state, listener.stream.dropped
    status.seconds_lost, status.seconds_skipped = listener.n_lost / listener.sfreq, listener.n_skipped / listener.sfreq
