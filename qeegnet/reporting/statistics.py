"""Tests on arrays of scores. All are two-sided, and each gives its own estimate and 95% interval.

So an interval leaves out zero exactly when its test's p is below 0.05.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

ALPHA, POWER = 0.05, 0.8
_MOST_SUBSETS = 2**17


class Outcome(NamedTuple):
    test: str
    difference: float
    interval: tuple[float, float] | None
    p: float | None
    d: float | None = None  # Cohen's, for paired scores: the mean difference over its deviation
    detectable: float | None = None  # the smallest true difference that this test finds in 80% of studies


def describe(scores: np.ndarray) -> dict[str, Any]:
    """With the sample's deviation, and a tenth trimmed at each end."""
    return {
        "sd": float(scores.std(ddof=1)) if len(scores) > 1 else None,
        "median": float(np.median(scores)),
        "trimmed_mean": float(stats.trim_mean(scores, 0.1)),
    }


def from_error(name: str, estimate: float, error: float, freedom: float) -> Outcome:
    """The test of an estimate by its standard error, under Student's distribution."""
    if error < 1e-12:
        return Outcome(name, estimate, None, None if abs(estimate) > 1e-12 else 1.0)
    reach = float(stats.t.ppf(1 - ALPHA / 2, freedom) * error)
    p = float(2 * stats.t.sf(abs(estimate) / error, freedom))
    detectable = reach + float(stats.t.ppf(POWER, freedom) * error)
    return Outcome(name, estimate, (estimate - reach, estimate + reach), p, detectable=detectable)


def t_test(
    differences: np.ndarray, name: str = "paired t-test", widening: float = 1.0, least_error: float = 0.0
) -> Outcome:
    """`widening` is the factor on the mean's variance where the pairs are not independent.

    A few pairs may agree by luck, so the standard error is at least `least_error`.
    """
    mean, n = float(differences.mean()), len(differences)
    deviation = float(differences.std(ddof=1)) if n > 1 else 0.0
    if (error := max(deviation * (widening / n) ** 0.5, least_error)) >= 1e-12:
        return from_error(name, mean, error, n - 1)._replace(d=mean / deviation if deviation >= 1e-12 else None)
    # No spread to judge by: all that is known is the chance of so many equal signs.
    p = 1.0 if abs(mean) < 1e-12 else min(1.0, 2.0 ** (1 - n / widening))
    return Outcome("sign test", mean, None, p)


def overlap_widening(n_tests: int, test_to_train: float) -> float:
    """For tests whose training sets overlap, or hold each other's test cases (Nadeau and Bengio 2003)."""
    return 1 + n_tests * test_to_train


def paired_test(differences: np.ndarray, test: str = "t", widening: float = 1.0, least_error: float = 0.0) -> Outcome:
    """`auto` is the t-test, unless Shapiro-Wilk rejects normality: then Wilcoxon's."""
    differences = differences.round(12)  # so that equal ones tie
    outcome = t_test(differences, widening=widening, least_error=least_error)
    if test == "auto" and outcome.d is not None and len(differences) > 2:
        test = "wilcoxon" if stats.shapiro(differences).pvalue < ALPHA else "t"
    if outcome.d is not None and test in ("wilcoxon", "permutation"):
        stretch = max(widening, least_error**2 * len(differences) / differences.var(ddof=1))
        by_order = (_wilcoxon if test == "wilcoxon" else _sign_flips)(differences, stretch)
        outcome = by_order._replace(d=outcome.d, detectable=outcome.detectable if by_order.interval else None)
    corrected = widening > 1 and outcome.test != "sign test"
    return outcome._replace(test=f"corrected {outcome.test}") if corrected else outcome


def _wilcoxon(differences: np.ndarray, widening: float) -> Outcome:
    """The signed-rank statistic counts the pairwise means above zero. Their median is its estimate (Hodges-Lehmann)."""
    first, second = np.triu_indices(len(differences))
    means = np.sort(differences[first] + differences[second]) / 2
    chances = np.zeros(len(means) + 1)
    chances[0] = 1
    for rank in range(1, len(differences) + 1):  # each rank is added to the statistic, or not
        chances = (chances + np.roll(chances, rank)) / 2
    return _by_order("Wilcoxon's test", float(np.median(means)), means, np.cumsum(chances), widening)


def _sign_flips(differences: np.ndarray, widening: float) -> Outcome:
    """Flipping a subset's signs raises the mean exactly if that subset's mean is negative (Hartigan 1969)."""
    n = len(differences)
    if exact := 2**n <= _MOST_SUBSETS:
        subsets = (np.arange(1, 2**n)[:, None] >> np.arange(n) & 1).astype(bool)
    else:
        subsets = np.random.default_rng(0).random((_MOST_SUBSETS // 8, n)) < 0.5
        subsets = subsets[subsets.any(1)]
    means = np.sort((subsets @ differences / subsets.sum(1)).round(12))
    name = "exact permutation test" if exact else "sampled permutation test"
    return _by_order(name, float(differences.mean()), means, np.arange(1, len(means) + 2) / (len(means) + 1), widening)


def _by_order(name: str, estimate: float, values: np.ndarray, at_most: np.ndarray, widening: float) -> Outcome:
    """`at_most[k]` is the chance that no more than k of the sorted `values` lie on one side of the true difference."""
    values = estimate + (values - estimate) * widening**0.5
    on_the_far_side = (values <= 1e-12).sum() if estimate > 0 else (values >= -1e-12).sum()
    p = min(1.0, 2 * float(at_most[on_the_far_side]))
    n_outside = int(np.searchsorted(at_most, ALPHA / 2)) - 1
    interval = (float(values[n_outside]), float(values[-1 - n_outside])) if n_outside >= 0 else None
    return Outcome(name, estimate, interval, p)


def crossed_test(differences: np.ndarray, name: str, least_error: float = 0.0) -> Outcome:
    """For (subjects or blocks, seeds), where each seed's model serves all rows: both are sources of noise.

    Each source gets the critical value of its own degrees of freedom (Banerjee 1961), which holds with few seeds too.
    """
    mean, sources = float(differences.mean()), [differences.mean(1), differences.mean(0)]
    variances = np.array([values.var(ddof=1) / len(values) for values in sources])
    freedoms = [len(values) - 1 for values in sources]
    if variances[1] < 1e-24:
        return t_test(sources[0], name, least_error=least_error)
    variances[0] = max(variances[0], least_error**2)

    def reach(p: float) -> float:
        return float(np.sqrt(stats.t.isf(p / 2, freedoms) ** 2 @ variances))

    p = 1e-12 if reach(1e-12) < abs(mean) else 1.0
    if reach(1e-12) >= abs(mean) > reach(1):
        p = float(np.exp(optimize.brentq(lambda log_p: reach(np.exp(log_p)) - abs(mean), np.log(1e-12), 0)))
    return Outcome(
        name, mean, (mean - reach(ALPHA), mean + reach(ALPHA)), p, detectable=reach(ALPHA) + reach(2 - 2 * POWER)
    )


def pseudo_values(statistic: Callable[[np.ndarray], float], blocks: np.ndarray) -> np.ndarray:
    """The jackknife's: one for each block of rows. Their mean is the statistic, and their spread gives its error.

    `statistic` takes a mask of rows. They are NaN if it is undefined without one of the blocks.
    """
    numbers = np.unique(blocks)
    without = np.array([statistic(blocks != number) for number in numbers])
    return statistic(np.ones(len(blocks), bool)) + (len(numbers) - 1) * (without.mean() - without)


def variance_of_guessed_auroc(targets: np.ndarray) -> float:
    """Mann and Whitney's. For more than two classes, about that of the mean of each against the rest."""
    sizes, n = np.unique(targets, return_counts=True)[1], len(targets)
    return float(np.mean((n + 1) / (12 * sizes * (n - sizes))) / (len(sizes) - 1))


def against_null(name: str, estimate: float, null: np.ndarray) -> Outcome:
    """By the estimates that shuffled labels gave. Their root mean square is the error, so that it covers any bias."""
    return from_error(name, estimate, float(np.sqrt(np.mean(null**2))), len(null))


def adjust(p_values: Sequence[float], correction: str) -> list[float]:
    p = np.array(p_values)
    if correction == "holm":
        order = p.argsort()
        p[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    elif correction == "bonferroni":
        p = p * len(p)
    return np.minimum(p, 1).tolist()


def chance_level(n_trials: int, guess_rate: float) -> float:
    """The accuracy that guessing exceeds in at most 5% of tests of this size (Combrisson and Jerbi 2015)."""
    return float(stats.binom.ppf(1 - ALPHA, n_trials, guess_rate) / n_trials)


def wolpaw_bits(accuracies: np.ndarray, n_classes: int) -> np.ndarray:
    """The information in one decision among equally likely classes (Wolpaw et al. 2002). Below chance it is 0."""
    hits = np.clip(accuracies, 1 / n_classes, 1)
    nats = np.log(n_classes) + special.xlogy(hits, hits) + special.xlogy(1 - hits, (1 - hits) / (n_classes - 1))
    return nats.clip(0) / np.log(2)
