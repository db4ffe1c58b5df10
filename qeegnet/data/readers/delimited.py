"""Recordings as tables, from Muse, OpenBCI or a spreadsheet: a row per sample, a column per channel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from qeegnet.data.events import events_among
from qeegnet.data.montage import is_site, is_telemetry
from qeegnet.data.questions import DeadEnd
from qeegnet.data.readers import table_layouts
from qeegnet.data.readers.columns import ID_NAMES, Columns, find_ids, name_columns, unused_column_notes
from qeegnet.data.readers.counters import is_counter, skipped_counts
from qeegnet.data.readers.markers import add_markers, marker_names, states, stimulus_channels
from qeegnet.data.readers.picking import Picks, pick_channels
from qeegnet.data.readers.table import TextTable, column_key, read_table
from qeegnet.data.readers.table_files import first_cells
from qeegnet.data.readers.table_times import Clock, TimeColumn, find_clock, lost_rows_note, table_rate, time_columns
from qeegnet.data.readers.variables import has_role
from qeegnet.data.recording import Gap, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.units import stated_scale
from qeegnet.errors import InputError, counted, listing

_FEWEST_BLANK_LINES = 4  # that are lost samples. A spreadsheet may have fewer for the sake of its looks

_WIDEST = 10_000  # columns


def read_delimited(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    """A recording for each run of rows with the same subject, session and run."""
    table = read_table(path, name, encoding=settings.encoding, sheet=settings.stream)
    notes = _drop_incomplete_end(table)
    columns = name_columns(table, settings)
    if table.width > _WIDEST:
        layout = (
            "trials" if any(has_role(label, "y") for label in {*columns.labels[:9], columns.labels[-1]}) else "channels"
        )
        raise DeadEnd(f"{name} has {table.width:,} columns, so its rows are no samples.", layout)
    content = _Content(table, columns, _pick(table, columns, settings, wanted), settings)
    rows = content.complete_rows()
    if not columns.named:
        table_layouts.require_rows_in_time(name, content.signal[:, rows], [], [])
        table_layouts.require_signals_only(table, content.signal[:, rows], content.picks.rows)
    ids = find_ids(table, columns, rows, settings)
    notes += unused_column_notes(table, columns, {*content.marks, *(label for label, _ in ids.values())})
    trial_ids = ids.pop("trial", ("", np.zeros(len(rows))))[1]
    changes = [np.flatnonzero(values[1:] != values[:-1]) + 1 for _, values in ids.values()]
    for start, stop in pairwise(np.unique(np.concatenate([[0, len(rows)], *changes])).tolist()):
        own = trial_ids[start:stop]
        recording = content.recording(rows[start:stop], np.flatnonzero(own[1:] != own[:-1]) + 1)
        for tag, (label, values) in ids.items():
            recording.tags[tag], recording.origins[tag] = str(values[start]), f"the column {label}"
        recording.start = start
        recording.notes += notes
        yield recording


def table_subjects(path: Path, settings: DataSettings) -> tuple[str, ...]:
    """The subjects that a table's column names. Only a table whose first lines mention one is read whole."""
    if not settings.id_columns:
        cells = {*first_cells(path), *(settings.ch_names or [])}
        if not any(ID_NAMES["subject"].fullmatch(column_key(cell)) for cell in cells):
            return ()
    table = read_table(path, path.name, encoding=settings.encoding, sheet=settings.stream)
    _drop_incomplete_end(table)
    columns = name_columns(table, settings)
    rows = _Content(table, columns, _pick(table, columns, settings, settings.channels), settings).complete_rows()
    ids = find_ids(table, columns, rows, settings)
    return tuple(dict.fromkeys(ids["subject"][1].tolist())) if "subject" in ids else ()


def _drop_incomplete_end(table: TextTable) -> list[str]:
    earlier = range(-min(len(table.rows), 200), -1)
    if len(table.rows) > 2 and len(table.cells(-1)) < min(len(table.cells(row)) for row in earlier):
        table.rows.pop()
        return [f"{table.name}: the last line is incomplete, and is left out."]
    return []


def _pick(table: TextTable, columns: Columns, settings: DataSettings, wanted: Sequence[str] | None) -> Picks:
    if not columns.named:
        picks = pick_channels(columns.labels, table.name, settings, None)
        if not (numeric := [i for i in range(table.width) if table.is_numeric(i)]):
            raise DeadEnd(f"{table.name} has no column of numbers. It needs one for each channel.")
        return picks._replace(rows=numeric)
    reserved = {"", settings.marker, *(settings.id_columns or {}).values()}
    not_signals = {i for i, label in enumerate(columns.labels) if label in reserved or not table.is_numeric(i)}
    picks = pick_channels(columns.labels, table.name, settings, wanted, not_signals)
    table_layouts.require_wide_samples(table, picks.labels, asked_for=bool(wanted))
    for i in not_signals:
        if is_site(picks.labels[i]) and table.sampled(i) and not wanted and columns.labels[i] not in reserved:
            table.numbers(i)  # which names the first cell that is no number
    return picks


@dataclass
class _Content:
    """A table's columns as arrays, from which recordings are cut."""

    table: TextTable
    columns: Columns
    picks: Picks
    settings: DataSettings

    @cached_property
    def signal(self) -> np.ndarray:
        return np.stack([self.table.numbers(column) for column in self.picks.rows])

    @cached_property
    def marks(self) -> dict[str, np.ndarray]:
        """The names in each column of markers."""
        labels = self.columns.labels
        found = stimulus_channels(labels, self.settings.marker, self.table.name) if self.columns.named else []
        return {label: marker_names(self.table.text(labels.index(label)), self.settings.events) for label in found}

    @cached_property
    def lost(self) -> np.ndarray:
        """Whether each row is a sample with empty cells. One that holds a marker and no signal is only an event."""
        empty = np.isnan(self.signal)
        is_marked = np.any([(names != "") & (names != "0") for names in self.marks.values()], 0)
        alone = np.convolve(empty.all(0) & ~is_marked, np.ones(3))[1:-1] == 0
        is_event = empty.all(0) & is_marked & alone
        for names in self.marks.values():
            is_event &= (names == "") | (names != np.roll(names, 1)) | (names != np.roll(names, -1))
        return empty.any(0) & ~is_event

    def complete_rows(self) -> np.ndarray:
        empty = np.isnan(self.signal)
        rows = np.flatnonzero(~empty.any(0))
        if 2 * len(rows) < (~empty.all(0)).sum() or not len(rows):
            sparse = listing(np.array(self.picks.loaded)[empty.mean(1) >= empty.mean(1).max() / 2])
            raise InputError(
                f"{self.table.name} has empty cells in most rows, above all in {sparse}. "
                "Name the channels that are whole in data.channels."
            )
        return rows

    def recording(self, rows: np.ndarray, trial_starts: np.ndarray) -> Recording:
        name, picks = self.table.name, self.picks
        clock, doubt = find_clock(self._time_columns, rows, self.table, self.settings)
        sfreq, rate_origin = table_rate(self.table, clock, self.settings)
        recording = Recording(name, self.signal[:, rows], sfreq, origins={"rate": rate_origin}, notes=list(picks.notes))
        recording.gaps, recording.rate_doubt = self._gaps(rows, clock), doubt
        recording.rate_is_inferred = rate_origin not in ("", "the header")
        recording.has_true_clock = bool(clock and clock.is_even)
        if clock and (rate := self.settings.sfreq or sfreq):
            recording.notes += lost_rows_note(name, clock, rate)
        if self.lost.any():
            recording.notes.append(f"{name} has {counted(int(self.lost.sum()), 'row')} with empty cells, left out.")
        if not self.columns.named and not self.settings.rename:
            return recording
        recording.ch_names, recording.eeg = picks.loaded, picks.eeg
        recording.file_channels = [label for i, label in enumerate(picks.labels) if label and self.table.is_numeric(i)]
        recording.scales = np.array([stated_scale(self.columns.units[column]) for column in picks.rows])
        recording.origins["channels"] = (
            "the header" if self.table.header or not self.settings.ch_names else "data.ch_names"
        )
        recording.clock = clock.seconds if clock else None
        if clock is None:
            marks = [names[rows] for names in self.marks.values()]
            table_layouts.require_rows_in_time(name, self.signal[:, rows], picks.loaded, marks)
        elif 0.45 < np.mean((np.diff(clock.seconds) == 0) & ~np.diff(recording.stretch(0, len(rows))).any(0)) < 0.95:
            recording.notes.append(
                f"In {name}, half of the rows or more repeat the row before, time and all. "
                "If they were written twice, the rate is wrong: remove them."
            )
        return self._with_markers(recording, rows, self._trial_starts(rows, trial_starts, recording))

    def _trial_starts(self, rows: np.ndarray, numbered: np.ndarray, recording: Recording) -> np.ndarray:
        """Where a trial's number changes, or its clock starts again. Numbers may also count within each class."""
        starts, clock = numbered, recording.clock
        restarts = [
            gap.sample for gap in recording.gaps if clock is not None and clock[gap.sample] < clock[gap.sample - 1]
        ]
        for names in (names[rows] for names in self.marks.values()):
            changes = np.flatnonzero(names[1:] != names[:-1]) + 1
            is_label = (names != "").all() and (names != "0").any()
            if is_label and restarts and np.isin(changes, restarts).all():
                return np.union1d(starts, restarts).astype(int)
            joined = np.union1d(starts, changes)
            are_phases = _are_even(starts, len(rows)) and np.isin(starts, changes).all()  # such as rest, then task
            if is_label and len(starts) and _are_even(joined, len(rows)) and not are_phases:
                return joined
        return starts

    def _gaps(self, rows: np.ndarray, clock: Clock | None) -> list[Gap]:
        """Where the clock jumps, or rows have empty cells.

        With no clock, also where several lines hold nothing. With no exact one, also where a counter skips.
        """
        missing = np.diff(self._n_lost[rows])
        if clock is None:
            n_blank = np.diff(self._lines[rows]) - np.diff(rows)
            missing = missing + np.where(n_blank >= _FEWEST_BLANK_LINES, n_blank, 0)
        if self._counter is not None and not (clock and clock.exact):
            missing = np.maximum(missing, skipped_counts(self._counter[rows]))
        gaps = {int(i + 1): float(missing[i]) for i in np.flatnonzero(missing)} | dict(clock.gaps if clock else [])
        return sorted(Gap(*gap) for gap in gaps.items())

    @cached_property
    def _counter(self) -> np.ndarray | None:
        found = [i for i, label in enumerate(self.columns.labels) if is_counter(label) and self.table.is_numeric(i)]
        try:
            counts = self.table.numbers(found[0]) if found else None
        except InputError:  # a column that is not needed may hold anything
            return None
        return counts if counts is not None and np.isfinite(counts[self._complete]).all() else None

    @cached_property
    def _n_lost(self) -> np.ndarray:
        return np.cumsum(self.lost)

    @cached_property
    def _lines(self) -> np.ndarray:
        return np.array(self.table.lines)

    @cached_property
    def _time_columns(self) -> list[TimeColumn]:
        return time_columns(self.table, self.columns)

    def _with_markers(self, recording: Recording, rows: np.ndarray, trial_starts: np.ndarray) -> Recording:
        """Rows that are no samples give their markers to the next row that is one, or to the last before a gap."""
        first, end = self._reach(rows)
        sources, is_per_trial = {}, {}
        for label, names in self.marks.items():
            changes = np.flatnonzero(names[rows][1:] != names[rows][:-1]) + 1
            is_per_trial[label] = len(trial_starts) > 0 and bool(np.isin(changes, trial_starts).all())
            restarts = rows[trial_starts] - first if is_per_trial[label] else []
            markers = states(names[first:end], self.settings, restarts)
            onsets = np.array([int(marker.sample) for marker in markers], int) + first
            starts = np.searchsorted(rows, onsets) - self.lost[onsets]
            ends = np.searchsorted(rows, onsets + [marker.length for marker in markers])
            sources[label] = [
                marker._replace(sample=float(start), length=float(min(stop - start, marker.length)))
                for marker, start, stop in zip(markers, starts, ends, strict=True)
            ]
        chosen = add_markers(recording, sources, "column", self.settings)
        if self.settings.events and not events_among((mark.name for mark in recording.markers), self.settings.events):
            recording.marker_candidates = self._marker_candidates
        elif chosen and self.settings.events:
            table_layouts.require_lasting_labels(self.table.name, chosen, self.marks[chosen][rows])
        if len(trial_starts) and (chosen is None or is_per_trial[chosen]):
            labels = self.marks[chosen][rows[[0, *trial_starts]]] if chosen else None
            return _as_trials(recording, trial_starts, labels, self.settings)
        return recording

    def _reach(self, rows: np.ndarray) -> tuple[int, int]:
        """The first row whose marker belongs to these samples, and the end of such rows."""
        complete = self._complete
        before, after = np.searchsorted(complete, [rows[0], rows[-1] + 1])
        first = complete[before - 1] + 1 if before else 0
        end = rows[-1] + 1 if after < len(complete) else len(self.lost)
        return int(first), int(end)

    @cached_property
    def _complete(self) -> np.ndarray:
        return self.complete_rows()

    @cached_property
    def _marker_candidates(self) -> list[str]:
        """The columns of few values, whatever they are called, that hold all of data.events."""
        events, found = self.settings.events or {}, []
        for i, label in enumerate(self.columns.labels):
            is_id = any(pattern.fullmatch(column_key(label)) for pattern in ID_NAMES.values())
            has_few_values = len(set(self.table.sampled(i))) <= 2 * len(events) + 20
            if label and has_few_values and not (is_id or is_site(label) or is_telemetry(label)):
                names = set(marker_names(self.table.text(i), events).tolist())
                if len(names) <= 100 and events_among(names, events) == set(events):
                    found.append(label)
        return found


def _are_even(starts: np.ndarray, length: int) -> bool:
    return len(set(np.diff([0, *starts, length]))) == 1


def _as_trials(
    recording: Recording, starts: np.ndarray, labels: np.ndarray | None, settings: DataSettings
) -> Recording:
    """A table with a column of trials. Unless its clock runs on between them, they were cut from something longer."""
    seams = {gap.sample for gap in recording.gaps}
    if recording.clock is not None:
        steps = (recording.clock[starts] - recording.clock[starts - 1]) * (recording.sfreq or 1)
        if np.mean((steps > 0) & ~np.isin(starts, list(seams))) > 0.5:
            return recording
    lengths = np.diff([0, *starts, recording.length])
    firsts = np.zeros(1) if recording.clock is None else recording.clock[[0, *starts]]
    tmin = float(firsts[0]) if firsts[0] < 0 and np.ptp(firsts) < 1e-6 else None  # as in MNE's tables of epochs
    if len(set(lengths)) > 1 or seams - set(starts.tolist()) or settings.event_file:
        shift = -(tmin or 0) * (recording.sfreq or 0)
        markers = [mark._replace(sample=mark.sample + shift, length=mark.length - shift) for mark in recording.markers]
        gaps = sorted([*recording.gaps, *(Gap(start) for start in starts.tolist() if start not in seams)])
        return replace(recording, markers=markers, gaps=gaps)
    signal = recording.stretch(0, recording.length).reshape(-1, len(lengths), lengths[0]).swapaxes(0, 1)
    trials = replace(recording, signal=signal, tmin=tmin, markers=[], gaps=[], clock=None)
    if labels is not None:
        trials.tags["label"], trials.origins["label"] = labels, trials.origins["markers"]
    return trials
