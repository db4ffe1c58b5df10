"""Every command from Python."""

import json
import pickle
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import qeegnet
from qeegnet import EEGDataModule, EEGModule, InputError, RunError, load
from qeegnet.runs.settings import compose
from tests.recordings import CHANNELS, TINY, files, planted, write_npz


def test_keywords_are_shaped_as_a_file_and_overrule_words():
    words = ["data=files", "data.path=a", "data.band=[4,38]", "data.events={1: left}", "seeds=0,1", "recipe.lr=0.01"]
    data = {"preset": "files", "path": Path("a"), "band": (4, np.int64(38)), "events": {1: "left"}}
    assert compose(["recipe.lr=5"], data=data, seeds=range(2), **{"recipe.lr": np.float64(0.01)}) == compose(words)
    with pytest.raises(InputError, match='Did you mean "recipe.epochs"'):
        qeegnet.train(epochs=3)


def test_results_remain_their_file_and_show_as_a_table(capsys, monkeypatch):
    monkeypatch.setattr("qeegnet.reporting.model_figures.find_spec", lambda name: None)  # UMAP compiles for long
    write_npz(subject=np.repeat(["<b>", "2"], 20))
    results = qeegnet.train(
        "split=loso", data={"preset": "files", "path": "trials.npz"}, recipe={"epochs": 2}, out="run"
    )
    stored, frame = json.loads(Path("run/results.json").read_text()), results.to_frame()
    assert results == stored == yaml.safe_load(yaml.safe_dump(results)) == pickle.loads(pickle.dumps(results))
    assert frame.accuracy.tolist() == [fold["test"]["accuracy"] for fold in stored["folds"]]
    assert f"{frame.accuracy.mean():.3f}" in repr(results) and "subject-&lt;b&gt;" in results._repr_html_()
    assert "[2/2] subject-" in capsys.readouterr().err
    page = qeegnet.report(results)
    assert Path(page) == Path("run/report.html") and "multiply-adds" in page._repr_html_()
    qeegnet.train(*TINY, progress=False)
    assert not capsys.readouterr().err


def test_a_failed_run_still_gives_what_finished():
    with pytest.raises(RunError) as raised:
        qeegnet.train(*TINY, "recipe=paper", "recipe.lr=1e30", "recipe.epochs=50")
    assert not raised.value.outcome["complete"] and "1 fold did not finish" in repr(raised.value.outcome)


def test_prepare_gives_the_trials_in_microvolts_with_their_labels():
    X, y = planted()
    trials = qeegnet.prepare(
        data={"preset": "files", "path": write_npz(subject=np.repeat([7, 8], 20)), "keep": ["C4", "C3"]}
    )
    np.testing.assert_array_equal(trials.X, X[:, [0, 2]])
    assert trials.y.tolist() == np.array(["rest", "move"])[y].tolist() and len(trials) == 40
    assert (trials.ch_names, trials.sfreq, trials.metadata.subject.tolist()) == (
        ["C3", "C4"],
        64,
        ["7"] * 20 + ["8"] * 20,
    )
    assert "40 trials of 2 channels x 64 samples at 64 Hz" in repr(trials) and "<td>10</td>" in trials._repr_html_()


def test_compare_takes_presets_settings_and_own_networks():
    def linear(n_chans, n_times, n_outputs):
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(n_chans * n_times, n_outputs))

    models = {"wide": {"model": {"head": {"n_qubits": 5}}}, "mine": linear, "riemann": "tangent_lr"}
    comparison = qeegnet.compare(
        models, *TINY, "model.head.n_layers=1", split="loso", jobs=1, compare={"metric": "auroc"}, out="c"
    )
    frame, wide = comparison.to_frame(), json.loads(Path("c/wide/results.json").read_text())
    assert comparison == json.loads(Path("c/comparison.json").read_text()) and comparison["metric"] == "auroc"
    assert frame.index.tolist() == [*models, "majority"] and frame.n_parameters["mine"] == 10 * 312 * 2 + 2
    assert frame.auroc["wide"] == wide["summary"]["auroc"]["mean"]
    assert wide["settings"]["model"]["head"].items() >= {"n_qubits": 5, "n_layers": 1}.items()
    assert "mine is not distinguishable from wide" in comparison._repr_html_()


def test_a_sweep_may_be_a_dictionary_and_choose_among_objects():
    space = {
        "recipe.optimiser": ["AdamW", torch.optim.SGD],
        "data.band": [[4, 20]],
        "recipe.lr": {"low": 0.01, "high": 0.01, "step": 1},
    }
    found = qeegnet.sweep(
        {"space": space}, *files(write_npz()), sweep={"sampler": "grid"}, recipe={"epochs": 9}, jobs=1, out="s"
    )
    frame = found.to_frame()
    assert (
        sorted(frame["recipe.optimiser"]) == ["AdamW", "torch.optim.sgd:SGD"]
        and frame.value.max() == found["best"]["value"]
    )
    assert "is best" in repr(found)
    assert qeegnet.train("--config", found.folder / "best.yaml")["settings"]["data"]["band"] == [4, 20]


def test_reproduce_takes_keywords_for_one_part():
    study = qeegnet.reproduce("vqc", *TINY, only="forest", data="simulated", jobs=1, out="s", model={"n_trees": 3},
                              forest={"model": {"vqc": {"iterations": 1, "optimizer": "spsa"}}})  # fmt: skip
    assert list(study) == ["forest"] and ("forest", "vqc") in study.to_frame().index
    assert json.loads(Path("s/forest/vqc/results.json").read_text())["settings"]["model"]["vqc"]["optimiser"] == "spsa"


def test_a_decoder_gives_its_network_and_window_and_exports(checkpoint, small_run):
    decoder, recording = load(checkpoint), small_run / "simulated_raw.fif"
    trials = decoder.preprocess(recording)
    with torch.no_grad():
        found = decoder.network(torch.from_numpy(trials)).softmax(1)
    np.testing.assert_allclose(found, decoder.predict_proba(recording), atol=1e-6)
    assert decoder.window == pytest.approx((0.5, 0.5 + 312 / 125))
    decoder.export("model.onnx")
    decoder.export("circuit.txt", "qasm")
    (exported,) = onnxruntime.InferenceSession("model.onnx").run(None, {"trials": trials})
    np.testing.assert_allclose(exported, decoder.classify(trials), atol=1e-5)
    assert Path("circuit.txt").read_text().startswith("OPENQASM")
    with pytest.raises(InputError, match='format="onnx"'):
        decoder.export("model.bin")
    with pytest.raises(InputError, match="each of its `members`"):
        _ = load(small_run).network


def test_train_runs_the_public_classes_with_the_users_callbacks_and_logger():
    class Watch(Callback):
        def __init__(self):
            self.kinds, self.losses = set(), []

        def on_train_epoch_end(self, trainer, module):
            self.kinds.add((type(module), type(trainer.datamodule)))
            self.losses.append(trainer.callback_metrics["train_loss"].item())

    watch, settings = Watch(), files(write_npz(), "split=kfold", "split.n_folds=2", "recipe.epochs=10")
    callbacks = [watch, LearningRateMonitor("epoch"), ModelCheckpoint(monitor="val_loss", dirpath="kept")]
    results = qeegnet.train(*settings, callbacks=callbacks, logger=CSVLogger(".", "", ""), out="run")
    qeegnet.train(*settings, out="unwatched")
    tables = [pd.read_csv(f"{name}/predictions.csv") for name in ("run", "unwatched")]
    pd.testing.assert_frame_equal(*tables, atol=1e-6, rtol=0)  # the direct path rounds in its own way
    curves = [pd.read_csv(f"run/folds/fold-{i}_seed-0/metrics.csv").train_loss for i in (1, 2)]
    assert watch.kinds == {(EEGModule, EEGDataModule)} and watch.losses == pytest.approx([*curves[0], *curves[1]])

    logged = pd.read_csv("metrics.csv")
    second = logged.dropna(subset="fold-2_seed-0/train_loss")
    assert second.epoch.tolist() == second.step.tolist() == list(range(10))
    assert second["fold-2_seed-0/train_loss"].tolist() == pytest.approx(curves[1].tolist())
    assert logged["fold-2_seed-0/test_accuracy"].dropna().item() == results["folds"][1]["test"]["accuracy"]
    assert yaml.safe_load(Path("hparams.yaml").read_text())["recipe"]["epochs"] == 10
    assert [load(path).ch_names for path in Path("kept").iterdir()] == [CHANNELS] * 2


def test_early_stopping_starts_anew_in_each_fold_and_ends_it(caplog):
    stopper = EarlyStopping("val_loss", min_delta=9, patience=2)
    results = qeegnet.train(*files(write_npz(), "split=kfold", "split.n_folds=2"), callbacks=stopper)
    assert [(fold["epoch"], fold["refitted"]) for fold in results["folds"]] == [(3, False)] * 2
    assert "so there is no refit" in caplog.text


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jobs": 2}, "run here"),
        ({"model": "tangent_lr"}, "No Trainer fits"),
        ({"callbacks": EarlyStopping}, "instances"),
    ],
)
def test_callbacks_that_could_not_run_are_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        qeegnet.train(**{"callbacks": [Callback()]} | keywords)
