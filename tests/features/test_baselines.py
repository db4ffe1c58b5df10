"""The filter bank and CCA."""

import numpy as np
import pytest
from pyriemann.tangentspace import TangentSpace
from sklearn.cross_decomposition import CCA

from qeegnet import train
from qeegnet.features.cca import CanonicalCorrelations
from qeegnet.features.filter_bank import BandCovariances, BandTangents
from qeegnet.models.pipelines.classifiers import StrongestFeature
from tests.models.test_paths import flicker
from tests.recordings import files, noise, write_npz


def test_canonical_correlations_are_scikit_learns_and_ignore_dependent_channels():
    X, phases = flicker(3)[0], 2 * np.pi * np.outer(np.arange(256) / 128, [13, 26])
    peer = CCA(1, max_iter=5000, tol=1e-14)
    pairs = [peer.fit_transform(trial.T, np.hstack([np.sin(phases), np.cos(phases)])) for trial in X]
    expected = [np.corrcoef(first.ravel(), second.ravel())[0, 1] for first, second in pairs]
    padded = np.concatenate([X, X.sum(1, keepdims=True), 0 * X[:, :1] + 3], 1)
    np.testing.assert_allclose(CanonicalCorrelations(128, [13]).transform(padded)[:, 0], expected, atol=1e-5)


def test_the_strongest_feature_wins_in_any_order_and_the_class_without_one_wins_where_all_are_low():
    y = np.arange(40) % 4
    features = np.eye(4)[y][:, [3, 0, 1]] + noise(40, 3) / 100
    classifier = StrongestFeature().fit(features, y)
    assert classifier.predict(np.array([[1, 0, 0], [0, 1, 0.7], [0, 0.7, 1], [0, 0.1, 0]])).tolist() == [3, 0, 1, 2]


def test_short_trials_get_the_covariances_that_long_ones_do(monkeypatch):
    X = noise(5, 3, 200)
    by_matrix = BandCovariances(50).transform(X)
    monkeypatch.setattr("qeegnet.features.filter_bank._LONGEST", 0)
    np.testing.assert_allclose(by_matrix, BandCovariances(50).transform(X), atol=1e-5 * by_matrix.max())


def test_band_tangents_are_pyriemanns_and_the_bank_stops_below_half_the_rate():
    covariances = BandCovariances(50).transform(noise(20, 3, 200))
    assert covariances.shape == (20, 10, 3, 3)
    expected = np.hstack([TangentSpace().fit_transform(band) for band in covariances.swapaxes(0, 1)])
    found = BandTangents(shrinkage=0).fit_transform(covariances)
    np.testing.assert_allclose(found, expected / np.sqrt(expected.var(0).sum()), atol=0.01)  # by a quicker mean


@pytest.mark.parametrize("model", [["model=filter_bank_lr"], ["model=cca", "model.frequencies=21,13"]])
def test_both_decode_flicker_despite_an_artefact(model):
    X, y = flicker(90)
    X[5] *= 100  # an artefact
    results = train(*files(write_npz(X=X, y=y, sfreq=128, ch_names=None), *model, "split=kfold", "split.n_folds=2"))
    assert results["summary"]["accuracy"]["mean"] > 0.9


def test_cca_asks_for_what_it_needs(refused):
    X, y = flicker(30)
    settings = ["train", *files(write_npz(X=X, y=y, sfreq=128, ch_names=None), "model=cca")]
    assert "needs the flicker frequencies" in refused(*settings)
    assert "names 1 for 3 classes" in refused(*settings, "model.frequencies=13")
    assert "twice" in refused(*settings, "model.frequencies=13,13,21")
    assert "below half the rate" in refused(*settings, "model.frequencies=13,70")


def test_the_report_of_cca_shows_which_frequency_each_class_raises():
    X, y = flicker(30)
    settings = files(write_npz(X=X, y=y, sfreq=128, ch_names=None), "model=cca", "model.frequencies=21,13")
    folder = train(*settings, "report=true").folder
    assert np.load(folder / "illustrations.npz")["correlations"].argmax(0).tolist() == [2, 1]
    assert (folder / "figures/cca_correlations.svg").exists()
    assert "scaled by" not in (folder / "report.html").read_text()
