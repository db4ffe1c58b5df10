"""Starting from something learnt: a checkpoint, or the other subjects."""

from pathlib import Path

import numpy as np

from qeegnet.data.splitting.splits import Fold
from qeegnet.data.trials import Table
from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import Checkpoint, damaged
from qeegnet.models.network import Network
from qeegnet.models.settings import ModelSettings
from qeegnet.models.shape import Shape
from qeegnet.quantum.family import EXECUTION
from qeegnet.runs.compose import compose, differences, flatten
from qeegnet.runs.settings import RunSettings

_INHERITED = (
    "events",
    "tmin",
    "tmax",
    "window",
    "stride",
    "unit",
    "reference",
    "notch",
    "band",
    "align",
    "scale",
    "keep",
)


def starting_point(settings: RunSettings) -> Checkpoint | None:
    return Checkpoint.read(Path(settings.init_from)) if settings.init_from else None


def inherit(settings: RunSettings) -> RunSettings:
    """With `init_from`: the checkpoint's model, channels and rate, and whatever of its preprocessing is left unsaid."""
    if (start := starting_point(settings)) is None:
        return settings
    if start.model.classifier:
        raise InputError(
            f"init_from: {settings.init_from} holds a pipeline, which cannot be fine-tuned. Train it anew."
        )
    given, stored = settings.model, start.model
    if stored.head.code and not given.head.code:
        raise InputError(
            f"init_from: its head would run {stored.head.code}. If you trust that code, name it as model.head.code."
        )
    head = stored.head.with_changes(
        **{name: getattr(given.head, name) for name in given.head.changed() & {*EXECUTION, "code"}}
    )
    model, default = stored.with_changes(head=head), compose([]).model
    asked, found = (
        flatten(differences(default.plain(), given.plain(), ModelSettings), ModelSettings),
        flatten(model.plain(), ModelSettings),
    )
    for name in (name for name, value in asked.items() if found[name] != value):
        raise InputError(f"model.{name} is fixed by init_from, at {found[name]}. Drop it.")
    unsaid = {name: getattr(start.data, name) for name in _INHERITED if name not in settings.data.model_fields_set}
    if start.layout.file_seconds is not None:  # its events renamed stored labels, which the new files may not share
        unsaid.pop("events", None)
    channels = start.layout.ch_names if start.layout.named else settings.data.channels
    return settings.with_changes(
        model=model, data=settings.data.with_changes(**unsaid, channels=channels, resample=start.layout.sfreq)
    )


def build_network(shape: Shape, settings: RunSettings, start: Checkpoint | None, classes: list[str]) -> Network:
    """A new network or, from `start`, one with its weights. Where the classes differ, the classifier is new."""
    network = Network(shape, settings.model)
    if start is None:
        return network
    if shape[:2] != start.shape[:2]:
        raise InputError(
            f"init_from takes {start.shape.n_chans} channels of {start.shape.n_times} samples, and these trials have "
            f"{shape.n_chans} of {shape.n_times}. Cut them alike with data.tmin and data.tmax, or data.window."
        )
    fresh = network.state_dict()
    weights = dict(start.weights)
    for name in network.classifier_weights():
        same = set(classes) == set(start.classes) and name in weights and len(weights[name]) == len(classes)
        kept = weights.get(name) if list(start.classes) == classes else fresh[name]
        weights[name] = weights[name][[list(start.classes).index(label) for label in classes]] if same else kept
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise damaged(Path(settings.init_from or ""), error) from error
    return network


def other_subjects(fold: Fold, table: Table, settings: RunSettings) -> np.ndarray:
    """The labelled cases to pre-train on: those of subjects that have no part in the fold."""
    if not settings.transfer.pretrain:
        return fold.test[:0]
    own = table["subject"][np.concatenate(fold[1:])]
    return np.flatnonzero(~np.isin(table["subject"], own) & (table["label"] != ""))


def calibration_fold(fold: Fold, table: Table, settings: RunSettings) -> Fold:
    """With `transfer.trials`, only the fold's earliest trials, as many of each class.

    One in five of those validates.
    """
    if settings.transfer.pretrain and not len(other_subjects(fold, table, settings)):
        raise InputError(
            f"transfer.pretrain needs subjects that have no part in a fold, and {fold.name} uses all. "
            "Use split=cross_session, with several subjects."
        )
    if (n_trials := settings.transfer.trials) is None:
        return fold
    rows = np.union1d(fold.train, fold.val)
    labels = np.unique(table["label"][rows])
    if n_trials > len(rows) or 0 < n_trials < 2 * len(labels) or not (n_trials or settings.transfer.pretrain):
        raise InputError(
            f"transfer.trials must lie between {2 * len(labels)} and the {len(rows)} of {fold.name}, "
            "or be 0 with transfer.pretrain."
        )
    earliest = [rows[table["label"][rows] == label][: n_trials // len(labels)] for label in labels]
    val = np.concatenate([own[len(own) - max(1, round(len(own) / 5)) :] for own in earliest])
    return fold._replace(train=np.setdiff1d(np.concatenate(earliest), val), val=np.sort(val))
