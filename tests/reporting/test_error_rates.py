"""The tests keep their error rates on null studies, and find what is planted."""

import os

import numpy as np
import pytest
from scipy import stats

from qeegnet.fitting import pipeline as pipelines
from tests.reporting import sham_studies
from tests.reporting.null_studies import DESIGNS, error_rates, study


@pytest.fixture(autouse=True)
def _fewest_shuffles(monkeypatch):
    monkeypatch.setattr(pipelines, "MOST_SHUFFLES", 20)


@pytest.mark.slow
@pytest.mark.parametrize("design", sorted(DESIGNS))  # the cohorts first, as they take longest
def test_many_null_studies_rarely_declare_a_difference_and_their_intervals_cover(design):
    n_studies = int(os.environ.get("QEEGNET_TEST_STUDIES", 400)) // (5 if design == "tune" else 1)  # which fits more
    error = (0.05 * 0.95 / n_studies) ** 0.5  # of a rate of 5%
    for question, rates in error_rates(design, n_studies).items():
        assert rates.declared <= 0.05 + 2.3 * error and not rates.covered < 0.95 - 2.76 * error, question
        assert rates.judged > 0.99 or (design == "fixed_one_seed" and question != "noise against guessing")


@pytest.mark.parametrize("design", DESIGNS)
def test_a_few_null_studies_declare_no_more_than_chance_allows(design):
    n_studies = 1 if design in ("cohort_equal", "cohort_unequal", "tune") else 3
    rates = error_rates(design, n_studies)
    assert sum(rate.declared for rate in rates.values()) * n_studies <= stats.binom.ppf(0.999, 3 * n_studies, 0.05)
    judged = [rate.judged for rate in rates.values()]
    assert judged == ([1, 0, 0] if design == "fixed_one_seed" else [1, 1, 1])


@pytest.mark.parametrize("design", sorted(set(DESIGNS) - {"fixed_one_seed"}))
def test_a_large_planted_difference_is_found_in_every_design(design):
    n_studies = 3 if "no_refits" in design else 1  # that test is cautious, and the arm of noise may be lucky
    tests = [study(design, seed, (2.0, 0))["comparisons"][0] for seed in range(n_studies)]
    assert np.mean([(test["a"], test["verdict"]) == ("b", "worse") for test in tests]) > 0.5


@pytest.mark.parametrize("n_studies", [3, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", ["cross_session", "loso"])
def test_a_planted_gain_of_five_points_on_nine_subjects_is_found(design, n_studies, monkeypatch):
    """A subject has as many test trials as a session of BCIC-2a, and the models see the same noise."""
    monkeypatch.setitem(DESIGNS, design, (9, DESIGNS[design][1], 288, DESIGNS[design][3]))
    tests = [study(design, seed, (0.3, 0.4), shared_noise=True)["comparisons"][0] for seed in range(n_studies)]
    assert np.mean([test["difference"] for test in tests]) == pytest.approx(0.05, abs=0.015)
    assert np.mean([test["verdict"] == "better" for test in tests]) > 0.9


@pytest.mark.parametrize("n_studies", [1, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", sham_studies.LABELS)
def test_sham_labels_on_real_eeg_rarely_declare_a_difference(design, n_studies, real_data):
    rates = [sham_studies.sham_rates(real_data, design, split, n_studies)[0] for split in sham_studies.SPLITS]
    n_in_all = n_studies * len(rates)
    assert (sum(rates) * n_studies).to_numpy().max() <= stats.binom.ppf(0.99, n_in_all, 0.05)
