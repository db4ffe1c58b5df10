"""K-fold inside each person, and scores per cue."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

import qeegnet
from qeegnet.data.splitting.folds import Folds, inner_folds
from qeegnet.data.splitting.splits import SplitSettings
from qeegnet.reporting.scores import Run
from qeegnet.reporting.statistics import wolpaw_bits
from tests.recordings import alternating, files, noise, write_edf

SMALL = ["data.simulation.n_subjects=3", "data.simulation.n_trials=12", "report=false", "jobs=1"]


def table_of(n_subjects, n_runs=3, n_trials=12):
    rows = np.arange(n_subjects * 2 * n_runs * n_trials)
    ids = {"run": rows // n_trials % n_runs, "session": rows // (n_trials * n_runs) % 2}
    ids |= {"subject": rows // (2 * n_trials * n_runs), "file": rows // n_trials, "label": rows % 2}
    return {name: values.astype(str) for name, values in ids.items()} | {"trial": rows, "cue": rows}


@given(st.sampled_from(["trial", "run", "time"]), st.sampled_from(["subject", "session"]), st.integers(0, 99))
def test_each_trial_is_tested_once_by_a_model_of_its_own_person_or_session(by, per, seed):
    table = table_of(2)
    folds = Folds(table, SplitSettings(kind="within_subject", by=by, per=per, n_folds=3, seed=seed))
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(table["label"])))
    for fold in folds:
        rows = np.concatenate(fold[1:])
        assert len(set(table["subject"][rows])) == 1 and len(set(table["session"][rows])) == (
            1 if per == "session" else 2
        )
        assert by != "run" or not set(table["file"][fold.test]) & set(table["file"][np.append(fold.train, fold.val)])


def test_a_persons_folds_do_not_depend_on_the_others():
    alone, among = (Folds(table_of(n), SplitSettings(kind="within_subject")) for n in (1, 3))
    assert all(np.array_equal(a.test, b.test) for a, b in zip(alone, among[:5], strict=True))


def test_a_person_with_too_few_runs_is_named(refused):
    message = refused("train", *SMALL, "split=within_subject", "split.by=session", "model=majority")
    assert "subject-1 has 2" in message and "split.n_folds=2" in message


@given(st.sampled_from(["loso", "kfold", "within_subject"]), st.integers(1, 4))
def test_inner_folds_hold_no_test_trial_and_part_people_where_the_fold_does(kind, n_inner):
    table = table_of(4, 1, 6)
    folds = Folds(table, SplitSettings(kind=kind, **({} if kind == "loso" else {"n_folds": 2})))
    for inner in inner_folds(folds[0], folds, n_inner):
        assert sorted([*inner.train, *inner.val]) == sorted([*folds[0].train, *folds[0].val])
        assert bool(set(table["subject"][inner.train]) & set(table["subject"][inner.val])) == (kind != "loso")


def test_the_scores_are_those_of_moabbs_within_session_evaluation(tmp_path, monkeypatch):
    import mne
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    pipeline = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    dataset = FakeDataset(("left_hand", "right_hand"), n_subjects=2, n_sessions=2, n_runs=1, seed=1, n_events=30)
    paradigm = LeftRightImagery()
    evaluation = WithinSessionEvaluation(paradigm, [dataset], random_state=42, hdf5_path=str(tmp_path), overwrite=True)
    theirs = evaluation.process({"ours": pipeline}).sort_values(["subject", "session"]).score
    X, y, metadata = paradigm.get_data(dataset)
    events = np.column_stack([1000 * np.arange(len(y)), 0 * np.arange(len(y)), 1 + (y == "right_hand")])
    epochs = mne.EpochsArray(
        X / X.std() * 1e-5, mne.create_info(["C3", "Cz", "C4"], 128, "eeg"), events, metadata=metadata
    )
    split = {"preset": "within_subject", "per": "session", "seed": 42}
    ours = qeegnet.train(data=epochs, model=pipeline, split=split, report=False, jobs=1).to_frame()
    np.testing.assert_allclose(ours.auroc.to_numpy().reshape(4, 5).mean(1), theirs, atol=1e-5)


def test_the_tests_pair_people_whose_score_is_the_mean_of_their_folds():
    words = *SMALL, "split=within_subject", "split.n_folds=2", "compare.metric=auroc", "out=c"
    found, table = qeegnet.compare(["csp_lda"], *words), pd.read_csv("c/csp_lda/predictions.csv")
    by_fold = table.groupby(["subject", "fold"]).apply(lambda rows: roc_auc_score(rows.label, rows.p_right_hand))
    assert (found["design"], found["comparisons"][0]["n"]) == ("subjects", 3)
    assert list(found["models"]["csp_lda"]["scores"].values()) == pytest.approx(
        by_fold.groupby("subject").mean().tolist()
    )


@pytest.fixture(scope="module")
def voting(tmp_path_factory):
    """Class b has a rhythm in the second half of each trial."""
    folder, signal = tmp_path_factory.mktemp("cues"), noise(3, 128 * 92)
    for onset, name in alternating(30, 3):
        signal[0, int(128 * (onset + 1)) : int(128 * (onset + 2))] += 60 * (name == "b") * np.sin(np.arange(128))
    write_edf(folder / "r.edf", signal, markers=alternating(30, 3))
    words = "data.events=[a,b]", "data.tmax=2", "data.window=0.5", "data.unit=cue", "model=tangent_lr", "split=kfold"
    qeegnet.train(*files(folder / "r.edf", *words, "split.n_folds=2", "jobs=1", f"out={folder / 'run'}"))
    return folder


def test_a_cues_probabilities_are_the_mean_of_its_windows(voting):
    cues, windows = (pd.read_csv(voting / "run" / name) for name in ("predictions.csv", "windows.csv"))
    assert (
        len(cues)
        == 30
        == sum(fold["n_test"] for fold in json.loads((voting / "run/results.json").read_text())["folds"])
    )
    np.testing.assert_allclose(cues.set_index("cue").p_b.sort_index(), windows.groupby("cue").p_b.mean(), atol=1e-8)


def test_windows_carry_their_time_after_the_cue(voting):
    windows = pd.read_csv(voting / "run/windows.csv")
    np.testing.assert_allclose(windows.onset - windows.time, 1 + 3 * windows.cue)


def test_decoding_over_time_finds_the_moment(voting):
    from qeegnet.reporting.score_figures import decoding_over_time

    seconds, scores = decoding_over_time([Run.read(voting / "run")]).axes[0].lines[0].get_data()
    assert list(seconds) == [0.25, 0.75, 1.25, 1.75] and max(scores[:2]) < 0.7 < 0.9 < min(scores[2:])


def test_a_decoder_votes_unless_it_is_asked_for_windows_or_finds_no_cue(voting):
    decoder = qeegnet.load(voting / "run")
    voted, windows = (decoder.predict_proba(voting / "r.edf", **changes) for changes in ({}, {"unit": "trial"}))
    np.testing.assert_allclose(voted, windows.reshape(30, 4, 2).mean(1))
    assert len(decoder.predict(write_edf(Path("unmarked.edf"), noise(3, 128 * 4)))) == 8


def test_the_transfer_rate_is_wolpaws():
    assert wolpaw_bits(np.array([0.3, 0.5, 0.9, 1]), 2) == pytest.approx([0, 0, 0.531, 1], abs=1e-3)
    assert wolpaw_bits(np.array([0.8]), 4) == pytest.approx(0.961, abs=1e-3)


def test_a_decision_by_vote_takes_until_its_last_window_ends(voting):
    found = qeegnet.compare([voting / "run"], "compare.pause=1", report=False)["models"]["run"]
    assert found["bits_per_minute"] == pytest.approx(found["bits"] * 60 / (2 + 1)) and found["bits"] > 0.5
