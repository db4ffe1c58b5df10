from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import log_loss

from qeegnet import load, train
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.data.trials import Stack
from qeegnet.runs.plan import make_plan
from qeegnet.runs.settings import compose
from qeegnet.training.augmentation import recombine
from qeegnet.training.batches import Batches
from qeegnet.training.optimisation import Span, build_scheduler
from tests.recordings import files, noise, planted, write_npz

FOLD = Path("run/folds/holdout_seed-0")


def fit(*settings, **arrays):
    results = train(*files(write_npz(**arrays), "recipe=paper", "out=run", *settings))
    return results["folds"][0], pd.read_csv(FOLD / "metrics.csv", index_col="epoch")


def test_the_checkpoint_is_the_epoch_of_lowest_validation_loss():
    settings = "recipe.epochs=30", "recipe.lr=0.03"
    fold, history = fit(*settings, X=noise(40, 3, 64))
    assert fold["epoch"] == history.val_loss.idxmin() < 30
    plan = make_plan(compose(files("trials.npz")))
    val = plan.folds[0].val
    for name, epoch in (("best", fold["epoch"]), ("last", 30)):
        probabilities = load(FOLD / f"{name}.ckpt").predict_proba("trials.npz")[val]
        assert log_loss(plan.data.targets[val], probabilities) == pytest.approx(history.val_loss[epoch], rel=1e-4)


def test_accuracy_can_choose_the_epoch():
    fold, history = fit("recipe.epochs=20", "recipe.lr=0.03", "recipe.select=val_accuracy", X=noise(40, 3, 64))
    assert fold["val"]["accuracy"] == history.val_accuracy.max() > history.val_accuracy.min()


def test_early_stopping_waits_its_patience():
    fold, history = fit("recipe.patience=3", "recipe.lr=0.03", X=noise(40, 3, 64))
    assert len(history) == fold["epoch"] + 3 < 100


@pytest.mark.parametrize(("weights", "share"), [("none", 0.1), ("balanced", 0.5)])
def test_class_weights_move_the_prior_of_an_uninformed_model(weights, share):
    X = np.tile(noise(1, 3, 64), (100, 1, 1))
    settings = f"recipe.class_weights={weights}", "recipe.lr=0.02", "recipe.select=last", "recipe.batch_size=100"
    fit(*settings, "recipe.epochs=400", "model.eegnet.dropout=0", "split.by=window", X=X, y=np.arange(100) % 10 == 0)
    assert load(FOLD / "best.ckpt").predict_proba(X[:1])[0, 1] == pytest.approx(share, abs=0.08)


def test_training_keeps_eegnets_classifier_within_its_norm():
    fit("model=eegnet", "recipe.epochs=10", "recipe.lr=0.1")
    assert torch.load(FOLD / "last.ckpt")["weights"]["head.classifier.weight"].norm(dim=1).max() <= 0.2501


def test_mixed_precision_trains():
    _, history = fit("recipe.precision=bf16-mixed", "recipe.epochs=15", "recipe.lr=0.01")
    assert history.train_loss.iloc[-1] < 0.5 * history.train_loss.iloc[0]


def batches_of(shuffle):
    X, y = planted(50)
    scaler = ChannelScaler(np.ones((3, 1), np.float32), np.full((3, 1), 2, np.float32))
    return X, Batches(Stack([X[:20], X[20:]]), np.arange(len(y)), np.arange(5, 45), scaler, 16, shuffle)


@pytest.mark.parametrize("resident", [False, True])
def test_an_epoch_serves_each_row_once_with_its_target(resident):
    X, batches = batches_of(shuffle=True)
    batches.move_to(torch.device("cpu"), 2**30 if resident else 0)
    trials, rows = map(torch.cat, zip(*batches, strict=True))
    assert sorted(rows.tolist()) == list(range(5, 45)) != rows.tolist() and len(batches) == 3
    np.testing.assert_allclose(trials, (X[rows] - 1) / 2)


def test_recombined_trials_take_each_segment_from_its_own_place_and_class():
    targets = torch.arange(32) % 3
    trials = (1000 * torch.arange(32.0)[:, None, None] + torch.arange(50.0)).expand(-1, 2, -1)
    mixed = recombine(trials, targets, 0.5, 8)
    donors = (mixed // 1000).long()
    assert torch.equal(mixed % 1000, trials % 1000) and torch.equal(mixed[16:], trials[16:])
    assert (targets[donors] == targets[:, None, None]).all() and torch.equal(donors[:, 0], donors[:, 1])
    assert all(3 <= len(row.unique_consecutive()) <= 8 for row in donors[:16, 0])


def test_the_rate_warms_up_and_then_follows_torchs_cosine():
    ours, theirs = (torch.optim.SGD([torch.zeros(1)], 0.2) for _ in range(2))
    schedulers = {
        ours: build_scheduler(compose(["recipe.warmup=0.1"]).recipe, ours, Span(10, 100, 10))["scheduler"],
        theirs: torch.optim.lr_scheduler.CosineAnnealingLR(theirs, 180),
    }
    rates = {optimiser: [] for optimiser in schedulers}
    for optimiser, n_steps in ((ours, 100), (theirs, 180)):
        for _ in range(n_steps):
            rates[optimiser].append(optimiser.param_groups[0]["lr"])
            optimiser.step()
            schedulers[optimiser].step()
    # Ours is read in the middle of each step, which are the odd ones of a schedule twice as fine.
    assert rates[ours] == pytest.approx([*np.linspace(0.01, 0.19, 10), *rates[theirs][1::2]])


def test_a_refit_learns_from_the_validation_trials_only_after_they_are_scored():
    fold, history = fit("recipe=tuned", "recipe.epochs=10", X=noise(40, 3, 64))
    assert history.stage.tolist() == ["train"] * 7 + ["refit"] * 3 and history.val_loss.notna().sum() == 7
    assert (
        fold["refitted"] and fold["epoch"] == 10 and fold["val"]["accuracy"] == pytest.approx(history.val_accuracy[7])
    )
    assert (
        compose(["recipe=tuned", "recipe.patience=3"]).recipe.plain().items()
        >= {"refit": 0, "select": "val_loss"}.items()
    )
