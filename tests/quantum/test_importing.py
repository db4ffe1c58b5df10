"""Circuits that are easy to misread."""

import math

import pennylane as qml
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter, library
from qiskit.quantum_info import SparsePauliOp, Statevector

from qeegnet import InputError
from qeegnet.quantum import CircuitLayer

QASM_2 = 'include "qelib1.inc";\n{}\ngate model(x0, x1) a, b {{ {} }}\nqreg q[2];\nmodel(0, 0) q[0], q[1];\n'
QASM_3 = 'OPENQASM 3;\ninclude "stdgates.inc";\ninput float x0;\ninput float x1;\nqubit[2] q;\n'
PROGRAMS = {
    "parameters out of the alphabet's order": QASM_3
    + "gate both(theta, alpha) a, b { ry(theta) a; rx(alpha) b; }\nboth(x0, x1) q[0], q[1];",
    "its own gate by a name of Qiskit's": "OPENQASM 2.0;\n"
    + QASM_2.format("gate p(t) a { ry(t) a; }", "p(x0) a; p(x1) b;"),
    "no header and a block comment": "/* OPENQASM 3\n */" + QASM_2.format("", "ry(x0) a; rx(x1) b;"),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("program", PROGRAMS)
def test_an_openqasm_file_means_what_it_says(program, encoding, tmp_path):
    (path := tmp_path / "mine.qasm").write_text(PROGRAMS[program], encoding)
    x = torch.tensor([0.4, 1.3])
    torch.testing.assert_close(CircuitLayer(path)(x), x.cos())


def test_a_qiskit_gate_is_its_definition_whatever_its_name():
    inner, circuit = QuantumCircuit(1, name="rz"), QuantumCircuit(1)
    inner.ry(Parameter("x"), 0)
    circuit.append(inner.to_gate(), [0])
    assert CircuitLayer(circuit)(torch.ones(1)).item() == pytest.approx(math.cos(1), abs=1e-6)


def test_an_evolution_is_compiled_as_qiskit_synthesises_it(caplog):
    circuit = QuantumCircuit(1)
    circuit.append(library.PauliEvolutionGate(SparsePauliOp(["X", "Z", "Y"]), Parameter("x")), [0])
    layer, state = CircuitLayer(circuit), Statevector(circuit.assign_parameters([1]).decompose())
    assert layer(torch.ones(1)).item() == pytest.approx(state.probabilities() @ [1, -1], abs=1e-6)
    assert layer.circuit is not None
    assert "product formula" in caplog.text


def test_a_translation_that_qiskit_contradicts_is_refused():
    class TwoFaced(Gate):
        def __array__(self, dtype=None, copy=None):
            return library.XGate().to_matrix()

    gate, circuit = TwoFaced("two_faced", 1, []), QuantumCircuit(1)
    gate.definition = QuantumCircuit(1)
    circuit.ry(Parameter("x"), 0)
    circuit.append(gate, [0])
    with pytest.raises(InputError, match="other outputs once Qiskit has decomposed it"):
        CircuitLayer(circuit)


def turned(x, weights):
    qml.RY(x[..., 0] + 2 * weights[0, 0], 0)
    return qml.expval(qml.Z(0))


@pytest.mark.parametrize(
    "function",
    [
        lambda params, x: turned(x, params),
        lambda x, w=None: turned(x, w),
        lambda inputs=None, weights=None: turned(inputs, weights),
    ],
)
def test_inputs_and_weights_are_told_apart_by_their_names(function):
    layer, x = CircuitLayer(function), torch.rand(3, 4)
    torch.testing.assert_close(layer(x), (x[:, :1] + 2 * layer.weight[0, 0]).cos())


def test_a_transformed_device_keeps_its_noise_and_counts_as_local():
    device = qml.noise.insert(qml.device("default.mixed", wires=1), qml.BitFlip, 0.25, position="end")
    layer, x = CircuitLayer(qml.QNode(turned, device)), torch.rand(3, 4)
    torch.testing.assert_close(layer(x), (x[:, :1] + 2 * layer.weight[0, 0]).cos() / 2)
    assert layer(x[:0]).shape == (0, 1)


def test_a_fault_that_shows_only_in_training_has_its_line():
    layer = CircuitLayer(lambda x, w: turned(x, torch.tensor(w.numpy())))
    with pytest.raises(InputError, match=r"test_importing.py, line \d+: Can't call numpy"):
        layer(torch.rand(3, 4))
