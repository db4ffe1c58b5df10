"""NumPy's files: an `.npz` of named arrays, or an `.npy` with its labels in another beside it."""

import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO
from zipfile import BadZipFile, ZipFile

import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.questions import DeadEnd
from qeegnet.data.readers.arrays import as_floats
from qeegnet.data.readers.label_files import array_companions
from qeegnet.data.readers.named_arrays import from_variables
from qeegnet.data.readers.variables import ROLES, Variables, has_role
from qeegnet.data.recording import Lazy, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, first_line, foreign_call
from qeegnet.memory import require_memory

_DOCUMENTED = ("X", "y", "sfreq", "ch_names", "subject", "session", "run")


def read_npz(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    chosen, arrays = settings.numpy, {}
    with foreign_call():
        archive = ZipFile(path)
    with archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(size, name, "Split it into a file per subject.")
        stored = [member.removesuffix(".npy") for member in archive.namelist() if member.endswith(".npy")]
        documented = "X" in stored and chosen.signal in (None, "X")
        needed = {*_DOCUMENTED, chosen.signal, chosen.labels, settings.marker}
        for key in stored:
            if documented and key not in needed and not any(has_role(key, role) for role in ROLES):
                continue
            with foreign_call(), archive.open(f"{key}.npy") as member:
                holds_objects = _holds_objects(member)
            if holds_objects and (key in needed or not documented):
                raise _refusal_of_objects(f"{name}: {key}", key)
            if not holds_objects:
                arrays[key] = (key == "X" and documented and _lazy_trials(archive, name)) or _member(archive, key)
    yield from_variables(Variables(name, arrays, chosen, "data.numpy"), settings, wanted, documented)


def read_npy(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    companions = array_companions(path)
    if settings.event_file:
        companions.pop("y", None)
    arrays = {role: load_array(file, str(Path(name).with_name(file.name))) for role, file in companions.items()}
    variables = Variables(name, arrays | {"X": load_array(path, name)}, settings.numpy, "data.numpy")
    recording = from_variables(variables, settings, wanted, documented=True)
    recording.scales = np.nan
    facts = {"y": "label" if recording.epoched else "markers", "ch_names": "channels", "sfreq": "rate"}
    recording.origins |= {facts.get(role, role): file.name for role, file in companions.items()}
    yield recording


def npy_subjects(path: Path, settings: DataSettings) -> tuple[str, ...]:
    file = array_companions(path).get("subject")
    return tuple(dict.fromkeys(as_text(load_array(file, str(file))).tolist())) if file else ()


def load_array(path: Path, name: str) -> np.ndarray:
    require_memory(path.stat().st_size, name, "Split it into a file per subject.")
    with foreign_call(), path.open("rb") as file:
        if _holds_objects(file):
            raise _refusal_of_objects(name, "values")
        return np.load(path)


def _holds_objects(file: IO[bytes]) -> bool:
    """Whether it is a pickle, or its header says that one follows. Neither is ever opened."""
    if file.read(1) == b"\x80":
        return True
    file.seek(0)
    is_first_version = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    return read_header(file)[2].hasobject


def _member(archive: ZipFile, key: str) -> np.ndarray:
    with foreign_call(), archive.open(f"{key}.npy") as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _refusal_of_objects(where: str, key: str) -> DeadEnd:
    return DeadEnd(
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
    with foreign_call(), np.load(path) as stored:
        keys = ["subject"] if "subject" in stored else [key for key in stored if has_role(key, "subject")]
        return tuple(dict.fromkeys(as_text(stored[keys[0]]).tolist())) if keys else ()
