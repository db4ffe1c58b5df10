"""No fold parts trials that belong together, whatever the design."""

import itertools
from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qeegnet import InputError
from qeegnet.data.splitting.audit import audit
from qeegnet.data.splitting.folds import Folds
from qeegnet.data.splitting.kinship import Kinship
from qeegnet.data.splitting.splits import SplitSettings

SECONDS = 2.0


@st.composite
def designs(draw):
    """Labels per trial, file or subject; cues that may overlap; windows; and copies of trials or of a whole file."""
    n_subjects, n_sessions, n_files = draw(st.integers(6, 8)), 2, draw(st.sampled_from([2, 4]))
    n_cues, n_windows = draw(st.integers(4, 12)), draw(st.integers(1, 2))
    labelled_by, gap = draw(st.sampled_from(["trial", "file", "subject"])), draw(st.sampled_from([0.5, 1.9, 2, 9]))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    places = itertools.product(*map(range, (n_subjects, n_sessions, n_files, n_cues, n_windows)))
    subject, session, file, cue, window = np.array(list(places)).T
    source = (subject * n_sessions + session) * n_files + file + 1
    table = {
        "subject": subject.astype(str),
        "session": session.astype(str),
        "run": np.full(len(cue), "1"),
        "file": source.astype(str),
        "trial": cue * n_windows + window,
        "cue": cue,
        "onset": cue * gap * n_windows + window * gap,
        "label": np.array(["a", "b"])[{"trial": cue, "file": file, "subject": subject}[labelled_by] % 2],
        "source": source,
        "digest": np.arange(len(cue)) + 1,
    }
    copies = draw(st.sampled_from(["none", "trials", "file"]))
    if copies == "trials":
        table["digest"][rng.choice(len(cue), 3)] = table["digest"][rng.choice(len(cue), 3)]
    elif copies == "file":
        copy, original = (source == number for number in rng.choice(np.unique(source), 2, replace=False))
        table["digest"][copy], table["source"] = table["digest"][original], np.where(copy, source[original][0], source)
    return table, labelled_by, copies


def related(table, labelled_by):
    """For each pair of trials, straight from the definition."""

    def same(column):
        return table[column][:, None] == table[column]

    overlap = same("source") & (np.abs(table["onset"][:, None] - table["onset"]) < SECONDS - 1e-9)
    one_label = same(labelled_by) if labelled_by != "trial" else False
    return overlap | same("digest") | (same("file") & same("cue")) | one_label


@settings(max_examples=120)
@given(designs(), st.sampled_from(["kfold", "holdout", "loso", "cross_session", "all"]), st.integers(0, 9))
def test_no_fold_shares_samples_a_cue_a_copy_or_a_group_with_one_label(design, kind, seed):
    table, labelled_by, copies = design
    kinship, pairs, folds = Kinship.of(table, SECONDS), related(table, labelled_by), None
    with suppress(InputError):
        made = Folds(table, SplitSettings(kind=kind, seed=seed), kinship)
        leaks, folds = audit(made, table, kinship, SplitSettings(kind=kind)), made
    few_units = labelled_by == "subject" and copies != "none"  # copies may chain all the subjects of a class
    if folds is None:  # otherwise only where the split itself forces a leak, or has a single class to learn from
        few_units |= kind == "kfold" and labelled_by in ("subject", "session", "file")  # for five tests of each class
        assert few_units or (kind in ("loso", "cross_session") and (copies != "none" or labelled_by == "subject"))
        return
    for _, train, val, test in folds:
        assert not pairs[np.ix_(test, np.append(train, val))].any() and len(train) and len(val)
        assert not pairs[np.ix_(val, train)].any() or ((kind == "cross_session" or few_units) and "validation" in leaks)
    if kind == "kfold":
        assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(pairs)))


def test_one_chain_of_overlapping_trials_is_cut_into_stretches_and_loses_few():
    n = 1000
    table = {name: np.full(n, "1") for name in ("subject", "session", "run", "file")}
    table |= {"cue": np.arange(n), "onset": 0.6 * np.arange(n), "label": np.where(np.arange(n) % 6, "a", "b")}
    folds = Folds(table, SplitSettings(kind="kfold"), Kinship.of(table, 0.8))
    for _, train, val, test in folds:
        assert len(test) == 200 and len(train) + len(val) >= 780
        assert np.abs(train[:, None] - np.append(val, test)).min() == 2
    assert "overlap in time" in folds.notes[0] and "does not learn from up to 16 trials" in folds.notes[1]
