import mne
import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power

from qeegnet import InputError
from qeegnet.data.preprocessing.normalise import ChannelScaler
from tests.recordings import CHANNELS, alternating, files, noise, planted, trials_of, write_edf, write_npz

EVENTS = ["data.events=[a,b]", "data.tmax=1"]


def test_filtered_trials_equal_those_of_mne():
    write_edf("a.edf", noise(3, 128 * 30) + 500, markers=alternating(8)[3:])
    X, table = trials_of(
        *files("a.edf", "data.events={a: left, b: right}", "data.tmin=-0.25", "data.tmax=1", "data.band=[4,38]")
    )
    raw = mne.io.read_raw("a.edf", preload=True, verbose="error").filter(4, 38, method="iir", verbose="error")
    epochs = mne.Epochs(raw, tmin=-0.25, tmax=1 - 1 / 128, baseline=None, verbose="error")
    np.testing.assert_allclose(X, epochs.get_data(units="uV", verbose="error"), atol=1e-3)
    assert table["label"].tolist() == ["right", "left", "right", "left", "right"]
    assert table["onset"].tolist() == [6.75, 8.75, 10.75, 12.75, 14.75]


@pytest.mark.parametrize("rate", [100, 125, 200])
def test_resampling_keeps_a_tone_and_its_timing_and_drops_what_would_alias(rate):
    time = np.arange(512 * 20) / 512
    tone = 20 * np.sin(2 * np.pi * 7.3 * time) + 30000 + 20 * np.sin(2 * np.pi * 180 * time)
    write_edf("a.edf", [tone] * 3, 512, markers=alternating(6))
    X, table = trials_of(*files("a.edf", *EVENTS, f"data.resample={rate}"))
    expected = 20 * np.sin(2 * np.pi * 7.3 * (table["onset"][:, None] + np.arange(rate) / rate)) + 30000
    np.testing.assert_allclose(X[:, 0], expected, atol=0.1)


def test_nothing_is_filtered_unless_asked():
    np.testing.assert_array_equal(trials_of(*files(write_npz()))[0], planted()[0])


def test_stored_trials_are_cropped_with_the_end_excluded():
    X, _ = trials_of(*files(write_npz(), "data.tmin=0.25", "data.tmax=0.75", "data.channels=[c4,C3]"))
    np.testing.assert_array_equal(X, planted()[0][:, [0, 2], 16:48])


def test_channels_are_matched_by_name_across_files():
    signal = noise(3, 1280)
    write_edf("d/1.edf", signal, markers=alternating(2))
    write_edf("d/2.edf", signal[::-1], labels=["EEG C4-Ref", "CZ", "C3.."], markers=alternating(2))
    X, _ = trials_of(*files("d", *EVENTS))
    np.testing.assert_array_equal(X[:2], X[2:])


def test_alignment_whitens_each_session_of_each_subject_across_its_files():
    mixing = np.random.default_rng(0).normal(size=(2, 3, 3))
    session = np.arange(40) % 4 // 2
    stored = [(mixing[session] @ planted(seed=seed)[0]).astype(np.float32) for seed in (0, 1)]
    for i, X in enumerate(stored):
        write_npz(f"d/{i}.npz", X=X, session=session)
    aligned, table = trials_of(*files("d", "data.align=euclidean"))
    for name in "01":
        own = np.concatenate(stored)[table["session"] == name]
        covariance = np.mean([np.cov(trial, bias=True) for trial in own], 0)
        np.testing.assert_allclose(
            aligned[table["session"] == name], fractional_matrix_power(covariance, -0.5) @ own, atol=1e-4
        )


def test_alignment_survives_an_average_reference():
    X, _ = trials_of(*files(write_npz(), "data.reference=average", "data.align=euclidean"))
    spectrum = np.linalg.eigvalsh(np.mean([np.cov(trial, bias=True) for trial in X], 0))
    np.testing.assert_allclose(spectrum, [0, 1, 1], atol=1e-4)


def test_the_scaler_gives_z_scores_despite_an_offset_and_leaves_a_flat_channel_flat():
    X = (noise(30, 3, 50) * [[1], [5], [0]] + 2e4).astype(np.float32)
    scaled = ChannelScaler.fit(np.array_split(X, 4))(X.copy())
    np.testing.assert_allclose([scaled.mean((0, 2)), scaled.std((0, 2))], [[0, 0, 0], [1, 1, 0]], atol=1e-3)


def test_a_trial_beyond_the_recording_is_dropped_not_padded():
    write_edf("a.edf", noise(3, 128 * 8), markers=[(0.1, "a"), (3, "b"), (5, "a"), (7.5, "b")])
    assert trials_of(*files("a.edf", *EVENTS, "data.tmin=-0.5"))[1]["onset"].tolist() == [2.5, 4.5]


def test_selections_match_numbers_however_they_are_padded():
    for subject in ("001", "002", "010"):
        for run in ("03", "04"):
            write_npz(f"d/S{subject}/S{subject}R{run}.npz", 4)
    write_npz("d/S001/S002R03.npz", 4)  # the two subjects in its path disagree
    pattern = "data.pattern=S{subject}/S{subject}R{run}.npz"
    _, table = trials_of(*files("d", pattern, "data.subjects=[1,10]", "data.runs=3"))
    assert set(table["file"]) == {"S001/S001R03.npz", "S010/S010R03.npz"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([], r"markers: a \(2\), b \(2\)"),
        (["data.events=[a,b]"], "data.tmax"),
        (["data.events=[a,c]", "data.tmax=1"], 'the marker or label "c". They have: a, b'),
        ([*EVENTS, "data.channels=[C33]"], 'data.channels: "C33" is not in a.edf. Did you mean "C3"?'),
        ([*EVENTS, "data.band=[4,64]"], "below 64 Hz"),
        ([*EVENTS, "data.subjects=7"], 'no subject "7"'),
        (["data.events=[a,b]", "data.tmax=800"], "No trial is left.*in seconds"),
    ],
)
def test_settings_that_do_not_fit_the_recording_are_explained(settings, message):
    write_edf("a.edf", noise(3, 1280), markers=alternating(4))
    with pytest.raises(InputError, match=message):
        trials_of(*files("a.edf", *settings))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": None}, "no array X"),
        ({"X": noise(64)}, r"\(trials, channels, times\)"),
        ({"X": noise(40, 4, 64)}, "3 ch_names"),
        ({"X": noise(40, 3, 64) * 1e-6}, "data.units=V"),
        ({"y": np.arange(39) % 2}, "39 labels"),
        ({"y": np.array(["a", "b"] * 20, object)}, "Python objects"),
        ({"sfreq": None}, "data.sfreq"),
        ({"ch_names": ["C3", "c3", "C4"]}, None),
    ],
)
def test_faulty_arrays_are_explained(arrays, message):
    write_npz(**arrays)
    if message is None:  # two spellings of one name stay two channels
        np.testing.assert_array_equal(trials_of(*files("trials.npz"))[0], planted()[0])
        return
    with pytest.raises(InputError, match=message):
        trials_of(*files("trials.npz"))


def test_mixed_rates_need_a_common_one():
    write_npz("d/1.npz")
    write_npz("d/2.npz", X=noise(40, 3, 128), sfreq=128, ch_names=CHANNELS)
    with pytest.raises(InputError, match="data.resample=64"):
        trials_of(*files("d"))
    assert trials_of(*files("d", "data.resample=64"))[0].shape == (80, 3, 64)
