"""Small generated recordings."""

from pathlib import Path

import edfio
import numpy as np

from qeegnet.data.dataset import load_trials
from qeegnet.runs.settings import compose

TINY = ["data.simulation.n_subjects=2", "data.simulation.n_trials=12", "recipe.epochs=2", "report=false"]
CHANNELS = ["C3", "Cz", "C4"]


def noise(*shape, seed=0):
    return 10 * np.random.default_rng(seed).standard_normal(shape)


def planted(n_trials=40, n_chans=3, n_times=64, seed=0):
    """Trials in which class 1 has a strong rhythm on the first channel."""
    X, y = noise(n_trials, n_chans, n_times, seed=seed).astype(np.float32), np.arange(n_trials) % 2
    X[y == 1, 0] += 30 * np.sin(np.arange(n_times) * 0.9)
    return X, y


def write_npz(path="trials.npz", n_trials=40, seed=0, **arrays):
    X, y = planted(n_trials, seed=seed)
    arrays = {"X": X, "y": np.array(["rest", "move"])[y], "sfreq": 64, "ch_names": CHANNELS, **arrays}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **{name: value for name, value in arrays.items() if value is not None})
    return path


def write_edf(path, signal, sfreq=128, labels=CHANNELS, markers=(), unit="uV", extra=()):
    """`markers` are (seconds, name) or (seconds, name, duration)."""
    signals = [
        edfio.EdfSignal(row, sfreq, label=n, physical_dimension=unit) for row, n in zip(signal, labels, strict=True)
    ]
    notes = [edfio.EdfAnnotation(marker[0], (*marker, None)[2], marker[1]) for marker in markers]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf([*signals, *extra], annotations=notes or None).write(path)
    return path


def alternating(n_markers, every=2.0):
    return [(1 + every * i, "ab"[i % 2]) for i in range(n_markers)]


def files(path, *settings):
    return ["data=files", f"data.path={path}", "report=false", *settings]


def trials_of(*settings):
    """The trials as one array, and their table."""
    trials = load_trials(compose(settings).data)
    return trials.X[np.arange(len(trials))], trials.table
