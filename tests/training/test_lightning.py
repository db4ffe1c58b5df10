"""`EEGModule` and `EEGDataModule` under a Trainer of the user's own."""

import copy
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import (
    BaseFinetuning,
    EarlyStopping,
    LearningRateMonitor,
    ModelCheckpoint,
    WeightAveraging,
)
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger, WandbLogger
from lightning.pytorch.plugins import TorchSyncBatchNorm
from lightning.pytorch.tuner import Tuner
from sklearn.metrics import accuracy_score, balanced_accuracy_score, log_loss
from torch.utils.data import DataLoader, TensorDataset

import qeegnet
from qeegnet import EEGDataModule, EEGModule, InputError, load, prepare, train
from qeegnet.models import QEEGNet
from tests.recordings import CHANNELS, TINY, planted, write_npz
from tests.wandb_log import read_log

FIXTURES = Path(__file__).parents[1] / "fixtures/format_1"
X, Y = planted(120)
SUBJECTS = np.repeat([1, 2, 3], 40)


def trainer(**options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return Trainer(**quiet | {"max_epochs": 3} | options)


def arrays(**options):
    return EEGDataModule.from_arrays(X, Y, 64, **{"ch_names": CHANNELS, "subject": SUBJECTS, "split": "loso"} | options)


def fitted(module=None, data=None, **options):
    module, data, own = module or EEGModule(), data or arrays(), trainer(**options)
    own.fit(module, datamodule=data)
    own.save_checkpoint("own.ckpt")
    return own, module, data


def predicted(module, data):
    return torch.cat(trainer().predict(module, datamodule=data)).numpy()


def test_the_logged_scores_are_scikit_learns_and_the_checkpoint_predicts_alike():
    y = np.where(np.arange(120) % 5 == 0, 1 - Y, Y) * (np.arange(120) % 3 > 0)  # unequal classes, and not separable
    data = EEGDataModule.from_arrays(X, y, 64, subject=SUBJECTS, split="loso", fold="subject-2")
    own, module, _ = fitted(EEGModule(recipe="paper"), data, max_epochs=12)
    (scores,) = own.test(module, datamodule=data, verbose=False)
    probabilities, truth = load("own.ckpt").predict_proba(X[40:80]), y[40:80]
    assert scores == pytest.approx(
        {
            "test_loss": log_loss(truth, probabilities),
            "test_accuracy": accuracy_score(truth, probabilities.argmax(1)),
            "test_balanced_accuracy": balanced_accuracy_score(truth, probabilities.argmax(1)),
        },
        abs=1e-5,
    )
    np.testing.assert_allclose(predicted(module, data), probabilities, atol=1e-5)
    content = torch.load("own.ckpt", weights_only=True)
    assert content["hyper_parameters"]["recipe"]["preset"] == "paper"
    np.testing.assert_allclose(
        content["EEGDataModule"]["preprocessing"]["std"][:, 0],
        np.median(np.square(X[data.rows.train]).mean(2), 0) ** 0.5,
        rtol=1e-2,
    )


def test_each_name_is_logged_once_an_epoch_and_in_time_for_callbacks():
    class Watch(Callback):
        def __init__(self):
            self.losses = []

        def on_train_epoch_end(self, trainer, module):
            self.losses.append(trainer.callback_metrics["train_loss"].item())

    watch = Watch()
    fitted(logger=CSVLogger(".", "", ""), callbacks=[watch], log_every_n_steps=1)
    table = pd.read_csv("metrics.csv")
    names = [f"{part}_{name}" for part in ("train", "val") for name in ("loss", "accuracy", "balanced_accuracy")]
    assert table[names].count().tolist() == [3] * 6 and watch.losses == pytest.approx(
        table.train_loss.dropna().tolist()
    )


@pytest.mark.parametrize(
    "length", [{"max_epochs": 4}, {"max_epochs": -1, "max_steps": 10}, {"accumulate_grad_batches": 2}]
)
def test_the_schedule_follows_the_trainers_length(length):
    monitor = LearningRateMonitor("step")
    own, *_ = fitted(
        EEGModule(recipe={"warmup": 0, "lr": 0.1}),
        logger=CSVLogger("."),
        callbacks=[monitor],
        log_every_n_steps=1,
        **length,
    )
    (rates,) = monitor.lrs.values()
    middles = (np.arange(own.global_step) + 0.5) / own.global_step
    assert list(dict.fromkeys(rates)) == pytest.approx(0.1 * (1 + np.cos(np.pi * middles)) / 2)


def test_a_schedule_with_no_end_is_refused():
    with pytest.raises(InputError, match="needs an end"):
        fitted(max_epochs=-1)


def test_a_resumed_fit_goes_on_with_its_optimiser_and_schedule():
    every_epoch = ModelCheckpoint("kept", "{epoch}", save_top_k=-1)
    whole, *_ = fitted(max_epochs=4, callbacks=[every_epoch])
    resumed = trainer(max_epochs=4)
    resumed.fit(EEGModule(), datamodule=arrays(), ckpt_path="kept/epoch=1.ckpt", weights_only=True)
    for name in ("param_groups", "state"):
        first, second = (each.optimizers[0].state_dict()[name][0] for each in (whole, resumed))
        key = "lr" if name == "param_groups" else "step"
        assert first[key] == second[key]
    assert resumed.global_step == whole.global_step == 12


def test_folds_share_their_trials_and_are_the_folds_of_a_run(small_run):
    settings = [word for word in TINY if word.startswith("data.")]
    folds, trials = list(EEGDataModule(*settings, split="loso").folds()), prepare(*settings)
    table = pd.read_csv(small_run / "predictions.csv")
    assert [fold.fold_name for fold in folds] == ["subject-1", "subject-2"] and folds[1].hparams["fold"] == 1
    for fold in folds:
        assert trials.y[fold.rows.test].tolist() == table.label[table.fold == fold.fold_name].tolist()
        module = EEGModule.load_from_checkpoint(small_run / f"folds/{fold.fold_name}_seed-0/best.ckpt")
        np.testing.assert_allclose(
            predicted(module, fold)[:, 0], table.p_left_hand[table.fold == fold.fold_name], atol=1e-5
        )
    batches = torch.cat([batch for batch, _ in folds[0].train_dataloader()])
    torch.testing.assert_close(batches.square().mean(2).quantile(0.5, 0), torch.ones(10), atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", ["eegnet.ckpt", "complex_circuit.ckpt", "run/folds/subject-1_seed-0/best.ckpt"])
def test_a_released_checkpoint_opens_as_a_module(name):
    decoder, x = load(FIXTURES / name), torch.randn(4, 3, 312)
    torch.testing.assert_close(EEGModule.load_from_checkpoint(FIXTURES / name).eval()(x), decoder.network(x))


def test_a_trainer_tests_a_runs_checkpoint_by_its_path():
    results = train(data={"preset": "files", "path": write_npz()}, recipe={"epochs": 30}, report=False, out="run")
    data = EEGDataModule(data={"preset": "files", "path": "trials.npz"})
    (scores,) = trainer().test(EEGModule(), data, "run/" + results["folds"][0]["checkpoint"], verbose=False)
    assert scores["test_accuracy"] == results["summary"]["accuracy"]["mean"] > 0.8


def test_a_trained_module_keeps_its_own_scaling_on_other_data_and_refuses_other_channels():
    _, module, _ = fitted()
    louder = EEGDataModule.from_arrays(3 * X, Y, 64, ch_names=CHANNELS, subject=SUBJECTS, split="loso", fold=2)
    np.testing.assert_allclose(predicted(module, louder), load("own.ckpt").predict_proba(3 * X[80:]), atol=1e-5)
    with pytest.raises(InputError, match="trained with the channels"):
        predicted(module, arrays(ch_names=CHANNELS[::-1]))
    with pytest.warns(UserWarning, match="data.band=None, and now gets"):
        predicted(module, arrays(data={"band": [4, 20]}))


def test_a_module_is_not_tested_on_trials_that_it_learnt_from():
    _, module, _ = fitted()
    for own, path in ((module, None), (EEGModule.load_from_checkpoint("own.ckpt"), None), (EEGModule(), "own.ckpt")):
        with pytest.raises(InputError, match="learnt from 40 of the 40 test trials of fold subject-2"):
            trainer().test(own, arrays(fold=1), path)
    fitted(module, arrays(fold=1))
    with pytest.raises(InputError, match="Make a new EEGModule for each fold"):
        trainer().test(module, arrays(fold=0))


def test_callbacks_find_the_network_when_they_are_set_up():
    class Unfreeze(BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.network.backbone)

        def finetune_function(self, module, epoch, optimiser):
            if epoch == 1:
                self.unfreeze_and_add_param_group(module.network.backbone, optimiser)

    assert len(fitted(callbacks=Unfreeze())[0].optimizers[0].param_groups) == 2
    weights = []
    for callbacks in ([], [WeightAveraging()]):
        torch.manual_seed(0)
        _, module, data = fitted(callbacks=callbacks)
        weights.append(module.network.quantum_layer.weight)
    assert not torch.allclose(*weights)
    np.testing.assert_allclose(load("own.ckpt").predict_proba(X[:40]), predicted(module, data), atol=1e-5)


@pytest.mark.parametrize("select", ["val_loss", "last"])
def test_a_run_keeps_the_averaged_weights_that_it_validated(select):
    recipe = {"preset": "paper", "epochs": 6, "lr": 0.05, "select": select}
    data = {"preset": "files", "path": write_npz()}
    fold = train(data=data, recipe=recipe, callbacks=WeightAveraging(), report=False, out="run")["folds"][0]
    (scores,) = trainer().validate(
        EEGModule(recipe="paper"), EEGDataModule(data=data), "run/" + fold["checkpoint"], verbose=False
    )
    assert scores["val_loss"] == pytest.approx(
        pd.read_csv("run/folds/holdout_seed-0/metrics.csv").val_loss[fold["epoch"] - 1]
    )


def test_a_forward_pass_that_a_checkpoint_cannot_hold_is_not_dropped_silently():
    class Reversed(EEGModule):
        def forward(self, x):
            return super().forward(x.flip(1))

    hooked = EEGModule(n_chans=3, n_times=64, n_outputs=2)
    hooked.network.backbone.spatial_activation.register_forward_hook(lambda layer, inputs, output: -output)
    for module in (hooked, Reversed()):
        _, _, data = fitted(module)
        with pytest.raises(InputError, match="does not answer as the one that was saved"):
            load("own.ckpt")
    np.testing.assert_allclose(predicted(Reversed.load_from_checkpoint("own.ckpt"), data), predicted(module, data))


def test_a_checkpoint_is_not_loaded_into_another_circuit_and_a_longer_fit_resumes_on_its_own_schedule():
    fitted()
    with pytest.raises(InputError, match="model.head.encoding=angle, and this module angle_x"):
        trainer().predict(EEGModule("model.head.encoding=angle_x"), arrays(), ckpt_path="own.ckpt")
    monitor = LearningRateMonitor("step")
    longer = trainer(max_epochs=6, callbacks=monitor, logger=CSVLogger("."), log_every_n_steps=1)
    with pytest.warns(UserWarning, match="recipe.lr=0.003"):
        longer.fit(EEGModule(recipe={"lr": 0.1}), arrays(), ckpt_path="own.ckpt")
    assert monitor.lrs["lr-AdamW"][0] == pytest.approx(0.003 * (1 + np.cos(np.pi * (9.5 / 18 - 0.05) / 0.95)) / 2)


def test_several_test_loaders_are_scored_apart():
    _, module, data = fitted(max_epochs=10)
    right = list(data.test_dataloader())
    loaders = [DataLoader(batches, batch_size=None) for batches in (right, [(x, 1 - y) for x, y in right])]
    scores = trainer().test(module, loaders, verbose=False)[0]
    assert scores["test_accuracy/dataloader_idx_0"] == pytest.approx(1 - scores["test_accuracy/dataloader_idx_1"])
    assert scores["test_accuracy/dataloader_idx_0"] > 0.9


def test_the_tuner_finds_a_batch_size():
    data = arrays()
    assert Tuner(trainer()).scale_batch_size(EEGModule(), datamodule=data, max_trials=1) == data.batch_size != 32


SPAWN = """
import torch
from tests.training.test_lightning import *
if __name__ == "__main__":
    module, data = EEGModule(), arrays()
    trainer(devices=2, strategy="ddp_spawn").fit(module, datamodule=data)
    decoder = load(next(Path().rglob("*.ckpt")))
    np.testing.assert_allclose(predicted(module, data), decoder.predict_proba(X[:40]), atol=1e-5)
    assert module.preprocessing.classes == ["0", "1"]
"""


@pytest.mark.slow
def test_ddp_spawn_hands_the_trained_network_back():
    run_on_loopback(SPAWN)


def test_epochs_bring_their_labels_subjects_and_eeg_channels():
    signals = np.concatenate([X, X[:, :1]], 1).astype(float) * 1e-6
    info = mne.create_info([*CHANNELS, "eye"], 64, ["eeg"] * 3 + ["eog"])
    events = np.column_stack([np.arange(120) * 100, 0 * Y, Y + 1])
    metadata = pd.DataFrame({"subject": SUBJECTS})
    epochs = mne.EpochsArray(signals, info, events, -0.25, {"rest": 1, "move": 2}, metadata=metadata, verbose="error")
    data = EEGDataModule.from_epochs(epochs, split="loso", fold=1)
    assert (data.classes, data.ch_names, data.rows.test.tolist()) == (["move", "rest"], CHANNELS, list(range(40, 80)))
    _, module, _ = fitted(data=data)
    assert load("own.ckpt").window == (-0.25, 0.75)
    np.testing.assert_allclose(predicted(module, data), load("own.ckpt").predict_proba(epochs[40:80]), atol=1e-5)


def test_test_trials_with_no_label_are_predicted_and_not_scored():
    labels = np.where(np.arange(120) < 10, "", Y.astype(str))
    data = EEGDataModule.from_arrays(
        X, labels, 64, subject=SUBJECTS, split={"preset": "fixed_subjects", "test_subjects": [1]}
    )
    own, module, _ = fitted(data=data)
    guesses = predicted(module, data).argmax(1)
    assert own.test(module, data, verbose=False)[0]["test_accuracy"] == pytest.approx((guesses == Y[:40])[10:].mean())


def test_our_own_built_network_is_trained_in_place_and_stored_by_its_settings():
    network = QEEGNet(3, 64, 2, n_qubits=3)
    before = network.quantum_layer.weight.clone()
    _, module, _ = fitted(EEGModule(model=network))
    assert module.network is network and not torch.equal(before, network.quantum_layer.weight)
    assert torch.load("own.ckpt")["model"]["network"] is None and load("own.ckpt").model.head.n_qubits == 3


@pytest.mark.parametrize("altered", [False, True])
def test_any_module_is_trained_and_never_reloaded_as_another(altered, monkeypatch):
    def build():
        if not altered:
            return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3 * 64, 2))
        network = QEEGNet(3, 64, 2)
        network.backbone.spatial_activation = torch.nn.Tanh()
        return network

    _, module, data = fitted(EEGModule(model=build()))
    expected = predicted(module, data)
    np.testing.assert_allclose(load("own.ckpt").predict_proba(X[:40]), expected, atol=1e-5)
    monkeypatch.setattr("qeegnet.own_code._given", {})  # as in a new process
    with pytest.raises(InputError, match=r"Give it again, as network=\.\.\."):
        load("own.ckpt", allow_code=True)
    np.testing.assert_allclose(load("own.ckpt", network=build()).predict_proba(X[:40]), expected, atol=1e-5)
    np.testing.assert_allclose(predicted(EEGModule.load_from_checkpoint("own.ckpt", model=build()), data), expected)


def test_it_takes_the_users_dataloaders_and_balances_their_classes():
    targets = (torch.arange(120) % 4 == 0).long()
    loader = DataLoader(TensorDataset(torch.from_numpy(X / 10), targets), 40)
    with pytest.raises(InputError, match="give it n_chans, n_times and n_outputs"):
        trainer().fit(EEGModule(), loader)
    module, own = EEGModule(n_chans=3, n_times=64, n_outputs=2), trainer()
    own.fit(module, loader, loader)
    own.save_checkpoint("own.ckpt")
    assert module.loss.class_weights.tolist() == pytest.approx([60 / 90, 60 / 30])
    again = EEGModule.load_from_checkpoint("own.ckpt")
    assert trainer().validate(again, loader, verbose=False)[0]["val_loss"] == pytest.approx(module.scores["val_loss"])
    with pytest.raises(InputError, match="trained with no EEGDataModule"):
        load("own.ckpt")


def test_the_datamodule_serves_any_lightning_module():
    class Plain(LightningModule):
        def __init__(self):
            super().__init__()
            self.linear, self.sizes = torch.nn.Linear(3 * 64, 2), []

        def training_step(self, batch):
            self.sizes.append(len(batch[0]))
            return torch.nn.functional.cross_entropy(self.linear(batch[0].flatten(1)), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    assert fitted(Plain(), arrays(batch_size=50), max_epochs=1)[1].sizes == [50, 22]


def test_both_survive_copying_and_pickling_after_a_fit():
    _, module, data = fitted()
    for other in (copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        np.testing.assert_array_equal(predicted(other, next(data.folds())), predicted(module, data))


def test_recipe_values_that_the_trainer_decides_are_not_dropped_silently():
    with pytest.warns(UserWarning, match="does not apply") as caught:
        fitted(EEGModule(recipe={"epochs": 50, "patience": 2, "batch_size": 16}))
    said = " ".join(str(warning.message) for warning in caught)
    assert "max_epochs=50" in said and "EarlyStopping" in said and "batch_size=16" not in said


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: EEGModule(model="tangent_lr"), "no network"),
        (lambda: EEGModule(QEEGNet(3, 64, 2)), "by keyword"),
        (lambda: EEGModule("model.head.n_qubits=6", model=QEEGNet(3, 64, 2)), "already built"),
        (lambda: fitted(EEGModule(model=QEEGNet(3, 64, 4))), r"built for .* \(3, 64, 4\)"),
        (lambda: fitted(EEGModule(model=torch.nn.Flatten())), "use it as model.backbone"),
        (lambda: fitted(precision="bf16-true"), "bf16-mixed"),
        (lambda: arrays(fold=3).rows, "Give 0 to 2, or one of: subject-1"),
        (lambda: arrays(split="all").test_dataloader(), "no test trials"),
        (lambda: EEGDataModule.from_arrays(X * 1e-6, Y, 64), "data.units=V"),
        (lambda: EEGDataModule(data=X), "from_arrays"),
        (lambda: EEGDataModule("model=eegnet"), '"model" is not a setting'),
    ],
)
def test_a_mistake_is_explained(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_it_runs_from_lightning_cli(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cli"])
    Path("cli.yaml").write_text(
        json.dumps({"data": {"data": {"preset": "files", "path": write_npz()}}, "model": {"recipe": {"lr": 0.01}}})
    )
    words = [
        "--config=cli.yaml",
        "--model.model=eegnet",
        "--data.split=kfold",
        "--data.fold=1",
        "--trainer.logger=false",
    ]
    LightningCLI(EEGModule, EEGDataModule, args=["fit", *words, "--trainer.max_epochs=8"])
    (path,) = Path().rglob("*.ckpt")
    tested = LightningCLI(
        EEGModule, EEGDataModule, args=["test", *words, f"--ckpt_path={path}"], save_config_callback=None
    )
    rows, module = tested.datamodule.rows.test, EEGModule.load_from_checkpoint(path)
    assert (module.model_settings.preset, module.recipe.lr, tested.datamodule.fold_name) == ("eegnet", 0.01, "fold-2")
    labels = np.load("trials.npz")["y"]
    assert tested.model.scores["test_accuracy"] == (load(path).predict("trials.npz") == labels)[rows].mean()


DDP = """
import sys, numpy as np, torch
from lightning.pytorch import Callback, Trainer
from qeegnet import EEGDataModule, EEGModule
from tests.recordings import planted

class Watch(Callback):
    seen = {}
    def note(self, part, trainer, batch):
        self.seen.setdefault((part, trainer.current_epoch), []).extend(batch[0][:, 0, 0].round().int().tolist())
    def on_train_batch_start(self, trainer, module, batch, index):
        self.note("train", trainer, batch)
    def on_test_batch_start(self, trainer, module, batch, index):
        self.note("test", trainer, batch)

X, y = planted(101)
X[:, 0, 0] = np.arange(101)
data = EEGDataModule.from_arrays(X, y, 64, data={"scale": "none"}, split={"test_fraction": 0.21}, batch_size=8)
module = EEGModule()
trainer = Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, logger=False, callbacks=Watch())
trainer.fit(module, datamodule=data)
(scores,) = trainer.test(module, datamodule=data)
found = {"seen": Watch.seen, "weights": module.state_dict(), "scores": scores}
found["rows"] = [rows.tolist() for rows in data.rows[1:]]
torch.save(found | {"X": torch.from_numpy(X)}, f"rank-{trainer.global_rank}.pt")
trainer.strategy.barrier()
"""


def run_on_loopback(script):
    Path("script.py").write_text(script)
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    environment = os.environ | loopback | {"PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "script.py"], env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_under_ddp_the_ranks_see_disjoint_trials_and_end_with_equal_weights():
    run_on_loopback(DDP)
    first, second = (torch.load(f"rank-{rank}.pt") for rank in range(2))
    train_rows, _, test_rows = first["rows"]
    for key, own in first["seen"].items():
        together, rows = own + second["seen"][key], train_rows if key[0] == "train" else test_rows
        assert len(set(together)) == len(together) and set(together) <= set(rows)
        assert len(together) == (len(rows) // 2 * 2 if key[0] == "train" else len(rows))
    assert set(first["seen"]["train", 0]) != set(first["seen"]["train", 1]) and len(test_rows) % 2
    torch.testing.assert_close(first["weights"], second["weights"], atol=0, rtol=0)
    guesses = load(next(Path().rglob("*.ckpt"))).classify(first["X"].numpy()[test_rows]).argmax(1)
    assert first["scores"] == second["scores"]
    assert first["scores"]["test_accuracy"] == pytest.approx((guesses == np.array(test_rows) % 2).mean())


@pytest.mark.parametrize("dataset", ["bci_iv_2b", "physionet_mi"])
def test_real_data_with_wandb_early_stopping_and_a_resumed_checkpoint(dataset, real_data, monkeypatch):
    for name, value in {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_SILENT": "true"}.items():
        monkeypatch.setenv(name, value)
    import wandb

    if dataset == "bci_iv_2b":
        settings = {"preset": "files", "path": real_data / dataset, "subjects": [4], "resample": 125}
        data = EEGDataModule(data=settings, split="cross_session")
    else:
        folder = Path("mne/MNE-eegbci-data/files/eegmmidb/1.0.0")
        folder.mkdir(parents=True)
        (folder / "S001").symlink_to(real_data / "eegmmidb/S001")
        monkeypatch.setenv("MNE_DATA", str(Path("mne").absolute()))
        data = EEGDataModule("data.subjects=1", data=dataset, split={"preset": "kfold", "n_folds": 3, "by": "run"})

    def fit(max_epochs, **resume):
        keeper = ModelCheckpoint("kept", monitor="val_accuracy", mode="max", save_last=True)
        callbacks = [EarlyStopping("val_loss", min_delta=9, patience=4), keeper, LearningRateMonitor("epoch")]
        own = trainer(max_epochs=max_epochs, callbacks=callbacks, logger=logger)
        own.fit(EEGModule(model="qeegnet", recipe="tuned"), datamodule=data, **resume)
        return own, keeper.best_model_path

    logger = WandbLogger(offline=True)
    fit(2)
    own, best = fit(50, ckpt_path="kept/last.ckpt")
    (scores,) = own.test(datamodule=data, ckpt_path=best, verbose=False)
    wandb.finish()
    wandb.teardown()
    assert 5 <= own.current_epoch < 8

    if dataset == "bci_iv_2b":
        rows = list(load(best).predict_rows(next((real_data / dataset).glob("*4*.npz")), sessions=[5]))
    else:
        (run,) = set(prepare("data.subjects=1", data=dataset).metadata.run[data.rows.test])
        rows = list(load(best).predict_rows(real_data / f"eegmmidb/S001/S001R{int(run):02}.edf"))
    assert len(rows) == len(data.rows.test)
    assert scores["test_accuracy"] == pytest.approx(np.mean([row["label"] == row["prediction"] for row in rows]))
    logged = {name for row in read_log(next(Path().rglob("offline-run-*/*.wandb"))).history for name in row}
    assert {"train_loss", "val_balanced_accuracy", "test_accuracy", "lr-AdamW"} <= logged


def test_a_checkpoint_with_synchronised_batch_norms_opens():
    module, data = EEGModule(), EEGDataModule(*TINY[:2])
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(module, datamodule=data)
    trials, _ = next(iter(data.test_dataloader()))
    expected, layers = module.eval()(trials), TorchSyncBatchNorm()
    for change in (layers.apply, layers.revert):  # as `sync_batchnorm=True` does before and after a fit
        change(module)
        trainer.save_checkpoint("synchronised.ckpt")
        torch.testing.assert_close(qeegnet.load("synchronised.ckpt").network(trials), expected, atol=1e-4, rtol=0)
