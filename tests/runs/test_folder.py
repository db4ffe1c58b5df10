"""A run folder that holds up: against damage, moved data, and many subjects."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from qeegnet import InputError, RunError, load, sweep, train
from qeegnet.data.splitting.folds import Folds
from qeegnet.fitting.network import NetworkFitter
from qeegnet.runs.plan import make_plan
from qeegnet.runs.settings import compose
from qeegnet.runs.sharing import SharedPlan, shared
from qeegnet.stored.checkpoint import Checkpoint
from tests.recordings import TINY, files, noise, write_npz

SETTINGS = [*TINY, "split=loso", "out=run"]
FOLD = Path("run/folds/subject-2_seed-0")


@pytest.fixture
def run(small_run):
    shutil.copytree(small_run, "run")
    return small_run


def without_place(results):
    return results | {"settings": results["settings"] | {"out": None}}


@pytest.mark.parametrize(
    ("name", "cut"),
    [
        ("predictions.csv", lambda content: b"".join(content.splitlines(True)[:5])),
        ("predictions.csv", lambda content: content[:-4]),
        ("best.ckpt", lambda content: content[:-200]),
        ("metrics.csv", lambda content: content[:-9]),
        ("result.json", lambda content: content[:40]),
    ],
)
def test_a_fold_with_a_file_that_is_cut_short_is_trained_again(run, name, cut):
    other = Path("run/folds/subject-1_seed-0/best.ckpt").stat().st_mtime_ns
    (FOLD / name).write_bytes(cut((FOLD / name).read_bytes()))
    assert train(*SETTINGS)["complete"] and load("run")
    assert Path("run/predictions.csv").read_bytes() == (run / "predictions.csv").read_bytes()
    assert Path("run/folds/subject-1_seed-0/best.ckpt").stat().st_mtime_ns == other


def test_a_report_refuses_predictions_that_are_cut_short(run, refused):
    (FOLD / "predictions.csv").write_bytes(b"".join((FOLD / "predictions.csv").read_bytes().splitlines(True)[:5]))
    assert "cut short. Run the same command again" in refused("report", "run")


@pytest.mark.parametrize("lose", [Path.unlink, lambda path: path.write_text(path.read_text()[:99])])
@pytest.mark.parametrize("command", [["train", *SETTINGS], ["report", "run"]])
def test_a_lost_results_json_is_made_again_from_the_folds(run, cli, monkeypatch, lose, command):
    monkeypatch.setattr(NetworkFitter, "fit", lambda *_: pytest.fail("a fold was trained again"))
    monkeypatch.setattr(
        "qeegnet.reporting.run_page.write_page", lambda folder, *_: type("Page", (), {"folder": folder, "figures": {}})
    )
    lose(Path("run/results.json"))
    assert len(load("run").members) == 2 and cli(*command).status == 0
    found, expected = (json.loads(Path(folder, "results.json").read_text()) for folder in ("run", run))
    assert without_place(found) == without_place(expected)


def test_without_results_json_another_run_is_still_refused(run, refused):
    Path("run/results.json").unlink()
    assert "recipe.epochs=2 in place of 3" in refused("train", *SETTINGS, "recipe.epochs=3")


def test_a_run_and_a_sweep_go_on_after_their_data_have_moved(refused):
    write_npz("here/a.npz")
    settings, search = ["model=tangent_lr", "split=kfold"], {"space": {"model.c": [1, 2]}, "sampler": "grid"}
    first = train(*files("here", *settings, "out=run"))
    sweep(search, *files("here", *settings, "out=sweep"), trials=1)
    Path("here").rename("there")
    shutil.rmtree("run/folds/fold-5_seed-0")
    again = train(*files("there", *settings, "out=run"))
    assert again["folds"][:4] == first["folds"][:4] and again["summary"] == first["summary"]
    assert len(sweep(search, *files("there", *settings, "out=sweep"), trials=2)["trials"]) == 2
    write_npz("other/a.npz", seed=1)
    assert "the data have changed" in refused("train", *files("other", *settings, "out=run"))


@pytest.mark.parametrize("exhaust", [lambda: np.empty(2**50), lambda: torch.empty(2**50)])
@pytest.mark.parametrize("where", ["qeegnet.fitting.network.NetworkFitter.fit", "qeegnet.runs.plan.load_dataset"])
def test_running_out_of_memory_is_one_message(cli, monkeypatch, exhaust, where):
    monkeypatch.setattr(where, lambda *_: exhaust())
    status, _, err = cli("train", *TINY)
    assert status == 1 and err.count("Error: ") == 1 and "emory ran out. Lower" in err
    with pytest.raises(RunError, match="emory ran out"):
        train(*TINY)


def people(n_subjects, n_trials=20):
    subject = np.repeat(np.arange(1, n_subjects + 1), n_trials)
    X = noise(len(subject), 3, 64).astype(np.float32)
    return files(write_npz(f"{n_subjects}.npz", X=X, y=np.arange(len(X)) % 2, subject=subject), "split=loso", "jobs=1")


def test_ten_times_the_subjects_make_a_folder_at_most_twenty_times_as_large():
    folders = [train(*people(n, 100), "model=majority").folder for n in (4, 40)]
    small, large = (sum(path.stat().st_size for path in folder.rglob("*.*")) for folder in folders)
    assert large <= 20 * small


@pytest.mark.parametrize("alone", [False, True])
def test_a_checkpoint_of_a_run_with_many_folds_knows_what_it_learnt_from(alone):
    settings = people(12)
    path = train(*settings, "model=majority").folder / "folds/subject-3_seed-0/best.ckpt"
    if alone:
        path = path.rename("alone.ckpt")
    learnt, trials = Checkpoint.read(path).learnt, make_plan(compose(settings)).data.trials
    assert not len(learnt.columns["digest"]) and learnt.complete
    np.testing.assert_array_equal(learnt.among(trials), trials.table["subject"] != "3")


def test_beside_its_run_such_a_checkpoint_knows_single_trials_and_a_saved_copy_keeps_them():
    path = train(*people(12), "recipe.epochs=1").folder / "folds/subject-3_seed-0/best.ckpt"
    load(path).save("saved.ckpt")
    X = noise(40, 3, 64, seed=7).astype(np.float32)
    X[:30] = np.load("12.npz")["X"][5:240:8]  # a few of each subject's
    for start in (path, "saved.ckpt"):
        with pytest.raises(InputError, match="has learnt from"):
            train(*files(write_npz("mixed.npz", X=X)), f"init_from={start}")
        known = Checkpoint.read(Path(start)).learnt.among(make_plan(compose(files("mixed.npz"))).data.trials)
        assert known.tolist() == [row not in range(40, 60) for row in range(5, 240, 8)] + [False] * 10


@pytest.mark.parametrize("split", ["loso", "kfold"])
def test_folds_that_are_drawn_late_are_those_that_are_drawn_ahead(split):
    plan = make_plan(compose([*people(6, 40), f"split={split}", "model=majority"]))
    late = Folds(plan.folds.table, plan.settings.split, most_rows=0)
    assert len(late.drawn) == 1 and len(plan.folds.drawn) == len(late)
    np.testing.assert_equal(list(late), list(plan.folds))


def test_a_late_fold_that_would_lack_a_class_is_refused_at_once():
    table = make_plan(compose([*people(6, 100), "model=majority"])).folds.table
    table = table | {"label": np.where(table["subject"] == "6", table["label"], "0")}
    with pytest.raises(InputError, match='subject-6 has no training trial of class "1"'):
        Folds(table, compose(["split=loso"]).split, most_rows=0)


def test_a_worker_takes_the_plan_as_it_is_and_only_opens_the_samples(monkeypatch):
    plan = make_plan(compose([*people(3), "model=tangent_lr"]))
    monkeypatch.setattr(Folds, "__init__", lambda *_: pytest.fail("the data were split again"))
    monkeypatch.setattr("qeegnet.models.pipelines.model.FixedFeatures.moments", lambda *_: pytest.fail("again"))
    with shared(plan, Path()) as handle:
        assert handle.path.stat().st_size < plan.data.trials.X.parts[0].nbytes
        assert SharedPlan(handle.path, "another process's").run(plan.jobs[1], "cpu", Path("f"), None)["n_test"] == 20
    assert not handle.path.exists()
