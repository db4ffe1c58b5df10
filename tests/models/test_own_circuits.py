"""The user's circuit as a head, through the commands."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pennylane as qml
import pytest
import torch
from lightning.pytorch import Trainer
from qiskit import qasm3
from qiskit.circuit import library

from qeegnet import EEGDataModule, EEGModule, InputError, compare, load, train
from qeegnet.models import QEEGNet
from qeegnet.quantum import TorchLayer
from tests.recordings import files, planted, write_npz

OWN = """
import functools, pathlib, pennylane as qml, torch
from blocks import pool
pathlib.Path("imported").touch()

def qcnn(inputs, conv, pooling):
    from late import SCALE
    qml.AngleEmbedding(SCALE * torch.atan(inputs), range(6), "Y")
    for wire in (0, 2, 4):
        qml.IsingXX(conv[wire // 2], [wire, wire + 1])
        pool(pooling, wire, wire + 1)
    return [qml.expval(qml.Z(1)), qml.expval(qml.X(3)), qml.probs([5])]
qcnn.weight_shapes = {"conv": 3, "pooling": 3}

def plain(inputs, weights, flip=False):
    qml.AngleEmbedding(inputs, range(4))
    qml.BasicEntanglerLayers(weights, range(4))
    if flip:
        qml.X(0)
    return [qml.expval(qml.Z(i)) for i in range(4)]

node = qml.QNode(plain, qml.device("default.mixed", wires=4))
flipped = functools.partial(plain, flip=True)
flipped_node = functools.partial(node, flip=True)
damped = qml.noise.insert(node, qml.AmplitudeDamping, 1.0, position="end")
one_shot = qml.set_shots(qml.QNode(plain, qml.device("default.qubit", wires=4)), 1)

def branching(inputs, weights):
    qml.RY(weights[0, 0] if inputs[1] > 0 else inputs[0], 0)
    return qml.expval(qml.Z(0))

def misspelt(inputs, weights):
    qml.AmplitudeEmbedding(inputs, range(3), normalize=True)
    qml.RY(wieghts[0, 0], 0)

def unnormalised(inputs, weights):
    qml.AmplitudeEmbedding(inputs, range(3))

def shapeless(inputs, first, second):
    pass

def mixing(inputs, weights):
    return plain(inputs / inputs.norm(), weights)

def silent(inputs, weights):
    plain(inputs, weights)
"""
QUICK = ("recipe.epochs=1", "out=run")


@pytest.fixture(autouse=True)
def _own_code():
    Path("mine").mkdir()
    Path("mine/own.py").write_text(OWN)
    Path("mine/late.py").write_text("SCALE = 2")
    Path("mine/blocks.py").write_text(
        "import pennylane as qml\ndef pool(w, source, target): qml.cond(qml.measure(source), qml.U3)(*w, target)"
    )


def head(name, **options):
    return QEEGNet(3, 64, 2, code=f"mine/own.py:{name}", **options).quantum_layer


@pytest.mark.slow
def test_a_qcnn_gets_four_controls_and_its_picture_in_the_report():
    settings = files(write_npz(), "model.head.code=mine/own.py:qcnn", "report=true", *QUICK)
    found = compare(["eegnet", "qeegnet"], *settings, controls=True)
    assert [name.partition("-")[2] for name in found["controls"]["qeegnet"]] == [
        *("no_entanglement", "frozen", "classical", "no_circuit")
    ]
    counts = {
        name: load(f"run/{name}").quantum_layer.circuit.gate_counts() for name in ("qeegnet", "qeegnet-no_entanglement")
    }
    assert counts == {"qeegnet": {"RY": 6, "RXX": 3, "C(U3)": 3}, "qeegnet-no_entanglement": {"RY": 6}}
    assert "The circuit qcnn." in Path("run/report.html").read_text() and load("run/eegnet").quantum_layer is None


def test_its_checkpoint_needs_no_code_to_predict_draw_export_or_go_on(cli):
    X = planted()[0]
    printed = cli("train", *files(write_npz(), "model.head.code=mine/own.py:qcnn", *QUICK)).out
    shutil.rmtree("mine")
    Path("imported").unlink()
    checkpoint, table = next(Path("run").rglob("best.ckpt")), pd.read_csv("run/predictions.csv")
    decoder = load(checkpoint)
    decoder.save("again.ckpt")
    for model in (decoder, load("again.ckpt", backend="default.qubit")):
        np.testing.assert_allclose(model.predict_proba(X)[table.trial, 1], table.iloc[:, -1], atol=1e-5)

    drawn = cli("circuit", checkpoint, "--analyse").out
    assert "RY(2*atan(x5))" in drawn and "6 trainable angles" in drawn and "Expressibility" in drawn
    assert cli("export", checkpoint, "--format", "qasm", "--output", "c.qasm").status == 0
    decoder.export("model.onnx")
    (exported,) = onnxruntime.InferenceSession("model.onnx").run(None, {"trials": X[:5]})
    np.testing.assert_allclose(exported, decoder.predict_proba(X[:5]), atol=1e-5)

    assert train(*files(write_npz("new.npz", seed=1), f"init_from={checkpoint}", "recipe.epochs=1"))["complete"]
    assert EEGModule.load_from_checkpoint(checkpoint).network.quantum_layer.name == "qcnn"
    assert "--allow-code" not in printed and not Path("imported").exists()


@pytest.mark.parametrize("kind", ["TorchLayer", "PennyLane's TorchLayer", "Qiskit", "OpenQASM"])
def test_an_object_or_a_file_trains_under_any_trainer_and_loads_by_itself(kind):
    def circuit(inputs, a, b):
        qml.AmplitudeEmbedding(inputs, range(3), normalize=True)
        qml.CRY(a, [0, 1])
        return qml.expval(qml.Z(1)), qml.expval(b[0] * qml.Z(0))

    code = library.zz_feature_map(3).compose(library.real_amplitudes(3))
    if kind == "OpenQASM":
        Path("c.qasm").write_text(qasm3.dumps(code))
        code = "c.qasm"
    elif kind != "Qiskit":
        build = TorchLayer if kind == "TorchLayer" else qml.qnn.TorchLayer
        code = build(qml.QNode(circuit, qml.device("default.qubit")), {"a": 1, "b": 2}, torch.nn.init.ones_)
    X, y = planted()
    module, trainer = EEGModule(model={"head": code}), Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=EEGDataModule.from_arrays(X, y, sfreq=128))
    trainer.save_checkpoint("a.ckpt")
    layer = load("a.ckpt").quantum_layer
    assert (layer.n_inputs, len(layer.weight)) == ((8, 3) if "Torch" in kind else (3, 12))
    assert torch.load("a.ckpt", weights_only=True)["circuit"]["name"] in ("circuit", "c", "ZZFeatureMap")
    assert "Torch" not in kind or torch.allclose(layer.weight, torch.ones(3), atol=0.1)


@torch.no_grad()
def test_partial_arguments_transforms_and_shots_are_kept(caplog):
    x, layers = (
        torch.randn(5, 4),
        {name: head(name) for name in ("plain", "flipped", "flipped_node", "damped", "one_shot")},
    )
    for layer in layers.values():
        layer.load_state_dict(layers["plain"].state_dict())
    found = {name: layer(x) for name, layer in layers.items()}
    torch.testing.assert_close(
        [found["flipped"], found["flipped_node"]], [found["plain"] * torch.tensor([-1, 1, 1, 1])] * 2
    )
    torch.testing.assert_close([found["damped"], found["one_shot"].abs()], [torch.ones(5, 4)] * 2)
    notes = [record.message for record in caplog.records if "as written" in record.message]
    assert len(notes) == 2 and "transform insert" in notes[0] and "1 shots" in notes[1]


def test_gates_that_depend_on_the_data_run_sample_by_sample(refused, cli, caplog):
    layer, x = head("branching"), torch.tensor([[0.5, 1, 0, 0], [0.5, -1, 0, 0]])
    torch.testing.assert_close(layer(x)[:, 0], torch.stack([layer.weight[0, 0], x[1, 0]]).cos())
    settings = files(write_npz(), "model.head.code=mine/own.py:branching", "model.head.projection=dense", *QUICK)
    assert cli("train", *settings).status == 0 and caplog.text.count("depend on the data (own.py, line 29)") == 1
    assert "--allow-code" in refused("predict", "run", "trials.npz", "--output", "p.csv")
    assert "ONNX cannot hold" in refused("export", "run", "--format", "onnx", "--output", "m.onnx", "--allow-code")
    with pytest.raises(InputError, match=r"need a compiled circuit.*own.py, line \d+"):
        head("branching", damping=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["misspelt"], "own.py, line 34: name 'wieghts' is not defined (NameError)"),
        (["unnormalised"], "own.py, line 37: The state must be a vector of norm 1.0"),
        (["shapeless"], 'shapeless.weight_shapes = {"first": (2, 4), "second": (2, 4)}'),
        (["mixing"], "inputs[..., i]"),
        (["silent"], "must return measurements"),
        (["plain", "model.head.ansatz=strong"], "model.head.ansatz describes a built-in circuit"),
        (["plain", "model=qeegnet_reupload"], "model.head.reupload describes a built-in circuit"),
        (["torch"], "no circuit or torch module"),
    ],
)
def test_a_fault_is_explained_before_training(refused, settings, message):
    assert message in refused("train", *files(write_npz(), f"model.head.code=mine/own.py:{settings[0]}", *settings[1:]))


def test_a_fault_in_a_neighbour_names_that_file_and_an_edit_of_it_is_seen():
    Path("mine/blocks.py").write_text("def pool(w, source, target):\n    pass\nthis is no Python")
    with pytest.raises(InputError, match="blocks.py, line 3: invalid syntax"):
        head("qcnn")
    for gate in ("CZ", "SWAP"):
        Path("mine/blocks.py").write_text(f"import pennylane as qml\ndef pool(w, *wires): qml.{gate}(wires)")
        assert gate in head("qcnn").circuit.gate_counts()


def test_a_head_and_a_checkpoint_of_the_first_release_predict_as_they_did():
    folder = Path(__file__).parents[1] / "fixtures/own_head_1"
    expected = json.loads((folder / "expected.json").read_text())
    decoder = load(folder / "best.ckpt", code=f"{folder / 'head.py'}:ising")
    X = np.random.default_rng(0).normal(0, 10, (4, 3, 64)).astype(np.float32)
    np.testing.assert_allclose(decoder.predict_proba(X)[:, 0], expected, atol=1e-6)
    assert decoder.quantum_layer.circuit is not None


def test_a_checkpoint_of_the_first_release_runs_the_bare_function_that_it_was_trained_on(caplog):
    train(*files(write_npz(), "model.head.code=mine/own.py:plain", *QUICK))
    content, X = torch.load(next(Path("run").rglob("best.ckpt"))), planted()[0][:4]
    content["model"]["head"]["code"] = f"{Path('mine/own.py').absolute()}:damped"
    torch.save({key: content[key] for key in content.keys() - {"code", "circuit", "probe"}} | {"format": 1}, "old.ckpt")
    found = load("old.ckpt", allow_code=True).predict_proba(X)
    np.testing.assert_allclose(found, load("run").predict_proba(X), atol=1e-6)
    assert "bare function of damped" in caplog.text
