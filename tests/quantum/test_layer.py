import copy
import math
import pickle

import pennylane as qml
import pytest
import torch

from qeegnet import InputError
from qeegnet.quantum import QuantumLayer


def paper_circuit(inputs, weights):
    """Written from the paper, one sample at a time."""
    n = len(inputs)

    @qml.qnode(qml.device("default.qubit", wires=n), interface="torch")
    def circuit():
        for i in range(n):
            qml.RY(inputs[i], i)
        for layer in weights:
            for i in range(n if n > 1 else 0):
                qml.CNOT([i, (i + 1) % n])
            for i in range(n):
                qml.RY(layer[i], i)
        return [qml.expval(qml.Z(i)) for i in range(n)]

    return torch.stack(list(circuit()))


def assert_equals_paper(layer, n_samples, tolerance):
    inputs = (3 * torch.randn(n_samples, layer.weight.shape[1], dtype=layer.weight.dtype)).requires_grad_()
    ours = layer(inputs)
    theirs = torch.stack([paper_circuit(row, layer.weight.double()) for row in inputs.double()]).to(ours.dtype)
    direction = torch.randn_like(ours)
    results = [(out, *torch.autograd.grad(out, [inputs, layer.weight], direction)) for out in (ours, theirs)]
    torch.testing.assert_close(*results, atol=tolerance, rtol=0)


@pytest.mark.parametrize("n_qubits", range(1, 11))
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_values_and_both_gradients_equal_pennylane(n_qubits, backend, dtype, tolerance):
    assert_equals_paper(QuantumLayer(n_qubits, 3, backend).to(dtype), 2, tolerance)


@pytest.mark.parametrize("backend", ["default.qubit", "lightning.qubit"])
def test_a_pennylane_backend_runs_the_same_circuit_also_when_batch_equals_qubits(backend):
    assert_equals_paper(QuantumLayer(3, 2, backend), 3, 1e-5)


@pytest.mark.parametrize("backend", ["auto", "torch", "default.qubit", "lightning.qubit"])
def test_a_used_layer_can_be_copied_pickled_and_given_new_weights(backend):
    layer, inputs = QuantumLayer(1, 1, backend), torch.randn(2, 5, 1)
    layer(inputs).sum().backward()
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        twin.load_state_dict({"weight": torch.tensor([[0.5]])}, assign=True)
        torch.testing.assert_close(twin(inputs), torch.cos(inputs + 0.5))


def test_the_only_parameter_is_uniform_over_a_full_turn():
    layer = QuantumLayer(5, 200)
    assert {name: value.shape for name, value in layer.state_dict().items()} == {"weight": (200, 5)}
    assert 0 <= layer.weight.min() < 0.1 and 2 * math.pi - 0.1 < layer.weight.max() < 2 * math.pi


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("shape", [(4,), (0, 4), (2, 3, 4)])
def test_leading_axes_are_kept(backend, shape):
    assert QuantumLayer(backend=backend)(torch.randn(shape)).shape == shape


def test_a_wrong_input_width_is_refused_not_reshaped():
    with pytest.raises(ValueError, match="takes 4 inputs"):
        QuantumLayer()(torch.randn(4, 8))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_qubits": 48}, "48 qubits would need"),
        ({"n_qubits": 0}, "n_qubits"),
        ({"backend": "default.qbit"}, '"default.qubit"'),
    ],
)
def test_impossible_layers_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        QuantumLayer(**options)
