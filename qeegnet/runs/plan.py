"""Everything that a run needs, loaded and checked before any training starts."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import torch

from qeegnet.data.dataset import class_names, load_trials
from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.preprocessing.preprocessor import STEPS
from qeegnet.data.splitting.cases import Cases, cases_of
from qeegnet.data.splitting.splits import Fold, make_folds
from qeegnet.data.trials import Trials
from qeegnet.errors import InputError
from qeegnet.inference.checkpoint import Checkpoint, model_shape
from qeegnet.inference.decoder import describe_cases
from qeegnet.inference.device import choose_device
from qeegnet.inference.runners import FixedFeatures
from qeegnet.models.network import Network
from qeegnet.models.shape import Shape
from qeegnet.quantum.remote import OWN_ENGINES, is_remote
from qeegnet.runs import transfer
from qeegnet.runs.datasets import load_datasets
from qeegnet.runs.settings import RunSettings


class Job(NamedTuple):
    """One fold, as rows of cases, with one seed."""

    fold: Fold
    seed: int

    @property
    def key(self) -> str:
        return f"{safe_name(self.fold.name)}_seed-{self.seed}"


def safe_name(name: str) -> str:
    """For a folder, whatever a subject or a model is called."""
    name = quote(name, safe="=")
    return name if len(name) <= 100 else f"{name[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"


@dataclass(frozen=True)
class Plan:
    settings: RunSettings
    trials: Trials
    cases: Cases
    classes: list[str]
    targets: np.ndarray  # each case's index into `classes`, or -1
    jobs: list[Job]
    start: Checkpoint | None  # from `init_from`
    n_parameters: int | None = None  # of a network
    described: np.ndarray | None = None  # a pipeline's moments for each case
    features: np.ndarray | None = None  # and its fixed features, computed once for all folds

    @property
    def shape(self) -> Shape:
        return model_shape(self.settings.data, self.trials.layout, len(self.classes))

    def describe_data(self) -> dict[str, Any]:
        trials, table = self.trials, self.trials.table
        # Amplitudes stand in for the signal: rounded, they agree between machines where samples would not.
        content = [table[name].tolist() for name in ("subject", "session", "trial", "label")]
        content += [trials.X.shape, [f"{amplitude:.3g}" for amplitude in trials.amplitudes]]
        content += [self.start and [weight.sum().item() for weight in self.start.weights.values()]]
        return {
            "n_trials": len(trials),
            "subjects": natural_order(table["subject"]),
            "class_counts": {name: int((self.targets == index).sum()) for index, name in enumerate(self.classes)},
            "ch_names": trials.layout.ch_names,
            "sfreq": trials.layout.sfreq,
            "n_times": trials.layout.n_times,
            "preprocessing_order": list(STEPS),
            "aligned_on_test_trials": self.settings.data.align != "none",
            "dropped": dict(trials.dropped),
            "notes": trials.notes,
            "fingerprint": hashlib.sha256(repr(content).encode()).hexdigest()[:16],
        }


def make_plan(settings: RunSettings, loaded: Trials | None = None) -> Plan:
    """`loaded` are the trials of these very data settings, where the caller has them already."""
    # A cluster's login node has none of its GPUs.
    device = choose_device("cpu" if settings.executor == "slurm" else settings.device)
    start = transfer.starting_point(settings)
    if loaded is not None:
        trials = loaded
    elif settings.split.kind == "cross_dataset":
        trials = load_datasets(settings)
    else:
        trials = load_trials(settings.data, start.layout.ch_names if start and start.layout.named else None)
    cases = cases_of(trials.table, settings.data.unit)
    classes = class_names(cases.table, settings.data)
    indices = {name: index for index, name in enumerate(classes)}
    targets = np.array([indices.get(label, -1) for label in cases.table["label"]])
    if settings.data.unit == "subject" and settings.split.kind == "cross_session":
        raise InputError("With data.unit=subject, all of a subject's sessions are one case. Choose split=kfold.")
    folds = [transfer.calibration_fold(fold, cases.table, settings) for fold in make_folds(cases.table, settings.split)]
    folds = [fold._replace(test=fold.test[:0]) if not settings.test else fold for fold in folds]
    plan = Plan(
        settings, trials, cases, classes, targets, [Job(fold, seed) for fold in folds for seed in settings.seeds], start
    )

    if settings.model.classifier:
        fixed = FixedFeatures(settings.model, plan.shape)
        described = describe_cases(
            fixed, trials, cases, np.arange(len(cases)), ChannelScaler.identity(plan.shape.n_chans)
        )
        plan = replace(plan, described=described, features=fixed.finish(described))
        if settings.model.classifier == "vqc":
            _check_vqc(plan)
        return plan
    with torch.random.fork_rng([]):
        network = transfer.build_network(plan.shape, settings, start, classes)
        _check_circuit(network, plan, device)
    return replace(plan, n_parameters=sum(p.numel() for p in network.parameters() if p.requires_grad))


def _check_circuit(network: Network, plan: Plan, device: torch.device) -> None:
    """Whether it fits in memory, whether its device can run it, and whether the user agrees to a remote one."""
    if (layer := network.quantum_layer) is None:
        return
    settings, each = plan.settings, network.head.n_circuits
    layer.require_memory(each * min(settings.recipe.batch_size, len(plan.trials)), device)
    if is_remote(layer.settings.backend):
        n_train, n_val, n_test = np.sum(
            [[len(plan.cases.trials_of(p)) for p in job.fold[1:]] for job in plan.jobs], 0
        ).tolist()
        n_pretrain = settings.transfer.pretrain * settings.transfer.pretrain_epochs * len(plan.trials) * len(plan.jobs)
        trained = settings.recipe.epochs * (n_train + n_val * bool(settings.recipe.refit)) + n_pretrain
        layer.approve(each * trained, each * ((settings.recipe.epochs + 1) * n_val + n_test))
    elif layer.settings.backend not in OWN_ENGINES and layer.settings.n_qubits <= 12:
        layer(torch.ones(2, layer.n_inputs, requires_grad=True))


def _check_vqc(plan: Plan) -> None:
    from qeegnet.models.pipelines.vqc import most_circuits
    from qeegnet.quantum import QuantumLayer

    model = plan.settings.model
    with torch.random.fork_rng([]):
        layer = QuantumLayer(**model.head.circuit_settings().plain())
    layer.approve(
        0, len(plan.jobs) * (most_circuits(layer, model.vqc, len(plan.classes) * len(plan.cases)) + len(plan.cases))
    )
