"""The trials that a split needs: one dataset, several as one for `split=cross_dataset`, or those in memory."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from qeegnet.data.channels import channel_key
from qeegnet.data.dataset import load_trials, trials_by_subject
from qeegnet.data.ids import as_text
from qeegnet.data.preprocessing.preprocessor import Preprocessor, require_selections
from qeegnet.data.readers.arrays import from_arrays
from qeegnet.data.recording import Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import completed
from qeegnet.data.splitting.splits import SplitSettings
from qeegnet.data.trials import Layout, Trials
from qeegnet.errors import InputError, counted, listing
from qeegnet.messages import waiting
from qeegnet.schema import Role, Settings
from qeegnet.settings.request import Request
from qeegnet.settings.yaml_files import read_yaml
from qeegnet.stored import upgrade

log = logging.getLogger("qeegnet")

# One checkpoint replays one preprocessing, so the run's own `data` decides these for every dataset.
_SHARED = Role.CUT | Role.PREPROCESSING | Role.REJECTION


class DatasetSettings(Settings):
    data: DataSettings = Field(default_factory=DataSettings)
    split: SplitSettings = Field(default_factory=SplitSettings)


def completed_data(data: DataSettings) -> DataSettings:
    """With what only the dataset can say filled in."""
    with waiting("Looking up the dataset in MOABB"):
        return completed(upgrade.data_settings(data))


def load_dataset(settings: DatasetSettings, ch_names: list[str] | None = None) -> Trials:
    """`ch_names` fixes the channels and their order, as a checkpoint to fine-tune does."""
    return _load_together(settings) if settings.split.kind == "cross_dataset" else load_trials(settings.data, ch_names)


def warn_of_losses(trials: Trials) -> None:
    """Say what reading noticed, and which trials it dropped."""
    for note in trials.notes:
        log.warning(note)
    for reason, n_trials in trials.dropped.items():
        log.warning("Dropped %s %s.", counted(n_trials, "trial"), reason)


def _load_together(settings: DatasetSettings) -> Trials:
    """The datasets' common channels and classes, at one rate.

    The run's own trials come first. The others are marked `foreign`, and their subjects and files carry a prefix.
    """
    if not settings.split.train_on:
        raise InputError(
            "split=cross_dataset tests on `data`, and needs others to learn from, such as 'split.train_on=[bcic2a]'."
        )
    own = settings.data
    shared = {name: value for name, value in own.values_with(_SHARED).items() if name != "resample"}  # see `rate`
    datasets = [own, *(_settings_of(item).with_changes(**shared) for item in settings.split.train_on)]
    origin = {"subjects", *own.names_with(Role.ORIGIN)}
    if len({data.model_dump_json(include=origin) for data in datasets}) < len(datasets):
        raise InputError("split.train_on holds a dataset twice, or the very data that are tested. Name other data.")
    layouts, classes = zip(*map(_survey, datasets), strict=True)

    channels = [
        name
        for name in layouts[0].ch_names
        if all(channel_key(name) in map(channel_key, other.ch_names) for other in layouts)
    ]
    if not channels or not all(layout.named for layout in layouts):
        held = "; ".join(listing(layout.ch_names, 5) for layout in layouts)
        raise InputError(f"The datasets have no named channel in common ({held}). Name unnamed ones with ch_names.")
    common = set.intersection(*classes)
    if len(common) < 2:
        held = "; ".join(listing(sorted(names), 5) for names in classes)
        raise InputError(
            f"The datasets share fewer than two classes ({held}). Give them the same names with their events."
        )
    rate = own.resample or min(layout.sfreq for layout in layouts)

    parts: list[Trials] = []
    for index, data in enumerate(datasets):
        events = {
            marker: name for marker, name in (data.events or {name: name for name in common}).items() if name in common
        }
        trials = load_trials(data.with_changes(channels=channels, events=events, resample=rate), channels)
        if parts and trials.X.shape[1:] != parts[0].X.shape[1:]:
            raise InputError("The datasets' trials differ in length. Cut all to one with data.tmin and data.tmax.")
        table = trials.table | {"foreign": np.full(len(trials), index > 0)}
        if index:
            table |= {
                name: np.char.add(f"{data.name or data.preset}-{index}:", table[name]) for name in ("subject", "file")
            }
        parts.append(replace(trials, table=table))
    joined = Trials.join(parts)
    joined.notes.append(
        f"The datasets share the classes {listing(sorted(common))} and the channels {listing(channels, 64)}."
    )
    return joined


def _settings_of(item: str | dict[str, Any]) -> DataSettings:
    """An item of `split.train_on`: settings under `data`, a settings file, or a preset."""
    values: dict[str, Any] = {"data": item}
    if isinstance(item, dict):
        values = {"data": {"preset": "files"} | item}
    elif Path(item).suffix in (".yaml", ".yml"):  # it may be a whole run's, of which only the data matter
        content = read_yaml(Path(item).expanduser())
        values = {name: value for name, value in content.items() if name.partition(".")[0] == "data"}
    return completed_data(Request(DatasetSettings).with_values(values).compose().data)


def _survey(data: DataSettings) -> tuple[Layout, set[str]]:
    """Events name the classes, so that one subject is enough. Without them all labels are read."""
    classes = set((data.events or {}).values())
    for trials in trials_by_subject(data):
        if data.events:
            break
        classes |= set(trials.table["label"].tolist())
    return trials.layout, classes - {""}


def array_recording(arrays: Mapping[str, Any]) -> Recording:
    """From the arrays of an .npz file: `X` and any of `y`, `sfreq`, `ch_names`, `subject`, `session` and `run`."""
    return from_arrays("X", {name: np.asarray(value) for name, value in arrays.items() if value is not None})


def epochs_recording(epochs: Any, y: Any = None) -> Recording:
    """Labelled by `y`, or by their events' names. Subjects, sessions and runs come from their metadata."""
    from qeegnet.data.readers.native import from_mne  # imports MNE

    if not hasattr(epochs, "event_id"):
        raise InputError(f"These are no MNE Epochs, but a {type(epochs).__name__}. Cut a Raw with mne.Epochs first.")
    epochs = epochs.copy()
    epochs.drop_bad(verbose="error")  # which also drops their rows of the metadata
    recording = from_mne(epochs, "The Epochs", list(epochs.ch_names), None)
    if y is not None:
        if len(y) != recording.length:
            raise InputError(f"There are {recording.length} epochs and {len(y)} labels. Give one label per epoch.")
        recording.tags["label"] = as_text(np.asarray(y))
    for column in ("subject", "session", "run"):
        if epochs.metadata is not None and column in epochs.metadata:
            recording.tags[column] = as_text(epochs.metadata[column].to_numpy())
    return recording


def preprocessed(recording: Recording, settings: DataSettings, ch_names: list[str] | None = None) -> Trials:
    """`ch_names` fixes the channels and their order, as a checkpoint to fine-tune does."""
    if unused := {*settings.stated(Role.ORIGIN | Role.SAMPLING), *["reader"] * bool(settings.reader)} - {
        "source",
        "simulation",
    }:
        raise InputError(f"data.{min(unused)} applies to files, and these trials are in memory. Drop it.")
    preprocessor = Preprocessor(settings, ch_names=ch_names)
    trials = preprocessor([Entry(recording.name, lambda wanted: [recording])])
    require_selections(settings, preprocessor.seen)
    if not trials:
        raise InputError("No trial is left. Check the selections and data.reject.")
    return trials
