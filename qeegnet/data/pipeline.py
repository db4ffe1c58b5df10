"""The one path from recordings to trials, which training and prediction both take."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qeegnet.data import conform
from qeegnet.data.channels import find_channels, standard_name
from qeegnet.data.cutting import Cuts, plan_cuts, require_events
from qeegnet.data.filters import filter_signal
from qeegnet.data.ids import among, id_key, require_ids
from qeegnet.data.normalise import mean_covariance, to_unit_range, whitener
from qeegnet.data.recording import SOLE, Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout, Stack, Table, Trials, group_ids
from qeegnet.data.units import amplitudes, typical
from qeegnet.errors import InputError
from qeegnet.memory import require_memory

STEPS = ("channels", "units", "reference", "notch", "band", "resample", "cut", "reject", "align", "scale", "keep")
"""The order of preprocessing. Checkpoints and results record it."""

SELECTIONS = {"subject": "subjects", "session": "sessions", "run": "runs"}


@dataclass
class Pipeline:
    """Without a layout, the first recording sets it. In prediction, a rejected trial is flagged, not dropped."""

    settings: DataSettings
    layout: Layout | None = None
    predicting: bool = False
    ch_names: list[str] | None = None  # for the layout, in place of the first recording's
    seen: dict[str, set[str]] = field(default_factory=dict)  # in the last call: ids, markers and labels, chosen or not
    paths: list[Path] = field(default_factory=list)  # in the last call: the files that were read

    def __call__(self, entries: Iterable[Entry]) -> Trials | None:
        """The trials of entries that hold whole sessions; None if the selections leave no recording."""
        self.seen, self.paths = {}, []
        recordings = (recording for entry in entries for recording in self.read(entry))
        parts = [self._cut(recording) for recording in recordings if self._select(recording)]
        if not parts:
            return None
        trials = Trials.join(parts)
        if self.settings.align == "euclidean" and len(trials):
            _align(trials)
        trials.X, trials.seen = Stack([self.finish(part) for part in trials.X.parts]), self.seen
        return trials

    def read(self, entry: Entry) -> Iterable[Recording]:
        return entry.recordings(conform.wanted_channels(self.settings, self.layout))

    def finish(self, X: np.ndarray) -> np.ndarray:
        """The steps after alignment."""
        assert self.layout is not None
        if self.settings.scale == "trial" and len(X):
            to_unit_range(X)
        return X.take(kept_rows(self.settings, self.layout), 1) if self.settings.keep else X

    def _select(self, recording: Recording) -> bool:
        self.paths += recording.paths
        self.seen.setdefault("marker", set()).update(marker.name for marker in recording.markers)
        self.seen["marker"].update(np.ravel(recording.tags.get("label", [])).tolist())
        for column in SELECTIONS:
            self.seen.setdefault(column, set()).update(np.ravel(recording.tags.get(column, SOLE)).tolist())
        return bool(self._selected(recording).any())

    def _selected(self, recording: Recording) -> np.ndarray:
        """For each stored trial, or for the whole of a continuous recording, whether the selections keep it."""
        kept = np.ones(recording.length if recording.epoched else 1, bool)
        for column, setting in SELECTIONS.items():
            if wanted := getattr(self.settings, setting):
                kept &= among(np.ravel(recording.tags.get(column, SOLE)), wanted)
        return kept

    def _cut(self, stored: Recording) -> Trials:
        settings, trained = self.settings, self.layout if self.predicting else None
        if 0 in stored.signal.shape:
            raise InputError(f"{stored.name} holds no samples.")
        recording = conform.name_channels(stored, settings, self.layout)
        names = self.layout.ch_names if self.layout else self.ch_names or conform.choose_channels(recording, settings)
        rows = conform.channel_rows(recording, names, settings, self.predicting)
        rates = self.rates(recording)
        signal, amplitude = self._load(recording, rows, len(names), rates)

        cuts = plan_cuts(recording, rates, signal.shape[-1], settings, trained)
        if self.layout is None:
            named = stored.ch_names is not None or settings.ch_names is not None
            self.layout = _first_layout(recording, names, named, rates, cuts.n_times, amplitude, settings)
        if cuts.n_times != self.layout.n_times:
            raise InputError(
                f"{recording.name} gives trials of {cuts.n_times} samples, where {self.layout.n_times} are expected. "
                "Cut all to one length with data.tmin and data.tmax."
            )
        return self._collect(recording, signal, cuts, rates)

    def _load(
        self, recording: Recording, rows: list[int], n_chans: int, rates: tuple[float, float]
    ) -> tuple[np.ndarray, float]:
        """The cleaned signal, and its amplitude as stored. Trials pass a few at a time, as filters work in float64."""
        shape = recording.signal.shape
        n_values = math.prod(shape) / shape[-2] * len(rows) * max(1, rates[1] / rates[0])
        fix = "Choose fewer data.channels, or lower data.resample."
        require_memory((4 if recording.epoched else 32) * n_values, recording.name, fix)
        step = max(16, 2**20 // math.prod(shape[1:])) if recording.epoched else recording.length
        for start in range(0, recording.length, step):
            piece = recording.stretch(start, start + step)[..., rows, :]
            conform.require_finite(piece, recording, rows, rates[0], start)
            if start == 0:
                scales = conform.microvolt_scales(piece, recording, rows, self.settings, self.layout)
                amplitude = 0.0 if self.layout else typical(amplitudes(piece) * scales)
            piece = self.clean(piece, scales, n_chans, rates, recording.name)
            if step >= recording.length:
                return piece, amplitude
            if start == 0:
                signal = np.empty((recording.length, *piece.shape[1:]), np.float32)
            signal[start : start + step] = piece
        return signal, amplitude

    def rates(self, recording: Recording) -> tuple[float, float]:
        """The recording's rate, and that of its trials."""
        sfreq = conform.true_rate(recording, self.settings, self.layout if self.predicting else None)
        if self.layout is None:
            return sfreq, self.settings.resample or sfreq
        if not (self.predicting or self.settings.resample or np.isclose(sfreq, self.layout.sfreq, rtol=1e-6)):
            raise InputError(
                f"{recording.name} is sampled at {sfreq:g} Hz, and those before it at {self.layout.sfreq:g} Hz. "
                f"Bring them to one rate with data.resample={min(sfreq, self.layout.sfreq):g}."
            )
        return sfreq, self.layout.sfreq

    def clean(
        self, signal: np.ndarray, scales: np.ndarray, n_chans: int, rates: tuple[float, float], where: str
    ) -> np.ndarray:
        """Units, reference, notch, band and rate. Rows beyond `n_chans` are the reference channels."""
        signal = signal * scales[:, None] if (scales != 1).any() else signal
        if self.settings.reference:
            reference = signal[..., n_chans:, :] if len(scales) > n_chans else signal
            signal = signal[..., :n_chans, :] - reference.mean(-2, keepdims=True)
        return filter_signal(signal, *rates, self.settings, where).astype(np.float32, copy=False)

    def _collect(self, recording: Recording, signal: np.ndarray, cuts: Cuts, rates: tuple[float, float]) -> Trials:
        assert self.layout is not None
        dropped: Counter[str] = Counter()
        kept = self._selected(recording)[cuts.cues if recording.epoched else np.zeros_like(cuts.cues)]
        inside = (cuts.starts >= 0) & (cuts.starts + cuts.n_times <= signal.shape[-1])
        dropped["reaching beyond the recording"] = int((kept & ~inside).sum())
        rows = np.flatnonzero(kept & inside)

        size = 4.0 * len(rows) * signal.shape[-2] * cuts.n_times
        require_memory(size, f"The trials of {recording.name}", "Shorten them, or lengthen data.stride.")
        X = _take(signal, cuts, rows)
        table = _table(recording, cuts, rows, rates[1])
        faults = {"marked as bad": _marked_bad(recording, cuts, rates[1] / rates[0])[rows]}
        if self.settings.reject:
            faults[f"above data.reject={self.settings.reject:g}"] = np.ptp(X, axis=-1).max(-1) > self.settings.reject
        for reason, faulty in faults.items():
            if not self.predicting:
                dropped[reason] = int((faulty & ~table["rejected"]).sum())
            table["rejected"] |= faulty
        if not self.predicting and table["rejected"].any():
            X, table = X[~table["rejected"]], {name: column[~table["rejected"]] for name, column in table.items()}
        sizes = [typical(amplitudes(X))] if len(X) and not self.predicting else []
        if not len(X) and self.settings.window and not dropped.total() and signal.shape[-1] < cuts.n_times:
            recording.notes.append(f"{recording.name} is shorter than data.window, and gives no trial.")
        return Trials(Stack([X]), table, self.layout, +dropped, recording.notes, sizes)


def kept_rows(settings: DataSettings, layout: Layout) -> list[int]:
    """The channels that the model sees."""
    return sorted(set(find_channels(settings.keep or layout.ch_names, layout.ch_names, "data.channels", "data.keep")))


def require_selections(settings: DataSettings, seen: Mapping[str, set[str]], every_class: bool = True) -> None:
    """Once all is read: refuse a subject, session, run or event that no recording had."""
    for column, setting in SELECTIONS.items():
        require_ids(column, getattr(settings, setting), seen.get(column, set()))
    require_events(settings, seen.get("marker", set()), every_class)


def _first_layout(
    recording: Recording,
    names: list[str],
    named: bool,
    rates: tuple[float, float],
    n_times: int,
    amplitude: float,
    settings: DataSettings,
) -> Layout:
    def spelt(labels: list[str] | None) -> list[str]:
        return [label.strip() if label.strip() in names else standard_name(label) for label in labels or []]

    return Layout(
        ch_names=names,
        sfreq=float(rates[1]),
        n_times=int(n_times),
        amplitude=amplitude,
        units=settings.units,
        named=named,
        file_channels=spelt(recording.file_channels),
        file_eeg=spelt(recording.eeg),
        file_sfreq=float(rates[0]),
        stated_sfreq=recording.sfreq and float(recording.sfreq),
        file_seconds=recording.signal.shape[-1] / float(rates[0]) if recording.epoched else None,
        file_tmin=recording.tmin and float(recording.tmin),
    )


def _take(signal: np.ndarray, cuts: Cuts, rows: np.ndarray) -> np.ndarray:
    if signal.ndim == 3 and signal.shape[::2] == (len(rows), cuts.n_times):
        return np.ascontiguousarray(signal)
    X = np.empty((len(rows), signal.shape[-2], cuts.n_times), np.float32)
    for trial, cue, start in zip(X, cuts.cues[rows], cuts.starts[rows], strict=True):
        trial[:] = (signal[cue] if signal.ndim == 3 else signal)[:, start : start + cuts.n_times]
    return X


def _table(recording: Recording, cuts: Cuts, rows: np.ndarray, sfreq: float) -> Table:
    cues = cuts.cues[rows]
    table = {}
    for column in SELECTIONS:
        ids = np.ravel(recording.tags.get(column, SOLE))
        table[column] = ids[cues] if len(ids) > 1 else np.repeat(ids, len(rows))
    return table | {
        "file": np.full(len(rows), recording.name),
        "trial": rows,
        "onset": np.full(len(rows), np.nan) if recording.epoched else cuts.starts[rows] / sfreq,
        "cue": cues,
        "label": cuts.labels[rows],
        "rejected": np.zeros(len(rows), bool),
    }


def _marked_bad(recording: Recording, cuts: Cuts, ratio: float) -> np.ndarray:
    """Whether each trial overlaps an annotation that MNE calls bad, or a seam of the recording."""
    bad = np.zeros(len(cuts.starts), bool)
    for start, name, length in recording.markers:
        if name == "boundary":  # EEGLAB's; its length is that of what was cut out
            length = 0
        if name == "boundary" or name.lower().startswith(("bad_", "bad ")) or name == "BAD":
            bad |= (cuts.starts < (start + length) * ratio) & (cuts.starts + cuts.n_times > start * ratio)
    return bad


def _align(trials: Trials) -> None:
    """Whiten each session of each subject by its own trials, in place."""
    ids = {name: np.array(list(map(id_key, trials.table[name]))) for name in ("subject", "session")}
    sessions = group_ids(ids, *ids)
    views = [trial for part in trials.X.parts for trial in part]
    for session in range(sessions.max() + 1):
        rows = np.flatnonzero(sessions == session)
        clean = rows[~trials.table["rejected"][rows]]
        matrix = whitener(mean_covariance(trials.X.chunks(clean if len(clean) else rows)))
        for row in rows:
            views[row][:] = matrix @ views[row]
