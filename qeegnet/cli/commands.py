"""Each command calls its workflow and prints the outcome. Imports are local, so that none pays for another's."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from qeegnet.cli import show
from qeegnet.cli.tables import print_drawing, table
from qeegnet.errors import InputError, RunError, counted, listing
from qeegnet.messages import say, terminal_width, waiting

if TYPE_CHECKING:
    from qeegnet.workflows.outcomes import Comparison, Results, Study, Sweep


@contextmanager
def _even_if_unfinished(show_outcome: Callable[[Any], None]) -> Iterator[None]:
    """What did finish is shown even if the rest failed."""
    try:
        yield
    except RunError as error:
        if error.outcome is not None:
            show_outcome(error.outcome)
        raise


def _loading() -> AbstractContextManager[None]:
    return waiting("Loading PyTorch and the other libraries")


def _print_config() -> ModuleType:
    with _loading():
        return import_module("qeegnet.cli.print_config")


def train_command(options: Namespace, words: list[str]) -> None:
    if options.print_config:
        return _print_config().of_run(words)
    with _loading():
        from qeegnet.workflows.train import train

    with _even_if_unfinished(_show_run):
        _show_run(train(*words))


def _show_run(results: "Results") -> None:
    from qeegnet.cli.example import example_recording
    from qeegnet.runs.settings import RunSettings
    from qeegnet.stored.checkpoint import Checkpoint

    if not results["folds"]:
        return
    with waiting("Checking the predictions"):
        from qeegnet.reporting.scores import Run

        record = results.record.copy()
        record["missing"] = []  # the error that follows names them
        warnings = Run(RunSettings.parse(record["settings"]).model.name, results.folder, record).warnings()
    show.results(results.record, warnings)
    folder, settings = results.folder, RunSettings.parse(results["settings"])
    checkpoint = folder / results["folds"][0]["checkpoint"]
    trained = folder if len(results["folds"]) == 1 else checkpoint
    words = ["predict", str(trained), example_recording(settings.data, checkpoint), "--output", "predictions.csv"]
    stored = Checkpoint.read(checkpoint)
    if stored.preprocessing.code or any(part.given is None for part in stored.code.values()):
        words.append("--allow-code")
    if any("unstored" in fold for fold in results["folds"]):
        return show.report_path(folder)
    if (folder / "submission.csv").exists():
        say(f"The Kaggle submission is {folder / 'submission.csv'}.")
    written = "Results and report.html" if (folder / "report.html").exists() else "Results"
    say(f"\n{written} are in {folder}. To predict a recording, such as this one:")
    print(f"  {show.command(*words)}")


def prepare_command(options: Namespace, words: list[str]) -> None:
    if options.print_config:
        return _print_config().of_run(words)
    with _loading():
        from qeegnet.cli.inventory import show_fact, show_inventory
        from qeegnet.workflows.prepare import prepare, prepare_with_report

    if not options.report:
        return show_inventory(prepare(*words)._inventory)
    inventory, page = prepare_with_report(words)
    show_inventory(inventory)
    show_fact("Report", page)


def predict_command(options: Namespace, words: list[str]) -> None:
    paths, pairs = _paths_and_settings(words)
    if options.print_config:
        return _print_config().of_prediction(paths, pairs, options.allow_code)
    output = _output(options, "predictions.csv")
    with _loading():
        from qeegnet.workflows.predict import predict

    show.tally(predict(paths, output, pairs, options.allow_code), output)


def calibrate_command(options: Namespace, words: list[str]) -> None:
    paths, pairs = _paths_and_settings(words)
    if options.print_config:
        return _print_config().of_prediction(paths, pairs, options.allow_code)
    output = _output(options, "user.ckpt")
    with _loading():
        from qeegnet.workflows.predict import calibrate

    calibrate(paths, output, pairs, options.allow_code)
    say(f"Wrote {options.output}, which keeps these trials' reference.")


def _output(options: Namespace, example: str) -> Path:
    if options.output is None:
        raise InputError(f"{options.command} needs a file to write. Add: --output {example}")
    return Path(options.output).expanduser()


def live_command(options: Namespace, words: list[str]) -> None:
    paths, pairs = _paths_and_settings(words)
    if options.print_config:
        return _print_config().of_prediction(paths, pairs, options.allow_code)
    with _loading():
        from qeegnet.cli.live_view import live_view, summary
        from qeegnet.workflows.live.session import LiveOptions, live

    output = Path(options.output).expanduser() if options.output else None
    chosen = LiveOptions(options.stream, options.markers, output, options.calibrate, options.replay, options.allow_code)
    with live_view() as show_status:
        status = live(paths, chosen, pairs, show_status)
    summary(status, output)


def _paths_and_settings(words: list[str]) -> tuple[list[str], list[tuple[str, str]]]:
    from qeegnet.settings.request import split_words

    settings = [word for word in words if re.match(r"--|[\w.]+=", word) and not os.path.exists(word)]
    return [word for word in words if word not in settings], split_words(settings)[1]


def compare_command(options: Namespace, words: list[str]) -> None:
    if options.print_config:
        return _print_config().of_comparison(_items(options.models), words, options.controls, options.vary)
    with _loading():
        from qeegnet.workflows.compare import compare

    def show_comparison(comparison: "Comparison") -> None:
        show.comparison(comparison.record)
        show.report_path(comparison.folder)

    with _even_if_unfinished(show_comparison):
        show_comparison(compare(_items(options.models), *words, controls=options.controls, vary=options.vary))


def reproduce_command(options: Namespace, words: list[str]) -> None:
    name = _first(words, "a study; `qeegnet list study` shows them")
    if options.print_config:
        return _print_config().of_study(name, words, _items(options.only))
    with _loading():
        from qeegnet.workflows.reproduce import reproduce

    def show_study(study: "Study") -> None:
        for name, comparison in study.items():
            say(f"\n{name}")
            show.comparison(comparison.record)
        show.report_path(study.folder)

    with _even_if_unfinished(show_study):
        show_study(reproduce(name, *words, only=_items(options.only)))


def sweep_command(options: Namespace, words: list[str]) -> None:
    name = _first(words, "a sweep file; `qeegnet list sweep` shows ours")
    if options.print_config:
        return _print_config().of_sweep(name, words, options.trials)
    with _loading():
        from qeegnet.reporting.sweep_page import sweep_notes
        from qeegnet.workflows.sweep import sweep

    def show_sweep(found: "Sweep") -> None:
        for note in sweep_notes(found):
            say(note, indent=2)
        show.report_path(found.folder)
        if found["best"] is not None:
            best = str(found.folder / "best.yaml")
            print(f"To train and test the best settings:\n  {show.command('train', '--config', best)}")

    with _even_if_unfinished(show_sweep):
        show_sweep(sweep(name, *words, trials=options.trials))


def report_command(options: Namespace, words: list[str]) -> None:
    if words:
        raise InputError(f'report takes one folder, and no "{words[0]}".')
    with _loading():
        from qeegnet.workflows.report import report

    with waiting("Drawing the full report, which can take a few minutes"):
        page = report(options.folder, options.allow_code)
    show.report_path(page.path.parent)


def info_command(options: Namespace, words: list[str]) -> None:
    if words:
        raise InputError(f'info takes one path, and no "{words[0]}".')
    with _loading():
        from qeegnet.workflows.info import info

    found = info(Path(options.path).expanduser())
    if found.facts:
        show.facts(found.title, found.facts)
    if found.rows:
        table(found.header, found.rows, left=found.n_text)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.strip("[]").split(",") if item.strip()]


def _first(words: list[str], what: str) -> str:
    """Takes out the word that comes before the settings."""
    if not words or words[0].startswith("--") or ("=" in words[0] and not os.path.exists(words[0])):
        raise InputError(f"First name {what}.")
    return words.pop(0)


def circuit_command(options: Namespace, words: list[str]) -> None:
    with _loading():
        from qeegnet.quantum.drawing import as_text
        from qeegnet.runs.settings import resolve_settings, run_request
        from qeegnet.settings.yaml_files import to_yaml
        from qeegnet.workflows import circuit, cost

    from_checkpoint = len(words) == 1 and (os.path.isfile(words[0]) or "=" not in words[0])
    if options.output:
        circuit.require_drawing_ending(Path(options.output))
    settings = None
    if from_checkpoint:
        model, circuits = circuit.stored_circuits(Path(words[0]), options.allow_code)
    else:
        settings = resolve_settings(run_request(words))
        model, circuits = settings.model, circuit.circuits_of(settings)
    is_lone = list(circuits) in (["head.circuit"], ["classifier"])
    if options.print_config:
        shown = (model.head if model.head.code else model.head.circuit_settings()) if is_lone else model
        return print(to_yaml(shown.plain()), end="")
    files = circuit.drawing_files(Path(options.output), circuits) if options.output else {}
    for name, (found, weights) in circuits.items():
        assert found is not None
        if not is_lone:
            say(f"{name}" if name == next(iter(circuits)) else f"\n{name}")
        built = found.circuit
        with waiting("Drawing the circuit"):
            width = terminal_width(sys.stdout) or 110
            text = as_text(found, width) if len(built.gates) < 2000 else "The circuit is too long to draw."
        print_drawing(text)
        counts = listing(f"{count} {kind}" for kind, count in built.gate_counts().items())
        say(
            f"\n{counted(len(built.gates), 'gate')} ({counts}), depth {built.depth()}, {found.encoding.n_weights} "
            "trainable angles"
        )
        if (running := circuit.running(model, name)).backend.startswith("ibm:"):
            with waiting(f"Transpiling for {running.backend}"):
                line = cost.transpiled(found, running)
            say(line)
        if files:
            with waiting(f"Writing {files[name]}"):
                circuit.save_drawing(found, files[name])
            say(f"Wrote {files[name]}.")
        if options.analyse:
            with waiting("Simulating the circuit"):
                at_random = circuit.analyse(model, found)
                trained = None if weights is None else circuit.analyse_trained(Path(words[0]), name, found, weights)
            show.analysis(at_random, trained)
    if settings and any(circuit.running(model, name).backend.startswith("ibm:") for name in circuits):
        if not any(word.startswith(("data", "--config")) for word in words):
            return say("Add your data's settings to see the circuits and shots that a fit or a prediction would send.")
        say(" ".join(cost.sent_by(settings)))


def doctor_command(options: Namespace, words: list[str]) -> None:
    if words:
        raise InputError(f'doctor takes no "{words[0]}".')
    with _loading():
        from qeegnet.workflows import doctor

    show.facts("This machine", doctor.machine())
    extras = {name: found or f'missing: pip install ".[{name}]"' for name, found in doctor.extras().items()}
    show.facts("Extras", extras)
    size = f"{doctor.SHAPE[0]} channels x {doctor.SHAPE[1]} samples"
    say(f"A training step of QEEGNet on {size}, checked against plain PyTorch in double precision")
    with waiting("Checking and timing each device"):
        findings = list(doctor.examine_devices())
    show.findings(findings)
    if faulty := [finding for finding in findings if finding.fault]:
        raise RunError(" ".join(f"Do not use {finding.device}: {finding.fault}." for finding in faulty))
    say(f"All give the right numbers. A step is forward and backward at batch {doctor.BATCH_SIZE}.")


def export_command(options: Namespace, words: list[str]) -> None:
    if words:
        raise InputError(f'export takes one checkpoint, and no "{words[0]}".')
    output = Path(options.output).expanduser()
    if not options.format and output.suffix.lower() not in (".onnx", ".qasm"):
        raise InputError(f"--output: end {output.name} in .onnx or .qasm, or add --format onnx or --format qasm.")
    with _loading():
        from qeegnet.inference.loading import load

    with waiting(f"Converting the model for {output.name}"):
        written = load(options.checkpoint, allow_code=options.allow_code).export(output, options.format)
    for path in written:
        say(f"Wrote {path}.")


def list_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.cli.catalogue import show_catalogue

    show_catalogue(words)


def completion_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.cli.completion import script

    if words:
        raise InputError(f'completion takes one shell, and no "{words[0]}".')
    print(script(options.shell))
