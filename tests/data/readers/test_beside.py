from datetime import time
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
import scipy.io

from qeegnet import load, train
from tests.data import writers
from tests.data.reading import CUES, EXPERIMENT, answered, assert_whole, notes, read, refusal, samples
from tests.recordings import files, noise, write_edf

SECONDS, CODES = EXPERIMENT.onsets / 128, EXPERIMENT.codes


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("a_events.csv", {"onset": SECONDS, "duration": 0.5, "trial_type": CODES}),
        ("a-markers.txt", {"Marker": np.array(CODES, float), "Time (ms)": 1000 * SECONDS}),
        ("events.csv", {"Start": [f"00:00:0{s:.1f}" for s in SECONDS], "Description": CODES, "notes": "fine"}),
        ("a_events.xlsx", {"sample": EXPERIMENT.onsets, "code": [f"{code:.2E}" for code in CODES]}),
        ("a_labels.csv", {"latency (samples)": EXPERIMENT.onsets, "type": CODES}),
    ],
)
def test_a_table_of_events_is_found_by_its_name_and_is_no_recording(name, columns):
    Path("d").mkdir()
    EXPERIMENT.frame().drop(columns="marker").to_csv("d/a.csv", index=False)
    frame = pd.DataFrame(columns)
    (frame.to_excel if name.endswith("xlsx") else frame.to_csv)(f"d/{name}", index=False)
    trials = read("d", *CUES)
    assert_whole(trials)
    assert "Not read" not in notes(trials) and name in trials.origins["label"][0]


def test_a_pattern_or_a_manifest_names_the_events():
    Path("d/logs").mkdir(parents=True)
    for subject in (7, 8):
        writers.edf(EXPERIMENT, f"d/s{subject}.edf", markers=[(0.1, 769)])
    pd.DataFrame({"onset": SECONDS, "label": CODES}).to_csv("d/logs/7.csv", index=False)
    trials = read("d", *CUES, "data.pattern=s{subject}.edf", "data.event_file=logs/{subject}.csv")
    assert (
        trials.table["onset"].tolist() == [*SECONDS, 13 / 128]
        and "No file fits data.event_file for s8.edf." in trials.notes
    )
    Path("d/list.csv").write_text("file,subject,events\ns7.edf,7,logs/7.csv\n")
    assert_whole(read("d/list.csv", *CUES))


def test_a_recordings_own_markers_are_kept_unless_the_table_is_named():
    writers.edf(EXPERIMENT)
    pd.DataFrame({"onset": [2, 99], "label": [769, 770]}).to_csv("a_events.csv", index=False)
    trials = read("a.edf", *CUES)
    assert_whole(trials)
    assert "a_events.csv is not used" in notes(trials)
    trials = read("a.edf", *CUES, "data.event_file={name}_events.csv", "data.event_unit=s")
    assert trials.table["onset"].tolist() == [2] and trials.dropped == {"reaching beyond the recording": 1}


def test_a_hypnogram_labels_windows_from_its_own_start_time():
    signal = noise(2, 100 * 120)
    write_edf("d/SC4001E0-PSG.edf", signal, 100, ["EEG Fpz-Cz", "EEG Pz-Oz"])
    stages = [edfio.EdfAnnotation(0, 60, "Sleep stage W"), edfio.EdfAnnotation(60, 60, "Sleep stage 2")]
    edfio.Edf([], annotations=stages, starttime=time(0, 0, 30)).write("d/SC4001EC-Hypnogram.edf")
    trials = read("d", "data.events={Sleep stage W: W, Sleep stage 2: N2}", "data.window=30")
    assert trials.table["label"].tolist() == ["W", "W", "N2"] and trials.dropped.total() == 1
    np.testing.assert_allclose(np.hstack(samples(trials)), signal[:, 3000:], atol=2e-3)


def test_a_session_with_secret_cues_is_noted_and_labels_of_another_are_refused():
    Path("d").mkdir()
    for name, secret in (("T", False), ("E", True)):
        Path(writers.gdf(EXPERIMENT, secret)[0]).rename(f"d/{name}.gdf")
    assert "E.gdf gives no trial: it has markers: 783 (6)" in notes(read("d", *CUES))
    scipy.io.savemat("d/E.mat", {"classlabel": [1, 2, 1]})
    assert "has 3 labels, and E.gdf has 6 cues" in refusal("d", *CUES)


def test_stored_trials_take_a_label_a_line():
    np.savez("a.npz", X=EXPERIMENT.trials, sfreq=128)
    for header in ("", "label\n"):
        Path("a_labels.txt").write_text(header + "\n".join(map(str, CODES)))
        assert_whole(read("a.npz"))


@pytest.mark.parametrize(
    ("types", "values", "events", "onsets"),
    [
        ([0, 1, 2], [1, 2, 3], "[1,2]", [2, 3]),
        (["a/left", "a/right", "v/left"], [1, 2, 3], "[a/left,v/left]", [1, 3]),
        (["a/left", "a/right", "v/left"], [1, 2, 3], "[left,2]", [1, 2, 3]),
        (["go", "stop", "n/a"], ["stop", "go", "go"], "[go]", [1]),
    ],
)
def test_bids_types_and_values_are_never_confused(types, values, events, onsets):
    writers.bids(EXPERIMENT)
    table = pd.DataFrame({"onset": [1, 2, 3], "duration": "n/a", "trial_type": types, "value": values})
    table.to_csv("bids/sub-1/eeg/sub-1_task-t_events.tsv", sep="\t", index=False)
    assert read("bids", f"data.events={events}", "data.tmax=0.5").table["onset"].tolist() == onsets
    by_value = read("bids", f"data.events=[{values[0]}]", "data.tmax=0.5", "data.marker=value")
    assert by_value.table["onset"].tolist() == [1]


def test_bids_marks_bad_channels():
    writers.bids(EXPERIMENT)
    Path("bids/sub-1/eeg/sub-1_task-t_channels.tsv").write_text(
        "name\ttype\tstatus\nC3\tEEG\tgood\nCz\tEEG\tbad\nC4\tEOG\tn/a"
    )
    trials = read("bids", *CUES)
    assert trials.layout.ch_names == ["C3", "Cz"] and "marks Cz as bad" in notes(trials)


def test_an_npy_file_takes_its_labels_and_subjects_from_those_beside_it():
    Path("d").mkdir()
    for name, array in {
        "X": EXPERIMENT.trials,
        "y": np.eye(2)[np.array(CODES) - 769],
        "subjects": [4, 4, 4, 9, 9, 9],
    }.items():
        np.save(f"d/{name}.npy", array)
    trials = read("d", "data.sfreq=128", "data.subjects=9")
    np.testing.assert_array_equal(samples(trials), EXPERIMENT.trials[3:])
    assert trials.table["label"].tolist() == ["0", "1", "0"]


def test_faulty_files_of_events_are_explained():
    writers.edf(EXPERIMENT, markers=[])
    assert 'no file fits "events/{name}.csv"' in refusal("a.edf", *CUES, "data.event_file=events/{name}.csv")
    for text, message in (
        ("1,769\n2,770", "needs a header line"),
        ("onset,duration,label\n1,500,769\n2,500,770", "duration (ms)"),
        ("onset,label\n90000.5,769\n99000.5,770", "lie outside a.edf"),
    ):
        Path("a_events.csv").write_text(text)
        assert message in refusal("a.edf", *CUES)


def test_a_checkpoint_repeats_how_its_files_were_read_and_takes_a_file_of_events():
    words = files(*writers.continuous_npz(EXPERIMENT), *CUES)
    results = train(*words, "split=all", "model=eegnet", "recipe.epochs=1", "out=run")
    decoder = load(f"run/{results['folds'][0]['checkpoint']}")
    np.savez("new.npz", eeg=EXPERIMENT.signal, fs=128)
    pd.DataFrame({"onset": SECONDS, "label": CODES}).to_csv("log.csv", index=False)
    expected = decoder.predict_proba(EXPERIMENT.trials)
    np.testing.assert_allclose(decoder.predict_proba("new.npz", event_file="log.csv"), expected, atol=1e-6)


@pytest.mark.parametrize(("pattern", "is_stored"), [("logs/{name}.csv", True), ("logs/a.csv", False)])
def test_a_checkpoint_keeps_a_rule_for_files_of_events_but_never_one_recordings_events(pattern, is_stored):
    Path("logs").mkdir()
    for name in "abc":
        writers.edf(EXPERIMENT, f"{name}.edf", markers=[])
    for path, onsets in (("logs/a.csv", SECONDS), ("logs/b.csv", [2.5]), ("c_events.csv", [3.5])):
        pd.DataFrame({"onset": onsets, "label": CODES[: len(onsets)]}).to_csv(path, index=False)
    words = files("a.edf", *CUES, f"data.event_file={pattern}")
    results = train(*words, "split=all", "model=eegnet", "recipe.epochs=1", "out=run")
    decoder = load(f"run/{results['folds'][0]['checkpoint']}")
    windows = (np.arange(16) / 2).tolist()
    assert [row["onset"] for row in decoder.predict_rows("b.edf")] == ([2.5] if is_stored else windows)
    assert [row["onset"] for row in decoder.predict_rows("c.edf")] == [3.5]


def test_the_events_of_a_long_table_follow_its_clock_and_not_its_rounded_rate():
    frame = EXPERIMENT.frame().drop(columns="marker")
    frame.assign(time=np.arange(1024) / 127.3).to_csv("a.csv", index=False)
    pd.DataFrame({"onset": EXPERIMENT.onsets / 127.3, "label": CODES}).to_csv("a_events.csv", index=False)
    assert_whole(read("a.csv", *CUES))


def test_a_column_such_as_stim_onset_holds_the_times_unless_there_are_two():
    writers.edf(EXPERIMENT, markers=[])
    events = pd.DataFrame({"stim_onset_ms": 1000 * EXPERIMENT.onsets / 128, "label": CODES})
    events.to_csv("a_events.csv", index=False)
    assert_whole(read("a.edf", *CUES))
    events.assign(cross_onset=0).to_csv("a_events.csv", index=False)
    assert 'Rename the one that trials count from to "onset"' in refusal("a.edf", *CUES)


def test_annotations_saved_from_a_cropped_raw_keep_their_places():
    for first_samp, questions in ((64, ["raw.annotations"]), (640, [])):
        raw = EXPERIMENT.raw(first_samp=first_samp)
        raw.annotations.save("a-annot.fif", overwrite=True, verbose="error")
        raw.set_annotations(None).save("a_raw.fif", overwrite=True, verbose="error")
        assert_whole(answered(questions, "a_raw.fif", *CUES))


def test_a_trial_with_two_classes_is_noted():
    writers.edf(EXPERIMENT, markers=[(1, 769), (1, 770), (2, 770)])
    assert "marks 1 trial with two classes" in notes(read("a.edf", *CUES))
