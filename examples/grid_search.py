"""Choose the number of qubits with scikit-learn, on simulated trials."""

import numpy as np
from sklearn.model_selection import GridSearchCV

from qeegnet import QEEGNetClassifier

labels = np.array(["rest", "move"] * 40)
trials = np.random.default_rng(0).normal(0, 10, (80, 3, 128))
trials[labels == "move", 0] += 10 * np.sin(np.arange(128) / 2)

search = GridSearchCV(QEEGNetClassifier(epochs=20), {"n_qubits": [2, 4]}, cv=2).fit(trials, labels)
print(f"Best: {search.best_params_}, with a cross-validated accuracy of {search.best_score_:.2f}")
