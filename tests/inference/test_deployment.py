import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from packaging.version import Version

from qeegnet import InputError, load, train
from tests.recordings import CHANNELS, TINY, alternating, files, noise, planted, write_edf, write_npz


def fit(*settings, out="run"):
    results = train("recipe.epochs=3", *settings, f"out={out}")
    return [Path(out, fold["checkpoint"]) for fold in results["folds"]], results


def test_a_run_folder_is_the_mean_of_its_checkpoints_and_reports_that_score(cli):
    paths, results = fit(*files(write_npz(X=noise(40, 3, 64)), "seeds=[0,1,2]"))
    mean = np.mean([load(path).predict_proba("trials.npz") for path in paths], 0)
    for model in ("run", paths):
        np.testing.assert_allclose(load(model).predict_proba("trials.npz"), mean)
    assert cli("predict", *paths, "trials.npz", "--output", "p.csv").status == 0
    table = pd.read_csv("p.csv")
    np.testing.assert_allclose(table.p_move, mean[:, 0], atol=1e-6)
    tested = table.iloc[pd.read_csv("run/predictions.csv").trial.unique()]
    assert results["ensemble"]["summary"]["accuracy"]["mean"] == (tested.label == tested.prediction).mean()


def test_an_ensemble_may_mix_models_preprocessing_and_class_order_but_not_classes():
    (network,), _ = fit(*files(write_npz()))
    (pipeline,), _ = fit(*files("trials.npz", "model=tangent_lr", "data.band=[4,20]", "data.positive=move"), out="b")
    X = planted()[0]
    expected = (load(network).predict_proba(X) + load(pipeline).predict_proba(X)[:, ::-1]) / 2
    np.testing.assert_allclose(load([network, pipeline]).predict_proba(X), expected)
    with pytest.raises(InputError, match="same classes"):
        load([network, *fit(*files(write_npz("c.npz", y=np.arange(40) % 2)), out="c")[0]])


def test_a_later_file_may_bring_labels(cli):
    (path,), _ = fit(*files(write_npz()))
    cli("predict", path, write_npz("new.npz", y=None), "trials.npz", "--output", "p.csv")
    assert pd.read_csv("p.csv").label.notna().tolist() == [False] * 40 + [True] * 40


@pytest.fixture
def continuous():
    write_edf("a.edf", noise(3, 128 * 42), markers=alternating(20))
    return files("a.edf", "data.events=[a,b]", "data.tmax=1", "data.band=[1,30]", "data.notch=50", "data.resample=100")


@pytest.mark.parametrize("align", ["none", "euclidean"])
def test_a_window_slides_block_by_block_as_over_the_whole_recording(continuous, monkeypatch, align):
    decoder = load(fit(*continuous, f"data.align={align}", "recipe.epochs=30")[0])
    write_edf("long.edf", noise(3, 128 * 300, seed=1) + 900)
    whole = pd.DataFrame(decoder.predict_rows("long.edf", stride=0.25))
    monkeypatch.setattr("qeegnet.data.preprocessing.preprocessor._BLOCK_VALUES", 4000)
    pd.testing.assert_frame_equal(pd.DataFrame(decoder.predict_rows("long.edf", stride=0.25)), whole, atol=1e-5)
    assert whole.onset.tolist() == (np.arange(1197) / 4).tolist() and whole.p_a.std() > 1e-3
    marked = pd.DataFrame(decoder.predict_rows("a.edf", stride=1)).set_index("onset").p_a
    if align == "none":
        np.testing.assert_allclose(marked[np.arange(1, 40, 2)], decoder.predict_proba("a.edf")[:, 0], atol=1e-5)


def test_memory_does_not_grow_with_a_recordings_length(continuous, monkeypatch):
    decoder, peaks = load(fit(*continuous)[0]), []
    monkeypatch.setattr("qeegnet.data.preprocessing.preprocessor._BLOCK_VALUES", 2**16)
    for minutes in (10, 10, 100):
        mne.io.RawArray(
            noise(3, 128 * 60 * minutes) * 1e-6, mne.create_info(CHANNELS, 128, "eeg"), verbose="error"
        ).save("l_raw.fif", overwrite=True, verbose="error")
        tracemalloc.start()
        assert sum(1 for _ in decoder.predict_rows("l_raw.fif")) == 60 * minutes
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    times = 8 * 128 * 6000 * (Version(mne.__version__) < Version("1.13"))  # which lists each sample's time
    assert peaks[2] - times < 1.5 * peaks[1] < 8 * 3 * 128 * 6000


def test_a_calibrated_model_classifies_a_single_trial_as_within_its_session(cli):
    (path, _), _ = fit(
        *files(write_npz(subject=np.repeat([1, 2, 3, 4], 10)), "data.align=euclidean", "split.repeats=2")
    )
    X = np.array([[3, 1, 0], [0, 1, 0], [1, 0, 2]]) @ planted(seed=1)[0]
    with pytest.raises(InputError, match="qeegnet calibrate"):
        load(path).predict(X[:1])
    assert cli("calibrate", path, write_npz("new.npz", X=X, y=None), "--output", "mine.ckpt").status == 0
    np.testing.assert_allclose(load("mine.ckpt").predict_proba(X[7]), load(path).predict_proba(X)[7:8], atol=1e-5)


def test_one_persons_model_keeps_the_reference_of_their_last_training_session():
    (path,), _ = fit(
        *files(write_npz(n_trials=60, session=np.repeat([1, 2, 3], 20)), "data.align=euclidean", "split=cross_session")
    )
    X = planted(60)[0]
    np.testing.assert_allclose(load(path).predict_proba(X[25]), load(path).predict_proba(X[20:40])[5:6], atol=1e-5)


RUN_ONNX = """
import json, sys, numpy as np, onnxruntime
session = onnxruntime.InferenceSession("model.onnx")
outputs = [session.run(None, {"trials": np.load("trials.npz")["X"][:n]})[0].tolist() for n in (1, 40)]
assert not {"torch", "pennylane", "qeegnet"} & set(sys.modules)
print(json.dumps([outputs, session.get_modelmeta().custom_metadata_map]))
"""


@pytest.mark.parametrize(
    "model",
    [
        "model=qeegnet",
        "model=qeegnet_strong model.head.encoding=zz model.head.n_qubits=3 model.head.map_repeats=1",
        *(
            pytest.param(f"model={name}", marks=pytest.mark.slow)
            for name in (
                "eegnet",
                "qeegnet_amplitude model.head.readout=probabilities",
                "qeegnet model.head.control=classical",
            )
        ),
    ],
)
def test_onnx_equals_torch_at_any_batch_size_without_torch(cli, model):
    (path,), _ = fit(*files(write_npz(), *model.split()))
    assert cli("export", path, "--format", "onnx", "--output", "model.onnx").status == 0
    (one, everything), metadata = json.loads(subprocess.check_output([sys.executable, "-c", RUN_ONNX]))
    expected = load(path).predict_proba("trials.npz")
    np.testing.assert_allclose([*one, *everything], [expected[0], *expected], atol=1e-5, rtol=0)
    assert [json.loads(metadata[name]) for name in ("classes", "ch_names", "sfreq")] == [["move", "rest"], CHANNELS, 64]
    assert json.loads(metadata["preprocessing"])["inside_the_graph"] == ["scale", "clip"]
    assert sys.prefix.encode() not in Path("model.onnx").read_bytes()


def test_a_pipeline_has_no_onnx(refused):
    assert "takes networks" in refused(
        "export", fit(*TINY, "model=majority")[0][0], "--format", "onnx", "--output", "m.onnx"
    )


@pytest.mark.parametrize("keep", ["none", "[C3,C4]"])
def test_classify_and_onnx_scale_each_trial_if_the_model_does(keep):
    import onnxruntime

    decoder = train(*files(write_npz(), "data.scale=trial", f"data.keep={keep}", "recipe.epochs=5")).decoder()
    X = planted()[0]
    np.testing.assert_allclose(decoder.classify(X), decoder.predict_proba(X), atol=1e-6)
    if keep == "none":
        decoder.export("model.onnx")
        (exported,) = onnxruntime.InferenceSession("model.onnx").run(None, {"trials": X})
        np.testing.assert_allclose(exported, decoder.predict_proba(X), atol=1e-5)
    else:
        np.testing.assert_allclose(decoder.classify(decoder.preprocess(X)), decoder.predict_proba(X), atol=1e-6)
        with pytest.raises(InputError, match="Give all of the decoder's ch_names"):
            decoder.classify(X[:, ::2])
