from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from tests.data.reading import CUES, EXPERIMENT, assert_whole, read, refusal, samples
from tests.recordings import noise

WINDOWS = ["data.pattern={label}", "data.window=0.25", "data.sfreq=128"]


def test_openvibes_coinciding_codes_are_each_a_marker():
    frame = EXPERIMENT.frame().rename(columns={"time": "Time:128Hz", "marker": "Event Id"})
    frame["Event Id"] = [f"33282:{code}" if code else "" for code in frame["Event Id"]]
    frame.insert(1, "Epoch", frame.index // 32)
    frame.assign(**{"Event Date": np.where(EXPERIMENT.pulses, "769:770", "")}).to_csv("a.csv", index=False)
    trials = read("a.csv", *CUES)
    assert_whole(trials)
    assert trials.unused_markers == {"33282": 6}


def test_emotivs_running_number_is_not_taken_for_the_marker():
    frame = EXPERIMENT.frame().rename(columns={"marker": "MarkerValueInt", "C3": "EEG.C3"})
    frame["MarkerIndex"] = np.where(EXPERIMENT.pulses, 767 + np.cumsum(EXPERIMENT.pulses > 0), 0)
    frame.assign(MarkerType=np.sign(EXPERIMENT.pulses), **{"EEG.RawCq": noise(1024)}).to_csv("a.csv", index=False)
    assert_whole(read("a.csv", *CUES))


def test_emotivs_first_line_gives_the_names_and_the_rate():
    frame = (
        EXPERIMENT.frame().drop(columns="time").assign(s=np.arange(1024) // 128, ms=np.arange(1024) % 128 * 1000 // 128)
    )
    first = "title:a, sampling:128, labels:C3 Cz C4 MARKER TIME_STAMP_s TIME_STAMP_ms, chan:6, units:emotiv, x:1, y:2\n"
    Path("a.csv").write_text(first + frame.to_csv(index=False, header=False))
    assert_whole(read("a.csv", *CUES))


def test_a_header_may_lack_the_name_of_the_markers_or_of_the_row_numbers():
    frame = EXPERIMENT.frame()
    Path("a.csv").write_text(frame.to_csv(index=False).replace(",marker", ""))
    assert_whole(read("a.csv", *CUES))
    frame.set_axis(frame.index + 1).to_csv("a.csv", index_label=False)  # as R's write.table does
    assert_whole(read("a.csv", *CUES))
    Path("a.csv").write_text(frame.assign(marker=noise(1024)).to_csv(index=False).replace(",marker", ""))
    assert "Give the last column a name" in refusal("a.csv", *CUES)


@pytest.mark.parametrize("clock", ["none", "running on", "jumping"])
@pytest.mark.parametrize("spare", [0, 5])
def test_a_column_of_trials_parts_neighbours_of_one_label(clock, spare):
    lengths = [64 + spare * (i % 2) for i in range(6)]
    rows = np.concatenate([onset + np.arange(n) for onset, n in zip(EXPERIMENT.onsets, lengths, strict=True)])
    frame = (
        EXPERIMENT.frame()
        .loc[rows]
        .assign(Trial=np.repeat(range(6), lengths), marker=np.repeat(EXPERIMENT.codes, lengths))
    )
    if clock == "running on":
        frame["time"] = np.arange(len(frame)) / 128
    frame.drop(columns=["time"] if clock == "none" else []).to_csv("a.csv", index=False)
    assert_whole(read("a.csv", *CUES, "data.sfreq=128"))


@pytest.mark.parametrize(
    ("column", "settings"), [("ID", []), ("Subject No", []), ("who", ["data.id_columns={subject: who}"])]
)
def test_subjects_and_sessions_may_be_columns_of_one_table(column, settings):
    signal = noise(2, 8 * 40).round(2)
    ids = {column: np.repeat(["p1", "p2", "p3", "p4"], 80), "session": np.tile(np.repeat([1, 2], 40), 4)}
    pd.DataFrame({"Fz": signal[0], "Pz": signal[1], **ids, "Class": np.repeat(["x", "y"], 160)}).to_csv(
        "a.csv", index=False
    )
    settings = [*settings, "data.sfreq=128", "data.events=[x,y]", "data.window=0.25"]
    trials = read("a.csv", *settings)
    np.testing.assert_allclose(samples(trials), signal.reshape(2, 8, 40).swapaxes(0, 1)[..., :32], rtol=1e-6)
    assert [trials.table[name].tolist() for name in ("subject", "session")] == [
        ids[column][::40].tolist(),
        list("12") * 4,
    ]
    assert len(set(trials.table["cue"])) == 8
    chosen = read("a.csv", *settings, "data.subjects=[p2,p4]", "data.sessions=2")
    np.testing.assert_array_equal(samples(chosen), samples(trials)[[3, 7]])


def test_a_column_that_numbers_the_rows_is_no_subject():
    EXPERIMENT.frame().to_csv("a.csv", index_label="id")
    trials = read("a.csv", *CUES)
    assert_whole(trials)
    assert set(trials.table["subject"]) == {"1"}


def test_tables_of_other_layouts_are_refused_by_name():
    smooth = lfilter([1], [1, -0.8], noise(100, 120))
    powers = pd.DataFrame(np.abs(noise(300, 3)), columns=["Delta", "lowAlpha", "Beta_TP9"]).assign(Attention=50)
    layouts = [
        (powers, "band powers"),
        (EXPERIMENT.frame().drop(columns="marker").melt("time"), "long format"),
        (pd.DataFrame({"channel": np.arange(300) % 3, "value": noise(300)}), "long format"),
        (pd.DataFrame(smooth).add_prefix("X"), "a row per trial"),
        (pd.DataFrame(noise(100, 120)).add_prefix("X").assign(label=np.arange(100) % 2 + 1), "a row per trial"),
    ]
    for frame, layout in layouts:
        frame.to_csv("a.csv", index=False)
        assert layout in refusal("a.csv", *WINDOWS)
    np.savetxt("a.csv", smooth[:8])
    assert "per channel" in refusal("a.csv", *WINDOWS)
    powers.to_csv("a.csv", index=False)
    assert read("a.csv", *WINDOWS, "data.channels=Delta").layout.ch_names == ["Delta"]


def test_many_numbered_channels_that_resemble_their_neighbours_are_read():
    signal = lfilter([1], [1, -0.9], lfilter([0.2], [1, -0.9], noise(64, 320)), axis=0)
    pd.DataFrame(signal.T).add_prefix("E").to_csv("a.csv", index=False)
    np.testing.assert_allclose(np.hstack(samples(read("a.csv", *WINDOWS))), signal, rtol=1e-6)


def test_the_numbers_that_pandas_gives_as_names_are_no_samples():
    pd.DataFrame(EXPERIMENT.signal.T).to_csv("a.csv")
    np.testing.assert_array_equal(np.hstack(samples(read("a.csv", *WINDOWS))), EXPERIMENT.signal)


def test_a_few_features_with_a_label_for_each_row_are_refused():
    pd.DataFrame(noise(200, 2), columns=["mean", "std"]).assign(label=[769, 770] * 100).to_csv("a.csv", index=False)
    assert "a row per trial" in refusal("a.csv", *CUES, "data.sfreq=128")


@pytest.mark.parametrize("path", ["a.tsv", "a.csv.gz", "a.zip", "a.xlsx"])
def test_a_column_of_subjects_can_be_selected_from_in_any_container(path):
    frame = pd.DataFrame({"Cz": noise(64).round(), "Subject ID": np.repeat([3, 4], 32)})
    if path.endswith("xlsx"):
        frame.to_excel(path, index=False)
    else:
        frame.to_csv(path, index=False, sep="\t" if path.endswith("tsv") else ",")
    np.testing.assert_array_equal(samples(read(path, *WINDOWS, "data.subjects=4")).ravel(), frame["Cz"][32:])
