"""What the commands print."""

import os
import shlex
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qeegnet.cli.tables import table
from qeegnet.errors import counted, listing
from qeegnet.messages import say, terminal_width

if TYPE_CHECKING:
    from qeegnet.reporting.comparison import ComparisonRecord
    from qeegnet.stored.results import RunRecord, Summary
    from qeegnet.workflows.doctor import Finding
    from qeegnet.workflows.predict import Tally

_UNEVEN = 1.25  # the largest class over the smallest, from which accuracy misleads
_COLUMNS = {"accuracy": "accuracy", "balanced_accuracy": "balanced", "auroc": "AUROC", "kappa": "kappa"}


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def results(results: "RunRecord", warnings: Sequence[str]) -> None:
    from qeegnet.data.splitting.splits import owner_of
    from qeegnet.runs.results import summarise
    from qeegnet.runs.settings import RunSettings

    folds: Sequence[Mapping[str, Any]] = results["folds"]
    part = "test" if "accuracy" in results["summary"] and results["summary"]["accuracy"]["mean"] is not None else "val"
    columns = [(part, metric) for metric in _COLUMNS]
    settings = RunSettings.parse(results["settings"])
    header = ["fold", "seed", f"{part} {settings.data.noun}s", *_COLUMNS.values()]
    if part == "test":
        columns.append(("majority", "accuracy"))
        header.append("majority class")
    is_within, groups = settings.split.kind == "within_subject", defaultdict(list)
    for fold in folds:  # within subjects, a row is the mean of one person's folds
        groups[owner_of(fold["name"]) if is_within else fold["name"], fold["seed"]].append(fold)
    means = [[summarise(own, p)[metric]["mean"] for p, metric in columns] for own in groups.values()]
    rows = [
        [name, str(seed), str(sum(fold[f"n_{part}"] for fold in own)), *map(number, values)]
        for ((name, seed), own), values in zip(groups.items(), means, strict=True)
    ]
    summaries = {"val": summarise(folds, "val"), "test": results["summary"], "majority": results["majority"]}
    spreads = [summaries[p][metric] for p, metric in columns]
    if is_within:
        header[0], by_row = "person", [{part: dict(enumerate(values))} for values in means]
        spreads = list(summarise(by_row, part).values())
    totals = [
        ["mean", "", "", *(number(s["mean"]) for s in spreads)],
        ["std", "", "", *(number(s["std"]) for s in spreads)],
    ]
    table(header, rows if len(rows) <= 30 else [], totals if len(rows) > 1 else [])
    if settings.search.space:
        say(f"Each fold chose its own {listing(settings.search.space)}. The report and results.json say what.")
    _imbalance(results)
    if results["ensemble"]:
        _ensemble(results["ensemble"]["summary"], len(results["settings"]["seeds"]))
    if any(spread["std"] is None and spread["mean"] is not None for spread in spreads):
        say("Some folds test one class, so balanced accuracy, AUROC and kappa are over all folds at once.")
    if part == "test":
        fewest, most = (extreme(fold["n_seen_of_test_subjects"] for fold in folds) for extreme in (min, max))
        amount = f"{fewest:,} to {most:,}" if fewest < most else f"{most:,}" if most else "no"
        before = (
            " What init_from saw of them in other recordings is not counted."
            if results["settings"]["init_from"]
            else ""
        )
        seen = settings.data.noun.replace("subject", "trial")
        say(f"Each model saw {amount} labelled {seen}s of the subjects that it was tested on.{before}")
    _warnings(warnings)
    if part == "val":
        say("There are no labelled test trials. These scores are from the validation trials.")
        balanced = summaries["val"]["balanced_accuracy"]["mean"]
        if balanced is not None and balanced <= 1 / len(results["classes"]) + 1e-6:
            _warnings(["On them the model does no better than always predicting one class."])
    elif results["data"]["aligned_on_test_trials"]:
        say("Euclidean alignment was on: it used each test session's trials, without their labels.")


def _imbalance(results: "RunRecord") -> None:
    counts = results["data"]["class_counts"]
    if max(counts.values()) >= _UNEVEN * min(counts.values()):
        sizes = listing(f"{name} {count:,}" for name, count in counts.items())
        say(
            f"The classes differ in size ({sizes}), so judge by balanced accuracy, which counts each class alike. "
            f"Guessing scores {1 / len(counts):.3f} on it."
        )


def _ensemble(summary: "Summary", n_seeds: int) -> None:
    if (accuracy := summary["accuracy"]["mean"]) is not None:
        balanced = number(summary["balanced_accuracy"]["mean"])
        say(f"The ensemble of each fold's {n_seeds} seeds has an accuracy of {accuracy:.3f}, balanced {balanced}.")


def _warnings(warnings: Sequence[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", indent=2)


def comparison(found: "ComparisonRecord") -> None:
    from qeegnet.reporting.comparison import headlines
    from qeegnet.reporting.tables import model_table

    models = model_table(found, found["published"])
    table(models.header, models.rows, left=models.n_text)
    for headline in headlines(found):
        say(headline, indent=2)
    _warnings(found["warnings"])


def report_path(folder: Path) -> None:
    say(
        f"The report is {folder / 'report.html'}." if (folder / "report.html").exists() else f"Results are in {folder}."
    )


def analysis(found: Mapping[str, Any], trained: Mapping[str, Any] | None) -> None:
    say()
    if trained:
        from qeegnet.reporting.circuit_parts import finding_cells

        inputs = (
            f"{trained['n_cases']} {trained['part']} cases" if "part" in trained else "random inputs from -pi to pi"
        )
        say(f"With its trained angles, on {inputs}")
        for title, cell in finding_cells(trained).items():
            if cell:
                say(f"  {title.replace(chr(0xB2), ' squared'):<26}{cell}")
        say("\nWith random angles")
    expressibility = f"{found['expressibility']:.3f} (KL divergence from Haar-random states; lower covers more)"
    say(f"Expressibility:        {expressibility}", indent=23)
    say(f"Entangling capability: {found['entangling_capability']:.3f} (Meyer-Wallach, from 0 to 1)", indent=23)
    rows = [[str(n), f"{variance:.2e}"] for n, variance in found["gradient_variance"].items()]
    table(["qubits", "gradient variance"], rows, left=0)


def facts(title: str, values: Mapping[str, str]) -> None:
    say(title)
    width = min(max([12, *map(len, values)]), 14) + 2
    for name, value in values.items():
        say(f"  {name + '  ':<{width}}{value}", indent=width + 2)
    say()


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
    say(f"Wrote {counted(tally.predicted.total(), 'prediction')} to {output}: {counts}.")
    if tally.n_learnt:
        say(
            f"The model has learnt from {tally.n_learnt:,} of them, which say nothing of its accuracy and are "
            "not scored. Its run's results.json has its scores on new trials."
        )
    if total := tally.labelled.total():
        balanced = sum(tally.correct[name] / count for name, count in tally.labelled.items()) / len(tally.labelled)
        scored = counted(total, "new labelled trial" if tally.n_learnt else "labelled trial")
        say(
            f"On {scored}: accuracy {tally.correct.total() / total:.3f}, "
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
    if os.name == "nt":
        return subprocess.list2cmdline([*program, *words])
    return _continued([shlex.quote(word) for word in (*program, *words)], terminal_width(sys.stdout))


def _continued(words: Sequence[str], width: int | None) -> str:
    """Over several lines, joined by backslashes, where the terminal would break a word."""
    lines = [words[0]]
    for word in words[1:]:
        if width and len(f"    {lines[-1]} {word} \\") > width:
            lines.append(word)
        else:
            lines[-1] += f" {word}"
    return " \\\n    ".join(lines)
