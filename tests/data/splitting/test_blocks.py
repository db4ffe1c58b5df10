"""Splits that know time and people."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from qeegnet import InputError, prepare
from qeegnet.data.splitting.blocks import label_runs
from qeegnet.data.splitting.confounds import confounds_of
from qeegnet.data.splitting.labelled import LabelledTrials
from qeegnet.runs.settings import compose
from qeegnet.training.datasets import array_recording, preprocessed
from tests.recordings import noise


def table_of(labels, subject=0, file=""):
    n = len(labels)
    ids = {"subject": subject, "session": "", "run": "", "file": file}
    table = {name: np.broadcast_to(value, n).astype(str) for name, value in ids.items()}
    return table | {"label": np.asarray(labels).astype(str), "cue": np.arange(n), "onset": 3.0 * np.arange(n)}


def folds_of(y, *words, X=None, **ids):
    settings = compose(["data=files", *words])
    arrays = {"X": noise(len(y), 2, 32) if X is None else X, "y": y, "sfreq": 32} | ids
    return LabelledTrials.of(preprocessed(array_recording(arrays), settings.data), settings.data).folds(settings.split)


@given(st.integers(0, 10**6), st.integers(12, 600), st.sampled_from([(0.5, 0.5), (0.85, 0.15), (0.25,) * 4]))
def test_labels_in_a_random_order_have_no_blocks(seed, n, shares):
    assert not label_runs(table_of(np.random.default_rng(seed).choice(len(shares), n, p=shares))).is_block.any()


def test_one_long_run_among_mixed_trials_is_a_block():
    labels = np.r_[[2] * 12, np.arange(36) % 2]
    assert label_runs(table_of(labels)).is_block.tolist() == [True] * 12 + [False] * 36


def test_recordings_too_short_to_tell_show_their_blocks_together():
    labels = np.tile([0, 0, 0, 0, 1, 1, 1, 1], 10)
    assert not label_runs(table_of(labels[:8])).is_block.any()
    assert label_runs(table_of(labels, np.arange(80) // 8)).is_block.all()


@pytest.mark.parametrize("split", ["kfold", "holdout", "time"])
def test_no_fold_parts_a_block_of_stored_trials(split):
    block = np.arange(120) // 10
    for fold in folds_of(block % 2, f"split={split}").folds:
        parts = [set(block[rows]) for rows in fold[1:]]
        assert sum(map(len, parts)) == 12 and {number % 2 for number in parts[2]} == {0, 1}


def drifting(n_trials, step, seed=0):
    """A slow signal whose channels' amplitudes wander, cut into trials of 32 samples."""
    rng = np.random.default_rng(seed)
    levels = np.exp(lfilter([0.01], [1, -0.998], rng.normal(size=(12, n_trials * step))) * 3)
    signal = 10 * lfilter([1], [1, -0.95], rng.normal(size=levels.shape)) * levels
    return np.stack([signal[:, start : start + 32] for start in range(0, n_trials * step, step)])


def test_two_blocks_that_the_user_cut_from_one_recording_are_refused():
    with pytest.raises(InputError, match="2 blocks.*data.interleaved=true"):
        folds_of(np.arange(100) // 50, "split=kfold", X=drifting(100, 32))


def test_two_blocks_with_pauses_between_their_trials_get_a_warning_until_the_user_says():
    y, X = np.arange(100) // 50, drifting(100, 64)
    assert "stored class by class" in folds_of(y, "split=kfold", X=X).leaks["test"]
    assert not folds_of(y, "split=kfold", "data.interleaved=true", X=X).leaks
    with pytest.raises(InputError, match="2 blocks"):
        folds_of(y, "split=kfold", "data.interleaved=false", X=X)


@pytest.mark.parametrize(
    "X", [noise(100, 4, 32), drifting(100, 32), drifting(100, 64)], ids=["noise", "adjoining", "apart"]
)
def test_trials_that_were_merely_sorted_by_class_are_split_as_usual(X):
    y = np.random.default_rng(0).permutation(100) % 2
    order = np.argsort(y, kind="stable")
    folds, leaks = folds_of(y[order], "split=kfold", X=X[order])
    assert not leaks and [len(fold.test) for fold in folds] == [20] * 5


@pytest.mark.parametrize("split", ["kfold", "holdout"])
def test_a_person_with_a_file_for_each_condition_stays_whole(split):
    subject, y = np.arange(160) // 20, np.arange(160) // 10 % 2
    for fold in folds_of(y, f"split={split}", subject=subject, run=y).folds:
        assert sum(len(set(subject[rows])) for rows in fold[1:]) == 8


@pytest.mark.parametrize("n_files", [4, 5, 6, 7])
def test_a_holdout_of_few_files_tests_every_class(n_files):
    run = np.arange(10 * n_files) // 10
    (fold,) = folds_of(run % 2, run=run).folds
    assert set(run[fold.test] % 2) == set(run[fold.train] % 2) == {0, 1}


@pytest.mark.parametrize(
    ("n_subjects", "works"), [(1, "split=kfold split.n_folds=3"), (3, "split=kfold split.n_folds=3")]
)
def test_a_split_that_lacks_a_class_is_refused_with_one_that_works(n_subjects, works):
    run = np.arange(60) // 10
    ids = {"run": run, "subject": run // (6 // n_subjects)}
    with pytest.raises(InputError, match=f"This split works: {works}$"):
        folds_of(run % 2, "split=kfold", **ids)
    assert len(folds_of(run % 2, *works.split(), **ids).folds) == 3


def test_by_time_each_subjects_last_trials_are_tested_in_the_order_of_their_sessions():
    subject, session = np.arange(80) // 40, np.tile(np.repeat([10, 9], 20), 2)
    (fold,) = folds_of(np.arange(80) % 2, "split=time", subject=subject, session=session).folds
    assert fold.test.tolist() == [*range(12, 20), *range(52, 60)]
    folds = folds_of(np.arange(80) % 2, "split=kfold", "split.by=time", "split.n_folds=4").folds
    assert [fold.test.tolist() for fold in folds] == np.arange(80).reshape(4, 20).tolist()


def test_confounds_find_what_predicts_the_label():
    subject = np.arange(800) // 200
    labels = np.random.default_rng(0).random(800) < np.where(subject % 2, 0.8, 0.2)
    assert confounds_of(table_of(labels, subject))["the person"] == pytest.approx(0.8, abs=0.04)
    blocks = np.arange(800) // 20
    found = confounds_of(table_of(blocks % 2, subject))
    assert found["the time"] == pytest.approx(0.95, abs=0.01) and found["the person"] < 0.55
    assert confounds_of(table_of(blocks % 2, file=blocks))["the file"] == 1


def test_prepare_names_the_confounds_and_the_wild_trials(cli):
    X = noise(40, 2, 64)
    X[7, 0, 10:30] = 1e5
    np.savez("a.npz", X=X, y=np.arange(40) // 10 % 2, sfreq=64)
    out = cli("prepare", "data=files", "data.path=a.npz").out
    assert "recognising the time" in out and "The worst: trial 7 of a.npz" in out
    assert "trial 7 of a.npz" in repr(prepare("data=files", "data.path=a.npz"))


def test_alignment_is_refused_where_each_session_is_a_condition():
    y = np.arange(80) // 10 % 2
    with pytest.raises(InputError, match="erases what tells a class apart"):
        folds_of(y, "split=loso", "data.align=euclidean", subject=np.arange(80) // 20, session=y)
