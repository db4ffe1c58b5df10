import json
import os
import time
from pathlib import Path

import pandas as pd
import pytest
import wandb

from qeegnet import RunError, compare, sweep, train
from qeegnet.fitting.pipeline import PipelineFitter
from qeegnet.fitting.stages import Training
from tests.recordings import TINY
from tests.wandb_log import read_log

OFFLINE = [*TINY, "wandb.mode=offline", "out=run"]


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
    assert [name for name in log.artifact_files if name.endswith(".ckpt")] == [
        fold["checkpoint"] for fold in results["folds"]
    ]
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


@pytest.fixture
def no_login(monkeypatch):
    for name in ("WANDB_API_KEY", "WANDB_MODE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", os.path.abspath("netrc"))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    yield
    wandb.teardown()


@pytest.mark.parametrize("command", [["train"], ["sweep", "eegnet"], ["compare", "--models", "eegnet"]])
def test_a_missing_login_is_found_before_anything_is_written(refused, no_login, command):
    assert "wandb login" in refused(*command, *TINY, "wandb.mode=online", "out=run") and not Path("run").exists()


def logs_in(folder):
    return [read_log(path) for path in sorted(Path(folder).rglob("offline-run-*/*.wandb"), key=os.path.getmtime)]


def test_in_an_outage_a_sweep_finishes_and_is_logged_offline(no_login, monkeypatch):
    init, attempts = wandb.init, []

    def unreachable(**options):
        attempts.append(options["mode"])
        if options["mode"] == "online":
            raise wandb.errors.CommError("Run initialization has timed out")
        return init(**options)

    monkeypatch.setenv("WANDB_API_KEY", "a" * 40)
    monkeypatch.setattr("qeegnet.runs.tracking._ask_again", 0)
    monkeypatch.setattr(wandb, "login", lambda **_: True)
    monkeypatch.setattr(wandb, "init", unreachable)
    found = sweep(
        {"space": {"recipe.lr": [0.01, 0.02]}}, *TINY, "wandb.mode=online", "wandb.name=a", "jobs=1", trials=2
    )
    assert [trial["state"] for trial in found["trials"]] == ["complete"] * 2
    assert attempts == ["online", "offline", "offline"]
    assert [log.run.display_name for log in logs_in(found.folder)] == ["a-0000", "a-0001"]


def test_a_failure_of_wandb_costs_no_fold_and_the_same_command_logs_the_rest(monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(wandb.Run, "log", lambda *_, **__: 1 / 0)
        assert train(*OFFLINE)["complete"] and "goes on without it" in caplog.text
    time.sleep(1)  # older versions name a start's folder by the second
    train(*OFFLINE)
    first, second = logs_in("run")
    assert first.run.run_id == second.run.run_id and "test/accuracy" in second.summary
    assert [row["holdout_seed-0/epoch"] for row in second.history if "holdout_seed-0/epoch" in row] == [1, 2]


def test_a_resumed_run_goes_on_in_the_same_wandb_run_and_a_finished_one_logs_nothing(monkeypatch):
    settings, end_epoch = [*OFFLINE, "recipe.epochs=5", "wandb.name=mine", "wandb.tags=[a,b]"], Training.end_epoch

    def stop_after_three(self, optimiser):
        end_epoch(self, optimiser)
        if len(self.state.history) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Training, "end_epoch", stop_after_three)
    with pytest.raises(KeyboardInterrupt):
        train(*settings)
    monkeypatch.setattr(Training, "end_epoch", end_epoch)
    time.sleep(1)
    train(*settings)
    train(*settings)
    logs = logs_in("run")
    assert [log.run.run_id for log in logs] == [json.loads(Path("run/wandb.json").read_text())["id"]] * 2
    rows = [row for log in logs for row in log.history]
    assert [row["holdout_seed-0/epoch"] for row in rows[:5]] == [1, 2, 3, 4, 5]
    assert [row["_step"] for row in rows] == list(range(6))
    assert (logs[1].run.display_name, list(logs[1].run.tags)) == ("mine", ["a", "b"])


def test_a_model_that_is_added_to_a_comparison_does_not_log_the_others_again():
    for models in (["tangent_lr"], ["tangent_lr", "csp_lda"]):
        compare(models, *OFFLINE)
    assert sorted(log.run.display_name for log in logs_in("run")) == ["csp_lda", "majority", "tangent_lr"]


def test_under_the_agent_it_logs_into_the_open_run_and_leaves_it_open(monkeypatch):
    agent = {
        "WANDB_SWEEP_ID": "abc",
        "WANDB_RUN_ID": "theirs",
        "WANDB_MODE": "offline",
        "WANDB_ERROR_REPORTING": "false",
    }
    for name, value in agent.items():
        monkeypatch.setenv(name, value)
    with wandb.init(config={"recipe.lr": 0.5}) as run:
        results = train(*TINY, "model=tangent_lr", "out=run")
        compare(["csp_lda"], *TINY, "out=both")
        train(*TINY, "model=xdawn_lr", "out=second")
        run.log({"afterwards": 1})
    wandb.teardown()
    (log,) = logs_in(".")
    assert (
        log.summary["test/accuracy"] == results["summary"]["accuracy"]["mean"]
        and "csp_lda/test/accuracy" in log.summary
    )
    assert log.config["second/model.preset"] == "xdawn_lr" and "second/test/accuracy" in log.summary
    assert log.history[-1]["afterwards"] == 1 and (log.config["recipe.lr"], log.config["model.preset"]) == (
        0.5,
        "tangent_lr",
    )


def test_a_service_that_the_user_started_is_left_running(monkeypatch):
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    with wandb.init(mode="offline", reinit="create_new") as run:
        train(*OFFLINE, "model=tangent_lr")
        run.log({"afterwards": 1})
    wandb.teardown()
    assert logs_in("wandb")[0].history[-1]["afterwards"] == 1


def test_a_large_study_logs_mean_curves_and_tables_of_numbers():
    train(*OFFLINE, "split=kfold", "split.n_folds=4", "seeds=[0,1,2]", "report=true", "jobs=1")
    (log,) = logs_in("run")
    curves = pd.concat(map(pd.read_csv, Path("run").rglob("metrics.csv"))).groupby("epoch").train_loss.mean()
    assert [row["mean/train_loss"] for row in log.history if "mean/epoch" in row] == pytest.approx(curves.tolist())
    assert not any("seed-" in name for row in log.history for name in row)
    tables = {path.name.split("_")[0]: json.loads(path.read_text()) for path in Path("run").rglob("*.table.json")}
    assert len(tables["folds"]["data"]) == 12
    assert [type(cell) for cell in tables["models"]["data"][0][:3]] == [str, float, float]


@pytest.mark.parametrize("mode", ["offline", "disabled"])
def test_the_users_run_is_not_reopened_when_the_command_comes_again_without_it(mode, monkeypatch):
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    with wandb.init(mode=mode) as run:
        train(*OFFLINE, "model=tangent_lr")
    wandb.teardown()
    train(*OFFLINE, "model=tangent_lr")
    (log,) = logs_in("run")
    assert log.run.run_id != run.id and "test/accuracy" in log.summary
