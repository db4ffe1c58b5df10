"""A search inside each fold."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qeegnet
from qeegnet.runs.plan import make_plan
from qeegnet.runs.settings import RunSettings, compose, resolve_settings, run_request
from qeegnet.workflows.arms import choose_settings, read_comparison
from tests.recordings import TINY, files, noise, write_npz

QUICK = ["data.simulation.n_subjects=3", "data.simulation.n_trials=12", "split=loso", "report=false", "jobs=1"]
SEARCH = {"space": {"model.c": [1e-3, 1, 100], "data.band": [[8, 30], [30, 45]]}, "trials": 4, "sampler": "grid"}


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    return qeegnet.train(*QUICK, "model=tangent_lr", tune=SEARCH, out=tmp_path_factory.mktemp("tuned"))


def test_a_fold_tests_the_winner_of_its_own_search(tuned):
    fold = tuned["folds"][0]
    trials = pd.read_csv(tuned.folder / "folds/subject-1_seed-0/search/trials.csv")
    assert len(trials) == 4 and fold["tuned"]["value"] == pytest.approx(trials.value.max())
    words = [f"{name}={value}" for name, value in fold["tuned"]["parameters"].items()]
    assert (
        qeegnet.train(*QUICK, "model=tangent_lr", "split.test_subjects=1", *words)["folds"][0]["test"] == fold["test"]
    )


def test_its_objective_is_the_score_on_each_other_person_left_out(tuned):
    chosen = tuned["folds"][0]["tuned"]
    words = [f"{name}={value}" for name, value in chosen["parameters"].items()]
    others = qeegnet.train(*QUICK, "model=tangent_lr", "data.subjects=2,3", *words)
    assert chosen["value"] == pytest.approx(others["summary"]["balanced_accuracy"]["mean"])


def test_a_search_goes_on_where_it_stopped_and_its_config_repeats_it(tuned):
    shutil.copytree(tuned.folder, "run", ignore=lambda folder, names: ["result.json"] * ("subject-2" in folder))
    journal = Path("run/folds/subject-2_seed-0/search/study.journal")
    n_begun = journal.read_text().count("datetime_start")
    qeegnet.train("--config", "run/config.yaml", "out=run")
    assert journal.read_text().count("datetime_start") == n_begun
    assert Path("run/predictions.csv").read_bytes() == (tuned.folder / "predictions.csv").read_bytes()


@pytest.mark.slow
def test_workers_choose_as_one_process_does(tuned):
    qeegnet.train(*QUICK, "model=tangent_lr", "jobs=2", tune=SEARCH, out="run")
    assert Path("run/predictions.csv").read_bytes() == (tuned.folder / "predictions.csv").read_bytes()


def test_the_report_states_no_single_value_for_what_was_tuned(tuned):
    from qeegnet.workflows.report import run_page

    tables = run_page(tuned.folder).tables
    assert len(tables["tangent_lr_tuned"].rows) == 3
    assert [row[1] for row in tables["tangent_lr_settings"].rows if row[2] == "model.c"] == ["(chosen in each fold)"]
    assert "a shuffled grid drew 4 sets" in (tuned.folder / "methods.md").read_text()


def test_on_noise_a_search_of_30_settings_scores_chance_though_its_winners_do_not():
    write_npz(X=noise(160, 8, 32), y=np.arange(160) % 2, ch_names=None)
    search = {"space": {"model.top_features": list(range(1, 31))}, "sampler": "grid", "folds": 1, "prune": False}
    words = "model.features=time_statistics", "model.classifier=knn", "split=kfold", "jobs=1"
    results = qeegnet.train(*files("trials.npz", *words), tune=search)
    assert abs(results["summary"]["balanced_accuracy"]["mean"] - 0.5) < 0.08
    assert np.mean([fold["tuned"]["value"] for fold in results["folds"]]) > 0.6


def test_each_model_and_control_searches_the_settings_that_apply_to_it():
    space = {"model.head.n_layers": [1, 2], "model.head.n_qubits": [2, 3], "recipe.lr": [0.1, 1], "model.c": [1, 2]}
    arms, shared, _ = read_comparison(["qeegnet", "eegnet", "tangent_lr"], [], {"tune": {"space": space}})
    searched = {name: list(one.search.space) for name, one in choose_settings(arms, shared, True).settings.items()}
    assert searched["qeegnet"] == searched["qeegnet-classical"] == list(space)[:3]
    assert searched["qeegnet-no_circuit"] == list(space)[1:3]
    assert (searched["eegnet"], searched["tangent_lr"], searched["majority"]) == (["recipe.lr"], ["model.c"], [])


def test_a_tuned_control_is_saved_with_its_choice():
    search = {"space": {"model.head.n_qubits": [3]}, "trials": 1, "folds": 1}
    found = qeegnet.compare(["qeegnet"], *TINY, "jobs=1", controls=True, tune=search)
    head = qeegnet.load(found.folder / "qeegnet-frozen").model.head
    assert (head.n_qubits, head.control) == (3, "frozen")


def test_a_sweep_files_settings_are_defaults():
    assert resolve_settings(run_request(["tune=vqc"])).model.preset == "vqc"
    assert resolve_settings(run_request(["tune=vqc", "model=qeegnet"])).model.preset == "qeegnet"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["tune.trials=3"], "without tune="),
        (["tune=eegnet", "model=csp_lda"], "no use for"),
        (["tune.space.split.seed=[1,2]"], "cannot search split.seed"),
        (["tune.space.recipe.lr=[-1,1]"], "recipe.lr"),
        (["tune.space.recipe.lrr=[1]"], "recipe.lr"),
    ],
)
def test_a_search_that_cannot_run_is_refused_before_training(refused, words, cause):
    assert cause in refused("train", *TINY, *words, "out=run") and not Path("run").exists()


def test_a_plain_sweep_for_new_people_validates_on_new_people():
    found = qeegnet.sweep({"space": {"model.c": [1]}}, *QUICK, "model=tangent_lr", trials=1)
    plan = make_plan(RunSettings.parse(found["settings"]))
    subjects = plan.data.cases.table["subject"]
    assert not any(set(subjects[fold.val]) & set(subjects[fold.train]) for fold in plan.folds)
    assert compose(["--config", found.folder / "best.yaml"]).split.val_by is None
