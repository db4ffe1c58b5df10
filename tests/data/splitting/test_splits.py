import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qeegnet import InputError
from qeegnet.data.splitting.folds import Folds
from qeegnet.data.splitting.splits import SplitSettings


def table_of(n_subjects=3, n_sessions=2, n_cues=20, n_windows=1, labels="ab"):
    rows = list(itertools.product(range(1, n_subjects + 1), range(1, n_sessions + 1), range(n_cues), range(n_windows)))
    subject, session, cue, window = np.array(rows).T
    return {
        "subject": subject.astype(str),
        "session": session.astype(str),
        "run": np.full(len(rows), "1"),
        "file": np.array([f"{row[0]}/{row[1]}" for row in rows]),
        "trial": cue * n_windows + window,
        "cue": cue,
        "label": np.array(list(labels))[cue % len(labels)],
    }


def folds_of(table, kind, **settings):
    return list(Folds(table, SplitSettings(kind=kind, **settings)))


tables = st.builds(
    table_of,
    st.integers(5, 7),
    st.integers(2, 3),
    st.integers(15, 30),
    st.integers(1, 3),
    st.sampled_from(["ab", "aab", "abc"]),
)


@given(tables, st.sampled_from(["cross_session", "loso", "kfold", "holdout", "all"]), st.integers(0, 9))
def test_parts_share_no_cue_and_validation_is_stratified(table, kind, seed):
    cues = np.char.add(np.char.add(table["file"], "/"), table["cue"].astype(str))
    for _, *parts in folds_of(table, kind, seed=seed):
        assert all(not set(cues[a]) & set(cues[b]) for a, b in itertools.combinations(parts, 2))
        assert kind == "cross_session" or sum(map(len, parts)) == len(cues)
        for label in set(table["label"]):
            n_train, n_val = (len(set(cues[part][table["label"][part] == label])) for part in parts[:2])
            assert abs(n_val - 0.2 * (n_train + n_val)) <= 0.5


@given(tables, st.sampled_from(["trial", "session", "subject"]))
def test_kfold_tests_each_trial_once_per_repeat_and_keeps_its_units_whole(table, by):
    folds = folds_of(table, "kfold", n_folds=4, repeats=2, by=by)
    assert np.bincount(np.concatenate([fold.test for fold in folds])).tolist() == [2] * len(table["label"])
    for fold in folds if by != "trial" else []:
        units = table["subject" if by == "subject" else "file"]
        assert all(not set(units[a]) & set(units[b]) for a, b in itertools.combinations(fold[1:], 2))


def test_kfold_and_holdout_keep_the_class_shares():
    table = table_of(n_cues=25, labels="aaaab")
    for fold in folds_of(table, "kfold") + folds_of(table, "holdout"):
        assert np.unique(table["label"][fold.test], return_counts=True)[1].tolist() == [24, 6]


def test_loso_tests_on_one_whole_subject_and_validates_on_all_others():
    table = table_of(n_subjects=11)
    folds = folds_of(table, "loso")
    assert [fold.name for fold in folds] == [f"subject-{i}" for i in range(1, 12)]
    assert np.array_equal(folds[9].test, np.flatnonzero(table["subject"] == "10"))
    assert np.unique(table["file"][folds[9].val], return_counts=True)[1].tolist() == [4] * 20


def test_cross_session_stays_within_a_subject():
    table = table_of(n_sessions=10)
    for sessions, expected in ((None, {"2/10"}), (["04", "5"], {"2/4", "2/5"})):
        fold = folds_of(table, "cross_session", test_sessions=sessions)[1]
        assert set(table["file"][fold.test]) == expected
        assert set(table["file"][fold.train]) == {f"2/{i}" for i in range(1, 11)} - expected


def test_with_one_recording_per_class_its_last_windows_validate():
    table = table_of(1, 2, n_cues=2, n_windows=10)
    assert table["trial"][folds_of(table, "cross_session")[0].val].tolist() == [8, 9, 18, 19]


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (table_of(n_subjects=1), {"kind": "loso"}, "needs two subjects"),
        (table_of(n_sessions=1), {"kind": "cross_session"}, "subject 1 has: 1"),
        (table_of(), {"kind": "cross_session", "test_sessions": ["2", "9"]}, 'no session "9"'),
        (table_of(), {"kind": "kfold", "by": "subject"}, "needs 5 subjects, and the data have 3"),
        (table_of(1, 1, 2, 50), {"kind": "kfold"}, "split.by=window"),
        (table_of() | {"label": table_of()["subject"]}, {"kind": "loso"}, 'no training trial of class "1"'),
    ],
)
def test_impossible_splits_are_explained(table, settings, message):
    with pytest.raises(InputError, match=message):
        folds_of(table, **settings)


@pytest.mark.parametrize(
    ("names", "order"), [(["day9", "day10"], None), (["pre", "post"], "post, pre"), (["pre1", "post2"], "post2, pre1")]
)
def test_sessions_that_are_not_plainly_numbered_get_a_note_on_their_order(names, order):
    table = table_of()
    table["session"] = np.array(names)[np.unique(table["session"], return_inverse=True)[1]]
    notes = Folds(table, SplitSettings(kind="cross_session")).notes
    assert [order in note for note in notes] == ([True] if order else [])
