from pathlib import Path

import edfio
import mne
import mne_bids
import numpy as np
import pytest
import scipy.io

from qeegnet import InputError
from qeegnet.data.channels import standard_name
from qeegnet.data.dataset import load_trials
from qeegnet.runs.settings import compose
from tests.recordings import CHANNELS, alternating, files, noise, planted, trials_of, write_edf

SIGNAL = noise(3, 1280)
EXPECTED = np.stack([SIGNAL[:, start : start + 128] for start in (128, 384, 640, 896)])
EVENTS = ["data.events=[a,b]", "data.tmax=1"]
CODES = ["data.events={1: a, 2: b}", "data.tmax=1"]


def assert_right(*settings):
    X, table = trials_of(*files(*settings))
    np.testing.assert_allclose(X, EXPECTED, atol=2e-3)
    assert table["label"].tolist() == list("abab")
    return table


def raw_of(names="abab", stimulus=None, first_samp=0):
    rows, labels, kinds = [*SIGNAL * 1e-6, noise(1280) * 1e-5], [*CHANNELS, "left eye"], ["eeg"] * 3 + ["eog"]
    if stimulus is not None:
        rows, labels, kinds = [*rows, stimulus], [*labels, "port"], [*kinds, "stim"]
    raw = mne.io.RawArray(np.array(rows), mne.create_info(labels, 128, kinds), first_samp, verbose="error")
    return raw.set_annotations(mne.Annotations([1, 3, 5, 7][: len(names)], 0, list(names)))


def pulses(rate=128, resting=0):
    values = np.full(10 * rate, float(resting))
    for seconds, code in zip((1, 3, 5, 7), (1, 2, 1, 2), strict=True):
        values[seconds * rate : seconds * rate + 5] += code
    return values


@pytest.mark.parametrize(
    ("label", "name"),
    [
        ("Fc5.", "FC5"),
        ("EEG Fp1-Ref", "Fp1"),
        ("FP1", "Fp1"),
        ("T3", "T7"),
        ("EEG T6-LE", "P8"),
        ("P08", "PO8"),
        ("FCZ", "FCz"),
        ("Fp1-F7", "Fp1-F7"),
    ],
)
def test_a_label_gets_its_standard_name(label, name):
    assert standard_name(label) == name


@pytest.mark.parametrize(
    ("unit", "factor"), [("uV", 1), ("uv", 1), ("UV", 1), ("", 1), ("mV", 1e-3), ("", 1e-3), ("nV", 1e3)]
)
def test_edf_units_are_read_however_they_are_spelt(unit, factor):
    assert_right(write_edf("a.edf", SIGNAL * factor, markers=alternating(4), unit=unit), *EVENTS)


def test_a_wrong_unit_is_caught_and_can_be_overruled():
    write_edf("a.edf", SIGNAL, markers=alternating(4), unit="mV")
    with pytest.raises(InputError, match=r"amplitude of .* microvolts as it stands.*data.units=uV"):
        trials_of(*files("a.edf", *EVENTS))
    assert_right("a.edf", *EVENTS, "data.units=µV")


def test_a_wrong_rate_can_be_overruled_and_markers_keep_their_samples():
    write_edf("a.edf", SIGNAL, 256, markers=[(seconds / 2, name) for seconds, name in alternating(4)])
    assert_right("a.edf", *EVENTS, "data.sfreq=128")


def test_faster_ecg_and_trigger_channels_leave_the_eeg_at_its_rate():
    extra = [edfio.EdfSignal(noise(5120), 512, label="ECG"), edfio.EdfSignal(pulses(256), 256, label="Trigger")]
    assert_right(write_edf("a.edf", SIGNAL, extra=extra), *CODES)


def test_a_bdf_status_channel_is_read_without_its_status_bits():
    signals = [
        edfio.BdfSignal(row, 128, label=label, physical_dimension="uV")
        for row, label in zip(SIGNAL, CHANNELS, strict=True)
    ]
    status = edfio.BdfSignal(pulses(resting=0x11FF00), 128, label="Status", physical_range=(-(2**23), 2**23 - 1))
    edfio.Bdf([*signals, status]).write("a.bdf")
    assert_right("a.bdf", *CODES)


def test_a_file_that_is_cut_short_is_refused():
    content = Path(write_edf("a.edf", SIGNAL, markers=alternating(4))).read_bytes()
    for damaged, message in (
        (content[:-900], "cut short"),
        (b"junk" * 99, "cannot be read as .edf"),
    ):
        Path("a.edf").write_bytes(damaged)
        with pytest.raises(InputError, match=message):
            trials_of(*files("a.edf", *EVENTS))


def test_fif_is_read_continuous_with_annotations_or_a_stimulus_channel_or_epoched():
    raw_of(first_samp=500).save("a_raw.fif", verbose="error")
    raw_of("", pulses(), first_samp=500).save("b_raw.fif.gz", verbose="error")
    mne.Epochs(raw_of(), tmin=-0.5, tmax=1.2, baseline=None, verbose="error").save("c-epo.fif", verbose="error")
    assert_right("a_raw.fif", *EVENTS)
    assert_right("b_raw.fif.gz", *CODES)
    assert_right("c-epo.fif", "data.tmin=0", "data.tmax=1")


def test_brainvision_markers_answer_to_their_numbers():
    raw_of(["Stimulus/S  1", "Stimulus/S  2"] * 2).pick("eeg").export("a.vhdr", verbose="error")
    assert_right("a.vhdr", *CODES)


@pytest.mark.filterwarnings("ignore")
def test_a_bids_folder_gives_ids_events_and_channel_types():
    place = mne_bids.BIDSPath(subject="07", session="pre", task="mi", run=2, root="bids")
    raw = raw_of().rename_channels({"left eye": "Fp1"})
    mne_bids.write_raw_bids(
        raw, place, event_id={"a": 1, "b": 2}, format="BrainVision", allow_preload=True, verbose="error"
    )
    write_edf("bids/derivatives/sub-07_task-mi_eeg.edf", SIGNAL)
    for events in (EVENTS, CODES):
        table = assert_right("bids", *events)
    assert {table[name][0] for name in ("subject", "session")} == {"07", "pre"} and int(table["run"][0]) == 2
    events = next(Path("bids").rglob("*events.tsv"))
    events.write_text("onset\tduration\ttrial_type\n3\tn/a\ta\n5\t1\tb\n")
    assert trials_of(*files("bids", *EVENTS))[1]["onset"].tolist() == [3, 5]


def test_stretches_marked_bad_and_large_trials_are_dropped_with_their_reasons():
    signal = SIGNAL.copy()
    signal[1, 700] = 400
    write_edf("a.edf", signal, markers=[*alternating(4), (3.9, "BAD_blink", 0.5)])
    trials = load_trials(compose(files("a.edf", *EVENTS, "data.reject=200")).data)
    assert trials.dropped == {"marked as bad": 1, "above data.reject=200": 1} and trials.table["trial"].tolist() == [
        0,
        3,
    ]


def test_references_equal_those_of_mne():
    raw_of().save("a_raw.fif", verbose="error")
    for reference, setting, channels in (("average", "average", CHANNELS), (["Cz"], "Cz", ["C3", "C4"])):
        expected = raw_of().set_eeg_reference(reference, verbose="error").get_data(channels, units="uV")
        X, _ = trials_of(*files("a_raw.fif", *EVENTS, f"data.reference={setting}"))
        np.testing.assert_allclose(X[0], expected[:, 128:256], atol=1e-4)


def test_the_notch_removes_mains_and_its_harmonics_and_keeps_the_rest():
    time = np.arange(2500) / 250
    alpha, mains = (
        10 * np.sin(2 * np.pi * 10 * time),
        80 * (np.sin(2 * np.pi * 50 * time) + np.sin(2 * np.pi * 100 * time)),
    )
    write_edf("a.edf", [alpha + mains] * 3, 250, markers=alternating(4))
    np.testing.assert_allclose(trials_of(*files("a.edf", *EVENTS, "data.notch=50"))[0][1, 0], alpha[750:1000], atol=0.1)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0), (0, 2, 1)])
def test_matlab_axes_follow_from_the_labels_and_the_sizes(order):
    X, y = planted()
    scipy.io.savemat("a.mat", {"study": {"eeg": X.transpose(order), "Fs": 64}, "labels": y[:, None] + 1.0})
    found, table = trials_of(*files("a.mat"))
    np.testing.assert_array_equal(found, X)
    assert table["label"][:2].tolist() == ["1", "2"]


def test_a_continuous_matlab_array_takes_names_and_markers_from_beside_it():
    names = np.array([*CHANNELS, "EOG"], object)
    scipy.io.savemat(
        "a.mat", {"cnt": np.vstack([SIGNAL, SIGNAL[0]]).T, "clab": names, "srate": 128, "trigger": pulses()}
    )
    assert_right("a.mat", *CODES)


def test_an_ambiguous_matlab_file_names_the_setting_that_settles_it():
    X, y = planted(64)
    scipy.io.savemat("a.mat", {"raw": X, "clean": X, "y": y, "class": y})
    settings = ["data.mat.signal=raw", "data.mat.labels=y", "data.mat.axes=[trials,channels,times]", "data.sfreq=64"]
    for given, needed in enumerate(settings):
        with pytest.raises(InputError, match=needed.partition("=")[0]):
            trials_of(*files("a.mat", *settings[:given]))
    np.testing.assert_array_equal(trials_of(*files("a.mat", *settings))[0], X)


@pytest.mark.parametrize(
    ("name", "sfreq", "n_chans", "first", "microvolts"),
    [
        ("chtypes_edf.edf", 200, 27, "Fp1", 25.0),
        ("subsecond_starttime.edf", 512, 3, "Fp1", 10.6),
        ("test.vhdr", 1000, 26, "Fp1", 24.2),
        ("test_bdf_stim_channel.bdf", 500, 3, "C3", 102.5),
        ("test_bin_raw.fif", 1000, 32, "EEG 001", 24.2),
        ("test_raw_2021.set", 128, 3, "EEG 000", 21.1),
        ("test_epochs_onefile.set", 50, 2, "Fp1", None),
        ("openbci_v6_first_10s.txt", 250, 8, "EXG Channel 0", None),
    ],
)
def test_real_files_have_the_right_rate_channels_and_units(real_data, name, sfreq, n_chans, first, microvolts):
    path = real_data / "formats" / name
    trials = load_trials(compose(files(path, "data.pattern={label}", "data.window=0.16")).data)
    assert (trials.layout.sfreq, len(trials.layout.ch_names), trials.layout.ch_names[0]) == (sfreq, n_chans, first)
    samples = trials.X[np.arange(len(trials))][:, 0]
    if "openbci" in name:
        assert samples[0, :2].tolist() == pytest.approx([61379.36, 60973.46])
    elif microvolts is None:
        np.testing.assert_allclose(
            samples, mne.read_epochs_eeglab(path, verbose="error").get_data(units="uV")[:, 0], rtol=1e-5
        )
    else:
        assert samples.std() == pytest.approx(microvolts, rel=0.03)


def test_real_status_codes_are_those_that_mne_finds(real_data):
    path = real_data / "formats/test_bdf_stim_channel.bdf"
    events = mne.find_events(mne.io.read_raw(path, verbose="error"), verbose="error")
    _, table = trials_of(*files(path, "data.events=[1,2,4]", "data.tmax=0.1"))
    assert [
        [round(onset * 500), int(label)] for onset, label in zip(table["onset"], table["label"], strict=True)
    ] == events[:, ::2].tolist()


def test_real_files_that_do_not_say_or_hold_no_eeg_name_the_setting(real_data, refused):
    assert "holds no EEG channel, only ECG" in refused("prepare", *files(real_data / "formats/test_1ch.gdf"))
    assert "data.sfreq" in refused("prepare", *files(real_data / "formats/B0101T.mat"))
    X, _ = trials_of(*files(real_data / "formats/B0101T.mat", "data.sfreq=250"))
    np.testing.assert_allclose(X, np.load(real_data / "bci_iv_2b/subject1.npz")["X"][:120], atol=1e-5)
