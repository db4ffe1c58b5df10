"""Scalp maps of the folds' mean activation patterns, which `qeegnet.fitting.patterns` computes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qeegnet.data.channels import find_channels
from qeegnet.reporting.canvas import label
from qeegnet.reporting.scores import Run

_FEWEST_PLACES = 6  # for a scalp map
_MOST_CLASSES = 6
_MOMENTS = 3


def caption(source: str) -> str:
    whose = "the model's" if source == "model" else f"the {source} path's"
    return (
        "Activation patterns (Haufe et al. 2014), as means over all folds: how much band power (dB) and the waveform "
        f"change where {whose} score for a class is one standard deviation higher, on trials that it did not learn "
        "from. The moments are those of the largest change. A model that decodes nothing has patterns too."
    )


def stored_patterns(run: Run) -> dict[str, np.ndarray]:
    """Their means over the folds. Empty if there are none, or the folds' searches chose trials of other sizes."""
    found = []
    for path in filter(
        lambda path: path.exists(), (run.fold_file(fold, "patterns.npz") for fold in run.results["folds"])
    ):
        with np.load(path) as stored:
            found.append(dict(stored))
    if not found or any(
        not np.array_equal(one[name], found[0][name]) for one in found for name in ("bands", "seconds")
    ):
        return {}
    alike = [name for name in found[0] if all(name in one and one[name].shape == found[0][name].shape for one in found)]
    return {name: np.mean([one[name] for one in found], 0) for name in alike}


def activation_patterns(run: Run, source: str, found: dict[str, np.ndarray]) -> Figure | None:
    """A row for each class. Of two, the second stands for both."""
    import mne

    data, names = run.settings.data, run.results["data"]["ch_names"]
    names = [names[row] for row in sorted(set(find_channels(data.keep or names, names, "", "")))]
    if f"{source}.power" not in found or found[f"{source}.power"].shape[1] != len(names):
        return None
    shown = [1] if len(run.classes) == 2 else list(range(min(len(run.classes), _MOST_CLASSES)))
    low, high = data.band or (None, None)
    bands = [i for i, (start, end) in enumerate(found["bands"]) if end > (low or 0) and start < (high or np.inf)]
    wave = found[f"{source}.wave"][shown]
    moments = np.sort(np.argsort(-np.square(wave).sum((0, 1)))[:_MOMENTS])
    seconds = found["seconds"][moments] + (0 if data.window else data.tmin or 0)
    unit = "µV" if data.align == "none" and data.scale != "trial" else "scaled units"
    blocks = []
    if bands and source != "evoked":
        blocks.append(
            (
                "dB",
                found[f"{source}.power"][shown][..., bands],
                ["{:g}-{:g} Hz".format(*found["bands"][i]) for i in bands],
            )
        )
    if source in ("model", "evoked"):
        blocks.append((unit, wave[..., moments], [f"{second:.2f} s" for second in seconds]))
    if not blocks:
        return None

    with mne.use_log_level("ERROR"):
        montage = mne.channels.make_standard_montage("standard_1005")
        placed = [i for i, name in enumerate(names) if name in montage.ch_names]
        is_map, widths = len(placed) >= _FEWEST_PLACES, [len(titles) + 0.9 for *_, titles in blocks]
        info = mne.create_info([names[i] for i in placed], 1.0, "eeg").set_montage(montage) if is_map else None
        height = 1.5 if is_map else 0.9 + 0.16 * min(len(names), 24)
        figure = Figure((1.15 * sum(widths) + 0.4, height * len(shown) + 0.2), layout="constrained")
        for part, (unit, values, titles) in zip(
            figure.subfigures(1, len(blocks), False, width_ratios=widths)[0], blocks, strict=True
        ):
            grid, limit = (
                part.subplots(len(shown), len(titles) if is_map else 1, squeeze=False),
                np.abs(values).max() or 1,
            )
            for row, pattern, index in zip(grid, values, shown, strict=True):
                if is_map:
                    for axes, column, title in zip(row, pattern[placed].T, titles, strict=True):
                        options = {"cmap": "RdBu_r", "vlim": (-limit, limit), "contours": 0, "show": False}
                        image, _ = mne.viz.plot_topomap(column, info, axes=axes, **options)
                        axes.set_title(title)
                else:
                    image = channel_matrix(row[0], pattern, names, titles, limit)
                row[0].set_ylabel(label(f"class {run.classes[index]}", 16))
            part.colorbar(image, ax=grid, label=unit, shrink=0.8)
    return figure


def channel_matrix(axes: Any, values: np.ndarray, names: Sequence[str], titles: Sequence[str], limit: float) -> Any:
    """`values` of (chans, columns), where too few electrodes have known places for a map."""
    edges, step = (np.arange(len(titles) + 1) - 0.5, np.arange(len(names) + 1) - 0.5), len(names) // 24 + 1
    axes.set_yticks(range(0, len(names), step), [label(name, 14) for name in names[::step]])
    axes.set_xticks(range(len(titles)), titles)
    return axes.pcolormesh(*edges, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
