"""Tests and intervals on arrays of scores. All tests are two-sided, and all intervals 95%."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

ALPHA = 0.05


class Outcome(NamedTuple):
    test: str
    difference: float
    interval: tuple[float, float] | None
    p: float | None
    d: float | None = None  # Cohen's, for paired scores: the mean difference over its deviation


def describe(scores: np.ndarray) -> dict[str, Any]:
    """With the sample's deviation, a tenth trimmed at each end, and a percentile bootstrap interval."""
    means = np.random.default_rng(0).choice(scores, (10_000, len(scores))).mean(1)
    return {
        "mean": float(scores.mean()),
        "sd": float(scores.std(ddof=1)) if len(scores) > 1 else None,
        "median": float(np.median(scores)),
        "trimmed_mean": float(stats.trim_mean(scores, 0.1)),
        "interval": np.quantile(means, [ALPHA / 2, 1 - ALPHA / 2]).tolist() if len(scores) > 1 else None,
    }


def _t_test(differences: np.ndarray, name: str, variance_factor: float) -> Outcome:
    mean, n = float(differences.mean()), len(differences)
    deviation = float(differences.std(ddof=1)) if n > 1 else 0.0
    if deviation < 1e-12:  # no spread to judge by: all that is known is the chance of n equal signs
        p = 1.0 if abs(mean) < 1e-12 else 2.0 ** (1 - n)
        return Outcome("sign test", mean, None, p) if n > 1 else Outcome("none", mean, None, None)
    error = deviation * variance_factor**0.5
    reach = float(stats.t.ppf(1 - ALPHA / 2, n - 1)) * error
    return Outcome(
        name, mean, (mean - reach, mean + reach), float(2 * stats.t.sf(abs(mean) / error, n - 1)), mean / deviation
    )


def paired_test(differences: np.ndarray, test: str = "auto") -> Outcome:
    """For independent pairs. `auto` is the t-test, unless Shapiro-Wilk rejects normality: then Wilcoxon's.

    The interval is always Student's, for the mean difference.
    """
    differences = differences.round(12)  # so that equal ones tie
    outcome = _t_test(differences, "paired t-test", 1 / len(differences))
    if outcome.interval is None:
        return outcome
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if test == "wilcoxon" or (
            test == "auto" and len(differences) > 2 and stats.shapiro(differences).pvalue < ALPHA
        ):
            return outcome._replace(test="Wilcoxon's test", p=float(stats.wilcoxon(differences).pvalue))
    if test == "permutation":
        flips = stats.permutation_test(
            (differences,), np.mean, permutation_type="samples", n_resamples=2**17, batch=2**13, rng=0
        )
        return outcome._replace(
            test=f"{'exact' if len(differences) <= 17 else 'sampled'} permutation test", p=float(flips.pvalue)
        )
    return outcome


def corrected_t_test(differences: np.ndarray, test_to_train: float) -> Outcome:
    """For folds whose training sets overlap (Nadeau and Bengio 2003). `test_to_train` is the ratio of their sizes."""
    outcome = _t_test(differences, "corrected resampled t-test", 1 / len(differences) + test_to_train)
    # Folds have no independent signs, so a sign test says nothing.
    return outcome if outcome.interval or outcome.p == 1 else outcome._replace(p=None)


def _placements(scores: np.ndarray, positive: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each positive case the share of negative ones below it, and the reverse. Ties count half."""
    ranks = stats.rankdata(scores)
    return (
        (ranks[positive] - stats.rankdata(scores[positive])) / (~positive).sum(),
        1 - (ranks[~positive] - stats.rankdata(scores[~positive])) / positive.sum(),
    )


def delong_test(first: np.ndarray, second: np.ndarray, positive: np.ndarray) -> Outcome:
    """The difference of two AUROCs on the same cases (DeLong et al. 1988)."""
    gaps = [a - b for a, b in zip(_placements(first, positive), _placements(second, positive), strict=True)]
    difference = float(gaps[0].mean())
    error = sum(gap.var(ddof=1) / len(gap) for gap in gaps) ** 0.5 if min(map(len, gaps)) > 1 else 0.0
    if error < 1e-12:
        return Outcome("DeLong's test", difference, None, None if difference else 1.0)
    reach = float(stats.norm.ppf(1 - ALPHA / 2) * error)
    return Outcome(
        "DeLong's test",
        difference,
        (difference - reach, difference + reach),
        float(2 * stats.norm.sf(abs(difference) / error)),
    )


def label_permutation_test(scores: np.ndarray, positive: np.ndarray) -> Outcome:
    """An AUROC against 0.5, by shuffling the labels under the fixed test scores. The interval is DeLong's."""
    ranks, rng, n_draws = stats.rankdata(scores) - (len(scores) + 1) / 2, np.random.default_rng(0), 19_999
    shuffled = np.array([ranks @ rng.permutation(positive) for _ in range(n_draws)])
    p = (1 + (np.abs(shuffled) >= abs(ranks @ positive) - 1e-9).sum()) / (1 + n_draws)
    return delong_test(scores, np.zeros(len(scores)), positive)._replace(test="label-permutation test", p=float(p))


def adjust(p_values: Sequence[float], correction: str) -> list[float]:
    p = np.array(p_values)
    if correction == "holm":
        order = p.argsort()
        p[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(p * (len(p) if correction == "bonferroni" else 1), 1).tolist()


def chance_level(n_trials: int, guess_rate: float) -> float:
    """The accuracy that guessing exceeds in at most 5% of tests of this size (Combrisson and Jerbi 2015)."""
    return float(stats.binom.ppf(1 - ALPHA, n_trials, guess_rate) / n_trials)
