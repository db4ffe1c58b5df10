"""TorchLayer and `accelerate` beside PennyLane, for circuits that read changing things or alter gradients."""

import random
import warnings
from collections import deque
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qeegnet import InputError, plain_torch
from qeegnet.quantum import CircuitLayer, TorchLayer, accelerate, with_control, with_execution
from tests.quantum.test_torch_layer import assert_compiled_alike, twins, values_and_gradients

X = torch.linspace(-1, 1, 6, dtype=torch.float64).reshape(3, 2)


def around(angle=lambda x: x, gates=lambda x: None):
    def circuit(inputs, w):
        qml.AngleEmbedding(angle(inputs), [0, 1], "Y")
        gates(inputs)
        qml.BasicEntanglerLayers(w, [0, 1])
        return [qml.expval(qml.Z(0)), qml.expval(qml.X(1))]

    return circuit


def pair(*parts, **options):
    return twins(around(*parts), {"w": (1, 2)}, wires=2, **options)


@dataclass(slots=True)
class Slots:
    value: float = 0.0


class Computed(torch.nn.Module):
    hidden = 0.0

    @property
    def current_epoch(self):
        return vars(self).get("hidden", 0.0)

    def method(self):
        return self.hidden


def changing_things():
    """By name: what a circuit reads, and how that is changed."""
    slots, module, queue, long, short = Slots(), Computed(), deque([0.0], 3), np.zeros(20_000), np.zeros(2)
    nested, tensor, space, cell = {"a": {"b": {"c": {"d": [0.0]}}}}, torch.zeros(()), SimpleNamespace(x=0.0), 0.0
    optimiser = torch.optim.SGD([torch.nn.Parameter(torch.zeros(()))], 0.0)
    scheduler = torch.optim.lr_scheduler.StepLR(optimiser, 1)

    def rebind(value):
        nonlocal cell
        cell = value

    def hide(value):
        module.hidden = value

    return {
        "slots": (lambda: slots.value, lambda value: setattr(slots, "value", value)),
        "property": (lambda: module.current_epoch, hide),
        "method": (lambda: module.method(), hide),
        "deque": (lambda: queue[-1], queue.append),
        "long array": (lambda: float(long[-1]), long.fill),
        "short array": (lambda: float(short[1]), short.fill),
        "nested": (lambda: nested["a"]["b"]["c"]["d"][0], lambda value: nested["a"]["b"]["c"].update(d=[value])),
        "tensor": (lambda: tensor, tensor.data.fill_),
        "getattr": (lambda: getattr(space, "x"[:1]), lambda value: setattr(space, "x", value)),
        "cell": (lambda: cell, rebind),
        "rate": (
            lambda: scheduler.optimizer.param_groups[0]["lr"],
            lambda value: optimiser.param_groups[0].update(lr=value),
        ),
    }


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from(list(changing_things())), min_size=2, max_size=2),
    st.lists(st.tuples(st.integers(0, 1), st.sampled_from([0.0, 0.5, 2.0])), min_size=2, max_size=3),
)
def test_a_circuit_that_reads_changing_things_is_never_different(names, changes):
    (as_angle, change_angle), (as_branch, change_branch) = map(changing_things().get, names)
    ours, theirs = pair(lambda x: x + as_angle(), lambda x: as_branch() > 1 and qml.H(0))
    for which, value in [(0, 0.0), *changes]:
        (change_angle, change_branch)[which](value)
        torch.testing.assert_close(values_and_gradients(ours, X), values_and_gradients(theirs, X))
        assert ours.mode != "pennylane"


@pytest.mark.parametrize("name", changing_things())
def test_a_compilation_is_reused_only_for_what_can_be_compared(name):
    read, change = changing_things()[name]
    ours, theirs = pair(lambda x: x + read())
    mode = "retaped" if name in ("property", "deque", "long array", "getattr", "rate") else "compiled"
    for _ in range(10):
        ours(X)
    change(0.7)
    assert_compiled_alike(ours, theirs, X, mode)


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.view_as(x)

    @staticmethod
    def backward(ctx, grad):
        return -grad


def hooked(x):
    x = 1 * x
    if x.requires_grad:
        x.register_hook(torch.neg)
    return x


@pytest.mark.parametrize("angle", [Reversal.apply, hooked])
def test_a_gradient_of_the_users_own_is_kept(angle):
    ours, theirs = pair(angle)
    assert_compiled_alike(ours, theirs, X, "retaped")
    head = CircuitLayer(theirs, n_inputs=2).double()
    torch.testing.assert_close(values_and_gradients(head, X), values_and_gradients(theirs, X))


def test_rare_random_gates_and_side_effects_happen_once_a_call():
    found = []
    for kind in range(2):
        draws, calls = random.Random(1), []
        layer = pair(lambda x: calls.append(1) or x, lambda x: draws.random() < 0.05 and qml.X(0))[kind]  # noqa: B023
        found.append((torch.stack([layer(X) for _ in range(30)]), len(calls)))
    torch.testing.assert_close(*found)
    assert len(found[0][0].unique(dim=0)) == 2


def test_a_branch_on_the_size_of_the_batch_is_followed():
    ours, theirs = pair(lambda x: x, lambda x: len(x) > 10 and qml.X(0))
    assert_compiled_alike(ours, theirs, X)
    assert_compiled_alike(ours, theirs, X.repeat(4, 1), "retaped")


@pytest.mark.parametrize(
    "angle", [torch.nan_to_num, lambda x: torch.where(x.isnan(), 0, x), lambda x: torch.where(x >= 0, x, 0), torch.relu]
)
def test_nan_goes_where_it_goes_in_torch(angle):
    ours, theirs = pair(angle)
    x = X.where(X < 1, torch.nan)
    torch.testing.assert_close(ours(x), theirs(x), equal_nan=True)


@pytest.mark.parametrize(
    "angle",
    [
        lambda x: x * (2 if x.dtype == torch.float32 else 1),
        lambda x: x + x.new_tensor(x),
        lambda x: x.clamp(0, 1),
        pytest.param(
            lambda x: torch.atan2(x, x.flip(-1)), marks=pytest.mark.skipif(torch.__version__ < "2.9", reason="NaN")
        ),
        lambda x: torch.nn.functional.softplus(x) + torch.nn.functional.elu(x),
        lambda x: x * x.max(-1, keepdim=True).values + x.min(-1, keepdim=True).values,
    ],
)
def test_precision_bounds_ties_and_overflow_are_as_in_torch(angle):
    ours, theirs = (layer.float() for layer in pair(angle))
    x = torch.tensor([[0.0, 0], [1, 1], [100, 0.5]])
    torch.testing.assert_close(values_and_gradients(ours, x), values_and_gradients(theirs, x), atol=5e-3, rtol=5e-3)


def test_a_tracker_counts_and_argnum_is_obeyed():
    ours, _ = pair()
    ours(X)
    with qml.Tracker(ours.qnode.device) as tracker, pytest.warns(UserWarning, match="Tracker"):
        ours(X)
    assert tracker.totals["executions"] == 3
    ours, theirs = pair(diff_method="parameter-shift", gradient_kwargs={"argnum": [0]})
    with pytest.warns(UserWarning, match="argnum"):
        torch.testing.assert_close(values_and_gradients(ours, X[0]), values_and_gradients(theirs, X[0]))


def test_an_assignment_to_qnode_weights_counts():
    layers, other = pair(), torch.ones(1, 2, dtype=torch.float64)
    for layer in layers:
        layer(X)
        layer.qnode_weights["w"] = other
    torch.testing.assert_close(*(layer(X) for layer in layers))


def test_a_vectorised_jacobian():
    ours, theirs = pair(torch.sin)
    jacobian = torch.autograd.functional.jacobian
    torch.testing.assert_close(jacobian(ours, X, vectorize=True), jacobian(theirs, X))


def test_gates_that_keep_changing_are_not_compiled_for_ever():
    depth = iter(range(100))
    ours, _ = pair(lambda x: x, lambda x: [qml.S(0) for _ in range(next(depth))])
    with pytest.warns(UserWarning, match="keep changing"):
        list(map(ours, [X] * 10))


def test_controls_and_noise_reach_a_layer_that_is_taped_at_every_call():
    queue = deque([0.0])
    layer, twin = (pair(angle, lambda x: qml.CZ([0, 1]))[1] for angle in (lambda x: x + queue[0], lambda x: x + 0.7))
    for rewrite in (lambda net: with_execution(net, damping=0.1), lambda net: with_control(net, "no_entanglement")):
        queue[0] = 0.0
        rewritten = rewrite(layer)
        rewritten(X)
        queue[0] = 0.7
        torch.testing.assert_close(rewritten(X), rewrite(twin)(X))
        assert not torch.allclose(rewritten(X), twin(X))


def test_one_line_puts_it_in_pennylanes_place(monkeypatch):
    _, theirs = pair()
    monkeypatch.setattr(qml.qnn, "TorchLayer", TorchLayer)
    assert_compiled_alike(*[qml.qnn.TorchLayer(theirs.qnode, {"w": (1, 2)}, {"w": theirs.w.data}), theirs], X)
    assert CircuitLayer(theirs).circuit


def assert_accelerated_alike(function, leaves, *arguments, device="default.qubit", wires=None, **keywords):
    node = qml.QNode(function, qml.device(device, wires=wires))

    def run(one):
        results = one(*arguments, **keywords)
        parts = torch.cat([part.flatten() for part in qml.pytrees.flatten(results)[0]])
        loss = (parts * torch.linspace(1, 2, len(parts)) * (1 + 2j)).real.sum()
        return type(results).__name__, results, torch.autograd.grad(loss, leaves, materialize_grads=True)

    fast, (kind, *expected) = accelerate(node), run(node)
    with warnings.catch_warnings(action="error"):
        found = run(fast)
        with plain_torch():
            torch.testing.assert_close(run(fast)[1:], expected, atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(found[1:], expected, atol=1e-5, rtol=1e-4)
    assert (found[0], fast.mode) == (kind, "retaped")


@pytest.mark.parametrize("batch", [(), (1,), (5,)])
def test_a_bare_qnode_takes_arguments_keywords_and_a_modules_weights(batch):
    module, x, y = (
        torch.nn.Linear(3, 2),
        torch.randn(*batch, 3, requires_grad=True),
        torch.randn((), requires_grad=True),
    )

    def circuit(x, y, *, wire, turn=0.3):
        qml.AngleEmbedding(module(x), ["a", wire])
        qml.CRY(y, [wire, "a"])
        qml.Rot(turn, module.bias[0], 1, wire)
        return qml.expval(qml.Y("a")), [qml.probs(wire), qml.var(qml.X(wire))], qml.probs()

    assert_accelerated_alike(circuit, [x, y, *module.parameters()], x, y, wire=7, turn=np.float64(0.4))


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("wires", [None, 5])
def test_complex_states_go_in_and_come_out_with_their_phase(batch, wires):
    start, angles = (
        torch.randn(*batch, 4, dtype=torch.complex128, requires_grad=True),
        torch.randn(3, 3).requires_grad_(),
    )

    def circuit(start, angles):
        qml.StatePrep(start / start.norm(dim=-1, keepdim=True), [2, 0])
        qml.H(1), qml.CRX(angles[0] if batch else angles[0, 0], [1, 0]), qml.CZ([0, 2]), qml.T(1), qml.Y(0)
        qml.PhaseShift(angles[1, 0], 2), qml.Toffoli([0, 1, 2]), qml.PauliRot(angles[2, 0], "XYZ", [0, 1, 2])
        return qml.state()

    assert_accelerated_alike(circuit, [start, angles], start, angles, wires=wires)


def test_a_hermitian_observable_may_be_trained():
    x, matrix = torch.randn(3, 2, requires_grad=True), torch.randn(4, 4, dtype=torch.complex128, requires_grad=True)

    def circuit(x):
        qml.AngleEmbedding(x, [0, 1]), qml.CNOT([0, 1])
        return [qml.expval(qml.Hermitian(matrix + matrix.mH, [1, 0])), qml.expval(qml.Z(0))]

    assert_accelerated_alike(circuit, [x, matrix], x)


def test_pennylanes_common_channels_are_compiled():
    def gates(x):
        qml.BitFlip(0.1, 0), qml.PhaseFlip(0.2, 1), qml.DepolarizingChannel(0.1, 0), qml.AmplitudeDamping(0.3, 1)
        qml.CNOT([0, 1]), qml.PhaseDamping(0.1, 0), qml.GeneralizedAmplitudeDamping(0.2, 0.3, 1), qml.H(0)
        qml.ResetError(0.1, 0.2, 0), qml.ThermalRelaxationError(0.1, 1.2, 1.1, 0.3, 1), qml.PauliError("Y", 0.1, 0)

    ours, theirs = pair(lambda x: x, gates, device="default.mixed")
    assert_compiled_alike(ours, theirs, X)
    heads = [
        CircuitLayer(theirs, n_inputs=2, backend=name, dephasing=0.1).double() for name in ("auto", "default.mixed")
    ]
    torch.testing.assert_close(*(values_and_gradients(head, X) for head in heads))
    with pytest.raises(InputError, match="cannot run the noise channels"):
        CircuitLayer(theirs, backend="lightning.qubit")
    with pytest.raises(qml.exceptions.DeviceError), pytest.warns(UserWarning, match="no noise channels"):
        pair(lambda x: x, gates)[0](X)
