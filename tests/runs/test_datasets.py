from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qeegnet import InputError, load, train
from qeegnet.runs.plan import make_plan
from qeegnet.runs.settings import compose
from tests.recordings import files, noise, write_npz

CROSS = files("test.npz", "split=cross_dataset", "split.train_on=[lab.yaml]")


@pytest.fixture(autouse=True)
def _datasets():
    write_npz("test.npz")
    X = noise(60, 3, 128) / 10 + np.array([[40], [99], [30]])  # each channel is known by its offset
    write_npz("lab.npz", X=X, y=["r", "m", "other"] * 20, sfreq=128, ch_names=["C4..", "Oz", "EEG C3"])
    Path("lab.yaml").write_text("data: {preset: files, path: lab.npz, events: {r: rest, m: move, other: feet}}")


def test_datasets_meet_on_their_common_channels_classes_and_rate():
    plan = make_plan(compose(CROSS))
    _, learn, val, test = plan.folds[0]
    assert (
        plan.data.trials.X.shape == (80, 2, 64)
        and plan.data.classes == ["move", "rest"]
        and test.tolist() == list(range(40))
    )
    np.testing.assert_allclose(plan.data.trials.X[np.append(learn, val)].mean((0, 2)), [30, 40], atol=0.1)
    assert set(plan.data.trials.table["subject"]) == {"1", "files-1:1"}


def test_the_checkpoint_predicts_the_test_dataset():
    inline = "split.train_on=[{path: lab.npz, events: {r: rest, m: move}}]"
    results = train(*CROSS, inline, "data.band=[2,20]", "recipe.epochs=1", "out=run")
    found = load(Path("run", results["folds"][0]["checkpoint"])).predict_proba("test.npz")
    np.testing.assert_allclose(found[:, 0], pd.read_csv("run/predictions.csv").p_move, atol=1e-6)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("split.train_on=none", "needs others to learn from"),
        ("split.train_on=[{path: test.npz}]", "the very data that are tested"),
        ("split.train_on=[{path: lab.npz}]", "fewer than two classes"),
        ("data.channels=Cz", "no named channel in common"),
    ],
)
def test_datasets_that_cannot_meet_are_explained(setting, message):
    with pytest.raises(InputError, match=message):
        make_plan(compose([*CROSS, setting]))
