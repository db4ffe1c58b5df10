"""What results.json says about a run's data."""

import hashlib
from typing import Any

import numpy as np

from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.preprocessor import STEPS
from qeegnet.data.splitting.kinship import has_one_label_per_subject
from qeegnet.runs.plan import Plan
from qeegnet.runs.results import DataDescription


def describe_data(plan: Plan) -> DataDescription:
    data, trials = plan.data, plan.data.trials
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
        "notes": trials.notes + plan.notes,
        "one_label_per_subject": has_one_label_per_subject(trials.table),
        "stored_trials_overlap": bool((np.isnan(trials.table["onset"]) & ~np.isnan(data.kin_table["onset"])).any()),
        "fingerprint": _fingerprint(plan),
        "samples": _samples(plan),
    }


def _fingerprint(plan: Plan) -> str:
    """The hash that the first release made, which is all that its folders can be held against."""
    trials, start = plan.data.trials, plan.start
    content: list[Any] = [trials.table[name].tolist() for name in ("subject", "session", "trial", "label")]
    content += [trials.X.shape, [f"{amplitude:.3g}" for amplitude in trials.amplitudes]]
    content += [start and [weight.sum().item() for weight in start.weights.values()]]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _samples(plan: Plan) -> str:
    """Of the samples as the files store them, where each trial lies, and the weights of `init_from`.

    Simulated samples follow from their settings, and their last digits from the machine, so they are left out.
    """
    table, digest = plan.data.trials.table, hashlib.sha256()
    if not plan.settings.data.source.startswith("simulated"):
        for name in ("source", "digest", "onset"):
            digest.update(table[name].tobytes())
    for weight in plan.start.weights.values() if plan.start else ():
        digest.update(weight.double().numpy().tobytes())
    return digest.hexdigest()[:16]
