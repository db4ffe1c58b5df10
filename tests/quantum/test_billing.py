"""Nothing goes to a remote device beyond what the user has agreed to. A local simulator stands in for the device."""

import re
import sys
from collections import Counter

import pennylane as qml
import pytest
import torch
from torch import nn

from qeegnet import InputError, RunError, compare, sweep, train
from qeegnet.quantum import QuantumLayer, devices, remote
from qeegnet.runs import executors
from qeegnet.runs.executors import Work
from tests.recordings import files, write_npz

FAR = {"backend": "ibm:ibm_somewhere", "shots": 10, "gradient": "spsa"}
WORDS = [f"model.head.{name}={value}" for name, value in (FAR | {"n_qubits": 1, "projection": "dense"}).items()]


@pytest.fixture
def sent(monkeypatch):
    device = qml.device("default.qubit", seed=0)
    monkeypatch.setattr(devices, "open_device", lambda *arguments: device)
    monkeypatch.setattr(remote, "_account", remote._Account(Counter(), may_ask=True))
    with qml.Tracker(device) as tracker:
        yield lambda: tracker.totals.get("executions", 0)


@pytest.fixture
def asked(monkeypatch):
    """The numbers of circuits in each question, all of which are answered with yes."""
    counts = []
    monkeypatch.setattr(sys.stdin, "isatty", lambda: True)

    def agree(question):
        counts.append(sum(int(n.replace(",", "")) for n in re.findall(r"up to ([\d,]+) circuits", question)))
        return "y"

    monkeypatch.setattr("builtins.input", agree)
    return counts


@pytest.fixture
def workers_here(monkeypatch):
    """Work runs at once in this process, where the stand-in is, with all that a worker is given."""

    class Process:
        def __init__(self, worker): ...
        def close(self): ...
        def start(self, work):
            try:
                self.outcome = work(), None
            except Exception as error:
                self.outcome = None, error

        def result(self):
            return executors._returned(*self.outcome)

    monkeypatch.setattr(executors, "NewProcess", Process)
    monkeypatch.setattr(executors, "can_fork", lambda: False)


class LocalThenRemote(nn.Module):
    def __init__(self, n_outputs):
        super().__init__()
        self.near, self.far, self.last = QuantumLayer(1, 1), QuantumLayer(1, 1, **FAR), nn.Linear(1, n_outputs)

    def forward(self, x):
        return self.last(self.far(self.far(self.near(x[:, 0, :1]))))


def settings(*words):
    return files(write_npz(n_trials=12), "recipe=paper", "recipe.epochs=1", *words)


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_remote_circuit_behind_a_local_one_is_asked_about_before_anything_is_sent(sent, jobs):
    with pytest.raises(InputError, match="--yes"):
        train(*settings(f"jobs={jobs}", "seeds=0,1"), model=LocalThenRemote)
    assert sent() == 0


def test_one_question_covers_every_call_of_every_circuit(sent, asked):
    train(*settings(), model=LocalThenRemote)
    assert len(asked) == 1 and sent() <= asked[0] <= 1.1 * sent()


def test_a_comparison_asks_once_for_all_its_models_and_not_again_for_finished_folds(sent, asked):
    for _ in range(2):
        compare({"a": "qeegnet", "b": {"model.head.n_layers": 1}}, *settings(*WORDS, "jobs=1", "out=c"))
    assert asked == [sent()]


def test_workers_are_given_what_was_agreed(sent, asked, workers_here):
    assert train(*settings(*WORDS, "jobs=2", "seeds=0,1"))["complete"] and asked == [sent()]


def test_a_worker_sends_no_more_than_its_budget_even_under_yes(sent, monkeypatch):
    monkeypatch.setenv("QEEGNET_YES", "1")
    layer = QuantumLayer(1, 1, **FAR).requires_grad_(False)
    with pytest.raises(RunError, match="more than was agreed"):
        Work(lambda: [layer(torch.ones(2, 1)) for _ in range(3)], budget=layer.bill(0, 5))()
    assert sent() == 4


def test_a_sweep_asks_for_its_dearest_trials_though_only_its_space_names_the_device(sent, asked, workers_here):
    space = {"recipe.epochs": [1, 2], "model.head.backend": [FAR["backend"]]}
    shared = [word for word in WORDS if "backend" not in word and "gradient" not in word]
    found = sweep({"space": space, "sampler": "grid"}, *settings(*shared, "model.head.n_layers=1", "jobs=2"))
    assert (
        [trial["state"] for trial in found["trials"]] == ["complete"] * 2 and len(asked) == 1 and 0 < sent() <= asked[0]
    )
