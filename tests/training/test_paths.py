"""`model=qeegnet_plus` wherever a network goes."""

import itertools
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from qeegnet import EEGDataModule, EEGModule, InputError, compare, load, train
from qeegnet.fitting.stages import Training
from qeegnet.models.paths.covariance import CovariancePath
from qeegnet.models.paths.linear_path import group_sparse_regression, trial_shares
from qeegnet.models.paths.mixing import likeliest_weights
from qeegnet.models.paths.network import Unseen
from qeegnet.models.settings import model_for
from qeegnet.models.shape import Shape
from qeegnet.runs.settings import compose
from qeegnet.training import path_examples
from tests.models.test_paths import flicker
from tests.recordings import files, write_npz
from tests.training.test_lightning import run_on_loopback, trainer

X, Y = flicker(120, 64)
X = X.astype(np.float32)
NEW, NEW_Y = flicker(60, 64, seed=1)


def plus(*settings, **arrays):
    write_npz(**{"X": X, "y": Y, "ch_names": None, "subject": np.arange(120) // 60} | arrays)
    return files("trials.npz", "model=qeegnet_plus", "recipe.epochs=4", *settings)


def best(results):
    return results.folder / results["folds"][0]["checkpoint"]


def weights(results):
    return torch.load(best(results), weights_only=True)["weights"]


def test_its_network_is_qeegnet_weight_for_weight_and_the_paths_add_what_that_misses():
    with_paths, alone = train(*plus()), train(*plus("model=qeegnet"))
    torch.testing.assert_close({name: weights(with_paths)[name] for name in weights(alone)}, weights(alone))
    assert with_paths["summary"]["accuracy"]["mean"] > 0.9 > alone["summary"]["accuracy"]["mean"]
    assert with_paths["n_parameters"] == alone["n_parameters"] + 3 * (32 * 11 + 64 * 4 + 10)


@pytest.mark.parametrize("n_times", [128, 101])
@pytest.mark.skipif(torch.__version__ < "2.9", reason="an older exporter fixes the batch, which we refuse")
def test_onnx_gives_the_decoders_probabilities(cli, n_times):
    drift = np.random.default_rng(0).normal(0, 1000, (120, 4, 1)) * np.linspace(-1, 1, n_times)
    trials = (X[..., :n_times] + drift).astype(np.float32)
    path = best(train(*plus(X=trials)))
    assert cli("export", path, "--format", "onnx", "--output", "plus.onnx").status == 0
    (found,) = onnxruntime.InferenceSession("plus.onnx").run(None, {"trials": trials})
    np.testing.assert_allclose(found, load(path).predict_proba(trials), atol=1e-4)


@pytest.mark.parametrize("stopped_at", [2, 3, 5])
def test_a_resumed_fit_equals_an_unbroken_one(monkeypatch, stopped_at):
    """It stops in the pre-training's last epoch, in the training, and just before the refit."""
    settings = plus("split=cross_session", "split.test_subjects=0", session=np.arange(120) // 30 % 2)
    settings += ["transfer.pretrain=true", "transfer.pretrain_epochs=2"]
    unbroken, finish = train(*settings), Training.end_epoch

    def finish_or_stop(self, *arguments):
        finish(self, *arguments)
        if len(self.state.history) == stopped_at:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("qeegnet.fitting.network._SECONDS_BETWEEN_SAVES", 0)
        patch.setattr("qeegnet.fitting.network._SHARE_FOR_SAVING", 1e9)
        patch.setattr(Training, "end_epoch", finish_or_stop)
        with pytest.raises(KeyboardInterrupt):
            train(*settings, "out=run")
    assert len(pd.read_csv(next(Path("run").rglob("metrics.csv")))) == stopped_at
    torch.testing.assert_close(weights(train(*settings, "out=run")), weights(unbroken), atol=0, rtol=0)


def test_fine_tuning_keeps_what_the_paths_knew_and_new_classes_start_afresh():
    start = best(train(*plus("split=all")))
    blank = np.random.default_rng(5).normal(0, 10, X.shape).astype(np.float32)
    tuned = train(*plus(f"init_from={start}", "split=all", X=blank))
    assert (load(best(tuned)).predict(NEW).astype(int) == NEW_Y).mean() > 0.6
    others = train(*plus(f"init_from={start}", X=flicker(120, 64, seed=2)[0], y=np.where(Y == 2, "fast", "slow")))
    assert not weights(others)["paths.spectral.prior"].any() and others["summary"]["auroc"]["mean"] > 0.95


def test_a_default_that_init_from_overrules_gets_a_note(cli):
    start = best(train(*plus("split=all", "recipe.epochs=1")))
    outcome = cli("train", *plus(f"init_from={start}", "split=all", "recipe.epochs=1", "model.paths.evoked=0"))
    assert outcome.err.count("fixed by init_from") == 1 and "model.paths.evoked is fixed by init_from" in outcome.err


def test_the_controls_share_its_paths_and_the_report_shows_them():
    settings = [word for word in plus("recipe.epochs=1") if word not in ("model=qeegnet_plus", "report=false")]
    comparison = compare(["qeegnet_plus"], *settings, controls=True, out="all")
    stored = [torch.load(path)["weights"] for path in Path("all").glob("qeegnet_plus*/folds/*/best.ckpt")]
    assert len(stored) == 5 == 1 + len(comparison["controls"]["qeegnet_plus"])
    assert all(own["paths.spectral.weight"].equal(stored[0]["paths.spectral.weight"]) for own in stored)
    page = Path("all/report.html").read_text()
    assert "What the linear paths add" in page and "could not" not in page


def test_without_balanced_classes_the_sum_favours_the_frequent_one():
    y = (np.random.default_rng(0).random(120) < 0.15).astype(int)
    shares = [
        load(best(train(*plus(f"recipe.class_weights={kind}", y=y)))).predict_proba(NEW)[:, 1].mean()
        for kind in ("none", "balanced")
    ]
    assert shares[1] > 1.5 * shares[0] and shares[1] == pytest.approx(0.5, abs=0.1)


def test_under_the_users_trainer_a_datamodule_and_a_loader_give_the_same_paths():
    data, module = EEGDataModule.from_arrays(X, Y, 64, data={"scale": "none"}), EEGModule(model="qeegnet_plus")
    own = trainer(precision="bf16-mixed")
    own.fit(module, datamodule=data)
    own.save_checkpoint("data.ckpt")
    assert (load("data.ckpt").predict(NEW).astype(int) == NEW_Y).mean() > 0.9

    rows, other = data.rows.train, EEGModule(model="qeegnet_plus", n_chans=4, n_times=128, n_outputs=3, sfreq=64)
    own = trainer()
    own.fit(other, DataLoader(TensorDataset(torch.tensor(X[rows]), torch.tensor(Y[rows])), 7, shuffle=True))
    own.save_checkpoint("loader.ckpt")
    x, restored = torch.tensor(NEW).float(), EEGModule.load_from_checkpoint("loader.ckpt")
    for found, expected in zip(restored.network.linear_paths(), module.network.linear_paths(), strict=True):
        torch.testing.assert_close(found(x), expected(x), atol=0.01, rtol=0)


class Endless(IterableDataset):
    def __iter__(self):
        return itertools.cycle(zip(torch.tensor(X), Y, strict=True))


def own_module(**sizes):
    return EEGModule(model="qeegnet_plus", **{"n_chans": 4, "n_times": 128, "n_outputs": 3, "sfreq": 64} | sizes)


def test_a_loader_with_no_length_and_no_end_trains():
    module = own_module()
    trainer(max_epochs=-1, max_steps=3).fit(module, DataLoader(Endless(), 2))
    assert (module.eval()(torch.tensor(NEW).float()).argmax(1).numpy() == NEW_Y).mean() > 0.9


def test_a_loader_that_cannot_serve_is_refused():
    x, y = torch.tensor(X), torch.tensor(Y)
    with pytest.raises(InputError, match=r"n_times=127.*\(4, 128\)"):
        trainer().fit(own_module(n_times=127), DataLoader(TensorDataset(x, y), 10))
    with pytest.raises(InputError, match="use up this generator"):
        trainer(max_steps=3).fit(own_module(), (batch for batch in [(x, y)]))
    x[3, 0, 0] = torch.nan
    with pytest.raises(InputError, match="NaN"):
        trainer().fit(own_module(), DataLoader(TensorDataset(x, y), 10))


def test_of_too_many_trials_the_paths_get_a_sample_from_all_over(monkeypatch):
    monkeypatch.setattr(path_examples, "_MOST_VALUES", 0)
    network = own_module().network
    loader = DataLoader(TensorDataset(torch.tensor(X), torch.arange(120)), 10)
    ((trials, rows),) = path_examples.examples_of_loader(network, loader)
    assert len(set(rows.tolist())) == 32 and set((rows // 30).tolist()) == {0, 1, 2, 3}
    np.testing.assert_array_equal(trials, X[rows])


DDP = """
from tests.training.test_paths import *
module = EEGModule(model="qeegnet_plus", n_chans=4, n_times=128, n_outputs=3, sfreq=64)
x, y = torch.tensor(X), torch.tensor(Y)
trainer(devices=2, strategy="ddp", max_epochs=1).fit(module, DataLoader(TensorDataset(x, y), 10))
found = [path(x) for path in module.network.linear_paths()]
module.network.fit_paths([(x, y)], balanced=True)
torch.testing.assert_close(found, [path(x) for path in module.network.linear_paths()], atol=0.01, rtol=0)
"""


@pytest.mark.slow
def test_under_ddp_the_paths_learn_from_every_processs_trials():
    run_on_loopback(DDP)


def test_what_cannot_work_is_refused(refused):
    assert "these trials hold" in refused("train", *plus("model.paths.band=[60,90]"))
    assert "must rise" in refused("train", *plus("model.paths.band=[30,8]"))
    assert "no effect" in refused("train", *plus("model=qeegnet", "model.paths.band=[8,30]"))
    assert "no say" in refused("train", *plus("model.paths.network=0"))
    with pytest.raises(InputError, match="sfreq"):
        EEGModule(model="qeegnet_plus", n_chans=4, n_times=128, n_outputs=3)


def test_the_covariance_paths_features_are_the_difference_of_two_matrix_roots():
    x, path = torch.randn(20, 64, 40) * torch.rand(20, 64, 1) ** 8, CovariancePath(Shape(64, 40, 2, 64))
    x[0, 0] *= 1e4
    path.adapt([(x, torch.arange(20) % 2)])
    sources = (path.whitener @ path.standardised(x)).double()
    sources /= (sources.square().mean((1, 2), keepdim=True) / 4).clamp(min=1).sqrt()
    variances, axes = torch.linalg.eigh(sources @ sources.mT / 40 + 0.2 * torch.eye(64))
    expected = (axes * (variances.sqrt() - variances.rsqrt())[:, None]) @ axes.mT
    torch.testing.assert_close(
        path.features(x)[:, 0] / path.factors, expected.flatten(1)[:, path.entries].float(), atol=2e-3, rtol=0
    )


def test_held_out_logits_are_those_of_fits_to_the_other_trials():
    torch.manual_seed(0)
    targets = torch.arange(40) % 2
    features, used = torch.randn(40, 1, 6) + 0.5 * targets[:, None, None], torch.arange(40) >= 10
    features -= features.mean(0)
    shares = torch.stack([trial_shares(targets), trial_shares(targets, used)])
    _, logits = group_sparse_regression(features, targets, shares, torch.zeros(2, 1, 6), 0.1, 0)
    rows = (features - features[used].mean(0))[:, 0]
    reference = LogisticRegression(C=2 / (0.1 * 30), fit_intercept=False, tol=1e-8).fit(rows[used], targets[used])
    np.testing.assert_allclose(logits[:, 1].diff()[:, 0], reference.decision_function(rows), atol=5e-3)


def test_a_part_that_knows_the_labels_gains_weight_and_one_of_noise_loses_it():
    torch.manual_seed(0)
    targets = torch.arange(400) % 2
    logits = torch.randn(400, 2, 2)
    logits[:, 0] = 0.3 * (logits[:, 0] + torch.eye(2)[targets])  # whose right weight is 1 / 0.3
    knowing, noisy = likeliest_weights(logits, targets, torch.ones(2), 400)
    assert 2.5 < knowing < 4.2 and noisy < 0.3


def test_a_run_of_two_fixed_paths_still_resumes_and_starts_others_under_the_presets_name():
    words = ["model=qeegnet_plus", "data.simulation.n_trials=12", "recipe.epochs=2", "report=false"]
    train(*words, "model.paths={covariance: 0, learn: false, whiten: false}", "data.subjects=1", "out=old")
    assert not train(*words, "data.subjects=1", "out=old").record["settings"]["model"]["paths"]["learn"]
    start = f"init_from={next(Path('old/folds').glob('*/best.ckpt'))}"
    assert list(train(*words, "data.subjects=2", start).decoder().network.paths) == ["spectral", "evoked"]


def test_a_network_gains_no_weight_by_knowing_validation_trials_that_the_paths_know_too():
    network = model_for(compose(["model=qeegnet_plus"]).model).build(Shape(4, 128, 2, 64))
    targets, places = torch.arange(240) % 2, torch.arange(60)
    knowing, examples = 3 * torch.eye(2)[targets[places]], [(torch.randn(240, 4, 128), targets)]
    weights = []
    for of_paths in (0 * knowing, knowing):
        network.fit_paths(examples, True, unseen=Unseen(places, knowing, of_paths))
        weights.append(float(network.say[0]))
    assert weights[0] == 1 and weights[1] < 0.5
