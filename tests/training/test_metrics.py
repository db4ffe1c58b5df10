import numpy as np
import pytest
from sklearn import metrics

from qeegnet.training.metrics import score


@pytest.mark.parametrize("n_classes", [2, 4])
def test_scores_equal_those_of_scikit_learn(n_classes):
    rng = np.random.default_rng(0)
    targets = rng.choice(n_classes, 200, p=rng.dirichlet([5] * n_classes))
    probabilities = np.array([rng.dirichlet(1 + np.eye(n_classes)[target]) for target in targets])
    pair, average = (targets, probabilities.argmax(1)), "binary" if n_classes == 2 else "macro"
    assert score(probabilities, targets) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(*pair),
            "balanced_accuracy": metrics.balanced_accuracy_score(*pair),
            "f1": metrics.f1_score(*pair, average=average),
            "macro_f1": metrics.f1_score(*pair, average="macro"),
            "precision": metrics.precision_score(*pair, average=average),
            "recall": metrics.recall_score(*pair, average=average),
            "auroc": metrics.roc_auc_score(
                targets, probabilities[:, 1] if n_classes == 2 else probabilities, multi_class="ovr"
            ),
            "kappa": metrics.cohen_kappa_score(*pair),
        }
    )


def test_what_is_undefined_is_none():
    scores = score(np.array([[0.9, 0.1]] * 3), np.array([0, 0, -1]))
    assert scores["accuracy"] == 1
    assert {name for name, value in scores.items() if value is not None} == {"accuracy"}
