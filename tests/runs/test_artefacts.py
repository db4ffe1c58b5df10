"""One wild trial does not rule a model, and a model knows what it was given."""

import json
import shutil
from pathlib import Path

import mne
import numpy as np
import onnxruntime
import pandas as pd
import pytest

from qeegnet import InputError, RunError, compare, load, sweep, train
from qeegnet.data.preprocessing.alignment import MeanCovariance
from qeegnet.data.preprocessing.normalise import ChannelScaler
from qeegnet.models.settings import model_for
from qeegnet.runs.settings import compose
from tests.recordings import CHANNELS, TINY, noise, planted

FILES = ["data=files", "data.path=a.npz", "report=false"]


def test_the_scaling_is_that_of_the_clean_trials():
    X = (5 + noise(200, 3, 256)).astype(np.float32)
    X[:20, 0] = 1e5
    scaler = ChannelScaler.fit([X], 8)
    np.testing.assert_allclose([scaler.mean, scaler.std], [[[5]] * 3, [[10]] * 3], rtol=0.04)
    assert scaler(X).max() == 8


@pytest.mark.parametrize("place", [0, 50])
def test_a_wild_trial_is_no_part_of_a_sessions_covariance_wherever_it_comes(place):
    X, mean = noise(100, 3, 64), MeanCovariance(8)
    for trial in np.insert(X, place, 1e4 * X[0], 0):
        mean.add(trial[None])
    np.testing.assert_allclose(mean.mean(), np.mean([np.cov(trial, bias=True) for trial in X], 0))


@pytest.mark.parametrize("more", [[], ["data.align=euclidean"], ["recipe.optimiser=Adam"]], ids=str)
def test_railed_training_trials_do_not_cost_a_network_its_score(more):
    X, y = planted(120)
    X[:12:4, :, 20:40] = 2e5
    np.savez("a.npz", X=X, y=y, sfreq=64, session=np.arange(120) // 80)
    results = train(*FILES, "split=cross_session", "recipe.epochs=25", *more)
    assert results["summary"]["accuracy"]["mean"] > 0.9 and "The worst: trial" in results["data"]["notes"][0]


def test_a_class_that_is_loud_by_nature_is_still_learnt():
    y = np.arange(100) % 4 == 0
    np.savez("a.npz", X=noise(100, 2, 64) * np.where(y, 30, 1)[:, None, None], y=y, sfreq=64)
    assert train(*FILES, "recipe.epochs=25")["summary"]["balanced_accuracy"]["mean"] == 1


def test_onnx_clips_as_the_decoder_does(checkpoint):
    decoder = load(checkpoint)
    X = noise(3, *decoder.network.shape[:2]).astype(np.float32)
    X[0, :, 50:90] = 1e7
    decoder.export("m.onnx")
    (found,) = onnxruntime.InferenceSession("m.onnx").run(None, {"trials": X})
    np.testing.assert_allclose(found, decoder.classify(X), atol=1e-5)
    np.testing.assert_allclose(found[0], decoder.classify(X.clip(max=1e4))[0], atol=1e-5)


def test_a_huge_sample_is_named_before_training():
    X, y = planted()
    X = X.astype(float)
    X[3, 1, 5] = 1e30
    np.savez("a.npz", X=X, y=y, sfreq=64)
    with pytest.raises(InputError, match="beyond any amplifier's.*in trial 3"):
        train(*FILES)


def test_probabilities_that_are_nan_are_never_a_prediction(checkpoint):
    decoder = load(checkpoint)
    with pytest.raises(RunError, match="NaN for 1 case"):
        decoder.classify(np.full((1, *decoder.network.shape[:2]), np.nan))


def write_raw(name, seed):
    """Class b has a 12 Hz rhythm, under a drift and a hum that are far larger."""
    time = np.arange(128 * 122) / 128
    signal = noise(3, len(time), seed=seed) / 3 + 300 * np.sin(time)[None] + 80 * np.sin(2 * np.pi * 50 * time)
    signal[0] += 10 * np.sin(2 * np.pi * 12 * time) * (time // 2 % 2)
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(CHANNELS, 128, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(np.arange(2, 120, 2), 0, ["b", "a"] * 29 + ["b"]))
    raw.save(name, verbose="error")
    return raw


def test_predict_does_not_score_the_trials_that_the_model_learnt_from(cli):
    write_raw("a_raw.fif", 0), write_raw("b_raw.fif", 1)
    results = train(
        "data=files", "data.path=a_raw.fif", "data.events=[a,b]", "data.tmax=1", "model=tangent_lr", "report=false"
    )
    shutil.copy("a_raw.fif", "renamed_raw.fif")
    status, out, err = cli("predict", results.folder, "renamed_raw.fif", "b_raw.fif", "--output", "predictions.csv")
    assert status == 0, err
    assert "has learnt from 47 of them" in out and "On 71 new labelled trials" in out
    rows = pd.read_csv("predictions.csv")
    tested = pd.read_csv(results.folder / "predictions.csv").trial
    assert set(rows.trial[(rows.file == "renamed_raw.fif") & (rows.learnt != True)]) == set(tested)  # noqa: E712


def test_a_model_of_filtered_epochs_filters_a_raw_file_likewise(caplog):
    raw, _ = write_raw("a_raw.fif", 0), write_raw("b_raw.fif", 1)
    with mne.use_log_level("error"):
        epochs = mne.Epochs(raw.filter(8, 30), tmin=0, tmax=1.5, baseline=None, preload=True)
        epochs.save("a-epo.fif")
    decoder = train("data=files", "data.path=a-epo.fif", "model=tangent_lr", "report=false").decoder()
    assert (decoder.predict(epochs) == np.array(["b", "a"] * 29 + ["b"])).all() and "filtered" not in caplog.text
    rows = list(decoder.predict_rows("b_raw.fif", events=["a", "b"]))
    assert np.mean([row["label"] == row["prediction"] for row in rows]) > 0.95 and "8 to 30 Hz" in caplog.text


def test_the_controls_of_an_amplitude_vqc_get_as_many_features_as_it_does():
    model = compose(["model=vqc", "model.head.encoding=amplitude", "model.head.n_qubits=4"]).model
    assert [model_for(model).controls()[kind]["components"] for kind in ("classical", "no_circuit")] == [16, 16]


def test_a_kernels_range_is_chosen_on_validation_trials_unless_it_is_given():
    X, y = planted(80, 8)
    np.savez("a.npz", X=X, y=y, sfreq=64)
    kernel = [*FILES, "model.features=time_statistics", "model.classifier=fidelity_svm", "model.head.encoding=zz"]
    chosen = train(*kernel, "model.head.n_qubits=8")
    factor = pd.read_csv(next(chosen.folder.rglob("metrics.csv"))).angle_range[0]
    same, whole = (train(*kernel, "model.head.n_qubits=8", f"model.angle_range={given}") for given in (factor, 1))
    assert chosen["summary"] == same["summary"]
    assert factor < 1 and chosen["summary"]["auroc"]["mean"] > whole["summary"]["auroc"]["mean"]


@pytest.mark.parametrize(("split", "has_seen"), [("loso", True), ("cross_session", False), ("holdout", False)])
def test_a_comparison_says_if_a_sweep_chose_a_model_on_its_test_trials(split, has_seen):
    found = sweep({"space": {"model.c": [0.1, 1]}}, *TINY, "model=tangent_lr", f"split={split}", trials=2, jobs=1)
    shutil.copy(found.folder / "best.yaml", "winner.yaml")
    warnings = compare(["winner.yaml", "csp_lda"], *TINY, f"split={split}")["warnings"]
    assert any(text.startswith("winner: Its settings won a sweep that saw 48 of") for text in warnings) == has_seen, (
        warnings
    )


@pytest.mark.parametrize(("seconds", "n_shuffles"), [(0, None), (1e-4, 0), (1e4, 20)])
def test_shuffling_is_bounded_by_time(seconds, n_shuffles, monkeypatch):
    monkeypatch.setattr("qeegnet.fitting.pipeline.MOST_SHUFFLES", 20)
    cohort = ["data=simulated_cohort", "data.simulation.n_subjects=12", "model=density_svm", "report=false", "out=run"]
    train(*cohort, f"shuffle_seconds={seconds}")
    shuffled = json.loads(Path("run/results.json").read_text())["shuffled_aurocs"]
    assert (shuffled if shuffled is None else len(shuffled)) == n_shuffles
