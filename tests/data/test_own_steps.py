"""The user's reader and cleaning, and the steps that go with them."""

from pathlib import Path

import mne
import numpy as np
import pytest

import qeegnet
from qeegnet import InputError, own_code
from qeegnet.data.dataset import load_trials
from qeegnet.data.preprocessing import preprocessor
from qeegnet.runs.settings import compose
from tests.data.reading import notes, read, refusal, samples
from tests.recordings import alternating, files, noise, planted, write_edf

NAMES = ["Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "Oz"]
CUES = ["data.events=[a,b]", "data.tmax=1"]
READER = """
import numpy as np
def read(path, gain=1):
    X = np.fromfile(path, "f4").reshape(-1, 3, 64)
    return {"X": gain * X, "y": np.arange(len(X)) % 2, "sfreq": 64}
"""
CLEANING = """
def without_eyes(raw):
    eyes = raw.get_data("eog")
    return raw.apply_function(lambda eeg: eeg - 0.5 * eyes, "eeg", channel_wise=False)
"""


@pytest.fixture
def signal():
    write_edf("r.edf", values := noise(9, 128 * 42), labels=[*NAMES, "EOG"], markers=alternating(20))
    Path("mine.py").write_text(READER + CLEANING)
    planted()[0].tofile("t.xyz")
    return values


def as_raw(path="r.edf"):
    raw = mne.io.read_raw_edf(path, eog=["EOG"], preload=True, verbose="error")
    return raw.set_montage("standard_1005")


def trials_of(raw, **options):
    events, _ = mne.events_from_annotations(raw, verbose="error")
    options = {"tmin": 0, "baseline": None} | options
    return mne.Epochs(raw, events, tmax=127 / 128, picks="eeg", verbose="error", **options).get_data(units="uV")


def test_a_reader_reads_files_of_any_kind_with_its_options(signal):
    found = read(".", "data.pattern=*.xyz", "data.reader=mine.py:read", "data.reader_options={gain: 2}")
    np.testing.assert_array_equal(samples(found), 2 * planted()[0])


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ("1 / 0", "division by zero"),
        ("[]", "nothing"),
        ("'text'", "gives a str"),
        ("{'X': [[[1]]], 'lables': 1}", "lables"),
    ],
)
def test_a_faulty_reader_is_named(result, cause):
    Path("bad.py").write_text(f"def read(path):\n    return {result}")
    assert cause in refusal("bad.py", "data.reader=bad.py:read")


def test_a_readers_list_is_several_recordings_that_pass_the_usual_checks(signal):
    def read_two(path):
        return [{"X": noise(3, 256, seed=i), "y": name, "sfreq": 64, "subject": i} for i, name in enumerate("ab")]

    data = {"preset": "files", "path": "t.xyz", "window": 1, "reader": read_two}
    assert qeegnet.prepare(data=data | {"subjects": [1]}, progress=False).y.tolist() == ["b"] * 4
    with pytest.raises(InputError, match="microvolts"):
        qeegnet.prepare(data=data | {"reader": lambda path: read_two(path)[0] | {"X": noise(3, 256) / 1e6}})


@pytest.mark.parametrize(
    ("path", "words"),
    [("t.xyz", ["data.reader=mine.py:read"]), ("r.edf", ["data.preprocess=mine.py:without_eyes", *CUES])],
)
def test_a_checkpoint_runs_the_users_data_code_only_by_leave_and_only_as_it_was(
    signal, path, words, cli, refused, monkeypatch
):
    assert "--allow-code" in cli("train", *files(path, *words, "model=tangent_lr", "out=run")).out
    monkeypatch.setattr(own_code, "_given", {})
    predict = "predict", "run", path, "-o", "p.csv"
    assert "--allow-code" in refused(*predict)
    assert "The model has learnt from" in cli(*predict, "--allow-code").out
    Path("mine.py").write_text((READER + CLEANING).replace("gain * X", "X").replace("0.5", "0.4"))
    assert "is not what" in refused(*predict, "--allow-code")


def test_init_from_does_not_run_a_checkpoints_cleaning_unasked(signal, cli, refused):
    cli("train", *files("r.edf", "data.preprocess=mine.py:without_eyes", *CUES, "recipe.epochs=1", "out=run"))
    assert "name it as data.preprocess" in refused(
        "train", *files("r.edf", "init_from=run/folds/holdout_seed-0/best.ckpt")
    )


def test_cleaning_sees_the_eyes_and_the_cache_follows_its_code(signal):
    data = compose(files("r.edf", "data.preprocess=mine.py:without_eyes", *CUES)).data
    for share in ("0.5", "0.25"):
        Path("mine.py").write_text(CLEANING.replace("0.5", share))
        expected = signal[:8, 128:256] - float(share) * signal[8, 128:256]
        np.testing.assert_allclose(samples(load_trials(data))[0], expected, atol=0.01)


def test_cleaning_may_crop_resample_and_take_a_laplacian(signal):
    def clean(raw):
        return mne.preprocessing.compute_current_source_density(raw.crop(2).resample(64), sphere=(0, 0, 0.04, 0.09))

    data = {"preset": "files", "path": "r.edf", "events": ["a", "b"], "tmax": 1, "preprocess": clean}
    found, expected = qeegnet.prepare(data=data, progress=False), clean(as_raw()).get_data("csd")
    np.testing.assert_allclose(found.X[0], 1e3 * expected[:, 64:128], rtol=1e-4, atol=1e-4)
    assert (found.y[0], found.metadata.onset[0]) == ("b", 3)


def test_a_stream_refuses_cleaning_and_the_report_names_it(signal):
    words = "data.preprocess=mine.py:without_eyes", "data.causal=true", "model=tangent_lr"
    results = qeegnet.train(*files("r.edf", *words, *CUES), progress=False)
    with pytest.raises(InputError, match="without_eyes .* sees a whole recording"):
        results.decoder().stream()
    from qeegnet.workflows.info import info

    assert "cleaned by your function without_eyes" in info(results.folder).facts["preprocessing"]


@pytest.mark.slow
def test_workers_get_a_reader_that_no_file_defines(signal):
    data = {"preset": "files", "path": "t.xyz", "cache": False}
    data["reader"] = lambda path: {"X": np.fromfile(path, "f4").reshape(-1, 3, 64), "y": np.arange(40) % 2, "sfreq": 64}
    assert qeegnet.train("split=kfold", "split.n_folds=2", data=data, model="majority", jobs=2, report=False)[
        "complete"
    ]


def test_exclude_leaves_channels_out(signal):
    assert read("r.edf", *CUES, "data.exclude=cz,Oz").layout.ch_names == ["Fz", "C3", "C4", "P3", "Pz", "P4"]
    assert 'Did you mean "Cz"' in refusal("r.edf", *CUES, "data.exclude=Czz")


@pytest.mark.parametrize("baseline", [(None, 0), (-0.125, 0.1)])
def test_a_baseline_is_mnes(signal, baseline):
    found = read("r.edf", *CUES, "data.tmin=-0.25", f"data.baseline={baseline}")
    np.testing.assert_allclose(samples(found), trials_of(as_raw(), tmin=-0.25, baseline=baseline), atol=1e-4)


def test_a_stream_subtracts_the_baseline_too(signal):
    words = "data.tmin=-0.25", "data.baseline=[-0.25,0]", "data.causal=true", "model=xdawn_lr"
    decoder = qeegnet.train(*files("r.edf", *CUES, *words), progress=False).decoder()
    live = decoder.stream().push(as_raw().get_data("eeg", units="uV"), alternating(20))
    np.testing.assert_allclose([one.probabilities for one in live], decoder.predict_proba("r.edf"), atol=1e-5)


def test_a_baseline_outside_the_trial_is_refused(signal):
    assert "Keep it within" in refusal("r.edf", *CUES, "data.baseline=[-0.2,0]")


def test_interpolation_is_mnes(signal):
    raw = as_raw()
    raw.info["bads"] = ["Cz"]
    raw.save("bad_raw.fif")
    expected = trials_of(raw.interpolate_bads())
    for found in (read("bad_raw.fif", *CUES, "data.interpolate=true"), read("r.edf", *CUES, "data.interpolate=Cz")):
        np.testing.assert_allclose(samples(found), expected, atol=1e-3)
        assert "Cz" in notes(found)


def test_a_checkpoint_predicts_a_recording_that_lacks_a_channel(signal, caplog):
    decoder, raw = qeegnet.train(*files("r.edf", *CUES, "model=tangent_lr"), progress=False).decoder(), as_raw()
    with pytest.raises(InputError, match=r"data\.interpolate=true"):
        decoder.predict(lacking := raw.copy().drop_channels("P3"))
    raw.info["bads"] = ["P3"]
    found = decoder.predict_proba(lacking, interpolate=True)
    np.testing.assert_allclose(found, decoder.predict_proba(raw.interpolate_bads()), atol=1e-4)
    assert "Interpolated in The RawEDF: P3" in caplog.text


@pytest.mark.parametrize("words", [["data.band=[1,30]", "data.resample=50"], ["data.causal=true", "data.notch=50"]])
def test_a_recording_that_is_read_in_blocks_gives_the_trials_of_reading_it_whole(signal, words, monkeypatch):
    whole = read("r.edf", *CUES, "data.reference=average", *words)
    monkeypatch.setattr(preprocessor, "_MOST_AT_ONCE", 0)
    monkeypatch.setattr(preprocessor, "_BLOCK_VALUES", 1)
    blocks = read("r.edf", *CUES, "data.reference=average", *words)
    np.testing.assert_allclose(samples(blocks), samples(whole), atol=1e-3)
    assert blocks.layout == whole.layout and blocks.amplitudes == pytest.approx(whole.amplitudes, rel=1e-4)
    assert all(np.array_equal(blocks.table[name], whole.table[name]) for name in ("digest", "source", "onset", "trial"))


def test_a_reader_may_give_epochs(signal):
    def reader(path):
        return mne.make_fixed_length_epochs(as_raw(path), 1, preload=True)

    found = qeegnet.prepare(data={"preset": "files", "path": "r.edf", "reader": reader})
    np.testing.assert_allclose(found.X[0], 1e6 * reader("r.edf").get_data("eeg")[0], atol=1e-3)
