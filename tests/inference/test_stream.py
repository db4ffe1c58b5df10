"""A stream gives the numbers of `qeegnet predict`, however its samples are chunked."""

import pickle
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qeegnet import InputError, load, train
from qeegnet.cli import main
from tests.recordings import CHANNELS, files, noise, write_edf

RATE, N = 250, 250 * 24
MARKERS = [((3 + 119 * i) / RATE, "ab"[i % 2]) for i in range(50)]  # on odd and even samples; the ends are cut short
CUT = ["data.events=[a,b]", "data.tmin=-0.1", "data.tmax=0.6", "data.band=[1,30]", "data.causal=true", "jobs=1"]
MODELS = {
    "network": ["recipe.epochs=8", "data.resample=128", "data.notch=50", "data.reference=Cz"],
    "aligned": ["model=tangent_lr", "data.resample=125", "data.align=euclidean", "data.reject=29"],
    "cropped": ["model=tangent_lr", "data.window=0.4", "data.stride=0.15", "data.scale=trial", "data.keep=[C3,C4]"],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stream")
    for name, seed in (("train", 0), ("new", 1)):
        write_edf(folder / f"{name}.edf", noise(3, N, seed=seed) + 300, RATE, markers=MARKERS)
    for name, words in MODELS.items():
        train(*files(folder / "train.edf", *CUT, *words, "split=all", f"out={folder / name}"))
    return folder


@pytest.fixture(scope="module")
def signal(folder):
    return mne.io.read_raw(folder / "new.edf", verbose="error").get_data(units="uV")


def pushed(stream, signal, cuts=(), markers=(), lag=0.0):
    """Each marker is pushed with the chunk that holds the moment `lag` seconds after it."""
    predictions, waiting = [], list(markers)
    for chunk, stop in zip(np.split(signal, cuts, 1), [*cuts, np.inf], strict=True):
        due = [marker for marker in waiting if (marker[0] + lag) * RATE < stop]
        waiting = waiting[len(due) :]
        predictions += stream.push(chunk, due)
    return predictions


def assert_same(predictions, table):
    table = pd.DataFrame(table)
    np.testing.assert_allclose([p.onset for p in predictions], table.onset, 0, 1e-6)
    np.testing.assert_allclose([p.probabilities for p in predictions], table[["p_a", "p_b"]], 0, 1e-5)
    assert [p.rejected for p in predictions] == list(table.get("rejected", pd.Series(False, table.index)) == 1)
    assert [p.label for p in predictions] == list(table.get("label", [""] * len(table)))


@pytest.mark.parametrize(
    ("models", "stride"),
    [
        ("network", None),
        ("network", 0.1),
        ("aligned", None),
        ("aligned", 0.3),
        ("cropped", None),
        ("network aligned", None),
    ],
)
def test_any_chunking_gives_the_probabilities_of_predict(folder, signal, models, stride):
    paths, words = [str(folder / name) for name in models.split()], [f"data.stride={stride}"] if stride else []
    assert main(["predict", *paths, str(folder / "new.edf"), "--output", "p.csv", *words]) == 0
    expected, decoder = pd.read_csv("p.csv"), load(paths)
    assert len(expected) > 40 and expected.p_a.std() > 1e-3

    @settings(max_examples=8)
    @given(st.lists(st.integers(0, N), max_size=40), st.integers(0, N - 60), st.floats(-5, 9))
    def check(cuts, singly_from, lag):
        cuts = sorted([*cuts, *range(singly_from, singly_from + 60)])
        assert_same(pushed(decoder.stream(stride), signal, cuts, MARKERS, lag), expected)

    check()


@pytest.mark.parametrize("words", [[], ["data.tmax=0.2"]])
def test_a_model_of_epochs_cuts_a_continuous_signal_where_they_began(folder, signal, words):
    raw = mne.io.read_raw(folder / "new.edf", verbose="error")
    events, ids = mne.events_from_annotations(raw, verbose="error")
    mne.Epochs(raw, events, ids, -0.2, 0.396, baseline=None, verbose="error").save("a-epo.fif", verbose="error")
    train(*files("a-epo.fif", *words, "data.causal=true", "model=tangent_lr", "split=all", "jobs=1", "out=run"))
    decoder, cues = load("run"), ["a", "b"]
    expected = decoder.predict_proba("a-epo.fif")
    rows = list(decoder.predict_rows(raw, events=cues))
    np.testing.assert_allclose([[row["p_a"], row["p_b"]] for row in rows][: len(expected)], expected, 0, 1e-5)
    assert_same(decoder.stream(events=cues).push(signal, MARKERS), rows)
    later = decoder.stream(events=cues, tmin=0.1).push(signal, [(1.0, "a")])
    assert [p.onset for p in later] == [1.1] and decoder.stream(0.5).push(signal)[0].onset == 0


def test_masked_samples_count_as_lost(folder, signal):
    masked = np.ma.array(signal[:, :400])
    masked[1, 150] = np.ma.masked
    assert [p.onset for p in load(folder / "cropped").stream(0.4).push(masked, None)] == [0, 0.804]


def test_a_window_comes_with_the_sample_that_completes_it(folder, signal):
    stream = load(folder / "cropped").stream(stride=0.2)
    assert [i for i in range(260) if stream.push(signal[:, i : i + 1])] == [99, 149, 199, 249]


def test_a_long_file_that_is_read_in_blocks_gives_the_streams_numbers(folder, signal, monkeypatch):
    monkeypatch.setattr("qeegnet.data.preprocessing.preprocessor._BLOCK_VALUES", 2000)
    decoder = load(folder / "network")
    assert_same(decoder.stream(0.5).push(signal), decoder.predict_rows(folder / "new.edf", stride=0.5))


def test_a_run_tests_an_aligned_model_as_a_stream_runs_it(folder, signal):
    for session, name in enumerate(("train", "new"), 1):
        Path(f"s{session}.edf").write_bytes((folder / f"{name}.edf").read_bytes())
    train(*files(".", "data.pattern=s{session}.edf", *CUT, *MODELS["aligned"], "split=cross_session", "out=run"))
    predictions = load("run").stream().push(signal, MARKERS)
    kept = [p for p in predictions if not p.rejected]
    assert 10 < len(kept) < len(predictions)
    np.testing.assert_allclose([p.probabilities[0] for p in kept], pd.read_csv("run/predictions.csv").p_a, 0, 1e-5)


def test_calibrating_on_the_first_seconds_is_calibrating_on_a_file_of_them(folder, signal):
    decoder = load(folder / "aligned")
    calibrated = decoder.calibrate(signal[:, : 15 * RATE], stride=0.5)
    expected = pd.DataFrame(calibrated.predict_rows(signal, stride=0.5))
    assert_same(calibrated.stream(0.5).push(signal), expected)
    assert_same(pushed(decoder.stream(0.5, calibrate=15), signal, [900, 4000]), expected[expected.onset > 14.3])


@pytest.mark.parametrize("stride", [None, 0.1])
def test_nan_and_lost_samples_are_the_gaps_of_a_file(folder, signal, stride):
    lost = [1001, *range(2003, 2020), *range(4001, 4400)]
    table = pd.DataFrame({"time": np.arange(N) / RATE, **dict(zip(CHANNELS, signal, strict=True)), "marker": ""})
    table.loc[[round(seconds * RATE) for seconds, _ in MARKERS], "marker"] = [name for _, name in MARKERS]
    table.drop(lost).to_csv("gaps.csv", index=False)
    decoder, broken = load(folder / "network"), signal.copy()
    rows = pd.DataFrame(decoder.predict_rows("gaps.csv", stride=stride))
    expected = rows[rows.rejected != 1]

    broken[0, lost], broken[2, 2010] = np.nan, np.inf
    stream = decoder.stream(stride)
    predictions = pushed(stream, broken, [1001, 2010, 4050, 4390], MARKERS)
    assert_same(predictions, expected)
    assert stream.dropped["across a gap"] >= len(rows) - len(expected) > 3
    assert not any(p.onset < sample / RATE < p.onset + 89 / 128 for p in predictions for sample in lost)

    stream = decoder.stream(stride)
    predictions = stream.push(broken[:, :4001], MARKERS)
    stream.skip(399)
    assert_same(predictions + stream.push(broken[:, 4400:]), expected)


def test_settings_describe_a_signal_as_they_do_an_array(folder):
    decoder, fast = load(folder / "network"), noise(4, 4000, seed=2) / 1e6
    described = {"sfreq": 500, "units": "V", "ch_names": ["C4", "EOG", "Cz", "C3"], "stride": 0.5}
    expected = list(decoder.predict_rows(fast, **described))
    fast[1] = np.nan  # a channel that the model does not read
    assert_same(pushed(decoder.stream(**described), fast, [7, 1000]), expected)


def test_markers_that_give_no_trial_are_counted_and_bad_ones_flag_it(folder, signal):
    stream = load(folder / "network").stream()
    assert not stream.push(signal)
    markers = [(2.0, "a"), (20.0, "b"), (20.0, "b"), (21.0, "other"), (21.9, "BAD_blink", 0.3), (22.0, "a")]
    assert [(p.label, p.rejected) for p in stream.push(signal[:, :0], markers)] == [("b", False), ("a", True)]
    assert stream.dropped == {"marked too late": 1, "marked twice": 1}


def test_a_stream_that_never_gets_its_markers_says_so(folder, signal, caplog):
    load(folder / "network").stream().push(np.hstack([signal, signal]), [(1, "T1")])
    assert "waits for the markers a, b. The markers so far are T1" in caplog.text


def test_a_stream_holds_no_more_after_a_long_time(folder, signal):
    stream, sizes, broken = load(folder / "aligned").stream(), [], signal.copy()
    broken[:, 100::700] = np.nan
    for lap in range(12):
        assert stream.push(broken, [(24 * lap + seconds, name) for seconds, name in MARKERS])
        sizes.append(len(pickle.dumps([stream._cutters, stream._intake, stream._unpaired])))
    assert sizes[-1] < 1.02 * sizes[1]


def test_quality_tells_flat_noisy_and_missing_channels(folder, signal):
    stream = load(folder / "cropped").stream()
    stream.push(signal[:, :1000])
    assert [verdict for _, verdict in stream.quality.values()] == ["good"] * 3
    assert stream.quality["C3"].microvolts == pytest.approx(signal[0, 750:1000].std())
    stream.push(signal[:, :RATE] * [[0], [30], [np.nan]])
    assert [verdict for _, verdict in stream.quality.values()] == ["flat", "noisy", "missing"]


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda d, x: d.stream().push(x[:, :100].T), "matched by position"),
        (lambda d, x: d.stream().push(x[:, 0]), r"sample\[:, None\]"),
        (lambda d, x: [s := d.stream(), s.push(x[:, :9]), s.push(x[:2])], "began with 3 channels"),
        (lambda d, x: d.stream().push(x / 1e6), "data.units=V"),
        (lambda d, x: [s := d.stream(), s.push(0 * x), s.push(x / 1e6)], "data.units=V"),
        (lambda d, x: d.stream().push(x, ["ab"]), "A marker is"),
        (lambda d, x: d.stream().push(x, [("a", 1.5)]), "A marker is"),
        (lambda d, x: d.stream(tmax=2).push(x), "the model takes 90"),
        (lambda d, x: d.stream(stride=0), "data.stride"),
        (lambda d, x: d.stream(band=[4, 38]), "fixed by the checkpoint"),
        (lambda d, x: d.stream(calibrate=10), "no alignment"),
    ],
)
def test_misuse_is_refused_with_its_fix(folder, signal, misuse, message):
    with pytest.raises(InputError, match=message):
        misuse(load(folder / "network"), signal)


def test_a_model_that_looks_forward_is_refused(checkpoint, refused):
    with pytest.raises(InputError, match="data.causal=true"):
        load(checkpoint).stream(0.25)
    assert "data.causal=true" in refused("live", checkpoint)


def test_the_command_refuses_what_cannot_work_before_it_looks_for_a_stream(folder, refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_lsl", None)
    Path("other.csv").write_text("a,b\n")
    model = folder / "network"
    assert "Name another file" in refused("live", model, "--output", "other.csv")
    assert "windows slide" in refused("live", model, "--markers", "cues", "data.stride=0.1")
    assert "--markers NAME" in refused("live", model, "data.events=[a,b]")
    assert "seeds is no setting" in refused("live", model, "seeds=1")
    assert 'pip install ".[live]"' in refused("live", model)
