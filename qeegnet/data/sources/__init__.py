"""The table of data sources. Each lists the recordings that the settings ask for."""

from pkgutil import resolve_name

from qeegnet.data.recording import Entry
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, suggest

# By name, so that a source's libraries are imported only when it is used.
SOURCES = {
    "files": "files:list_files",
    "simulated": "simulated:list_motor_imagery",
    "simulated_p300": "simulated:list_oddball",
    "simulated_cohort": "simulated:list_cohort",
    "moabb": "moabb:list_dataset",
    "physionet": "physionet:list_runs",
    "kaggle_ern": "kaggle_ern:list_sessions",
    "erpbci": "erpbci:list_characters",
}


def list_entries(settings: DataSettings) -> list[Entry]:
    if settings.source not in SOURCES:
        raise InputError(f'data.source: "{settings.source}" is unknown. {suggest(settings.source, SOURCES)}')
    return resolve_name(f"{__name__}.{SOURCES[settings.source]}")(settings)


def completed(settings: DataSettings) -> DataSettings:
    """The settings, with what only the dataset can say filled in."""
    return resolve_name(f"{__name__}.moabb:with_defaults")(settings) if settings.source == "moabb" else settings
