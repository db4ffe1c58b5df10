import base64
import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from qeegnet import InputError, compare, load, train
from qeegnet.cli import main
from qeegnet.fitting.network import NetworkFitter
from qeegnet.reporting import score_figures
from qeegnet.reporting.tables import ReportTable
from tests.recordings import TINY, files, write_npz
from tests.wandb_log import read_log

SMALL = [
    "data.simulation.n_subjects=7",
    "data.simulation.n_sessions=1",
    "data.simulation.n_trials=30",
    "recipe.epochs=2",
    "jobs=1",
]
COMMAND = [
    "compare",
    "--models",
    "qeegnet,tangent_lr",
    "--controls",
    *SMALL,
    "split=loso",
    "seeds=[0,1]",
    "recipe=paper",
    "report=false",
]


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compared")
    assert main([*COMMAND, f"out={folder}"]) == 0
    return folder


def by_subject(folder):
    table = pd.read_csv(folder / "predictions.csv")
    return (
        table.groupby(["subject", "seed"])
        .apply(lambda rows: balanced_accuracy_score(rows.label, rows.prediction))
        .groupby("subject")
        .mean()
    )


def test_models_controls_and_the_majority_share_their_folds_and_pair_by_subject(compared):
    found = json.loads((compared / "comparison.json").read_text())
    controls = [f"qeegnet-{name}" for name in ("no_entanglement", "frozen", "classical", "no_circuit")]
    assert list(found["models"]) == ["qeegnet", *controls, "tangent_lr", "majority"] and found["design"] == "subjects"
    cases = [
        pd.read_csv(compared / name / "predictions.csv")[["fold", "seed", "file", "trial"]] for name in found["models"]
    ]
    assert all(table.equals(cases[0]) for table in cases)

    test = found["comparisons"][0]
    differences = by_subject(compared / "tangent_lr") - by_subject(compared / "qeegnet")
    error = differences.std() * (1 / 7 + 1 / 6) ** 0.5  # each subject trains the models of the six others
    assert (test["a"], test["b"], test["n"], test["verdict"], test["too_few"]) == (
        "tangent_lr",
        "qeegnet",
        7,
        "better",
        False,
    )
    assert [test["p"], *test["interval"]] == pytest.approx(
        [2 * stats.t.sf(differences.mean() / error, 6), *stats.t.interval(0.95, 6, differences.mean(), error)]
    )
    assert re.fullmatch(
        r"tangent_lr is better than qeegnet: balanced accuracy \+0.\d+ over 7 subjects \(95% interval .*\)\.",
        test["sentence"],
    )
    assert found["verdicts"][0].count("There is no evidence that the circuit of qeegnet helped")


def test_finished_runs_are_reused_and_a_model_can_be_added(cli, compared):
    shutil.copytree(compared, "again")
    before = {path: path.stat().st_mtime_ns for path in Path("again").rglob("*.ckpt")}
    status, out, _ = cli(*COMMAND, "--models", "qeegnet,csp_lda", "out=again")
    assert (
        status == 0 and "csp_lda is " in out and all(path.stat().st_mtime_ns == time for path, time in before.items())
    )


def test_the_full_report_holds_its_figures_and_tables_and_fetches_nothing(cli, compared, monkeypatch):
    monkeypatch.setattr(
        "qeegnet.reporting.model_figures.find_spec", lambda name: None
    )  # UMAP compiles for half a minute
    shutil.copytree(compared, "c")
    assert cli("report", "c").status == 0
    page = Parsed("c/report.html")
    assert page.text.index("no evidence") < page.text.index("macro F1") < page.text.index("Protocol")
    assert "could not be made" not in page.text and all(source.startswith("data:") for source in page.sources)
    saved = {path.stem: path.read_bytes() for path in Path("c/figures").glob("*.svg")}
    assert set(saved) == {
        "differences",
        "paired_scores",
        "tangent_lr_spatial",
        "learning_curves",
        "confusion",
        "roc",
        "qeegnet_circuit",
        "qeegnet_spatial",
        "qeegnet_temporal",
    }
    assert {base64.b64decode(source.partition(",")[2]) for source in page.sources[1:]} == set(saved.values())
    assert {path.name for path in Path("c/tables").glob("models.*")} == {"models.csv", "models.md", "models.tex"}
    cost = pd.read_csv("c/tables/cost.csv", index_col="model")["multiply-adds per trial"]
    assert cost["qeegnet"] == cost["qeegnet-no_circuit"] == 16 * (10 * 312 + 64 * 313 + 32 * 79 + 9 * 4) + 64 * 2


@pytest.mark.parametrize("umap", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_embeddings_are_drawn_by_the_report_command_only(cli, monkeypatch, umap):
    monkeypatch.setattr("qeegnet.reporting.model_figures.find_spec", lambda name: umap)
    train(*TINY, "report=true", "out=run")
    assert Path("run/report.html").exists() and not Path("run/figures/qeegnet_embeddings.svg").exists()
    cli("report", "run")
    assert ("UMAP" in Path("run/figures/qeegnet_embeddings.svg").read_text()) == umap


def test_overlapping_folds_get_the_corrected_test_and_few_subjects_a_caveat(cli):
    out = cli("compare", "--models", "csp_lda,tangent_lr", *TINY, "split=kfold", "split.n_folds=4", "out=c").out
    assert "corrected resampled t-test" in out
    model = json.loads(Path("c/comparison.json").read_text())["models"]["csp_lda"]
    expected = stats.t.interval(0.95, 3, model["mean"], model["sd"] * (1 / 4 + 1 / 3) ** 0.5)
    assert expected[0] - 0.05 < model["interval"][0] <= expected[0] + 1e-9  # sampling the trials may widen it
    out = cli("compare", "--models", "csp_lda,tangent_lr", *TINY, "split=loso").out
    assert "not distinguishable" in out and "There are too few subjects to tell." in out


@pytest.mark.slow
def test_a_cohort_is_refitted_on_shuffled_labels_and_pipelines_bring_their_figures(cli, monkeypatch):
    monkeypatch.setattr("qeegnet.fitting.pipeline.MOST_SHUFFLES", 20)
    models = "density_qsvm,les_svm,plv_agate_fidelity"
    cli(
        "compare",
        "--models",
        models,
        "--controls",
        "data=simulated_cohort",
        "data.simulation.n_trials=5",
        "jobs=1",
        "out=c",
    )
    found, table = json.loads(Path("c/comparison.json").read_text()), pd.read_csv("c/les_svm/predictions.csv")
    assert {test["test"] for test in found["comparisons"]} == {"refits on shuffled labels"}
    assert found["models"]["les_svm"]["mean"] == pytest.approx(roc_auc_score(table.label == "coupled", table.p_coupled))
    assert list(map(len, found["controls"].values())) == [3, 1]
    figures = {
        "density_qsvm_density",
        "density_qsvm_kernels",
        "les_svm_eigenvalues",
        "plv_agate_fidelity_plv",
        "plv_agate_fidelity_circuit",
    }
    assert (
        figures <= {path.stem for path in Path("c/figures").iterdir()}
        and "could not" not in Parsed("c/report.html").text
    )


def test_a_model_that_predicts_one_class_is_called_out():
    write_npz(n_trials=200, y=(pd.RangeIndex(200) % 7 == 0).astype(int))
    train(*files("trials.npz", "model.features=plv", "model.classifier=lda", "report=true", "out=run"))
    assert 'predicts nearly one class: "0"' in Parsed("run/report.html").text


def test_users_names_stay_text_everywhere():
    classes, subjects = ["<script>alert(1)</script>", r"$\bad{$ & _x"], ["=1+1", "<img src=x>|#"]
    write_npz("<b>.npz", y=classes * 20, subject=sorted(subjects * 20))
    train(*files("<b>.npz", "model=density_svm", "model.bands={<i>: [4, 9]}", "split=loso", "report=true", "out=run"))
    page = Parsed("run/report.html")
    assert not page.tags & {"script", "b", "i"} and all(source.startswith("data:") for source in page.sources)
    assert all(name in page.text for name in [*classes, *subjects, "<b>.npz"]) and "could not" not in page.text
    assert "\n'=1+1," in Path("run/tables/scores.csv").read_text()
    assert r"\$\textbackslash{}bad\{\$ \& \_x" in Path("run/tables/protocol.tex").read_text()
    assert ReportTable("t", ["a"], [[subjects[1]]]).markdown().splitlines()[2] == r"| \<img src=x\>\|# |"


def test_an_unfinished_run_is_reported_with_its_missing_folds(cli, monkeypatch):
    fit = NetworkFitter.fit
    monkeypatch.setattr(
        NetworkFitter, "fit", lambda self, one: 1 / 0 if one.fold.name == "subject-1" else fit(self, one)
    )
    assert cli("compare", "--models", "eegnet", *TINY, "split=loso", "report=true", "out=c").status == 1
    for page in ("c/report.html", "c/eegnet/report.html"):
        assert (
            "eegnet is unfinished. Missing folds: subject-1 (seed 0). In subject-1, ZeroDivisionError"
            in Parsed(page).text
        )
    assert len(json.loads(Path("c/eegnet/results.json").read_text())["folds"]) == 1


def test_a_failing_figure_or_page_costs_no_result(cli, monkeypatch):
    monkeypatch.setattr(score_figures, "roc_curves", lambda runs: 1 / 0)
    assert cli("train", *TINY, "report=true", "out=a").status == 0
    assert "roc could not be made" in Parsed("a/report.html").text and Path("a/figures/confusion.svg").exists()
    monkeypatch.setattr("qeegnet.fitting.pipeline.PipelineFitter.illustrations", lambda *given: 1 / 0)
    outcome = cli("train", *TINY, "model=plv_lr", "report=true", "out=pipeline")
    assert outcome.status == 0 and "will lack the pipeline's own figures" in outcome.err
    monkeypatch.setattr("qeegnet.reporting.page.Page.write", lambda page: 1 / 0)
    assert "The results are safe" in cli("train", *TINY, "report=true", "out=b").err
    assert json.loads(Path("b/results.json").read_text())["complete"]


def test_figures_and_tables_reach_wandb():
    train(*TINY, "report=true", "wandb.mode=offline", "out=run")
    logged = {
        name.split(".")[0] for row in read_log(next(Path("run").rglob("offline-run-*/*.wandb"))).history for name in row
    }
    assert {"figures/roc", "tables/models", "report"} <= logged


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--models", "eegnet,qegnet"], 'Did you mean "qeegnet"'),
        (["--models", "eegnet,eegnet"], "twice"),
        (["--models", "eegnet", "model=qeegnet"], "from --models"),
        (["--models", "eegnet", "split=all"], "needs test trials"),
        (["--models", "eegnet,qeegnet_authors_9q", "data.channels=[C3,C4]"], "4 channels"),
        (["--models", "eegnet,atcnet", "model.backbone=ATCNet"], "eegnet and atcnet are the same model"),
        (["--models", "qeegnet,qeegnet_strong", "model.head.ansatz=strong"], "the same model"),
        (["--models", "eegnet,vqc", "model.head.code=a.py:b"], "none of these models has one"),
        (["--models", "eegnet", "compare.metric=auc"], 'Did you mean "auroc"'),
    ],
)
def test_a_faulty_comparison_is_refused_before_any_model_trains(refused, words, message):
    assert message in refused("compare", *words, *TINY) and not list(Path().iterdir())


class Mean(torch.nn.Linear):
    def __init__(self, n_maps, length, n_outputs):
        super().__init__(n_maps, n_outputs)

    def forward(self, maps):
        return super().forward(maps.mean(2))


@pytest.mark.parametrize("in_a_file", [False, True])
def test_the_users_head_leaves_the_baseline_alone_and_a_module_gets_no_controls(in_a_file, caplog):
    code = f"{__file__}:Mean"
    Path("a.yaml").write_text(f"model.head.code: {code}")
    given = ["--config", "a.yaml"] if in_a_file else [f"model.head.code={code}"]
    found = compare(
        ["eegnet", "qeegnet"], *files(write_npz(), *given, "recipe.epochs=1", "jobs=1"), controls=True, out="c"
    )
    kinds = [load(f"c/{name}", allow_code=True).model.head.kind for name in ("eegnet", "qeegnet")]
    assert kinds == ["linear", "custom"] and not found["controls"] and "qeegnet has no controls" in caplog.text
    with pytest.raises(InputError, match="the head holds no circuit"):
        train(*files("trials.npz", *given, "model.head.control=frozen"))


def test_arms_must_be_tested_on_the_same_trials_and_each_ones_preprocessing_is_described():
    def arms(**data):
        return {"plain": "tangent_lr", "other": {"model": "tangent_lr", "data": data}}

    settings = files(write_npz(subject=np.arange(40) // 10), "split=loso", "report=true")
    for data in ({"reject": 100}, {"subjects": [0, 1, 2]}):
        with pytest.raises(InputError, match="would be tested on different trials"):
            compare(arms(**data), *settings)
    compare(arms(band=[4, 20]), *settings, out="c")
    protocol = pd.read_csv("c/tables/protocol.csv", index_col="item").value
    assert "band" in protocol["preprocessing of other"] and "band" not in protocol["preprocessing of plain"]


def test_controls_cannot_start_from_a_circuits_checkpoint(refused, checkpoint):
    message = refused("compare", "--models", "qeegnet", "--controls", *TINY, f"init_from={checkpoint}")
    assert "transfer.pretrain=true" in message and "damaged" not in message


@pytest.mark.parametrize(
    ("recipe", "jobs"), [("paper", 1), ("tuned", 1), pytest.param("tuned", 2, marks=pytest.mark.slow)]
)
def test_arms_that_differ_only_in_shots_are_trained_once(recipe, jobs, monkeypatch):
    fits, fit = [], NetworkFitter.fit
    monkeypatch.setattr(
        NetworkFitter, "fit", lambda self, one: fits.append(self.settings.model.preset) or fit(self, one)
    )
    settings = files(
        write_npz(), f"recipe={recipe}", "recipe.epochs=6", "model.head.ideal_training=true", f"jobs={jobs}"
    )
    compare({"exact": "qeegnet", "few": {"model.head.shots": 2}}, *settings, out="c")
    assert fits == ["qeegnet"] * (jobs == 1)
    train(*settings, "model.head.shots=2", "out=alone")
    assert Path("alone/predictions.csv").read_bytes() == Path("c/few/predictions.csv").read_bytes()
    assert Path("c/exact/predictions.csv").read_bytes() != Path("c/few/predictions.csv").read_bytes()
    torch.testing.assert_close(*(load(name).network.state_dict() for name in ("alone", "c/exact")), atol=0, rtol=0)
