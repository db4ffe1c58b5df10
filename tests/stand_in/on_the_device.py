"""Tests that need the stand-in registered. `tests/test_accelerator.py` runs them in a process of their own."""

import copy
import gc
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import standin
import torch
from lightning.pytorch import Callback

import qeegnet
from qeegnet import InputError, compare, load, sweep, train
from qeegnet.fitting import network as fitting
from qeegnet.fitting.stages import Training
from qeegnet.models.settings import model_for
from qeegnet.quantum import QuantumLayer
from qeegnet.runs.settings import compose
from tests.recordings import TINY, noise

PRESETS = [path.stem for path in sorted((Path(qeegnet.__file__).parents[1] / "configs/model").glob("*.yaml"))]
NETWORKS = [name for name in PRESETS if model_for(compose([f"model={name}"]).model).learns_in_epochs]
ON_DEVICE = [*TINY, "device=standin"]


@pytest.fixture(autouse=True)
def _cards_are_opened_here(monkeypatch):
    """Which saves each run the seconds of another process."""
    monkeypatch.setattr("qeegnet.devices.opened_elsewhere", lambda gpus: list(map(qeegnet.devices.opened, gpus)))


def probabilities(results):
    return pd.read_csv(results.folder / "predictions.csv").filter(like="p_").to_numpy()


class CopiesInSteps(Callback):
    def __init__(self):
        self.copies = []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.before = standin.counts["to_host"]
        assert batch[0].device.type == module.device.type == "standin"

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.copies.append(standin.counts["to_host"] - self.before)


@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_gives_the_cpus_predictions_with_no_copy_to_the_host_in_a_step(name, monkeypatch):
    build = fitting.NetworkFitter.build

    def without_dropout(self):
        network = build(self)
        for layer in network.modules():
            for option in ("p", "dropout", "drop_prob"):
                if isinstance(getattr(layer, option, None), float):
                    setattr(layer, option, 0.0)
        return network

    monkeypatch.setattr(fitting.NetworkFitter, "build", without_dropout)
    settings = [*TINY, f"model={name}", "recipe.recombine=0", "recipe.batch_size=8", "recipe.epochs=1"]
    settings += ["data.tmin=0.5", "data.tmax=1"] * (
        name in ("hqtcn", "qlstm")
    )  # which run circuits at every step in time
    watcher = CopiesInSteps()
    found = train(*settings, "device=standin", callbacks=watcher)
    with qeegnet.plain_torch():
        expected = train(*settings, "device=cpu")
    assert found["folds"][0]["device"] == "standin" and watcher.copies and not any(watcher.copies)
    np.testing.assert_allclose(probabilities(found), probabilities(expected), atol=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        ["recipe.augment=[noise,time_shift,channel_dropout]", "recipe.class_weights=balanced"],
        ["model.head.shots=16", "model.head.depolarising=0.01", "model.head.n_qubits=2"],
        ["model.head.backend=default.qubit", "model.head.n_qubits=2"],
        ["recipe.precision=bf16-mixed"],
        ["transfer.pretrain=true", "transfer.pretrain_epochs=1", "split=cross_session", "model=qeegnet_plus"],
    ],
    ids=lambda settings: settings[0],
)
def test_other_ways_to_train_run_there(settings):
    assert train(*ON_DEVICE, *settings, "report=true")["complete"]


def test_the_devices_memory_is_flat_over_ten_folds(monkeypatch):
    held, fit = [], fitting.NetworkFitter.fit
    monkeypatch.setattr(fitting.NetworkFitter, "fit", lambda *given: held.append(standin.allocated()) or fit(*given))
    gc.disable()
    try:
        train(*ON_DEVICE, "recipe.epochs=1", "split=kfold", "split.n_folds=10", "jobs=1", "model=qeegnet_plus")
    finally:
        gc.enable()
    assert len(held) == 10 and len(set(held)) == 1


def test_a_resumed_fold_equals_an_unbroken_one_on_the_second_card(monkeypatch):
    settings = [*TINY, "device=standin:1", "recipe.epochs=5"]
    whole, end_epoch = train(*settings), Training.end_epoch

    def stop_after_two(self, optimiser):
        end_epoch(self, optimiser)
        if len(self.state.history) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(fitting, "_SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(fitting, "_SHARE_FOR_SAVING", 1e9)
    monkeypatch.setattr(Training, "end_epoch", stop_after_two)
    with pytest.raises(KeyboardInterrupt):
        train(*settings, "out=run")
    assert "standin" in torch.load(next(Path("run").rglob("last.ckpt")))["training"]["random_states"]
    np.testing.assert_array_equal(probabilities(train(*settings, "out=run")), probabilities(whole))


def test_a_comparison_puts_each_model_where_the_rule_says(caplog):
    caplog.set_level("INFO", "qeegnet")
    found = compare(["eegnet", "shallow_fbcsp", "tangent_lr"], *TINY, "jobs=1")
    devices = {path.parent.name: json.loads(path.read_text())["device"] for path in found.folder.glob("*/results.json")}
    assert devices == {"eegnet": "cpu", "shallow_fbcsp": "standin", "tangent_lr": "cpu", "majority": "cpu"}
    assert "shallow_fbcsp takes standin, as our CPU kernels" in caplog.text and "add device=cpu" in caplog.text


def test_a_sweep_runs_there():
    found = sweep({"space": {"recipe.lr": [0.001, 0.01]}}, *ON_DEVICE, "jobs=1", trials=2)
    folds = [json.loads(path.read_text()) for path in found.folder.rglob("result.json")]
    assert [fold["device"] for fold in folds] == ["standin"] * 2


def test_a_checkpoint_predicts_and_streams_there_as_on_the_cpu():
    path = next(train(*ON_DEVICE, "model=qeegnet_plus", "data.causal=true").folder.rglob("best.ckpt"))
    there, here = load(path, device="standin"), load(path)
    signal, before = noise(len(here.ch_names), 2000), standin.counts["operations"]
    streamed = [one.stream(1).push(signal) for one in (there, here)]
    assert standin.counts["operations"] > before and len(streamed[0]) > 3
    np.testing.assert_allclose(*([one.probabilities for one in found] for found in streamed), atol=1e-4)
    trials = noise(5, len(here.ch_names), 624)
    np.testing.assert_allclose(there.predict_proba(trials), here.predict_proba(trials), atol=1e-4)


def test_qeegnet_plus_uses_only_deterministic_operations():
    torch.use_deterministic_algorithms(True)
    try:
        assert train(*ON_DEVICE, "model=qeegnet_plus")["complete"]
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("n_qubits", [4, 6])
def test_tf32_moves_neither_a_circuits_outputs_nor_its_gradients(n_qubits, monkeypatch):
    run = standin._run

    def with_tf32(operation, *args, **kwargs):
        if operation.__name__.partition(".")[0] in ("mm", "bmm", "addmm"):
            is_single = [x.dtype == torch.float32 for x in args]
            args = [standin.OnDevice(x.held.half().float()) if s else x for x, s in zip(args, is_single, strict=True)]
        return run(operation, *args, **kwargs)

    def results(layer, inputs):
        outputs = layer(inputs)
        assert outputs.dtype == torch.float32
        return [x.cpu() for x in (outputs, *torch.autograd.grad(outputs.sum(), list(layer.parameters())))]

    layer, inputs = QuantumLayer(n_qubits=n_qubits), torch.randn(8, n_qubits)
    expected = results(layer, inputs)
    monkeypatch.setattr(standin, "_run", with_tf32)
    torch.set_float32_matmul_precision("high")
    try:
        found = results(copy.deepcopy(layer).to("standin"), inputs.to("standin"))
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_a_device_that_only_this_process_knows_gets_its_folds_here(monkeypatch, caplog):
    monkeypatch.undo()
    monkeypatch.setenv("TORCH_DEVICE_BACKEND_AUTOLOAD", "0")
    results = train(*ON_DEVICE, "split=loso", "jobs=2", out=os.environ["QEEGNET_CACHE"] + "/run")
    assert results["complete"] and "the folds run here" in caplog.text


def test_full_cards_get_no_work(monkeypatch, caplog):
    monkeypatch.setattr(standin, "FREE", [0.1 * 2**30] * 2)
    with pytest.raises(InputError, match="standin:0 .it is full"):
        train(*ON_DEVICE)
    assert train(*TINY, "recipe.precision=bf16-mixed")["device"] == "cpu" and "No GPU is used" in caplog.text


def test_doctor_checks_the_card(cli, monkeypatch):
    monkeypatch.setattr(standin, "FREE", standin.FREE[:1])
    status, out, err = cli("doctor")
    assert status == 0 and "standin:0" in out, err
