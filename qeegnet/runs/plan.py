"""Everything that a run needs, loaded and checked before any training starts."""

import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import torch

from qeegnet.data.dataset import class_names, load_trials
from qeegnet.data.ids import natural_order
from qeegnet.data.pipeline import STEPS
from qeegnet.data.splits import Fold, make_folds
from qeegnet.data.trials import Trials
from qeegnet.inference.checkpoint import model_shape
from qeegnet.inference.device import choose_device
from qeegnet.models.network import Network
from qeegnet.quantum.remote import OWN_ENGINES, is_remote
from qeegnet.runs.datasets import load_datasets
from qeegnet.runs.settings import RunSettings


class Job(NamedTuple):
    """One fold with one seed."""

    fold: Fold
    seed: int

    @property
    def key(self) -> str:
        """Its folder's name, safe whatever a subject is called."""
        name = quote(self.fold.name, safe="")
        if len(name) > 100:
            name = f"{name[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
        return f"{name}_seed-{self.seed}"


@dataclass(frozen=True)
class Plan:
    settings: RunSettings
    trials: Trials
    classes: list[str]
    targets: np.ndarray  # each trial's index into `classes`, or -1
    jobs: list[Job]
    device: torch.device
    n_parameters: int

    def describe_data(self) -> dict[str, Any]:
        trials, table = self.trials, self.trials.table
        # Amplitudes stand in for the signal: rounded, they agree between machines where samples would not.
        content = [table[name].tolist() for name in ("subject", "session", "trial", "label")]
        content += [trials.X.shape, [f"{amplitude:.3g}" for amplitude in trials.amplitudes]]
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


def make_plan(settings: RunSettings) -> Plan:
    device = choose_device(settings.device)
    trials = load_datasets(settings) if settings.split.kind == "cross_dataset" else load_trials(settings.data)
    classes = class_names(trials, settings.data)
    indices = {name: index for index, name in enumerate(classes)}
    targets = np.array([indices.get(label, -1) for label in trials.table["label"]])
    jobs = [Job(fold, seed) for fold in make_folds(trials.table, settings.split) for seed in settings.seeds]
    with torch.random.fork_rng([]):
        network = Network(model_shape(settings.data, trials.layout, len(classes)), settings.model)
        _check_circuit(network, settings, jobs, device)
    return Plan(
        settings,
        trials,
        classes,
        targets,
        jobs,
        device,
        sum(p.numel() for p in network.parameters() if p.requires_grad),
    )


def _check_circuit(network: Network, settings: RunSettings, jobs: list[Job], device: torch.device) -> None:
    """Whether it fits in memory, whether its device can run it, and whether the user agrees to a remote one."""
    if (layer := network.quantum_layer) is None:
        return
    each, epochs = network.head.n_circuits, settings.recipe.epochs
    layer.require_memory(each * min(settings.recipe.batch_size, len(jobs[0].fold.train)), device)
    if is_remote(layer.settings.backend):
        evaluated = sum((epochs + 1) * len(job.fold.val) + len(job.fold.test) for job in jobs)
        layer.approve(each * epochs * sum(len(job.fold.train) for job in jobs), each * evaluated)
    elif layer.settings.backend not in OWN_ENGINES and layer.settings.n_qubits <= 12:
        layer(torch.ones(2, layer.n_inputs, requires_grad=True))
