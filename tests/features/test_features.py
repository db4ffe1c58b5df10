import numpy as np
import pennylane as qml
import pytest
import scipy.signal
import scipy.stats
from qiskit.circuit.library import zz_feature_map
from qiskit.quantum_info import Statevector
from sklearn.base import clone

from qeegnet import InputError, features
from qeegnet.features import eigenvalues
from qeegnet.features.agate import agate_circuit, agate_expectations
from qeegnet.models.pipelines.classifiers import AGateTemplates
from tests.recordings import noise

TIME = np.arange(1280) / 128
ALPHA = np.sin(2 * np.pi * 10 * TIME)
FIXED = [
    features.DensityMatrix(128),
    features.DensitySummary(128),
    features.QuantitativeEEG(128, ch_names=["F3", "F4", "Cz"]),
    *(
        features.EigenvalueStatistics(100, name, part)
        for name in eigenvalues.TEST_FUNCTIONS
        for part in ("all", "signal")
    ),
    features.TimeStatistics(),
    features.AmplitudeStatistics(),
    features.Covariance(),
    features.StatisticsAndCovariance(),
    features.PhaseLocking(),
    features.AGateInputs(),
    features.AGate(),
]


@pytest.mark.parametrize("transformer", FIXED, ids=repr)
def test_a_transformer_treats_trials_apart_and_survives_flat_and_dependent_channels(transformer):
    X = noise(5, 3, 256)
    X[1, 0], X[2], X[3], X[4, 1] = 7.3, 0, X[3] - X[3].mean(0), X[4, 0]
    together = clone(transformer).fit_transform(X)
    assert np.isfinite(together).all() and np.abs(together).max() < 1e6
    np.testing.assert_allclose(together[:1], transformer.transform(X[:1]), atol=1e-6)


def test_rho_is_a_density_matrix_and_fifteen_channels_give_900_features():
    X = noise(3, 15, 256)
    rho = features.DensityMatrix(128).moments(X)
    np.testing.assert_allclose(rho, rho.conj().swapaxes(2, 3), atol=1e-15)
    np.testing.assert_allclose(np.trace(rho, axis1=2, axis2=3), 1)
    assert np.linalg.eigvalsh(rho).min() > -1e-15 and features.DensityMatrix(128).transform(X).shape == (3, 900)
    weighted = features.DensityMatrix(128, hilbert_schmidt=True).transform(X)
    np.testing.assert_allclose(weighted @ weighted.T, np.einsum("sbij,tbji->st", rho, rho).real / 4)


def test_one_rhythm_with_a_lag_is_a_pure_state_with_that_phase():
    X, alpha = np.array([[ALPHA, 2 * np.sin(2 * np.pi * 10 * TIME - 1)]]), {"alpha": (8, 13)}
    expected = [0.2, 0.8, 0.4 * np.cos(1), 0.4 * np.sin(1)]
    np.testing.assert_allclose(features.DensityMatrix(128, alpha).transform(X)[0], expected, atol=0.02)
    entropy, purity, participation, mean, deviation, _ = features.DensitySummary(128, alpha).transform(X)[0]
    assert (entropy, purity, participation, mean) == pytest.approx(
        (0, 1, 1, 2 * np.cos(1)), abs=0.07
    ) and deviation < 0.2


def test_a_band_beyond_the_rate_is_explained():
    with pytest.raises(InputError, match="beta"):
        features.DensityMatrix(50).transform(noise(1, 2, 100))


def test_classical_features_have_their_textbook_values():
    transformer = features.QuantitativeEEG(128, {"alpha": (8, 13)}, ["F3", "F4"])
    closed = np.array([[2 * ALPHA, 4 * ALPHA]])
    expected = [np.log(2), np.log(8), 1, 1, 1, 4, np.log(4), 0, 0]  # powers, shares, coherence, covariance, asymmetry
    np.testing.assert_allclose(transformer.transform(closed)[0], expected, atol=0.04, rtol=0.04)
    moments = transformer.moments(np.concatenate([closed, closed / 2]), ["eyes_closed", "eyes_open"])
    np.testing.assert_allclose(transformer.finish(moments.mean(0, keepdims=True))[0, -2:], 0.75)


def test_white_noise_follows_marchenko_pastur():
    values = eigenvalues.block_eigenvalues(noise(1, 64, 256 * 200), 256).ravel()
    shares, edges = np.histogram(values, 10, eigenvalues.marchenko_pastur_edges(0.25), density=True)
    fine = np.linspace(*edges[[0, -1]], 10000)
    assert edges[[0, -1]].tolist() == [0.25, 2.25] and ((values < 0.25) | (values > 2.25)).mean() < 0.01
    np.testing.assert_allclose(
        shares, eigenvalues.marchenko_pastur_density(fine, 0.25).reshape(10, -1).mean(1), atol=0.025
    )


def test_entropy_runs_from_zero_to_log_n_and_the_split_adds_up():
    same, orthogonal = np.array([[ALPHA] * 5]), np.array([[np.sin(2 * np.pi * k * TIME) for k in range(1, 6)]])
    entropy = features.EigenvalueStatistics(128)
    assert [entropy.transform(X)[0, 0] for X in (same, orthogonal)] == pytest.approx([0, np.log(5)], abs=1e-9)
    X = noise(2, 5, 1280) + 10 * ALPHA
    whole, *parts = (
        features.EigenvalueStatistics(128, "nagao", part).transform(X)[:, 0] for part in ("all", "signal", "noise")
    )
    assert np.allclose(whole, sum(parts)) and (parts[0] > parts[1]).all()


def test_the_test_functions_equal_their_matrix_forms():
    X = noise(1, 4, 50)
    A, identity = np.corrcoef(X[0]), np.eye(4)
    expected = {
        "likelihood_ratio": np.trace(A) - np.log(np.linalg.det(A)) - 4,
        "wasserstein": np.trace(A - 2 * scipy.linalg.sqrtm(A) + identity),
        "nagao": np.trace((A - identity) @ (A - identity)),
        "entropy": -np.trace(A / 4 @ scipy.linalg.logm(A / 4)),
    }
    assert {name: features.EigenvalueStatistics(50, name).transform(X)[0, 0] for name in expected} == pytest.approx(
        expected
    )


def test_statistics_equal_scipys():
    x = noise(300) + 3
    thesis = [
        np.mean(x**2),
        x.var(),
        scipy.stats.skew(x),
        scipy.stats.kurtosis(x),
        (x[1:] * x[:-1] < 0).sum(),
        np.ptp(x),
        x.mean(),
    ]
    np.testing.assert_allclose(features.TimeStatistics().transform([[x]])[0], thesis)
    paper = [
        scipy.stats.hmean(abs(x)),
        x.std(ddof=1),
        abs(x - x.mean()).mean(),
        thesis[3] + 3,
        thesis[0] ** 0.5,
        x.max(),
        np.ptp(x),
    ]
    np.testing.assert_allclose(features.AmplitudeStatistics().transform([[x]])[0], paper)


def test_plv_is_one_when_locked_and_near_zero_when_independent():
    X = np.array([[ALPHA, 5 * np.cos(2 * np.pi * 10 * TIME + 1), noise(1280)]])
    assert features.PhaseLocking().transform(X)[0] / np.pi == pytest.approx([1, 0, 0], abs=0.06)
    a, _, c = features.AGateInputs().transform(X * [[1], [1], [0.01]])[0].reshape(3, 3).T
    assert (a[1], a[2]) == pytest.approx((0.95, 0.05)) and c[0] > 0.99 and c[2] < 0.15


def test_angles_are_clipped_at_three_sigmas():
    scaler = features.AngleScaler().fit(np.array([[-1.0], [1]]))
    np.testing.assert_allclose(scaler.transform(np.array([[-9], [1.5], [4]])).ravel(), [-np.pi, np.pi / 2, np.pi])


def test_the_fidelity_kernel_is_qiskits():
    X = np.random.default_rng(0).uniform(0, np.pi, (4, 3))
    states = np.array([Statevector(zz_feature_map(3).assign_parameters(x)).data for x in X])
    np.testing.assert_allclose(
        features.FidelityKernel().fit(X[:3]).transform(X), abs(states.conj() @ states[:3].T) ** 2, atol=1e-12
    )


def agate(inputs, measure):
    """Written from the description, with the phase gate itself."""
    n = len(inputs) // 3

    @qml.qnode(qml.device("default.qubit", wires=2 * n + 1))
    def circuit():
        for k, (a, b, c) in enumerate(inputs.reshape(n, 3)):
            for wire, rotation, angle in ((2 * k, qml.RX, a), (2 * k + 1, qml.RY, c)):
                qml.H(wire), qml.PhaseShift(b, wire), rotation(2 * angle, wire), qml.PhaseShift(b, wire), qml.H(wire)
            qml.CRY(np.pi / 4, [2 * k, 2 * k + 1]), qml.CRZ(np.pi / 4, [2 * k + 1, 2 * k])
        for k in range(n - 1):
            qml.CNOT([2 * k, 2 * k + 2]), qml.CNOT([2 * k + 1, 2 * k + 3])
        qml.H(2 * n), [qml.CZ([2 * n, 2 * k]) for k in range(n)], qml.H(2 * n)
        return measure()

    return np.array(circuit())


@pytest.mark.parametrize("n_chans", [1, 2, 5, 8])
def test_the_agate_matches_pennylane_and_the_ancillas_closed_form(n_chans):
    inputs = np.random.default_rng(n_chans).uniform(0, 0.6, (1, 3 * n_chans))
    (found,) = agate_expectations(inputs)
    np.testing.assert_allclose(
        found, agate(inputs[0], lambda: [qml.expval(qml.Z(i)) for i in range(2 * n_chans + 1)]), atol=2e-5
    )
    a, b, _ = inputs.reshape(-1, 3)[::-2].T
    assert found[-1] == pytest.approx(np.prod(np.sin(a) ** 2 + np.cos(a) ** 2 * np.cos(2 * b)), abs=2e-5)
    assert agate_circuit(n_chans).n_qubits == 2 * n_chans + 1


def test_template_fidelities_are_those_of_the_whole_coupled_circuit():
    X = np.random.default_rng(0).uniform(0, 1, (3, 9))
    states = np.array([agate(row, qml.state) for row in X])
    found = AGateTemplates().fit(X[:2], np.array([0, 1])).log_fidelities(X)
    np.testing.assert_allclose(np.exp(found), abs(states.conj() @ states[:2].T) ** 2, atol=1e-10)


def test_too_many_channels_for_the_agate_are_explained():
    with pytest.raises(InputError, match="data.channels"):
        features.AGate().transform(noise(1, 19, 64))
