"""MNE Epochs as a study's data. They are written to the cache, from where workers and later commands read them."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from qeegnet.atomic import replacing
from qeegnet.errors import InputError

_MOST_VALUES = 2**28  # of a file. MNE would cut a larger one into several, which name each other


def saved_epochs(given: Sequence[Any], cache: Path) -> Path:
    """A folder with a file for each, named by their content. Each is a subject, unless its metadata name subjects."""
    if not all(isinstance(item, mne.BaseEpochs) for item in given):
        raise InputError("data takes MNE Epochs, or a list of them. Cut a Raw with mne.Epochs first, or name its file.")
    all_epochs, digest = [], hashlib.sha256()
    for number, item in enumerate(given, 1):
        with mne.use_log_level("ERROR"):
            epochs = item.copy().load_data()
            if not len(epochs):
                raise InputError("These Epochs hold no trial. Check their events and their rejection.")
            metadata = pd.DataFrame(index=range(len(epochs))) if epochs.metadata is None else epochs.metadata
            if "subject" not in metadata:  # an earlier column such as `participant` overrules it
                epochs.metadata = metadata.assign(subject=number)
        facts = [epochs.info[name] for name in ("ch_names", "bads", "sfreq", "highpass", "lowpass")]
        facts += [epochs.get_channel_types(), epochs.event_id, epochs.tmin, epochs.metadata.to_csv(index=False)]
        digest.update(np.ascontiguousarray(epochs.get_data(copy=False)).data)
        digest.update(epochs.events.tobytes() + repr(facts).encode())
        all_epochs.append(epochs)
    folder = cache / "epochs" / digest.hexdigest()[:32] / "Epochs"
    for number, epochs in enumerate(all_epochs, 1):
        step = max(1, _MOST_VALUES // epochs.get_data(copy=False)[0].size)
        for part, start in enumerate(range(0, len(epochs), step)):
            if not (path := folder / f"{number}{f'.{part}' if part else ''}-epo.fif").exists():
                with replacing(path) as scratch:
                    epochs[start : start + step].save(scratch, overwrite=True, verbose="error")
    return folder
