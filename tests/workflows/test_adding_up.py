"""Runs that add up: more seeds, finished folders, and `info`."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import qeegnet
from tests.recordings import TINY

QUICK = ["data.simulation.n_subjects=3", "data.simulation.n_trials=12", "split=loso", "report=false", "jobs=1"]


@pytest.mark.parametrize("second", ["seeds=1", "seeds=0,1"])
def test_two_seeds_one_at_a_time_give_the_predictions_of_both_at_once(second):
    qeegnet.train(*TINY, "seeds=0,1", "out=both")
    qeegnet.train(*TINY, "seeds=0", "out=added")
    trained = Path("added/folds/holdout_seed-0/best.ckpt").stat().st_mtime_ns
    assert qeegnet.train(*TINY, second, "out=added")["ensemble"]
    assert Path("added/predictions.csv").read_bytes() == Path("both/predictions.csv").read_bytes()
    assert Path("added/folds/holdout_seed-0/best.ckpt").stat().st_mtime_ns == trained


def test_a_new_model_gets_the_seeds_that_its_comparison_has():
    qeegnet.compare(["csp_lda"], *QUICK, "out=c")
    qeegnet.compare(["tangent_lr", "csp_lda"], *QUICK, "seeds=1", "out=c")
    assert set(pd.read_csv("c/tangent_lr/predictions.csv").seed) == {0, 1}


@pytest.fixture(scope="module")
def together(tmp_path_factory):
    return qeegnet.compare(["csp_lda", "tangent_lr"], *QUICK, out=tmp_path_factory.mktemp("together"))


def test_finished_runs_give_the_tests_of_a_comparison_and_stay_as_they_are(together):
    before = {path: path.stat().st_mtime_ns for path in together.folder.rglob("*")}
    apart = qeegnet.compare([together.folder / "csp_lda", together.folder / "tangent_lr"], report=False, out="c")
    assert apart["comparisons"] == together["comparisons"]
    assert before == {path: path.stat().st_mtime_ns for path in together.folder.rglob("*")}


@pytest.mark.parametrize(
    ("change", "cause"),
    [("split=kfold", "different trials"), ("data.simulation.seed=1", "different trials"), ("seeds=1", "seeds=0,1")],
)
def test_runs_that_do_not_pair_are_refused(together, refused, change, cause):
    qeegnet.train(*QUICK, change, "model=majority", "out=other")
    assert cause in refused("compare", "--models", f"{together.folder / 'csp_lda'},other")


def test_a_setting_that_would_need_training_is_refused_for_finished_runs(together, refused):
    assert "recipe.epochs has no effect" in refused(
        "compare", "--models", together.folder / "csp_lda", "recipe.epochs=3"
    )


def test_a_comparison_takes_a_runs_config(together, cli):
    assert cli("compare", "--config", together.folder / "csp_lda/config.yaml", "--models", "tangent_lr").status == 0


def test_two_files_of_one_name_go_by_their_folders(together):
    for name, folder in (("csp_lda", "first"), ("tangent_lr", "second")):
        Path(folder).mkdir()
        shutil.copy(together.folder / name / "config.yaml", f"{folder}/best.yaml")
    found = qeegnet.compare(["first/best.yaml", "second/best.yaml"], report=False)
    assert list(found["models"]) == ["first", "second", "majority"]


@pytest.mark.parametrize("command", [["train", "model=csp_lda"], ["compare", "--models", "csp_lda"]])
def test_an_outdated_report_is_set_aside_and_a_current_one_is_not(command, cli):
    cli(*command, *QUICK, "out=o")
    Path("o/tables").mkdir()
    Path("o/report.html").write_text("of one seed")
    assert "report.html" in cli(*command, *QUICK, "out=o").out
    assert "report.html" not in cli(*command, *QUICK, "out=o", "seeds=1").out
    assert not Path("o/tables").exists() and Path("o/outdated-report-1/report.html").read_text() == "of one seed"


def test_info_lists_each_run_with_its_score(together, cli):
    score = together["models"]["csp_lda"]["summary"]["balanced_accuracy"]["mean"]
    (line,) = (line for line in cli("info", together.folder).out.splitlines() if line.startswith("csp_lda"))
    assert line.endswith(f"{score:.3f}") and "loso" in line


def test_info_describes_a_run_and_a_checkpoint(small_run, checkpoint, cli):
    assert "2 of 2 finished" in cli("info", small_run).out
    assert "left_hand, right_hand" in cli("info", checkpoint).out


def test_info_reads_the_files_of_earlier_releases(cli):
    shutil.copytree(Path(__file__).parents[1] / "fixtures/format_1_later", "old")
    printed = cli("info", "old").out
    assert "comparison of 2 models" in printed and "sweep of 2 trials" in printed and "cannot be read" not in printed
