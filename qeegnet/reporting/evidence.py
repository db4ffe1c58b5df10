"""The parts of a page that show what its short answer rests on."""

from collections.abc import Sequence

from qeegnet.data.splitting.confounds import confounds_text
from qeegnet.errors import listing
from qeegnet.models.settings import model_for
from qeegnet.reporting import grid_figures, score_figures, tables
from qeegnet.reporting.comparison import ComparisonRecord, PairTest
from qeegnet.reporting.page import Page
from qeegnet.reporting.protocol import data_sentence, split_sentence
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable
from qeegnet.reporting.verdicts import metric_name

_QUESTIONS = {
    "no_entanglement": "Does entanglement matter?",
    "frozen": "Do the trained angles matter?",
    "classical": "Would classical parts do as well?",
    "no_circuit": "Is the circuit needed at all?",
}
PAIRING = {
    "subjects": "The tests compare two models subject by subject, with each subject's random seeds averaged.",
    "folds": "The tests compare two models fold by fold, with each person scored alone and each fold's random seeds "
    "averaged. The folds share training trials, which the corrected resampled t-test allows for.",
    "trials": "There is one test set. The tests leave out one block of its trials at a time (the jackknife), and no "
    "two blocks share samples or a cue.",
    "cohort": "Each subject has one label, so the tests compare how well the models rank the subjects (AUROC), by "
    "each subject's mean probability.",
}
_SCORE_CAPTIONS = {
    "subjects": "Each thin line follows one subject's {} from model to model.",
    "folds": "Each thin line follows one fold's {} from model to model. The intervals allow for the folds' overlap.",
    "trials": "Each model's {}, with its interval over the test trials.",
    "cohort": "The {} over all subjects at once, which the tests use. It may differ from its mean over the folds.",
}


def sorted_warnings(runs: Sequence[Run], comparison: ComparisonRecord) -> tuple[list[str], list[str]]:
    """Those about leaks, which come even before the answer, and the others."""
    texts = tuple(text for run in runs for text in (run.test_leak, *run.results["leaks"].values()) if text)
    leaks = [warning for warning in comparison["warnings"] if warning.endswith(texts)]
    return leaks, [warning for warning in comparison["warnings"] if warning not in leaks]


def add_data(page: Page, run: Run) -> None:
    one_label = " Each subject belongs to one class." if run.is_cohort else ""
    page.say("text", [f"{data_sentence(run)}{one_label} {split_sentence(run.settings.split, run.is_cohort)}"])
    page.say("note", filter(None, [None if run.is_cohort else confounds_text(run.results["data"]["confounds"])]))


def add_controls(page: Page, runs: Sequence[Run], comparison: ComparisonRecord) -> None:
    if not any(comparison["controls"].values()):
        return
    models, rows = {run.name: run.settings.model for run in runs}, []
    sentences = [
        'A "control" is the same model with only its quantum circuit changed or removed.',
        "It is trained and tested on the same trials. The circuit counts as having helped only if the model beats "
        "each control that has no circuit.",
    ]
    for name, controls in comparison["controls"].items():
        for control in controls:
            kind = control.removeprefix(f"{name}-")
            rows.append([control, model_for(models[name]).in_the_circuits_place(kind), _QUESTIONS.get(kind, "")])
        if replaced := comparison["replaced"].get(name):
            sentences.append(f"The controls of {name} act on {listing(replaced, 30)}.")
        if models[name].paths.are_used:
            sentences.append(f"The controls of {name} replace only the circuit, and keep its linear paths.")
    page.say("text", [" ".join(sentences)])
    page.table(ReportTable("controls", ["control", "in the circuit's place", "what it asks"], rows, 3))


def add_differences(page: Page, name: str, comparison: ComparisonRecord, tests: Sequence[PairTest]) -> None:
    page.figure(name, score_figures.differences_caption(comparison), score_figures.differences, comparison, tests)


def add_score_table(page: Page, name: str, runs: Sequence[Run], comparison: ComparisonRecord) -> None:
    table = tables.model_table(comparison, comparison.get("published"))._replace(name=name)
    page.table(table)
    notes = ["Scores are means over the folds' tests, and 1 is perfect."]
    if any(spread["std"] is None and spread["mean"] is not None for spread in runs[0].summary.values()):
        notes.append("Some folds test one class, so balanced accuracy, macro F1 and AUROC are over all folds at once.")
    notes.append(
        "Balanced accuracy and macro F1 count every class equally. AUROC is the chance of ranking a member of a class "
        "above a non-member: 0.5 by luck."
    )
    if "bits per minute" in table.header:
        pause = comparison["settings"].get("pause", 0)
        notes.append(
            "Bits per minute are Wolpaw's information transfer rate, from each person's balanced accuracy, with "
            f"{runs[0].decision_seconds:.3g} s for a decision of {runs[0].name} and a pause of {pause:g} s "
            "(compare.pause)."
        )
    if "parameters" in table.header and any(run.settings.search.space for run in runs):
        notes.append("Of a model whose folds chose their own settings, the parameters are the median.")
    if "ensemble accuracy" in table.header:
        notes.append("The ensemble averages the predictions of all random seeds.")
    notes += [f'"{run.name}" always guesses the most frequent class of training.' for run in runs if run.is_baseline]
    if chance := comparison["chance"]:
        tested = "subjects" if comparison["design"] == "cohort" else f"{runs[0].settings.data.noun}s"
        notes.append(
            f"In a test of {chance['n']} {tested}, guessing exceeds an accuracy of {chance['accuracy']:.3f} at most "
            "5% of the time."
        )
    if runs[0].results["data"]["aligned_on_test_trials"]:
        notes.append(
            "Euclidean alignment, which evens out the sessions' signals, was on: it used each test session's trials, "
            "without their labels."
        )
    page.say("note", [" ".join(notes)])


def add_paired_scores(page: Page, name: str, comparison: ComparisonRecord) -> None:
    if comparison["grid"]:  # whose cells are no sequence to follow a subject through
        metric = metric_name(comparison["metric"])
        page.figure(f"{name}_curves", grid_figures.CURVES.format(metric), grid_figures.curves, comparison)
        return page.figure(
            f"{name}_heat_maps", grid_figures.HEAT_MAPS.format(metric), grid_figures.heat_maps, comparison
        )
    caption = _SCORE_CAPTIONS[comparison["design"]].format(metric_name(comparison["metric"]))
    page.figure(name, caption, score_figures.paired_scores, comparison)


def add_tests(page: Page, comparison: ComparisonRecord, sentences: Sequence[str]) -> None:
    if not comparison["comparisons"]:
        return
    how = [PAIRING[comparison["design"]]]
    if any(test["test"] == "refits on shuffled labels" for test in comparison["comparisons"]):
        how.append('To see what luck alone gives, the models are fitted again ("refits") on shuffled labels.')
    how.append('"Not distinguishable" means that the data show no difference, and not that there is none.')
    page.say("text", [" ".join(how)])
    page.items(sentences)
    n_tests = len(comparison["comparisons"])
    page.table(tables.test_table(comparison), f"All {n_tests} tests" if n_tests > 30 else "")
    correction = {"holm": "Holm's", "bonferroni": "Bonferroni's", "none": "No"}[comparison["settings"]["correction"]]
    notes = [
        "No standard error is smaller than sampling the test trials would make it, so p may exceed that of the same "
        "test on the table of scores. Each person is scored alone, so a difference need not be that of the means.",
        "The detectable difference is the smallest that such a study finds four times in five. d is the mean "
        "difference over its standard deviation. Guessing is tested by balanced accuracy, or by AUROC if that is the "
        "metric.",
        f"{correction} correction for making several tests applies among the models, and among the tests against "
        "guessing. Intervals are not corrected.",
    ]
    if comparison["controls"]:
        notes.append("Nor are the tests against controls, each of which answers its own question.")
    page.say("note", [" ".join(notes)])
