import numpy as np
import pytest
import scipy.io

from qeegnet import InputError, load, train
from tests.data.writers import write_gdf
from tests.recordings import noise, trials_of

NAMES_2A = ["EEG-Fz", *["EEG"] * 6, "EEG-C3", "EEG", "EEG-Cz", "EEG", "EEG-C4", *["EEG"] * 7, "EEG-Pz", "EEG", "EEG"]
EOG = ["EOG-left", "EOG-central", "EOG-right"]
UNFILTERED = ["data.path=gdf", "data.band=none", "data.resample=none", "data.tmin=0.5", "data.tmax=1"]


def write_session(name, channels, classes):
    """A run with no trials, and then two runs. Returns the half second that follows half a second after each cue."""
    signal, cues = noise(len(channels) + 3, 250 * 24, seed=list(name.encode())).round(), 250 * np.array([4, 7, 14, 17])
    events = [(start, 32766, 1) for start in (0, 250, 2750)] + [(cue - 500, 768, 700) for cue in cues]
    events += [(cue, 783 if name.endswith("E") else 768 + k, 313) for cue, k in zip(cues, classes, strict=True)]
    write_gdf(f"gdf/{name}.gdf", signal, channels + EOG, sorted([*events, (cues[1] - 500, 1023, 700)]), 250)
    return np.stack([signal[:-3, cue + 125 : cue + 250] for cue in cues])


def test_bcic2a_is_read_from_the_competitions_files_under_moabbs_names():
    expected = [write_session(f"A03{part}", NAMES_2A, [4, 1, 3, 2]) for part in "ET"]
    with pytest.raises(InputError, match="true_labels/A03E.mat"):
        trials_of("data=bcic2a", *UNFILTERED)
    scipy.io.savemat("gdf/A03E.mat", {"classlabel": [2, 3, 1, 4]})
    X, table = trials_of("data=bcic2a", *UNFILTERED, "data.subjects=3")
    np.testing.assert_allclose(X, np.concatenate(expected), atol=1e-4)
    assert table["label"].tolist() == [
        "right_hand",
        "feet",
        "left_hand",
        "tongue",
        "tongue",
        "left_hand",
        "feet",
        "right_hand",
    ]
    assert table["session"].tolist() == ["1test"] * 4 + ["0train"] * 4 and table["run"].tolist() == list("0011") * 2
    assert table["onset"].tolist()[:4] == [4.5, 7.5, 14.5, 17.5]
    X, _ = trials_of("data=bcic2a", *UNFILTERED, "data.sessions=0train", "data.channels=[FC3,POz]")
    np.testing.assert_allclose(X, expected[1][:, [1, 21]], atol=1e-4)


def test_bcic2b_is_read_from_the_competitions_files_and_rejected_trials_can_be_dropped():
    expected = write_session("B0902T", ["EEG:C3", "EEG:Cz", "EEG:C4"], [1, 2, 2, 1])
    X, table = trials_of("data=bcic2b", *UNFILTERED, "data.bad_markers=1023")
    np.testing.assert_allclose(X, expected[[0, 2, 3]], atol=1e-4)
    assert {(*ids,) for ids in zip(table["subject"], table["session"], strict=True)} == {("9", "1train")}


def test_a_checkpoint_of_bcic2a_predicts_the_competitions_files():
    expected = write_session("A01T", NAMES_2A, [4, 1, 3, 2])
    write_session("A02T", NAMES_2A, [1, 2, 3, 4])
    results = train(
        "data=bcic2a", *UNFILTERED, "split=all", "model=eegnet", "recipe.epochs=1", "report=false", "out=run"
    )
    decoder = load(f"run/{results['folds'][0]['checkpoint']}")
    np.testing.assert_allclose(decoder.predict_proba("gdf/A01T.gdf"), decoder.predict_proba(expected), atol=1e-5)
