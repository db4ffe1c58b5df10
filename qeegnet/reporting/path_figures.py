"""Which frequencies and moments a network's linear paths rely on."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qeegnet.models.paths.evoked import EvokedPath
from qeegnet.models.paths.spectral import SpectralPath
from qeegnet.reporting.canvas import colour, panels
from qeegnet.reporting.scores import Run
from qeegnet.stored.checkpoint import Checkpoint

CAPTION = (
    "What the linear paths add to the class scores (logits) of the training trials, as a root mean square. A peak "
    "that stands well above the rest is a frequency or a moment that tells the classes apart. A low, uneven floor is "
    "fitted noise. The line is the mean over folds, and the shade their range. The dots are folds too."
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

    figure, all_axes = panels(len(places) + 1, size=(3, 2.3))
    _draw_parts(all_axes[-1], checkpoints)
    means = []
    for axes, (name, (unit, where)) in zip(all_axes[:-1], places.items(), strict=True):
        by_fold = np.stack([_influence(checkpoint, name) for checkpoint in checkpoints])
        axes.fill_between(where, by_fold.min(0), by_fold.max(0), color=colour(0), alpha=0.2, linewidth=0)
        axes.plot(where, by_fold.mean(0), color=colour(0))
        axes.set(title=_TITLES[name], xlabel=unit)
        axes.margins(x=0, y=0.15)
        means.append((axes, where, by_fold.mean(0), _PEAKS[name]))
    highest = max((influence.max() for _, _, influence, _ in means), default=0)
    top = max(axes.get_ylim()[1] for axes in all_axes[: len(places) or 1])
    for axes, where, influence, form in means:
        verdict = _peak_text(where, influence, form, highest)
        axes.text(0.98, 0.98, verdict, ha="right", va="top", transform=axes.transAxes)
        axes.set_ylim(0, top)
    all_axes[0].set_ylabel("added to the class scores")
    return figure


def _influence(checkpoint: Checkpoint, path: str) -> np.ndarray:
    """Of each of its groups, at the weight that the path has in this fold."""
    settings, weights = checkpoint.model.paths, checkpoint.weights
    say = weights["say"][1 + settings.names.index(path)] if settings.learn else getattr(settings, path)
    return np.asarray(say * weights[f"paths.{path}.influence"])


def _draw_parts(axes: Axes, checkpoints: list[Checkpoint]) -> None:
    names = checkpoints[0].model.paths.names
    sizes = np.array([[np.linalg.norm(_influence(checkpoint, name)) for name in names] for checkpoint in checkpoints])
    axes.bar(names, sizes.mean(0), 0.6, color=colour(0), alpha=0.4)
    axes.plot(np.tile(np.arange(len(names)), len(sizes)), sizes.ravel(), ".", color=colour(0))
    axes.set_title("each path as a whole")


def _peak_text(where: np.ndarray, influence: np.ndarray, form: str, highest: float) -> str:
    if influence.max() <= _FAINT * highest:
        return "nearly silent"
    if influence.max() < _STANDS_OUT * np.median(influence):
        return "no clear peak"
    return f"most at {form.format(where[influence.argmax()])}"
