from pathlib import Path

import numpy as np
import pytest
import torch

from qeegnet import load, train
from qeegnet.runs.plan import make_plan
from qeegnet.runs.settings import compose
from tests.recordings import files, planted, write_npz

PEOPLE = {"n_trials": 240, "subject": np.repeat([1, 2, 3], 80), "session": np.arange(240) // 40 % 2}


def fit(*settings, out):
    results = train(*settings, f"out={out}")
    return results["folds"][0], Path(out, results["folds"][0]["checkpoint"])


def test_pretraining_alone_decodes_a_subject_that_it_never_saw():
    settings = files(
        write_npz(**PEOPLE), "split=cross_session", "transfer.pretrain=true", "transfer.pretrain_epochs=15"
    )
    fold, _ = fit(*settings, "transfer.trials=0", out="a")
    assert (fold["n_pretrain"], fold["n_seen_of_test_subjects"]) == (160, 0) and fold["test"]["accuracy"] > 0.9
    fold, _ = fit(*settings, "transfer.trials=10", "recipe.epochs=2", out="b")
    assert (fold["n_train"], fold["n_val"], fold["n_seen_of_test_subjects"], fold["epoch"]) == (8, 2, 10, 17)


def test_pretraining_never_touches_the_test_session():
    X, weights = planted(240)[0], []
    for name in "ab":
        settings = files(
            write_npz(f"{name}.npz", X=X, **PEOPLE), "split=cross_session", "recipe.epochs=2", "transfer.pretrain=true"
        )
        weights.append(torch.load(fit(*settings, "transfer.pretrain_epochs=2", out=name)[1])["weights"])
        X[40:80] = X[40:80, ::-1] * 2
    torch.testing.assert_close(*weights, atol=0, rtol=0)


def test_calibration_trials_are_the_earliest():
    plan = make_plan(compose(files(write_npz(**PEOPLE), "split=cross_session", "transfer.trials=10")))
    fold = plan.fold(plan.jobs[0]).cases
    assert (fold.train.tolist(), fold.val.tolist()) == (list(range(8)), [8, 9])


@pytest.fixture
def start():
    return fit(
        *files(write_npz(n_trials=120), "model=qeegnet_strong", "data.band=[2,25]", "recipe.epochs=15"), out="start"
    )[1]


def test_init_from_brings_model_preprocessing_and_channel_order_and_can_freeze(start):
    X = planted(seed=1)[0]
    write_npz("new.npz", X=np.repeat(X[:, ::-1], 2, 2), sfreq=128, ch_names=["C4", "Cz", "C3"])
    settings = files("new.npz", f"init_from={start}", "transfer.freeze=true", "recipe.epochs=2", "data.positive=move")
    fold, path = fit(*settings, out="tuned")
    before, after = torch.load(start), torch.load(path)
    assert (after["ch_names"], after["sfreq"], after["preprocessing"]["settings"]["band"]) == (
        ["C3", "Cz", "C4"],
        64,
        [2, 25],
    )
    changed = {name for name, value in before["weights"].items() if not torch.equal(value, after["weights"][name])}
    assert changed == {name for name in before["weights"] if name.startswith("head.")}
    assert after["classes"] == before["classes"][::-1] and fold["test"]["accuracy"] == 1


def test_other_classes_get_a_new_classifier(start):
    _, path = fit(
        *files(write_npz("new.npz", y=np.arange(40) % 3, seed=1), f"init_from={start}", "recipe.epochs=1"), out="tuned"
    )
    assert load(path).classes == ["0", "1", "2"]
    torch.testing.assert_close(load(path).quantum_layer.weight, load(start).quantum_layer.weight, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["init_from=START", "model.head.n_qubits=6"], "fixed by init_from"),
        (["init_from=START", "data.tmax=0.5"], "cut alike"),
        (["transfer.pretrain=true", "split=loso"], "split=cross_session"),
        (["transfer.freeze=true"], "random backbone"),
        (["transfer.trials=999"], "must lie between"),
    ],
)
def test_a_transfer_that_cannot_be_is_explained(refused, start, settings, message):
    settings = [word.replace("START", str(start)) for word in settings]
    assert message in refused("train", *files(write_npz("new.npz", **PEOPLE, seed=1), *settings))


def test_a_choice_of_channels_that_init_from_overrules_is_refused_or_noted(cli, refused):
    words = ["data.simulation.n_trials=12", "recipe.epochs=1", "report=false"]
    cli("train", *words, "data.subjects=1", "out=first")
    words += ["data.subjects=2", "init_from=first/folds/holdout_seed-0/best.ckpt"]
    assert "init_from needs C3" in refused("train", *words, "data.exclude=C3")
    assert "data.channels is fixed by init_from" in cli("train", *words, "data.channels=C3,C4").err
