import pickle
from pathlib import Path

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from qeegnet import InputError, QEEGNetClassifier, load
from tests.recordings import CHANNELS, planted

X, Y = planted(80)
LABELS = np.array([10, 2])[Y]  # as text, their order would differ


def test_it_learns_keeps_its_labels_and_survives_cloning_pickling_and_saving():
    fitted = QEEGNetClassifier(epochs=20, n_qubits=3).fit(X, LABELS)
    assert (
        not list(Path().iterdir())
        and fitted.score(planted(80, seed=1)[0], LABELS) > 0.9
        and fitted.classes_.tolist() == [2, 10]
    )
    fitted.save("model.ckpt")
    for other in (pickle.loads(pickle.dumps(fitted)), clone(fitted).fit(X, LABELS), load("model.ckpt")):
        np.testing.assert_array_equal(other.predict_proba(X), fitted.predict_proba(X))
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)


def test_it_works_in_a_pipeline_under_a_grid_search_whatever_the_scale():
    pipeline = make_pipeline(FunctionTransformer(lambda X: X * 1e-6), QEEGNetClassifier(epochs=15))
    search = GridSearchCV(pipeline, {"qeegnetclassifier__lr": [1e-7, 1e-2]}, cv=2, scoring="neg_log_loss").fit(X, Y)
    assert search.best_params_ == {"qeegnetclassifier__lr": 1e-2}


@pytest.mark.parametrize("model", ["eegnet", "tangent_lr"])
def test_it_takes_epochs(model):
    events = np.column_stack([np.arange(80) * 100, 0 * Y, LABELS])
    epochs = mne.EpochsArray(
        X.astype(float) * 1e-6, mne.create_info(CHANNELS, 64, "eeg"), events, -0.25, verbose="error"
    )
    classifier = QEEGNetClassifier(model, epochs=15, settings=["data.band=[4,20]"])
    assert cross_val_score(classifier, epochs, LABELS, cv=2).mean() > 0.9
    np.testing.assert_allclose(classifier.fit(epochs).predict_proba(epochs), classifier.predict_proba(X), atol=1e-5)
    with pytest.raises(InputError, match="Give it in their unit"):
        classifier.predict(epochs.get_data())
    with pytest.raises(InputError, match="Give sfreq"):
        classifier.fit(X, Y)


def test_the_circuits_settings_are_parameters_and_settings_may_be_a_mapping():
    settings = {"model": {"eegnet": {"depth": 1}}, "recipe.augment": ["noise"]}
    search = GridSearchCV(QEEGNetClassifier(epochs=1, ansatz="strong", settings=settings), {"encoding": ["zz"]}, cv=2)
    model = search.fit(X, Y).best_estimator_.decoder_.model
    assert (model.head.encoding, model.head.ansatz, model.eegnet.depth) == ("zz", "strong", 1)


@pytest.mark.filterwarnings("ignore")
def test_moabbs_cross_session_evaluation_runs_it(monkeypatch):
    monkeypatch.setenv("MNE_DATA", str(Path.cwd()))
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import CrossSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=2, n_sessions=2, n_runs=1, seed=0)
    evaluation = CrossSessionEvaluation(paradigm=LeftRightImagery(), datasets=[dataset], hdf5_path=".", overwrite=True)
    results = evaluation.process({"qeegnet": make_pipeline(QEEGNetClassifier(epochs=2))})
    assert len(results) == 4 and results.score.between(0.1, 0.9).all() and results.score.nunique() > 1
