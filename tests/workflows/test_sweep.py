import json
from pathlib import Path

import optuna
import pandas as pd
import pytest
import yaml

from qeegnet import train
from qeegnet.runs.settings import compose
from qeegnet.settings.presets import CONFIGS, preset_names
from qeegnet.workflows.sweep import read_sweep
from tests.processes import started, wait_for, workers
from tests.recordings import TINY
from tests.wandb_log import read_log

QUICK = [*TINY, "jobs=1", "out=s"]


def sweep_file(**content):
    Path("sweep.yaml").write_text(yaml.safe_dump(content))
    return "sweep.yaml"


def trials():
    return pd.read_csv("s/trials.csv")


def test_a_sweep_judges_on_validation_alone_resumes_and_its_best_settings_train(cli, refused):
    space = {
        "recipe.lr": {"low": 1e-3, "high": 0.1, "log": True},
        "model.head.n_qubits": {"low": 2, "high": 5},
        "data.band": [[4, 38], [8, 30]],
    }
    command = ["sweep", sweep_file(space=space, objective="auroc"), *QUICK, "report=true"]
    assert "No subject was held out" in cli(*command, "--trials", 3).out
    first = trials()
    assert (
        cli(*command, "--trials", 6).status == 0 and trials()[:3].equals(first) and trials()["recipe.lr"].nunique() == 6
    )

    runs = [json.loads(path.read_text()) for path in sorted(Path("s").glob("trials/*/results.json"))]
    assert [run["folds"][0]["val"]["auroc"] for run in runs] == pytest.approx(trials().value.tolist())
    assert not any(run["summary"] or run["folds"][0]["refitted"] for run in runs) and not list(
        Path("s").rglob("predictions.csv")
    )
    best, settings = trials().loc[trials().value.idxmax()], train("--config", "s/best.yaml", "report=false")["settings"]
    assert (settings["recipe"]["lr"], settings["model"]["head"]["n_qubits"]) == pytest.approx(
        (best["recipe.lr"], best["model.head.n_qubits"])
    )
    assert settings["test"] and {path.stem for path in Path("s/figures").iterdir()} == {"history", "importance"}
    assert "No subject was held out" in Path("s/report.html").read_text()
    assert "other recipe.epochs" in refused(*command, "recipe.epochs=3")
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend("s/study.journal"))
    assert optuna.load_study(study_name="sweep", storage=storage).best_value == best.value


def test_a_grid_visits_each_point_once_and_a_failing_trial_is_recorded(cli):
    space = {"model": ["eegnet", "qeegnet"], "data.tmax": [0.6, 3], "recipe.lr": [1e-3, 1e30]}
    assert cli("sweep", sweep_file(space=space, sampler="grid"), *QUICK, "recipe=paper", "recipe.epochs=4").status == 0
    table = trials()
    assert len(table) == len(table.drop_duplicates(list(space))) == 8 and (table.state == "complete").sum() == 2
    assert (
        table.reason[table["data.tmax"] == 0.6].str.contains("too short").all()
        and table.reason.str.contains("NaN").sum() == 2
    )


def test_poor_trials_are_pruned_between_folds_and_held_out_subjects_are_never_loaded(cli):
    content = {
        "space": {"model.c": {"low": 1e-3, "high": 10, "log": True}, "data.band": [[8, 30], [40, 60]]},
        "sampler": "random",
    }
    settings = [
        "model=tangent_lr",
        "split=loso",
        "data.simulation.n_subjects=5",
        "data.simulation.n_trials=40",
        "sweep.held_out=[2]",
    ]
    assert "held out of the search: 2." in cli("sweep", sweep_file(**content), *QUICK, *settings, "--trials", 12).out
    runs = [json.loads(path.read_text()) for path in sorted(Path("s").glob("trials/*/results.json"))]
    assert {tuple(run["data"]["subjects"]) for run in runs} == {("1", "3", "4", "5")}
    assert [len(run["folds"]) < 4 for run in runs] == (trials().state == "pruned").tolist() and "pruned" in set(
        trials().state
    )
    assert compose(["--config", "s/best.yaml"]).data.subjects is None


@pytest.mark.slow
def test_a_killed_worker_loses_only_its_trials_unfinished_work():
    file = sweep_file(space={"recipe.lr": {"low": 1e-3, "high": 0.1}}, trials=4, prune=False)
    with started("sweep", file, *QUICK, "split=loso", "recipe.epochs=100", "jobs=2") as process:
        done = wait_for(lambda: next(Path("s").glob("trials/*/folds/subject-1*/result.json"), None), process)
        time = done.stat().st_mtime_ns
        for worker in workers(process):
            worker.kill()
        assert process.wait(240) == 0, process.stderr.read()
    assert trials().state.tolist() == ["complete"] * 4 and done.stat().st_mtime_ns == time


def test_a_journal_cut_off_by_a_full_disk_still_resumes(cli):
    command = ["sweep", sweep_file(space={"model.c": {"low": 0.1, "high": 1}}), *QUICK, "model=tangent_lr"]
    cli(*command, "--trials", 2)
    with Path("s/study.journal").open("ab") as journal:
        journal.write(b'{"op_code": 4, "wor')
    assert cli(*command, "--trials", 3).status == 0 and len(trials()) == 3


@pytest.mark.parametrize("name", sorted(set(preset_names("sweep")) - {"wandb"}))
def test_every_shipped_sweep_runs(cli, name):
    assert cli("sweep", f"configs/sweep/{name}.yaml", "--trials", 2, *QUICK, "model.vqc.iterations=2").status == 0
    assert trials().state.tolist() == ["complete"] * 2 and read_sweep(name, [])[0].trials == 30


def test_trials_are_logged_to_wandb_as_a_group(cli):
    cli("sweep", "eegnet", "--trials", 2, *QUICK, "wandb.mode=offline")
    logs = [read_log(path) for path in sorted(Path("s").rglob("offline-run-*/*.wandb"))]
    assert [(log.run.run_group, log.summary["val/balanced_accuracy"]) for log in logs] == [
        ("s", value) for value in trials().value
    ]


def test_wandbs_agent_gets_one_run_with_one_objective(monkeypatch):
    from wandb.sdk.launch.sweeps.utils import create_sweep_command_args
    from wandb.sdk.lib.config_util import save_config_file_from_dict

    sweep = yaml.safe_load((CONFIGS / "sweep/wandb.yaml").read_text())
    drawn = {
        name: space.get("value", space.get("min", space.get("values", [0])[-1]))
        for name, space in sweep["parameters"].items()
    }
    arguments = {name: {"value": value} for name, value in drawn.items()}
    save_config_file_from_dict("wandb/sweep-abc/config-run1.yaml", arguments)
    agent = {
        "SWEEP_ID": "abc",
        "RUN_ID": "run1",
        "SWEEP_PARAM_PATH": "wandb/sweep-abc/config-run1.yaml",
        "PROJECT": "theirs",
        "MODE": "offline",
    }
    monkeypatch.delenv("WANDB_SERVICE", raising=False)  # which an earlier run in this process has left
    for name, value in agent.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    with started(
        "train", *create_sweep_command_args({"args": arguments})["args"], *TINY, "split=loso", "out=run"
    ) as process:
        assert process.wait(240) == 0, process.stderr.read()
    (log,), results = (
        map(read_log, Path("run").rglob("offline-run-*/*.wandb")),
        json.loads(Path("run/results.json").read_text()),
    )
    assert (log.run.run_id, log.run.project, log.run.sweep_id, sweep["program"]) == (
        "run1",
        "theirs",
        "abc",
        "train.py",
    )
    objective = [row[sweep["metric"]["name"]] for row in log.history if sweep["metric"]["name"] in row]
    assert objective == pytest.approx([sum(fold["val"]["balanced_accuracy"] for fold in results["folds"]) / 2])
    assert (log.config["data"], log.config["data.resample"]) == ("simulated", 125)
    assert results["settings"]["data"]["band"] == [8, 30] and not results["summary"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"space": {"recipe.rl": [1]}}, 'Did you mean "recipe.lr"'),
        ({"space": {"recipe.lr": {"low": 1}}}, "high: a value is missing"),
        ({"space": {"recipe.lr": {"low": 0, "high": 1, "log": True}}}, "must be positive"),
        ({"space": {"recipe.lr": 0.1}}, "must be a list"),
        ({"space": {"recipe.lr": {"low": 0.1, "high": 1}}, "sampler": "grid"}, "or a `step`"),
        ({"space": {"recipe.lr": [1]}, "held_out": [9]}, 'sweep.held_out: there is no subject "9"'),
        ({"method": "bayes", "parameters": {}}, "wandb sweep"),
    ],
)
def test_a_faulty_sweep_is_refused_before_it_starts(refused, content, message):
    assert message in refused("sweep", sweep_file(**content), *QUICK) and not Path("s").exists()
