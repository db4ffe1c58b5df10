"""A model's circuits on a page: what they are, their drawings, and what they have learnt."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from qeegnet.errors import InputError, counted, listing
from qeegnet.models.circuits import HEAD_CIRCUIT, Census, is_head_alone
from qeegnet.quantum.description import Description
from qeegnet.quantum.drawing import draw
from qeegnet.quantum.family import BUILT_IN
from qeegnet.reporting.canvas import DASHES, colour, legend, panels, whole_ticks
from qeegnet.reporting.page import Page
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable, number
from qeegnet.settings.values import value_text
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.stored.results import read_findings

_KEY = (
    "Each line is a qubit, and its gates act from left to right. Blue gates carry the data, orange ones are trained, "
    "and upright links couple qubits."
)


def add_circuits(page: Page, run: Run) -> None:
    """Circuits with the same gates share a drawing."""
    if run.census and not is_head_alone(run.census):
        page.table(_census_table(run.name, run.census))
    alike: list[tuple[Description, list[str]]] = []
    for name, description in (page.attempt("The circuits", lambda: descriptions_of(run)) or {}).items():
        if names := next((names for other, names in alike if other == description), None):
            names.append(name)
        else:
            alike.append((description, [name]))
    for description, names in alike:
        title, file = "The circuit" if description.name == BUILT_IN else f"The circuit {description.name}", "circuit"
        if names != [HEAD_CIRCUIT] or not is_head_alone(run.census):
            title, file = f"The circuit in {listing(names, 12)}", f"circuit_{names[0]}"
        page.figure(f"{run.name}_{file}", f"{title}. {_KEY}", drawing, description)


def descriptions_of(run: Run) -> dict[str, Description]:
    """From the settings, or else from a checkpoint, so that none of the user's code runs."""
    if is_head_alone(run.census) and not (run.settings.model.head.code or run.settings.search.space):
        return {HEAD_CIRCUIT: circuit} if (circuit := run.model.circuit()) else {}
    try:
        stored = Checkpoint.read(run.fold_file(run.results["folds"][0], "best.ckpt")).circuits()
    except (InputError, IndexError):  # a folder that was copied without its checkpoints, or has none yet
        return {}
    return {name: circuit.description for name, circuit in stored.items() if circuit.description}


def drawing(description: Description) -> Figure:
    figure = Figure()
    draw(description, figure.add_axes((0.06, 0.14, 0.93, 0.84)))
    return figure


def _census_table(model: str, census: Census) -> ReportTable:
    rows = []
    for record in census["circuits"]:
        running = [f"{name}={value_text(value)}" for name, value in record["runs_with"].items()]
        running += ["as written, so it is not drawn"] if record["entangled"] is None else []
        sizes = record["n_qubits"], record["n_inputs"], record["n_outputs"], record["n_weights"], record["rows"]
        rows.append([record["name"], ", ".join(running) or "exact", *map(str, sizes)])
    header = ["circuit", "how it runs", "qubits", "inputs", "outputs", "weights", "runs per trial"]
    return ReportTable(f"{model}_circuits", header, rows, 2)


def add_findings(page: Page, run: Run) -> None:
    folders = [run.fold_file(fold, "best.ckpt").parent for fold in run.results["folds"][:1]]
    if not (folders and (findings := page.attempt("What the circuits learnt", lambda: read_findings(folders[0])))):
        return
    page.heading(f"What the circuit{'s' * (len(findings) > 1)} of {run.name} learnt")
    first, unit = next(iter(findings.values())), run.settings.data.noun.replace("cue", "window")
    judged = counted(first["n_cases"], f"{first['part']} {unit}")
    page.say("text", [f"This is the first fold's model, with exact circuits, on {judged}."])
    rows = [[name, *finding_cells(found).values()] for name, found in findings.items()]
    page.table(ReportTable(f"{run.name}_learnt", ["circuit", *finding_cells(first)], rows))
    sizes = sorted({found["surrogate_weights"] for found in findings.values()})
    notes = [
        "Entanglement (Meyer-Wallach) is 0 for independent qubits, and at most 1. The input angles run from the 1st to "
        "the 99th percentile: a narrow range makes a circuit nearly linear, and beyond \u00b1\u03c0 angles wrap round. "
        "Angles are in radians.",
        "R\u00b2 is the share of the outputs' variance that a classical function of the circuit's inputs explains, "
        "after learning on training trials: a linear map, or the surrogate, which adds one hidden layer and has "
        f"{listing(map(str, sizes))} weights. The last column is the share of the model's decisions that stay the "
        "same with the surrogate in that circuit's place.",
    ]
    page.say("note", [" ".join(notes)])
    caption = "The root mean square of each circuit's gradients, over its weights and an epoch's steps."
    page.figure(f"{run.name}_gradients", caption, _gradients, findings)


def finding_cells(found: Mapping[str, Any]) -> dict[str, str]:
    """By their titles. What does not apply is empty."""
    angles, moved = found["input_angles"], found.get("moved")
    return {
        "entanglement": number(found["entanglement"]),
        "input angles": "{:.2f} to {:.2f}".format(*angles) if angles else "",
        "angles moved: mean, most": f"{moved['mean']:.2f}, {moved['most']:.2f}" if moved else "",
        "linear R\u00b2": number(found["linear_r2"]),
        "surrogate R\u00b2": number(found["surrogate_r2"]),
        "same decisions": number(found.get("same_decisions")),
    }


def _gradients(findings: Mapping[str, Any]) -> Figure | None:
    curves = {
        name: found["gradients"] for name, found in findings.items() if any(size for _, size in found["gradients"])
    }
    if not curves:
        return None
    figure, (axes,) = panels(1, size=(6, 2.8))
    handles = [
        axes.plot(
            *zip(*curve, strict=True),
            color=colour(i),
            linestyle=DASHES[i % len(DASHES)],
            marker="." * (len(curve) < 10),
        )[0]
        for i, curve in enumerate(curves.values())
    ]
    axes.set(xlabel="epoch", ylabel="gradient", yscale="log")
    axes.yaxis.set_major_formatter(LogFormatter())  # the default is TeX, which our figures leave as text
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.5)))
    whole_ticks(axes.xaxis)
    legend(figure, handles, [name.removeprefix("backbone.module.") for name in curves])
    return figure
