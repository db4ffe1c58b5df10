"""Each command calls its workflow and prints the outcome. Imports are local, so that none pays for another's."""

import os
import re
from argparse import Namespace
from pathlib import Path

from qeegnet.cli import show
from qeegnet.errors import InputError, RunError, counted, listing


def train_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.runs.compose import compose, to_yaml
    from qeegnet.workflows.train import example_recording, require_complete, train_run

    settings = compose(words)
    if options.print_config:
        return print(to_yaml(settings.plain()), end="")
    results = train_run(settings)
    if results["folds"]:
        folder = Path(results["settings"]["out"])
        show.results(results)
        checkpoint = folder / results["folds"][0]["checkpoint"]
        example = example_recording(settings.data, checkpoint)
        if (folder / "submission.csv").exists():
            print(f"The Kaggle submission is {folder / 'submission.csv'}.")
        print(
            f"\nResults{' and report.html' * (folder / 'report.html').exists()} are in {folder}. "
            "To predict with a checkpoint:"
        )
        print("  " + show.command("predict", str(checkpoint), example, "--output", "predictions.csv"))
    require_complete(results)


def prepare_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.cli.inventory import show_inventory
    from qeegnet.data.inventory import take_inventory
    from qeegnet.runs.compose import compose, to_yaml

    settings = compose(words)
    if options.print_config:
        return print(to_yaml(settings.plain()), end="")
    show_inventory(take_inventory(settings.data))


def predict_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.predict import predict

    (paths, pairs), output = _paths_and_settings(words), Path(options.output).expanduser()
    show.tally(predict(paths, output, pairs, options.allow_code), output)


def calibrate_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.predict import calibrate

    paths, pairs = _paths_and_settings(words)
    calibrate(paths, Path(options.output).expanduser(), pairs, options.allow_code)
    print(f"Wrote {options.output}, which keeps these trials' reference.")


def _paths_and_settings(words: list[str]) -> tuple[list[str], list[tuple[str, str]]]:
    from qeegnet.runs.compose import split_words

    settings = [word for word in words if re.match(r"--|[\w.]+=", word) and not os.path.exists(word)]
    return [word for word in words if word not in settings], split_words(settings)[1]


def compare_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.compare import compare, require_finished

    if not (models := _items(options.models)):
        raise InputError("--models needs at least one model, as in --models eegnet,qeegnet.")
    folder, comparison = compare(models, words, options.controls)
    show.comparison(comparison)
    show.report_path(folder)
    require_finished(comparison)


def reproduce_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.compare import require_finished
    from qeegnet.workflows.reproduce import reproduce

    folder, comparisons = reproduce(_first(words, "a study; `qeegnet list` shows them"), words, _items(options.only))
    for name, comparison in comparisons.items():
        print(f"\n{name}")
        show.comparison(comparison)
    show.report_path(folder)
    for comparison in comparisons.values():
        require_finished(comparison)


def sweep_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.reporting.sweep_page import sweep_notes
    from qeegnet.workflows.sweep.search import sweep

    name = _first(words, "a sweep file; `qeegnet list` shows ours")
    folder, found = sweep(name, words + [f"sweep.trials={options.trials}"] * bool(options.trials))
    print(*sweep_notes(found), sep="\n")
    show.report_path(folder)
    if found["best"] is None:
        reasons = [trial["reason"] for trial in found["trials"] if trial["reason"]]
        raise RunError(
            f"No trial finished. The first failed so: {reasons[0]}" if reasons else "No trial has finished yet."
        )
    print(f"To train and test the best settings:\n  {show.command('train', '--config', str(folder / 'best.yaml'))}")


def report_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.report import report

    if words:
        raise InputError(f'report takes one folder, and no "{words[0]}".')
    show.report_path(report(Path(options.folder).expanduser(), options.allow_code).folder)


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.strip("[]").split(",") if item.strip()]


def _first(words: list[str], what: str) -> str:
    """Takes out the word that comes before the settings."""
    if not words or words[0].startswith("--") or ("=" in words[0] and not os.path.exists(words[0])):
        raise InputError(f"First name {what}.")
    return words.pop(0)


def circuit_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.quantum.drawing import as_text
    from qeegnet.runs.compose import compose, to_yaml
    from qeegnet.workflows import circuit

    from_checkpoint = len(words) == 1 and (os.path.isfile(words[0]) or "=" not in words[0])
    settings = circuit.settings_of(circuit.stored_model(Path(words[0])) if from_checkpoint else compose(words).model)
    if options.print_config:
        return print(to_yaml(settings.plain()), end="")
    built = circuit.build_circuit(settings)
    print(as_text(built) if len(built.gates) < 2000 else "The circuit is too long to draw.")
    counts = listing(f"{count} {name}" for name, count in built.gate_counts().items())
    print(
        f"\n{counted(len(built.gates), 'gate')} ({counts}), depth {built.depth()}, {circuit.n_angles(built)} "
        "trainable angles"
    )
    if options.output:
        circuit.save_drawing(built, Path(options.output))
    if options.analyse:
        show.analysis(circuit.analyse(settings))


def export_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.workflows.export import export

    if words:
        raise InputError(f'export takes one checkpoint, and no "{words[0]}".')
    export(Path(options.checkpoint).expanduser(), options.format, Path(options.output).expanduser(), options.allow_code)
    print(f"Wrote {options.output}.")


def list_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.models.backbones import BACKBONES
    from qeegnet.runs.compose import GROUPS, preset_names, preset_path

    for group in (*GROUPS, "study", "sweep"):
        for name in preset_names(group):
            summary = preset_path(group, name).read_text("utf-8").partition("\n")[0].removeprefix("# ")
            usage = f"{group}={name}" if group in GROUPS else f"{'reproduce' if group == 'study' else group} {name}"
            print(f"{usage:32}{summary}")
    for name in BACKBONES:
        print(f"{'model.backbone=' + name:32}{(BACKBONES[name].__doc__ or '').splitlines()[0]}")
    print(f"{'model.backbone=ATCNet':32}Or any other braindecode classifier, by its class's name.")
