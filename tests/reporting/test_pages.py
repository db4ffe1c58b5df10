"""What a report's page says, and in which order."""

import re
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pytest

from qeegnet import compare, train
from qeegnet.models.listing import model_settings
from qeegnet.models.settings import model_for
from qeegnet.reporting import score_figures, sweep_page
from qeegnet.reporting.answer import short_answer
from qeegnet.reporting.names import fold_name, subject_name
from qeegnet.reporting.page import Page
from qeegnet.reporting.protocol import split_sentence
from qeegnet.reporting.run_page import write_page
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable
from qeegnet.runs.settings import compose
from qeegnet.stored.results import read_summary
from qeegnet.workflows import report
from tests.recordings import files, write_npz

OLD = Path(__file__).parents[1] / "fixtures" / "format_1"


def text_of(folder):
    body = (Path(folder) / "report.html").read_text("utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub(r"<[^>]*>", "", body)).split())


def ticks(axes):
    low, high = axes.get_xlim()
    return [tick for tick in axes.get_xticks() if low <= tick <= high]


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """The runs, the comparison and the page of a network with paths, its controls, and a pipeline."""
    folder = tmp_path_factory.mktemp("pages")
    subjects = np.repeat(["subject1", "subject2"], 20)
    data = files(write_npz(folder / "mine.npz", subject=subjects), "split=loso", "recipe.epochs=3", "jobs=1")
    outline = compare(["qeegnet_plus", "tangent_lr"], *data, controls=True, out=folder / "part")
    runs, comparison = report.update_comparison(folder / "part", outline)
    return runs, comparison, write_page(folder / "part", runs, comparison)


def test_a_page_opens_with_one_answer_in_plain_words_and_then_explains_its_terms(compared):
    _, comparison, page = compared
    kinds = [kind for kind, _ in page.blocks]
    assert kinds[0] == "answer" and kinds.count("answer") == 1
    text = text_of(page.folder)
    assert "the circuit of qeegnet_plus" in page.blocks[0][1][0].lead.replace("The", "the")
    assert text.index("control") == text.index('control" is the same model')
    assert text.index("refit") == text.index('refit", the network learns')
    assert (
        not re.search(r"\b(cases?|cohort|maps)\b|`|could not", text)
        and "<code>" in Path(page.folder / "report.html").read_text()
    )
    assert all(sentence in text for sentence in comparison["verdicts"])


def test_a_page_names_the_data_the_settings_and_what_the_paths_change(compared):
    text = text_of(compared[2].folder)
    for said in (
        "mine.npz: 40 trials of 2 subjects",
        "qubits4model.head.n_qubits",
        "adjusted on the training trials, from network 0.4, spectral 2.8, evoked 1.6, covariance 12",
        "replace only the circuit, and keep its linear paths",
        "the validation loss is of the whole model",
        "qeegnet_plus-frozenthe same circuit, with its angles left random",
    ):
        assert said in text


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"verdict": "better", "too_few": True}, ["tangent_lr is better than qeegnet_plus", "rests on normality"]),
        ({"verdict": "worse", "too_few": False}, ["tangent_lr is worse than qeegnet_plus"]),
        ({"verdict": "not distinguishable", "too_few": True}, ["is not distinguishable from", "too few subjects"]),
        (
            {"verdict": "no verdict", "sentence": "There is no verdict on tangent_lr against qeegnet_plus. It leaks."},
            ["There is no verdict on tangent_lr against qeegnet_plus. It leaks."],
        ),
    ],
)
def test_the_short_answer_keeps_each_verdict_and_its_caveat(compared, changes, said):
    runs, comparison, _ = compared
    alone = comparison | {"controls": {}, "comparisons": [comparison["comparisons"][0] | changes]}
    assert all(words in " ".join(short_answer(runs, alone)) for words in said)


def test_each_subjects_difference_is_drawn_with_the_tests_interval_and_a_line_at_zero(compared):
    _, comparison, page = compared
    of_controls, of_models = page.figures["differences"].axes
    assert len(of_controls.get_yticks()) == 4
    test, models = comparison["comparisons"][0], comparison["models"]
    expected = [models[test["a"]]["scores"][name] - score for name, score in models[test["b"]]["scores"].items()]
    zero, *marks = (list(line.get_xdata()) for line in of_models.lines)
    assert zero == [0, 0] and [mark[0] for mark in marks[:2]] == pytest.approx(expected)
    assert marks[-1] == pytest.approx([np.mean(expected)])

    tested = score_figures.differences(comparison, [test | {"interval": (-0.1, 0.3)}])
    assert list(tested.axes[0].lines[-2].get_xdata()) == [-0.1, 0.3]


def test_a_cohorts_probabilities_are_not_drawn_as_differences_and_its_subjects_are_what_is_split(compared):
    comparison = compared[1] | {"design": "cohort"}
    figure = score_figures.differences(comparison, [comparison["comparisons"][0] | {"interval": (-0.1, 0.3)}])
    assert len(figure.axes[0].lines) == 3  # zero, the interval and the estimate
    assert split_sentence(compose(split="kfold").split, is_cohort=True).startswith("The subjects are dealt")


def test_the_learning_curves_mark_where_the_refit_begins(compared):
    figure = compared[2].figures["learning_curves"]
    assert list(figure.axes[0].lines[-1].get_xdata()) == [2.5, 2.5]  # the last of three epochs refits
    assert "refit begins" in [text.get_text() for text in figure.legends[0].texts]


def test_a_subject_is_not_called_subject_twice(compared):
    for name in ("differences", "paired_scores"):
        assert compared[2].figures[name].legends[0].texts[0].get_text() == "subject1"
    assert list(map(subject_name, ["1", "sub-01", "Subject 2", "subhash"])) == [
        "subject 1",
        "sub-01",
        "Subject 2",
        "subject subhash",
    ]
    assert list(map(fold_name, ["subject-subject1", "subject-1", "fold-1"])) == ["subject1", "subject-1", "fold-1"]


def test_a_leak_comes_before_the_answer_and_one_epoch_is_a_whole_number():
    data = write_npz(y=np.arange(40) // 20, subject=np.arange(40) // 5)
    train(*files(data, "split.by=window", "recipe.epochs=1", "out=run"))
    page = report.run_page(Path("run"))
    text = text_of("run")
    assert text.index("This split leaks") < text.index("There is no verdict on qeegnet against always guessing")
    assert ticks(score_figures.learning_curves([Run.read(Path("run"))]).axes[0]) == [1]
    assert "refit" not in text and "differences" in page.figures


def test_the_answer_about_one_person_says_so():
    train(*files(write_npz(n_trials=60, subject=["subject1"] * 60), "model=tangent_lr", "split=kfold", "out=run"))
    ((answer,),) = [content for kind, content in report.run_page(Path("run")).blocks if kind == "answer"]
    assert "This is about one person, subject1, and says nothing of others." in answer.rest


def test_a_study_opens_with_the_answer_of_each_part(compared):
    parts = {name: {"title": name.title(), "other_data": False} for name in ("part", "later")}
    folder = compared[2].folder.parent
    page = report.study_page(folder, {"title": "Mine", "about": "With `a <b>`.", "parts": parts})
    assert page.blocks[0][0] == "answer" and "Later: This part has not been run." in text_of(folder)
    assert "<code>a &lt;b&gt;</code>" in (folder / "report.html").read_text() and "part_differences" in page.figures


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["model=cca", "model.frequencies=13,17,21"], {"frequencies": "13, 17, 21", "harmonics": "2"}),
        (["model=filter_bank_lr", "model.bands={mu: [8, 12]}"], {"bands": "mu: 8 to 12", "c": "1"}),
        (["model=csp_lda", "model.n_trees=5"], {}),
        (["model=atcnet"], {"backbone": "ATCNet"}),
    ],
)
def test_only_the_settings_that_matter_to_a_model_are_named(words, expected):
    named = model_settings(compose(words).model)
    assert {name.removeprefix("model."): value for name, (_, value) in named.items()} == expected


def test_describing_a_users_head_runs_none_of_their_code():
    model = compose().model
    model = model.with_changes(head=model.head.with_changes(kind="custom", code="absent.py:Head"))
    assert model_settings(model)["model.head.code"][1] == "absent.py:Head" and "your own" in model_for(model).summary()


def test_a_sweeps_table_is_shown_whole_and_one_trial_is_a_whole_number():
    sweep = read_summary(OLD / "sweep" / "sweep.json")
    first = sweep["best"]
    assert ticks(sweep_page.history(sweep | {"trials": [first]}).axes[0]) == [first["number"]]

    names = [f"model.head.a_long_setting_{i}" for i in range(12)]
    sweep["sweep"]["space"] = {name: [1, 2] for name in names}
    sweep["trials"] = [first | {"number": i, "parameters": dict.fromkeys(names, 1)} for i in range(60)]
    page = sweep_page.write_sweep_page(Path(), sweep)
    parts = [content["parts"] for kind, content in page.blocks if kind == "table"][1]
    assert len(parts) > 1 and all(part.header[0] == "trial" and len(part.rows) == 60 for part in parts)
    assert [name for part in parts for name in part.header[1:]] == ["state", "objective", *names]
    assert "max-height" not in Path("report.html").read_text() and "qeegnet on simulated" in text_of(".")


@pytest.mark.parametrize("kind", ["run", "interrupted"])
def test_the_first_releases_runs_still_report(kind):
    shutil.copytree(OLD / kind, "old")
    assert "answer" in dict(report.run_page(Path("old")).blocks) and "could not" not in text_of("old")


def test_names_stay_text_in_headers_labels_and_answers():
    page, name = Page("t", Path()), '"><i>.a`b`'
    page.answer((name, name))
    page.table(ReportTable("../t", ["a", name], [[name, name]]))
    page.write()
    assert "<i>" not in Path("report.html").read_text() and text_of(".").count(name) == 5
    assert len(list(Path("tables").iterdir())) == 3
