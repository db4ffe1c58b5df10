"""The table of file formats. Each reader turns a path into a Recording."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name

from qeegnet.data.readers.arrays import npz_subjects
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, first_line, listing

# By name, so that a reader's libraries are imported only when it is used.
READERS = {
    ".npz": "arrays:read_npz",
    ".edf": "native:read_edf",
    ".fif": "native:read_fif",
}


def suffix_of(path: Path | str) -> str | None:
    return next((suffix for suffix in READERS if str(path).lower().endswith(suffix)), None)


def recordings_among(names: Sequence[str]) -> list[str]:
    return [name for name in names if suffix_of(name)]


def subjects_inside(path: Path) -> tuple[str, ...]:
    return npz_subjects(path) if suffix_of(path) == ".npz" else ()


def read_file(
    path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None = None
) -> Iterator[Recording]:
    """`name` is what messages and tables call the file."""
    suffix = suffix_of(path)
    if suffix is None:
        raise InputError(f"{name} is of no known format. Recordings end in {listing(READERS, 20)}.")
    read = resolve_name(f"{__name__}.{READERS[suffix]}")
    try:
        recording = read(path, name, settings, wanted)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # parsers fail on damaged files in every possible way
        raise InputError(
            f"{name} cannot be read as {suffix} ({first_line(error)}). Check that it is whole, and of that kind."
        ) from error
    yield replace(recording, name=name)
