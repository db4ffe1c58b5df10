"""Reads a file of any format, with whatever lies beside it."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple

from qeegnet.data.montage import likely_eeg
from qeegnet.data.questions import DeadEnd
from qeegnet.data.readers.bids import channel_table
from qeegnet.data.readers.formats import FORMATS, format_of, suffix_of
from qeegnet.data.readers.label_files import only_label_file
from qeegnet.data.readers.unpacking import require_bounded
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import ForeignError, InputError, first_line


class LabelFiles(NamedTuple):
    """A recording's files of events or labels. Those that are not `certain` were only found by their names."""

    paths: Sequence[Path] = ()
    certain: bool = False
    tags: Mapping[str, str] = {}  # the recording's, by its path; they choose its rows in a table for a whole study


def subjects_inside(path: Path, settings: DataSettings, labels: LabelFiles | None = None) -> tuple[str, ...]:
    """Those that a file names, or else its list of labels. A fault is left for `read_file` to explain."""
    found, subjects = None if settings.reader else FORMATS.get(suffix_of(path) or ""), ()
    try:
        if found and found.subjects:
            if not found.reader.startswith("delimited"):
                require_bounded(path, path.name)
            subjects = resolve_name(f"{__name__}.{found.subjects}")(path, settings)
        if labels and labels.paths and not subjects:
            from qeegnet.data.readers.beside import listed_subjects

            return listed_subjects(labels.paths[0], settings)
        return subjects
    except (InputError, ForeignError, OSError):
        return ()


def read_file(
    path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None = None, labels: LabelFiles | None = None
) -> Iterator[Recording]:
    """`name` is what messages and tables call the file."""
    if settings.reader:
        yield from _read("own:read_own", path, name, settings, wanted, labels or LabelFiles())
        return
    reader = format_of(path, name).reader
    if settings.reader_options and not reader.startswith(("vendors", "native:read_brainvision")):
        raise InputError(
            f"data.reader_options has no effect on {name}, which no maker's reader of MNE's reads. Drop it."
        )
    try:
        if path.is_file() and not reader.startswith("delimited"):  # tables have a lower limit of their own
            require_bounded(path, name)
        yield from _read(reader, path, name, settings, wanted, labels or LabelFiles())
    except (ForeignError, OSError) as error:
        raise DeadEnd(
            f"{name} cannot be read as {suffix_of(path)} ({first_line(error)}). "
            "Check that it is whole, and of that kind."
        ) from error


def _read(
    reader: str, path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None, labels: LabelFiles
) -> Iterator[Recording]:
    typed, bad = channel_table(path, settings.encoding) or (None, [])
    new_names = settings.rename or {}
    eeg = None if typed is None else [new_names.get(label, label) for label in typed]
    if eeg and not wanted:
        wanted = [*eeg, *(settings.reference or [])]
    own_settings = settings
    if labels.paths and settings.marker:
        from qeegnet.data.readers.beside import has_column

        if any(has_column(file, settings.marker, settings) for file in labels.paths):
            own_settings, labels = settings.with_changes(marker=None), labels._replace(certain=True)

    for recording in resolve_name(f"{__name__}.{reader}")(path, name, own_settings, wanted):
        if eeg is not None:
            recording.eeg = likely_eeg([label for label in recording.file_channels or [] if label in eeg])
            recording.origins["channels"] = "channels.tsv"
            recording.bad += [new_names.get(label, label) for label in bad]
        if labels.paths:
            _label(recording, path, labels, settings)
        elif labels.certain:
            recording.notes.append(f"No file fits data.event_file for {name}.")
        yield recording


def _label(recording: Recording, path: Path, labels: LabelFiles, settings: DataSettings) -> None:
    from qeegnet.data.readers.beside import add_labels, has_own_labels, labels_its_pulses

    beside = labels.paths[0].name
    if (
        not labels.certain
        and has_own_labels(recording, settings)
        and not labels_its_pulses(recording, labels.paths[0], settings)
    ):
        if labels.paths[0].suffix != ".mat":  # the competitions give true labels for their labelled sessions too
            recording.notes.append(
                f"{recording.name} has labels of its own, so {beside} is not used. "
                "To use it, name it as data.event_file."
            )
        return
    try:
        add_labels(recording, path, only_label_file(recording.name, list(labels.paths), path), settings, labels.tags)
    except InputError as error:
        if labels.certain or settings.events or recording.epoched:
            raise
        recording.notes.append(f"{beside} is not used: {error}")  # as the labels may come from the path
