"""Datasets through MOABB, which is imported only when a subject is not in the cache."""

import inspect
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

import yaml

from qeegnet.atomic import write_json
from qeegnet.data.cache import cache_path
from qeegnet.data.competitions import COMPETITIONS
from qeegnet.data.recording import Entry, Marker, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.competition import list_gdf_files
from qeegnet.data.sources.download import DownloadError, data_root, fetch
from qeegnet.environment import environment
from qeegnet.errors import ForeignError, InputError, first_line, foreign_call, listing, suggest

log = logging.getLogger("qeegnet")

# Those of MOABB's own paradigms.
BANDS = {"imagery": (8, 32), "p300": (1, 24), "ssvep": (7, 45), "cvep": (1, 45), "rstate": (1, 35)}
# Seconds from the marker to the cue, in the datasets that mark the start of a trial. All others mark the stimulus.
CUE_DELAYS = {"BNCI2014_001": 2.0, "BNCI2014_002": 3.0, "BNCI2014_004": 3.0, "Weibo2014": 3.0}
_DATASET_FOLDER = re.compile(r"MNE_DATASETS_.+_PATH")
_PROVIDER = "MOABB_DOWNLOAD_PROVIDER"


def list_dataset(settings: DataSettings) -> list[Entry]:
    return list_gdf_files(settings) or [
        moabb_entry(settings, subject, f"subject-{subject}", {}, id, _bnci_files(settings.name, subject))
        for subject in catalogue(settings)["subjects"]
    ]


def with_defaults(settings: DataSettings) -> DataSettings:
    """What the user leaves unsaid comes from the dataset: its events, its window and its paradigm's band."""
    given = settings.model_fields_set
    if {"events", "tmin", "tmax", "band"} <= given and settings.name:
        return settings
    facts = catalogue(settings)
    defaults = {
        "events": {name: name for name in facts["events"]},
        "tmin": facts["window"][0] or None,
        "tmax": facts["window"][1],
        "band": _band(facts["paradigm"], facts["sfreq"]),
    }
    unsaid = {name: value for name, value in defaults.items() if name not in given}
    return DataSettings.parse(settings.plain() | unsaid, "data.")


def _band(paradigm: str, sfreq: float | None) -> tuple[float, float | None] | None:
    """The paradigm's, with no upper edge where the dataset's rate holds nothing above that."""
    band = BANDS.get(paradigm)
    return (band[0], None) if band and sfreq and band[1] >= sfreq / 2 else band


def catalogue(settings: DataSettings) -> dict[str, Any]:
    """The dataset's subjects, events, paradigm and rate, and its window in seconds from the stimulus."""
    if settings.name is None:
        raise InputError("data=moabb needs the name of a MOABB dataset, such as data.name=BNCI2014_001.")
    path = cache_path([settings.name, settings.arguments, version("moabb")], ".json")
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        return {name: stored[name] for name in ("subjects", "events", "window", "paradigm", "sfreq")}
    with _contained(settings, []):
        dataset = _dataset(settings)
    facts = {
        "subjects": [subject if isinstance(subject, str) else int(subject) for subject in dataset.subject_list],
        "events": list(dataset.event_id),
        "window": [float(edge) - CUE_DELAYS.get(settings.name, 0) for edge in dataset.interval],
        "paradigm": dataset.paradigm,
        "sfreq": getattr(getattr(getattr(dataset, "METADATA", None), "acquisition", None), "sampling_rate", None),
    }
    if settings.cache:
        with suppress(OSError):
            write_json(path, facts)
    return facts


def _dataset(settings: DataSettings) -> Any:
    from moabb.datasets import fake, utils

    classes = {kind.__name__: kind for kind in [*utils.dataset_list, fake.FakeDataset]}
    name = settings.name or ""
    if name not in classes:
        raise InputError(f'data.name: MOABB has no dataset "{name}". {suggest(name, classes)}')
    parameters = inspect.signature(classes[name].__init__).parameters
    known = [key for key in parameters if key not in ("self", "kwargs")]
    arguments = {key: _typed(value) for key, value in (settings.arguments or {}).items()}
    for key in arguments:
        if key not in known:
            raise InputError(f'data.arguments: {name} takes no "{key}". {suggest(key, known)}')
    try:
        return classes[name](**({"seed": 0} | arguments if name == "FakeDataset" else arguments))
    except (TypeError, ValueError, KeyError, AssertionError) as error:
        raise InputError(f"data.arguments do not suit {name} ({first_line(error)}). See MOABB's page on it.") from error


def _typed(value: Any) -> Any:
    """Settings arrive as text, and a dataset expects numbers and booleans."""
    if isinstance(value, list):
        return [_typed(item) for item in value]
    if isinstance(value, str):
        with suppress(yaml.YAMLError):
            return None if value == "None" else yaml.safe_load(value)
    return value


def _bnci_files(name: str | None, subject: Any) -> list[str]:
    return [f"{COMPETITIONS[name].letter}{subject:02}{part}.mat" for part in "TE"] if name in COMPETITIONS else []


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
        from qeegnet.data.readers.native import signal_of

        used: list[Path] = []
        delay = CUE_DELAYS.get(settings.name or "", 0.0)
        try:
            with _contained(settings, used):
                dataset = _dataset(settings)
                adjust(dataset)
                sessions = _get_data(dataset, subject, delay)
        except DownloadError as error:
            beside = [error.paths[0].with_name(file) for file in files]
            raise DownloadError(
                error.url, [path for path in beside if not path.exists()] or error.paths, error.reason
            ) from None
        except ForeignError as error:
            fix = f"If one of {listing(used, 3)} is damaged, delete it." if used else "Check its files and the network."
            if getattr(dataset, "accept", True) is False:
                fix = "If you accept its licence, add 'data.arguments={accept: true}'"
            raise InputError(
                f"MOABB cannot load subject {subject} of {settings.name} ({first_line(error)}). {fix}"
            ) from error
        for path in used:
            if path.suffix.lower() in (".edf", ".bdf"):
                read_header(path, str(path))  # MOABB accepts a file that is cut short
        for session, runs in sessions.items():
            for run, raw in runs.items():
                where = name if tags else f"{name}/session-{session}/run-{run}"
                recording = signal_of(raw, where, wanted, settings, trust_types=True)
                recording.markers += _first_event(raw, dataset.event_id, recording.markers, delay)
                recording.tags |= {"session": str(session), "run": str(run)}
                recording.paths += used
                yield recording

    return Entry(name, read, {"subject": str(subject), **tags}, origin=f"{_root(settings)} {version('moabb')}")


def _get_data(dataset: Any, subject: Any, delay: float) -> Any:
    """A subject's sessions, annotated at the stimulus. By default MOABB moves annotations to its window's start."""
    import mne
    from moabb.datasets.bids_interface import StepType
    from moabb.datasets.preprocessing import FixedPipeline, SetRawAnnotations

    annotate = SetRawAnnotations(dataset.event_id, interval=(delay, max(dataset.interval[1], delay)))

    def read_from(provider: str) -> Any:
        with environment({_PROVIDER: provider}), foreign_call():
            return dataset.get_data([subject], process_pipeline=FixedPipeline([(StepType.RAW, annotate)]))[subject]

    if chosen := mne.get_config(_PROVIDER):
        return read_from(chosen)
    try:
        return read_from(_provider(dataset, subject))
    except DownloadError as error:
        if dataset.nemar_id is None:
            raise
        log.warning("%s could not be downloaded (%s). Trying MOABB's mirror, NEMAR.", error.url, error.reason)
        try:
            return read_from("nemar")
        except (ForeignError, DownloadError):
            raise DownloadError(error.url, error.paths, f"{error.reason}, and the mirror failed too") from None


def _provider(dataset: Any, subject: Any) -> str:
    """The provider that reads the subject's files where they already are.

    MOABB's default goes online although the original host's files are in place, and `upstream` overlooks the copies
    that MOABB's own `download()` fetched from the NEMAR archive.
    """
    from moabb.datasets.download import nemar_sourcedata_is_local, nemar_store

    if dataset.nemar_id is None:
        return "upstream"
    template = dataset.nemar_subject_template
    names = [subject, template.format(subject=subject)] if template else [subject]
    return "auto" if nemar_sourcedata_is_local(nemar_store(dataset.code, dataset.nemar_id), names) else "upstream"


def _first_event(raw: Any, codes: dict[str, Any], markers: list[Marker], delay: float) -> list[Marker]:
    """The event at the very first sample, which MOABB loses as a stimulus channel does not step up to it."""
    kinds = raw.get_channel_types()
    if "stim" not in kinds:
        return []
    first, cue = raw.get_data([kinds.index("stim")], 0, 1)[0, 0], int(delay * raw.info["sfreq"])
    names = [name for name, code in codes.items() if first and first in (code if isinstance(code, list) else [code])]
    if not names or any(marker.name == names[0] and round(marker.sample) == cue for marker in markers):
        return []
    return [Marker(cue, names[0], max((marker.length for marker in markers if marker.name in codes), default=0))]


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
