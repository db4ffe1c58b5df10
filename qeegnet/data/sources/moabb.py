"""Datasets through MOABB, which is imported only when a subject is not in the cache."""

import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

from qeegnet.atomic import write_json
from qeegnet.data.cache import cache_path
from qeegnet.data.recording import Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.download import DownloadError, data_root, fetch
from qeegnet.environment import environment
from qeegnet.errors import InputError, first_line, listing, suggest

BANDS = {"imagery": (8, 32), "p300": (1, 24), "ssvep": (7, 45)}  # of MOABB's own paradigms
_DATASET_FOLDER = re.compile(r"MNE_DATASETS_.+_PATH")


def list_dataset(settings: DataSettings) -> list[Entry]:
    """MOABB's annotations already stand at the cue, so data.tmin and data.tmax count from there."""
    return [
        moabb_entry(settings, subject, f"subject-{subject}", {}, id, _bnci_files(settings.name, subject))
        for subject in catalogue(settings)["subjects"]
    ]


def with_defaults(settings: DataSettings) -> DataSettings:
    """What the user leaves unsaid comes from the dataset: its events, trial length and paradigm's band."""
    facts = catalogue(settings)
    defaults = {
        "events": {name: name for name in facts["events"]},
        "tmax": facts["seconds"],
        "band": BANDS.get(facts["paradigm"]),
    }
    unsaid = {name: value for name, value in defaults.items() if name not in settings.model_fields_set}
    return DataSettings.parse(settings.plain() | unsaid, "data.")


def catalogue(settings: DataSettings) -> dict[str, Any]:
    if settings.name is None:
        raise InputError("data=moabb needs the name of a MOABB dataset, such as data.name=BNCI2014_001.")
    path = cache_path([settings.name, version("moabb")], ".json")
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        return {name: stored[name] for name in ("subjects", "events", "seconds", "paradigm")}
    with _contained(settings, []):
        dataset = _dataset(settings.name)
    facts = {
        "subjects": [subject if isinstance(subject, str) else int(subject) for subject in dataset.subject_list],
        "events": list(dataset.event_id),
        "seconds": float(dataset.interval[1] - dataset.interval[0]),
        "paradigm": dataset.paradigm,
    }
    if settings.cache:
        with suppress(OSError):
            write_json(path, facts)
    return facts


def _dataset(name: str) -> Any:
    from moabb.datasets import fake, utils

    classes = {kind.__name__: kind for kind in [*utils.dataset_list, fake.FakeDataset]}
    if name not in classes:
        raise InputError(f'data.name: MOABB has no dataset "{name}". {suggest(name, classes)}')
    return classes[name](seed=0) if name == "FakeDataset" else classes[name]()


def _bnci_files(name: str | None, subject: Any) -> list[str]:
    letter = {"BNCI2014_001": "A", "BNCI2014_004": "B"}.get(name or "")
    return [f"{letter}{subject:02}{part}.mat" for part in "TE"] if letter else []


def moabb_entry(
    settings: DataSettings,
    subject: Any,
    name: str,
    tags: dict[str, str],
    adjust: Callable[[Any], object],
    files: list[str],
) -> Entry:
    """`files` names those that lie beside any that MOABB misses, for one complete message."""

    def read(wanted: Sequence[str] | None) -> Iterator[Recording]:
        from qeegnet.data.readers.edf import read_header
        from qeegnet.data.readers.native import from_mne

        used: list[Path] = []
        try:
            with _contained(settings, used):
                dataset = _dataset(settings.name or "")
                adjust(dataset)
                sessions = dataset.get_data([subject])[subject]
        except DownloadError as error:
            beside = [error.paths[0].with_name(file) for file in files]
            raise DownloadError(
                error.url, [path for path in beside if not path.exists()] or error.paths, error.reason
            ) from None
        except (InputError, MemoryError):
            raise
        except Exception as error:
            fix = f"If one of {listing(used, 3)} is damaged, delete it." if used else "Check its files and the network."
            raise InputError(
                f"MOABB cannot load subject {subject} of {settings.name} ({first_line(error)}). {fix}"
            ) from error
        for path in used:
            if path.suffix.lower() in (".edf", ".bdf"):
                read_header(path, str(path))  # MOABB accepts a file that is cut short
        for session, runs in sessions.items():
            for run, raw in runs.items():
                recording = from_mne(raw, name if tags else f"{name}/session-{session}/run-{run}", wanted, None)
                recording.tags |= {"session": str(session), "run": str(run)}
                recording.paths += used
                yield recording

    return Entry(name, read, {"subject": str(subject), **tags}, origin=f"{_root(settings)} {version('moabb')}")


def _root(settings: DataSettings) -> Path:
    return Path(settings.path) if settings.path else data_root()


@contextmanager
def _contained(settings: DataSettings, used: list[Path]) -> Iterator[None]:
    """MOABB with our folder, our downloader, and no chatter. `used` gets its files."""
    import mne

    def retrieve(url: str, known_hash: str | None, fname: str | None = None, path: Any = None, **_: Any) -> str:
        from pooch.utils import unique_file_name

        used.append(Path(path, fname or unique_file_name(url)))
        return str(fetch(url, used[-1], known_hash))

    root = _root(settings)
    # Variables overrule MNE's configuration, which MOABB would rewrite if it found no MNE_DATA.
    variables = {"MNE_DATA": str(root)}
    if settings.path:
        variables |= {key: str(root) for key in [*mne.get_config(), *os.environ] if _DATASET_FOLDER.fullmatch(key)}
    # The default provider goes online even if the files exist.
    variables["MOABB_DOWNLOAD_PROVIDER"] = os.environ.get("MOABB_DOWNLOAD_PROVIDER", "upstream")
    with ExitStack() as stack:
        stack.enter_context(environment(variables))
        with suppress(OSError):
            root.mkdir(parents=True, exist_ok=True)

        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(mne.use_log_level("ERROR"))
        stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        warnings.simplefilter("ignore")
        logger = logging.getLogger("moabb")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        # MOABB's own downloader does not verify certificates.
        download = import_module("moabb.datasets.download")
        stack.callback(setattr, download, "retrieve", download.retrieve)
        download.retrieve = retrieve  # type: ignore[attr-defined]
        yield
