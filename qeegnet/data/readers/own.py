"""data.reader: the user's own function from a path to recordings."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.readers.named_arrays import from_variables
from qeegnet.data.readers.native import from_mne, ids_in_metadata
from qeegnet.data.readers.several import told_apart
from qeegnet.data.readers.variables import ROLES, Variables, has_role
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import ForeignError, InputError, explain, foreign_call, listing
from qeegnet.own_code import name_of, resolve

_KEYS = ("X", "y", "sfreq", "ch_names", "subject", "session", "run", "onsets", "tmin")


def read_own(path: Path, name: str, settings: DataSettings, wanted: Sequence[str] | None) -> Iterator[Recording]:
    function, title = resolve(settings.reader or "", "data.reader"), f"data.reader: {name_of(settings.reader)}"
    try:
        with foreign_call(), mne.use_log_level("ERROR"):
            found = function(path, **settings.reader_options)
            are_several = isinstance(found, list | tuple | Iterator) and not isinstance(found, mne.BaseEpochs)
            parts = list(found) if are_several else [found]
    except ForeignError as error:
        raise InputError(f"{title} fails on {name}: {explain(error)}.") from error
    if not parts:
        raise InputError(f"{title} gives nothing for {name}. To leave a file out, narrow data.pattern.")
    recordings = (_as_recording(part, name, title, settings, wanted) for part in parts)
    yield from told_apart(({}, recording) for recording in recordings) if len(parts) > 1 else recordings


def _as_recording(part: Any, name: str, title: str, settings: DataSettings, wanted: Sequence[str] | None) -> Recording:
    if isinstance(part, mne.io.BaseRaw | mne.BaseEpochs):
        recording = from_mne(part, name, wanted, settings)
        recording.tags |= ids_in_metadata(part)
        return recording
    if not (isinstance(part, Mapping) and "X" in part):
        raise InputError(
            f"{title} gives a {type(part).__name__} for {name}. It must give an MNE Raw or Epochs, a dict with X and "
            f"any of {listing(_KEYS[1:])}, or a list of those."
        )
    if unknown := [key for key in part if key != "X" and not any(has_role(str(key), role) for role in ROLES)]:
        raise InputError(f'{title} gives the key "{unknown[0]}", which has no use. The keys are {listing(_KEYS)}.')
    try:
        with foreign_call():
            arrays = {key: _plain(np.asarray(value)) for key, value in part.items() if value is not None}
    except ForeignError as error:
        raise InputError(
            f"{title} gives rows of unequal lengths for {name}. Give a list, with a dict for each."
        ) from error
    is_continuous = "X" in arrays and arrays["X"].ndim == 2
    label = arrays.pop("y") if is_continuous and "y" in arrays and arrays["y"].size == 1 else None
    chosen = settings.numpy.with_changes(axes=settings.numpy.axes or (["channels", "times"] if is_continuous else None))
    if "X" not in arrays or arrays["X"].dtype.kind not in "fiu":
        raise InputError(f"{title} gives an X for {name} that holds no real numbers.")
    recording = from_variables(Variables(name, arrays, chosen, "data.numpy"), settings, wanted, documented=True)
    if label is not None:
        recording.tags["label"] = str(as_text(label)[0])
    return recording


def _plain(array: np.ndarray) -> np.ndarray:
    """pandas gives text as objects."""
    return np.array(array.tolist()) if array.dtype == object else array
