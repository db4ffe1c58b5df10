"""The table of file formats. Each reader turns a path into a Recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

from qeegnet.data.readers import bids
from qeegnet.data.readers.arrays import npz_subjects
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, first_line, listing

TEXT = (".csv", ".tsv", ".txt")

# By name, so that a reader's libraries are imported only when it is used.
READERS = {
    ".npz": "arrays:read_npz",
    **dict.fromkeys([".edf", ".bdf", ".gdf"], "edf:read_edf"),
    **dict.fromkeys([".fif", ".fif.gz"], "native:read_fif"),
    ".vhdr": "native:read_brainvision",
    ".set": "native:read_eeglab",
    ".mat": "matlab:read_matlab",
    **dict.fromkeys(TEXT, "delimited:read_text_recording"),
}
_COMPANIONS = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}


def suffix_of(path: Path | str) -> str | None:
    return next((suffix for suffix in READERS if str(path).lower().endswith(suffix)), None)


def subjects_inside(path: Path) -> tuple[str, ...]:
    return npz_subjects(path) if suffix_of(path) == ".npz" else ()


def read_file(
    path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None = None
) -> Iterator[Recording]:
    """`name` is what messages and tables call the file."""
    suffix = suffix_of(path)
    if path.suffix.lower() in _COMPANIONS:
        raise InputError(
            f"{name} is only a part of a recording. Name {path.with_suffix(_COMPANIONS[path.suffix.lower()]).name}."
        )
    if suffix is None:
        raise InputError(
            f"{name} is of no known format. Recordings end in {listing(READERS, 20)}; a table is saved as CSV."
        )
    read = resolve_name(f"{__name__}.{READERS[suffix]}")
    try:
        eeg = bids.eeg_channels(path, settings.encoding)
        if eeg and not wanted:
            wanted = [*eeg, *(settings.reference or [])]
        recording = read(path, name, settings, wanted)
        bids.add_events(recording, path, settings.encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # parsers fail on damaged files in every possible way
        raise InputError(
            f"{name} cannot be read as {suffix} ({first_line(error)}). Check that it is whole, and of that kind."
        ) from error
    yield replace(recording, name=name, eeg=recording.eeg if eeg is None else eeg)
