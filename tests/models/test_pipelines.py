import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
import torch
from qiskit import QuantumCircuit
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import Pauli, Statevector
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from qeegnet import InputError, load, train
from qeegnet.features import DensityMatrix, PcaCsp, StatisticsAndCovariance
from qeegnet.fitting.pipeline import fit_pipeline
from qeegnet.models.pipelines import vqc
from qeegnet.models.pipelines.parts import CLASSIFIERS, FEATURES
from qeegnet.models.pipelines.settings import VQCSettings
from qeegnet.quantum import QuantumLayer
from qeegnet.runs.plan import make_plan
from qeegnet.runs.settings import compose
from qeegnet.settings.presets import preset_names
from tests.recordings import files, noise, write_edf, write_npz

PRESETS = [name for name in preset_names("model") if compose([f"model={name}"]).model.classifier]
QUICK = [
    "model.n_trees=20",
    "model.vqc.optimiser=adam",
    "model.vqc.iterations=40",
    "model.block_length=64",
    "model.frequencies=[10.2]",
    "report=false",
]


def locked(n_trials=80, seed=0):
    """Class 1 has two rhythms, locked to the trial, on two channels."""
    X, y = noise(n_trials, 3, 128, seed=seed), np.arange(n_trials) % 2
    X[y == 1, :2] += 25 * np.sin(np.arange(128) * 0.5) * [[1], [0.4]] + 15 * np.sin(np.arange(128) * 0.1)
    return {"X": X.astype(np.float32), "y": y, "sfreq": 128}


@pytest.mark.parametrize("name", PRESETS)
def test_every_pipeline_learns_and_its_checkpoint_predicts_alike(name):
    results = train(*files(write_npz(**locked()), f"model={name}", *QUICK, "out=run"))
    path, table = Path("run", results["folds"][0]["checkpoint"]), pd.read_csv("run/predictions.csv")
    auroc = results["summary"]["auroc"]["mean"]
    assert auroc == 0.5 if name == "majority" else auroc > 0.7, auroc
    np.testing.assert_allclose(load(path).predict_proba("trials.npz")[table.trial, 1], table.p_1, atol=1e-5)
    assert torch.load(path, weights_only=True)["format"] == 2 and len(load(path).embed(locked()["X"])) == 80


@pytest.mark.parametrize(
    "parts",
    [
        *((name, "logistic") for name in FEATURES if name != "none"),
        *(("tangent", name) for name in CLASSIFIERS if name != "agate_templates"),
    ],
)
def test_features_and_classifiers_combine_freely_also_for_three_classes(parts):
    write_npz(**locked(30) | {"y": np.arange(30) % 3})
    results = train(
        *files("trials.npz", f"model.features={parts[0]}", f"model.classifier={parts[1]}", *QUICK, "out=run")
    )
    assert results["complete"] and np.allclose(pd.read_csv("run/predictions.csv").filter(like="p_").sum(axis=1), 1)


@pytest.mark.parametrize("name", PRESETS)
def test_with_shuffled_labels_a_pipeline_is_at_chance(name):
    arrays = locked(400)
    write_npz(**arrays | {"y": np.random.default_rng(0).permutation(arrays["y"])})
    results = train(
        *files("trials.npz", f"model={name}", *QUICK, "model.vqc.iterations=5", "split=kfold", "split.n_folds=2")
    )
    assert abs(results["summary"]["balanced_accuracy"]["mean"] - 0.5) < 3 * 0.5 / 400**0.5


def test_fixed_features_are_computed_once_for_all_folds(monkeypatch):
    seen, moments = [], DensityMatrix.moments
    monkeypatch.setattr(DensityMatrix, "moments", lambda self, X: seen.append(len(X)) or moments(self, X))
    train(*files(write_npz(**locked()), "model=density_svm", "split=kfold", "split.repeats=2", "jobs=1", "report=true"))
    assert sum(seen) == 80


def test_test_trials_change_nothing_that_is_fitted():
    arrays, probabilities = locked() | {"session": np.repeat([1, 2], 40)}, []
    for name in "ab":
        results = train(
            *files(write_npz(f"{name}.npz", **arrays), "model=vqc", *QUICK, "split=cross_session", f"out={name}")
        )
        probabilities.append(load(Path(name, results["folds"][0]["checkpoint"])).predict_proba(locked(seed=1)["X"]))
        arrays["X"][40:], arrays["y"][40:] = 3 * arrays["X"][40:], np.arange(40) > 9
    np.testing.assert_array_equal(*probabilities)


def test_smote_evens_the_classes_that_the_classifier_sees():
    X, y = noise(50, 4), (np.arange(50) < 10).astype(int)
    for smote, counts in (("true", [40, 40]), ("false", [40, 10])):
        model = compose(["model=vqc_naive_bayes", "model.features=time_statistics", f"model.smote={smote}"]).model
        assert fit_pipeline(model, None, X, y, 0)[-1].class_count_.tolist() == counts


def test_a_stored_pipeline_cannot_bring_foreign_code():
    path = Path("run", train(*files(write_npz(), "model=majority", "out=run"))["folds"][0]["checkpoint"])
    foreign = torch.frombuffer(
        bytearray(skops.io.dumps(make_pipeline(FunctionTransformer(np.load)))), dtype=torch.uint8
    )
    torch.save(torch.load(path) | {"weights": {"pipeline": foreign}}, "bad.ckpt")
    with pytest.raises(InputError, match="cannot be rebuilt"):
        load("bad.ckpt")


@pytest.mark.parametrize("name", ["vqc", "vqc_ladder"])
def test_the_vqc_has_40_angles_and_27_cnots_and_matches_qiskit(name):
    layer, x = QuantumLayer(**compose([f"model={name}"]).model.head.circuit_settings().plain()), torch.randn(10)
    circuit, angles = QuantumCircuit(10), layer.weight.flatten().tolist()
    for wire in range(10):
        circuit.ry(x[wire].item(), wire)
    if name == "vqc":
        circuit.compose(real_amplitudes(10, "linear", 3).assign_parameters(angles), inplace=True)
    for rotations in ([], [circuit.ry, circuit.rz], [circuit.ry, circuit.rz]) if name == "vqc_ladder" else ():
        for rotate in rotations:
            for wire in range(10):
                rotate(angles.pop(0), wire)
        circuit.cx(range(9), range(1, 10))
    assert layer.weight.numel() == 40 and layer.circuit.gate_counts()["CNOT"] == circuit.count_ops()["cx"] == 27
    assert layer(x).item() == pytest.approx(Statevector(circuit).expectation_value(Pauli("Z" * 10)).real, abs=1e-6)


def separable():
    X = np.random.default_rng(0).uniform(-1.5, 1.5, (120, 3))
    return X, (X[:, 0] > 0).astype(int)


@pytest.mark.parametrize("loss", ["squared_error", "cross_entropy"])
def test_the_three_gradients_agree(loss):
    layer = QuantumLayer(3, 2, readout="parity").requires_grad_(False)
    problem, angles = vqc.Problem(layer, *separable(), 2, VQCSettings(loss=loss)), torch.randn(6)
    for gradient in (vqc.finite_difference, vqc.parameter_shift):
        torch.testing.assert_close(gradient(problem, angles).float(), vqc.exact(problem, angles), atol=1e-3, rtol=1e-2)


@pytest.mark.parametrize("batch_size", [None, 48])
@pytest.mark.parametrize("optimiser", vqc.OPTIMISERS)
def test_every_optimiser_learns(optimiser, batch_size):
    training = {
        "optimiser": optimiser,
        "batch_size": batch_size,
        "iterations": 150 if optimiser == "spsa" else 50,
        "restarts": 2,
    }
    assert vqc.VQClassifier({"n_layers": 1}, training).fit(*separable()).score(*separable()) > 0.85


def test_validation_chooses_among_restarts_and_warm_starts():
    X, y = separable()
    training = {"optimiser": "adam", "iterations": 4, "restarts": 4, "warm_starts": 1}
    fitted = vqc.VQClassifier(training=training).fit(X, y, (X, 1 - y))
    losses = pd.DataFrame(fitted.history_)
    assert len(losses) == 5 and losses.val_loss.idxmin() != losses.train_loss.idxmin()
    assert np.mean((fitted.predict_proba(X)[:, 1] - (1 - y)) ** 2) == pytest.approx(losses.val_loss.min(), abs=1e-6)
    assert losses.train_loss[4] < losses.train_loss[losses.val_loss[:4].idxmin()]


def test_a_cohorts_groups_differ_in_coupling_not_in_power():
    scores = {
        name: train("data=simulated_cohort", f"model={name}", "report=false")
        for name in ("density_svm", "statistics_svm")
    }
    assert [(fold["n_train"] + fold["n_val"], fold["n_test"]) for fold in scores["density_svm"]["folds"]] == [
        (18, 6)
    ] * 4
    assert (
        scores["density_svm"]["summary"]["auroc"]["mean"] > 0.8 > scores["statistics_svm"]["summary"]["auroc"]["mean"]
    )


@pytest.mark.parametrize("model", ["qeegnet", "density_svm"])
def test_a_cohort_gets_one_prediction_per_subject_from_recordings_of_any_length(model):
    for subject in range(8):
        write_edf(f"d/{'ab'[subject % 2]}/{subject}.edf", noise(3, 128 * (4 + subject), seed=subject))
    settings = files(
        "d",
        "data.pattern={label}/{subject}.edf",
        "data.window=1",
        "data.unit=subject",
        "split=kfold",
        "split.n_folds=2",
    )
    results = train(*settings, f"model={model}", "recipe.epochs=2", "out=run")
    table, path = pd.read_csv("run/predictions.csv"), Path("run", results["folds"][0]["checkpoint"])
    assert sorted(table.subject) == list(range(8)) and (table.n_windows == 4 + table.subject).all()
    first = table[:4]
    copies = [Path("d", name).rename(f"{i}.edf") for i, name in enumerate(first.file)]
    np.testing.assert_allclose(load(path).predict_proba(copies)[:, 0], first.p_a, atol=1e-5)
    if model == "qeegnet":
        windows = np.stack(np.split(noise(3, 128 * first.n_windows[0], seed=first.subject[0]), first.n_windows[0], 1))
        assert load(path).classify(windows)[:, 0].mean() == pytest.approx(first.p_a[0], abs=1e-4)


def test_a_subjects_adjoining_windows_are_filtered_as_one_stretch_and_never_across_a_gap():
    signals = [noise(3, 128 * 9, seed=subject) for subject in range(8)]
    for subject, signal in enumerate(signals):
        write_edf(f"d/{'ab'[subject % 2]}/{subject}.edf", signal, markers=[(3.5, "BAD_blink")])
    settings = ["data.pattern={label}/{subject}.edf", "data.window=1", "data.unit=subject", "model=density_svm"]
    plan = make_plan(compose(files("d", *settings)))
    for subject, features in zip(plan.data.cases.table["subject"], plan.fitter.features, strict=True):
        before, _, after = np.split(signals[int(subject)][None], [3 * 128, 4 * 128], 2)
        expected = (3 * DensityMatrix(128).transform(before) + 5 * DensityMatrix(128).transform(after)) / 8
        np.testing.assert_allclose(features, expected[0], atol=1e-3)


def test_a_subject_with_two_labels_is_no_cohort():
    with pytest.raises(InputError, match="subject 1 has: move, rest"):
        make_plan(compose(files(write_npz(), "data.unit=subject")))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["model.features=densty", "model.classifier=lda"], 'Did you mean "density"'),
        (["model.features=density"], "model.classifier"),
        (["model=les_svm"], "longer than the trials' 64 samples"),
        (["model=plv_lr", "data.channels=C3"], "more channels"),
        (["model=tangent_lr", "model.head.shots=10"], "has no effect"),
    ],
)
def test_a_pipeline_that_cannot_be_is_explained(refused, settings, message):
    assert message in refused("train", *files(write_npz(), *settings))


def test_real_movement_windows_stay_with_their_cue(real_data):
    plan = make_plan(
        compose(["data=physionet_move", f"data.path={real_data / 'eegmmidb'}", "data.subjects=[1,2,3,4]", "model=vqc"])
    )
    cues = np.char.add(plan.data.cases.table["file"], plan.data.cases.table["cue"].astype(str))
    assert plan.data.trials.X.shape == (720, 8, 300) and plan.data.classes == ["rest", "move"] and len(plan.jobs) == 40
    assert not any(set(cues[fold.test]) & set(cues[fold.train]) for fold in plan.folds)


@pytest.mark.slow
def test_density_matrices_tell_real_children_with_adhd_apart(real_data):
    settings = ["data.pattern={label}/{subject}.mat", "data.sfreq=128", "data.window=2", "data.unit=subject"]
    train(
        *files(
            real_data / "adhd",
            *settings,
            "split=kfold",
            "split.n_folds=10",
            "split.repeats=10",
            "model=density_svm",
            "out=run",
        )
    )
    assert json.loads(Path("run/results.json").read_text())["summary"]["auroc"]["mean"] > 0.66


def test_smote_comes_before_a_quantum_kernel():
    arrays = locked(120)
    rows = np.flatnonzero((arrays["y"] == 0) | (np.arange(120) < 50))
    write_npz(**arrays | {"X": arrays["X"][rows], "y": arrays["y"][rows]})
    results = train(*files("trials.npz", "model=density_qsvm", "model.smote=true", "split=all"))
    machine = results.decoder(0)._predictor.pipeline[-1]
    assert machine.svm_.shape_fit_ == (120, 120)  # the kernel of 60 trials in each class, of which 35 are made up


def test_the_vqcs_spatial_filters_are_two_from_each_end():
    """Three channels are much louder in one class, and two a little in the other."""
    y = np.arange(200) % 2
    gains = np.where(y[:, None], [9, 7, 5, 1, 1, 1, 1], [1, 1, 1, 1, 1, 1.5, 2])
    features = StatisticsAndCovariance().transform(noise(200, 7, 128) * gains[:, :, None])
    assert sorted(np.abs(PcaCsp().fit(features, y).csp_.filters_).argmax(1)) == [0, 1, 5, 6]
