"""Every circuit of any network is found, and controls and execution reach them all."""

import copy
import pickle

import pennylane as qml
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from qeegnet import InputError
from qeegnet.models import QuantumAttention, QuantumConv1d, QuantumLSTM
from qeegnet.quantum import CircuitLayer, QuantumLayer, TorchLayer, find_circuits, with_control, with_execution
from qeegnet.quantum.analysis import of_trained
from qeegnet.quantum.copying import copied
from qeegnet.quantum.engine import Engine
from qeegnet.quantum.finding import survey

WIDTH = 3


def gates(inputs, weights):
    qml.AngleEmbedding(inputs, range(WIDTH), "Y")
    qml.BasicEntanglerLayers(weights, range(WIDTH), qml.RY)


def expectations(inputs, weights):
    gates(inputs, weights)
    return [qml.expval(qml.Z(wire)) for wire in range(WIDTH)]


def node(function=expectations, **options):
    return qml.QNode(function, qml.device("default.qubit", wires=WIDTH), **options)


def pennylanes(function=expectations, **options):
    return qml.qnn.TorchLayer(node(function, **options), {"weights": (1, WIDTH)})


class OnTokens(nn.Module):
    """A layer for sequences, as one from rows to rows."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        output = self.layer(torch.stack([x, x.flip(-1)], -1 if isinstance(self.layer, QuantumConv1d) else 1))
        return output[0].mean(1) if isinstance(output, tuple) else output.mean(-1)


class Residual(nn.Module):
    def __init__(self, *inner):
        super().__init__()
        self.inner = nn.ModuleDict({"part": nn.Sequential(*inner)})

    def forward(self, x):
        return x + self.inner["part"](x)


KINDS = {
    "built in": lambda: QuantumLayer(WIDTH, 1, scale_inputs=True, readout="observable"),
    "wider": lambda: nn.Sequential(QuantumLayer(WIDTH, 1, readout="probabilities"), nn.Linear(8, WIDTH)),
    "function": lambda: CircuitLayer(expectations, {"weights": (1, WIDTH)}, WIDTH),
    "PennyLane's": pennylanes,
    "drop-in": lambda: TorchLayer(node(), {"weights": (1, WIDTH)}),
    "convolution": lambda: OnTokens(QuantumConv1d(WIDTH, WIDTH, 1)),
    "LSTM": lambda: OnTokens(QuantumLSTM(WIDTH, WIDTH, batch_first=True)),
    "attention": lambda: OnTokens(QuantumAttention(WIDTH, batch_first=True)),
}
PLANS = st.lists(
    st.tuples(st.sampled_from(sorted(KINDS)), st.sampled_from(["plain", "nested", "shared"])), min_size=1, max_size=3
)
NOISE = [{"shots": 7}, {"depolarising": 0.2}, {"damping": 0.2}, {"readout_error": 0.2}]
X = torch.randn(5, WIDTH, generator=torch.Generator().manual_seed(0))


def network_of(plan):
    torch.manual_seed(0)
    places = {"plain": lambda part: [part], "nested": lambda part: [Residual(Residual(part))]}
    places["shared"] = lambda part: [part, Residual(nn.Linear(WIDTH, WIDTH), part)]
    return nn.Sequential(*(module for kind, place in plan for module in places[place](KINDS[kind]())))


@settings(max_examples=12, derandomize=True, deadline=None)
@given(PLANS, st.sampled_from(NOISE))
def test_controls_and_execution_reach_every_circuit_in_a_random_network(plan, noise):
    network = network_of(plan)
    before, names = copy.deepcopy(network.state_dict()), list(find_circuits(network))
    assert len(names) == sum({"LSTM": 4, "attention": 3}.get(kind, 1) for kind, _ in plan)

    for control in ("classical", "no_circuit"):
        replaced = with_control(network, control)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Engine, "forward", None), patch.setattr(qml.QNode, "__call__", None)
            assert replaced(X).shape == X.shape and not find_circuits(replaced)

    frozen = with_control(nn.Sequential(network, nn.Linear(WIDTH, 1)), "frozen")
    frozen(X).sum().backward()
    torch.optim.SGD(frozen.parameters(), 1).step()
    for name, layer in find_circuits(frozen[0]).items():
        assert all(torch.equal(value, before[f"{name}.{key}"]) for key, value in layer.named_parameters())

    noisy = with_execution(network, **noise)
    for name, layer in find_circuits(network).items():
        assert (noisy.get_submodule(name)(X) - layer(X)).abs().max() > 1e-3
    assert noisy.state_dict().keys() == before.keys() and list(find_circuits(network)) == names
    assert all(torch.equal(value, before[key]) for key, value in network.state_dict().items())


RETURNS = {
    "list": lambda: [qml.expval(qml.Z(0)), qml.expval(qml.X(2))],
    "tuple": lambda: (qml.expval(qml.Z(0)), qml.expval(qml.Z(1))),
    "scalar": lambda: qml.expval(qml.Z(1)),
    "probabilities": lambda: qml.probs([0, 2]),
}


@pytest.mark.parametrize("returns", RETURNS)
def test_an_adopted_torch_layer_gives_pennylanes_outputs_and_its_controls_their_shape(returns):
    def circuit(inputs, weights):
        gates(inputs, weights)
        return RETURNS[returns]()

    layer = pennylanes(circuit)
    ours, classical = with_execution(layer, backend="torch"), with_control(layer, "classical")
    for x in (X, X[0], X.repeat(2, 1, 1)):
        torch.testing.assert_close(ours(x), layer(x), atol=1e-5, rtol=0)
        assert classical(x).shape == layer(x).shape
    gradients = [torch.autograd.grad(one(X).square().sum(), one.weights)[0] for one in (ours, layer)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)
    assert type(layer) is qml.qnn.TorchLayer


def test_noise_in_a_torch_layer_is_that_of_pennylanes_channels():
    def circuit(inputs, weights):
        qml.RY(inputs[..., 0] + weights[0, 0], 0)
        return [qml.expval(qml.Z(0))]

    layer = pennylanes(circuit)
    torch.testing.assert_close(with_execution(layer, depolarising=0.3)(X), (1 - 0.4) * layer(X), atol=1e-5, rtol=0)


def test_an_adopted_layer_follows_the_variables_that_its_qnode_reads():
    factor = [1.0]
    layer = pennylanes(lambda inputs, weights: expectations(factor[0] * inputs, weights))
    ours = copied(layer)
    ours(X)
    factor[0] = 2.0
    torch.testing.assert_close(ours(X), layer(X), atol=1e-5, rtol=0)


def test_a_width_that_was_guessed_wrongly_is_an_error_and_an_example_mends_it():
    network = nn.Sequential(nn.Linear(WIDTH, 2), pennylanes())
    with pytest.raises(InputError, match="`example`"):
        with_control(network, "no_circuit")(X)
    assert with_control(network, "no_circuit", example=X)[1].module.weight.shape == (WIDTH, 2)


@pytest.mark.parametrize("kind", ["built in", "function", "PennyLane's"])
def test_without_entanglement_each_output_follows_one_input(kind):
    jacobian = torch.autograd.functional.jacobian(with_control(KINDS[kind](), "no_entanglement"), X[0])
    assert torch.allclose(jacobian, jacobian.diag().diag(), atol=1e-6) and jacobian.diag().abs().min() > 1e-4


def test_a_shared_circuit_has_one_control_and_its_rows_add_up():
    network = network_of([("built in", "shared")])
    replaced = with_control(network, "classical")
    assert replaced[0] is replaced[1].inner["part"][1] and survey(network, X).rows == {"0": 2}
    assert pickle.loads(pickle.dumps(replaced))(X).equal(replaced(X))


def test_a_control_can_be_limited_by_name():
    network = nn.ModuleDict({"a": KINDS["attention"](), "b": QuantumLayer()})
    assert list(find_circuits(with_control(network, "no_circuit", ["key", "b"]))) == [
        "a.layer.query.circuit",
        "a.layer.value.circuit",
    ]
    with pytest.raises(InputError, match='No circuit is called "c"'):
        with_control(network, "frozen", ["c"])


class Hiding(nn.Module):
    def __init__(self, hidden):
        super().__init__()
        self.seen, self.hidden = QuantumLayer(WIDTH), hidden

    def forward(self, x):
        if isinstance(self.hidden, qml.QNode):
            return torch.stack(self.hidden(self.seen(x), torch.ones(1, WIDTH)), 1)
        return (self.hidden[0] if isinstance(self.hidden, list) else self.hidden)(self.seen(x))


class Doubling(qml.qnn.TorchLayer):
    def forward(self, inputs):
        return super().forward(2 * inputs)


def state(inputs, weights):
    gates(inputs, weights)
    return qml.state()


HIDDEN = {
    "Wrap it in PennyLane's TorchLayer": node,
    "nn.ModuleList": lambda: [QuantumLayer(WIDTH)],
    "methods of its own": lambda: Doubling(node(), {"weights": (1, WIDTH)}),
    "states or samples": lambda: pennylanes(state),
}


@pytest.mark.parametrize("example", [None, X], ids=["by attributes", "by a dry run"])
@pytest.mark.parametrize("remedy", HIDDEN)
def test_a_circuit_that_cannot_be_reached_is_refused_with_the_remedy(remedy, example):
    network = Hiding(HIDDEN[remedy]())
    with pytest.raises(InputError, match=remedy):
        with_control(network, "no_circuit", example=example)
    with pytest.raises(InputError, match=remedy):
        with_execution(network, shots=5, example=example)


@pytest.mark.parametrize(
    ("network", "changes", "reason"),
    [
        (lambda: nn.Linear(2, 2), {"shots": 5}, "holds no circuit"),
        (lambda: pennylanes(shots=10), {"depolarising": 0.1}, "need a compiled circuit"),
        (lambda: pennylanes(shots=10), {"shots": None}, "shots of its own"),
        (QuantumLayer, {"n_qubits": 5}, "does not say how"),
        (QuantumLayer, {"gradient": "adjoint", "backend": "torch"}, "does not run on plain torch"),
    ],
)
def test_a_setting_that_would_have_no_effect_is_refused(network, changes, reason):
    with pytest.raises(InputError, match=reason):
        with_execution(network(), **changes)


def test_the_findings_on_a_trained_circuit_have_their_closed_forms():
    """RY(x) and a CNOT give cos(x/2)|00> + sin(x/2)|11>, whose Meyer-Wallach measure is sin(x)^2."""
    layer = QuantumLayer(2, 1, entanglement="linear")
    rows = torch.linspace(-torch.pi, torch.pi, 500)[:, None] * torch.tensor([1.0, 0])
    examples = rows, rows[:, :1].cos().repeat(1, 2)
    found, _ = of_trained(layer.engine.description, torch.zeros(2), examples, examples)
    assert found["entanglement"] == pytest.approx(0.5, abs=0.01) and found["surrogate_r2"] > 0.99
    assert found["linear_r2"] == pytest.approx(0, abs=0.01)
    assert found["input_angles"] == pytest.approx([-0.96 * torch.pi, 0.96 * torch.pi], abs=0.02)


class Closing(nn.Module):
    """Its QNode reads a parameter, and a lambda calls its layer, both through `self`."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(WIDTH))
        self.layer = pennylanes(lambda inputs, weights: expectations(inputs * self.scale, weights))
        self.run = lambda x: self.layer(x)

    def forward(self, x):
        return self.run(x)


def test_the_closures_of_a_copy_lead_to_the_copy():
    network = Closing()
    twin = with_execution(network, shots="exact")
    twin(X).sum().backward()
    assert twin.scale.grad.any() and network.scale.grad is None
    assert with_control(network, "no_circuit")(X).equal(X)


def test_frozen_also_fixes_the_weights_that_a_qnode_reads_from_outside():
    network = Closing()
    assert not any(weight.requires_grad for weight in with_control(network, "frozen").parameters())
    assert network.scale.requires_grad


def test_a_replaced_layer_never_runs_through_a_second_reference():
    network = Hiding([layer := QuantumLayer(WIDTH)])
    network.registered = layer
    with pytest.raises(InputError, match="second reference"):
        with_control(network, "classical", example=X)


def test_a_control_keeps_the_hooks_of_its_circuit():
    layer = QuantumLayer(WIDTH)
    layer.register_forward_hook(lambda layer, inputs, outputs: 10 * outputs)
    assert with_control(layer, "no_circuit")(X).equal(10 * X)
