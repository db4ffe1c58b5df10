"""The short graph for export, against PennyLane."""

import pennylane as qml
import pytest
import torch

from qeegnet.quantum import CircuitLayer
from qeegnet.quantum.trained import TrainedCircuit


@pytest.mark.parametrize(("n_qubits", "amplitudes"), [(3, False), (3, True), (8, False)])
def test_a_trained_circuit_gives_pennylanes_outputs(n_qubits, amplitudes):
    def circuit(inputs, w):
        if amplitudes:
            qml.AmplitudeEmbedding(inputs, [2, 0], normalize=True)
        qml.Hadamard(1)
        qml.U3(*w, 0)
        qml.CNOT([0, n_qubits - 1])
        for number, word in enumerate(["XYZ", "YYI", "YYY", "IZX"]):
            qml.PauliRot(inputs[..., number] * w[0], word, [2, 0, 1])
        qml.CRot(*w, [1, 2])
        return qml.probs([2, 0]), qml.expval(w[1] * qml.Y(0) @ qml.X(1)), qml.expval(qml.Z(1)), qml.expval(qml.X(2))

    layer, x = CircuitLayer(circuit, {"w": 3}, n_inputs=4), torch.randn(5, 4)
    results = qml.QNode(circuit, qml.device("default.qubit"))(x.double(), layer.weight.detach().double())
    found = TrainedCircuit(layer.engine.description, layer.weight)(x[None])[0]
    torch.testing.assert_close(found, torch.column_stack(results).float(), atol=1e-5, rtol=0)
