"""The tests ask the right question."""

import numpy as np
import pytest
from sklearn import metrics

from qeegnet.reporting import statistics
from qeegnet.reporting.comparison import CompareSettings, compare_runs
from qeegnet.reporting.verdicts import circuit_verdicts
from qeegnet.runs.plan import make_plan
from qeegnet.training.datasets import array_recording, preprocessed
from qeegnet.training.metrics import with_influences
from tests.recordings import noise
from tests.reporting.null_studies import guessing, run_in_memory, settings_of


def against_guessing(arrays, *words, metric="balanced_accuracy"):
    settings = settings_of(*words)
    run = run_in_memory("a", make_plan(settings, preprocessed(array_recording(arrays | {"sfreq": 16}), settings.data)))
    found = compare_runs([run, guessing(run)], {}, CompareSettings(metric=metric))
    return found, found["comparisons"][0]


@pytest.mark.parametrize("metric", ["balanced_accuracy", "auroc", "accuracy"])
def test_recognising_who_has_more_of_a_class_is_not_decoding(metric):
    subject = np.arange(600) // 100
    y = np.random.default_rng(0).random(600) < np.where(subject % 2, 0.8, 0.2)
    X = noise(600, 1, 16) + 30 * (subject % 2)[:, None, None]
    found, test = against_guessing({"X": X, "y": y, "subject": subject}, "split=kfold", metric=metric)
    assert found["models"]["a"]["summary"]["balanced_accuracy"]["mean"] > 0.75
    assert test["verdict"] == "not distinguishable" and abs(test["difference"]) < 0.06


@pytest.mark.parametrize("metric", ["macro_f1", "f1", "recall"])
def test_guessing_is_tested_by_balanced_accuracy_whatever_the_metric(metric):
    arrays = {"X": noise(900, 1, 16), "y": np.arange(900) % 2, "subject": np.arange(900) // 100}
    _, test = against_guessing(arrays, "split=loso", metric=metric)
    assert (test["metric"], test["verdict"]) == ("balanced_accuracy", "not distinguishable")


def test_a_score_below_chance_is_warned_of():
    y, session = np.arange(200) % 2, np.arange(200) // 100
    X = noise(200, 1, 16) + 10 * (y ^ session)[:, None, None]
    found, _ = against_guessing({"X": X, "y": y, "session": session}, "split=cross_session")
    assert "significantly below chance" in found["warnings"][-1]


def test_too_few_blocks_get_no_verdict():
    y = np.arange(120) // 20 % 2
    _, test = against_guessing(
        {"X": noise(120, 1, 16) + 20 * y[:, None, None], "y": y}, "split=kfold", "split.n_folds=3"
    )
    assert test["verdict"] == "no verdict" and "one class has 3" in test["sentence"]


@pytest.mark.parametrize("seed", range(5))
def test_no_standard_error_is_below_the_binomial_one(seed):
    arrays = {"X": noise(240, 1, 16, seed=seed), "y": np.arange(240) % 2}
    _, test = against_guessing(
        arrays | {"subject": np.arange(240) // 80, "session": np.arange(240) // 40 % 2}, "split=cross_session"
    )
    error = np.diff(test["interval"])[0] / 2 / 4.303  # Student's, at two degrees of freedom
    assert error > 0.9 * (0.25 / 120) ** 0.5


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("metric", "reference"),
    [
        ("balanced_accuracy", lambda y, p: metrics.balanced_accuracy_score(y, p.argmax(1))),
        ("macro_f1", lambda y, p: metrics.f1_score(y, p.argmax(1), average="macro")),
        ("kappa", lambda y, p: metrics.cohen_kappa_score(y, p.argmax(1))),
        ("auroc", lambda y, p: metrics.roc_auc_score(y == 1, p[:, 1]) if p.shape[1] == 2 else None),
    ],
)
def test_an_influence_is_what_leaving_the_trial_out_changes(metric, reference, n_classes):
    rng = np.random.default_rng(0)
    y, p = rng.integers(n_classes, size=25), rng.dirichlet(np.ones(n_classes), 25)
    value, influences = with_influences(metric, p, y)
    if reference(y, p) is None:
        assert value == pytest.approx(metrics.roc_auc_score(y, p, multi_class="ovr"))
        return
    without = [reference(np.delete(y, i), np.delete(p, i, 0)) for i in range(25)]
    np.testing.assert_allclose(value - influences, without, atol=1e-12)


def test_the_detectable_gain_is_found_four_times_in_five():
    rng = np.random.default_rng(0)
    gain = statistics.from_error("", 0, 0.06 / 3, 8).detectable
    found = [statistics.t_test(rng.normal(gain, 0.06, 9)).p < 0.05 for _ in range(1000)]
    assert np.mean(found) == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(("p", "opening", "helps"), [(0.001, "m decodes", True), (0.4, "m is not shown to", False)])
def test_a_circuits_verdict_first_says_whether_the_model_decodes(p, opening, helps):
    won = {"a": "m", "verdict": "better", "difference": 0.1, "metric": "auroc"}
    tests = [won | {"family": "controls of m", "b": f"m-{kind}"} for kind in ("classical", "no_entanglement")]
    first, second = circuit_verdicts("m", [*tests, won | {"family": "majority", "b": "majority", "p": p}], "auroc")
    assert first.startswith(opening) and ("helped" in first) == ("helped" in second) == helps


def test_recognising_the_session_does_not_beat_guessing(cli):
    rng = np.random.default_rng(0)
    labels = np.concatenate([rng.permutation(40) < n for n in (8, 32, 8, 32)]).astype(int)
    X = rng.normal(0, 10, (160, 4, 64)) * rng.uniform(0.5, 2, (4, 4, 1)).repeat(40, 0)
    np.savez("a.npz", X=X, y=labels, session=np.arange(160) // 40, sfreq=64)
    said = cli("compare", "--models", "tangent_lr", "data=files", "data.path=a.npz", "split=kfold", "report=false")
    assert "not distinguishable from the majority" in " ".join(said.out.split()) and "recognising the file" in " ".join(
        said.err.split()
    )


def test_a_filter_does_not_hide_that_stored_trials_are_two_blocks(refused):
    drifting = np.random.default_rng(0).normal(0, 1, (4, 120 * 64)).cumsum(1)
    np.savez("a.npz", X=drifting.reshape(4, 120, 64).transpose(1, 0, 2), y=np.repeat([0, 1], 60), sfreq=64)
    assert "2 blocks" in refused("train", "data=files", "data.path=a.npz", "data.band=[4,20]", "split=kfold")
