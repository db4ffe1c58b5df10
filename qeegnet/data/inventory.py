"""What a dataset holds: its subjects, classes and channels."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from qeegnet.data.cache import cache_folder
from qeegnet.data.dataset import trials_by_subject
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import completed
from qeegnet.data.trials import Layout, Trials
from qeegnet.errors import counted, listing

log = logging.getLogger("qeegnet")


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

    def add(self, trials: Trials) -> None:
        for subject, session, label in zip(
            *(trials.table[name].tolist() for name in ("subject", "session", "label")), strict=True
        ):
            self.counts[subject][label] += 1
            self.sessions[subject].add(session)
        self.amplitudes += trials.amplitudes
        self.dropped += trials.dropped
        self.notes += [note for note in trials.notes if note not in self.notes]


def take_inventory(settings: DataSettings) -> Inventory:
    """Fetch, preprocess and cache the data, with one subject in memory at a time."""
    inventory = None
    for trials in trials_by_subject(completed(settings)):
        inventory = inventory or Inventory(trials.layout, cache_folder() if settings.cache else None)
        inventory.add(trials)
        log.info(
            "Subject %s: %s",
            listing(dict.fromkeys(trials.table["subject"])) or "skipped",
            counted(len(trials), "trial"),
        )
    assert inventory is not None
    return inventory
