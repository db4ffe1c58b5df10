"""The smallest gain that a study finds four times in five: python -m tests.reporting.power

The studies are simulated. Two models disagree on a fifth of the trials, and the gain varies between people by 0.02.
"""

import numpy as np

from qeegnet.reporting import statistics

DISAGREEMENT, SPREAD = 0.2, 0.02
SUBJECTS, TRIALS = (5, 9, 20, 50), (45, 144, 576)


def detectable(n_subjects, n_trials, widening, rng):
    """The median of what such studies report."""
    found = []
    for _ in range(400):
        gains = rng.normal(0, SPREAD, (n_subjects, 1))
        signs = np.where(rng.random((n_subjects, n_trials)) < 0.5 + gains / DISAGREEMENT / 2, 1, -1)
        differences = signs * (rng.random(signs.shape) < DISAGREEMENT)
        least = np.sqrt(differences.var(1, ddof=1).mean() / differences.size)
        found.append(statistics.t_test(differences.mean(1), widening=widening, least_error=least).detectable)
    return np.median(found)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for n in SUBJECTS:
        widenings = 1, statistics.overlap_widening(n, 1 / (n - 1))
        cells = [" / ".join(f"{detectable(n, size, one, rng):.3f}" for one in widenings) for size in TRIALS]
        print(f"| {n} | {' | '.join(cells)} |")
