import json
import random
import shlex
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch
import yaml

from qeegnet import load, train
from qeegnet.fitting import network as fitting
from qeegnet.training.direct import Epochs
from qeegnet.training.module import EEGModule
from tests.processes import started, wait_for, workers
from tests.recordings import TINY

LONG = [*TINY, "split=loso", "recipe.epochs=250"]
# So that a fold lasts long enough to be caught in the middle, on any machine.
SLOWED = """
import time
from qeegnet.training.direct import Epochs
Epochs.run = lambda self, run=Epochs.run: time.sleep(0.015) or run(self)
"""


def latest(pattern):
    return max((path.stat().st_mtime_ns for path in Path("run").rglob(pattern) if path.name[0] != "."), default=0)


def assert_same(first, second):
    for name in (
        "predictions.csv",
        *(str(path.relative_to(first)) for path in Path(first).glob("folds/*/metrics.csv")),
    ):
        assert Path(first, name).read_bytes() == Path(second, name).read_bytes()


def assert_every_file_opens(folder):
    readers = {
        ".ckpt": load,
        ".csv": pd.read_csv,
        ".json": lambda p: json.loads(p.read_text()),
        ".yaml": lambda p: yaml.safe_load(p.read_text()),
    }
    for path in Path(folder).rglob("*"):
        assert not path.name.startswith(".part")
        assert path.suffix not in readers or readers[path.suffix](path) is not None


@pytest.mark.parametrize(
    "settings",
    [
        ["recipe=paper", "recipe.patience=3", "recipe.lr=0.05"],
        [
            "transfer.pretrain=true",
            "transfer.pretrain_epochs=3",
            "split=cross_session",
            "model.head.shots=50",
            "transfer.freeze=true",
        ],
    ],
)
@pytest.mark.parametrize("direct", [True, False])
def test_a_fit_that_is_stopped_after_every_epoch_equals_an_unbroken_one(monkeypatch, settings, direct):
    settings = [*TINY, "recipe.epochs=8", "data.simulation.n_trials=40", *settings]
    monkeypatch.setattr(fitting.NetworkFitter, "_goes_directly", lambda *_: direct)
    train(*settings, "out=whole")
    n_stops, step, epoch, fresh = 0, EEGModule.training_step, Epochs.run, []

    def stop_in_second_epoch(self, batch, index):
        fresh.extend([index] * (index == 0))
        if len(fresh) > 1 and index:
            raise KeyboardInterrupt
        return step(self, batch, index)

    def stop_after_second_epochs_steps(self):
        fresh.append(scores := epoch(self))
        if len(fresh) > 1:
            raise KeyboardInterrupt
        return scores

    monkeypatch.setattr(Epochs, "run", stop_after_second_epochs_steps)
    monkeypatch.setattr(fitting, "_SECONDS_BETWEEN_SAVES", -1e9)
    monkeypatch.setattr(fitting, "_SHARE_FOR_SAVING", 1e9)
    monkeypatch.setattr(EEGModule, "training_step", stop_in_second_epoch)
    while n_stops < 40:
        try:
            train(*settings, "out=broken")
            break
        except KeyboardInterrupt:
            n_stops += 1
            fresh.clear()
    assert n_stops >= 3 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same("whole", "broken")


@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_stops_cleanly_and_the_printed_command_goes_on(cli, refused, number, jobs):
    with started("train", *LONG, f"jobs={jobs}", prelude=SLOWED) as process:
        last = wait_for(lambda: next(Path().glob("checkpoints/*/folds/*/last.ckpt"), None), process)
        assert "another command is writing" in refused("train", *LONG, f"out={last.parents[2]}")
        children = workers(process)
        process.send_signal(number)
        _, err = process.communicate(timeout=60)
    assert process.returncode == 1 and "Traceback" not in err and not psutil.wait_procs(children, 10)[1]
    assert not json.loads((last.parents[2] / "results.json").read_text())["complete"] and len(children) == jobs * (
        jobs > 1
    )
    words = shlex.split(err.splitlines()[-1])
    assert cli(*words[words.index("train") :], "jobs=1").status == 0
    train(*LONG, "jobs=1", "out=whole")
    assert_same("whole", last.parents[2])


@pytest.mark.slow
@pytest.mark.parametrize("n_kills", [1, 20])
def test_a_run_killed_at_random_moments_ends_as_an_unbroken_one(n_kills):
    rng, settings = random.Random(0), [*LONG, f"seeds={list(range(n_kills // 3 + 1))}", "report=true"]
    for kill in range(n_kills):
        before = latest("*.*")
        with started("train", *settings, "out=run", f"jobs={2 if kill % 4 == 0 else 1}", prelude=SLOWED) as process:
            mark = "*.ckpt" if kill % 5 < 4 else "*.*"  # now and then before any training
            wait_for(lambda mark=mark, before=before: latest(mark) > before, process)
            time.sleep(rng.uniform(0, 1.2))
            children = workers(process)
            assert process.poll() is None
        assert not psutil.wait_procs(children, 10)[1]
    train(*settings, "jobs=1", "out=run")
    train(*settings, "jobs=1", "out=whole")
    assert_same("whole", "run")
    assert_every_file_opens("run")


def test_a_full_disk_gives_one_error_and_leaves_what_was_there(small_run):
    shutil.copytree(small_run, "run")
    shutil.rmtree("run/folds/subject-2_seed-0")
    kept = {path: path.read_bytes() for path in Path("run/folds").rglob("*.*")}
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (12000, 12000))"  # less than a checkpoint
    with started("train", *TINY, "split=loso", "out=run", prelude=limit) as process:
        _, err = process.communicate()
    assert process.returncode == 1 and "Traceback" not in err and ".ckpt cannot be written" in err
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert_every_file_opens("run")
    train(*TINY, "split=loso", "out=run")
    assert_same(small_run, "run")


def test_a_damaged_last_checkpoint_only_means_starting_afresh(small_run):
    Path("run/folds/subject-1_seed-0").mkdir(parents=True)
    Path("run/results.json").write_bytes((small_run / "results.json").read_bytes())
    torch.save({"format": 1, "weights": np.zeros(1).tolist()}, "run/folds/subject-1_seed-0/last.ckpt")
    train(*TINY, "split=loso", "out=run")
    assert_same(small_run, "run")
