"""The linear paths by themselves."""

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.geometry.tangentspace import tangent_space
from sklearn.linear_model import LogisticRegression

from qeegnet import InputError
from qeegnet.models.paths.evoked import EvokedPath
from qeegnet.models.paths.linear_path import group_sparse_regression, trial_shares
from qeegnet.models.paths.spectral import SpectralPath, filter_bank
from qeegnet.models.shape import Shape
from tests.recordings import noise


def fitted(kind, X, y, sfreq=128):
    shape = Shape(*X.shape[1:], int(y.max()) + 1, sfreq)
    path = SpectralPath(shape, (1, 45)) if kind is SpectralPath else EvokedPath(shape)
    path.fit(list(zip(torch.tensor(X).float().split(32), torch.tensor(y).split(32), strict=True)))
    return path


def accuracy(path, X, y):
    return (path(torch.tensor(X).float()).argmax(1).numpy() == y).mean()


def flicker(n_trials, sfreq=128, n_chans=4, seed=0):
    """Rhythms of 13 and 21 Hz in any phase, as classes 1 and 2."""
    X, y = noise(n_trials, n_chans, 2 * sfreq, seed=seed), np.arange(n_trials) % 3
    phase = np.random.default_rng(seed).uniform(0, 7, (n_trials, 1))
    rhythm = np.sin(2 * np.pi * (5 + 8 * y[:, None]) * np.arange(2 * sfreq) / sfreq + phase)
    X[:, ::4] += 8 * ((y > 0)[:, None] * rhythm)[:, None]
    return X, y


def regression_problem():
    y = torch.tensor([0] * 30 + [1] * 20 + [2] * 10)
    features = torch.randn(60, 6, 4, dtype=torch.float64) / 5
    features[:, 2, 0] += 0.3 * y
    return features - (trial_shares(y).double() @ features.flatten(1)).view(6, 4), y


def regression(features, y, *others):
    return group_sparse_regression(features, y, trial_shares(y)[None], *others)[0][0]


def test_with_no_threshold_the_regression_is_scikit_learns():
    features, y = regression_problem()
    weight = regression(features, y, torch.zeros(3, 6, 4).double(), 0.02, 0)
    peer = LogisticRegression(C=1 / (0.02 * 60), fit_intercept=False, class_weight="balanced", tol=1e-10)
    np.testing.assert_allclose(weight.flatten(1), peer.fit(features.flatten(1), y).coef_, atol=2e-3)


def test_the_regression_meets_its_optimality_conditions_and_keeps_the_prior_where_groups_are_noise():
    (features, y), prior = regression_problem(), torch.randn(3, 6, 4).double() / 20
    weight = regression(features, y, prior, 0.02, 1.5).requires_grad_()
    shares = 1 / (3 * torch.bincount(y)[y].double())
    losses = torch.nn.functional.cross_entropy(features.flatten(1) @ weight.flatten(1).T, y, reduction="none")
    (gradient,) = torch.autograd.grad(shares @ losses + 0.01 * (weight - prior).square().sum(), weight)
    bounds = 1.5 * (2 / 3 * shares.square() @ features.square().sum(2)).sqrt()
    slopes, moved = gradient.square().sum((0, 2)).sqrt(), (weight != prior).any(2).any(0)
    assert moved.tolist() == [False, False, True, False, False, False] and (slopes[~moved] < bounds[~moved]).all()
    assert slopes[2].item() == pytest.approx(bounds[2].item(), rel=5e-3)


@given(st.floats(20, 2000), st.floats(0.25, 30), st.floats(0, 8), st.floats(9, 300))
def test_the_filter_bank_follows_the_rate_and_the_band(sfreq, seconds, low, high):
    n_times = int(sfreq * seconds)
    centres, bins, response = filter_bank(Shape(1, n_times, 2, sfreq), (low, high))
    assert 1 <= len(centres) <= 64 and low <= centres[0] and centres[-1] <= min(high, sfreq / 2) + 1e-3
    np.testing.assert_allclose((response**2).sum(1), 1)
    peaks = bins[np.arange(len(bins)), response.argmax(1)] * sfreq / n_times
    assert np.abs(peaks - centres).max() <= 0.501 * sfreq / n_times


def test_a_band_that_the_trials_do_not_hold_is_refused():
    with pytest.raises(InputError, match="these trials hold 1 to 32 Hz"):
        filter_bank(Shape(1, 64, 2, 64), (60, 90))


def test_a_bands_covariance_is_scipys_cross_spectrum_under_a_hann_shaped_response():
    X, path = noise(1, 3, 256), SpectralPath(Shape(3, 256, 2, 128), (1, 45))
    window = scipy.signal.windows.tukey(256, 0.25)
    frequencies, spectra = scipy.signal.csd(X[0, :, None], X[0, None], 128, window, 256)
    response = np.cos(np.pi / 4 * np.clip(frequencies - 10, -2, 2)) ** 2
    expected = spectra.real @ response / response.sum() * 64 * np.mean(window**2)
    band = path.bands(torch.tensor(X).float())[0, list(path.frequencies).index(10)]
    np.testing.assert_allclose(band @ band.T, expected, rtol=1e-3, atol=1e-2)


def test_coherences_and_powers_are_close_to_pyriemanns_tangent_vectors():
    X = np.random.default_rng(0).normal(size=(4, 4)) @ noise(60, 4, 512)
    path, x = fitted(SpectralPath, X, np.arange(60) % 2), torch.tensor(X).float()
    sources = (path.whitener @ path.bands(x))[:, 9].double().numpy()
    tangents = tangent_space(sources @ sources.swapaxes(1, 2) + np.eye(4), 2 * np.eye(4))
    rows, columns = np.triu_indices(4)
    expected = np.hstack([tangents[:, rows != columns], tangents[:, rows == columns]])
    found = path.features(x)[:, 9, :-1].numpy()
    assert np.corrcoef((expected - expected.mean(0)).ravel(), (found - found.mean(0)).ravel())[0, 1] > 0.98


@pytest.mark.parametrize(("sfreq", "n_chans"), [(64, 1), (250, 4), (128, 40)])
def test_the_spectral_path_finds_rhythms_at_any_rate_and_says_where(sfreq, n_chans):
    X, y = flicker(60, sfreq, n_chans)
    path = fitted(SpectralPath, X, y, sfreq)
    assert accuracy(path, *flicker(60, sfreq, n_chans, seed=1)) > 0.9
    assert set(path.frequencies[path.influence.argsort()[-2:]]) == {13, 21}


def test_the_evoked_path_finds_a_deflection_and_is_silent_on_rhythms():
    X, y = noise(200, 4, 128), (np.arange(200) % 5 == 0).astype(int)
    X[y == 1, 1] += 15 * np.exp(-(((np.arange(128) / 128 - 0.3) / 0.04) ** 2))
    path = fitted(EvokedPath, X[:100], y[:100])
    assert accuracy(path, X[100:], y[100:]) > 0.9
    assert path.seconds[path.influence.argmax()] == pytest.approx(0.3, abs=0.03)
    assert fitted(EvokedPath, *flicker(60)).influence.max() < 0.2 * path.influence.max()


def test_bands_that_a_filter_has_removed_count_for_nothing():
    X = scipy.signal.sosfiltfilt(scipy.signal.butter(4, (8, 13), "bandpass", fs=128, output="sos"), noise(40, 3, 900))
    X = X[..., 300:556].copy()
    path = fitted(SpectralPath, X, np.arange(40) % 2)
    variance = path.features(torch.tensor(X).float())[..., :3].var(0).sum(1)
    assert variance[path.frequencies > 20].sum() < 0.01 * variance.sum()


@pytest.mark.parametrize("kind", [SpectralPath, EvokedPath])
def test_units_offsets_and_flat_or_doubled_channels_change_nothing(kind):
    X, y = flicker(30)
    X[:, 1, 100:110] += 30 * y[:, None]
    X[:, 2], X[:, 3] = 7.3, X[:, 0]
    other = X * [[1e3], [1], [1], [0.1]] + 50
    logits = fitted(kind, X, y)(torch.tensor(X).float())
    assert logits.std() > 0.05
    torch.testing.assert_close(fitted(kind, other, y)(torch.tensor(other).float()), logits, atol=2e-3, rtol=0)
    assert fitted(kind, 0 * X, y)(torch.tensor(X).float()).abs().max() < 1e-6


def test_one_artefact_among_the_training_trials_costs_nothing():
    X, y = flicker(60)
    X[5] *= 200
    assert accuracy(fitted(SpectralPath, X, y), *flicker(90, seed=1)) > 0.95


def test_new_trials_of_a_rare_class_fare_as_well_as_the_others():
    def faint(y, seed):
        X = noise(len(y), 8, 256, seed=seed)
        phase = np.random.default_rng(seed).uniform(0, 7, (len(y), 1, 1))
        return X + 1.1 * np.sin(2 * np.pi * (9 + 3 * y[:, None, None]) * np.arange(256) / 128 + phase)

    y, common, rare = np.repeat([0, 1], [170, 20]), np.zeros(200, int), np.ones(200, int)
    path = fitted(SpectralPath, faint(y, 0), y)
    recalls = accuracy(path, faint(common, 1), common), accuracy(path, faint(rare, 2), rare)
    assert min(recalls) > 0.7 and abs(recalls[0] - recalls[1]) < 0.15


def test_building_on_a_fit_counts_no_trial_twice_and_wakes_a_channel_that_was_flat():
    X, y = flicker(60)
    flat = X * np.array([0, 1, 1, 1])[:, None]  # the rhythms are in the first channel
    path = fitted(SpectralPath, flat, y)
    weight = path.weight.clone()
    path.fit([(torch.tensor(flat[::-1].copy()).float(), torch.tensor(y[::-1].copy()))], build_on=True)
    torch.testing.assert_close(path.weight, weight, atol=1e-4, rtol=0)
    path.fit([(torch.tensor(X).float(), torch.tensor(y))], build_on=True)
    assert accuracy(path, *flicker(60, seed=1)) > 0.9
