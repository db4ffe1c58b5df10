"""Starting from something learnt: a checkpoint, or the other subjects."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import nn

from qeegnet.data.channels import channel_key
from qeegnet.data.splitting.audit import require_unrelated
from qeegnet.data.splitting.folds import without_shared_samples
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.data.splitting.splits import Fold
from qeegnet.errors import InputError, first_line, listing
from qeegnet.fitting.fitter import BareWeights, Start
from qeegnet.fitting.settings import FitSettings
from qeegnet.models.authors import authors_preset, under_our_names
from qeegnet.models.network import Network
from qeegnet.models.settings import ModelSettings, model_for
from qeegnet.models.shape import Shape
from qeegnet.own_code import Code, code_in, is_reference
from qeegnet.quantum.family import EXECUTION
from qeegnet.quantum.rewriting import EXACT
from qeegnet.schema import Idle, Role
from qeegnet.settings.request import Request
from qeegnet.settings.values import differences, flatten
from qeegnet.stored import upgrade
from qeegnet.stored.checkpoint import OWN_PARTS, Checkpoint, read_state_dict, trusted_model
from qeegnet.training.fold import FoldData

_INHERITED = Role.EVENTS | Role.CUT | Role.PREPROCESSING | Role.CASES
_NAME_IT = "name it as {}"

Fitting = TypeVar("Fitting", bound=FitSettings)


class FixedByStart(InputError):
    """A setting asks for another model than the one that `init_from` holds."""

    def __init__(self, setting: str, value: object) -> None:
        super().__init__(f"{setting} is fixed by init_from, at {value}. Drop it.")
        self.setting = setting


def starting_point(settings: FitSettings) -> Start | None:
    if not settings.init_from:
        return None
    if (weights := read_state_dict(Path(settings.init_from))) is not None:
        return BareWeights(weights)
    start = Checkpoint.read(Path(settings.init_from))
    return replace(start, learnt=start.learnt and start.learnt.in_full())


def inherit(settings: Fitting) -> Fitting:
    """With `init_from`: the checkpoint's model, channels and rate, and whatever of its preprocessing is left unsaid."""
    if (start := starting_point(settings)) is None:
        return settings
    if isinstance(start, BareWeights):  # which says only whether it is of the authors' classes
        preset, is_unsaid = authors_preset(start.weights), settings.model == Request(FitSettings).compose().model
        model = Request(FitSettings).with_values({"model": preset}).compose().model if preset and is_unsaid else None
        return settings.with_changes(model=model or settings.model)
    if not model_for(start.model).reads("init_from"):
        raise InputError(
            f"init_from: {settings.init_from} holds a pipeline, which cannot be fine-tuned. Train it anew."
        )
    trained, layout = start.preprocessing.data, start.preprocessing.layout
    if start.preprocessing.times_from_window and settings.data.source == "moabb":
        trained = trained.with_changes(**upgrade.times_from_stimulus(trained, settings.data))
    given = settings.data.model_fields_set
    unsaid = {name: value for name, value in trained.values_with(_INHERITED).items() if name not in given}
    start.preprocessing.require_trust(unsaid, _NAME_IT)
    if layout.file_seconds is not None:  # its events renamed stored labels, which the new files may not share
        unsaid.pop("events", None)
    excluded = set(map(channel_key, settings.data.exclude or [])) if layout.named else set()
    if needed := [name for name in layout.ch_names if channel_key(name) in excluded]:
        raise InputError(
            f"init_from needs {listing(needed)}, which data.exclude leaves out. Use data.interpolate in its place."
        )
    unsaid |= {"channels": layout.ch_names if layout.named else settings.data.channels, "resample": layout.sfreq}
    return settings.with_changes(
        model=_inherited_model(start, settings.model), data=settings.data.with_changes(**unsaid)
    )


def _inherited_model(start: Checkpoint, given: ModelSettings) -> ModelSettings:
    """The checkpoint's model. The user may only run its circuits in another way, and name their own parts again."""
    # A run's config.yaml names the checkpoint's own circuit by a reference that only that process knew.
    named = {setting: code.reference for setting, code in code_in(given, "model.").items() if code.is_at_hand}
    again = {keyword: named.get(setting) for keyword, setting in OWN_PARTS.items() if setting in start.code}
    model, code = trusted_model(start.model, start.code, "init_from", False, again, _NAME_IT)
    for setting, part in code.items():
        if part.may_run and not Code.named(part.reference).was(part.digest):
            raise InputError(
                f"{part.reference} has been edited since init_from was trained. To run it, name it as {setting}."
            )
    execution = {name: getattr(given.head, name) for name in given.head.changed() & set(EXECUTION)}
    for_all = {name: getattr(given.circuits, name) for name in given.circuits.changed() & set(EXECUTION)}
    head = model.head.with_changes(**{name: EXACT[name] for name in for_all} | execution)
    model = model.with_changes(head=head, circuits=model.circuits.with_changes(**for_all))

    default = Request(FitSettings).compose().model
    given = given.with_changes(paths=upgrade.paths_as_before(given.paths, model.paths))
    asked = flatten(differences(default.plain(), given.plain(), ModelSettings), ModelSettings, "model.")
    found = flatten(model.plain(), ModelSettings, "model.")
    for name, value in asked.items():
        if found[name] != value and not (name in code and is_reference(value)):
            raise FixedByStart(name, found[name])
    return model


def overruled_by_start(given: FitSettings, inherited: FitSettings, names: set[str]) -> list[Idle]:
    """Each value that the user spelt out, under one of `names`, and that the checkpoint overrules."""
    asked, found = (
        flatten(one.model.plain(), ModelSettings, "model.")
        | {"data.channels": one.data.channels and sorted(map(channel_key, one.data.channels))}
        | {"data.resample": one.data.resample}
        for one in (given, inherited)
    )
    return [
        Idle(f"{name} is fixed by init_from, at {found[name]}, so {asked[name]} has no effect.")
        for name in asked
        if name in names and asked[name] != found[name] and not is_reference(asked[name])
    ]


def take_weights(network: nn.Module, start: Start, shape: Shape, classes: list[str]) -> None:
    """Give a new network the weights of `start`. Where the classes differ, its classifier stays new."""
    if isinstance(start, BareWeights):
        return _take_state_dict(network, start.weights)
    if shape[:2] != start.shape[:2]:
        raise InputError(
            f"init_from takes {start.shape.n_chans} channels of {start.shape.n_times} samples, and these trials have "
            f"{shape.n_chans} of {shape.n_times}. Give it the same channels, and cut alike with data.tmin and "
            "data.tmax, or data.window."
        )
    before = list(start.preprocessing.classes)
    if before != classes and not isinstance(network, Network):
        raise InputError(f"init_from: your own network was trained on the classes {before}. Keep to those.")
    try:
        if isinstance(network, Network) and before != classes:
            network.load_for_other_classes(start.weights, before, classes)
        else:
            network.load_state_dict(start.weights)
    except RuntimeError as error:
        raise InputError(
            f"init_from: its weights do not fit the model ({first_line(error)}). Name the code that it was trained "
            "with, or copy the file again."
        ) from error


def _take_state_dict(network: nn.Module, weights: dict[str, Any]) -> None:
    """Its classes are taken to be in our order. For another number of them, the classifier stays new."""
    own, preset = network.state_dict(), authors_preset(weights)
    weights = under_our_names(weights) if preset and weights.keys() != own.keys() else dict(weights)
    for name in network.classifier_weights() if isinstance(network, Network) else ():
        if (
            name in weights
            and weights[name].shape[1:] == own[name].shape[1:]
            and weights[name].shape != own[name].shape
        ):
            weights[name] = own[name]
    needed = [name for name in own | weights if not name.endswith("num_batches_tracked")]
    for name in needed:
        theirs, ours = (tuple(part[name].shape) if name in part else "absent" for part in (weights, own))
        if theirs != ours:
            fix = f"Use model={preset}, with" if preset else "Name the model that it was saved from, with"
            raise InputError(
                f"init_from: {name} is {theirs} in this state dict, and {ours} in the model. {fix} the sizes and the "
                "number of channels that it had."
            )
    network.load_state_dict(own | {name: weights[name] for name in own if name in weights})


def audit_start(start: Start, folds: Iterable[Fold], data: LabelledTrials) -> dict[str, str]:
    """Refuses a checkpoint that has learnt from test trials. Returns what else may inflate the scores."""
    known = start.learnt.among(data.trials) if start.learnt else np.zeros(len(data.trials), bool)
    related = np.isin(data.kinship.groups, data.kinship.groups[known])
    in_validation = False
    parts = map(data.as_trials, folds) if related.any() else iter(())  # which saves drawing them
    for fold in parts:
        in_validation |= bool(related[fold.val].any())
        if n_known := related[fold.test].sum():
            raise InputError(
                f"init_from has learnt from {n_known} of the {len(fold.test)} test trials of fold {fold.name}, or "
                "from trials that belong with them. Test on others, with data.subjects or split.test_subjects, or "
                "start from a checkpoint that has not seen these."
            )
    if not (start.learnt and start.learnt.complete):
        unknown = "It is unknown which trials init_from has learnt from, as its file does not record"
        return {"init_from": f"{unknown} them. If they include test trials, the scores are inflated."}
    if in_validation:
        return {"init_from": "init_from has learnt from validation trials, so the validation scores are optimistic."}
    return {}


def fold_data(fold: Fold, data: LabelledTrials, settings: FitSettings) -> FoldData:
    """A fold of the split as a fit gets it: with subjects to pre-train on, few trials to calibrate, or no test."""
    others = _other_subjects(fold, data, settings)  # while it still has its test
    if settings.transfer.trials is not None:
        fold = _calibration_fold(fold, data, settings)
    return FoldData(data, fold if settings.test else fold._replace(test=fold.test[:0]), others)


def _other_subjects(fold: Fold, data: LabelledTrials, settings: FitSettings) -> np.ndarray:
    """The labelled cases to pre-train on: those of subjects that have no part in the fold."""
    if not settings.transfer.pretrain:
        return fold.test[:0]
    table = data.cases.table
    own = table["subject"][np.concatenate(fold[1:])]
    others = np.flatnonzero(~np.isin(table["subject"], own) & (table["label"] != ""))
    if not len(others):
        raise InputError(
            f"transfer.pretrain needs subjects that have no part in a fold, and {fold.name} uses all. "
            "Use split=cross_session or within_subject, with several subjects."
        )
    test, learnt = data.cases.trials_of(fold.test), data.cases.trials_of(others)
    require_unrelated(fold.name, test, learnt, data.kin_table, data.kinship, "pre-train on")
    return others


def _calibration_fold(fold: Fold, data: LabelledTrials, settings: FitSettings) -> Fold:
    """Only the earliest `transfer.trials` of the fold's trials, as many of each class. One in five validates."""
    n_trials, label_of = settings.transfer.trials or 0, data.cases.table["label"]
    rows = np.union1d(fold.train, fold.val)
    counted_as = data.cues if data.settings.unit == "cue" else np.arange(len(label_of))
    labels = np.unique(label_of[rows])
    if (
        n_trials > data.n_predicted(rows)
        or 0 < n_trials < 2 * len(labels)
        or not (n_trials or settings.transfer.pretrain)
    ):
        raise InputError(
            f"transfer.trials must lie between {2 * len(labels)} and the {data.n_predicted(rows)} of {fold.name}, "
            "or be 0 with transfer.pretrain."
        )
    if not n_trials:
        return fold._replace(train=rows[:0], val=rows[:0])
    kinship, train, val = data.kinship.of_cases(data.cases.of_trial), [], []
    for label in labels:
        own = rows[label_of[rows] == label]
        own = own[np.isin(counted_as[own], list(dict.fromkeys(counted_as[own]))[: n_trials // len(labels)])]
        last = np.arange(len(own)) >= len(own) - max(1, round(len(own) / 5))
        with_kin = np.isin(kinship.groups[own], kinship.groups[own[last]])
        validates = last if with_kin.all() else with_kin
        train.append(own[~validates])
        val.append(own[validates])
    fold = fold._replace(train=np.sort(np.concatenate(train)), val=np.sort(np.concatenate(val)))
    fold = without_shared_samples(fold, kinship)
    if set(label_of[fold.train]) != set(labels):
        raise InputError(
            f"The first {n_trials} trials of {fold.name} overlap too much to validate. Raise transfer.trials."
        )
    return fold
