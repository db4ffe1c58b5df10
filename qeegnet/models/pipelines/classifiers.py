"""Classifiers that scikit-learn does not have as we need them."""

from typing import Self

import numpy as np
import torch
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.svm import SVC

from qeegnet.features.agate import channel_gates
from qeegnet.quantum.analysis import states
from qeegnet.quantum.circuit import Circuit


class Probabilistic(ClassifierMixin, BaseEstimator):
    classes_: np.ndarray

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(1)]


class MarginSVM(Probabilistic):
    """An SVM whose probabilities are the softmax of its margins: in their order, but not calibrated.

    Platt scaling would cross-validate inside the fold, which on a small cohort can reverse the order.
    """

    def __init__(self, kernel: str = "linear", c: float = 1.0) -> None:
        self.kernel, self.c = kernel, c

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.svm_ = SVC(kernel=self.kernel, C=self.c, class_weight="balanced").fit(X, y)
        self.classes_ = self.svm_.classes_
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        margins = self.svm_.decision_function(X)
        return softmax(np.stack([-margins, margins], 1) if margins.ndim == 1 else margins, 1)


class AGateTemplates(Probabilistic):
    """Fidelity to each class's template: the A-Gate's state for the class's mean a, circular mean b and mean c."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> Self:
        self.classes_ = np.unique(y)
        self.templates_ = np.stack([X[y == label].mean(0) for label in self.classes_])
        self.templates_[:, 1::3] = [np.angle(np.exp(1j * X[y == label, 1::3]).mean(0)) for label in self.classes_]
        return self

    def log_fidelities(self, X: np.ndarray) -> np.ndarray:
        """The coupling between channels is the same unitary on both sides, so a fidelity is the product of
        the channels' own.
        """
        circuit = Circuit(2, tuple(channel_gates(0)), None)
        samples, templates = (
            states(circuit, torch.tensor(rows.reshape(-1, 3)), torch.empty(0, dtype=torch.float64))
            .numpy()
            .reshape(len(rows), -1, 4)
            for rows in (np.asarray(X, np.float64), self.templates_)
        )
        return np.log(np.abs(np.einsum("nci,kci->nkc", samples.conj(), templates)) ** 2 + 1e-300).sum(2)

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return softmax(self.log_fidelities(X), 1)
