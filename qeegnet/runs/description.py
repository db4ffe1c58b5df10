"""What results.json says about a run's data."""

import hashlib
from typing import Any

from qeegnet.data.ids import natural_order
from qeegnet.data.preprocessing.preprocessor import STEPS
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
        "notes": trials.notes,
        "fingerprint": fingerprint(plan),
    }


def fingerprint(plan: Plan) -> str:
    """What tells that the data have changed."""
    trials, start = plan.data.trials, plan.start
    # Amplitudes stand in for the signal: rounded, they agree between machines where samples would not.
    content: list[Any] = [trials.table[name].tolist() for name in ("subject", "session", "trial", "label")]
    content += [trials.X.shape, [f"{amplitude:.3g}" for amplitude in trials.amplitudes]]
    content += [start and [weight.sum().item() for weight in start.weights.values()]]
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]
