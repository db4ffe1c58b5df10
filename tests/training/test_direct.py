"""The direct path against the ordinary one, which any callback asks for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback

from qeegnet import train
from qeegnet.training.direct import Epochs
from tests.recordings import files, planted, write_npz

OWN = """
import pennylane as qml, torch

def scaled(inputs, weights):
    qml.AngleEmbedding(weights[0] * inputs + weights[1], range(4))
    qml.IsingXY(weights[0, 0], [0, 1])
    return [qml.expval(qml.Z(0)), *(qml.expval(qml.Y(wire)) for wire in (1, 2, 3))]

def summed(inputs, weights):
    scaled(inputs, weights)
    return [qml.expval(qml.Z(0) + qml.X(0)), qml.probs([1, 2, 3])]

def loss(logits, targets):
    return torch.nn.functional.cross_entropy(logits, targets)
"""


@pytest.fixture
def n_direct_epochs(monkeypatch):
    Path("own.py").write_text(OWN)
    calls, run = [], Epochs.run
    monkeypatch.setattr(Epochs, "run", lambda self: calls.append(1) or run(self))
    return lambda: len(calls)


def settings(*words):
    X = planted(90, n_times=100)[0] + 50
    write_npz("a.npz", X=X[:45], y=np.arange(45) % 5 % 3, subject=1)
    write_npz("b.npz", X=X[45:], y=np.arange(45) % 3, subject=2)
    return files(".", "data.pattern=*.npz", "recipe.epochs=4", "recipe.batch_size=20", *words)


@pytest.mark.parametrize(
    "words",
    [
        "model=qeegnet",
        "model=eegnet recipe=paper recipe.lr=0.02",
        "model.head.control=classical recipe.recombine=0.4 recipe.segments=3",
        "model.head.control=no_circuit model.head.projection=dense recipe.segments=101",
        "model.head.control=frozen model.head.projection=pool",
        "model.head.encoding=zz model.head.readout=probabilities model.head.scale_inputs=true",
        "model=qeegnet_residual model.eegnet.n_filters=3 model.eegnet.kernel_length=17",
        "model.head.code=own.py:scaled",
        "model.head.code=own.py:summed",
        "split=cross_session transfer.pretrain=true transfer.pretrain_epochs=2 transfer.freeze=true",
    ],
)
def test_both_paths_train_the_same_network(n_direct_epochs, words):
    chosen = settings(*words.split())
    if "transfer" in words:
        write_npz(
            "a.npz",
            X=planted(90, n_times=100)[0],
            y=np.arange(90) % 2,
            subject=np.arange(90) // 45,
            session=np.arange(90) // 2 % 2,
        )
        Path("b.npz").unlink()
    ordinary = train(*chosen, "out=ordinary", callbacks=[Callback()])
    assert n_direct_epochs() == 0
    direct = train(*chosen, "out=direct")
    assert n_direct_epochs() >= 4
    weights = [results.decoder(0).network.state_dict() for results in (direct, ordinary)]
    torch.testing.assert_close(*weights, atol=2e-4, rtol=1e-3)
    histories = [pd.read_csv(next(Path(name).rglob("metrics.csv"))) for name in ("direct", "ordinary")]
    pd.testing.assert_frame_equal(*histories, atol=1e-4)


@pytest.mark.parametrize(
    "word", ["recipe.loss=own.py:loss", "recipe.augment=noise", "recipe.optimiser=SGD", "recipe.schedule=LinearLR"]
)
def test_other_parts_get_the_ordinary_path(n_direct_epochs, word):
    assert train(*settings(word, "recipe.epochs=1"))["complete"] and n_direct_epochs() == 0
