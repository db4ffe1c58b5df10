"""The user's own backbone, head and whole network."""

import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from qeegnet import InputError, load, train
from qeegnet.models import EEGNet, QEEGNet
from tests.recordings import CHANNELS, files, planted, write_npz

OWN = """
import pathlib, torch
pathlib.Path("imported").touch()

class Power(torch.nn.Module):
    def __init__(self, n_chans, sfreq, width=4):
        super().__init__()
        self.filters = torch.nn.Conv1d(n_chans, width, int(sfreq) // 4)

    def forward(self, x):
        return self.filters(x).square().mean(2).log()

def whole(n_chans, n_outputs):
    return torch.nn.Sequential(Power(n_chans, 64), torch.nn.Linear(4, n_outputs))
"""
QUICK = {"recipe": {"epochs": 25, "lr": 0.03}, "out": "run"}


@pytest.fixture(autouse=True)
def _own_code():
    Path("own.py").write_text(OWN)
    write_npz()


@pytest.mark.parametrize(
    ("words", "setting"),
    [
        (["model.backbone=own.py:Power", "model.backbone_options={width: 6}"], "model.backbone=moved.py:Power"),
        (["model=own.py:whole"], "model.network=moved.py:whole"),
    ],
)
def test_a_part_in_a_file_learns_and_is_imported_only_when_allowed(words, setting, cli, refused):
    results = train(*files("trials.npz", *words), **QUICK, report=True)
    command = ["predict", results.to_frame().checkpoint[0], "trials.npz", "--output", "p.csv"]
    Path("imported").unlink()
    Path("own.py").write_text(OWN + "\n")
    assert "--allow-code" in refused(*command) and cli("report", "run").status == 0 and not Path("imported").exists()
    assert "could not" not in Path("run/report.html").read_text()
    assert "name it as model." in refused("train", *files("trials.npz", f"init_from={command[1]}"))
    assert cli(*command, "--allow-code").status == 0 and pd.read_csv("p.csv").eval("label == prediction").mean() > 0.9
    Path("own.py").rename("moved.py")
    assert cli(*command, setting).status == 0
    Path("moved.py").write_text(OWN.replace("int(sfreq) // 4", "5"))
    assert "Give the code that it was trained with" in refused(*command, setting)


def test_an_instance_is_copied_for_each_fold_and_stays_untrained():
    backbone, head = nn.Conv1d(3, 4, 9, stride=8), nn.Sequential(nn.Flatten(), nn.Linear(28, 2))
    before = backbone.weight.clone()
    results = train(
        *files("trials.npz", "split=kfold", "split.n_folds=2"), model={"backbone": backbone, "head": head}, **QUICK
    )
    weights = [results.decoder(fold).network.backbone.module.weight for fold in range(2)]
    assert torch.equal(backbone.weight, before) and not torch.equal(*weights) and not torch.equal(weights[0], before)


def test_an_instance_is_the_one_that_was_given_and_another_one_is_noticed(caplog):
    def build(activation):
        return nn.Sequential(nn.Flatten(), activation, nn.Linear(192, 2))

    network, X = build(nn.ReLU()), planted()[0]
    results = train(*files("trials.npz"), model=network, recipe={"epochs": 1})
    before, network[1] = results.decoder().classify(X), nn.Tanh()
    np.testing.assert_array_equal(results.decoder().classify(X), before)
    assert load(results.folder, network=build(nn.ReLU())) and "other arguments" not in caplog.text
    assert load(results.folder, network=network) and "other arguments" in caplog.text


def test_a_decoder_saves_its_network_as_it_is_or_not_at_all(checkpoint):
    decoder = load(checkpoint)
    decoder.quantum_layer.weight.data.zero_()
    decoder.save("zero.ckpt")
    assert not load("zero.ckpt").quantum_layer.weight.any()
    decoder.network.backbone.spatial_activation = nn.Tanh()
    with pytest.raises(InputError, match="layers that you changed"):
        decoder.save("other.ckpt")


def test_a_notebooks_class_that_was_edited_is_another_model(refused):
    def define(width):
        namespace = {"__name__": "notebook", "nn": nn}
        exec(f"def backbone(n_chans):\n    return nn.Conv1d(n_chans, {width}, 9)", namespace)
        return namespace["backbone"]

    first = train(*files("trials.npz"), model={"backbone": define(2)}, recipe={"epochs": 1}, out="run")
    with pytest.raises(InputError, match="holds a different run, with model.backbone"):
        train(*files("trials.npz"), model={"backbone": define(3)}, recipe={"epochs": 1}, out="run")
    assert load(first.folder).network.backbone.module.out_channels == 2


@pytest.mark.slow
def test_a_script_that_defines_a_part_is_not_trained_again_by_loading_it():
    script = OWN + f"import qeegnet\nqeegnet.train(*{files('trials.npz', 'recipe.epochs=1')}, model=whole, out='run')"
    Path("script.py").write_text(script)
    subprocess.run([sys.executable, "script.py"], check=True)
    with pytest.raises(InputError, match='script.py starts training when it is imported.*"__main__"'):
        load("run", allow_code=True)


@pytest.mark.parametrize("kind", ["instance", "class", "braindecode's name", "braindecode's class"])
def test_qeegnet_takes_a_backbone(kind):
    from braindecode.models import ShallowFBCSPNet

    class Own(nn.Conv1d):
        def __init__(self, n_chans):
            super().__init__(n_chans, 5, 9)

    given = {"instance": Own(3), "class": Own, "braindecode's name": "ShallowFBCSPNet"}.get(kind, ShallowFBCSPNet)
    network = QEEGNet(3, 128, 2, backbone=given)
    network(torch.randn(4, 3, 128)).sum().backward()
    assert next(network.backbone.parameters()).grad.abs().sum() > 0
    assert network.backbone.output_shape[0] == (40 if "braindecode" in kind else 5)
    assert kind != "instance" or network.backbone.module is given


@pytest.mark.parametrize("network", [EEGNet, QEEGNet])
def test_braindecodes_classifier_fits_our_networks_on_epochs(network, caplog):
    from braindecode import EEGClassifier

    X, y = planted(80)
    epochs = mne.EpochsArray(X.astype(float) * 1e-6, mne.create_info(CHANNELS, 64, "eeg"), verbose="error")
    classifier = EEGClassifier(
        network, optimizer=torch.optim.Adam, batch_size=16, max_epochs=25, train_split=None, verbose=0
    )
    assert np.mean(classifier.fit(epochs, y).predict(epochs) == y) > 0.9 and "missing parameter" not in caplog.text


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"backbone": nn.Conv1d}, "Conv1d cannot be built: .* n_chans, n_times"),
        ({"backbone": nn.Conv1d(5, 4, 3)}, r"fails on a batch of shape \(2, 3, 64\)"),
        ({"backbone": nn.Conv1d(3, 4, 3), "backbone_options": {"a": 1}}, "Give its class"),
        ({"network": nn.Flatten()}, r"gives \(2, 192\) for 2 trials of 2 classes"),
        ({"network": "own.py:whole", "head": {"n_qubits": 6}}, "model.head has no effect"),
        ({"preset": "tangent_lr", "network": "own.py:whole"}, "model.network has no effect"),
    ],
)
def test_a_faulty_module_is_explained(model, message):
    with pytest.raises(InputError, match=message):
        train(*files("trials.npz"), model=model)
