import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import roc_auc_score

from qeegnet.reporting import statistics

# Student's sleep data: the hours gained under the second drug, less those under the first.
SLEEP = np.array([1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4])
# Hollander and Wolfe's depression scores, for which R's wilcox.test gives p = 0.03906, 0.46, and 0.010 to 0.786.
DEPRESSION = np.array([0.952, -0.147, 1.022, 0.43, 0.62, 0.59, 0.49, -0.08, 0.01])


def test_the_t_test_is_the_default_and_gives_students_result():
    outcome = statistics.paired_test(SLEEP)
    assert (outcome.difference, *outcome.interval, outcome.p) == pytest.approx(
        (1.58, 0.7001142, 2.4598858, 0.002833), rel=1e-4
    )
    assert outcome.d == pytest.approx(stats.ttest_1samp(SLEEP, 0).statistic / 10**0.5)


def test_wilcoxons_test_gives_its_own_estimate_and_interval():
    outcome = statistics.paired_test(DEPRESSION, "wilcoxon")
    assert outcome.p == pytest.approx(stats.wilcoxon(DEPRESSION).pvalue)
    assert (outcome.difference, *outcome.interval) == pytest.approx((0.46, 0.01, 0.786))


def test_shapiro_wilk_chooses_the_test_only_when_asked():
    assert stats.shapiro(SLEEP).pvalue < 0.05 < stats.shapiro(np.delete(SLEEP, 8)).pvalue
    assert statistics.paired_test(SLEEP, "auto").test == "Wilcoxon's test"
    assert statistics.paired_test(np.delete(SLEEP, 8), "auto").test == "paired t-test"


def test_the_permutation_test_is_exact():
    assert statistics.paired_test(SLEEP, "permutation")[::3] == ("exact permutation test", pytest.approx(2 / 2**9))
    flips = stats.permutation_test((DEPRESSION,), np.mean, permutation_type="samples")
    assert statistics.paired_test(DEPRESSION, "permutation").p == pytest.approx(flips.pvalue)


@pytest.mark.parametrize("test", ["wilcoxon", "auto"])
def test_a_model_that_loses_on_nearly_all_subjects_is_not_better(test):
    outcome = statistics.paired_test(np.append(-np.linspace(0.005, 0.015, 19), 0.4), test)
    assert outcome.p < 0.01 and outcome.difference < 0 and outcome.interval[1] < 0


@given(
    st.lists(st.integers(-8, 20), min_size=2, max_size=22),
    st.sampled_from(["t", "wilcoxon", "permutation", "auto", "crossed"]),
    st.sampled_from([1.0, 2.2]),
)
def test_an_interval_leaves_out_zero_exactly_when_its_test_is_significant(values, test, widening):
    differences = np.array(values) / 40
    if test == "crossed":
        outcome = statistics.crossed_test(differences[:, None] + [0, 0.01, 0.04], "")
    else:
        outcome = statistics.paired_test(differences, test, widening)
    if outcome.interval:
        low, high = outcome.interval
        assert low - 1e-9 <= outcome.difference <= high + 1e-9 and (outcome.p < 0.05) == (low > 1e-9 or high < -1e-9)


def test_differences_with_no_spread_claim_no_more_than_their_signs():
    assert [statistics.paired_test(np.array(d)).p for d in ([0.0] * 4, [0.1] * 4, [0.1])] == [1, 0.125, 1]


def test_the_corrected_t_test_is_students_with_a_larger_variance():
    plain, outcome = (
        stats.ttest_1samp(SLEEP, 0).statistic,
        statistics.t_test(SLEEP, "", statistics.overlap_widening(10, 1 / 9)),
    )
    assert outcome.p == pytest.approx(2 * stats.t.sf(plain / (1 + 10 / 9) ** 0.5, 9))


def test_the_crossed_test_is_students_over_whichever_source_alone_varies():
    expected = stats.ttest_1samp(SLEEP, 0).pvalue
    for table in (SLEEP[:, None].repeat(3, 1), SLEEP[None].repeat(30, 0)):
        assert statistics.crossed_test(table, "").p == pytest.approx(expected)


def test_the_jackknife_gives_a_means_own_values_and_nearly_delongs_variance():
    np.testing.assert_allclose(
        statistics.pseudo_values(lambda kept: SLEEP[kept].mean(), np.arange(10)), SLEEP, atol=1e-12
    )
    positive = np.arange(60) < 24
    scores = positive + np.random.default_rng(0).normal(size=60)
    wins = scores[positive, None] > scores[~positive]
    values = statistics.pseudo_values(lambda kept: roc_auc_score(positive[kept], scores[kept]), np.arange(60))
    delong = wins.mean(1).var(ddof=1) / 24 + wins.mean(0).var(ddof=1) / 36
    assert values.mean() == pytest.approx(wins.mean()) and values.var(ddof=1) / 60 == pytest.approx(delong, rel=0.05)


def test_corrections_and_chance_levels_have_their_published_values():
    p = [0.01, 0.04, 0.03, 0.005]
    assert statistics.adjust(p, "holm") == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert statistics.adjust(p, "bonferroni") == pytest.approx([0.04, 0.16, 0.12, 0.02])
    assert [statistics.chance_level(n, rate) for n, rate in ((20, 0.5), (40, 0.5), (100, 0.25))] == [0.7, 0.625, 0.32]


def test_descriptions_equal_scipys():
    assert statistics.describe(SLEEP) == pytest.approx({"sd": stats.tstd(SLEEP), "median": 1.3, "trimmed_mean": 1.4})
