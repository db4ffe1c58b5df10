"""One recording's channels in microvolts, referenced, filtered and resampled: all of it, or any stretch."""

import math

import numpy as np

from qeegnet.data.preprocessing import conform
from qeegnet.data.preprocessing.digests import trace_of
from qeegnet.data.preprocessing.filters import filter_signal, rate_ratio, referenced, settling_samples
from qeegnet.data.recording import Lazy, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout
from qeegnet.data.units import amplitudes, typical
from qeegnet.memory import require_memory


class Cleaner:
    """`rows` are the signal's rows for the run's `n_chans` channels, and then for its reference channels."""

    def __init__(
        self,
        recording: Recording,
        rows: list[int],
        n_chans: int,
        rates: tuple[float, float],
        settings: DataSettings,
        layout: Layout | None,
    ) -> None:
        self.recording, self.rows, self.n_chans, self.rates = recording, rows, n_chans, rates
        self.settings, self.layout, self.ratio = settings, layout, rate_ratio(*rates)
        self.n_samples = math.ceil(recording.signal.shape[-1] * self.ratio)  # once resampled
        self.scales: np.ndarray | None = None  # judged by the first piece that is read
        self.amplitude = 0.0
        self.traces: list[np.ndarray] | None = None  # if a list, it gets the trace of each piece as it is stored

    def whole(self) -> np.ndarray:
        """Stored trials pass a few at a time, as filters work in float64."""
        recording, shape = self.recording, self.recording.signal.shape
        n_values = math.prod(shape) / shape[-2] * len(self.rows) * max(1, float(self.ratio))
        fix = "Choose fewer data.channels, or lower data.resample."
        require_memory((4 if recording.epoched else 32) * n_values, recording.name, fix)
        step = max(16, 2**20 // math.prod(shape[1:])) if recording.epoched else recording.length
        if step >= recording.length:
            return self._clean(0, step)
        signal = np.empty((recording.length, self.n_chans, self.n_samples), np.float32)
        for start in range(0, recording.length, step):
            piece = signal[start : start + step]
            if (cleaned := self._clean(start, start + step, piece)) is not piece:
                piece[:] = cleaned
        return signal

    def stretch(self, start: int, stop: int) -> np.ndarray:
        """Resampled samples of a continuous recording, read with margins in which the filters settle."""
        margin, period = settling_samples(*self.rates, self.settings, self.recording.name), self.ratio.denominator
        first = max(0, (int(start / self.ratio) - margin) // period * period)  # where both rates have a sample
        offset = int(first * self.ratio)
        return self._clean(first, math.ceil(stop / self.ratio) + margin)[:, start - offset : stop - offset]

    def judge_whole(self) -> None:
        """Find a continuous recording's unit and amplitude, from the stretches that `amplitudes` would take."""
        starts = np.linspace(0, max(self.recording.length - 256, 0), 32).astype(int).tolist()
        pieces = [self.recording.stretch(start, start + 256).take(self.rows, 0) for start in starts]
        for start, piece in zip(starts, pieces, strict=True):
            conform.require_finite(piece, self.recording, self.rows, self.rates[0], start)
        self._judge(np.stack(pieces))

    def _judge(self, signal: np.ndarray) -> np.ndarray:
        self.scales = conform.microvolt_scales(signal, self.recording, self.rows, self.settings, self.layout)
        self.amplitude = 0.0 if self.layout else typical(amplitudes(signal) * self.scales)
        return self.scales

    def trace(self) -> np.ndarray:
        """Of a whole continuous recording as it is stored, read a piece at a time."""
        step = max(1, 2**21 // self.recording.signal.shape[0])
        pieces = (self.recording.stretch(start, start + step) for start in range(0, self.recording.length, step))
        return np.concatenate([trace_of(piece.take(self.rows[: self.n_chans], 0)) for piece in pieces])

    def _clean(self, start: int, stop: int, room: np.ndarray | None = None) -> np.ndarray:
        """`room` is where the result will go. If nothing changes the samples, they are copied only once, to there."""
        recording, settings, n_chans = self.recording, self.settings, self.n_chans
        signal = recording.stretch(start, stop)
        # Later steps work in place, so only a fresh array of the right rows can do without a copy.
        is_fresh = isinstance(recording.signal, Lazy) and signal.flags.writeable
        has_the_rows = self.rows == list(range(signal.shape[-2]))
        if has_the_rows and room is not None and (room.shape, room.dtype) == (signal.shape, signal.dtype):
            room[:], signal = signal, room
        elif not (is_fresh and has_the_rows):
            signal = signal.take(self.rows, -2)
        conform.require_finite(signal, recording, self.rows, self.rates[0], start)
        if self.traces is not None:
            self.traces.append(trace_of(signal[..., :n_chans, :]))
        scales = self._judge(signal) if self.scales is None else self.scales
        if settings.causal:  # a stream's precision, whatever the file's
            signal = signal.astype(np.float64, copy=False)
        if (scales != 1).any():
            signal = signal * scales[:, None]
        if settings.reference:
            signal = referenced(signal, n_chans)
        seams = {gap.sample - start for gap in recording.gaps if gap.is_pause}
        pauses = sorted(seam for seam in seams if 0 < seam < signal.shape[-1])
        return filter_signal(signal, *self.rates, settings, recording.name, pauses).astype(np.float32, copy=False)
