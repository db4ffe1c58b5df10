"""Loads the trials that a split needs: one dataset or, for `split=cross_dataset`, several as one."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from qeegnet.data.channels import channel_key
from qeegnet.data.dataset import load_trials, trials_by_subject
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import completed
from qeegnet.data.splitting.splits import SplitSettings
from qeegnet.data.trials import Layout, Trials
from qeegnet.errors import InputError, counted, listing
from qeegnet.schema import Settings
from qeegnet.settings.request import Request
from qeegnet.settings.yaml_files import read_yaml

log = logging.getLogger("qeegnet")

# One checkpoint replays one preprocessing, so the run's own `data` decides these for every dataset.
SHARED = (
    "tmin", "tmax", "window", "stride", "reference", "notch", "band", "causal", "reject", "align", "scale", "keep",
)  # fmt: skip


class DatasetSettings(Settings):
    data: DataSettings = Field(default_factory=DataSettings)
    split: SplitSettings = Field(default_factory=SplitSettings)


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
    shared = {name: getattr(own, name) for name in SHARED}
    datasets = [own, *(_settings_of(item).with_changes(**shared) for item in settings.split.train_on)]
    origin = {"source", "path", "pattern", "manifest", "name", "subjects", "simulation"}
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
    return completed(Request(DatasetSettings).with_values(values).compose().data)


def _survey(data: DataSettings) -> tuple[Layout, set[str]]:
    """Events name the classes, so that one subject is enough. Without them all labels are read."""
    classes = set((data.events or {}).values())
    for trials in trials_by_subject(data):
        if data.events:
            break
        classes |= set(trials.table["label"].tolist())
    return trials.layout, classes - {""}
