import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from qeegnet.reporting import statistics

# Student's sleep data: the hours gained under the second drug, less those under the first.
SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])


def test_the_t_test_gives_students_result():
    outcome = statistics.paired_test(SLEEP, "t")
    assert (outcome.difference, *outcome.interval, outcome.p) == pytest.approx(
        (1.58, 0.7001142, 2.4598858, 0.002833), rel=1e-4
    )
    assert outcome.d == pytest.approx(stats.ttest_1samp(SLEEP, 0).statistic / 10**0.5)


def test_shapiro_wilk_chooses_the_test():
    assert stats.shapiro(SLEEP).pvalue < 0.05 < stats.shapiro(np.delete(SLEEP, 8)).pvalue
    assert statistics.paired_test(SLEEP)[::3] == ("Wilcoxon's test", stats.wilcoxon(SLEEP).pvalue)
    assert statistics.paired_test(np.delete(SLEEP, 8)).test == "paired t-test"


def test_the_permutation_test_is_exact():
    assert statistics.paired_test(SLEEP, "permutation")[::3] == ("exact permutation test", pytest.approx(2 / 2**9))


def test_differences_with_no_spread_claim_no_more_than_their_signs():
    assert [statistics.paired_test(np.array(d)).p for d in ([0.0] * 4, [0.1] * 4, [0.1])] == [1, 0.125, None]


def test_the_corrected_t_test_is_students_with_a_larger_variance():
    plain = stats.ttest_1samp(SLEEP, 0).statistic
    assert statistics.corrected_t_test(SLEEP, 1 / 9).p == pytest.approx(2 * stats.t.sf(plain / (1 + 10 / 9) ** 0.5, 9))


def test_delongs_test_equals_its_definition_by_pairs():
    rng = np.random.default_rng(0)
    positive = np.arange(30) < 12
    scores = (positive * [[1], [0.3]] + rng.normal(size=(2, 30))).round(1)  # with ties
    wins = (np.sign(scores[:, positive, None] - scores[:, None, ~positive]) + 1) / 2
    covariance = np.cov(wins.mean(2)) / 12 + np.cov(wins.mean(1)) / 18
    difference = roc_auc_score(positive, scores[0]) - roc_auc_score(positive, scores[1])
    outcome = statistics.delong_test(*scores, positive)
    assert (outcome.difference, outcome.p) == pytest.approx(
        (difference, 2 * stats.norm.sf(abs(difference) / ([1, -1] @ covariance @ [1, -1]) ** 0.5))
    )


def test_label_permutation_agrees_with_the_exact_mann_whitney_test():
    positive = np.arange(24) < 10
    scores = positive + np.random.default_rng(1).normal(size=24)
    exact = stats.mannwhitneyu(scores[positive], scores[~positive], method="exact")
    outcome = statistics.label_permutation_test(scores, positive)
    assert (outcome.difference + 0.5, outcome.p) == pytest.approx((exact.statistic / 140, exact.pvalue), abs=0.005)


def test_corrections_and_chance_levels_have_their_published_values():
    p = [0.01, 0.04, 0.03, 0.005]
    assert statistics.adjust(p, "holm") == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert statistics.adjust(p, "bonferroni") == pytest.approx([0.04, 0.16, 0.12, 0.02])
    assert [statistics.chance_level(n, rate) for n, rate in ((20, 0.5), (40, 0.5), (100, 0.25))] == [0.7, 0.625, 0.32]


def test_descriptions_equal_scipys():
    found, interval = (
        statistics.describe(SLEEP),
        stats.bootstrap((SLEEP,), np.mean, method="percentile", rng=1).confidence_interval,
    )
    assert [found[name] for name in ("mean", "sd", "median", "trimmed_mean")] == pytest.approx(
        [1.58, stats.tstd(SLEEP), 1.3, 1.4]
    )
    assert found["interval"] == pytest.approx(list(interval), abs=0.05)


def correct(X, y, train, test):
    """Whether a nearest-mean classifier is right, for each model along the first axis of X."""
    means = np.stack([X[:, train & (y == label)].mean(1) for label in (0, 1)], 1)
    return (((X[:, test, None] - means[:, None]) ** 2).sum(3).argmin(2) == y[test]).mean(1)


def share_declared(design, strengths, n_studies):
    """Two models learn from separate features of the same simulated trials."""
    rng, declared = np.random.default_rng(0), []
    y, groups = np.arange(200) % 2, np.arange(200) // 20
    for _ in range(n_studies):
        X = rng.normal(size=(2, 200, 5)) + y[:, None] * np.reshape(strengths, (2, 1, 1))
        if design == "loso":
            X += rng.normal(0, 0.2, (2, 10, 5))[:, groups]
            outcome = statistics.paired_test(
                np.array([np.subtract(*correct(X, y, groups != g, groups == g)) for g in range(10)])
            )
        else:
            folds = [order == g for order in (rng.permutation(groups) for _ in range(5)) for g in range(10)]
            outcome = statistics.corrected_t_test(
                np.array([np.subtract(*correct(X, y, ~test, test)) for test in folds]), 1 / 9
            )
        declared.append(outcome.p < 0.05)
    return np.mean(declared)


@pytest.mark.parametrize("design", ["loso", "kfold"])
def test_equal_models_are_rarely_told_apart_and_a_planted_difference_is_found(design):
    assert share_declared(design, (0.6, 0.6), 600) < 0.07
    assert share_declared(design, (1.0, 0.3), 60) > 0.9
