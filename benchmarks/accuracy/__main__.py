"""Scores and seconds per fold on the test part of seven real tasks: python -m benchmarks.accuracy FOLDER

The same command resumes, and prints the table again without training.
"""

from argparse import ArgumentParser
from math import nan
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from benchmarks.accuracy.options import parse_options
from benchmarks.accuracy.tasks import SSVEP_FREQUENCIES, Task, seven_tasks


class Group(NamedTuple):
    """Models that one comparison holds."""

    models: dict[str, Any]
    seeds: list[int]


class Outcome(NamedTuple):
    score: float
    seconds: float  # per fold


_NO_CIRCUIT = {"model": "qeegnet_plus", "model.head.control": "no_circuit"}
_PATHS_ALONE = {"model": "qeegnet_plus", "model.head.kind": "linear", "model.paths.network": 0, "recipe.epochs": 4}
_EEGNET_TUNED = {  # the best that tune_eegnet.py finds
    "model": {"preset": "eegnet", "eegnet": {"kernel_length": 96}},
    "recipe": {"lr": 0.01, "batch_size": 16, "recombine": 0.5},
}
# These leave about 20 time steps of a short trial, as ATCNet has in its paper. Left to itself, it reads a trial's end.
_SHORT_ATCNET = {"preset": "atcnet", "backbone_options": {"conv_block_pool_size_1": 4, "conv_block_pool_size_2": 3}}

GROUPS = {
    "ours": Group({name: name for name in ("qeegnet_plus", "qeegnet", "eegnet")}, [0, 1, 2]),
    "parts": Group({"no_circuit": _NO_CIRCUIT, "paths_alone": _PATHS_ALONE}, [0, 1, 2]),
    "tuned": Group({"eegnet_tuned": _EEGNET_TUNED}, [0, 1, 2]),
    "pipelines": Group({name: name for name in ("filter_bank_lr", "tangent_lr", "xdawn_lr")}, [0]),
    "braindecode": Group({name: {"model": name} for name in ("shallow_fbcsp", "atcnet")}, [0]),
    "published": Group(
        {f"{name}_published": {"model": name, "recipe": name} for name in ("shallow_fbcsp", "atcnet")}, [0]
    ),
}


def run_group(name: str, task: Task, folder: Path) -> dict[str, Outcome]:
    from qeegnet import compare
    from qeegnet.stored.results import read_results

    models, seeds = GROUPS[name]
    if name == "pipelines" and "SSVEP" in task.title:
        models = models | {"cca": {"model": {"preset": "cca", "frequencies": SSVEP_FREQUENCIES}}}
    if task.has_short_trials:
        models = models | {key: own | {"model": _SHORT_ATCNET} for key, own in models.items() if "atcnet" in key}
    settings = task.settings("test") | {"compare": {"metric": task.metric}}
    compare(models, seeds=seeds, jobs=1, report=False, progress=False, out=str(folder), **settings)
    outcomes = {}
    for model in models:
        results = read_results(folder / model)
        seconds = fmean([fold["seconds"] for fold in results["folds"]])
        outcomes[model] = Outcome(results["summary"][task.metric]["mean"], seconds)
    return outcomes


def print_table(tasks: dict[str, Task], outcomes: dict[str, dict[str, Outcome]]) -> None:
    """`outcomes` go by model, and then by task. A gap is to the task's best baseline that knows no stimuli."""
    baselines = [
        own for model, own in outcomes.items() if model not in ("qeegnet_plus", "cca", *GROUPS["parts"].models)
    ]
    best = {task: max((own[task].score for own in baselines), default=nan) for task in tasks}
    print("| model |", " | ".join(task.title for task in tasks.values()), "| mean | worst gap |")
    print("|---|" + "---:|" * (len(tasks) + 2))
    for model, own in outcomes.items():
        cells = [f"{own[task].score:.3f} ({own[task].seconds:.1f} s)" if task in own else "" for task in tasks]
        gap = min(outcome.score - best[task] for task, outcome in own.items())
        overall = [f"{fmean(outcome.score for outcome in own.values()):.3f}", f"{gap:+.3f}"]
        print(f"| {model} |", " | ".join(cells + (overall if len(own) == len(tasks) else ["", ""])), "|")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--groups", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--tasks", nargs="+", help="their keys in tasks.py, such as imagery")


def main() -> None:
    options = parse_options(__doc__, add_options)
    tasks = seven_tasks(options.folder, options.out)
    tasks = {name: tasks[name] for name in options.tasks or tasks}
    outcomes: dict[str, dict[str, Outcome]] = {}
    for group in options.groups:
        for name, task in tasks.items():
            for model, outcome in run_group(group, task, options.out / name / group).items():
                outcomes.setdefault(model, {})[name] = outcome
    print_table(tasks, outcomes)


if __name__ == "__main__":
    main()
