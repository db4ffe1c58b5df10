"""What a dataset holds: its subjects, classes and channels."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qeegnet.data.artefacts import wild_trials_note
from qeegnet.data.cache import cache_folder
from qeegnet.data.dataset import trials_by_subject
from qeegnet.data.ids import merged_labels_note, natural_order, one_spelling
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import completed
from qeegnet.data.splitting.confounds import Confounds, confounds_of, confounds_text
from qeegnet.data.trials import Layout, Table, Trials, joined_origins
from qeegnet.errors import counted, listing

log = logging.getLogger("qeegnet")


class Fact(NamedTuple):
    """Something that was found out about the data, in words, with where it came from."""

    name: str
    value: str
    origin: str = ""


@dataclass
class Inventory:
    """What a dataset holds, without its samples."""

    layout: Layout
    cache: Path | None
    counts: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))  # by subject, then class
    sessions: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    amplitudes: list[float] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    unused_markers: Counter[str] = field(default_factory=Counter)
    origins: dict[str, list[str]] = field(default_factory=dict)  # for each fact, where the recordings had it from
    files: set[str] = field(default_factory=set)  # those that gave trials
    tables: list[Table] = field(default_factory=list)
    confounds: Confounds = field(default_factory=dict)

    def add(self, trials: Trials) -> None:
        for subject, session, label in zip(
            *(trials.table[name].tolist() for name in ("subject", "session", "label")), strict=True
        ):
            self.counts[subject][label] += 1
            self.sessions[subject].add(session)
        self.amplitudes += trials.amplitudes
        self.dropped += trials.dropped
        self.notes = list(dict.fromkeys([*self.notes, *trials.notes]))
        self.unused_markers += trials.unused_markers
        self.origins = joined_origins([self.origins, trials.origins])
        self.files.update(trials.table["file"].tolist())
        self.tables.append(trials.table)

    def conclude(self) -> None:
        """Join the subjects and classes that files spell differently, as training does, and look at all together."""
        subjects = one_spelling(self.counts, "subject")
        labels = one_spelling((label for counts in self.counts.values() for label in counts), "label")
        counts, sessions = self.counts, self.sessions
        self.counts, self.sessions = defaultdict(Counter), defaultdict(set)
        for name, subject in subjects.items():
            self.sessions[subject] |= sessions[name]
            for label, count in counts[name].items():
                self.counts[subject][labels[label]] += count
        self.notes += merged_labels_note(labels)
        table = {name: np.concatenate([part[name] for part in self.tables]) for name in self.tables[0]}
        table["label"] = np.array([labels[label] for label in table["label"].tolist()])
        self.confounds, self.tables = confounds_of(table), []
        self.notes += filter(None, [wild_trials_note(table)])

    @property
    def classes(self) -> list[str]:
        return natural_order(name for counts in self.counts.values() for name in counts)

    def class_table(self) -> tuple[list[str], list[list[str]], list[str]]:
        """A header, a row for each subject with its trials of each class, and a row of totals."""
        classes, rows = self.classes, []
        for subject in natural_order(self.counts):
            sessions = listing(natural_order(self.sessions[subject]), 6)
            rows.append([subject, sessions, *(f"{self.counts[subject][name]:,}" for name in classes)])
        totals = [f"{sum(counts[name] for counts in self.counts.values()):,}" for name in classes]
        return ["subject", "sessions", *(name or "no label" for name in classes)], rows, ["all", "", *totals]

    def facts(self) -> list[Fact]:
        layout, sizes = self.layout, sorted(self.amplitudes)
        rate = f"{layout.sfreq:g} Hz"
        if layout.file_sfreq != layout.sfreq:
            rate += f", from {layout.file_sfreq:g} Hz"
        rate += f"; trials of {layout.n_times} samples, {layout.n_times / layout.sfreq:.4g} s"
        amplitude = f"{sizes[len(sizes) // 2]:.3g} microvolts"
        if len(sizes) > 1:
            amplitude += f" (recordings range from {sizes[0]:.3g} to {sizes[-1]:.3g})"
        subjects = self._origin("from", "subject") or "no file names its subject"
        if "session" in self.origins:
            subjects += f"; {self._origin('sessions from', 'session')}"
        channels = f"{len(layout.ch_names)} ({listing(layout.ch_names, 256)})"
        facts = [
            Fact("Subjects", f"{len(self.counts):,}, in {counted(len(self.files), 'file')}", subjects),
            Fact("Classes", listing(filter(None, self.classes), 20) or "none", self._origin("from", "label")),
            Fact("Channels", channels, self._origin("from", "channels")),
            Fact("Rate", rate, self._origin("from", "rate")),
            Fact("Amplitude", amplitude, self._origin("from numbers in", "units")),
        ]
        if "axes" in self.origins:
            facts.append(Fact("Axes", "; ".join(self.origins["axes"][:3])))
        if self.unused_markers:
            unused = listing((f"{name} ({n:,})" for name, n in self.unused_markers.most_common()), 20)
            facts.append(Fact("Unused", f"{counted(self.unused_markers.total(), 'marker')}: {unused}"))
        if confounds := confounds_text(self.confounds):
            facts.append(Fact("Confounds", confounds))
        dropped = "; ".join(f"{counted(n, 'trial')} {reason}" for reason, n in self.dropped.items())
        return [*facts, Fact("Dropped", dropped or "nothing")]

    def _origin(self, lead: str, fact: str) -> str:
        return f"{lead} {listing(self.origins[fact], 3)}" if fact in self.origins else ""


def take_inventory(settings: DataSettings, visit: Callable[[Trials], None] | None = None) -> Inventory:
    """Fetch, preprocess and cache the data, with one subject in memory at a time. `visit` sees each one's trials."""
    inventory = None
    for trials in trials_by_subject(completed(settings)):
        inventory = inventory or Inventory(trials.layout, cache_folder() if settings.cache else None)
        inventory.add(trials)
        if visit:
            visit(trials)
        subjects = dict.fromkeys(trials.table["subject"]) or natural_order(trials.seen.get("subject", ()))
        log.info("Subject %s: %s", listing(subjects), counted(len(trials), "trial"))
    assert inventory is not None
    inventory.conclude()
    return inventory
