"""Several datasets as one, for `split=cross_dataset`: their common channels and classes, at one rate."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.channels import channel_key
from qeegnet.data.dataset import load_trials, trials_by_subject
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import completed
from qeegnet.data.trials import Layout, Trials
from qeegnet.errors import InputError, listing
from qeegnet.runs.compose import compose
from qeegnet.runs.settings import RunSettings

# One checkpoint replays one preprocessing, so the run's own `data` decides these for every dataset.
SHARED = ("tmin", "tmax", "window", "stride", "reference", "notch", "band", "reject", "align", "scale", "keep")


def load_datasets(settings: RunSettings) -> Trials:
    """The run's own trials first. The others are marked `foreign`, and their subjects and files carry a prefix."""
    if not settings.split.train_on:
        raise InputError(
            "split=cross_dataset tests on `data`, and needs others to learn from, such as 'split.train_on=[bcic2a]'."
        )
    own = settings.data
    shared = {name: getattr(own, name) for name in SHARED}
    datasets = [own, *(_settings_of(item).with_changes(**shared) for item in settings.split.train_on)]
    if len(
        {
            data.model_dump_json(include={"source", "path", "pattern", "manifest", "name", "subjects", "simulation"})
            for data in datasets
        }
    ) < len(datasets):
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
    if isinstance(item, dict):
        return completed(compose([f"data={json.dumps({'preset': 'files'} | item, ensure_ascii=False)}"]).data)
    return completed(compose(["--config", item] if Path(item).suffix in (".yaml", ".yml") else [f"data={item}"]).data)


def _survey(data: DataSettings) -> tuple[Layout, set[str]]:
    """Events name the classes, so that one subject is enough. Without them all labels are read."""
    classes = set((data.events or {}).values())
    for trials in trials_by_subject(data):
        if data.events:
            break
        classes |= set(trials.table["label"].tolist())
    return trials.layout, classes - {""}
