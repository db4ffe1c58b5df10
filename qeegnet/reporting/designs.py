"""A study's design decides what counts as an independent observation, and so which test its scores get.

`estimate(a, b)` is the difference between two runs, and `estimate(a)` one run's own score. Where no test keeps its
error rate, it gives the reason instead.
null_studies.py and sham_studies.py in tests/reporting measure those rates.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qeegnet.data.ids import natural_order
from qeegnet.data.splitting.audit import DOUBTFUL_ORDER
from qeegnet.data.splitting.splits import SPLITS
from qeegnet.reporting import statistics
from qeegnet.reporting.names import subject_name
from qeegnet.reporting.scores import Run
from qeegnet.reporting.statistics import Outcome
from qeegnet.training.metrics import one_score, with_influences

_MOST_BLOCKS = 50  # of the jackknife
_FEWEST_BLOCKS = 5  # of each class, for a test that does not pair by subject
_TOO_FEW_BLOCKS = f"A test needs {_FEWEST_BLOCKS} independent blocks of each class, and one class has {{}}."
# On the variance of an AUROC whose cases trained each other's models. Noise gives 2 to 3, or 4 with one feature.
_COHORT_WIDENING = 4.0
_NEEDS_SEEDS = "One trained model serves all these tests, so its seed's luck cannot be told apart. Add seeds=0,1,2,3,4."
_SHARED_LUCK = (
    "Version 0.1 began all folds from the same weights, so a seed's luck could pass for a difference. "
    "Run it again in a new folder."
)


class Estimate(NamedTuple):
    n: int  # observations
    outcome: Outcome
    obstacle: str | None = None  # why there is no test

    @classmethod
    def untested(cls, n: int, difference: float, obstacle: str) -> "Estimate":
        return cls(n, Outcome("no test", float(difference) if np.isfinite(difference) else 0.0, None, None), obstacle)


class Scored(NamedTuple):
    """A run's scores, and what each of its test predictions adds to their mean."""

    table: pd.DataFrame  # a row per observation and a column per seed
    influences: np.ndarray  # (its predictions, 2): as they are, and their sizes for an AUROC of guesses


class Design(ABC):
    name: str  # as comparison.json has it
    unit: str  # one observation
    scope = ""  # a sentence on whom the findings are about, where that is narrower than a reader would think
    undefined = "A test needs several separate cues or recordings of each class."  # why a run has no observations
    rests_on_blocks = False  # its observations share people, so only the blocks of trials are independent

    def __init__(self, metric: str, test: str) -> None:
        self.metric, self.test = metric, test
        self._scored: dict[int, Scored] = {}

    def against_guessing(self) -> "Design":
        """The same design, by a metric whose value for any guesser is known. By F1, noise beats a constant."""
        if self.metric in ("balanced_accuracy", "auroc"):
            return self
        other = type(self)("balanced_accuracy", self.test)
        other.scope = self.scope
        return other

    def observations(self, run: Run) -> pd.DataFrame:
        """A row per observation and a column per seed."""
        if id(run) not in self._scored:
            found = self._observe(run) if len(run.predictions) else Scored(pd.DataFrame(), np.empty(0))
            self._scored[id(run)] = found._replace(table=found.table.dropna())
        return self._scored[id(run)].table

    def scores(self, run: Run) -> pd.Series:
        """What the report lists and draws: by default each observation, with its seeds averaged."""
        return self.observations(run).mean(axis=1)

    def estimate(self, a: Run, b: Run | None = None) -> Estimate:
        values = self.observations(a)
        if b is not None:
            values = (values - self.observations(b)).dropna(how="all").dropna(axis=1)
        if any(run and len(run.predictions) and self.observations(run).empty for run in (a, b)):
            return Estimate.untested(0, 0, self.undefined)
        if values.empty:
            return Estimate.untested(0, 0, "There are no test scores to compare.")
        difference = float(values.to_numpy().mean())
        if leak := a.test_leak or (b and b.test_leak):
            return Estimate.untested(
                len(values), difference, f"The split {'may leak' if leak == DOUBTFUL_ORDER else 'leaks'}."
            )
        if b and _seeds_matter(a, b) and (a.folds_share_their_luck or b.folds_share_their_luck):
            return Estimate.untested(len(values), difference, _SHARED_LUCK)
        if len(values) < 2:
            return Estimate.untested(1, difference, f"A test needs more than one {self.unit}.")
        if self.rests_on_blocks and (fewest := _blocks_of_rarest_class(a)) < _FEWEST_BLOCKS:
            return Estimate.untested(len(values), difference, _TOO_FEW_BLOCKS.format(fewest))
        outcome = self._test(values.to_numpy(), a, b)
        if isinstance(outcome, str):
            return Estimate.untested(len(values), difference, outcome)
        return Estimate(len(values), outcome)

    @abstractmethod
    def _observe(self, run: Run) -> Scored: ...

    @abstractmethod
    def _test(self, values: np.ndarray, a: Run, b: Run | None) -> Outcome | str:
        """The test of (observations, seeds), or why there is none."""

    def _of_people(self, run: Run, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean score of the people in these rows of the predictions, and each row's influence on it.

        Each is scored alone. Pooled, a model could score by recognising who has more of which class.
        """
        probabilities, targets, people = (column[rows] for column in run.columns)
        values, influences = [], np.zeros((len(rows), 2))
        for person in np.unique(people):
            own = people == person
            value, influences[own, 0] = with_influences(self.metric, probabilities[own], targets[own])
            if self.metric == "auroc" and np.isfinite(value):  # near 0 or 1, its own spread would be too small
                influences[own, 1] = (statistics.variance_of_guessed_auroc(targets[own]) / own.sum()) ** 0.5
            if run.is_baseline and self.metric == "balanced_accuracy" and np.isfinite(value):
                value, influences[own] = 1 / len(np.unique(targets[own])), 0  # for one who knows their classes, too
            values += [value] if np.isfinite(value) else []
        return (float(np.mean(values)), influences / len(values)) if values else (np.nan, influences)

    def _per(self, column: str, run: Run) -> Scored:
        scores, influences = {}, np.zeros((len(run.predictions), 2))
        for key, rows in run.predictions.groupby([column, "seed"]).indices.items():
            scores[key], influences[rows] = self._of_people(run, np.asarray(rows))
        table = pd.Series(scores, dtype=float).unstack()
        table = table.loc[natural_order(table.index)].dropna(how="all")
        n_scores = max(table.count().sum(), 1)
        return Scored(table.T.fillna(table.mean(axis=1)).T, influences / n_scores)  # an unfinished run may lack seeds

    def _sampling_error(self, a: Run, b: Run | None) -> float:
        """The standard error that drawing other test trials alone would give, by single trials or whole blocks."""
        influences, of_guesses = self._scored[id(a)].influences.T
        if b is not None and a.has_the_trials_of(b):
            influences = influences - self._scored[id(b)].influences[:, 0]
        elif b is not None:  # cut in other ways, or unfinished
            return abs(self._sampling_error(a, None) - self._sampling_error(b, None))
        sums = [np.bincount(ids, influences) for ids in (a.trial_ids, a.blocks)]
        sums += [np.bincount(a.trial_ids, of_guesses)] if b and b.is_baseline else []
        return max(float(np.linalg.norm(one)) for one in sums)

    def _paired_test(self, values: np.ndarray, a: Run, b: Run | None, widening: float = 1.0) -> Outcome:
        outcome = statistics.paired_test(values.mean(1), self.test if b else "t", widening, self._sampling_error(a, b))
        return self._despite_ties(outcome, len(values), a, b, widening)

    def _despite_ties(self, outcome: Outcome, n: int, a: Run, b: Run | None, widening: float) -> Outcome:
        """Equal differences, as perfect scores give, have no spread. Where too few signs could show nothing either,
        the spread is that between two guessers on the smallest test.
        """
        if b is None or outcome.test != "sign test" or abs(outcome.difference) < 1e-12:
            return outcome
        if outcome.p is not None and outcome.p < statistics.ALPHA:
            return outcome
        tests = a.predictions.assign(block=a.blocks).groupby([self.unit, "seed"])
        n_blocks = min((_n_balanced_blocks(rows) for _, rows in tests if rows["target"].nunique() > 1), default=1)
        deviation = (2 if self.metric == "kappa" else 1) * (0.5 / n_blocks) ** 0.5
        error = deviation * (widening / n) ** 0.5
        return statistics.from_error("z-test with the spread of guessing", outcome.difference, error, np.inf)


def _blocks_of_rarest_class(run: Run) -> int:
    return int(pd.Series(run.blocks).groupby(run.columns.targets).nunique().min())


def _n_balanced_blocks(rows: pd.DataFrame) -> int:
    """The independent blocks of a test, but no more than twice those that hold its rarest class."""
    return int(min(rows["block"].nunique(), _MOST_BLOCKS, 2 * rows.groupby("target")["block"].nunique().min()))


def _seeds_matter(a: Run, b: Run | None) -> bool:
    """Against guessing they do not: if there is nothing to learn, no seed learns it."""
    return b is not None and not b.is_baseline and (a.model.depends_on_seed or b.model.depends_on_seed)


class Subjects(Design):
    """Each subject is tested by models of their own: across sessions, by k-fold, or left out in turn."""

    name, unit = "subjects", "subject"
    undefined = "The metric is undefined for each subject, as it is where their test trials are all of one class."

    def _observe(self, run: Run) -> Scored:
        return self._per("subject", run)

    def _test(self, values: np.ndarray, a: Run, b: Run | None) -> Outcome | str:
        # Where each one's test trials train the others' models, their errors go together.
        ratios = [run.test_to_train for run in (a, b) if run and run.learns_from_other_subjects]
        widening = statistics.overlap_widening(len(values), max(ratios, default=0))
        return self._paired_test(values, a, b, widening)


class SharedModel(Subjects):
    """All subjects are tested by the same trained models, as with `fixed_subjects` or one holdout."""

    scope = "This is about models that learnt from these very training trials."

    def _test(self, values: np.ndarray, a: Run, b: Run | None) -> Outcome | str:
        if not _seeds_matter(a, b):
            return self._paired_test(values, a, b)
        if values.shape[1] < 2:
            return _NEEDS_SEEDS
        return statistics.crossed_test(values, "t-test over subjects and seeds", self._sampling_error(a, b))


class Folds(Design):
    """Folds whose training parts overlap: k-fold, or a repeated holdout."""

    name, unit, rests_on_blocks = "folds", "fold", True
    undefined = (
        "The metric is undefined in each fold, as it is where each subject has one class there. Use fewer folds."
    )

    def _observe(self, run: Run) -> Scored:
        return self._per("fold", run)

    def _test(self, values: np.ndarray, a: Run, b: Run | None) -> Outcome | str:
        widening = statistics.overlap_widening(len(values), a.test_to_train)
        outcome = statistics.t_test(values.mean(1), "corrected resampled t-test", widening, self._sampling_error(a, b))
        return self._despite_ties(outcome, len(values), a, b, widening)


class Blocks(Design):
    """One test part that cannot be told apart by subject, most often because it is one person's."""

    name, unit, rests_on_blocks = "trials", "independent block", True

    def _observe(self, run: Run) -> Scored:
        """Neighbours in time are joined until there are few enough blocks."""
        table, by_seed, influences = run.predictions, {}, np.zeros((len(run.predictions), 2))
        for seed, places in table.groupby("seed").indices.items():
            rows = np.asarray(places)
            if len(np.unique(run.trial_ids[rows])) < len(rows):  # several folds test the same trials
                rows = rows[table["fold"].to_numpy()[rows] == table["fold"].iloc[rows[0]]]
            blocks = np.unique(run.blocks[rows], return_inverse=True)[1]
            blocks = blocks * min(blocks.max() + 1, _MOST_BLOCKS) // (blocks.max() + 1)
            by_seed[seed] = pd.Series(statistics.pseudo_values(partial(self._of_some, run, rows), blocks))
            influences[rows] = self._of_people(run, rows)[1]
        return Scored(pd.DataFrame(by_seed), influences / len(by_seed))

    def _of_some(self, run: Run, rows: np.ndarray, kept: np.ndarray) -> float:
        probabilities, targets, people = (column[rows[kept]] for column in run.columns)
        values = [one_score(self.metric, probabilities[people == one], targets[people == one]) for one in set(people)]
        return float(np.nanmean(values)) if np.isfinite(values).any() else np.nan

    def scores(self, run: Run) -> pd.Series:
        return self._per("subject", run).table.mean(axis=1) if len(run.predictions) else pd.Series()

    def estimate(self, a: Run, b: Run | None = None) -> Estimate:
        found = super().estimate(a, b)
        if found.n or not len(a.predictions) or (b and not len(b.predictions)):
            return found
        first, second = (self._of_people(run, np.arange(len(run.predictions)))[0] if run else 0 for run in (a, b))
        return Estimate.untested(1, first - second, self.undefined)

    def _test(self, values: np.ndarray, a: Run, b: Run | None) -> Outcome | str:
        least_error = self._sampling_error(a, b)
        if not _seeds_matter(a, b):
            return statistics.t_test(values.mean(1), "jackknife over trials", least_error=least_error)._replace(d=None)
        if values.shape[1] < 2:
            return _NEEDS_SEEDS
        return statistics.crossed_test(values, "jackknife over trials and seeds", least_error)


def _of_rows(metric: str, probabilities: np.ndarray, targets: np.ndarray, kept: np.ndarray) -> float:
    return one_score(metric, probabilities[kept], targets[kept])


class Cohort(Design):
    """Each subject has one label. The score is the AUROC of the subjects' mean probabilities, over all folds."""

    name, unit = "cohort", "subject"
    undefined = "A test needs at least two test subjects of each class. Use split=kfold."

    def __init__(self, metric: str, test: str) -> None:
        super().__init__("auroc", test)

    def _observe(self, run: Run) -> Scored:
        subjects = run.by_subject()
        probabilities = run.probabilities(subjects) * (not run.is_baseline)  # class shares by fold are no ranking
        statistic = partial(_of_rows, "auroc", probabilities, subjects["target"].to_numpy(int))
        values = statistics.pseudo_values(statistic, np.arange(len(subjects)))
        return Scored(pd.DataFrame({0: values}, subjects.index), np.empty(0))

    def scores(self, run: Run) -> pd.Series:
        """Each subject's mean probability of the last class."""
        return run.by_subject()[len(run.classes) - 1] if len(run.predictions) else pd.Series()

    def estimate(self, a: Run, b: Run | None = None) -> Estimate:
        if b and not self.observations(a).index.equals(self.observations(b).index):
            return Estimate.untested(0, 0, "They have not been tested on the same subjects yet.")
        return super().estimate(a, b)

    def _test(self, values: np.ndarray, a: Run, b: Run | None) -> Outcome | str:
        nulls = [run.shuffled_aurocs - 0.5 for run in (a, b) if run and not run.is_baseline]
        if nulls and (n_shared := min(map(len, nulls))):
            null = nulls[0][:n_shared] - nulls[1][:n_shared] if len(nulls) == 2 else nulls[0]
            return statistics.against_null("refits on shuffled labels", float(values.mean()), null)
        table = a.predictions
        if table.groupby("fold")["subject"].nunique().max() == len(values):  # no tested subject trained a model
            if _seeds_matter(a, b):
                return "One split cannot tell these models from their seeds' luck. Use split=kfold."
            return statistics.t_test(values[:, 0], "jackknife over subjects")._replace(d=None)
        if table.groupby("fold")["target"].nunique().min() < len(a.classes):
            return "A fold that lacks a class biases the pooled AUROC. Use split=kfold, with fewer folds."
        return statistics.t_test(values[:, 0], "corrected jackknife over subjects", _COHORT_WIDENING)._replace(d=None)


def design_of(run: Run, metric: str, test: str) -> Design:
    split, subjects = run.settings.split, natural_order(run.predictions["subject"])
    design: Design
    if run.is_cohort:
        return Cohort(metric, test)
    observes = SPLITS[split.kind].observes
    if run.is_within_subject:
        design = (Subjects if len(subjects) > 1 else Folds)(metric, test)
    elif observes == "fold" or split.repeats > 1:
        design = Folds(metric, test)
        if run.predictions.groupby("subject")["fold"].nunique().max() > split.repeats:
            design.scope = f"This is about these {len(subjects)} people, since each also trained the models."
    else:
        design = (Subjects if observes == "subject" else SharedModel)(metric, test)
        if len(design.observations(run)) < 2 and (len(subjects) == 1 or isinstance(design, SharedModel)):
            design = Blocks(metric, test)
            design.scope = "This is about these recordings alone."
    if len(subjects) == 1:
        design.scope = f"This is about one person, {subject_name(subjects[0])}, and says nothing of others."
    return design
