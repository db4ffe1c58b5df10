"""PhysioNet's ERP-based BCI recordings (Citi et al. 2010): a P300 speller, one character per file."""

import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from qeegnet.data.ids import among
from qeegnet.data.readers import read_file
from qeegnet.data.recording import Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.download import DownloadError, data_root, fetch
from qeegnet.errors import InputError
from qeegnet.text import read_text

URL = "https://physionet.org/files/erpbci/1.0.0/"
_SUMS = "SHA256SUMS.txt"
_FILE = re.compile(r"s(\d+)/rc(\d+)\.edf")


def list_characters(settings: DataSettings) -> list[Entry]:
    root = Path(settings.path) if settings.path else data_root() / "erpbci" / "1.0.0"
    sums: dict[str, str | None] = {path.relative_to(root).as_posix(): None for path in root.glob("s*/rc*.edf")}
    present = [match[1] for name in sums if (match := _FILE.fullmatch(name))]
    if (root / _SUMS).exists() or not (present and among(settings.subjects or [], present).all()):
        try:
            lines = read_text(fetch(URL + _SUMS, root / _SUMS)).splitlines()
        except DownloadError as error:
            absent = [name for name in settings.subjects or ["*"] if not among([name], present)[0]]
            raise DownloadError(error.url, [root / f"s{name:0>2}/rc*.edf" for name in absent], error.reason) from None
        sums |= {words[-1].lstrip("*./"): words[0] for words in map(str.split, lines) if words}
    return [
        Entry(
            name,
            partial(_read, root, name, sums[name], settings),
            {"subject": match[1], "run": match[2]},
            (root / name,),
        )
        for name in sorted(sums)
        if (match := _FILE.fullmatch(name))
    ]


def _read(
    root: Path, name: str, checksum: str | None, settings: DataSettings, wanted: Sequence[str] | None
) -> Iterator[Recording]:
    path = fetch(URL + name, root / name, checksum)
    with path.open("rb") as file:
        if checksum and hashlib.file_digest(file, "sha256").hexdigest() != checksum:
            raise InputError(f"{path} does not match its checksum in {_SUMS}. Delete it, and it is downloaded again.")
    (recording,) = map(name_flashes, read_file(path, name, settings, wanted))
    if not any(marker.name == "target" for marker in recording.markers):
        recording.notes.append(f"{name} names no target character or has no flashes, and gives no trial.")
    yield recording


def name_flashes(recording: Recording) -> Recording:
    """A flash is named by its six characters. It is a target if they hold the fifth of `#TgtM_RC01_SOA63`."""
    target = next((marker.name[4:5] for marker in recording.markers if marker.name.startswith("#Tgt")), None)
    if not target:
        return recording
    flashes = [marker for marker in recording.markers if not marker.name.startswith("#")]
    return replace(
        recording, markers=[flash._replace(name="target" if target in flash.name else "nontarget") for flash in flashes]
    )
