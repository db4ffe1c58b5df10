"""Everything that a run needs, loaded and checked once, before any training starts."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.preprocessor import STEPS
from qeegnet.data.settings import DataSettings
from qeegnet.data.splitting.confounds import confounds_of
from qeegnet.data.splitting.folds import Folds
from qeegnet.data.splitting.kinship import has_one_label_per_subject
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.data.trials import Trials
from qeegnet.devices import named_device
from qeegnet.fitting import transfer
from qeegnet.fitting.fitter import Fitter, Start
from qeegnet.fitting.kinds import fitter_for
from qeegnet.fitting.pretrained import UNKNOWN_PAST
from qeegnet.messages import waiting
from qeegnet.models.settings import model_for
from qeegnet.own_code import Code, digests
from qeegnet.quantum.family import GPU_BACKEND, OWN_ENGINES
from qeegnet.quantum.remote import Bill, is_remote
from qeegnet.runs.settings import RunSettings
from qeegnet.stored import FORMAT, SPLIT_RULES
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.stored.learnt import SEEN_FILE, LearntTrials, TrialTable
from qeegnet.stored.results import DataDescription, Outline, fold_key
from qeegnet.training.datasets import load_dataset
from qeegnet.training.fold import FoldData

_FEW_FOLDS = 10  # up to so many, each checkpoint lists every trial that it learnt from


class Job(NamedTuple):
    """One fold with one seed."""

    name: str
    seed: int
    position: int  # among the plan's folds

    @property
    def key(self) -> str:
        return fold_key(self.name, self.seed)


@dataclass(frozen=True)
class Plan:
    settings: RunSettings
    data: LabelledTrials
    folds: Folds
    fitter: Fitter
    leaks: dict[str, str]  # what inflates its scores, by kind
    description: DataDescription
    device: str  # what its models run on; `auto` until the run has chosen
    code: dict[str, Code]  # the user's, by the setting that names it, with that among the choices of `tune`

    @cached_property
    def jobs(self) -> list[Job]:
        return [Job(name, seed, i) for i, name in enumerate(self.folds.names) for seed in self.settings.seeds]

    def fold(self, job: Job) -> FoldData:
        return transfer.fold_data(self.folds[job.position], self.data, self.settings)

    def tested(self, position: int) -> set[tuple[Any, ...]]:
        """The cues or subjects that a fold tests, however they are filtered and cut."""
        table, test = self.data.cases.table, self.folds.test_of(position)
        columns = ["subject", "label"] if self.settings.data.unit == "subject" else ["subject", "file", "cue", "label"]
        return set(zip(*(table[name][test].tolist() for name in columns), strict=True))

    def fit_seed(self, job: Job) -> int:
        """Of the job's random numbers. It goes by the fold's name, so the run's other folds do not change it."""
        if not self.settings.seeds_each_fold:
            return job.seed
        return int(np.random.SeedSequence([job.seed, *job.name.encode()]).generate_state(1)[0])

    @cached_property
    def seconds(self) -> float:
        """A rough guess at one job's time."""
        search = self.settings.search
        return self.fitter.seconds(self.fold(self.jobs[0])) * (1 + bool(search.space) * search.trials * search.folds)

    @property
    def is_on_own_engines(self) -> bool:
        return self.fitter.backends <= set(OWN_ENGINES)

    @property
    def needs_gpu(self) -> bool:
        """For its network, or for a back end of its circuits."""
        return self.device != "cpu" or GPU_BACKEND in self.fitter.backends

    def bill(self, job: Job) -> Bill:
        """The most circuits that a job sends to remote devices."""
        return self.fitter.bill(self.fold(job)) if any(map(is_remote, self.fitter.backends)) else Bill()

    def training_identity(self) -> str | None:
        """Equal for plans that train the very same weights, and only score them with other shots or noise."""
        settings = self.settings
        if settings.search.space or not (
            (trained := settings.model.as_trained()) and self.fitter.shares_ideal_training
        ):
            return None
        return repr(settings.with_changes(model=trained.with_changes(preset="")).identity())

    def outline(self) -> Outline:
        return {
            "format": FORMAT,
            "settings": self.settings.plain(),
            "device": self.device,
            "classes": self.data.classes,
            "data": self.description,
            "n_parameters": self.fitter.n_parameters,
            "estimator": self.fitter.estimator,
            "circuits": self.fitter.census,
            "leaks": self.leaks,
            "code": digests(self.code),
            "audited": SPLIT_RULES,
        }

    def change_since(self, hashes: Mapping[str, Any], code: Mapping[str, str]) -> str | None:
        """What has changed, if anything, since these `hashes` of the data and of the user's `code` were stored."""
        now: Mapping[str, Any] = self.description
        if any(hashes[name] not in (None, now[name]) for name in ("fingerprint", "samples")):
            return "the data have changed"
        edited = [setting for setting, part in self.code.items() if not part.was(code.get(setting))]
        return f"the code of {edited[0]} has changed" if edited else None


def make_plan(settings: RunSettings, loaded: Trials | None = None) -> Plan:
    """`loaded` are the trials of these very data settings, where the caller has them already."""
    # A cluster's login node has none of its GPUs.
    device = named_device("cpu" if settings.executor == "slurm" or settings.device == "auto" else settings.device)
    start = transfer.starting_point(settings)
    data = LabelledTrials.of(load_trials_for(settings, start) if loaded is None else loaded, settings.data)
    with waiting("Splitting the data into folds"):
        folds, leaks = data.folds(settings.split)
        if settings.transfer.trials is not None:  # which makes other folds of them
            tested = settings.with_changes(test=True)
            leaks = data.audit((transfer.fold_data(fold, data, tested).cases for fold in folds), settings.split)
        elif settings.transfer.pretrain:
            for fold in folds:
                transfer.fold_data(fold, data, settings)
        if start is not None:
            leaks |= transfer.audit_start(
                start, (transfer.fold_data(fold, data, settings).cases for fold in folds), data
            )
        if settings.model.backbone_weights and model_for(settings.model).reads("model.backbone_weights"):
            leaks["backbone"] = UNKNOWN_PAST.format(settings.model.backbone_weights)
        if settings.tuned_by and settings.test:
            leaks |= _audit_tuning(Path(settings.tuned_by), folds, data)
    fitter = fitter_for(settings, data, start, device)
    if len(folds) > _FEW_FOLDS:
        fitter.trial_table = TrialTable.of(data.trials)
    return Plan(
        settings,
        data,
        folds,
        fitter,
        leaks,
        _describe(data, folds, start),
        settings.device if fitter.can_use_gpu else "cpu",
        fitter.code | {f"tune.space[{name}]": part for name, part in settings.search.code().items()},
    )


def _audit_tuning(sweep: Path, folds: Folds, data: LabelledTrials) -> dict[str, str]:
    if (seen := LearntTrials.read(sweep / SEEN_FILE)) is None:
        unknown = "Its settings won a sweep whose folder is no longer there. If that saw its test trials,"
        return {"tuning": f"{unknown} the scores are optimistic."}
    tested = data.cases.trials_of(np.unique(np.concatenate([folds.test_of(i) for i in range(len(folds))])))
    if not (n_seen := int(seen.among(data.trials)[tested].sum())):
        return {}
    return {
        "tuning": f"Its settings won a sweep that saw {n_seen:,} of its {len(tested):,} test trials, so its scores are "
        "optimistic beside those of a model that was not tuned. Keep subjects from the search with sweep.held_out."
    }


def load_trials_for(settings: RunSettings, start: Start | None) -> Trials:
    """With the channels of `init_from`, in its order."""
    layout = start.preprocessing.layout if isinstance(start, Checkpoint) else None
    return load_dataset(settings, layout.ch_names if layout and layout.named else None)


def _describe(data: LabelledTrials, folds: Folds, start: Start | None) -> DataDescription:
    trials = data.trials
    return {
        "n_trials": len(trials),
        "subjects": natural_order(trials.table["subject"]),
        "class_counts": {name: int((data.targets == index).sum()) for index, name in enumerate(data.classes)},
        "ch_names": trials.layout.ch_names,
        "sfreq": trials.layout.sfreq,
        "n_times": trials.layout.n_times,
        "preprocessing_order": list(STEPS),
        "aligned_on_test_trials": data.settings.align != "none",
        "dropped": dict(trials.dropped),
        "notes": trials.notes + folds.notes,
        "one_label_per_subject": has_one_label_per_subject(trials.table),
        "stored_trials_overlap": bool((np.isnan(trials.table["onset"]) & ~np.isnan(data.kin_table["onset"])).any()),
        "confounds": confounds_of(trials.table),
        "fingerprint": _fingerprint(trials, start),
        "samples": _samples(trials, data.settings, start),
    }


def data_hashes(trials: Trials, settings: DataSettings, start: Start | None) -> dict[str, str]:
    return {"fingerprint": _fingerprint(trials, start), "samples": _samples(trials, settings, start)}


def _fingerprint(trials: Trials, start: Start | None) -> str:
    """Of the trials' ids, labels and amplitudes. Stored runs are held against it, so it must stay as it is."""
    content: list[Any] = [trials.table[name].tolist() for name in ("subject", "session", "trial", "label")]
    content += [trials.X.shape, [f"{amplitude:.3g}" for amplitude in trials.amplitudes]]
    content += [start and [weight.sum().item() for weight in start.weights.values()]]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _samples(trials: Trials, settings: DataSettings, start: Start | None) -> str:
    """Of the samples as the files store them, where each trial lies, and the weights of `init_from`.

    Simulated samples follow from their settings, and their last digits from the machine, so they are left out.
    """
    table, digest = trials.table, hashlib.sha256()
    if not settings.source.startswith("simulated"):
        for name in ("source", "digest", "onset"):
            digest.update(table[name].tobytes())
    for weight in (start.weights if start else {}).values():
        digest.update(weight.double().numpy().tobytes())
    return digest.hexdigest()[:16]
