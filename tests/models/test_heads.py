import copy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from qeegnet import InputError, load, train
from qeegnet.models.network import Network
from qeegnet.models.shape import Shape
from qeegnet.quantum.controls import CONTROLS
from qeegnet.quantum.family import ANSAETZE, ENCODINGS, READOUTS
from qeegnet.runs.settings import compose
from qeegnet.settings.presets import preset_names
from tests.recordings import files, planted, write_npz

OWN = """
import pathlib, pennylane as qml, torch
pathlib.Path("imported").touch()

def circuit(inputs, weights):
    qml.AngleEmbedding(inputs, range(4), "Y")
    qml.BasicEntanglerLayers(weights, range(4))
    return [qml.expval(qml.Z(i)) for i in range(3)]

class Mean(torch.nn.Module):
    def __init__(self, n_maps, length, n_outputs):
        super().__init__()
        self.linear = torch.nn.Linear(n_maps, n_outputs)

    def forward(self, maps):
        return self.linear(maps.mean(2))
"""
HEADS = [
    *(f"model={name}" for name in preset_names("model") if "eegnet" in name and name != "qeegnet_authors_9q"),
    *(
        f"model.head.{name}={value}"
        for name, table in [("encoding", ENCODINGS), ("ansatz", ANSAETZE), ("readout", READOUTS), ("control", CONTROLS)]
        for value in table
    ),
    "model.head.projection=pool",
    "model.head.code=own.py:circuit",
    "model.head.code=own.py:Mean",
]
BACKBONES = ["ATCNet", "TCFormer", "CTNet", "EEGConformer", "ShallowFBCSPNet", "Deep4Net"]


@pytest.fixture(autouse=True)
def _own_code():
    Path("own.py").write_text(OWN)


def build(*settings, shape=(3, 128, 2)):
    return Network(Shape(*shape, 128.0), compose(settings).model)


def assert_contract(settings, X, y):
    """It learns, treats the samples of a batch apart, and survives a deep copy, saving and loading."""
    network = build(*settings, shape=(*X.shape[1:], 2))
    optimiser, x = torch.optim.Adam(network.parameters(), 0.01 if X.shape[2] < 200 else 0.002), torch.from_numpy(X / 10)
    losses = []
    while len(losses) < 200 and not (losses and losses[-1] < 0.35):
        optimiser.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(network(x), torch.from_numpy(y)))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.35
    assert all(parameter.grad is not None for parameter in network.head.parameters() if parameter.requires_grad)
    twin = copy.deepcopy(network).eval()
    with torch.no_grad():
        torch.testing.assert_close(
            torch.cat([twin(row[None]) for row in x[:5]]), network.eval()(x[:5]), atol=1e-4, rtol=1e-4
        )

    names = None if X.shape[1] != 3 else ["C3", "Cz", "C4"]
    results = train(*files(write_npz(X=X, y=y, sfreq=128, ch_names=names), *settings, "recipe.epochs=1", "out=run"))
    table, decoder = (
        pd.read_csv("run/predictions.csv"),
        load(Path("run", results["folds"][0]["checkpoint"]), allow_code=True),
    )
    np.testing.assert_allclose(decoder.predict_proba(X)[table.trial, 1], table.p_1, atol=1e-5)
    assert len(decoder.embed(X)) == len(X)


@pytest.mark.parametrize("setting", HEADS)
def test_every_head_keeps_the_contract(setting):
    assert_contract([setting], *planted(32, n_times=128))


@pytest.mark.parametrize("head", ["linear", "quantum"])
@pytest.mark.parametrize("backbone", BACKBONES)
def test_braindecodes_backbones_keep_it_too(backbone, head):
    assert_contract([f"model.backbone={backbone}", f"model.head.kind={head}"], *planted(16, n_times=480))


def test_the_authors_nine_qubit_model_keeps_it_too():
    assert_contract(["model=qeegnet_authors_9q"], *planted(8, 19, 260))
    assert build("model=qeegnet_authors_9q", shape=(22, 438, 4)).backbone.output_shape == (32, 115)
    with pytest.raises(InputError, match="at least 4 channels"):
        build("model=qeegnet_authors_9q", shape=(3, 438, 4))
    build("model=qeegnet_authors_9q", "model.head.projection=shared", shape=(4, 77, 4))


def test_with_a_linear_head_a_braindecode_model_is_itself():
    from braindecode.models import ShallowFBCSPNet

    ours = build(
        "model=eegnet",
        "model.backbone=shallowfbcspnet",
        "model.backbone_options={n_filters_time: 8, batch_norm: false}",
    )
    theirs, x = ShallowFBCSPNet(3, 2, 128, n_filters_time=8, batch_norm=False), torch.randn(2, 3, 128)
    theirs.load_state_dict({name.removeprefix("backbone.model."): value for name, value in ours.state_dict().items()})
    torch.testing.assert_close(ours.eval()(x), theirs.eval()(x))


def test_without_braindecode_only_its_backbones_fail(monkeypatch):
    monkeypatch.setitem(sys.modules, "braindecode.models", None)
    with pytest.raises(InputError, match=r'braindecode cannot be imported.*pip install ".\[braindecode\]"'):
        build("model=atcnet")
    assert build()(torch.randn(2, 3, 128)).shape == (2, 2)


@pytest.mark.parametrize("model", ["qeegnet", "qeegnet_9q", "qeegnet_strong", "qeegnet_amplitude"])
def test_controls_keep_the_backbone_and_bottleneck_and_change_one_thing(model):
    def sizes(module):
        return [tuple(parameter.shape) for parameter in module.parameters() if parameter.requires_grad]

    original, *others = (build(f"model={model}", f"model.head.control={name}") for name in ("none", *CONTROLS))
    unentangled, frozen, classical, bare = (network.head.circuit for network in others)
    assert all(
        sizes(n.backbone) + sizes(n.head.projection) == sizes(original.backbone) + sizes(original.head.projection)
        for n in others
    )
    layer = original.quantum_layer
    assert "CNOT" not in unentangled.circuit.gate_counts() and sizes(unentangled) == sizes(layer)
    assert frozen.circuit == layer.circuit and sizes(frozen) == sizes(bare) == []
    assert sum(size for (size,) in sizes(classical)) == max(layer.weight.numel(), layer.n_inputs)
    assert (torch.autograd.functional.jacobian(classical, torch.zeros(layer.n_inputs)) != 0).any(0).all()


def test_frozen_freezes_the_observables_angles_too():
    layer = build("model.head.readout=observable", "model.head.control=frozen").quantum_layer
    assert not layer.angles().requires_grad


def test_a_custom_heads_code_runs_only_when_it_is_allowed(cli, refused):
    results = train(*files(write_npz(), "model.head.code=own.py:Mean", "recipe.epochs=1", "out=run"))
    command = ["predict", Path("run", results["folds"][0]["checkpoint"]), "trials.npz", "--output", "p.csv"]
    Path("imported").unlink()
    Path("own.py").write_text(OWN + "\n")
    assert "--allow-code" in refused(*command) and not Path("imported").exists()
    assert cli(*command, "--allow-code").status == 0 and Path("imported").exists()
    Path("own.py").rename("moved.py")
    assert cli(*command, "model.head.code=moved.py:Mean").status == 0


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.head.code=own.py:missing", "cannot be imported"),
        ("model.head.code=torch.nn:Identity", "gives"),
        ("model.backbone=ATCNett", 'Did you mean "ATCNet"'),
        ("model.backbone_options={activation: os.system}", "no number, word or list"),
    ],
)
def test_a_faulty_model_is_explained(setting, message):
    with pytest.raises(InputError, match=message):
        build(setting)


def test_a_circuit_is_drawn_counted_analysed_and_exported(cli, refused, checkpoint):
    out = cli("circuit", "model=qeegnet", "--analyse", "--output", "c.svg").out
    assert "20 gates (12 RY, 8 CNOT), depth 11, 8 trainable angles" in out and "Expressibility" in out
    assert Path("c.svg").read_text().startswith("<?xml") and "depth 11" in cli("circuit", checkpoint).out
    assert cli("export", checkpoint, "--format", "qasm", "--output", "c.qasm").status == 0
    assert f"ry({load(checkpoint).quantum_layer.weight[1, 3].item():.9f}"[:-2] in Path("c.qasm").read_text()
    assert "no circuit" in refused("circuit", "model=eegnet")


@pytest.mark.parametrize(("n_times", "is_cut"), [(205, True), (256, True), (500, False), (1125, False), (4000, True)])
def test_atcnet_says_when_it_reads_only_a_trials_end_and_its_advice_mends_that(n_times, is_cut):
    def backbone(*words):
        return Network(Shape(3, n_times, 2, 250.0), compose(["model=atcnet", *words]).model).backbone

    def share_read(backbone):
        """By the gradient, with the attention taken out, since that passes on a blur of the whole trial."""
        model, x = backbone.model.eval(), torch.randn(1, 3, n_times, requires_grad=True)
        model.attention_blocks = torch.nn.ModuleList(torch.nn.Identity() for _ in model.attention_blocks)
        model(x)[0, 0].backward()
        return x.grad.ne(0).any(1).float().mean()

    plain = backbone()
    assert bool(plain.caveat) == is_cut == (share_read(plain) < 0.5)
    if is_cut:
        mended = backbone(plain.caveat.split("'")[1])
        assert mended.caveat is None and share_read(mended) > 0.95


def test_a_run_warns_once_of_an_atcnet_that_does_not_fit_its_trials(cli):
    small = ["data.simulation.n_subjects=1", "data.simulation.n_trials=12", "recipe.epochs=1", "report=false"]
    status, _, printed = cli("train", "model=atcnet", "data.resample=64", *small)
    assert status == 0 and printed.count("ATCNet reads mostly their last") == 1
