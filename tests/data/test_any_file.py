"""Checks that hold for any format, clocks of arrival, several recordings in a file, and the way out of a dead end."""

import json
import os
import pickle
import shlex
import struct
from pathlib import Path
from xml.etree import ElementTree

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from matplotlib.figure import Figure

import qeegnet
from qeegnet.data.readers.vendors import side_files
from qeegnet.reporting.page import Page
from tests.data import writers
from tests.data.reading import CUES, EXPERIMENT, answered, assert_whole, notes, read, refusal, samples
from tests.recordings import files, noise, planted, write_npz

WINDOWS = ["data.pattern={label}.csv", "data.window=1"]


def write_board(path, times, rate=250, kept=slice(None), hum=0, title=""):
    signal = noise(2, len(times)) + hum * np.sin(2 * np.pi * 60 * np.arange(len(times)) / rate)
    table = pd.DataFrame({"timestamp": 1.7e9 + times, "C3": signal[0], "C4": signal[1]})[kept]
    Path(path).write_text(title + table.to_csv(index=False, float_format="%.6f"))


def in_bursts(n_samples, size, step):
    return np.arange(n_samples) // size * size / 250 + np.arange(n_samples) % size * step


def test_lost_rows_raise_a_question_whose_first_answer_is_the_likeliest():
    write_board("a.csv", in_bursts(6000, 10, 1e-4), kept=np.random.default_rng(0).random(6000) > 0.08, hum=40)
    assert refusal("a.csv", *WINDOWS).splitlines()[1].endswith("data.sfreq=250")
    assert "lacks 8% of its rows" in notes(answered(["of 250 Hz"], "a.csv", *WINDOWS))


def test_a_usual_rate_that_moves_the_hum_is_asked_about():
    write_board("a.csv", np.arange(5000) / 250, rate=256, hum=40)
    assert answered(["of 256 Hz"], "a.csv", *WINDOWS).layout.sfreq == 256
    write_board("a.csv", np.arange(5000) / 250, hum=40)
    assert read("a.csv", *WINDOWS).layout.sfreq == 250


@pytest.mark.parametrize("step", [1e-3, 1e-4, 0])
@pytest.mark.parametrize(("title", "words"), [("% Sample Rate = 250 Hz\n", []), ("", ["data.sfreq=250"])])
def test_a_stated_rate_rules_the_search_for_gaps(step, title, words):
    times = in_bursts(3010, 120, step)
    write_board("a.csv", times + 3 * (np.arange(3010) >= 1560), title=title)
    found = read("a.csv", *WINDOWS, *words)
    assert (len(found), found.layout.sfreq) == (11, 250) and "has 1 gap" in notes(found)


def test_bursts_with_no_stated_rate_are_asked_about():
    write_board("a.csv", in_bursts(3000, 120, 1e-3))
    assert len(answered(["of 250 Hz"], "a.csv", *WINDOWS)) == 12


def test_a_studys_files_share_a_rate_unless_they_clearly_differ():
    write_board("a.csv", np.arange(1024) / 256)
    write_board("b.csv", np.arange(1024) / 261.3)
    assert samples(read(".", *WINDOWS)).shape == (8, 2, 256)
    write_board("b.csv", np.arange(1024) / 250)
    assert "data.resample" in refusal(".", *WINDOWS)


def test_unnamed_channels_of_very_different_sizes_are_asked_about():
    X = noise(11, 512) * np.array([5] * 5 + [0.1] * 3 + [0.001] * 3)[:, None]
    np.save("a.npy", X)
    words = "data.pattern={label}.npy", "data.window=1", "data.sfreq=128"
    np.testing.assert_allclose(samples(answered(["5 large"], "a.npy", *words))[0], X[:5, :128], rtol=1e-6)
    assert len(answered(["in all"], "a.npy", *words).layout.ch_names) == 11


def test_covariances_are_refused_by_name():
    X, y = planted()
    np.savez("a.npz", X=X @ X.swapaxes(1, 2), y=y, sfreq=64)
    assert "symmetric matrices" in refusal("a.npz", "data.units=uV")


def test_everything_is_asked_at_once_in_a_block_to_paste():
    pd.DataFrame({0: np.arange(len(EXPERIMENT.pulses)), 4: EXPERIMENT.pulses}).join(
        pd.DataFrame(EXPERIMENT.signal.T * 1e4, columns=[1, 2, 3])
    ).sort_index(axis=1).to_csv("a.csv", header=False, index=False)
    block = refusal("a.csv").splitlines()[-1]
    assert [word.partition("=")[0] for word in shlex.split(block)] == [
        f"data.{name}" for name in ("ch_names", "sfreq", "units", "events", "tmax")
    ]
    found = read("a.csv", *shlex.split(block.replace("RATE", "128").replace("SECONDS", "0.5")))
    np.testing.assert_allclose(samples(found), EXPERIMENT.trials * 10, rtol=1e-4)


def cell(items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def test_a_cell_of_unequal_trials_is_a_recording_each():
    trials = [noise(64 * n, 3, seed=n) for n in (2, 3, 4)]
    scipy.io.savemat("a.mat", {"trials": cell(trials), "label": [7, 9, 7], "fs": 64})
    found = read("a.mat", "data.window=2")
    assert found.table["label"].tolist() == ["7", "9", "7", "7"]
    np.testing.assert_allclose(samples(found)[3], trials[2][128:].T, rtol=1e-6)


@pytest.mark.parametrize("sizes", [(8, 8), (8, 12)])
def test_a_cell_of_sets_of_trials_is_a_subject_each(sizes):
    X, y = zip(*(planted(n, seed=i) for i, n in enumerate(sizes)), strict=True)
    scipy.io.savemat("a.mat", {"X1": cell(X), "y1": cell(y), "fs": 64})
    np.testing.assert_array_equal(samples(read("a.mat", "data.mat.labels=y1", "data.subjects=2")), X[1])


def test_one_channels_trials_may_come_in_blocks():
    X = noise(640, 8)
    scipy.io.savemat("a.mat", {"Data": {"EEG": X, "Target": np.repeat([8.571428, 10], 4), "AmpSamplingFrequency": 128}})
    found = read("a.mat", "data.events={8.57: slow, 10: fast}")
    np.testing.assert_allclose(samples(found)[:, 0], X.T, rtol=1e-6)
    assert found.table["label"].tolist() == ["slow"] * 4 + ["fast"] * 4


def test_a_short_number_that_fits_two_classes_is_refused():
    write_npz(y=np.tile([8.571428, 8.572222], 20))
    assert "more of its digits" in refusal("trials.npz", "data.events=[8.57]")


def test_hdf5s_groups_are_subjects_and_sessions():
    with h5py.File("a.h5", "w") as file:
        file.attrs["sampling rate"] = 64
        for subject, session in np.ndindex(2, 2):
            group = file.create_group(f"subject_{subject + 1}/session{session + 1}")
            group["eeg"], group["labels"] = planted(10, seed=2 * subject + session)
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    found = read("a.h5", "data.subjects=2", "data.sessions=1")
    np.testing.assert_array_equal(samples(found), planted(10, seed=2)[0])


def test_groups_may_differ_beside_their_signals_and_take_a_label_each_from_outside():
    with h5py.File("a.h5", "w") as file:
        file["labels"], file["trial_2/impedance"] = Y[:12], np.ones(3)
        for index in range(12):
            file[f"trial_{index + 1}/eeg"] = X[index]
    found = read("a.h5", "data.sfreq=64", "data.window=1", "data.numpy.axes=channels,times")
    np.testing.assert_array_equal(samples(found), X[:12])
    assert found.table["label"].tolist() == list(map(str, Y[:12]))


def test_a_note_names_the_arrays_that_a_choice_leaves_unread():
    scipy.io.savemat("a.mat", {"train": X, "test": X[:6], "y": Y, "fs": 64})
    assert "only train is read, and not test" in notes(read("a.mat", "data.mat.signal=train"))


def test_hdf5_may_have_a_dataset_for_each_channel():
    with h5py.File("a.h5", "w") as file:
        file.create_group("device").attrs["fs"] = 128
        file["device/raw/C3"], file["device/raw/C4"] = noise(2, 256, 1)
    np.testing.assert_allclose(
        samples(read("a.h5", "data.pattern={label}.h5", "data.window=2"))[0], noise(2, 256), rtol=1e-6
    )


def test_parquet_is_a_table():
    pytest.importorskip("pyarrow")
    frame = EXPERIMENT.frame()
    frame.set_index(frame.columns[0]).to_parquet("a.parquet")
    assert_whole(read("a.parquet", *CUES))


def test_a_list_of_zeros_and_ones_labels_pulses():
    EXPERIMENT.frame().iloc[:, :4].assign(event=np.sign(EXPERIMENT.pulses)).to_csv("a.csv", index=False)
    Path("a_labels.txt").write_text("\n".join(str(code - 769) for code in EXPERIMENT.codes))
    for words in ([], ["data.event_file=a_labels.txt"]):
        assert_whole(read("a.csv", "data.events={0: 769, 1: 770}", "data.tmax=0.5", *words))


@pytest.mark.parametrize("date", [None, 1_600_000_000])
def test_annotations_that_mne_saved_as_csv_find_their_samples(date):
    raw = mne.io.RawArray(EXPERIMENT.signal * 1e-6, mne.create_info(EXPERIMENT.names, 128, "eeg"), first_samp=256)
    raw.set_meas_date(date).save("a_raw.fif")
    raw.set_annotations(mne.Annotations(np.array(EXPERIMENT.onsets) / 128, 0, list(map(str, EXPERIMENT.codes))))
    raw.annotations.save("a_events.csv")
    assert_whole(read("a_raw.fif", *CUES))


@pytest.mark.parametrize("words", [["data.events=[a,b]"], ["data.events=[1,2]", "data.marker=value"]])
def test_a_boundary_among_bids_events_drops_the_trial_across_it(words):
    mne.io.RawArray(noise(2, 1280) * 1e-6, mne.create_info(["C3", "C4"], 128, "eeg")).save("sub-1_task-t_eeg.fif")
    rows = ["onset duration trial_type value", "1 0 a 1", "4 0 b 2", "5 0 boundary 3", "7 0 b 2"]
    Path("sub-1_task-t_events.tsv").write_text("\n".join(rows).replace(" ", "\t"))
    assert read("sub-1_task-t_eeg.fif", *words, "data.tmax=2").table["onset"].tolist() == [1, 7]


def test_the_first_row_may_be_an_event():
    rows = [f"{1.7e9 + i / 128:.4f},{','.join(map(str, row))}," for i, row in enumerate(noise(256, 4).round(2))]
    Path("a.csv").write_text("\n".join(["TimeStamp,TP9,AF7,AF8,TP10,Elements", "1700000000.0,,,,,/connected", *rows]))
    np.testing.assert_allclose(samples(read("a.csv", *WINDOWS))[0], noise(256, 4)[:128].T, atol=0.01)


def test_an_egi_event_of_several_samples_is_one_trial():
    experiment = writers.Experiment(EXPERIMENT.names, EXPERIMENT.codes)
    for shift in (1, 2):
        experiment.pulses[np.array(experiment.onsets) + shift] = experiment.codes
    assert len(read(*writers.egi(experiment), *CUES)) == 6


def test_neuroscans_size_of_a_sample_is_asked_for():
    (path,) = writers.neuroscan(EXPERIMENT)
    content = bytearray(Path(path).read_bytes())
    struct.pack_into("<i", content, 864, 0)
    Path(path).write_bytes(content)
    assert_whole(answered(["16 bits"], path, *CUES))


def test_currys_side_files_are_among_what_the_cache_watches():
    assert {"a.cdt.dpa", "a.cdt.ceo", "a.dap"} <= {path.name for path in side_files(Path("a.cdt"))}


def test_a_file_name_that_is_not_utf8_trains():
    write_npz(os.fsdecode(b"data/M\xfcller.npz"))
    results = qeegnet.train(*files("data", "data.pattern={subject}.npz", "model=majority"), progress=False)
    assert results["data"]["subjects"] == ["M\\xfcller"]


def test_a_control_character_leaves_an_svg_whole():
    (figure := Figure()).suptitle("left\x07hand")
    Page("", Path()).figure("f", "", lambda: figure)
    assert "left?hand" in "".join(ElementTree.parse("figures/f.svg").getroot().itertext())


X, Y = planted(20)
FLAT = np.cumsum(noise(4, 640), 1) / 5


def write_ts():
    rows = [
        ":".join([*(",".join(map(str, row)) for row in trial), str(label)]) for trial, label in zip(X, Y, strict=True)
    ]
    Path("a.ts").write_text("\n".join(["@problemName Sim", "@data", *rows]))


DEAD_ENDS = {
    "a.ts": (write_ts, X),
    "a.pkl": (lambda: Path("a.pkl").write_bytes(pickle.dumps({"data": X, "labels": Y})), X),
    "a.npz": (lambda: np.savez("a.npz", X=cell(list(X)), y=Y), X),
    "a.mat": (lambda: scipy.io.savemat("a.mat", {"it's": {"eeg": X.reshape(2, 2, 5, 3, 64)}, "y": Y}), X),
    "a.json": (lambda: Path("a.json").write_text(json.dumps({"eeg": X.tolist(), "labels": Y.tolist()})), X),
    "rows.csv": (lambda: np.savetxt("rows.csv", FLAT, delimiter=","), FLAT),
    "named.csv": (
        lambda: pd.DataFrame(FLAT, pd.Index(["C3", "C4", "Cz", "Pz"], name="channel")).to_csv("named.csv"),
        FLAT,
    ),
    "long.csv": (
        lambda: (
            pd.DataFrame(FLAT.T, columns=["C3", "C4", "Cz", "Pz"])
            .melt(var_name="channel")
            .to_csv("long.csv", index=False)
        ),
        FLAT,
    ),
    "trials.csv": (
        lambda: pd.DataFrame(X[:, 0]).add_prefix("X").assign(label=Y + 1).to_csv("trials.csv", index=False),
        X[:, :1],
    ),
    "a.easy": (lambda: np.savetxt("a.easy", FLAT.T, delimiter="\t"), FLAT),
    "a.xyz": (lambda: FLAT[0].astype("<i2").tofile("a.xyz"), FLAT[:1].astype(int)),
}


@pytest.mark.parametrize("name", DEAD_ENDS)
def test_a_dead_end_prints_a_starter_that_reads_the_file(name, refused):
    write, expected = DEAD_ENDS[name]
    write()
    words = ["data.sfreq=64"] + (
        [f"data.pattern={{label}}{Path(name).suffix}", "data.tmax=10"] if expected.ndim == 2 else []
    )
    Path("reader.py").write_text(refused("prepare", *files(name, *words)).partition("\n\n")[2])
    found = read(name, *words, "data.reader=reader.py:read")
    np.testing.assert_allclose(samples(found), expected.reshape(-1, *expected.shape[-2:]), atol=1e-4)
