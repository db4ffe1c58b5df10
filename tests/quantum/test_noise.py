"""Noise against default.mixed, and gradients from shots against PennyLane's."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qeegnet import plain_torch
from qeegnet.quantum import CircuitLayer, QuantumLayer
from qeegnet.quantum.circuit import Angle, Circuit, Gate
from qeegnet.quantum.description import Description, Measurement
from qeegnet.quantum.formulas import Formulas
from qeegnet.quantum.qcnn import qcnn
from tests.quantum.test_torch_layer import values_and_gradients

RATES = st.sampled_from([0, 0.03, 0.75, 1])


@st.composite
def descriptions(draw, most_qubits):
    """With runs of gates on one pair of wires, which become matrices, and observables in any basis."""
    n, is_real = draw(st.integers(2, most_qubits)), draw(st.booleans())
    names = ["RY", "CNOT", "CRY", "RZY"] + ([] if is_real else ["RX", "RZ", "H", "CZ", "CRZ", "RXX", "RYY"])
    angles = st.builds(
        Angle, st.sampled_from(["weight"] * 4 + ["input", "pi"]), st.just(0), st.sampled_from([1, -0.5, 0.3])
    )
    gates = [Gate("RY", (wire,), Angle("input", wire % 3)) for wire in range(n)]
    for _ in range(draw(st.integers(1, n + 1))):
        pair = draw(st.permutations(range(n)))[:2]
        for name in draw(st.lists(st.sampled_from(names), min_size=3, max_size=9)):
            wires, angle = (
                tuple(draw(st.permutations(pair)))[: 1 if len(name) < 3 and name != "CZ" else 2],
                draw(angles),
            )
            angle = angle._replace(slot=0 if angle.source == "pi" else draw(st.integers(0, 2)))
            gates.append(Gate(name, wires, angle) if "R" in name else Gate(name, wires))
    gates.append(Gate("RY", (0,), Angle("weight")))
    words = st.dictionaries(st.integers(0, n - 1), st.sampled_from("XYZ"), min_size=1)
    measurements = [
        Measurement("".join(word.values()), tuple(word)) for word in draw(st.lists(words, min_size=1, max_size=3))
    ]
    measurements += [Measurement("", (1, 0))] * draw(st.sampled_from([0, 0, 1]))
    readout = Formulas.passing(3, 3 + sum(one.width for one in measurements), 3)
    circuit = Circuit(n, tuple(gates), ((0,),))
    return Description("drawn", {"weight": (3,)}, Formulas.passing(0, 3, 3), circuit, tuple(measurements), readout)


def assert_as_on(backend, description, n_rows, **options):
    ours, theirs = (
        CircuitLayer(description, **options).double(),
        CircuitLayer(description, **options | backend).double(),
    )
    theirs.load_state_dict(ours.state_dict())
    x = torch.randn(n_rows, description.n_inputs, dtype=torch.float64)
    expected = values_and_gradients(theirs, x)
    torch.testing.assert_close(values_and_gradients(ours, x), expected, atol=1e-5, rtol=1e-6)
    with plain_torch():
        torch.testing.assert_close(values_and_gradients(ours, x), expected, atol=1e-5, rtol=1e-6)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(descriptions(9), st.sampled_from([1, 19]))
def test_blocks_and_bases_have_the_values_and_gradients_of_default_qubit(description, n_rows):
    assert_as_on({"backend": "default.qubit"}, description, n_rows)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(descriptions(4), st.sampled_from([1, 19]), RATES, st.none() | RATES, RATES, RATES)
def test_noise_has_the_values_and_gradients_of_default_mixed(description, n_rows, one, two, damping, dephasing):
    rates = {
        "depolarising": one or 0.01,
        "two_qubit_depolarising": two,
        "damping": damping / 2,
        "dephasing": dephasing / 2,
    }
    assert_as_on({"backend": "default.mixed"}, description, n_rows, readout_error=0.02, **rates)


@pytest.mark.parametrize("noise", [{}, {"damping": 0.1}])
def test_exact_parameter_shift_is_the_derivative_also_of_controlled_rotations(noise):
    assert_as_on({"gradient": "auto"}, qcnn(4, 1), 3, gradient="parameter_shift", **noise)


@pytest.mark.parametrize("gradient", ["parameter_shift", "spsa"])
def test_sampled_gradients_have_the_mean_and_variance_of_pennylanes(gradient):
    """Equal rows give independent draws of the inputs' gradient, but for SPSA's direction, which a batch shares."""
    torch.manual_seed(0)
    layers = [QuantumLayer(2, 1, backend, gradient=gradient, shots=16) for backend in ("auto", "default.qubit")]
    layers[1].load_state_dict(layers[0].state_dict())
    n_batches = 100 if gradient == "spsa" else 1

    def draws(layer):
        x = torch.tensor([[0.4, 1.3]]).repeat(400 // n_batches, 1).requires_grad_()
        return torch.cat([torch.autograd.grad(layer(x)[:, 0].sum(), x)[0] for _ in range(n_batches)])

    ours, theirs = map(draws, layers)
    assert (
        (ours.mean(0) - theirs.mean(0)).abs() < 4 * theirs.std(0) * (2 / (100 if n_batches > 1 else 400)) ** 0.5
    ).all()
    assert theirs.var(0).max() > 0.01 and ((ours.var(0) / theirs.var(0)).log().abs() < 0.45).all()


def test_a_shallow_noisy_circuit_needs_few_of_its_strings():
    from qeegnet.quantum import noise

    layer = QuantumLayer(10, depolarising=0.02)
    assert len(noise.noisy(layer.engine.whole, (), layer.settings.noise, 10, 20).sums.parents) < 4**10 / 20


def test_gates_and_wires_that_no_measurement_sees_are_left_out():
    from qeegnet.quantum.plan import visible

    seen = [Gate("RY", (2,), Angle("input")), Gate("RX", (2,), Angle("weight"))]
    gates = (
        seen[0],
        Gate("RY", (0,), Angle("input")),
        Gate("CNOT", (0, 1)),
        seen[1],
        Gate("CNOT", (2, 1)),
        Gate("RZ", (2,)),
    )
    assert visible(Circuit(3, gates, ((2,),))) == Circuit(1, tuple(gate._replace(wires=(0,)) for gate in seen), ((0,),))
