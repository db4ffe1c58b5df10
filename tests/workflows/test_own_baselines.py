"""The user's Epochs, and their scikit-learn classifiers."""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

import qeegnet
from qeegnet import own_code
from qeegnet.own_code import importing
from tests.recordings import CHANNELS, files, planted, write_npz

OWN = """
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

class Spread(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.unit_ = X.std()
        return self

    def transform(self, X):
        return X.std(2) / self.unit_

def make():
    return make_pipeline(Spread(), LogisticRegression())
"""


def epochs_of(seed=0):
    X, y = planted(seed=seed)
    events = np.column_stack([100 * np.arange(40), 0 * y, y + 1])
    return mne.EpochsArray(
        X * 1e-6, mne.create_info(CHANNELS, 64, "eeg"), events, event_id={"a": 1, "b": 2}, verbose=False
    )


def test_a_classifier_gives_the_probabilities_of_fitting_it_by_hand():
    pipeline, (X, y) = make_pipeline(Covariances("oas"), MDM()), planted()
    results = qeegnet.train(data=epochs_of(), model=pipeline, report=False)
    table = pd.read_csv(results.folder / "predictions.csv")
    known = np.setdiff1d(range(40), table.trial)
    np.testing.assert_allclose(
        table.p_b, pipeline.fit(X[known], y[known]).predict_proba(X[table.trial])[:, 1], atol=1e-5
    )


def test_a_list_of_epochs_is_a_list_of_subjects_and_the_same_epochs_resume():
    models = {"mine": make_pipeline(Covariances(), MDM()), "ours": "csp_lda"}
    runs = [
        qeegnet.compare(models, data=[epochs_of(), epochs_of(1)], split="loso", report=False, out="c") for _ in "12"
    ]
    assert list(runs[0]["models"]["mine"]["scores"]) == ["1", "2"] and runs[0] == runs[1]
    with pytest.raises(qeegnet.InputError, match="data have changed"):
        qeegnet.compare(models, data=[epochs_of(), epochs_of(2)], split="loso", report=False, out="c")


def test_a_sweep_takes_epochs_and_searches_a_classifiers_parameters():
    model = make_pipeline(mne.decoding.Vectorizer(), SVC())
    search = {"space": {"model.estimator_options.svc__C": [0.5, 2]}, "sampler": "grid"}
    found = qeegnet.sweep(search, data=epochs_of(), model=model, report=False, jobs=1)
    decoders = [qeegnet.load(folder) for folder in (found.folder / "trials").glob("0*")]
    assert {decoder._predictor.estimator[-1].C for decoder in decoders} == {0.5, 2}


def test_a_classifier_of_the_libraries_loads_with_nothing_else_at_hand(monkeypatch):
    results = qeegnet.train(data=epochs_of(), model=make_pipeline(mne.decoding.CSP(2), SVC()), report=False)
    monkeypatch.setattr(own_code, "_given", {})
    assert (qeegnet.load(results.folder).predict(epochs_of(1)) == np.array(["a", "b"] * 20)).mean() > 0.9


def test_a_class_of_the_users_needs_their_leave_and_loads_under_another_module_name(monkeypatch):
    Path("mine.py").write_text(OWN)
    results = qeegnet.train(*files(write_npz(), "model=mine.py:make"))
    expected = results.decoder().predict_proba("trials.npz")
    monkeypatch.setattr(importing, "_loaded", {})
    for name in [name for name in sys.modules if name.startswith(importing.OWN_MODULE)]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(qeegnet.InputError, match="allow-code"):
        qeegnet.load(results.folder)
    np.testing.assert_array_equal(qeegnet.load(results.folder, allow_code=True).predict_proba("trials.npz"), expected)


def test_a_checkpoint_that_denies_holding_code_runs_none():
    Path("mine.py").write_text(OWN)
    content = torch.load(next(qeegnet.train(*files(write_npz(), "model=mine.py:make")).folder.rglob("best.ckpt")))
    content["weights"]["needs_code"] = False
    torch.save(content, "denies.ckpt")
    with pytest.raises(qeegnet.InputError):
        qeegnet.load("denies.ckpt")


def test_what_skops_cannot_store_is_scored_and_said_not_to_load():
    model = make_pipeline(FunctionTransformer(lambda X: X.std(2)), LogisticRegression())
    found = qeegnet.compare({"mine": model}, data=epochs_of(), report=False)
    assert found["models"]["mine"]["mean"] == 1 and "cannot be loaded again" in " ".join(found["warnings"])
    with pytest.raises(qeegnet.InputError, match="skops cannot store"):
        qeegnet.load(found.folder / "mine")


def test_a_classifier_that_cannot_take_trials_is_refused_before_training():
    with pytest.raises(qeegnet.InputError, match="Covariances"):
        qeegnet.compare(["csp_lda", LogisticRegression()], data=epochs_of(), out="c")
    assert not Path("c").exists()


def test_the_classifier_fine_tunes_a_checkpoint_that_was_cut_at_markers(checkpoint):
    start = qeegnet.load(checkpoint)
    n_times = round((start.window[1] - start.window[0]) * start.sfreq)
    X, y = planted(16, len(start.ch_names), n_times)
    fitted = qeegnet.QEEGNetClassifier(epochs=1, settings={"init_from": checkpoint, "transfer.freeze": True}).fit(X, y)
    assert torch.equal(fitted.decoder_.network.backbone.temporal.weight, start.network.backbone.temporal.weight)
    assert fitted.predict(X).shape == (16,)


def test_the_classifier_matches_the_channels_of_init_from_by_name():
    qeegnet.QEEGNetClassifier(epochs=1).fit(epochs_of()).save("start.ckpt")
    fitted = qeegnet.QEEGNetClassifier(epochs=1, settings={"init_from": "start.ckpt"})
    assert fitted.fit(epochs_of().reorder_channels(CHANNELS[::-1])).decoder_.ch_names == CHANNELS
