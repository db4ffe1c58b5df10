"""Figures of what a model is and what it learnt, from its first finished fold."""

import time
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.kernels import plain_torch
from qeegnet.models.eegnet.backbone import EEGNetBackbone
from qeegnet.models.eegnet.mixed_first import run_mixed_first
from qeegnet.models.network import Network
from qeegnet.models.own_modules import rows_per_trial
from qeegnet.models.paths.network import NetworkWithPaths
from qeegnet.quantum.finding import dry_run
from qeegnet.reporting.canvas import MARKERS, colour, legend, panels
from qeegnet.reporting.pattern_figures import channel_matrix
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable
from qeegnet.stored.checkpoint import Checkpoint


def _network(run: Run, allow_code: bool) -> tuple[Checkpoint, nn.Module] | None:
    """None if the run has none, or if building it would run code that has not been allowed."""
    if run.guessing or not run.results["folds"]:
        return None
    stored = Checkpoint.read(path := run.fold_file(run.results["folds"][0], "best.ckpt"))
    try:
        checkpoint = stored.trusted(path, allow_code)
    except InputError:
        return None
    network = checkpoint.exact_predictor().network  # no report calls a device
    return None if network is None else (checkpoint, network)


def _backbone(run: Run, allow_code: bool) -> tuple[Checkpoint, EEGNetBackbone] | None:
    checkpoint, network = _network(run, allow_code) or (None, None)
    backbone = getattr(network, "backbone", None)
    return (checkpoint, backbone) if checkpoint and isinstance(backbone, EEGNetBackbone) else None


def spatial_filters(run: Run, allow_code: bool) -> Figure | None:
    """For a folder that holds no patterns. A matrix, since weights on a scalp would be taken for sources."""
    if (found := _backbone(run, allow_code)) is None:
        return None
    weights = found[1].spatial_filters().detach().numpy()[:32]
    names = found[0].shape.ch_names or found[0].preprocessing.layout.ch_names
    figure, (axes,) = panels(1, size=(7, 0.9 + 0.2 * min(len(names), 24)))
    image = channel_matrix(axes, weights.T, names, [str(i + 1) for i in range(len(weights))], np.abs(weights).max())
    axes.set_xlabel("spatial filter")
    figure.colorbar(image, ax=axes, label="weight", shrink=0.8)
    return figure


def temporal_filters(run: Run, allow_code: bool) -> Figure | None:
    if (found := _backbone(run, allow_code)) is None:
        return None
    kernels, sfreq = found[1].temporal.weight.detach().numpy()[:16, 0, 0], found[0].preprocessing.layout.sfreq
    size = 8 * kernels.shape[1]
    figure, all_axes = panels(len(kernels), 4, (2.2, 1.3), sharex=True, sharey=True)
    for i, (axes, gain) in enumerate(zip(all_axes, np.abs(np.fft.rfft(kernels, size)), strict=True)):
        axes.plot(np.fft.rfftfreq(size, 1 / sfreq), gain, color=colour(0))
        axes.set_title(f"filter {i + 1}")
    figure.supxlabel("frequency (Hz)", fontsize=9)
    figure.supylabel("gain", fontsize=9)
    return figure


def embeddings(run: Run) -> Figure | None:
    """t-SNE and, with the extra `umap`, UMAP."""
    from sklearn.manifold import TSNE

    paths = [path for fold in run.results["folds"] if (path := run.fold_file(fold, "embeddings.npz")).exists()]
    if not paths or run.is_baseline:
        return None
    with np.load(paths[0]) as stored:
        values, targets = stored["values"].reshape(len(stored["targets"]), -1), stored["targets"]
    if len(values) < 10 or values.shape[1] < 2:
        return None
    maps = {"t-SNE": TSNE(perplexity=min(30, (len(values) - 1) / 3), random_state=0).fit_transform(values)}
    if find_spec("umap"):
        from umap import UMAP

        maps["UMAP"] = UMAP(n_neighbors=min(15, len(values) - 1), random_state=0).fit_transform(values)
    return class_scatter(maps, targets, run.classes)


def class_scatter(maps: dict[str, np.ndarray], targets: np.ndarray, classes: Sequence[str]) -> Figure:
    figure, all_axes = panels(len(maps), size=(3.1, 3))
    shown = np.unique(targets)
    for axes, (title, points) in zip(all_axes, maps.items(), strict=True):
        handles = [
            axes.scatter(*points[targets == k].T, 14, colour(k), MARKERS[k % 8], alpha=0.7, linewidths=0) for k in shown
        ]
        axes.set(title=title, xticks=[], yticks=[])
    legend(figure, handles, [classes[k] if k >= 0 else "no label" for k in shown])
    return figure


def cost_table(runs: Sequence[Run], allow_code: bool) -> ReportTable | None:
    """Multiply-adds are those of the classical layers as we compute them, with the channels mixed first."""
    rows = []
    for run in runs:
        if (found := _network(run, allow_code)) is None:
            continue
        checkpoint, network = found
        x, circuits = torch.zeros(1, *checkpoint.shape[:2]), rows_per_trial(network, checkpoint.shape)
        trained = {weight for layer in circuits for weight in layer.parameters() if weight.requires_grad}
        angles = str(sum(map(Tensor.numel, trained))) if circuits else ""
        gates = " + ".join(
            f"{n_rows} x {len(layer.circuit.gates)}" for layer, n_rows in circuits.items() if layer.circuit
        )
        network.requires_grad_(False)
        operations, times = _multiply_adds(network, x), []
        for _ in range(21):
            started = time.perf_counter()
            network(x)
            times.append(time.perf_counter() - started)
        training = np.mean([fold["seconds"] for fold in run.results["folds"]])
        rows.append(
            [
                run.name,
                str(run.results["n_parameters"]),
                angles,
                str(operations),
                gates,
                f"{training:.1f}",
                f"{1e3 * np.median(times):.2f}",
            ]
        )
    header = [
        "model",
        "parameters",
        "of them angles",
        "multiply-adds per trial",
        "circuits x gates per trial",
        "seconds per fold",
        "ms per trial",
    ]
    return ReportTable("cost", header, rows) if rows else None


def _multiply_adds(network: nn.Module, x: Tensor) -> int:
    """Without those of a simulated circuit or a Fourier transform."""
    from torch.utils.flop_counter import FlopCounterMode

    with plain_torch(), dry_run(network), FlopCounterMode(display=False) as counter:
        if isinstance(network, Network) and type(network.backbone) is EEGNetBackbone:
            network.head(run_mixed_first(network.backbone, x))  # the counter's hooks would make it go layer by layer
            if isinstance(network, NetworkWithPaths):
                network.path_logits(x)
        else:
            network(x)
    return counter.get_total_flops() // 2
