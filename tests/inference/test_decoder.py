from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch

from qeegnet import InputError, load, train
from tests.recordings import alternating, files, noise, planted, write_edf, write_npz


def fit(*settings):
    results = train(*settings, "recipe.epochs=2", "recipe.lr=0.02", "out=run")
    table = pd.read_csv("run/predictions.csv")
    table = table[table.fold == results["folds"][0]["name"]]
    return load(Path("run", results["folds"][0]["checkpoint"])), table.filter(like="p_").to_numpy()


@pytest.mark.parametrize("align", ["none", "euclidean"])
def test_a_held_out_subjects_files_get_the_folds_probabilities(align):
    for subject, run in np.ndindex(2, 2):
        write_edf(f"d/{subject}/{run}.edf", noise(3, 128 * 22, seed=2 * subject + run), markers=alternating(10))
    settings = [
        "data.pattern={subject}/{run}.edf",
        "data.events=[a,b]",
        "data.tmin=-0.2",
        "data.tmax=0.8",
        "split=loso",
    ]
    decoder, expected = fit(*files("d", *settings, "data.band=[2,30]", "data.resample=80", f"data.align={align}"))
    paths = ["d/0/0.edf", "d/0/1.edf"]
    np.testing.assert_allclose(decoder.predict_proba(paths), expected, atol=1e-6)
    raws = [mne.io.read_raw(path, verbose="error").reorder_channels(["C4", "C3", "Cz"]) for path in paths]
    np.testing.assert_allclose(decoder.predict_proba(raws), expected, atol=1e-6)
    assert expected.std(0).min() > 1e-4


def test_arrays_epochs_and_files_of_the_same_trials_agree():
    write_npz(subject=np.repeat([1, 2], 20))
    settings = "split=loso", "data.channels=[C4,C3]", "data.band=[2,20]", "data.resample=48", "data.tmin=0.125"
    decoder, expected = fit(*files("trials.npz", *settings))
    X = planted()[0][:20]
    info = mne.create_info(["C4", "Cz", "C3"], 64, "eeg")
    epochs = mne.EpochsArray(X[:, ::-1].astype(float) * 1e-6, info, tmin=-0.5, verbose="error")
    unlabelled = write_npz("new.npz", X=X, y=None, sfreq=None, ch_names=None)
    for data in (X, X[:, [0, 2]], X.tolist(), epochs, unlabelled, Path(unlabelled)):
        np.testing.assert_allclose(decoder.predict_proba(data), expected, atol=1e-6)
    np.testing.assert_allclose(decoder.predict_proba(X[3]), expected[3:4], atol=1e-6)
    np.testing.assert_array_equal(X, planted()[0][:20])
    assert decoder.ch_names == ["C3", "C4"] and decoder.embed(X).shape == (20, 64)
    assert decoder.predict(X).tolist() == [["move", "rest"][i] for i in expected.argmax(1)]


def test_epochs_are_cropped_to_the_trained_window():
    write_edf("a.edf", noise(3, 128 * 42), markers=alternating(20))
    decoder, _ = fit(*files("a.edf", "data.events=[a,b]", "data.tmin=0.25", "data.tmax=0.75"))
    raw = mne.io.read_raw("a.edf", verbose="error")
    wide, exact, late = (
        mne.Epochs(raw, tmin=a, tmax=b, baseline=None, verbose="error") for a, b in [(-0.5, 1), (0.25, 0.75), (0.5, 1)]
    )
    for data in (wide, exact, exact.get_data(units="uV", verbose="error")):
        np.testing.assert_allclose(decoder.predict_proba(data), decoder.predict_proba("a.edf"), atol=1e-6)
    with pytest.raises(InputError, match="does not cover 0.25 to 0.75 s"):
        decoder.predict(late)


def test_a_recording_with_no_markers_is_cut_into_windows(checkpoint):
    decoder = load(checkpoint)
    write_edf("rest.edf", noise(10, 200 * 11), 200, decoder.ch_names)
    rows = list(decoder.predict_rows("rest.edf"))
    assert [row["onset"] for row in rows] == [0, 2.496, 4.992, 7.488] and "label" not in rows[0]


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (noise(2, 9, 625), {}, "9 channels"),
        (noise(2, 10, 500), {}, "624 samples at 250 Hz"),
        (noise(2, 10, 625) * 1e-6, {}, "data.units=V"),
        (np.full((2, 10, 625), np.nan), {}, "NaN"),
        (noise(625), {}, "trials, channels, times"),
        (noise(2, 10, 625), {"band": [1, 40]}, "fixed by the checkpoint"),
    ],
)
def test_data_that_do_not_fit_the_model_are_explained(checkpoint, data, settings, message):
    with pytest.raises(InputError, match=message):
        load(checkpoint).predict(data, **settings)


def test_a_checkpoint_holds_only_plain_values_and_no_path(checkpoint):
    content = torch.load(checkpoint, weights_only=True)
    assert (content["format"], content["sfreq"], content["ch_names"][:2]) == (2, 125, ["Fz", "FC3"])
    assert (
        content["preprocessing"]["settings"]["band"] == [4, 38] and "path" not in content["preprocessing"]["settings"]
    )


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def damage(checkpoint, how):
    content, stored = torch.load(checkpoint), bytearray(checkpoint.read_bytes())
    if how == "flipped bit":
        stored[stored.index(content["weights"]["backbone.temporal.weight"].numpy().tobytes()) + 9] ^= 1
    Path("bad.ckpt").write_bytes({"cut short": stored[:-500], "empty": b""}.get(how, stored))
    changed = {
        "foreign": {"state_dict": {}},
        "code": content | {"classes": Trap()},
        "no weights": content | {"weights": {}},
        "no classes": {name: value for name, value in content.items() if name != "classes"},
        "newer": content | {"format": 3},
    }
    if how in changed:
        torch.save(changed[how], "bad.ckpt")


@pytest.mark.parametrize(
    "how", ["flipped bit", "cut short", "empty", "foreign", "code", "no weights", "no classes", "newer"]
)
def test_a_bad_checkpoint_gets_one_message(checkpoint, small_run, refused, how):
    damage(checkpoint, how)
    message = refused("predict", "bad.ckpt", small_run / "simulated_raw.fif", "--output", "p.csv")
    assert ("Upgrade qeegnet" if how == "newer" else "is damaged") in message
    assert [path.name for path in Path().iterdir()] == ["bad.ckpt"]
