"""The one path from recordings to trials, which training and prediction both take."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from qeegnet.data.channels import find_channels, standard_names
from qeegnet.data.events import require_events
from qeegnet.data.ids import among, require_ids
from qeegnet.data.preprocessing import conform
from qeegnet.data.preprocessing.accounting import faulty_trials, note_faults, origins_of, unused_markers
from qeegnet.data.preprocessing.alignment import RunningReference, mean_covariances, whiten, whitener
from qeegnet.data.preprocessing.cleaning import Cleaner
from qeegnet.data.preprocessing.cutting import Cuts, plan_cuts
from qeegnet.data.preprocessing.digests import digest_columns
from qeegnet.data.preprocessing.normalise import baseline_samples, subtract_baseline, to_unit_range
from qeegnet.data.preprocessing.plausibility import require_signals
from qeegnet.data.questions import DeadEnd
from qeegnet.data.recording import SOLE, Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Layout, Stack, Table, Trials
from qeegnet.data.units import amplitudes, typical
from qeegnet.errors import InputError
from qeegnet.memory import require_memory
from qeegnet.schema import Role

STEPS = (
    "channels",
    "units",
    *DataSettings.names_with(Role.FILTER),
    "cut",
    *DataSettings.names_with(Role.REJECTION | Role.SCALING),
)
"""The order of preprocessing. Checkpoints and results record it."""

SELECTIONS = {"subject": "subjects", "session": "sessions", "run": "runs"}
_BLOCK_VALUES = 2**21
_MOST_AT_ONCE = 2**24  # stored values. Training reads a longer recording in blocks, as prediction reads any


@dataclass
class Preprocessor:
    """Without a layout, the first recording sets it. In prediction, a rejected trial is flagged, not dropped."""

    settings: DataSettings
    layout: Layout | None = None
    predicting: bool = False
    hashes: bool = False  # whether, in prediction too, trials get `digest` and `source` where they have labels
    ch_names: list[str] | None = None  # for the layout, in place of the first recording's
    seen: dict[str, set[str]] = field(default_factory=dict)  # in the last call: ids, markers and labels, chosen or not
    paths: list[Path] = field(default_factory=list)  # in the last call: the files that were read

    def __call__(self, entries: Iterable[Entry]) -> Trials | None:
        """The trials of entries that hold whole sessions; None if the selections leave no recording."""
        parts, whiteners, clip = list(self.cut(entries)), {}, self.settings.clip
        if not parts:
            return None
        if self.settings.align == "euclidean":
            whiteners = {key: whitener(covariance) for key, (covariance, _) in mean_covariances(parts, clip).items()}
        references: dict[str, RunningReference] = defaultdict(lambda: RunningReference(clip=clip))
        if not self.settings.causal:
            references.update({key: RunningReference(matrix) for key, matrix in whiteners.items()})
        finished = [self.finish(part, references) for part in parts]
        return replace(Trials.join(finished), seen=self.seen, whiteners=whiteners)

    def cut(self, entries: Iterable[Entry]) -> Iterator[Trials]:
        """The steps up to rejection, a recording at a time. In prediction, a long one comes in several parts."""
        self.seen, self.paths = {}, []
        for entry in entries:
            # Recordings that share a file's name go on counting, as `file` with `trial` or `cue` tells trials apart.
            next_numbers: Counter[tuple[str, str]] = Counter()
            with _offering_a_reader(entry, self.settings):
                for recording in filter(self._select, self.read(entry)):
                    first = {column: next_numbers[recording.name, column] for column in ("trial", "cue")}
                    for part in self._cut(recording):
                        for column, number in first.items():
                            part.table[column] = numbers = part.table[column] + number
                            key = recording.name, column
                            next_numbers[key] = max(next_numbers[key], numbers.max(initial=-1) + 1)
                        yield part

    def read(self, entry: Entry) -> Iterable[Recording]:
        return entry.recordings(conform.wanted_channels(self.settings, self.layout))

    def finish(self, part: Trials, references: Mapping[str, RunningReference]) -> Trials:
        """The steps from alignment on, in place."""
        if self.settings.align == "euclidean":
            whiten(part, references)
        (X,) = part.X.parts
        if self.settings.scale == "trial" and len(X):
            to_unit_range(X)
        return (
            replace(part, X=Stack([X.take(kept_rows(self.settings, part.layout), 1)])) if self.settings.keep else part
        )

    def _select(self, recording: Recording) -> bool:
        self.paths += recording.paths
        self.seen.setdefault("marker", set()).update(marker.name for marker in recording.markers)
        self.seen["marker"].update(np.ravel(recording.tags.get("label", [])).tolist())
        self.seen.setdefault("marker candidate", set()).update(recording.marker_candidates)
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

    def _cut(self, stored: Recording) -> Iterator[Trials]:
        settings, trained = self.settings, self.layout if self.predicting else None
        if 0 in stored.signal.shape:
            raise InputError(f"{stored.name} holds no samples.")
        as_read, file_rate, recording, rate = self.cleaned(stored)
        names = self.layout.ch_names if self.layout else self.ch_names or conform.choose_channels(recording, settings)
        rows = conform.channel_rows(recording, names, settings, self.predicting)
        conform.note_bad_channels(recording, rows)
        rates = self._rates(recording, rate)
        filtering = conform.filtered_as_in_training(recording, settings, trained, rates[0])
        cleaner = Cleaner(recording, rows, len(names), rates, filtering, self.layout)
        in_blocks = not recording.epoched and (self.predicting or len(rows) * recording.length > _MOST_AT_ONCE)
        cleaner.traces = [] if not in_blocks and (self.hashes or not self.predicting) else None
        signal = None if in_blocks else cleaner.whole()
        if in_blocks and not self.predicting:
            cleaner.judge_whole()

        cuts = plan_cuts(recording, rates, cleaner.n_samples, settings, trained)
        named = stored.ch_names is not None or settings.ch_names is not None
        if self.layout is None:
            facts = as_read, names, named, (file_rate, rates[1]), cuts.n_times, cleaner.amplitude
            self.layout = _first_layout(*facts, settings)
        if cuts.n_times != self.layout.n_times:
            raise InputError(
                f"{recording.name} gives trials of {cuts.n_times} samples, where {self.layout.n_times} are expected. "
                "Cut all to one length with data.tmin and data.tmax."
            )
        starts = recording.tmin, self.layout.file_tmin
        if not trained and settings.tmin is None and None not in starts and np.ptp(np.array(starts)) > 1 / rates[0]:
            recording.notes.append(
                f"The trials of {recording.name} start at {starts[0]:g} s, and those before at {starts[1]:g} s. "
                "To take the same stretch of all, give data.tmin and data.tmax."
            )
        kept = self._selected(recording)[cuts.cues if recording.epoched else np.zeros_like(cuts.cues)]
        inside = (cuts.starts >= 0) & (cuts.starts + cuts.n_times <= cleaner.n_samples)
        dropped = Counter({"reaching beyond the recording": int((kept & ~inside).sum())}) + cuts.dropped
        if settings.window and cleaner.n_samples < cuts.n_times:
            recording.notes.append(f"{recording.name} is shorter than data.window, and gives no trial.")
        chosen = np.flatnonzero(kept & inside)
        if settings.causal and not recording.epoched:  # the windows of two markers may interleave
            chosen = chosen[np.argsort(cuts.starts[chosen], kind="stable")]
        per_sample = len(rows) * max(1, rates[0] / rates[1]) / (1 if self.predicting else 4)
        blocks = list(_blocks(cuts, chosen, per_sample)) if in_blocks else [chosen]
        size = 4.0 * (max(map(len, blocks)) if self.predicting else len(chosen)) * len(names) * cuts.n_times
        fix = "Lower data.resample, lengthen data.stride, or choose fewer data.channels."
        require_memory(size, f"The trials of {recording.name}", fix)
        note_faults(recording, cuts, chosen, rates, settings)
        trace = np.concatenate(cleaner.traces) if cleaner.traces else None
        if in_blocks and (not self.predicting or (self.hashes and (cuts.labels != "").any())):
            trace = cleaner.trace()
        if trace is not None and recording.stored_trace is not None:
            trace = recording.stored_trace
        hashes = _hashes(trace, cuts, chosen, rates) if self.hashes or not self.predicting else {}
        unused = unused_markers(recording, settings)
        taken: Iterator[np.ndarray] = (
            _take_block(cleaner, cuts, block) if signal is None else _take(signal, cuts, block, 0) for block in blocks
        )
        if len(blocks) > 1 and not self.predicting:  # which keeps a recording's trials together
            blocks, taken = [chosen], iter([_joined(taken, (len(chosen), len(names), cuts.n_times))])
        for block, X in zip(blocks, taken, strict=True):
            trials = self._collect(recording, X, cuts, block, rates, dropped, hashes)
            yield replace(trials, unused_markers=unused, origins=origins_of(recording, settings, named))
            dropped, unused = Counter(), Counter()

    def cleaned(self, stored: Recording) -> tuple[Recording, float, Recording, float]:
        """The recording with named channels and its true rate, and the two after data.preprocess and interpolation."""
        settings = self.settings
        require_signals(stored, settings)
        recording = named = conform.name_channels(stored, settings, self.layout)
        rate = file_rate = conform.true_rate(named, settings, self.layout if self.predicting else None, self.layout)
        if settings.preprocess or settings.interpolate:
            from qeegnet.data.preprocessing import through_mne  # imports MNE

            if settings.preprocess:
                recording = through_mne.cleaned(recording, rate, settings, self.layout)
                rate = recording.sfreq or rate
            if settings.interpolate:
                needed = self.layout.ch_names if self.layout else self.ch_names or settings.channels or []
                recording = through_mne.interpolated(recording, settings, needed)
        return named, file_rate, recording, rate

    def _rates(self, recording: Recording, sfreq: float) -> tuple[float, float]:
        """The recording's rate, and that of its trials."""
        if self.layout is None:
            return sfreq, self.settings.resample or sfreq
        if not (self.predicting or self.settings.resample or math.isclose(sfreq, self.layout.sfreq, rel_tol=1e-6)):
            raise InputError(
                f"{recording.name} is sampled at {sfreq:g} Hz, and those before it at {self.layout.sfreq:g} Hz. "
                f"Bring them to one rate with data.resample={min(sfreq, self.layout.sfreq):g}."
            )
        return sfreq, self.layout.sfreq

    def _collect(
        self,
        recording: Recording,
        X: np.ndarray,
        cuts: Cuts,
        rows: np.ndarray,
        rates: tuple[float, float],
        dropped: Counter[str],
        hashes: Table,
    ) -> Trials:
        assert self.layout is not None
        table = _table(recording, cuts, rows, rates) | {name: column[rows] for name, column in hashes.items()}
        subtract_baseline(X, self.layout.baseline)
        faults = faulty_trials(recording, cuts, rows, rates, self.settings)
        if self.settings.reject or not self.predicting:
            table["span"] = np.ptp(X, axis=-1).max(-1).astype(float)
        if self.settings.reject:
            faults[f"above data.reject={self.settings.reject:g}"] = table["span"] > self.settings.reject
        for reason, faulty in faults.items():
            if not self.predicting:
                dropped[reason] = int((faulty & ~table["rejected"]).sum())
            table["rejected"] |= faulty
        if not self.predicting and table["rejected"].any():
            X, table = X[~table["rejected"]], {name: column[~table["rejected"]] for name, column in table.items()}
        sizes = [typical(amplitudes(X))] if len(X) and not self.predicting else []
        return Trials(Stack([X]), table, self.layout, +dropped, recording.notes, sizes)


@contextmanager
def _offering_a_reader(entry: Entry, settings: DataSettings) -> Iterator[None]:
    try:
        yield
    except DeadEnd as error:
        if settings.reader or settings.source != "files" or not entry.paths:
            raise
        from qeegnet.data.readers.starters import with_starter

        raise with_starter(error, entry.paths[0]) from error


def kept_rows(settings: DataSettings, layout: Layout) -> list[int]:
    """The channels that the model sees."""
    return sorted(set(find_channels(settings.keep or layout.ch_names, layout.ch_names, "data.channels", "data.keep")))


def require_selections(settings: DataSettings, seen: Mapping[str, set[str]], every_class: bool = True) -> None:
    """Once all is read: refuse a subject, session, run or event that no recording had."""
    for column, setting in SELECTIONS.items():
        require_ids(column, getattr(settings, setting), seen.get(column, set()))
    require_events(settings, seen.get("marker", set()), seen.get("marker candidate", set()), every_class)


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
        standard = standard_names(labels or [], recording.file_channels or [])
        pairs = zip(labels or [], standard, strict=True)
        return [label.strip() if label.strip() in names else name for label, name in pairs]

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
        file_tmin=None if recording.tmin is None else float(recording.tmin),
        baseline=baseline_samples(settings, recording, rates[1], n_times),
        file_band=None if recording.band in (None, (None, None)) else list(recording.band or ()),
    )


def _hashes(trace: np.ndarray | None, cuts: Cuts, rows: np.ndarray, rates: tuple[float, float]) -> Table:
    """For all cuts: of these `rows`, and otherwise 0."""
    columns = {name: np.zeros(len(cuts.cues), np.int64) for name in ("source", "digest")}
    columns |= {name: np.zeros(len(cuts.cues), np.float32) for name in ("opening", "closing")}
    if trace is not None:
        to_stored = rates[0] / rates[1]
        starts = np.round(cuts.starts[rows] * to_stored).astype(int)
        for name, values in digest_columns(trace, cuts.cues[rows], starts, round(cuts.n_times * to_stored)).items():
            columns[name][rows] = values
    return columns


def _blocks(cuts: Cuts, rows: np.ndarray, values_per_sample: float) -> Iterator[np.ndarray]:
    """Runs of trials that, like the stretch that they lie in, fill a few megabytes. There is always one."""
    span = max(4 * cuts.n_times, _BLOCK_VALUES / values_per_sample)
    for nearby in np.split(rows, np.flatnonzero(np.diff(cuts.starts[rows] // span)) + 1):
        yield from np.array_split(nearby, int(len(nearby) * cuts.n_times / (4 * span)) + 1)


def _take_block(cleaner: Cleaner, cuts: Cuts, rows: np.ndarray) -> np.ndarray:
    first, last = (int(cuts.starts[rows].min()), int(cuts.starts[rows].max())) if len(rows) else (0, 0)
    return _take(cleaner.stretch(first, last + cuts.n_times), cuts, rows, first)


def _joined(blocks: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Without holding them twice."""
    X, done = np.empty(shape, np.float32), 0
    for block in blocks:
        X[done : done + len(block)], done = block, done + len(block)
    return X


def _take(signal: np.ndarray, cuts: Cuts, rows: np.ndarray, offset: int) -> np.ndarray:
    if signal.ndim == 3 and signal.shape[::2] == (len(rows), cuts.n_times):
        return np.ascontiguousarray(signal)
    X = np.empty((len(rows), signal.shape[-2], cuts.n_times), np.float32)
    for trial, cue, start in zip(X, cuts.cues[rows], cuts.starts[rows] - offset, strict=True):
        trial[:] = (signal[cue] if signal.ndim == 3 else signal)[:, start : start + cuts.n_times]
    return X


def _table(recording: Recording, cuts: Cuts, rows: np.ndarray, rates: tuple[float, float]) -> Table:
    cues, starts = cuts.cues[rows], cuts.starts[rows]
    stored = starts * rates[0] / rates[1]
    onsets = starts / rates[1] + (recording.elapsed(stored) - stored) / rates[0]
    table = {}
    for column in SELECTIONS:
        ids = np.ravel(recording.tags.get(column, SOLE))
        table[column] = ids[cues] if len(ids) > 1 else np.repeat(ids, len(rows))
    return table | {
        "file": np.full(len(rows), recording.name),
        "trial": rows,
        "onset": np.full(len(rows), np.nan) if recording.epoched else onsets,
        "cue": cues,
        "time": cuts.delays[rows],
        "label": cuts.labels[rows],
        "rejected": np.zeros(len(rows), bool),
    }
