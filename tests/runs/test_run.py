import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from qeegnet import train
from qeegnet.errors import RunError
from tests.recordings import TINY, files, planted, write_npz


def weights(folder, name="last"):
    return torch.load(next(Path(folder).glob(f"folds/*/{name}.ckpt")), weights_only=True)["weights"]


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_the_run_folder_tells_one_story(small_run):
    results = json.loads((small_run / "results.json").read_text())
    table = pd.read_csv(small_run / "predictions.csv")
    assert (results["format"], results["complete"], results["classes"]) == (2, True, ["left_hand", "right_hand"])
    accuracies = (table.label == table.prediction).groupby(table.fold).mean()
    assert {fold["name"]: fold["test"]["accuracy"] for fold in results["folds"]} == pytest.approx(accuracies.to_dict())
    assert results["summary"]["accuracy"] == pytest.approx({"mean": accuracies.mean(), "std": accuracies.std(ddof=0)})
    assert results["majority"]["accuracy"]["mean"] == 0.5
    for fold in results["folds"]:
        assert (fold["n_train"], fold["n_val"], fold["n_test"]) == (22, 2, 24)
        assert {"best.ckpt", "last.ckpt", "metrics.csv"} <= {
            p.name for p in (small_run / fold["checkpoint"]).parent.iterdir()
        }


def test_config_yaml_reruns_to_the_same_numbers_and_another_seed_does_not(small_run):
    train("--config", str(small_run / "config.yaml"), "out=again")
    train("--config", str(small_run / "config.yaml"), "out=other", "seeds=1")
    assert Path("again/predictions.csv").read_bytes() == (small_run / "predictions.csv").read_bytes()
    assert not np.allclose(*(pd.read_csv(f"{name}/predictions.csv").p_left_hand for name in ("again", "other")))


@pytest.mark.parametrize("split", ["cross_session", "loso"])
def test_nothing_about_the_test_trials_changes_a_weight(split):
    X, y = planted()
    ids = {
        "session" if split == "cross_session" else "subject": np.repeat(
            [2, 1] if split == "cross_session" else [1, 2], 20
        )
    }
    checkpoints = []
    for name in ("a", "b"):
        results = train(
            *files(write_npz(f"{name}.npz", X=X, y=y, **ids), f"split={split}", "recipe.epochs=3", f"out={name}")
        )
        content = torch.load(Path(name, results["folds"][0]["checkpoint"]))
        checkpoints.append([content["weights"], content["preprocessing"]["std"]])
        X[:20], y[:20] = 3 * X[:20] + 7, np.arange(20) > 3
    torch.testing.assert_close(*checkpoints, atol=0, rtol=0)


def test_training_leaves_the_callers_random_numbers_alone():
    before = torch.get_rng_state()
    train(*TINY)
    assert torch.equal(before, torch.get_rng_state())


def test_split_all_gives_one_model_and_no_test_score():
    results = train(*TINY, "split=all")
    assert [(fold["n_train"] + fold["n_val"], fold["n_test"], fold["test"]) for fold in results["folds"]] == [
        (48, 0, {})
    ]


def test_the_same_command_keeps_finished_folds_and_redoes_the_rest(small_run):
    shutil.copytree(small_run, "run")
    shutil.rmtree("run/folds/subject-2_seed-0")
    kept = Path("run/folds/subject-1_seed-0/best.ckpt").stat().st_mtime_ns
    assert train(*TINY, "split=loso", "out=run")["complete"]
    assert Path("run/folds/subject-1_seed-0/best.ckpt").stat().st_mtime_ns == kept
    assert Path("run/predictions.csv").read_bytes() == (small_run / "predictions.csv").read_bytes()


def test_a_folder_with_a_different_run_is_never_overwritten(refused):
    settings = files(write_npz(), "recipe.epochs=1", "out=run")
    train(*settings)
    before = snapshot("run")
    assert "recipe.epochs=1 in place of 2" in refused("train", *settings, "recipe.epochs=2")
    write_npz(seed=1)
    assert "the data have changed" in refused("train", *settings)
    assert "not a run's" in refused("train", *settings, "out=run/folds")
    assert "is a file" in refused("train", *settings, "out=trials.npz")
    assert snapshot("run") == before


def test_a_loss_that_turns_nan_stops_the_fold_and_says_so():
    with pytest.raises(RunError, match="2 of 2 folds did not finish. In subject-1, the loss became NaN"):
        train(*TINY, "split=loso", "recipe=paper", "recipe.lr=1e30", "recipe.epochs=50", "out=run")
    results = json.loads(Path("run/results.json").read_text())
    assert not results["complete"] and not results["folds"] and not list(Path("run").rglob("*.ckpt"))


def test_names_from_the_data_cannot_leave_the_run_folder():
    write_npz(subject=np.repeat(["../../x", "=a/b"], 20), y=["=1+1", "<b>"] * 20)
    results = train(*files("trials.npz", "split=loso", "recipe.epochs=1", "out=run"))
    assert [len(Path(fold["checkpoint"]).parts) for fold in results["folds"]] == [3, 3]
    assert set(pd.read_csv("run/predictions.csv").label) == {"'=1+1", "<b>"}
