"""PhysioNet's motor movement and imagery recordings (Schalk et al. 2004), under PhysioNet's own run numbers."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qeegnet.data.ids import among
from qeegnet.data.recording import Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.files import file_entry
from qeegnet.data.sources.moabb import moabb_entry

HAND_RUNS, FEET_RUNS = (3, 4, 7, 8, 11, 12), (5, 6, 9, 10, 13, 14)
_FILE = re.compile(r"S(\d{3})R(\d\d)\.edf$")


def list_runs(settings: DataSettings) -> list[Entry]:
    """Through MOABB a run at a time, so that only the chosen runs' files are needed.

    Or from a copy of PhysioNet's folder.
    """
    runs = sorted(HAND_RUNS + FEET_RUNS)
    copied = sorted(Path(settings.path).glob("S???/S???R??.edf")) if settings.path else []
    if copied:
        return [
            _copied(path, match, settings)
            for path in copied
            if (match := _FILE.match(path.name)) and int(match[2]) in runs
        ]

    def only(run: int, dataset: Any) -> None:
        dataset.hand_runs, dataset.feet_runs = ([run], []) if run in HAND_RUNS else ([], [run])

    def file(subject: int, run: int) -> str:
        return f"S{subject:03}R{run:02}.edf"

    chosen, named = (
        [run for run in runs if among([str(run)], settings.runs or [str(run)])[0]],
        settings.with_changes(name="PhysionetMI"),
    )
    return [
        moabb_entry(
            named,
            subject,
            file(subject, run),
            {"run": str(run)},
            partial(only, run),
            [file(subject, r) for r in chosen],
        )
        for subject in range(1, 110)
        for run in runs
    ]


def _copied(path: Path, match: re.Match[str], settings: DataSettings) -> Entry:
    entry = file_entry(
        path, path.name, {"subject": str(int(match[1])), "session": "0", "run": str(int(match[2]))}, settings
    )
    return replace(entry, read=lambda wanted: map(name_tasks, entry.read(wanted)))


def name_tasks(recording: Recording) -> Recording:
    """T0, T1 and T2 under MOABB's names, which depend on the run in the file's name."""
    if not (match := _FILE.search(recording.name)):
        return recording
    tasks = ("left_hand", "right_hand") if int(match[2]) in HAND_RUNS else ("hands", "feet")
    names = dict(zip(("T0", "T1", "T2"), ("rest", *tasks), strict=True))
    return replace(
        recording, markers=[marker._replace(name=names.get(marker.name, marker.name)) for marker in recording.markers]
    )
