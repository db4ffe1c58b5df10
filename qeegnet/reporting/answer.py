"""The short answer that a report opens with. It words the tests' verdicts, and judges nothing itself."""

from collections.abc import Sequence
from typing import NamedTuple

from qeegnet.reporting.comparison import ComparisonRecord, PairTest, design_for, leading_tests
from qeegnet.reporting.scores import Run
from qeegnet.reporting.verdicts import (
    IN_PLAIN_WORDS,
    NO_VERDICT,
    UNDECIDED,
    blocked_verdict,
    circuit_answer,
    classical_tests,
    few_observations,
    metric_name,
    obstacle_of,
)

_GUESSING = "always guessing the most frequent class"
_RELATIONS = {"better": "better than", "worse": "worse than", UNDECIDED: f"{UNDECIDED} from"}


class Answer(NamedTuple):
    lead: str  # the answer to the main question
    rest: str = ""  # what else was found, and the limits of it all


def short_answer(runs: Sequence[Run], comparison: ComparisonRecord) -> Answer:
    """Whether each circuit helped. Without controls, how the models compare with the first, or one with guessing."""
    if not any(len(run.predictions) for run in runs):
        return Answer("There are no labelled test predictions, and so no verdict.")
    of_circuits, tests = [], leading_tests(comparison)
    of_models = _of_models(tests, comparison)
    for name in comparison["controls"]:
        if blocked := blocked_verdict(name, next(run.census for run in runs if run.name == name)):
            of_circuits.append(blocked)
        elif classical := classical_tests(name, comparison["comparisons"]):
            replaced = comparison["replaced"].get(name, ())
            of_circuits.append(
                circuit_answer(name, comparison["comparisons"], comparison["metric"], IN_PLAIN_WORDS, replaced)
            )
            tests = [*tests, *classical]
    if not tests:
        return Answer(f"This model is {_GUESSING}, so there is nothing to test.")

    judged, design = [test for test in tests if test["verdict"] != NO_VERDICT], design_for(runs, comparison["settings"])
    limits = [obstacle_of(test) for test in tests if test["verdict"] == NO_VERDICT]
    limits += [few_observations(test["verdict"], design.unit) for test in judged if test["too_few"]]
    if judged:
        limits.append(design.scope)
    lead = " ".join(of_circuits or of_models)
    rest = [
        *(of_models if of_circuits else []),
        *(limit for limit in dict.fromkeys(limits) if limit not in lead),
        *_none_beats_guessing(comparison),
    ]
    return Answer(lead, " ".join(rest))


def _of_models(tests: Sequence[PairTest], comparison: ComparisonRecord) -> list[str]:
    """A sentence for each verdict that occurs. All the tests are against one model."""
    sentences = []
    for verdict in (*_RELATIONS, NO_VERDICT):
        if not (alike := [test for test in tests if test["verdict"] == verdict]):
            continue
        *earlier, last = (test["a"] for test in alike)
        names = f"{', '.join(earlier)} and {last}" if earlier else last
        other = _GUESSING if alike[0]["family"] == "majority" else alike[0]["b"]
        if verdict == NO_VERDICT:
            sentences.append(f"There is no verdict on {names} against {other}.")
        elif len(alike) > 1:
            sentences.append(f"{names} are {_RELATIONS[verdict]} {other} in {metric_name(alike[0]['metric'])}.")
        else:
            sentences.append(f"{names} is {_RELATIONS[verdict]} {other} ({_scores(alike[0], comparison)}).")
    return sentences


def _scores(test: PairTest, comparison: ComparisonRecord) -> str:
    """The means of unfinished runs may be over different subjects, so of those only the difference is given."""
    a, b, metric = comparison["models"][test["a"]], comparison["models"][test["b"]], metric_name(test["metric"])
    if (
        test["metric"] == comparison["metric"]
        and a["complete"]
        and b["complete"]
        and a["mean"] is not None
        and b["mean"] is not None
    ):
        return f"{metric} {a['mean']:.3f} against {b['mean']:.3f}"
    return f"{metric} {test['difference']:+.3f}"


def _none_beats_guessing(comparison: ComparisonRecord) -> list[str]:
    verdicts = [test["verdict"] for test in comparison["comparisons"] if test["family"] == "majority"]
    if len(verdicts) > 1 and not {"better", NO_VERDICT} & set(verdicts):
        return [f"No model is shown to beat {_GUESSING}."]
    return []
