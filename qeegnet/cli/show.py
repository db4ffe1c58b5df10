"""What the commands print."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qeegnet.errors import counted, listing

if TYPE_CHECKING:
    from qeegnet.reporting.comparison import ComparisonRecord
    from qeegnet.runs.results import RunRecord
    from qeegnet.workflows.doctor import Finding
    from qeegnet.workflows.predict import Tally

_IN_ASCII = str.maketrans("─│╭╰├┤●○†·", "-|/\\||*o'.")
_COLUMNS = {"accuracy": "accuracy", "balanced_accuracy": "balanced", "auroc": "AUROC", "kappa": "kappa"}


def table(header: Sequence[str], *sections: Sequence[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are text, the others numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.HORIZONTALS, pad_edge=False)
    for i, name in enumerate(header):
        grid.add_column(Text(name), justify="left" if i < left else "right", overflow="fold")
    for rows in sections:
        for row in rows:
            grid.add_row(*map(Text, row))
        grid.add_section()
    Console(width=None if sys.stdout.isatty() else 200).print(grid)


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def results(results: "RunRecord") -> None:
    from qeegnet.runs.results import summarise, version_warnings

    folds: Sequence[Mapping[str, Any]] = results["folds"]
    part = "test" if "accuracy" in results["summary"] and results["summary"]["accuracy"]["mean"] is not None else "val"
    columns = [(part, metric) for metric in _COLUMNS]
    header = ["fold", "seed", f"{part} {results['settings']['data']['unit']}s", *_COLUMNS.values()]
    if part == "test":
        columns.append(("majority", "accuracy"))
        header.append("majority class")
    rows = [
        [fold["name"], str(fold["seed"]), str(fold[f"n_{part}"]), *(number(fold[p][metric]) for p, metric in columns)]
        for fold in folds
    ]
    summaries = {"val": summarise(folds, "val"), "test": results["summary"], "majority": results["majority"]}
    spreads = [summaries[p][metric] for p, metric in columns]
    totals = [
        ["mean", "", "", *(number(s["mean"]) for s in spreads)],
        ["std", "", "", *(number(s["std"]) for s in spreads)],
    ]
    table(header, rows if len(rows) <= 30 else [], totals if len(rows) > 1 else [])
    if ensemble := results["ensemble"] and results["ensemble"]["summary"]["accuracy"]["mean"]:
        print(
            f"The ensemble of each fold's {len(results['settings']['seeds'])} seeds has an accuracy of {ensemble:.3f}."
        )
    if any(spread["std"] is None and spread["mean"] is not None for spread in spreads):
        print("Some folds test one class, so balanced accuracy, AUROC and kappa are over all folds at once.")
    if part == "test":
        fewest, most = (extreme(fold["n_seen_of_test_subjects"] for fold in folds) for extreme in (min, max))
        amount = f"{fewest:,} to {most:,}" if fewest < most else f"{most:,}" if most else "no"
        before = (
            " What init_from saw of them in other recordings is not counted."
            if results["settings"]["init_from"]
            else ""
        )
        print(f"Each model saw {amount} labelled trials of the subjects that it was tested on.{before}")
    for warning in [*results.get("leaks", {}).values(), *version_warnings(results)]:
        print(f"Warning: {warning}")
    if part == "val":
        print("There are no labelled test trials. These scores are from the validation trials.")
    elif results["data"]["aligned_on_test_trials"]:
        print("Euclidean alignment was on: it used each test session's trials, without their labels.")


def comparison(found: "ComparisonRecord") -> None:
    from qeegnet.reporting.comparison import headlines
    from qeegnet.reporting.tables import model_table

    models = model_table(found, found["published"])
    table(models.header, models.rows)
    print(*headlines(found), *(f"Warning: {warning}" for warning in found["warnings"]), sep="\n")


def report_path(folder: Path) -> None:
    print(
        f"The report is {folder / 'report.html'}." if (folder / "report.html").exists() else f"Results are in {folder}."
    )


def analysis(found: Mapping[str, Any]) -> None:
    print(
        f"\nExpressibility:        {found['expressibility']:.3f} (KL divergence from Haar-random states; lower covers "
        "more)"
    )
    print(f"Entangling capability: {found['entangling_capability']:.3f} (Meyer-Wallach, from 0 to 1)")
    rows = [[str(n), f"{variance:.2e}"] for n, variance in found["gradient_variance"].items()]
    table(["qubits", "gradient variance"], rows, left=0)


def drawing(text: str) -> None:
    """In ASCII where the output cannot take the lines, as when Windows redirects it."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        text = text.translate(_IN_ASCII)
    print(text)


def facts(title: str, values: Mapping[str, str]) -> None:
    print(title, *(f"  {name:<14}{value}" for name, value in values.items()), "", sep="\n")


def findings(found: Sequence["Finding"]) -> None:
    def cell(value: float | None, form: str, factor: float = 1) -> str:
        return "-" if value is None else format(factor * value, form)

    rows = [
        [one.device, cell(one.output_error, ".0e"), cell(one.gradient_error, ".0e"), cell(one.seconds, ".1f", 1e3)]
        for one in found
    ]
    table(["device", "outputs' error", "gradients' error", "ms a step"], rows)


def tally(tally: "Tally", output: Path) -> None:
    counts = listing(f"{name} {count}" for name, count in sorted(tally.predicted.items()))
    print(f"Wrote {counted(tally.predicted.total(), 'prediction')} to {output}: {counts}.")
    if total := tally.labelled.total():
        balanced = sum(tally.correct[name] / count for name, count in tally.labelled.items()) / len(tally.labelled)
        print(
            f"On {counted(total, 'labelled trial')}: accuracy {tally.correct.total() / total:.3f}, "
            f"balanced {balanced:.3f}, majority class {max(tally.labelled.values()) / total:.3f}."
        )


def command(*words: str) -> str:
    """A qeegnet command that can be pasted into this user's shell, whether or not their environment is active."""
    script = shutil.which("qeegnet", path=os.path.dirname(sys.executable))
    program = [sys.executable, "-m", "qeegnet"] if script is None else [script]
    if script and script == shutil.which("qeegnet"):
        program = ["qeegnet"]
    elif Path(program[0]).is_relative_to(Path.cwd()):
        program[0] = os.path.join(".", os.path.relpath(program[0]))
    return (subprocess.list2cmdline if os.name == "nt" else shlex.join)([*program, *words])
