"""NumPy's files: an `.npz` of named arrays, or an `.npy` with its labels in another beside it."""

import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.readers.arrays import as_floats
from qeegnet.data.readers.label_files import labels_of_array
from qeegnet.data.readers.named_arrays import from_variables
from qeegnet.data.readers.variables import ROLES, Variables, has_role
from qeegnet.data.recording import Lazy, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, first_line
from qeegnet.memory import require_memory

_DOCUMENTED = ("X", "y", "sfreq", "ch_names", "subject", "session", "run")


def read_npz(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    chosen, arrays = settings.numpy, {}
    with ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(size, name, "Split it into a file per subject.")
        stored = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        documented = "X" in stored and chosen.signal in (None, "X")
        needed = {*_DOCUMENTED, chosen.signal, chosen.labels, settings.marker}
        for key in stored:
            if documented and key not in needed and not any(has_role(key, role) for role in ROLES):
                continue
            try:
                arrays[key] = (key == "X" and documented and _lazy_trials(archive, name)) or _member(archive, key)
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                if key in needed or not documented:
                    raise _holds_objects(f"{name}: {key}", key) from None
    yield from_variables(Variables(name, arrays, chosen, "data.numpy"), settings, wanted, documented)


def read_npy(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    arrays: dict[str, Any] = {"X": load_array(path, name)}
    if (beside := labels_of_array(path)) and not settings.event_file:
        arrays["y"] = load_array(beside, str(Path(name).with_name(beside.name)))
    recording = from_variables(Variables(name, arrays, settings.numpy, "data.numpy"), settings, wanted, documented=True)
    recording.scales = np.nan
    if beside and "y" in arrays:
        recording.origins["label" if recording.epoched else "markers"] = beside.name
    yield recording


def load_array(path: Path, name: str) -> np.ndarray:
    require_memory(path.stat().st_size, name, "Split it into a file per subject.")
    try:
        return np.load(path)
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        raise _holds_objects(name, "values") from None


def _member(archive: ZipFile, key: str) -> np.ndarray:
    with archive.open(f"{key}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _holds_objects(where: str, key: str) -> InputError:
    return InputError(
        f"{where} holds Python objects, which are unsafe to load. "
        f"Save plain arrays: np.array({key}, dtype=str) for text, or np.stack({key}) for trials."
    )


def _lazy_trials(archive: ZipFile, name: str) -> Lazy | None:
    """X, to be read from start to end in pieces; None if it is not stored trial after trial as numbers."""
    stream = archive.open("X.npy")  # which outlives the archive
    if np.lib.format.read_magic(stream) != (1, 0):
        return None
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(stream)
    if by_column or len(shape) != 3 or dtype.kind not in "fiu":
        return None
    offset, trial_bytes = stream.tell(), shape[1] * shape[2] * dtype.itemsize

    def read(start: int, stop: int) -> np.ndarray:
        try:
            stream.seek(offset + start * trial_bytes)
            return as_floats(
                np.frombuffer(stream.read((stop - start) * trial_bytes), dtype).reshape(stop - start, *shape[1:])
            )
        except (BadZipFile, zlib.error, EOFError, ValueError) as error:
            raise InputError(f"{name} is damaged ({first_line(error)}). Copy or save it again.") from error

    return Lazy(shape, read)


def npz_subjects(path: Path, settings: DataSettings) -> tuple[str, ...]:
    """Read without the signal."""
    with np.load(path) as stored:
        keys = ["subject"] if "subject" in stored else [key for key in stored if has_role(key, "subject")]
        return tuple(dict.fromkeys(as_text(stored[keys[0]]).tolist())) if keys else ()
