"""Runs, comparisons, reports and exports of networks with circuits in any place."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from qeegnet import EEGModule, InputError, compare, load, report, train
from qeegnet.quantum import find_circuits
from qeegnet.stored import upgrade
from tests.recordings import TINY, noise

DATA = [
    "data.simulation.n_subjects=2",
    "data.simulation.n_trials=8",
    "data.channels=[C3,Cz,C4]",
    "recipe.epochs=2",
    "jobs=1",
]
QUICK = [*DATA, "report=false"]
X = noise(4, 3, 625)
NETS = """
import pennylane as qml, torch
from torch import nn
from qeegnet.quantum import QuantumLayer

@qml.qnode(qml.device("default.qubit", wires=2))
def pair(inputs, weights):
    qml.AngleEmbedding(inputs, range(2))
    qml.BasicEntanglerLayers(weights, range(2))
    return [qml.expval(qml.Z(0)), qml.expval(qml.Z(1))]

class Two(nn.Module):
    def __init__(self, n_chans):
        super().__init__()
        self.first, self.mix = QuantumLayer(n_chans), nn.Linear(n_chans, 2)
        self.second, self.out = qml.qnn.TorchLayer(pair, {"weights": (1, 2)}), nn.Linear(2, 2)
    def forward(self, x):
        return self.out(self.second(self.mix(self.first(x[..., :5].mT).mean(1))))

class Bare(Two):
    def forward(self, x):
        return torch.stack(pair(super().forward(x), torch.ones(1, 2)), 1).float()

class Head(nn.Module):
    def __init__(self, n_outputs, sfreq, length, width=2):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(length, width), QuantumLayer(width), nn.Linear(width, n_outputs))
    def forward(self, maps):
        return self.layers(maps).mean(1)

class Plain(nn.Module):
    def __init__(self, rows, columns, classes):
        super().__init__()
        self.out = nn.Linear(rows * columns, classes)
    def forward(self, maps):
        return self.out(maps.flatten(1))
"""


@pytest.fixture(autouse=True)
def _nets():
    Path("nets.py").write_text(NETS)


def checkpoint(*words):
    return train(*QUICK, *words).to_frame().checkpoint[0]


def test_a_users_network_gets_the_verdict_the_drawings_and_the_exports_of_both_circuits(cli, caplog):
    found = compare(["nets.py:Two"], *DATA, "split=loso", "out=c", controls=True)
    assert "TorchLayer runs on qeegnet's engines" in caplog.text and found["replaced"] == {"Two": ["first", "second"]}
    assert "circuits of Two (first, second)" in found["verdicts"][0]
    census = {name: json.loads(Path(f"c/{name}/results.json").read_text())["circuits"] for name in found["models"]}
    assert [(one["name"], one["rows"]) for one in census["Two"]["circuits"]] == [("first", 5), ("second", 1)]
    assert census["Two-classical"]["circuits"] == census["Two-no_circuit"]["circuits"] == []
    assert {"Two_circuit_first.svg", "Two_circuit_second.svg"} <= {path.name for path in Path("c/figures").iterdir()}

    best = "c/Two/folds/subject-1_seed-0/best.ckpt"
    drawn = cli("circuit", best, "--output", "d.svg", "--analyse")
    assert drawn.out.count("With its trained angles, on 16 test") == 2 and Path("d.second.svg").exists()
    assert cli("export", best, "--output", "e.qasm", "--allow-code").status == 0
    assert [path.read_text().count("qreg q[3]") for path in sorted(Path().glob("e.*"))] == [1, 0]
    exact, noisy = (load(best, allow_code=True, **noise) for noise in ({}, {"depolarising": 0.3}))
    assert [layer.settings.depolarising for layer in find_circuits(noisy.network).values()] == [0.3, 0.3]
    assert np.abs(exact.predict_proba(X) - noisy.predict_proba(X)).max() > 1e-3


def test_controls_reach_the_backbone_and_the_head_or_only_the_circuits_that_are_named():
    model = {"both": {"model": {"backbone": "quanvnet"}}}
    for only, kept in ((True, []), (["quanv"], ["head.circuit"])):
        found = compare(model, *QUICK, "recipe.epochs=1", controls=only)
        network = load(found.folder / "both-no_circuit").network
        assert list(find_circuits(network)) == kept
    assert "keep head.circuit in place" in found["verdicts"][-1]


def test_a_bare_qnode_blocks_the_verdict_and_the_noise():
    found = compare(["nets.py:Bare"], *DATA, "out=c", controls=True)
    assert list(found["models"]) == ["Bare", "majority"] and "the QNode pair is no layer" in found["verdicts"][0]
    assert "no verdict on the circuits of Bare" in Path("c/report.html").read_text()
    with pytest.raises(InputError, match="the QNode pair"):
        train(*QUICK, "model=nets.py:Bare", "model.circuits.shots=5")
    with pytest.raises(InputError, match="the QNode pair"):
        load("c/Bare", allow_code=True).export("e.qasm")


def test_a_module_head_is_built_by_name_and_its_circuit_gets_the_heads_noise():
    path = checkpoint("model.head=nets.py:Head", "model.head.options={width: 3}", "model.head.depolarising=0.3")
    layer = load(path, allow_code=True).quantum_layer
    assert (layer.n_qubits, layer.settings.depolarising) == (3, 0.3)
    content = torch.load(path) | {"format": 1}  # whose module heads got no noise
    assert upgrade.checkpoint(content)["model"]["head"]["depolarising"] == 0


@pytest.mark.parametrize(
    "words",
    [
        "model=eegnet model.circuits.shots=5",
        "model=eegnet model.head.shots=5",
        "model=eegnet recipe.circuit_lr=0.1",
        "model=quanvnet model.head.depolarising=0.1",
        "model.head=nets.py:Plain model.head.shots=5",
        "model.head=nets.py:Plain model.circuits.control=frozen",
        "model=tangent_lr model.circuits.shots=5",
        "model=quanvnet model.circuits.control=classical model.circuits.shots=5",
    ],
)
def test_a_setting_that_reaches_no_circuit_is_refused(words):
    with pytest.raises(InputError, match=words.split()[-1].partition("=")[0] + " has no effect"):
        train(*QUICK, *words.split())


def test_the_vqc_takes_the_settings_for_every_circuit():
    assert (
        load(checkpoint("model=vqc", "model.vqc.iterations=1", "model.circuits.shots=9")).quantum_layer.settings.shots
        == 9
    )


def test_the_angles_alone_learn_at_the_circuits_rate():
    results = train(*QUICK, "model=quanvnet", "recipe.lr=1e-9", "recipe.circuit_lr=0.1", "seeds=[3]")
    torch.manual_seed(3)
    start = EEGModule(model="quanvnet", n_chans=3, n_times=results["data"]["n_times"], n_outputs=2).network
    trained = load(results.folder).network
    moved = [
        name
        for name, value in trained.backbone.named_parameters("backbone")
        if (value - start.get_parameter(name)).abs().max() > 1e-4
    ]
    assert moved == ["backbone.module.quanv.circuit.weight"]


@pytest.mark.parametrize(
    "preset", ["quanvnet", "hqtcn", *(pytest.param(name, marks=pytest.mark.slow) for name in ("qlstm", "qattention"))]
)
@pytest.mark.skipif(torch.__version__ < "2.9", reason="an older exporter writes these wrongly, which we refuse")
def test_a_preset_fits_any_size_and_its_onnx_predicts_alike(preset):
    runtime = pytest.importorskip("onnxruntime")
    assert EEGModule(model=preset, n_chans=1, n_times=77, n_outputs=5)(torch.randn(2, 1, 77)).shape == (2, 5)
    decoder = load(checkpoint(f"model={preset}", "data.tmax=1.2", "model.backbone_options={n_qubits: 4}"))
    decoder.export("m.onnx")
    trials = noise(5, 3, decoder.network.shape.n_times).astype(np.float32)
    (exported,) = runtime.InferenceSession("m.onnx").run(None, {"trials": trials})
    np.testing.assert_allclose(exported, decoder.classify(trials), atol=1e-4)


@pytest.mark.parametrize("control", ["none", "no_entanglement", "frozen"])
def test_the_full_report_says_what_the_circuit_learnt(control):
    results = train(*DATA, f"model.head.control={control}")
    found = json.loads(next(results.folder.rglob("circuits.json")).read_text())["circuits"]["head.circuit"]
    assert (found["entanglement"] < 1e-4) == (control == "no_entanglement")
    assert (found["moved"]["most"] == 0) == (found["gradients"] == []) == (control == "frozen")
    assert max(found["linear_r2"], 0.9) < found["surrogate_r2"] + 1e-3 and found["same_decisions"] > 0.8
    if control == "none":
        page = Path(report(results)).read_text()
        assert "What the circuit of qeegnet learnt" in page and "could not" not in page


def test_both_paths_record_the_same_gradients():
    from lightning.pytorch import Callback

    runs = [train(*DATA, callbacks=callbacks).folder for callbacks in (None, [Callback()])]
    direct, under_trainer = (json.loads(next(run.rglob("circuits.json")).read_text())["circuits"] for run in runs)
    np.testing.assert_allclose(direct["head.circuit"]["gradients"], under_trainer["head.circuit"]["gradients"], 1e-2)


class Counting(torch.nn.Module):
    def __init__(self, n_chans):
        super().__init__()
        self.convolution = torch.nn.Conv1d(n_chans, 4, 5, 8)

    def forward(self, x):
        return self.convolution(x).reshape(len(x), 4, -1)


@pytest.mark.skipif(torch.__version__ < "2.9", reason="an older exporter fixes the batch, which we refuse")
def test_the_onnx_of_a_module_that_calls_len_takes_any_batch():
    onnx = pytest.importorskip("onnx")
    train(*TINY, model={"backbone": Counting}, out="counting")
    load("counting/folds/holdout_seed-0/best.ckpt", backbone=Counting).export("m.onnx")
    assert onnx.load("m.onnx").graph.input[0].type.tensor_type.shape.dim[0].dim_param == "batch"


@pytest.mark.skipif(torch.__version__ >= "2.7", reason="the fault is torch 2.6's")
def test_a_graph_that_the_exporter_gets_wrong_is_refused():
    decoder = load(checkpoint("model=quanvnet", "data.tmax=1.2", "model.backbone_options={n_qubits: 4}"))
    with pytest.raises(InputError, match="wrongly as ONNX"):
        decoder.export("m.onnx")
