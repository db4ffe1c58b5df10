"""What a comparison shows, in sentences."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from qeegnet.errors import counted, listing
from qeegnet.models.circuits import Census
from qeegnet.reporting.designs import Design, Estimate
from qeegnet.reporting.statistics import ALPHA

ENOUGH = 6  # with fewer pairs, no test that does without normality can reach 5%
UNDECIDED, NO_VERDICT = "not distinguishable", "no verdict"

# A circuit's other questions: the control that answers each, and what it is about.
_ABLATIONS = {"no_entanglement": "Entanglement", "frozen": "Training the angles"}
_CLASSICAL = ("classical", "no_circuit")

_Test = TypeVar("_Test", bound=Mapping[str, Any])


class ControlWords(NamedTuple):
    """What a sentence calls the controls that have no circuit."""

    one: str
    several: str
    other: str


_AS_STORED = ControlWords("its classical control", "its classical controls", "the other")
IN_PLAIN_WORDS = ControlWords(
    "its version without a circuit", "its versions without a circuit", "its other version without a circuit"
)


def metric_name(metric: str) -> str:
    return {"auroc": "AUROC", "f1": "F1", "macro_f1": "macro F1"}.get(metric, metric.replace("_", " "))


def judge(a: str, b: str, estimate: Estimate, p_adjusted: float | None, design: Design) -> dict[str, Any]:
    """The verdict on `a` against `b`, whether there were too few observations, and the sentence that says so."""
    n, outcome = estimate.n, estimate.outcome
    size = f"{metric_name(design.metric)} {outcome.difference:+.3f}"
    if outcome.p is None or p_adjusted is None:
        obstacle = estimate.obstacle or "The scores have no spread to judge by."
        sentence = f"There is no verdict on {a} against {b}{f' ({size})' if n else ''}. {obstacle}"
        return {"verdict": NO_VERDICT, "too_few": n < 2, "sentence": sentence}

    if p_adjusted < ALPHA:
        verdict = "better" if outcome.difference > 0 else "worse"
        claim = f"{a} is {verdict} than {b}"
    else:
        verdict, claim = UNDECIDED, f"{a} is {UNDECIDED} from {b}"
    details = f"{outcome.test}, {'p' if p_adjusted == outcome.p else 'corrected p'} {_p(p_adjusted)}"
    if outcome.interval:
        details = f"95% interval {outcome.interval[0]:+.3f} to {outcome.interval[1]:+.3f}; {details}"
    sentences = [f"{claim}: {size} over {counted(n, design.unit)} ({details})."]
    if outcome.p < ALPHA <= p_adjusted:
        sentences.append(f"On its own p {_p(outcome.p)}; the correction for several tests overrules that interval.")
    if verdict == UNDECIDED and outcome.detectable:
        sentences.append(f"This study could have found a difference of {outcome.detectable:.3f} or more.")
    too_few = n < 3 or (n < ENOUGH and design.unit != "fold")
    if outcome.test == "sign test" and verdict == UNDECIDED and abs(outcome.difference) > 1e-12:
        too_few = True  # all signs agree, and that is not enough
    if too_few:
        sentences.append(few_observations(verdict, design.unit))
    return {"verdict": verdict, "too_few": too_few, "sentence": " ".join([*sentences, design.scope]).strip()}


def few_observations(verdict: str, unit: str) -> str:
    if verdict == UNDECIDED:
        return f"There are too few {unit}s to tell."
    return f"With so few {unit}s, this rests on normality."


def obstacle_of(test: Mapping[str, Any]) -> str:
    """Why a test has no verdict: what follows the first sentence that `judge` gave it."""
    return test["sentence"].removeprefix(f"There is no verdict on {test['a']} against {test['b']}").partition(". ")[2]


def _p(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"= {p:.3f}"


def blocked_verdict(name: str, census: Census | None) -> str | None:
    if not (census and census["obstacles"]):
        return None
    reasons = "; ".join(census["obstacles"])
    return f"There is no verdict on the circuits of {name}, as no control could replace them all: {reasons}."


def circuit_verdicts(
    name: str, tests: Sequence[Mapping[str, Any]], metric: str, replaced: Sequence[str] = ()
) -> list[str]:
    """Whether it decodes at all, whether it beats its classical controls, and if entanglement and angles matter."""
    by_control = {test["b"].removeprefix(f"{name}-"): test for test in tests if test["family"] == f"controls of {name}"}
    classical = classical_tests(name, tests)
    sentences = [circuit_answer(name, tests, metric, replaced=replaced)] if classical else []
    for kind, subject in _ABLATIONS.items():
        if (test := by_control.get(kind)) and test["verdict"] != NO_VERDICT:
            size = f"{metric_name(metric)} {test['difference']:+.3f} against {test['b']}"
            if test["verdict"] == UNDECIDED:
                sentences.append(f"{subject} made no clear difference to {name} ({size}).{_ruled_out([test], metric)}")
            elif test["verdict"] == "better" and not _decodes(name, tests):
                sentences.append(f"{subject} cannot be said to help a model that does not beat guessing ({size}).")
            else:
                sentences.append(f"{subject} {'helped' if test['verdict'] == 'better' else 'harmed'} {name} ({size}).")
    return sentences


def classical_tests(name: str, tests: Sequence[_Test]) -> list[_Test]:
    """Those of a model against its controls that have no circuit."""
    by_control = {test["b"]: test for test in tests if test["family"] == f"controls of {name}"}
    return [by_control[f"{name}-{kind}"] for kind in _CLASSICAL if f"{name}-{kind}" in by_control]


def _against_guessing(name: str, tests: Sequence[_Test]) -> _Test | None:
    return next((test for test in tests if test["family"] == "majority" and test["a"] == name), None)


def _decodes(name: str, tests: Sequence[Mapping[str, Any]]) -> bool:
    """By its own test, which no number of other models makes stricter. True where there is no such test."""
    test = _against_guessing(name, tests)
    return test is None or test["p"] is None or (test["p"] < ALPHA and test["difference"] > 0)


def below_chance(tests: Sequence[Mapping[str, Any]]) -> list[str]:
    return [
        f"{test['a']} scores significantly below chance. That points to a fault of the design, such as classes that "
        "differ in another way between training and test, or labels that are swapped."
        for test in tests
        if test["family"] == "majority" and test["verdict"] == "worse"
    ]


def circuit_answer(
    name: str,
    tests: Sequence[Mapping[str, Any]],
    metric: str,
    words: ControlWords = _AS_STORED,
    replaced: Sequence[str] = (),
) -> str:
    """Whether the model decodes at all, and then whether its circuit helped. `tests` are all of the comparison's."""
    test, decodes = _against_guessing(name, tests), _decodes(name, tests)
    answer = _against_classical(name, classical_tests(name, tests), metric, words, replaced, decodes)
    if test is None or test["p"] is None:
        return answer
    size = f"{metric_name(test['metric'])} {test['difference']:+.3f} over guessing"
    return f"{name} {'decodes' if decodes else 'is not shown to decode'} ({size}). {answer}"


def _against_classical(
    name: str,
    tests: Sequence[Mapping[str, Any]],
    metric: str,
    words: ControlWords,
    replaced: Sequence[str],
    decodes: bool,
) -> str:
    """It must beat each of them, which needs no correction: one false win is not enough.

    `replaced` names the circuits, where the model has others than one in its head.
    """
    circuit = f"circuit{'s' * (len(replaced) > 1)} of {name}" + (f" ({listing(replaced, 12)})" if replaced else "")
    if replaced and words is IN_PLAIN_WORDS:  # other circuits may have stayed
        them = "them" if len(replaced) > 1 else "it"
        words = ControlWords(*(text.replace("a circuit", them) for text in words))
    beaten, lost = ([test["b"] for test in tests if test["verdict"] == verdict] for verdict in ("better", "worse"))
    controls = words.several if len(tests) > 1 else words.one
    if untested := [test for test in tests if test["verdict"] == NO_VERDICT]:
        return f"There is no verdict on the {circuit}. {obstacle_of(untested[0])}"
    if len(beaten) == len(tests) and not decodes:
        return f"So the {circuit} cannot be said to help, though the model beats {controls}."
    if len(beaten) == len(tests):
        least = min(test["difference"] for test in tests)
        winner = "the model" if replaced else "it"
        return f"The {circuit} helped: {winner} beats {controls}, by {least:.3f} or more in {metric_name(metric)}."
    if lost:
        return f"The {circuit} did not help: the model is worse than {listing(lost)}."
    found = (
        f"better than {listing(beaten)}, but {UNDECIDED} from {words.other}"
        if beaten
        else f"{UNDECIDED} from {controls}"
    )
    return f"There is no evidence that the {circuit} helped: the model is {found}.{_ruled_out(tests, metric)}"


def _ruled_out(tests: Sequence[Mapping[str, Any]], metric: str) -> str:
    """A gain over all of them is at most the smallest of their upper ends."""
    if not (ends := [test["interval"][1] for test in tests if test["interval"]]):
        if all(abs(test["difference"]) < 1e-12 for test in tests):
            return " The scores are the same, which leaves no spread to bound a gain by."
        return " The data cannot say how large a gain might hide."
    over = " over the better of them" if len(tests) > 1 else ""
    bound = f" The data rule out a gain of more than {min(ends):.3f} in {metric_name(metric)}{over}."
    return bound + _could_have_found(tests)


def _could_have_found(tests: Sequence[Mapping[str, Any]]) -> str:
    """To be found, a gain must be found against each of them."""
    if not all(sizes := [test.get("detectable") or 0.0 for test in tests]):
        return ""
    return f" The smallest gain that this study could have found is {max(sizes):.3f}."
