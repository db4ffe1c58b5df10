import numpy as np
from scipy.signal import welch

from qeegnet.data.sources.simulated import ELECTRODES
from tests.recordings import trials_of


def test_imagery_damps_mu_over_the_opposite_hemisphere_on_a_falling_background():
    X, table = trials_of("data.band=none", "data.resample=none", "data.simulation.n_sessions=1")
    frequencies, power = welch(X, 250, nperseg=250)
    mu = power[..., (frequencies >= 8) & (frequencies <= 14)].sum(-1)
    ratio = dict(
        zip(
            ELECTRODES,
            mu[table["label"] == "left_hand"].mean(0) / mu[table["label"] == "right_hand"].mean(0),
            strict=True,
        )
    )
    assert ratio["C4"] < 0.85 and ratio["C3"] > 1.15 and 0.9 < ratio["Oz"] < 1.1
    background = power[:, 0].mean(0)
    assert -1.2 < np.log(background[40] / background[4]) / np.log(10) < -0.8


def test_a_session_does_not_depend_on_which_others_are_made():
    everyone, table = trials_of("data.simulation.n_trials=8")
    one, _ = trials_of("data.simulation.n_trials=8", "data.subjects=3", "data.sessions=2")
    np.testing.assert_array_equal(one, everyone[(table["subject"] == "3") & (table["session"] == "2")])


def test_one_flash_in_six_evokes_a_parietal_p300():
    X, table = trials_of("data=simulated_p300", "data.simulation.n_sessions=1")
    targets = table["label"] == "target"
    difference = X[targets].mean(0) - X[~targets].mean(0)
    channel, sample = np.unravel_index(difference.argmax(), difference.shape)
    assert targets.mean() == 1 / 6 and list(ELECTRODES)[channel] == "Pz" and 0.28 < sample / 125 < 0.4
