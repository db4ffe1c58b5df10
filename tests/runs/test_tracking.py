import json
import os
from pathlib import Path

import pandas as pd
import pytest

from qeegnet import train
from tests.recordings import TINY
from tests.wandb_log import read_log


def test_an_offline_run_holds_settings_curves_summary_and_checkpoints():
    results = train(
        *TINY, "split=loso", "wandb.mode=offline", "wandb.project=trial", "wandb.checkpoints=true", "out=run"
    )
    (path,) = Path("run/wandb").glob("offline-run-*/*.wandb")
    log = read_log(path)
    assert log.run.project == "trial" and log.config["recipe"]["epochs"] == 2
    for key in ("subject-1_seed-0", "subject-2_seed-0"):
        for name in ("train_loss", "val_loss"):  # the epochs of the refit have no validation
            logged = [row[f"{key}/{name}"] for row in log.history if f"{key}/{name}" in row]
            stored = pd.read_csv(f"run/folds/{key}/metrics.csv")[name].dropna()
            assert logged and logged == pytest.approx(stored.tolist())
    assert log.summary["test/accuracy"] == results["summary"]["accuracy"]["mean"]
    assert log.artifact_files == [fold["checkpoint"] for fold in results["folds"]]
    assert log.exit_code == 0 and "WANDB_MODE" not in os.environ
    assert json.loads(Path("run/results.json").read_text())["settings"]["wandb"]["mode"] == "offline"


def test_going_online_without_a_login_is_explained(refused, monkeypatch):
    import wandb

    def no_login(**options):
        raise wandb.errors.UsageError("No API key configured.")

    monkeypatch.setattr(wandb, "init", no_login)
    assert "wandb login" in refused("train", *TINY, "wandb.mode=online")
