"""The advice of each question, pasted back, gives the right result."""

from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.data import writers
from tests.data.reading import CUES, EXPERIMENT, answered, assert_whole, samples
from tests.data.writers import SFREQ, cells, write_xdf
from tests.recordings import noise

SIGNAL, TRIALS, Y = EXPERIMENT.signal, EXPERIMENT.trials, np.array(EXPERIMENT.codes)
TIMES = np.arange(SIGNAL.shape[1]) / SFREQ


def test_which_axes():
    np.savez("a.npz", X=TRIALS.swapaxes(1, 2), y=Y, sfreq=SFREQ)
    assert_whole(answered(["3 channels"], "a.npz"))
    np.testing.assert_array_equal(samples(answered(["64 channels"], "a.npz", "data.units=uV")), TRIALS.swapaxes(1, 2))


def test_whether_rows_are_trials():
    np.savez("a.npz", X=TRIALS[:, 0], y=Y, sfreq=SFREQ)
    np.testing.assert_array_equal(samples(answered(["6 trials x 64 times"], "a.npz")), TRIALS[:, :1])


def test_which_axis_holds_the_classes():
    X = noise(4, 3, 64, 5)
    scipy.io.savemat("a.mat", {"eeg": X, "fs": SFREQ})
    trials = answered(["4 classes x 3 channels"], "a.mat")
    np.testing.assert_allclose(samples(trials)[trials.table["label"] == "3"], X[2].transpose(2, 0, 1), rtol=1e-6)


def test_which_signal_labels_and_rate():
    content = {"raw": 2 * TRIALS, "clean": TRIALS[..., :63], "y": Y[::-1] + 1, "label": Y, "fs": SFREQ, "srate": 512}
    scipy.io.savemat("a.mat", content | {"clean": TRIALS, "raw": 2 * TRIALS[..., :60]})
    trials = answered(["(6, 3, 64)", "in label", "variable fs"], "a.mat")
    assert_whole(trials)
    assert trials.layout.sfreq == SFREQ


def test_which_rating_and_where_to_part_it():
    ratings = np.column_stack([np.linspace(1.1, 9, 6), np.where(Y == 769, 2, 7) + np.arange(6) / 7])
    scipy.io.savemat("a.mat", {"data": TRIALS, "labels": ratings, "fs": SFREQ})
    trials = answered(["starts 2, 7.14", "low and high"], "a.mat")
    assert trials.table["label"].tolist() == np.where(Y == 769, "low", "high").tolist()


def test_which_unit():
    np.savez("a.npz", X=TRIALS * 1e-6, y=Y, sfreq=SFREQ)
    assert_whole(answered(["in V"], "a.npz"))


def test_which_rate():
    Path("a.csv").write_text("# Sample rate = 250\n" + EXPERIMENT.frame().to_csv(index=False))
    assert_whole(answered(["times"], "a.csv", *CUES))


def test_which_column_of_markers():
    EXPERIMENT.frame().assign(**{"trigger in": np.roll(EXPERIMENT.pulses, 9)}).to_csv("a.csv", index=False)
    assert_whole(answered(["column marker"], "a.csv", *CUES))
    EXPERIMENT.frame().rename(columns={"marker": "what's shown"}).to_csv("a.csv", index=False)
    assert_whole(answered(["shown"], "a.csv", *CUES))


def test_which_sheet():
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"age": [30]}).to_excel(book, sheet_name="About")
        EXPERIMENT.frame().to_excel(book, sheet_name="Raw data", index=False)
    assert_whole(answered(["Raw data"], "a.xlsx", *CUES))


def test_which_streams_and_their_rate():
    cues = TIMES[EXPERIMENT.onsets], list(map(str, Y))
    streams = [
        ("amp", "EEG", SFREQ, ["Pz", "Oz"], TIMES, SIGNAL.T[:, :2]),
        ("amp", "EEG", 250, EXPERIMENT.names, TIMES, SIGNAL.T),
        ("screen", "Markers", 0, [], *cues),
        ("keys", "Markers", 0, [], cues[0] + 0.3, cues[1]),
    ]
    assert_whole(answered(["3 channels", "times", "screen"], write_xdf("a.xdf", streams), *CUES))


def test_which_file_column_and_unit_of_events():
    writers.edf(EXPERIMENT, markers=[])
    events = pd.DataFrame({"time": EXPERIMENT.onsets, "condition": Y, "type": Y[::-1]})
    events.to_csv("a_events.csv", index=False)
    events[:2].to_csv("a_markers.tsv", index=False, sep="\t")
    assert_whole(answered(["a_events.csv", "column condition", "samples"], "a.edf", *CUES))
    events.assign(time=1000 * events["time"] // SFREQ).drop(columns="type").rename(columns={"time": "onset"}).to_csv(
        "a_events.csv", index=False
    )
    assert_whole(answered(["a_events.csv", "milliseconds"], "a.edf", *CUES))


@pytest.mark.parametrize(("shift", "meaning"), [(0, "seconds,"), (0.5, "own clock")])
def test_whether_onsets_count_from_the_start_or_by_the_clock(shift, meaning):
    EXPERIMENT.frame().drop(columns="marker").assign(time=TIMES + 0.5).to_csv("a.csv", index=False)
    pd.DataFrame({"time": TIMES[EXPERIMENT.onsets] + shift, "label": Y}).to_csv("a_events.csv", index=False)
    assert_whole(answered([meaning], "a.csv", *CUES))


@pytest.mark.parametrize(("other", "write"), [("d/a.bdf", writers.edf), ("d/b.csv", writers.table)])
def test_which_format(other, write):
    Path("d").mkdir()
    write(writers.Experiment(["O1", "O2"], [769, 770]), other)
    ours = writers.edf(EXPERIMENT)[0] if other.endswith("bdf") else writers.xdf(EXPERIMENT)[0]
    Path(ours).rename(f"d/{ours}")
    assert_whole(answered([Path(ours).suffix], "d", *CUES))


def test_which_task_and_which_column_of_participants():
    for subject, task in np.ndindex(3, 2):
        Path(f"d/sub-0{subject}/eeg").mkdir(parents=True, exist_ok=True)
        signals = [edfio.EdfSignal(noise(256 * (task + 1)), SFREQ, label="Cz", physical_dimension="uV")]
        edfio.Edf(signals).write(f"d/sub-0{subject}/eeg/sub-0{subject}_task-{['rest', 'sums'][task]}_eeg.edf")
    Path("d/participants.tsv").write_text("participant_id\tsex\tGroup\nsub-02\tF\tAD\nsub-01\tM\tn/a\nsub-00\tF\tHC\n")
    trials = answered(["task sums", "AD, HC"], "d", "data.window=2")
    assert (
        list(zip(trials.table["subject"], trials.table["label"], strict=True))
        == [("00", "HC")] * 2 + [("02", "AD")] * 2
    )
    assert "Left out: 1 subject with no Group in participants.tsv: 01." in trials.notes


def test_which_column_of_fieldtrips_trialinfo():
    data = {
        "label": cells(*EXPERIMENT.names),
        "fsample": SFREQ,
        "trial": cells(*TRIALS),
        "time": cells(*[TIMES[:64]] * 6),
    }
    scipy.io.savemat("a.mat", {"data": data | {"trialinfo": np.column_stack([np.arange(6) + 1.0, Y])}})
    assert_whole(answered(["starts 769"], "a.mat"))
