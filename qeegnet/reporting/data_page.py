"""The page of `qeegnet prepare --report`, on which a wrong rate, channel or label is seen at once."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.signal import welch

from qeegnet.data.excerpt import Excerpt, first_excerpt
from qeegnet.data.ids import label_key
from qeegnet.data.inventory import Inventory
from qeegnet.data.preprocessing.preprocessor import kept_rows
from qeegnet.data.settings import DataSettings
from qeegnet.data.trials import Trials
from qeegnet.errors import counted
from qeegnet.reporting.canvas import DASHES, colour, label, legend, panels
from qeegnet.reporting.page import Page
from qeegnet.reporting.tables import ReportTable

_SHOWN_SECONDS = 12
_MOST_TRACES = 32
_MOST_PANELS = 8
_MOST_CLASSES = 8
_MOST_SUMMED = 100  # classes. More are no classes, and would only fill the memory


@dataclass
class ClassMeans:
    """Sums over each class's trials, which grow a subject at a time. Classes go by `label_key`."""

    counts: Counter[str] = field(default_factory=Counter)
    responses: dict[str, np.ndarray] = field(default_factory=dict)  # (chans, times)
    powers: dict[str, np.ndarray] = field(default_factory=dict)  # (chans, frequencies)
    frequencies: np.ndarray = field(default_factory=lambda: np.empty(0))
    first_file: str = ""

    def add(self, trials: Trials) -> None:
        if len(trials) and not self.first_file:
            self.first_file = str(trials.table["file"][0])
        for name in np.unique(trials.table["label"]).tolist():
            key = label_key(name)
            if key not in self.counts and len(self.counts) >= _MOST_SUMMED:
                continue
            for X in trials.X.chunks(np.flatnonzero(trials.table["label"] == name)):
                self.frequencies, power = spectrum(X, trials.layout.sfreq)
                self.counts[key] += len(X)
                self.responses[key] = self.responses.get(key, 0) + (X - X.mean(-1, keepdims=True)).sum(0, np.float64)
                self.powers[key] = self.powers.get(key, 0) + power.sum(0, np.float64)


def spectrum(signal: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Welch's power density along the last axis, in windows of up to 2 s, without 0 Hz and the highest frequency."""
    frequencies, power = welch(signal, sfreq, nperseg=min(signal.shape[-1], round(2 * sfreq)))
    return frequencies[1:-1], power[..., 1:-1]


def write_data_page(settings: DataSettings, found: Inventory, means: ClassMeans, folder: Path) -> None:
    """Write the inventory with its pictures to report.html in `folder`."""
    page = Page(f"Data: {settings.path or settings.manifest or settings.name or settings.preset}", folder)
    page.table(ReportTable("facts", ["fact", "value", "origin"], [list(fact) for fact in found.facts()], n_text=3))
    page.say("note", found.notes)
    _add_recording(page, settings, found, means.first_file)
    _add_classes(page, settings, found, means)
    page.heading("Trials")
    header, rows, total = found.class_table()
    header[2:] = [f"class {name}" if name in header[:2] else name for name in header[2:]]
    page.table(ReportTable("trials", header, [*rows, total] if len(rows) > 1 else rows, n_text=2))
    page.write()


def _add_recording(page: Page, settings: DataSettings, found: Inventory, file: str) -> None:
    page.heading(f"{file}, before any filter")
    excerpt = page.attempt("The excerpt", lambda: first_excerpt(settings, found.layout, file))
    if excerpt is None:
        return
    names = found.layout.ch_names
    some = f" {_MOST_TRACES} of the {len(names)} channels are shown." if len(names) > _MOST_TRACES else ""
    page.figure(
        "signal",
        "Coloured markers start trials, grey ones are unused, and a dashed line is a gap. Each trace should look like "
        f"EEG: a staircase or a flat line is a counter, a trigger or a dead channel.{some}",
        signal_figure,
        excerpt,
        names,
        found.classes,
    )
    page.figure(
        "spectra",
        "Each channel's spectrum, over that of the median channel in grey. If the rate is right, the alpha rhythm lies "
        "near 10 Hz and any mains hum on a dotted line, at 50 or 60 Hz.",
        spectra_figure,
        excerpt,
        names,
    )


def _add_classes(page: Page, settings: DataSettings, found: Inventory, means: ClassMeans) -> None:
    page.heading("Classes, after preprocessing")
    layout = found.layout
    names = [layout.ch_names[row] for row in kept_rows(settings, layout)]
    classes = [name for name in found.classes if label_key(name) in means.counts][:_MOST_CLASSES]
    if len(classes) < len(found.classes):
        page.say("note", [f"The first {len(classes)} of {len(found.classes)} classes are shown."])
    keys = list(map(label_key, classes))
    titles = [
        f"{name or 'no label'} ({counted(means.counts[key], 'trial')})" for name, key in zip(classes, keys, strict=True)
    ]
    responses, powers = (
        np.array([sums[key] / means.counts[key] for key in keys]) for sums in (means.responses, means.powers)
    )
    start = 0.0 if settings.window else (layout.file_tmin or 0.0) if settings.tmin is None else settings.tmin
    times = start + np.arange(layout.n_times) / layout.sfreq
    in_microvolts = settings.align == "none" and settings.scale != "trial"
    which = (
        f" These are the {_MOST_PANELS} channels on which the classes differ most." if len(names) > _MOST_PANELS else ""
    )
    page.figure(
        "responses",
        f"Each class's mean response. An evoked one should start just after 0 s, and differ between classes.{which}",
        class_figure,
        times,
        responses,
        names,
        titles,
        ("time (s)", "µV" if in_microvolts else "scaled signal"),
    )
    low, high = settings.band or (None, None)
    shown = (means.frequencies >= (low or 0)) & (means.frequencies <= (high or max(65, 2 * (low or 0))))
    if shown.sum() < 3:
        shown[:] = True
    page.figure(
        "powers",
        f"Each class's mean power. Imagery and mental states change a rhythm's height, and flicker adds a peak.{which}",
        class_figure,
        means.frequencies[shown],
        _decibels(powers[..., shown]),
        names,
        titles,
        ("frequency (Hz)", "dB µV²/Hz" if in_microvolts else "dB"),
    )


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-12))


def signal_figure(excerpt: Excerpt, names: list[str], classes: list[str]) -> Figure:
    """Traces one below the other, all at one scale. Stored trials follow one another."""
    rows = np.unique(np.linspace(0, len(names) - 1, _MOST_TRACES).round().astype(int))
    n_times = round(_SHOWN_SECONDS * excerpt.sfreq)
    signal = np.hstack(list(excerpt.signal[:, rows]))[:, :n_times]
    signal = signal - np.median(signal, 1, keepdims=True)
    sizes = signal.std(1)
    spacing = float(f"{max(6 * np.median(sizes), 3 * np.quantile(sizes, 0.9)):.1g}") or 1.0
    figure = Figure((10, 1.5 + 0.28 * max(len(rows), 6)), layout="constrained")
    axes = figure.subplots()
    times = excerpt.start + np.arange(signal.shape[1]) / excerpt.sfreq
    axes.plot(times, (signal / spacing - np.arange(len(rows))[:, None]).T, color="#333333", linewidth=0.5)
    axes.set_yticks(-np.arange(len(rows)), [label(names[row]) for row in rows])
    axes.set(xlim=(times[0], times[-1]), ylim=(-len(rows), 1), xlabel=f"time (s); traces are {spacing:g} µV apart")
    colours = {label_key(name): colour(i) for i, name in enumerate(classes)}
    shown = sorted(marker for marker in excerpt.markers if 0 <= marker.sample < signal.shape[1])[:60]
    for i, marker in enumerate(shown):
        own = excerpt.classes.get(marker.name)
        shade = "#999999" if own is None else colours.get(label_key(own), "black")
        time = excerpt.start + marker.sample / excerpt.sfreq
        axes.axvline(time, color=shade, linewidth=0.7 if own is None else 1.3)
        axes.annotate(
            (own or marker.name)[:16],
            (time, 1),
            (0, 2 + 10 * (i % 3)),
            ("data", "axes fraction"),
            "offset points",
            color=shade,
            fontsize=8,
        )
    for seam in excerpt.seams:
        if 0 < seam < signal.shape[1]:
            axes.axvline(excerpt.start + seam / excerpt.sfreq, color="black", linestyle="--", linewidth=0.7)
    return figure


def spectra_figure(excerpt: Excerpt, names: list[str]) -> Figure:
    """A small panel for each channel; beyond 64, several channels share one."""
    frequencies, power = spectrum(excerpt.signal, excerpt.sfreq)
    shown = frequencies <= 130
    frequencies, power = frequencies[shown], _decibels(power.mean(0)[:, shown])
    groups = np.array_split(np.arange(len(names)), min(len(names), 64))
    columns, size = (4, (2.4, 1.7)) if len(groups) <= 12 else (8, (1.2, 1.0))
    figure, all_axes = panels(len(groups), columns, size, sharex=True, sharey=True)
    median = np.median(power, 0)
    for axes, rows in zip(all_axes, groups, strict=True):
        axes.plot(frequencies, median, color="#bbbbbb", linewidth=1.5)
        axes.plot(frequencies, power[rows].T, color=colour(0), linewidth=0.7)
        for mains in (50, 60):
            if mains < frequencies[-1]:
                axes.axvline(mains, color="#999999", linestyle=":", linewidth=0.6)
        axes.set_title(label(names[rows[0]] if len(rows) == 1 else f"{names[rows[0]]} to {names[rows[-1]]}", 16))
    for axes in all_axes[-columns:]:
        axes.tick_params(labelbottom=True)
    all_axes[0].set_ylim(max(power.min(), median.min() - 30) - 2, power.max() + 2)
    figure.supxlabel("frequency (Hz)", fontsize=9)
    figure.supylabel("dB µV²/Hz", fontsize=9)
    return figure


def class_figure(
    x: np.ndarray, values: np.ndarray, names: list[str], classes: list[str], labels: tuple[str, str]
) -> Figure:
    """`values` are (classes, chans, len(x)). A panel for each of the channels on which the classes differ most."""
    differences = values.var(0).mean(-1) if len(values) > 1 else values[0].var(-1)
    rows = np.sort(np.argsort(-differences, kind="stable")[:_MOST_PANELS])
    figure, all_axes = panels(len(rows), sharex=True, sharey=True)
    styles: list[dict[str, Any]] = [
        {"color": colour(i), "linestyle": DASHES[i // 4 % 4], "linewidth": 0.9} for i in range(len(classes))
    ]
    for axes, row in zip(all_axes, rows, strict=True):
        for curve, style in zip(values[:, row], styles, strict=True):
            axes.plot(x, curve, **style)
        axes.set_title(label(names[row]))
    for axes in all_axes[-4:]:
        axes.set_xlabel(labels[0])
        axes.tick_params(labelbottom=True)
    for axes in all_axes[::4]:
        axes.set_ylabel(labels[1])
    legend(figure, [Line2D([], [], **style) for style in styles], classes)
    return figure
