"""Null studies on real EEG with sham labels, through our own splits, fits and tests.

The recordings are the children of `adhd` and the runs of `eegmmidb`, whose own events are ignored. The labels follow
a design and know nothing of the signal, and which class comes first is drawn for each person. Half the studies have
continuous recordings with markers, and half have trials that the user has cut, with or without pauses between them.

    python -m tests.reporting.sham_studies FOLDER [STUDIES]    prints the table of docs/comparing.md
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.io import loadmat
from sklearn import config_context

from qeegnet import InputError
from qeegnet.data.preprocessing.preprocessor import Preprocessor
from qeegnet.data.recording import Entry, Marker, Recording
from qeegnet.reporting.designs import design_of
from qeegnet.runs.plan import make_plan
from tests.reporting.null_studies import guessing, run_in_memory, settings_of

LABELS = ("interleaved", "2 blocks", "6 blocks", "10 blocks", "a file for each condition", "unequal shares")
# People, and the split.
SPLITS = {
    "1: holdout": (1, "split=holdout"),
    "1: kfold": (1, "split=kfold"),
    "1: time": (1, "split=time"),
    "6: holdout": (6, "split=holdout"),
    "6: kfold": (6, "split=kfold"),
    "6: time": (6, "split=time"),
    "6: loso": (6, "split=loso"),
}
METRICS = ("balanced_accuracy", "auroc", "accuracy", "macro_f1", "f1", "recall")
N_TRIALS, N_TIMES, N_CHANS = 60, 96, 8


@cache
def recordings(folder):
    """For each dataset, its recordings that are long enough, as (chans, times)."""
    children = [loadmat(path)[path.stem].T for path in sorted(folder.glob("adhd/*/*.mat"))]
    runs = [
        mne.io.read_raw_edf(path, verbose="error").get_data() * 1e6 for path in sorted(folder.glob("eegmmidb/*/*.edf"))
    ]
    return [[signal for signal in found if signal.shape[1] >= N_TRIALS * 128] for found in (children, runs)]


def sham_labels(design, person, rng):
    if design == "unequal shares":
        return rng.permutation(np.arange(N_TRIALS) < (0.25, 0.75)[person % 2] * N_TRIALS).astype(int)
    if design == "interleaved":
        return rng.permutation(N_TRIALS) % 2
    n_blocks = int(design.split()[0]) if design.endswith("blocks") else 2
    return (np.arange(N_TRIALS) * n_blocks // N_TRIALS + rng.integers(2)) % 2


def sham_recordings(folder, design, n_people, rng):
    pool, form = recordings(folder)[rng.integers(2)], rng.choice(["markers", "markers", "adjoining", "apart"])
    channels = np.sort(rng.choice(len(pool[0]), N_CHANS, replace=False))
    for person, number in enumerate(rng.choice(len(pool), n_people, replace=False)):
        signal, labels = pool[number][channels].astype(float), sham_labels(design, person, rng)
        step = N_TIMES if form == "adjoining" else signal.shape[1] // N_TRIALS
        parts = [labels == 0, labels == 1] if design.startswith("a file") else [labels >= 0]
        for file, part in enumerate(parts):
            starts, names = np.flatnonzero(part) * step, labels[part].astype(str)
            recording = Recording(f"{person}-{file}", signal[:, starts[0] : starts[-1] + step], 128, scales=1.0)
            recording.tags, recording.all_signals = {"subject": str(person)}, True
            if form == "markers":
                recording.markers = [Marker(start - starts[0], name) for start, name in zip(starts, names, strict=True)]
            else:
                recording.signal = np.stack([signal[:, start : start + N_TIMES] for start in starts])
                recording.tags["label"] = names
            yield recording


def p_values(folder, design, split, seed):
    """By metric: of a model against guessing, and of two models on other features. None if the split is refused."""
    n_people, word = SPLITS[split]
    words = "model.features=amplitude_statistics", "data.events=[0,1]", f"data.tmax={N_TIMES / 128}", "data.units=uV"
    settings = settings_of(word, *words)
    settings = settings.with_changes(split=settings.split.with_changes(seed=seed))
    found = sham_recordings(folder, design, n_people, np.random.default_rng([seed, LABELS.index(design), n_people]))
    try:
        plan = make_plan(settings, Preprocessor(settings.data)([Entry("sham", lambda wanted: found)]))
    except InputError:
        return None
    halves = np.array_split(np.random.default_rng(seed).permutation(plan.fitter.features.shape[1]), 2)
    runs = [run_in_memory(name, plan, columns=half) for name, half in zip("ab", halves, strict=True)]
    designs, majority = {name: design_of(runs[0], name, "t") for name in METRICS}, guessing(runs[0])
    chance = {name: designs[name].estimate(runs[0], majority).outcome.p for name in METRICS[:2]}
    return {
        name: [chance[design.against_guessing().metric], design.estimate(*runs).outcome.p]
        for name, design in designs.items()
    }


def sham_rates(folder, design, split, n_studies):
    """The shares of studies that declare a difference, by question and metric, and that get no verdict at all."""
    with warnings.catch_warnings(action="ignore"), config_context(assume_finite=True, skip_parameter_validation=True):
        studies = [p_values(folder, design, split, seed) for seed in range(n_studies)]
    judged = [study for study in studies if study]
    declared = pd.DataFrame(
        {
            name: [sum((study[name][i] is not None and study[name][i] < 0.05) for study in judged) for i in (0, 1)]
            for name in METRICS
        },
        ["against guessing", "between models"],
    )
    return declared / n_studies, 1 - sum(study[METRICS[0]][0] is not None for study in judged) / n_studies


if __name__ == "__main__":
    folder, n_studies = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 200
    print("| labels |", " | ".join(SPLITS), "|")
    with Parallel(-1) as parallel:
        for design in LABELS:
            rates = parallel(delayed(sham_rates)(folder, design, split, n_studies) for split in SPLITS)
            cells = [f"{declared.to_numpy().max():.1%} / {unjudged:.0%}" for declared, unjudged in rates]
            print(f"| {design} | {' | '.join(cells)} |", flush=True)
