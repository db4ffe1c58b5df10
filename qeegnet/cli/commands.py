"""Each command calls its workflow and prints the outcome. Imports are local, so that none pays for another's."""

import os
import re
from argparse import Namespace
from pathlib import Path

from qeegnet.cli import show
from qeegnet.errors import InputError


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
        print(f"\nResults are in {folder}. To predict with a checkpoint:")
        print("  " + show.command("predict", str(checkpoint), example, "--output", "predictions.csv"))
    require_complete(results)


def prepare_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.runs.compose import compose, to_yaml
    from qeegnet.workflows.prepare import prepare

    settings = compose(words)
    if options.print_config:
        return print(to_yaml(settings.plain()), end="")
    show.inventory(prepare(settings.data))


def predict_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.runs.compose import split_words
    from qeegnet.workflows.predict import predict

    settings = [word for word in words if re.match(r"--|[\w.]+=", word) and not os.path.exists(word)]
    paths = [word for word in words if word not in settings]
    if len(paths) < 2:
        raise InputError(
            "Name a checkpoint and at least one recording: qeegnet predict CHECKPOINT FILE... --output CSV"
        )
    output = Path(options.output).expanduser()
    show.tally(predict(paths[0], paths[1:], output, split_words(settings)[1]), output)


def list_command(options: Namespace, words: list[str]) -> None:
    from qeegnet.runs.compose import GROUPS, preset_names, preset_path

    for group in GROUPS:
        for name in preset_names(group):
            summary = preset_path(group, name).read_text("utf-8").partition("\n")[0].removeprefix("# ")
            print(f"{group + '=' + name:28}{summary}")
