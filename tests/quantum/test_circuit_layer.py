"""Users' circuits with shots, noise and devices, and from Qiskit and OpenQASM."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Parameter, ParameterVector, library
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import SparsePauliOp, Statevector, random_unitary

from qeegnet import InputError
from qeegnet.quantum import CircuitLayer, QuantumLayer, ibm, remote
from qeegnet.quantum.description import Description
from qeegnet.quantum.qasm import as_qasm

SHAPES = {"scale": 3, "w": (2, 2)}


def circuit(inputs, scale, w, after=lambda gate: None):
    for wire in range(3):
        after(qml.RY(scale[wire] * inputs[..., wire] + torch.atan(inputs[..., 0]), wire))
    after(qml.Rot(w[0, 0], 0.3, inputs[..., 1].sin() * inputs[..., 2], 1))
    after(qml.IsingXY(w[0, 1], [0, 2]))
    after(qml.CRX(w[1, 0], [2, 1]))
    return [qml.expval(qml.X(0) @ qml.Y(1)), qml.expval(qml.Z(0) + 2 * qml.Z(2)), qml.probs([2, 0])]


def amplitudes(inputs, scale, w):
    qml.AmplitudeEmbedding(inputs, [0, 1], pad_with=0.5)
    qml.RX(scale[0] * inputs[..., 0], 1)
    qml.IsingZZ(w[0, 0], [0, 1])
    return qml.expval(qml.Y(1))


def twins(function=circuit, **options):
    layers = [CircuitLayer(function, SHAPES, 3, **settings).double() for settings in ({}, options)]
    layers[1].load_state_dict(layers[0].state_dict())
    return layers


def run(layer, inputs):
    outputs = layer(inputs.requires_grad_())
    return outputs, *torch.autograd.grad(outputs.sin().sum(), [inputs, layer.weight])


@pytest.mark.parametrize("function", [circuit, amplitudes])
@pytest.mark.parametrize(
    "options", [{"backend": "lightning.qubit"}, {"backend": "default.qubit"}, {"backend": "torch"}], ids=str
)
def test_other_back_ends_agree(function, options):
    ours, other = twins(function, **options)
    x = torch.randn(2, 3).double()
    torch.testing.assert_close(run(other, x), run(ours, x), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("backend", ["auto", "default.mixed"])
def test_noise_follows_each_gate_as_the_user_wrote_it(backend):
    def add_noise(gate):
        for wire in gate.wires:
            qml.DepolarizingChannel(0.05, wire)
            qml.AmplitudeDamping(0.1, wire)

    layer, x = twins(backend=backend, depolarising=0.05, damping=0.1)[1], torch.randn(3).double()
    expected = qml.QNode(circuit, qml.device("default.mixed", wires=3))(x, **layer.named_weights(), after=add_noise)
    torch.testing.assert_close(layer(x), torch.hstack(expected), atol=1e-6, rtol=0)


@torch.no_grad()
def test_shots_scatter_round_the_exact_values():
    exact, measuring = twins(shots=400)
    x = torch.randn(1, 3).double().expand(500, -1)
    found, expected = measuring(x), exact(x)[0]
    torch.testing.assert_close(found.mean(0), expected, atol=0.02, rtol=0)
    assert found[:, 0].var() == pytest.approx((1 - expected[0] ** 2).item() / 400, rel=0.2)


@pytest.mark.parametrize(
    ("gates", "n_inputs"),
    [
        (lambda x: qml.AngleEmbedding(x, range(3)), 3),
        (lambda x: [qml.AngleEmbedding(x, range(8)), qml.QFT(range(8))], 8),
        (lambda x: qml.AmplitudeEmbedding(x, range(4), normalize=True), 16),
        (lambda x: qml.AmplitudeEmbedding(x, range(5), pad_with=0), 32),
        (lambda x: [qml.RX(x[..., i], i % 2) for i in range(7)], 7),
        (lambda x: [qml.RX(x[i], i) for i in range(4)], 4),
        (lambda x: [qml.AngleEmbedding(x, range(4)), qml.CNOT([0, 5])], 4),
    ],
)
def test_the_width_of_the_inputs_is_found(gates, n_inputs):
    def function(inputs, weights):
        gates(inputs)
        qml.RY(weights[0, 0], 0)
        return qml.expval(qml.Z(0))

    layer, x = CircuitLayer(function), torch.randn(4, n_inputs)
    expected = [qml.QNode(function, qml.device("default.qubit"))(row, layer.weight) for row in x]
    assert layer.circuit is not None
    torch.testing.assert_close(layer(x)[:, 0], torch.stack(expected).float(), atol=1e-5, rtol=0)


def test_a_description_survives_as_plain_values_and_a_damaged_one_is_refused():
    description = twins()[0].engine.description
    text = json.dumps(description.entries())
    assert Description.from_entries(json.loads(text)) == description
    for old, new in [
        ('["weight", 3,', '["weight", 30,'),
        ('"n_qubits": 3', '"n_qubits": 2'),
        ('["atan", [', '["atan", [9'),
    ]:
        assert old in text
        with pytest.raises(ValueError, match="not there"):
            Description.from_entries(json.loads(text.replace(old, new)))


def test_the_export_to_qasm_gives_the_circuits_state():
    layer, x = twins()[0], [0.3, -1.2, 0.8]
    text = as_qasm(layer.engine.description, layer.weight.tolist())
    formulas = re.findall(r"// a\d = (.*)", text)
    values = [*x, *(eval(formula, {"atan": np.arctan, "x0": x[0], "x1": x[1], "x2": x[2]}) for formula in formulas)]
    state = Statevector(
        qasm2.loads(re.sub(r"model\(0.*?\)", f"model{(*map(float, values),)}", text).split("measure q")[0])
    )
    expected = [state.expectation_value(SparsePauliOp("IYX")).real, *state.probabilities([0, 2])]
    assert len(formulas) == 3 and "X0*Y1" in text
    np.testing.assert_allclose(layer(torch.tensor(x).double()).detach()[[0, 2, 3, 4, 5]], expected, atol=1e-6)


def statevectors(circuit, layer, x):
    """Inputs by their numbers, and then all other parameters in Qiskit's order."""
    inputs = [parameter for parameter in circuit.parameters if parameter.name.startswith("x")]
    weights = [parameter for parameter in circuit.parameters if parameter not in inputs]
    for row in x.tolist():
        yield Statevector(
            circuit.assign_parameters(dict(zip(inputs + weights, row + layer.weight.tolist(), strict=True)))
        )


@pytest.mark.parametrize("seed", range(4))
def test_a_qiskit_circuit_has_the_probabilities_of_its_statevector_with_qubit_0_first(seed):
    circuit, x, w = QuantumCircuit(4), ParameterVector("x", 12), Parameter("w")
    for i in range(12):
        circuit.ry(x[i].sin() * w + x[0] ** 2 / 3, i % 4)
    circuit.compose(random_circuit(4, 5, seed=seed), inplace=True)
    circuit.unitary(random_unitary(4, seed), [3, 1])
    circuit.append(library.RXGate(w).control(2, ctrl_state=1, annotated=False), [0, 3, 2])
    circuit.append(library.PauliEvolutionGate(SparsePauliOp("XZY"), x[1]), [0, 1, 2])
    layer, rows = CircuitLayer(circuit, readout="probabilities"), torch.randn(3, 12)
    expected = [state.reverse_qargs().probabilities() for state in statevectors(circuit, layer, rows)]
    assert layer.circuit is not None
    np.testing.assert_allclose(layer(rows).detach(), expected, atol=1e-5)


def test_a_qiskit_circuit_measures_what_it_says():
    circuit, x = library.zz_feature_map(3).compose(library.efficient_su2(3, reps=1)), torch.randn(2, 3)
    measured, observed = QuantumCircuit(3, 1).compose(circuit), circuit.copy()
    measured.measure(2, 0)
    observed.metadata = {"observables": ["IXZ", SparsePauliOp(["YII", "III"], [2, 1])]}
    for source, readout, observables in [
        (circuit, "z", ["IIZ", "IZI", "ZII"]),
        (circuit, "parity", ["ZZZ"]),
        (measured, "z", ["ZII"]),
        (observed, "z", observed.metadata["observables"]),
    ]:
        layer = CircuitLayer(source, readout=readout)
        states = statevectors(circuit, layer, x)
        expected = [[state.expectation_value(SparsePauliOp(one)).real for one in observables] for state in states]
        np.testing.assert_allclose(layer(x).detach(), expected, atol=1e-5)


QASM_2 = """OPENQASM 2.0;
include "qelib1.inc";
gate model(x0, x1, w) a, b { ry(2 * x0) a; rx(sin(x1) + w) b; cx a, b; }  // a comment with gate other(y) in it
qreg q[2];
h q[1];
model(0, 0, 0) q[0], q[1];
"""


def test_openqasm_files_of_both_versions_are_read():
    circuit, x, w = QuantumCircuit(2), ParameterVector("x", 2), Parameter("w")
    circuit.h(1)
    circuit.ry(2 * x[0], 0)
    circuit.rx(x[1].sin() + w, 1)
    circuit.cx(0, 1)
    linear = library.zz_feature_map(2).compose(library.real_amplitudes(2))
    Path("two.qasm").write_text(QASM_2, "utf-8-sig", newline="\r\n")
    Path("three.qasm").write_text(qasm3.dumps(linear))
    for path, source in [("two.qasm", circuit), ("three.qasm", linear)]:
        layer, rows = CircuitLayer(path, readout="probabilities"), torch.randn(3, 2)
        expected = [state.probabilities([1, 0]) for state in statevectors(source, layer, rows)]
        np.testing.assert_allclose(layer(rows).detach(), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (QASM_2.replace("cx a", "cnot a"), "a.qasm, line 3: 'cnot' is not defined"),
        (QASM_2.partition("model(0")[0], "no free parameters"),
        (QASM_2.replace("x0", "a0").replace("x1", "a1"), "no parameter for the data; its parameters are: a, w"),
        (QASM_2 + "reset q[0];\nh q[0];", '"reset" before its end'),
        ('OPENQASM 3;\ninclude "stdgates.inc";\nqubit q;\nrx(x0) q;', "a.qasm, line 4"),
        ("OPENQASM 3;\nqubit q;\nrx(( q;", "a.qasm, line 3"),
        (None, "cannot be read"),
    ],
)
def test_a_faulty_openqasm_file_is_explained(text, message):
    if text:
        Path("a.qasm").write_text(text)
    with pytest.raises(InputError, match=message):
        CircuitLayer("a.qasm")


@pytest.fixture
def jobs(monkeypatch):
    """The circuits in each job that IBM's Sampler is given. The fake machine counts as a remote one."""
    sent, run = [], ibm.SamplerV2.run

    def counting(sampler, blocks, shots):
        sent.append(sum(len(angles) for _, angles in blocks))
        return run(sampler, blocks, shots=shots)

    monkeypatch.setattr(ibm.SamplerV2, "run", counting)
    monkeypatch.setattr(remote, "_LOCAL", ("default.",))
    monkeypatch.setattr(remote, "_account", remote._Account(Counter(), may_ask=True))
    monkeypatch.setenv("QEEGNET_YES", "1")
    return sent


def test_ibm_gets_a_batch_as_one_job_with_the_announced_circuits(jobs, capsys, monkeypatch):
    exact, layer = twins(backend="ibm:fake_manila", shots=2000)
    x = torch.randn(5, 3).double()
    with torch.no_grad():
        assert torch.corrcoef(torch.stack([layer(x).flatten(), exact(x).flatten()]))[0, 1] > 0.95
    assert jobs == [15] and "up to 15 circuits" in capsys.readouterr().err  # in three bases

    run(QuantumLayer(2, 1, "ibm:fake_manila", shots=10), torch.randn(3, 2))
    assert jobs[1:] == [3, 24] and "up to 27 circuits" in capsys.readouterr().err

    monkeypatch.setattr(ibm, "MOST_SHOTS_PER_JOB", 20)
    QuantumLayer(2, 1, "ibm:fake_manila", shots=10).requires_grad_(False)(torch.randn(3, 2))
    assert jobs[3:] == [2, 1]
