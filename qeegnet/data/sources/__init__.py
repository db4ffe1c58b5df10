"""The table of data sources. Each lists the recordings that the settings ask for."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from qeegnet.data.recording import Entry

if TYPE_CHECKING:
    from qeegnet.data.settings import DataSettings

# By name, so that a source's libraries are imported only when it is used.
SOURCES = {
    "files": "files:list_files",
    "simulated": "simulated:list_motor_imagery",
}


def list_entries(settings: "DataSettings") -> list[Entry]:
    return resolve_name(f"{__name__}.{SOURCES[settings.source]}")(settings)
