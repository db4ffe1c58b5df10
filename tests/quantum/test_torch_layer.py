"""Our TorchLayer against PennyLane's."""

import copy
import math
import pickle
import re
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.stats import unitary_group
from torch.nn import functional

from qeegnet import plain_torch
from qeegnet.quantum import CircuitLayer, TorchLayer

WIRES = range(4)


def twins(function, shapes, device="default.qubit", wires=4, **options):
    node = function if isinstance(function, qml.QNode) else qml.QNode(function, qml.device(device, wires), **options)
    layers = []
    for kind in (TorchLayer, qml.qnn.TorchLayer):
        torch.manual_seed(0)
        layers.append(kind(node, shapes).double())
    return layers


def values_and_gradients(layer, inputs):
    outputs = layer(inputs := inputs.clone().requires_grad_())
    mix = torch.linspace(0.5, 2, outputs.numel()).reshape(outputs.shape)
    leaves = [inputs, *layer.parameters()]
    return outputs, *torch.autograd.grad((outputs * mix).sum(), leaves, materialize_grads=True)


def assert_compiled_alike(ours, theirs, inputs=None, mode="compiled"):
    inputs = torch.randn(3, 4, dtype=torch.float64) if inputs is None else inputs
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = values_and_gradients(theirs, inputs)
        warnings.filterwarnings("error", ".*runs on PennyLane")
        torch.testing.assert_close(values_and_gradients(ours, inputs), expected, atol=1e-6, rtol=1e-5)
        with plain_torch():
            torch.testing.assert_close(values_and_gradients(ours, inputs), expected, atol=1e-6, rtol=1e-5)
    assert ours.mode == mode, ours.reason


def all_z():
    return [qml.expval(qml.Z(wire)) for wire in WIRES]


def unitary(n):
    return unitary_group.rvs(2**n, random_state=n)


# Each takes a function that gives the next angle, the weights, and four wires in some order.
NAMED = (
    "X Y Z H S T SX CNOT CZ CY CH SWAP ISWAP SISWAP ECR CSWAP Toffoli CCZ RX RY RZ PhaseShift Rot U1 U2 U3 CRX CRY CRZ "
    "CRot ControlledPhaseShift CPhaseShift00 CPhaseShift10 IsingXX IsingYY IsingZZ PSWAP SingleExcitation "
    "SingleExcitationPlus DoubleExcitation OrbitalRotation"
)
GATES = {
    name: partial(
        lambda kind, a, w, q: kind(*(a() for _ in range(kind.num_params)), q[: kind.num_wires]), vars(qml)[name]
    )
    for name in NAMED.split()
}
GATES |= {
    "IsingXY": lambda a, w, q: qml.IsingXY(w[4], q[:2]),  # PennyLane cannot differentiate a batch of them
    "MultiRZ": lambda a, w, q: qml.MultiRZ(a(), q[:3]),
    "PauliRot": lambda a, w, q: qml.PauliRot(a(), "YXIY", q),
    "three Y": lambda a, w, q: qml.PauliRot(a(), "YYZY", q),
    "MultiControlledX": lambda a, w, q: qml.MultiControlledX(q, [0, 1, 0]),
    "adjoint": lambda a, w, q: qml.adjoint(qml.U3(a(), a(), a(), q[0])),
    "power": lambda a, w, q: qml.pow(qml.SWAP(q[:2]), 0.5),
    "open control": lambda a, w, q: qml.ctrl(qml.IsingYY(a(), q[:2]), q[2:], [0, 1]),
    "controlled phase": lambda a, w, q: qml.ctrl(qml.GlobalPhase(w[0]), q[:2]),
    "controlled template": lambda a, w, q: qml.ctrl(qml.BasicEntanglerLayers(w[:3].reshape(1, 3), q[:3]), q[3]),
    "adjoint template": lambda a, w, q: qml.adjoint(qml.StronglyEntanglingLayers(w[:6].reshape(1, 2, 3), q[:2])),
    "unitary 1": lambda a, w, q: qml.QubitUnitary(unitary(1), q[0]),
    "unitary 2": lambda a, w, q: qml.QubitUnitary(torch.tensor(unitary(2)), q[:2]),
    "unitary 3": lambda a, w, q: qml.QubitUnitary(unitary(3), q[:3]),
    "controlled unitary": lambda a, w, q: qml.ControlledQubitUnitary(unitary(2), q[:3]),
    "diagonal": lambda a, w, q: qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4) ** 2), q[:2]),
    "evolve": lambda a, w, q: qml.evolve(qml.X(q[0]) @ qml.Y(q[1]), w[1]),
    "product": lambda a, w, q: qml.RX(w[2], q[0]) @ qml.H(q[1]),
    "QFT": lambda a, w, q: qml.QFT(q[:3]),
    "Permute": lambda a, w, q: qml.Permute(q[::-1], q),
    "Grover": lambda a, w, q: qml.GroverOperator(q[:3]),
    "AngleEmbedding": lambda a, w, q: qml.AngleEmbedding(w[:4], q, "Z"),
    "IQPEmbedding": lambda a, w, q: qml.IQPEmbedding(w[:3], q[:3], 2),
    "QAOAEmbedding": lambda a, w, q: qml.QAOAEmbedding(w[:2], w[2:5].reshape(1, 3), q[:2]),
    "StronglyEntanglingLayers": lambda a, w, q: qml.StronglyEntanglingLayers(w.reshape(1, 4, 3), q),
    "SimplifiedTwoDesign": lambda a, w, q: qml.SimplifiedTwoDesign(w[:3], w[3:7].reshape(1, 2, 2), q[:3]),
    "RandomLayers": lambda a, w, q: qml.RandomLayers(w.reshape(2, 6), q),
    "ArbitraryUnitary": lambda a, w, q: qml.ArbitraryUnitary(w[:3], q[:1]),
    "ApproxTimeEvolution": lambda a, w, q: qml.ApproxTimeEvolution(
        qml.X(q[0]) + 0.5 * qml.Z(q[0]) @ qml.Z(q[1]), w[3], 2
    ),
    "Barrier": lambda a, w, q: qml.Barrier(q),
}
MEASUREMENTS = {
    "z": lambda q: qml.expval(qml.Z(q[0])),
    "product": lambda q: qml.expval(qml.X(q[0]) @ qml.Y(q[1]) @ qml.Z(q[3])),
    "sum": lambda q: qml.expval(0.5 * qml.X(q[0]) - qml.Z(q[0]) @ qml.Y(q[2]) + 2 * qml.I(q[1])),
    "hermitian": lambda q: qml.expval(qml.Hermitian(unitary(2) + unitary(2).conj().T, q[:2])),
    "projector": lambda q: qml.expval(qml.Projector([1, 0], q[:2])),
    "hadamard": lambda q: qml.expval(qml.H(q[0])),
    "variance": lambda q: qml.var(qml.Y(q[1]) + qml.Z(q[1]) @ qml.X(q[2])),
    "some probabilities": lambda q: qml.probs(q[:3]),
    "all probabilities": lambda q: qml.probs(),
}
OPENINGS = {
    "angles": lambda x: qml.AngleEmbedding(x, WIRES, "Y"),
    "iqp": lambda x: qml.IQPEmbedding(x, WIRES),
    "amplitudes": lambda x: qml.AmplitudeEmbedding(x, [2, 0], normalize=True),
    "padded": lambda x: qml.AmplitudeEmbedding(x, WIRES, pad_with=0.3),
    "basis state": lambda x: [qml.BasisState(np.array([1, 0, 1]), [0, 1, 3]), qml.RX(x[..., 0], 1)],
    "fixed state": lambda x: [qml.StatePrep(unitary(2)[0], [1, 2]), qml.RX(x[..., 0], 1)],
}


def random_circuit(opening, gates, measurements, seed):
    def circuit(inputs, w):
        rng = np.random.default_rng(seed)

        def angle():
            x, weight = inputs[..., rng.integers(4)], w[rng.integers(12)]
            return [
                x,
                weight,
                torch.tensor(rng.normal(), dtype=w.dtype),
                weight * x + w[0],
                torch.atan(x) * inputs[..., 0],
                -2 * weight,
            ][rng.integers(6)]

        OPENINGS[opening](inputs)
        for wire in WIRES:
            qml.Rot(*rng.normal(size=3), wire)
        for name in gates:
            GATES[name](angle, w, rng.permutation(4).tolist())
        for wire in WIRES:
            qml.RX(w[wire], wire)
        return [MEASUREMENTS[name](rng.permutation(4).tolist()) for name in measurements]

    return circuit


@settings(max_examples=20, deadline=None, derandomize=True, phases=[Phase.generate])
@given(
    st.sampled_from(list(OPENINGS)),
    st.lists(st.sampled_from(list(GATES)), max_size=6),
    st.lists(st.sampled_from(list(MEASUREMENTS)), min_size=1, max_size=2),
    st.integers(0, 2**16),
)
def test_random_circuits_have_the_values_and_gradients_of_default_qubit(opening, gates, measurements, seed):
    assert_compiled_alike(*twins(random_circuit(opening, gates, measurements, seed), {"w": 12}), mode="retaped")


@pytest.mark.parametrize("first", range(9))
def test_every_gate_opening_and_measurement_is_compiled(first):
    circuit = random_circuit(list(OPENINGS)[first % 6], list(GATES)[first::9], [list(MEASUREMENTS)[first]], first)
    ours, theirs = twins(circuit, {"w": 12})
    assert_compiled_alike(ours, theirs, mode="retaped")
    once, x = CircuitLayer(theirs, n_inputs=4).double(), torch.randn(3, 4, dtype=torch.float64)
    assert once.circuit
    torch.testing.assert_close(values_and_gradients(once, x), values_and_gradients(theirs, x), atol=1e-5, rtol=1e-5)


def test_states_on_separate_wires_are_joined():
    """PennyLane itself cannot differentiate them."""

    def apart(inputs):
        qml.AmplitudeEmbedding(inputs[..., :2], [1], normalize=True)
        qml.AmplitudeEmbedding(inputs[..., 2:], [0], normalize=True)
        qml.H(0)
        return qml.probs([0, 1])

    def joined(inputs):
        qml.AmplitudeEmbedding((inputs[:, 2:, None] * inputs[:, None, :2]).flatten(1), [0, 1], normalize=True)
        qml.H(0)
        return qml.probs([0, 1])

    assert_compiled_alike(twins(apart, {})[0], twins(joined, {})[1])


def in_place(x, w):
    angles = torch.zeros_like(x)
    angles[..., 1:] = x[..., :-1] * w[0, 1:]
    angles[..., 0] += w[1, 1]
    return angles.mul_(2).add_(1)


FORMULAS = {
    "trigonometry": lambda x, w: x.sin() * w[0].cos() + torch.tan(x / 4) - torch.atan2(x, w[1]) + x.tanh().asin(),
    "powers": lambda x, w: (x**2 + 1).log() + (x.abs() + 1) ** w[0].sigmoid() + (x * x + 1).rsqrt() + 2**x / w[1],
    "pieces": lambda x, w: x.relu() + x.clamp(-0.5, 0.5) + torch.where(x > 0, w[0], x) + torch.maximum(x, w[1] - 3),
    "rounding": lambda x, w: x % 0.7 + x.floor() * w[0] + x.sign() + (x >= 0.2).double() + x.sigmoid().acos(),
    "activations": lambda x, w: functional.gelu(x) + functional.elu(x) + functional.softplus(x) + functional.silu(x),
    "softmax": lambda x, w: (x * w[0]).softmax(-1) + x.log_softmax(-1) + x.logsumexp(-1, keepdim=True),
    "norms": lambda x, w: functional.normalize(x, dim=-1) + functional.layer_norm(x, [4], w[0], w[1]),
    "statistics": lambda x, w: (x - x.mean(-1, True)) / x.std(-1, keepdim=True) + x.max(-1, True).values * w.min(),
    "matrices": lambda x, w: x @ w + functional.linear(x, w, w[0]) + (x @ w[0])[..., None],
    "einsum": lambda x, w: torch.einsum("...i,ij,...j->...j", x, w, x) + x.prod(-1, True) + x.cumsum(-1),
    "moves": lambda x, w: (
        x.roll(1, -1) + x.flip(-1) * x[..., [0, 0, 3, 1]] + functional.pad(x[..., :3], (1, 0), value=2)
    ),
    "joins": lambda x, w: (
        torch.cat([x[..., :2], torch.stack([x[..., 0] * x[..., 3], x.sum(-1)], -1)], -1) + w.T.triu()[0]
    ),
    "PennyLane's own": lambda x, w: qml.math.arctan(x) + qml.math.dot(w[0], w[1]) * (math.pi - x),
    "in place": in_place,
    "far out and at zero": lambda x, w: (1e7 * x).asinh() + x.relu().sinc() + (x - x.floor() - x % 1).sinc(),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_angles_may_be_any_function_of_inputs_and_weights(formula):
    function = FORMULAS[formula]

    def circuit(inputs, w):
        qml.AngleEmbedding(function(inputs, w), WIRES)
        return all_z()

    assert_compiled_alike(*twins(circuit, {"w": (4, 4)}))


def body(inputs, w):
    qml.AngleEmbedding(inputs, WIRES)
    qml.BasicEntanglerLayers(w, WIRES)


RETURNS = {
    "one value": lambda w: qml.expval(qml.Z(0)),
    "a list of one": lambda w: [qml.expval(qml.Z(0))],
    "a tuple of one": lambda w: (qml.probs([1]),),
    "a tuple": lambda w: tuple(all_z()),
    "a tuple of lists": lambda w: (all_z()[:2], [qml.probs([2])]),
    "probabilities": lambda w: qml.probs([3, 1]),
    "trained coefficients": lambda w: qml.expval(qml.Hamiltonian(w[0, :2], [qml.Z(0), qml.Y(1)])),
}


@pytest.mark.parametrize("returned", RETURNS)
def test_outputs_are_arranged_as_pennylane_arranges_them(returned):
    def circuit(inputs, w):
        body(inputs, w)
        if returned == "a tuple of lists":
            return [qml.expval(qml.Z(0)), qml.expval(qml.X(1))], [qml.probs([2])]
        return RETURNS[returned](w)

    ours, theirs = twins(circuit, {"w": (1, 4)})
    for shape in [(4,), (4, 4), (2, 3, 4)]:
        assert_compiled_alike(ours, theirs, torch.randn(shape, dtype=torch.float64))


def several(inputs, scale, conv, pool):
    qml.AngleEmbedding(scale * inputs, list("abcd"))
    qml.IsingXY(conv[0, 1], ["a", "b"])
    qml.cond(qml.measure("a"), qml.U3)(*pool, "b")
    qml.CRX(conv[1, 0], ["b", "d"])
    return [qml.expval(qml.Y("b")), qml.expval(qml.Z("d"))]


SEVERAL = {"scale": 1, "conv": (2, 2), "pool": 3}


@pytest.mark.parametrize(
    "start",
    [None, torch.nn.init.normal_, {"scale": torch.tensor(1.0), "conv": torch.nn.init.eye_, "pool": torch.ones(3)}],
)
def test_it_has_pennylanes_parameters_and_loads_its_state(start):
    node, layers = qml.QNode(several, qml.device("default.qubit")), []
    for kind in (TorchLayer, qml.qnn.TorchLayer):
        torch.manual_seed(0)
        layers.append((layer := kind(node, SEVERAL, copy.deepcopy(start)), layer(torch.ones(2, 4)), torch.rand(1)))
    (ours, *found), (theirs, *expected) = layers
    torch.testing.assert_close([ours.state_dict(), *found], [theirs.state_dict(), *expected])
    assert isinstance(ours, qml.qnn.TorchLayer) and "U3" in qml.draw(ours)(torch.ones(4))

    theirs = qml.qnn.TorchLayer(node, SEVERAL)
    ours.load_state_dict(theirs.state_dict(), assign=True)
    for layer in (ours, copy.deepcopy(ours), pickle.loads(pickle.dumps(ours))):
        assert_compiled_alike(layer.double(), theirs.double())


def test_it_has_second_derivatives_and_works_inside_torchs_modes():
    def circuit(inputs, w):
        qml.AngleEmbedding(inputs * w[0], WIRES)
        qml.IsingXX(w[0, 1], [0, 1])
        return [qml.probs([0, 1]), qml.expval(qml.Y(2))]

    ours, theirs = twins(circuit, {"w": (1, 4)})
    x, found = torch.randn(2, 4, dtype=torch.float64), []
    with torch.inference_mode(), torch.autocast("cpu"):
        assert ours(x.float()).dtype == torch.float32
    for layer in (ours, theirs):
        (slope,) = torch.autograd.grad(layer(x.requires_grad_()).square().sum(), x, create_graph=True)
        found.append(torch.autograd.grad(slope.square().sum(), [x, layer.w]))
    torch.testing.assert_close(*found)
    fresh = twins(circuit, {"w": (1, 4)})[0]
    torch.testing.assert_close(torch.func.jacrev(fresh)(x), torch.autograd.functional.jacobian(theirs, x))
    torch.testing.assert_close(torch.export.export(copy.deepcopy(ours), (x,), strict=False).module()(x), theirs(x))


def branching(inputs, w):
    body(inputs, w)
    if inputs.max() > 50:  # which no random input reaches
        qml.X(0)
    return all_z()


def changed(change):
    def circuit(inputs, w):
        body(inputs, w)
        change(inputs, w)
        return all_z()

    return circuit


def node(function=None, device="default.qubit", **options):
    return qml.QNode(function or changed(lambda x, w: None), qml.device(device, wires=4), **options)


OUTSIDE = torch.nn.Parameter(torch.tensor(0.3))
GENERATOR = np.random.default_rng(0)
RETAPED = {
    r"depend on the data \(test_torch_layer.py, line \d+\)": lambda: node(branching),
    "depend on the data": lambda: node(changed(lambda x, w: qml.cond(x[0, 0] > 50, qml.X)(0))),
    "other samples": lambda: node(changed(lambda x, w: qml.RY(x.mean(), 0))),
    "stops a gradient": lambda: node(changed(lambda x, w: qml.RY(w[0, 0].detach(), 0))),
    "torch.no_grad": lambda: node(changed(lambda x, w: qml.RY(torch.no_grad()(torch.sin)(w[0, 0]), 0))),
    "OUTSIDE, a Parameter": lambda: node(changed(lambda x, w: qml.RY(OUTSIDE * x[..., 0], 0))),
    "torch's sort": lambda: node(changed(lambda x, w: qml.RY(x.sort().values[..., 0], 0))),
    "torch.rand": lambda: node(changed(lambda x, w: torch.rand(()) > 1 and qml.X(0))),
    "GENERATOR.random": lambda: node(changed(lambda x, w: GENERATOR.random() > 1 and qml.X(0))),
}


@pytest.mark.parametrize("reason", RETAPED)
def test_what_cannot_be_compiled_once_is_taped_at_every_call(reason):
    ours, theirs = twins(RETAPED[reason](), {"w": (1, 4)})
    x = torch.tensor([[60, 1, 2, 3], [0.1, 0.2, -1, 0.4]], dtype=torch.float64)
    for rows in (x, x[1:]):
        assert_compiled_alike(ours, theirs, rows, "retaped")
    assert re.search(reason, ours.reason)


NOT_COMPILED = {
    "more than a decay": lambda: node(changed(lambda x, w: qml.PauliError("XZ", 0.2, [0, 1])), "default.mixed"),
    "BitFlip depends on": lambda: node(changed(lambda x, w: qml.BitFlip(w[0, 0].sin() ** 2, 0)), "default.mixed"),
    "transform insert": lambda: qml.noise.insert(node(device="default.mixed"), qml.AmplitudeDamping, 0.2),
    "applied to its device": lambda: qml.QNode(
        node().func, qml.noise.insert(qml.device("default.mixed", wires=4), qml.BitFlip, 0.1)
    ),
    "Exp.* depends on": lambda: node(changed(lambda x, w: qml.exp(qml.Y(0), 1j * w[0, 0]))),
    "more than an exact": lambda: qml.QNode(
        node().func, type("Mine", (qml.devices.DefaultQubit,), {"__module__": __name__})(4)
    ),
    "QubitUnitary depends on": lambda: node(changed(lambda x, w: qml.SpecialUnitary(w[0, :3], 0))),
}


@pytest.mark.parametrize("reason", NOT_COMPILED)
def test_what_cannot_be_compiled_runs_as_written_with_one_note(reason):
    ours, theirs = twins(NOT_COMPILED[reason](), {"w": (1, 4)})
    x = torch.tensor([[60, 1, 2, 3], [0.1, 0.2, -1, 0.4]], dtype=torch.float64)
    with pytest.warns(UserWarning, match=reason) as notes:
        found = [values_and_gradients(ours, rows) for rows in (x, x[:1].float(), x[1:])]
    torch.testing.assert_close(found, [values_and_gradients(theirs, rows) for rows in (x, x[:1].float(), x[1:])])
    assert sum("runs on PennyLane" in str(note.message) for note in notes) == 1


def test_shots_are_kept_also_when_they_come_later():
    layer, x = TorchLayer(node(), {"w": (1, 4)}), torch.randn(5, 4)
    exact, layer.qnode = layer(x), qml.set_shots(layer.qnode, 10)
    with pytest.warns(UserWarning, match="10 shots"):
        measured = layer(x)
    torch.testing.assert_close(measured, (measured * 5).round() / 5)
    assert not torch.allclose(measured, exact, atol=0.01)


def test_a_variable_that_changes_is_followed():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("shift", torch.zeros(()))
            self.options = {"scale": 1}

        def circuit(self, inputs, w):
            body(inputs * self.options["scale"] + self.shift + (0.5 if self.training else 0), w)
            return all_z()

    model = Model()
    ours, theirs = twins(model.circuit, {"w": (1, 4)})
    for change in (int, model.eval, partial(model.shift.add_, 1), partial(model.options.update, scale=2)):
        change()
        assert_compiled_alike(ours, theirs)


def test_training_and_evaluation_may_take_turns_for_ever():
    model = torch.nn.Module()
    ours, theirs = twins(lambda inputs, w: (body(inputs * (1 + model.training), w), all_z())[1], {"w": (1, 4)})
    x = torch.randn(3, 4, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(12):
            model.train(not model.training)
            torch.testing.assert_close(ours(x), theirs(x))


def test_changes_that_the_circuit_does_not_name_itself_are_followed():
    class Options:
        factor = 1

    options, shift = Options(), torch.zeros(())
    frozen = torch.nn.Sequential(torch.nn.Linear(4, 4)).double().requires_grad_(False)

    def scaled(x, given):
        return x * given.factor

    def circuit(inputs, w):
        body(scaled(frozen(inputs), options) + shift, w)
        return all_z()

    ours, theirs = twins(circuit, {"w": (1, 4)})
    changes = [partial(setattr, Options, "factor", 2), partial(setattr, options, "factor", 3)]
    for change in (int, *changes, frozen[0].reset_parameters, partial(shift.data.add_, 1)):
        change()
        assert_compiled_alike(ours, theirs, mode="retaped")


def test_a_template_from_qiskit_and_mottonens_preparation_are_compiled():
    from qiskit.circuit.library import real_amplitudes

    ansatz = qml.from_qiskit(real_amplitudes(2, reps=1))

    def circuit(inputs, w):
        qml.MottonenStatePreparation(inputs, [0, 1])
        ansatz(w)
        return all_z()

    assert_compiled_alike(
        *twins(circuit, {"w": 4}), functional.normalize(torch.randn(3, 4, dtype=torch.float64)), "retaped"
    )


def test_what_pennylane_refuses_is_refused():
    ours, theirs = twins(lambda inputs: (qml.AmplitudeEmbedding(inputs, [0, 1]), qml.probs([0]))[1], {})
    x = functional.normalize(torch.randn(3, 4, dtype=torch.float64))
    assert_compiled_alike(ours, theirs, x)
    with pytest.raises(ValueError, match="norm 1.0"):
        ours(2 * x)
    with pytest.raises(ValueError, match="length 4"):
        ours(torch.ones(3, 5))


def test_a_wrong_translation_is_caught_before_it_is_used(monkeypatch):
    from qeegnet.quantum.importing import gates

    monkeypatch.setitem(gates._WORDS, "RX", "Z")
    ours, theirs = twins(node(), {"w": (1, 4)})
    with pytest.warns(UserWarning, match="gives other outputs"):
        torch.testing.assert_close(ours(x := torch.randn(2, 4)), theirs(x))


def test_without_torchs_dispatch_mode_it_runs_on_pennylane(monkeypatch):
    monkeypatch.setitem(sys.modules, "qeegnet.quantum.importing.tracing", None)
    ours, theirs = twins(node(), {"w": (1, 4)})
    with pytest.warns(UserWarning, match="TorchDispatchMode"):
        torch.testing.assert_close(ours(x := torch.randn(2, 4)), theirs(x))


def test_importing_it_loads_no_eeg_library():
    script = "import sys; from qeegnet.quantum import TorchLayer; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "pennylane" in loaded and not {"mne", "moabb", "lightning", "braindecode", "qeegnet.data"} & set(loaded)
