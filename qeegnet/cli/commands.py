"""Each command calls its workflow and prints the outcome. Imports are local, so that none pays for another's."""

import os
import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qeegnet.cli import show
from qeegnet.errors import InputError, RunError, counted, listing

if TYPE_CHECKING:
    from qeegnet.workflows.outcomes import Comparison, Results, Study, Sweep


def _run_and_show(work: Callable[[], Any], show_outcome: Callable[[Any], None]) -> None:
    """What did finish is shown even if the rest failed."""
    try:
        outcome = work()
    except RunError as error:
        if error.outcome is not None:
            show_outcome(error.outcome)
        raise
    show_outcome(outcome)


def _print_config(words: list[str]) -> None:
    from qeegnet.runs.compose import compose
    from qeegnet.settings.yaml_files import to_yaml

    print(to_yaml(compose(words).plain()), end="")


def train_command(options: Namespace, words: list[str]) -> None:
    if options.print_config:
        return _print_config(words)
    from qeegnet.workflows.train import train

    _run_and_show(lambda: train(*words), _show_run)


def _show_run(results: "Results") -> None:
    from qeegnet.cli.example import example_recording
    from qeegnet.models.settings import model_for
    from qeegnet.runs.settings import RunSettings

    if not results["folds"]:
        return
    show.results(results.record)
    folder, settings = results.folder, RunSettings.parse(results["settings"])
    checkpoint = folder / results["folds"][0]["checkpoint"]
    words = ["predict", str(checkpoint), example_recording(settings.data, checkpoint), "--output", "predictions.csv"]
    model = model_for(settings.model)
    if len(model.own_parts()) > (0 if model.own_circuit() is None else 1):  # a checkpoint holds a compiled circuit
        words.append("--allow-code")
    if (folder / "submission.csv").exists():
        print(f"The Kaggle submission is {folder / 'submission.csv'}.")
    written = "Results and report.html" if (folder / "report.html").exists() else "Results"
    print(f"\n{written} are in {folder}. To predict with a checkpoint:\n  {show.command(*words)}")


def prepare_command(options: Namespace, words: list[str]) -> None:
    if options.print_config:
        return _print_config(words)
    from qeegnet.cli.inventory import show_inventory
    from qeegnet.workflows.prepare import prepare, prepare_with_report

    if not options.report:
        return show_inventory(prepare(*words)._inventory)
    inventory, page = prepare_with_report(words)
    show_inventory(inventory)
    print(f"Report:    {page}")


def predict_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.predict import predict

    (paths, pairs), output = _paths_and_settings(words), Path(options.output).expanduser()
    show.tally(predict(paths, output, pairs, options.allow_code), output)


def calibrate_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.predict import calibrate

    paths, pairs = _paths_and_settings(words)
    calibrate(paths, Path(options.output).expanduser(), pairs, options.allow_code)
    print(f"Wrote {options.output}, which keeps these trials' reference.")


def live_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.cli.live_view import live_view, summary
    from qeegnet.workflows.live.session import LiveOptions, live

    paths, pairs = _paths_and_settings(words)
    output = Path(options.output).expanduser() if options.output else None
    chosen = LiveOptions(options.stream, options.markers, output, options.calibrate, options.replay, options.allow_code)
    with live_view() as show_status:
        status = live(paths, chosen, pairs, show_status)
    summary(status, output)


def _paths_and_settings(words: list[str]) -> tuple[list[str], list[tuple[str, str]]]:
    from qeegnet.settings.words import split_words

    settings = [word for word in words if re.match(r"--|[\w.]+=", word) and not os.path.exists(word)]
    return [word for word in words if word not in settings], split_words(settings)[1]


def compare_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.compare import compare

    def show_comparison(comparison: "Comparison") -> None:
        show.comparison(comparison.record)
        show.report_path(comparison.folder)

    _run_and_show(lambda: compare(_items(options.models), *words, controls=options.controls), show_comparison)


def reproduce_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.reproduce import reproduce

    def show_study(study: "Study") -> None:
        for name, comparison in study.items():
            print(f"\n{name}")
            show.comparison(comparison.record)
        show.report_path(study.folder)

    name = _first(words, "a study; `qeegnet list` shows them")
    _run_and_show(lambda: reproduce(name, *words, only=_items(options.only)), show_study)


def sweep_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.reporting.sweep_page import sweep_notes
    from qeegnet.workflows.sweep.search import sweep

    def show_sweep(found: "Sweep") -> None:
        print(*sweep_notes(found), sep="\n")
        show.report_path(found.folder)
        if found["best"] is not None:
            best = str(found.folder / "best.yaml")
            print(f"To train and test the best settings:\n  {show.command('train', '--config', best)}")

    name = _first(words, "a sweep file; `qeegnet list` shows ours")
    _run_and_show(lambda: sweep(name, *words, trials=options.trials), show_sweep)


def report_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.report import report

    if words:
        raise InputError(f'report takes one folder, and no "{words[0]}".')
    show.report_path(report(options.folder, options.allow_code).path.parent)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.strip("[]").split(",") if item.strip()]


def _first(words: list[str], what: str) -> str:
    """Takes out the word that comes before the settings."""
    if not words or words[0].startswith("--") or ("=" in words[0] and not os.path.exists(words[0])):
        raise InputError(f"First name {what}.")
    return words.pop(0)


def circuit_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.quantum.drawing import as_text
    from qeegnet.runs.compose import compose
    from qeegnet.settings.yaml_files import to_yaml
    from qeegnet.workflows import circuit

    from_checkpoint = len(words) == 1 and (os.path.isfile(words[0]) or "=" not in words[0])
    model = circuit.stored_model(Path(words[0])) if from_checkpoint else compose(words).model
    found = circuit.circuit_of(model)
    if options.print_config:
        return print(to_yaml((model.head if model.head.code else model.head.circuit_settings()).plain()), end="")
    drawing = circuit.drawing_of(found)
    built = drawing.circuit
    show.drawing(as_text(drawing) if len(built.gates) < 2000 else "The circuit is too long to draw.")
    counts = listing(f"{count} {name}" for name, count in built.gate_counts().items())
    print(
        f"\n{counted(len(built.gates), 'gate')} ({counts}), depth {built.depth()}, {circuit.n_weights(found)} "
        "trainable angles"
    )
    if options.output:
        circuit.save_drawing(drawing, Path(options.output))
    if options.analyse:
        show.analysis(circuit.analyse(found))


def doctor_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows import doctor

    if words:
        raise InputError(f'doctor takes no "{words[0]}".')
    show.facts("This machine", doctor.machine())
    extras = {name: found or f'missing: pip install ".[{name}]"' for name, found in doctor.extras().items()}
    show.facts("Extras", extras)
    print(f"QEEGNet at {doctor.SHAPE[0]} x {doctor.SHAPE[1]}, against its plain layers in double precision", flush=True)
    findings = list(doctor.examine_devices())
    show.findings(findings)
    if faulty := [finding for finding in findings if finding.fault]:
        raise RunError(" ".join(f"Do not use {finding.device}: {finding.fault}." for finding in faulty))
    print(f"All give the right numbers. A step is forward and backward at batch {doctor.BATCH_SIZE}.")


def export_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.inference.loading import load
    from qeegnet.workflows.predict import require_new

    if words:
        raise InputError(f'export takes one checkpoint, and no "{words[0]}".')
    output = Path(options.output).expanduser()
    require_new(output, [os.path.expanduser(options.checkpoint)])
    load(options.checkpoint, allow_code=options.allow_code).export(output, options.format)
    print(f"Wrote {options.output}.")


def list_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.models.backbones import BACKBONES
    from qeegnet.settings.presets import GROUPS, preset_names, preset_path

    for group in (*GROUPS, "study", "sweep"):
        for name in preset_names(group):
            summary = preset_path(group, name).read_text("utf-8").partition("\n")[0].removeprefix("# ")
            usage = f"{group}={name}" if group in GROUPS else f"{'reproduce' if group == 'study' else group} {name}"
            print(f"{usage:32}{summary}")
    for name in BACKBONES:
        print(f"{'model.backbone=' + name:32}{(BACKBONES[name].__doc__ or '').splitlines()[0]}")
    print(f"{'model.backbone=ATCNet':32}Or any other braindecode classifier, by its class's name.")
