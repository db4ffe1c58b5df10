"""FieldTrip's structure for raw data, through MNE."""

from pathlib import Path
from typing import Any

import mne
import numpy as np

from qeegnet.data.ids import as_text
from qeegnet.data.questions import DeadEnd
from qeegnet.data.readers.clock import nominal_rate
from qeegnet.data.readers.native import from_mne, quietly
from qeegnet.data.readers.variables import Variables
from qeegnet.data.recording import Recording
from qeegnet.data.settings import DataSettings
from qeegnet.errors import InputError, foreign_call


def read_fieldtrip(path: Path, name: str, key: str, struct: dict[str, Any], settings: DataSettings) -> Recording:
    """`struct` is the variable `key` of the file."""
    is_epoched = isinstance(struct["time"], list)
    times = struct["time"] if is_epoched else [struct["time"]]
    if len({(len(axis), round(float(axis[0]), 6)) for axis in times}) > 1:
        raise DeadEnd(f"{name} has trials with different time axes. Cut them alike, as ft_redefinetrial does.")
    if "fsample" not in struct:
        rate = nominal_rate(1 / float(np.median(np.diff(times[0]))))
        raise InputError(f"{name} lacks the field fsample. In MATLAB, set {key}.fsample = {rate:g} and save it again.")
    labels = as_text(struct["label"]).tolist()
    with quietly(), foreign_call():
        info = mne.create_info(labels, float(np.ravel(struct["fsample"])[0]), "eeg")
        read = mne.read_epochs_fieldtrip if is_epoched else mne.io.read_raw_fieldtrip
        stored = read(path, info, key)
    recording = from_mne(stored, name, labels + list((settings.rename or {}).values()), settings)
    recording.scales = np.nan  # FieldTrip keeps whatever unit the data came in
    recording.tags.pop("label", None)  # MNE takes the first column of trialinfo, and cuts off its decimals
    if is_epoched and "trialinfo" in struct:
        variables = Variables(name, {"trialinfo": np.asarray(struct["trialinfo"])}, settings.mat, "data.mat")
        recording.tags["label"] = as_text(variables.label_vector("trialinfo", {recording.length}))
        recording.origins["label"] = f"{key}.trialinfo"
    return recording
