"""Which frequencies and moments a network's linear paths rely on."""

import numpy as np
from matplotlib.figure import Figure

from qeegnet.models.paths.evoked import EvokedPath
from qeegnet.models.paths.spectral import SpectralPath
from qeegnet.reporting.canvas import colour, panels
from qeegnet.reporting.scores import Run
from qeegnet.stored.checkpoint import Checkpoint

CAPTION = (
    "What the linear paths add to the class scores (logits) of the training trials, as a root mean square. A peak "
    "that stands well above the rest is a frequency or a moment that tells the classes apart. A low, uneven floor is "
    "fitted noise. The line is the mean over folds, and the shade their range."
)
_STANDS_OUT = 3  # times the median, for a peak to be named
_FAINT = 0.1  # of the other path's peak
_MOST_FOLDS = 20
_TITLES = {"spectral": "spectral path: rhythms", "evoked": "evoked path: the waveform"}
_PEAKS = {"spectral": "{:.1f} Hz", "evoked": "{:.2f} s"}


def path_influence(run: Run) -> Figure | None:
    """It reads the checkpoints' weights and builds no network, so none of the user's code runs."""
    if any(name.startswith(("model.paths", "data.")) for name in run.settings.search.space):
        return None  # its folds' paths differ
    settings = run.settings.model.paths
    files = {fold["name"]: run.fold_file(fold, "best.ckpt") for fold in run.results["folds"]}  # one seed of each
    if not (settings.are_used and files and all(path.exists() for path in files.values())):
        return None
    checkpoints = [Checkpoint.read(path) for path in list(files.values())[:_MOST_FOLDS]]
    shape, data = checkpoints[0].shape, checkpoints[0].preprocessing.data
    places = {}
    if settings.spectral:
        places["spectral"] = "frequency (Hz)", SpectralPath(shape, settings.band).frequencies
    if settings.evoked and data.events and not data.window:
        places["evoked"] = "seconds after the marker", EvokedPath(shape).seconds + (data.tmin or 0)
    elif settings.evoked:
        places["evoked"] = "seconds into the trial", EvokedPath(shape).seconds

    figure, all_axes = panels(len(places), size=(3, 2.3), sharey=True)
    means = []
    for axes, (name, (unit, where)) in zip(all_axes, places.items(), strict=True):
        influences = [checkpoint.weights[f"paths.{name}.influence"] for checkpoint in checkpoints]
        by_fold = getattr(settings, name) * np.stack(influences)
        axes.fill_between(where, by_fold.min(0), by_fold.max(0), color=colour(0), alpha=0.2, linewidth=0)
        axes.plot(where, by_fold.mean(0), color=colour(0))
        axes.set(title=_TITLES[name], xlabel=unit)
        axes.margins(x=0, y=0.15)
        means.append((axes, where, by_fold.mean(0), _PEAKS[name]))
    highest = max(influence.max() for _, _, influence, _ in means)
    for axes, where, influence, form in means:
        verdict = _peak_text(where, influence, form, highest)
        axes.text(0.98, 0.98, verdict, ha="right", va="top", transform=axes.transAxes)
    all_axes[0].set_ylabel("added to the class scores")
    all_axes[0].set_ylim(bottom=0)
    return figure


def _peak_text(where: np.ndarray, influence: np.ndarray, form: str, highest: float) -> str:
    if influence.max() <= _FAINT * highest:
        return "nearly silent"
    if influence.max() < _STANDS_OUT * np.median(influence):
        return "no clear peak"
    return f"most at {form.format(where[influence.argmax()])}"
