"""The layers with circuits inside, against torch's own and against PennyLane."""

import pennylane as qml
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from qeegnet.models import QuantumAttention, QuantumConv1d, QuantumLSTM
from qeegnet.quantum import CircuitLayer, find_circuits, with_control
from qeegnet.quantum.qasm import as_qasm
from qeegnet.quantum.qcnn import qcnn


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("options", [{}, {"stride": 3, "padding": 2}, {"dilation": 2, "padding": "same"}])
def test_a_quanvolution_sends_torchs_patches_through_its_circuit(options):
    layer, x = QuantumConv1d(2, 4, 2, **options), torch.randn(3, 2, 11)
    patches = F.conv1d(x, torch.eye(4).view(4, 2, 2), **options)
    torch.testing.assert_close(layer(x), layer.circuit(patches.mT).mT)
    torch.testing.assert_close(layer(x[0]), layer(x)[0])


def test_a_quanvolution_of_any_size_has_the_shape_of_a_convolution():
    x = torch.randn(3, 5, 20)
    assert QuantumConv1d(5, 12, 4, 2, 1, n_qubits=3)(x).shape == nn.Conv1d(5, 12, 4, 2, 1)(x).shape


@pytest.mark.parametrize("options", [{}, {"batch_first": True}, {"num_layers": 2, "bidirectional": True}])
def test_without_its_circuits_the_lstm_is_torchs(options):
    ours, theirs = with_control(QuantumLSTM(5, 3, **options), "no_circuit"), nn.LSTM(5, 3, **options)
    with torch.no_grad():
        for cell, (of_input, of_hidden, bias, other_bias) in zip(ours.cells, theirs.all_weights, strict=True):
            weight = torch.cat([gate.before.weight for gate in cell.values()])
            of_input[:], of_hidden[:], other_bias[:] = weight[:, :-3], weight[:, -3:], 0
            bias[:] = torch.cat([gate.before.bias for gate in cell.values()])
    x = torch.randn(4, 6, 5)
    first = theirs(x)[1]
    for arguments in ([x], [x[0]], [x, first]):
        torch.testing.assert_close(ours(*arguments), theirs(*arguments))


@pytest.mark.parametrize("batch_first", [False, True])
def test_without_its_circuits_the_attention_is_torchs(batch_first):
    ours = with_control(QuantumAttention(4, 2, batch_first=batch_first), "no_circuit")
    theirs = nn.MultiheadAttention(4, 2, batch_first=batch_first)
    with torch.no_grad():
        theirs.in_proj_weight[:] = torch.cat([part.before.weight for part in (ours.query, ours.key, ours.value)])
        theirs.in_proj_bias[:] = torch.cat([part.before.bias for part in (ours.query, ours.key, ours.value)])
    theirs.out_proj, tokens, mask = ours.out_proj, torch.randn(3, 5, 5, 4), torch.eye(5, dtype=torch.bool)
    for masks in ({}, {"key_padding_mask": mask}, {"attn_mask": mask}):
        torch.testing.assert_close(ours(*tokens, **masks), theirs(*tokens, **masks))


def test_each_gate_gets_the_users_circuit_with_weights_of_its_own():
    def circuit(inputs, weights):
        qml.AngleEmbedding(inputs, range(2))
        qml.CRY(weights[0], [0, 1])
        return qml.probs([0, 1])

    layer = QuantumLSTM(5, 3, circuit=circuit, weight_shapes={"weights": (1,)}, n_inputs=2)
    assert layer(torch.randn(2, 4, 5))[0].shape == (2, 4, 3)
    assert len({float(one.weight.detach()) for one in find_circuits(layer).values()}) == 4


def test_the_qcnn_is_that_of_hqtcn_with_measurements_in_its_pooling():
    layer, x = CircuitLayer(qcnn(4, 2)), torch.randn(4)
    angles = iter(layer.weight.tolist())

    def u3(wire):
        last, middle, first = next(angles), next(angles), next(angles)
        return qml.U3(middle, first, last, wire)

    @qml.qnode(qml.device("default.qubit"), mcm_method="deferred")
    def reference():
        qml.AngleEmbedding(x.numpy(), range(4), "Y")
        for pairs, pooled in [([(0, 1), (2, 3), (1, 2)], [(0, 1), (2, 3)]), ([(0, 2)], [(0, 2)])]:
            for pair in pairs:
                [u3(wire) for wire in pair]
                [gate(next(angles), pair) for gate in (qml.IsingZZ, qml.IsingYY, qml.IsingXX)]
                [u3(wire) for wire in pair]
            for kept, dropped in pooled:
                qml.cond(qml.measure(dropped), u3)(kept)
        return qml.expval(qml.Z(0))

    assert layer(x).item() == pytest.approx(reference(), abs=1e-5)


def test_qiskit_reads_the_qcnns_export_as_the_same_circuit():
    qasm2, info = (pytest.importorskip(f"qiskit.{name}") for name in ("qasm2", "quantum_info"))
    layer = CircuitLayer(qcnn(2, 1))
    circuit = qasm2.loads(as_qasm(layer.engine.description, layer.weight.tolist()))
    zero, one = info.Statevector(circuit.remove_final_measurements(False)).probabilities([0])
    assert layer(torch.zeros(2)).item() == pytest.approx(zero - one, abs=1e-5)


def test_the_attention_serves_in_torchs_transformer_layer():
    block, tokens = nn.TransformerEncoderLayer(4, 2, 8, 0, batch_first=True), torch.randn(3, 5, 4)
    block.self_attn = QuantumAttention(4, 2, batch_first=True)
    with torch.no_grad():
        torch.testing.assert_close(block(tokens), block.eval()(tokens))
