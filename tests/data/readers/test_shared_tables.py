from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.data import writers
from tests.data.reading import CUES, EXPERIMENT, assert_whole, notes, read, refusal, samples

EVENTS = pd.DataFrame({"onset": EXPERIMENT.onsets / 128, "label": EXPERIMENT.codes})


@pytest.mark.parametrize(
    ("column", "ids", "tag"),
    [
        ("file", ["raw\\S01.edf", "raw\\S02.edf"], "subject"),
        ("Recording", ["S01", "S02"], "subject"),
        ("Participant ID", ["s01", "s02"], "subject"),
        ("subject", [1, 2], "subject"),
        ("session", [1, 2], "session"),
    ],
)
def test_each_recording_takes_its_own_rows_of_a_studys_events(column, ids, tag):
    Path("d").mkdir()
    for name in ("S01", "S02", "S03"):
        writers.edf(EXPERIMENT, f"d/{name}.edf", markers=[])
    EVENTS.assign(**{column: ids * 3}).to_csv("log.csv", index=False)
    trials = read("d", *CUES, f"data.pattern={{{tag}}}.edf", "data.event_file=log.csv")
    np.testing.assert_allclose(samples(trials), EXPERIMENT.trials[[0, 2, 4, 1, 3, 5]], atol=1e-3)
    assert trials.table[tag].tolist() == ["S01"] * 3 + ["S02"] * 3
    assert "log.csv has no row for S03.edf" in notes(trials)


@pytest.mark.parametrize("tag", ["subject", "session"])
def test_the_events_of_several_recordings_are_not_given_to_one(tag):
    writers.edf(EXPERIMENT, markers=[])
    EVENTS.assign(**{tag: [1, 2] * 3}).to_csv("a_events.csv", index=False)
    assert f"{{{tag}}} in data.pattern" in refusal("a.edf", *CUES)


def test_no_row_is_lost_for_want_of_a_subject():
    writers.edf(EXPERIMENT, markers=[])
    EVENTS.assign(subject=["a", "", "", "", "", ""]).to_csv("a_events.csv", index=False)
    assert_whole(read("a.edf", *CUES, "data.pattern={subject}.edf"))
    EVENTS.assign(subject=["a", "", "", "b", "", ""]).to_csv("a_events.csv", index=False)
    assert "line 3: the subject is missing" in refusal("a.edf", *CUES, "data.pattern={subject}.edf")


def test_a_recordings_own_table_may_list_its_runs_and_the_pictures_shown():
    writers.edf(EXPERIMENT, "a1.edf", markers=[])
    EVENTS.assign(run=[1, 1, 1, 2, 2, 2], file=["cat.png", "dog.png"] * 3).to_csv("a1_events.csv", index=False)
    assert_whole(read("a1.edf", *CUES, "data.pattern=a{run}.edf"))


def test_in_a_table_of_several_subjects_events_count_from_each_ones_start():
    frame = EXPERIMENT.frame().drop(columns="marker")
    pd.concat([frame.assign(user="p"), frame.assign(user="q")]).to_csv("a.csv", index=False)
    EVENTS.assign(subject=list("pppqqq")).to_csv("a_events.csv", index=False)
    trials = read("a.csv", *CUES)
    assert_whole(trials)
    assert trials.table["subject"].tolist() == list("pppqqq")


def test_labels_of_stored_trials_follow_their_numbers_and_bring_their_subjects():
    np.save("a.npy", EXPERIMENT.trials)
    labels = ["None" if code == 769 else "Spike" for code in EXPERIMENT.codes]
    table = pd.DataFrame({"trial": range(1, 7), "subject": list("pppqqq"), "label": labels})
    table.sort_values("label").to_csv("a_labels.csv", index=False)
    trials = read("a.npy", "data.sfreq=128", "data.subjects=q")
    np.testing.assert_array_equal(samples(trials), EXPERIMENT.trials[3:])
    assert trials.table["label"].tolist() == labels[3:]


def test_a_manifest_may_call_its_subjects_patients():
    for name in "ab":
        writers.edf(EXPERIMENT, f"{name}.edf")
    Path("list.csv").write_text("file,Patient No\na.edf,7\nb.edf,8\n")
    assert set(read(".", "data.manifest=list.csv", *CUES).table["subject"]) == {"7", "8"}
