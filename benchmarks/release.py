"""Whole folds and whole commands, beside the same at an earlier commit of this checkout.

    folds      288 training trials and the default recipe through `train`, without imports and compilation
    stock      such a fold at 22 x 438 beside the stock stack's steps, and beside this core's matrix products
    layer      `QuantumLayer` and `TorchLayer`, forward and backward at batch 32
    jobs       eight folds with jobs=2
    train      `python train.py`, first with empty caches and then warm
    compare    EEGNet, QEEGNet and its controls on the five subjects of BCIC-2b in $QEEGNET_TEST_DATA

Name some of these to run only those.
"""

import os
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from contextlib import chdir
from functools import partial
from pathlib import Path

from benchmarks.commits import environments, race, serving, with_commit_option
from benchmarks.fit import write_trials
from benchmarks.jobs import STUDY
from benchmarks.own_circuits import cases
from benchmarks.timing import medians, start

FOLD = """
import logging, tempfile
from qeegnet import train
logging.getLogger("qeegnet").setLevel(logging.ERROR)
def work(settings):
    train(*settings, "data=files", "data.path=trials.npz", "report=false", f"out={tempfile.mkdtemp(dir='.')}")
"""
LAYER = """
import functools, torch
from qeegnet.quantum import QuantumLayer, TorchLayer
from benchmarks.own_circuits import cases
torch.set_num_threads(1)
@functools.cache
def built(own=None, **settings):
    if own is None:
        return (layer := QuantumLayer(**settings)), layer.n_inputs
    import pennylane as qml
    case = cases(settings["n_qubits"])[own]
    return TorchLayer(qml.QNode(case.function, qml.device("default.qubit")), case.shapes), case.n_inputs
def work(**settings):
    layer, n_inputs = built(**settings)
    inputs = torch.randn(32, n_inputs, requires_grad=True)
    leaves, ones = [inputs, *layer.parameters()], torch.ones_like(layer(inputs))
    for _ in range(300 if settings["n_qubits"] < 9 else 20):
        torch.autograd.grad(layer(inputs), leaves, ones)
"""
BATCHES = [32] * 9 * 70 + ([32] * 11 + [8]) * 30  # 70 epochs of 288 trials, and 30 of all 360
BCIC_2B = ["data=files", "data.resample=125", "data.align=euclidean", "split=cross_session", "split.test_sessions=4,5"]


def folds(options: Namespace, folder: Path) -> None:
    with serving(FOLD, options.commit, folder) as servers:
        for shape in [(8, 256), (3, 500), (22, 438)]:
            write_trials(folder / "trials.npz", 450, shape)
            for server in servers:
                server(settings=["recipe.epochs=4"])
            contenders = [partial(server, settings=[f"device={options.device}"]) for server in servers]
            race(
                f"a fold at {shape[0]} x {shape[1]}",
                contenders,
                options.rounds,
                2 if options.commit == "08e6c6b" else 0.95,
            )


def layer(options: Namespace, folder: Path) -> None:
    variants = [{}, {"encoding": "zz", "readout": "observable"}, {"encoding": "amplitude"}, {"backend": "torch"}]
    wide = [{"n_qubits": n_qubits, "n_layers": 4} for n_qubits in (9, 12)]
    own = [
        {"n_qubits": n_qubits, "own": name} for n_qubits in (4, 10) for name in cases(1) if options.commit != "08e6c6b"
    ]
    with serving(LAYER, options.commit, folder) as servers:
        for settings in [*({"n_qubits": 4} | variant for variant in variants), *wide, *own]:
            contenders = [partial(server, **settings) for server in servers]
            for warm_up in contenders:
                warm_up()
            race(f"passes, {' '.join(map(str, settings.values()))}", contenders, 7 * options.rounds, 0.95)


def multiply_adds(n_chans: int, n_times: int) -> int:
    """In the backbone's products, for one trial's step: two to mix, three for each filter, and the lagged ones."""
    first = 16 * n_times * (2 * n_chans + 3 * 64) + n_chans * n_times * 64
    return first + 3 * 16 * (n_times // 4) * (16 + 16)


def stock(options: Namespace, folder: Path) -> None:
    """The stock stack only takes as many steps, with no validation or checkpoints. It is timed on a sample of them."""
    import torch

    from benchmarks.peers import StockStack
    from benchmarks.step import stepper

    write_trials(folder / "trials.npz", 450)
    scope: dict[str, object] = {}
    exec(FOLD, scope)
    fold, matrix = partial(scope["work"], [f"device={options.device}"]), torch.randn(1024, 1024)
    contenders = {"fold": fold, "product": partial(torch.mm, matrix, matrix)}
    step = stepper(StockStack(22, 438, 4), (22, 438), options.device)
    times = medians(contenders | {"steps": lambda: [step() for _ in range(20)]}, options.rounds, warm_ups=1)
    ours, theirs = times["fold"] / 1e3, times["steps"] / 20 * sum(BATCHES) / 32 / 1e3
    print(f"a fold: {ours:.1f} s, the stock stack {theirs:.0f} s: {theirs / ours:.1f}x (target 40x)")
    rate, peak = sum(BATCHES) * multiply_adds(22, 438) / times["fold"] / 1e6, 1024**3 / times["product"] / 1e6
    print(f"it does {rate:.1f} of the {peak:.1f} billion multiply-adds a second of torch.mm: {rate / peak:.0%}")


def seconds(environment: dict[str, str], *words: str) -> float:
    started = time.perf_counter()
    command = [sys.executable, "-m", "qeegnet", *words, f"out={tempfile.mkdtemp(dir='.')}"]
    subprocess.run(command, env=environment, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    def extend(parser: ArgumentParser) -> None:
        with_commit_option(parser)
        parser.add_argument("parts", nargs="*", default=["folds", "stock", "layer", "train", "jobs", "compare"])
        parser.set_defaults(rounds=3)

    options = start(__doc__, extend)
    with tempfile.TemporaryDirectory() as name, chdir(name):
        for part in (folds, stock, layer):
            if part.__name__ in options.parts:
                part(options, Path(name))
        with environments(options.commit) as both:
            train = [partial(seconds, environment, "train") for environment in both]
            if {"train", "jobs", "compare"} & set(options.parts):
                race("python train.py, cold", train, 1, 1)
            if "train" in options.parts:
                race("python train.py, warm", train, options.rounds, 1.4)
            if "jobs" in options.parts:
                race("eight folds, jobs=2", [partial(seconds, one, "train", *STUDY, "jobs=2") for one in both], 3, 0.95)
            if "compare" in options.parts:
                data = f"data.path={os.environ['QEEGNET_TEST_DATA']}/bci_iv_2b"
                words = ["compare", "--models", "eegnet,qeegnet", "--controls", *BCIC_2B, data]
                race("compare --controls on BCIC-2b", [partial(seconds, one, *words) for one in both], 1, 2)


if __name__ == "__main__":
    main()
