"""What the sentences of a comparison claim."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from qeegnet import compare, load, train
from qeegnet.reporting.designs import Estimate, Subjects
from qeegnet.reporting.statistics import paired_test
from qeegnet.reporting.verdicts import circuit_verdicts, judge
from qeegnet.workflows.report import update_comparison
from tests.recordings import files, noise, planted, write_npz


def verdicts(**gains):
    """Of a circuit that gains so much on each of its controls, give or take 0.02, on six subjects."""
    tests = []
    for control, gain in gains.items():
        estimate = Estimate(6, paired_test(gain + 0.02 * np.array([-1, 1] * 3)))
        found = {"family": "controls of q", "b": f"q-{control}", **estimate.outcome._asdict()}
        tests.append(found | judge("q", f"q-{control}", estimate, estimate.outcome.p, Subjects("accuracy", "t")))
    return circuit_verdicts("q", tests, "accuracy")


def test_the_circuits_three_questions_are_answered_apart():
    assert verdicts(classical=0.03, no_circuit=0.05, no_entanglement=-0.04, frozen=0.01) == [
        "The circuit of q helped: it beats its classical controls, by 0.030 or more in accuracy.",
        "Entanglement harmed q (accuracy -0.040 against q-no_entanglement).",
        "Training the angles made no clear difference to q (accuracy +0.010 against q-frozen). "
        "The data rule out a gain of more than 0.033 in accuracy. The smallest gain that "
        "this study could have found is 0.031.",
    ]


@pytest.mark.parametrize(
    ("classical", "ending"),
    [
        (-0.05, "did not help: the model is worse than q-classical."),
        (0.0, "a gain of more than 0.023 in accuracy over the better of them."),
    ],
)
def test_beating_one_classical_control_is_not_enough(classical, ending):
    (sentence,) = verdicts(classical=classical, no_circuit=0.2)
    assert ending in sentence and "q helped:" not in sentence.removeprefix(
        "There is no evidence that the circuit of q helped:"
    )


def test_a_correction_that_overrules_an_interval_is_named():
    estimate = Estimate(6, paired_test(0.025 + 0.02 * np.array([-1, 1] * 3)))
    found = judge("a", "b", estimate, 3 * estimate.outcome.p, Subjects("accuracy", "t"))
    assert (
        found["verdict"] == "not distinguishable" and "the correction for several tests overrules" in found["sentence"]
    )


PLANTED = """
import pennylane as qml, torch

class Levels(torch.nn.Module):
    def forward(self, x):
        return x.mean(2)[:, None] / 10

def parity(inputs, weights):
    qml.RY(inputs[..., 0] + 0.01 * weights[0, 0], 0)
    qml.RY(inputs[..., 1], 1)
    qml.CNOT([0, 1])
    return qml.expval(qml.Z(1))
"""


def test_a_planted_circuit_is_said_to_have_helped():
    """The class is the sign of cos(a) cos(b). The circuit computes that product, and its classical controls cannot."""
    Path("planted.py").write_text(PLANTED)
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (6 * 60, 2))
    X = 10 * angles[:, :, None] + noise(len(angles), 2, 16) / 20
    write_npz(
        X=X, y=np.cos(angles).prod(1) > 0, subject=np.arange(360) // 60, session=np.arange(360) % 2, ch_names=None
    )
    model = {
        "backbone": "planted.py:Levels",
        "head": {"code": "planted.py:parity", "n_qubits": 2, "projection": "truncate"},
    }
    settings = files("trials.npz", "split=cross_session", "data.scale=none", "recipe=paper", "jobs=1")
    found = compare({"q": {"model": model}}, *settings, recipe={"epochs": 8, "lr": 0.5}, controls=True)
    assert re.match(r"q decodes .*The circuit of q helped: it beats its classical controls", found["verdicts"][0])
    assert found["verdicts"][1].startswith("Entanglement helped q")
    assert found["verdicts"][2].startswith("Training the angles made no clear difference")


def test_one_person_gets_a_test_over_their_trials_and_a_claim_about_them_alone():
    X, y = planted(200)
    write_npz(X=X + 6 * noise(200, 3, 64, seed=5), y=y, session=np.repeat([1, 2], 100))
    found = compare(["tangent_lr", "eegnet"], *files("trials.npz", "split=cross_session", "recipe.epochs=1", "jobs=1"))
    models, guessing = found["comparisons"][:2]
    assert guessing["verdict"] == "better" and "This is about one person, subject 1" in guessing["sentence"]
    accuracy = found["models"]["tangent_lr"]["mean"]
    assert np.ptp(guessing["interval"]) / 2 == pytest.approx(2 * (accuracy * (1 - accuracy) / 100) ** 0.5, rel=0.25)
    assert models["verdict"] == "no verdict" and "Add seeds=" in models["sentence"]


def test_the_real_p300_of_one_person_beats_guessing(real_data):
    settings = ["data.pattern=subject{subject}/session{session}/*.csv", "data.events=[1,2]", "data.tmax=0.8"]
    found = compare(["xdawn_lr"], *files(real_data / "muse_p300", *settings, "data.band=[1,30]", "split=cross_session"))
    assert found["design"] == "trials" and found["comparisons"][0]["verdict"] == "better"


def test_where_each_subject_has_one_class_balanced_accuracy_is_over_all_of_them(cli):
    X, y = planted(200)
    order = np.argsort(y, kind="stable")[:130]  # 10 subjects of one class, and 3 of the other
    write_npz(X=X[order], y=y[order], subject=np.arange(130) // 10)
    out = cli("compare", "--models", "tangent_lr", *files("trials.npz", "split=loso", "report=true"), "out=c").out
    found, table = json.loads(Path("c/comparison.json").read_text()), pd.read_csv("c/tangent_lr/predictions.csv")
    scores = {name: model["summary"]["balanced_accuracy"]["mean"] for name, model in found["models"].items()}
    assert scores == {
        "tangent_lr": pytest.approx(balanced_accuracy_score(table.label, table.prediction)),
        "majority": 0.5,
    }
    assert found["design"] == "cohort" and "no verdict" in out and "Use split=kfold" in out
    results = train("--config", "c/tangent_lr/config.yaml")
    assert results["majority"]["balanced_accuracy"]["mean"] == 0.5 < results["majority"]["accuracy"]["mean"]
    assert results["folds"][0]["test"]["balanced_accuracy"] is None


@pytest.mark.parametrize("split", ["loso", "kfold", "cross_session"])
def test_perfect_scores_beat_guessing_though_they_have_no_spread(split):
    write_npz(n_trials=120, subject=np.arange(120) // 40, session=np.arange(120) // 20 % 2)
    (test,) = compare(["tangent_lr"], *files("trials.npz", f"split={split}", "jobs=1"))["comparisons"]
    assert (test["difference"], test["verdict"]) == (0.5, "better") and test["interval"][0] > 0


def test_perfect_scores_on_two_recordings_a_subject_are_too_few_to_tell():
    X, y = planted(120)
    write_npz(X=X, y=y, subject=np.arange(120) // 40, session=y)
    (test,) = compare(["tangent_lr"], *files("trials.npz", "split=loso", "jobs=1"))["comparisons"]
    assert (test["difference"], test["verdict"], test["too_few"]) == (0.5, "not distinguishable", True)


def test_a_cohorts_table_shows_the_auroc_that_its_verdict_is_about(cli):
    subject = np.arange(48) // 4
    write_npz(X=noise(48, 3, 64), y=subject < 4, subject=subject)
    out = cli("compare", "--models", "tangent_lr", *files("trials.npz", "split=kfold", "split.n_folds=4"), "out=c").out
    subjects = pd.read_csv("c/tangent_lr/predictions.csv").groupby("subject")[["label", "p_True"]].mean()
    auroc = roc_auc_score(subjects.label, subjects.p_True)
    assert "AUROC over all subjects" in out and f" {auroc:.3f} " in out and f"AUROC {auroc - 0.5:+.3f}" in out

    (test,) = compare(["tangent_lr"], *files("trials.npz"))["comparisons"]
    assert "two test subjects of each class. Use split=kfold" in test["sentence"]


def test_folds_do_not_share_the_luck_of_one_start():
    """With a rate of almost zero, a checkpoint holds the weights that its fold began from."""
    write_npz(n_trials=40, subject=np.arange(40) // 20, session=np.arange(40) // 10 % 2)
    settings = files("trials.npz", "split=cross_session", "recipe.epochs=1", "recipe.lr=1e-12", "jobs=1")
    compare(["qeegnet", "tangent_lr"], *settings, "out=c")
    alone = train(*settings, "data.subjects=1").decoder()
    first, second, again = (
        torch.nn.utils.parameters_to_vector(decoder.network.parameters())
        for decoder in (*(load(f"c/qeegnet/folds/subject-{i}_seed-0/best.ckpt") for i in (0, 1)), alone)
    )
    assert (first - second).abs().max() > 0.1 and torch.equal(second, again)

    results = json.loads(Path("c/qeegnet/results.json").read_text())
    for fold in results["folds"]:
        del fold["fit_seed"]  # as the first release wrote it
    Path("c/qeegnet/results.json").write_text(json.dumps(results | {"format": 1, "audited": 1}))
    _, found = update_comparison(Path("c"), json.loads(Path("c/comparison.json").read_text()))
    assert [test["verdict"] == "no verdict" for test in found["comparisons"]] == [True, False, False]
