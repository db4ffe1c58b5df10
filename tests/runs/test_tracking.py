import json
import os
from pathlib import Path

import pandas as pd
import pytest

from qeegnet import RunError, train
from qeegnet.fitting.pipeline import PipelineFitter
from tests.recordings import TINY
from tests.wandb_log import read_log


def test_an_offline_run_holds_settings_curves_summary_and_checkpoints():
    mode_before = os.environ.get("WANDB_MODE")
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
    assert log.exit_code == 0 and os.environ.get("WANDB_MODE") == mode_before
    assert json.loads(Path("run/results.json").read_text())["settings"]["wandb"]["mode"] == "offline"


def test_a_run_with_a_failed_fold_is_a_failure_and_has_no_objective(monkeypatch):
    fit = PipelineFitter.fit
    monkeypatch.setattr(
        PipelineFitter, "fit", lambda self, one: 1 / 0 if one.fold.name == "subject-1" else fit(self, one)
    )
    with pytest.raises(RunError):
        train(*TINY, "split=loso", "model=tangent_lr", "wandb.mode=offline", "out=run")
    log = read_log(next(Path("run/wandb").glob("offline-run-*/*.wandb")))
    assert log.exit_code == 1 and not any(
        name.startswith("val/") for row in [log.summary, *log.history] for name in row
    )


def test_under_the_agent_a_disabled_wandb_stays_disabled(monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "abc")
    monkeypatch.setenv("WANDB_MODE", "disabled")
    monkeypatch.setattr("wandb.init", lambda **options: pytest.fail(f"W&B was started, {options['mode']}"))
    assert train(*TINY, "model=tangent_lr")["complete"]


def test_going_online_without_a_login_is_explained(refused, monkeypatch):
    import wandb

    def no_login(**options):
        raise wandb.errors.UsageError("No API key configured.")

    monkeypatch.setattr(wandb, "init", no_login)
    assert "wandb login" in refused("train", *TINY, "wandb.mode=online")
