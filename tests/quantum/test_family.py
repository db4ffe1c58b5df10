import math

import numpy as np
import pennylane as qml
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qasm2
from qiskit.circuit import library
from qiskit.quantum_info import Statevector

from qeegnet import InputError
from qeegnet.quantum import QuantumLayer, analysis
from qeegnet.quantum.drawing import as_text
from qeegnet.quantum.family import ANSAETZE, ENCODINGS, ENTANGLEMENTS, READOUTS, CircuitSettings, describe
from qeegnet.quantum.preparation import preparation_angles
from qeegnet.quantum.qasm import as_qasm


@pytest.mark.parametrize("encoding", ENCODINGS)
@given(
    st.fixed_dictionaries(
        {
            "n_qubits": st.integers(1, 4),
            "n_layers": st.integers(1, 3),
            "ansatz": st.sampled_from(list(ANSAETZE)),
            "entanglement": st.sampled_from(["auto", *ENTANGLEMENTS]),
            "readout": st.sampled_from(list(READOUTS)),
            "reupload": st.booleans(),
            "squash": st.sampled_from(["none", "tanh", "arctan"]),
            "scale_inputs": st.booleans(),
            "map_repeats": st.just(1),
        }
    )
)
def test_both_engines_equal_pennylane_in_values_and_gradients(encoding, options):
    options = options | {"encoding": encoding, "reupload": options["reupload"] and encoding != "amplitude"}
    reference, *ours = (
        QuantumLayer(backend=backend, **options).double() for backend in ("default.qubit", "auto", "torch")
    )
    for parameter in reference.parameters():
        parameter.data += torch.randn_like(parameter)
    inputs = torch.randn(3, reference.n_inputs, dtype=torch.float64, requires_grad=True)
    direction = torch.randn(3, reference.n_outputs, dtype=torch.float64)

    def run(layer):
        layer.load_state_dict(reference.state_dict())
        return (out := layer(inputs)), torch.autograd.grad(out, [inputs, *layer.parameters()], direction)

    torch.testing.assert_close([run(layer) for layer in ours], [run(reference)] * 2, atol=1e-9, rtol=0)


def state_of(layer, x):
    return analysis.states(layer.circuit, layer.encode(x[None]), layer.angles())[0].detach().numpy()


def assert_same_state(ours, circuit):
    """Qiskit counts qubit 0 as the least significant bit."""
    assert abs(np.vdot(ours, Statevector(circuit).reverse_qargs().data)) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("entanglement", ["linear", "reverse_linear", "full"])
@pytest.mark.parametrize(
    ("ansatz", "template"), [("real_amplitudes", library.real_amplitudes), ("efficient_su2", library.efficient_su2)]
)
@pytest.mark.parametrize(
    ("options", "feature_map"),
    [
        ({"encoding": "z"}, library.z_feature_map(4)),
        ({"encoding": "zz"}, library.zz_feature_map(4)),
        ({"encoding": "zz", "map_repeats": 1, "map_entanglement": "linear"}, library.zz_feature_map(4, 1, "linear")),
        ({"encoding": "pauli"}, library.pauli_feature_map(4, paulis=["Z", "XX", "YY", "ZZ"])),
        (
            {"encoding": "pauli", "paulis": ["Y", "XZ", "ZYX", "YY"]},
            library.pauli_feature_map(4, paulis=["Y", "XZ", "ZYX", "YY"]),
        ),
    ],
)
def test_feature_maps_and_ansaetze_are_qiskits(options, feature_map, ansatz, template, entanglement):
    layer, x = QuantumLayer(4, 2, ansatz=ansatz, entanglement=entanglement, **options).double(), torch.randn(4).double()
    trainable = template(4, reps=2, entanglement=entanglement).assign_parameters(layer.weight.flatten().tolist())
    assert_same_state(state_of(layer, x), feature_map.assign_parameters(x.tolist()).compose(trainable))


def test_amplitude_encoding_and_strong_layers_are_pennylanes_templates():
    layer, x = (
        QuantumLayer(4, 4, encoding="amplitude", ansatz="strong", readout="probabilities").double(),
        torch.randn(16).double(),
    )

    @qml.qnode(qml.device("default.qubit"))
    def circuit():
        qml.AmplitudeEmbedding(x, range(4), normalize=True)
        qml.StronglyEntanglingLayers(layer.weight.reshape(4, 3, 4).transpose(1, 2), range(4))
        return qml.probs(range(4))

    torch.testing.assert_close(layer(x), circuit())
    assert layer(torch.zeros(16).double()).sum().item() == pytest.approx(1)


def test_reuploading_adds_the_angle_at_every_layer():
    layer, x = QuantumLayer(1, 3, reupload=True), torch.randn(5, 1)
    torch.testing.assert_close(layer(x), torch.cos(3 * x + layer.weight.sum()))


def test_a_trainable_observable_is_any_hermitian_matrix_on_its_qubit():
    layer, x = QuantumLayer(1, 1, encoding="angle_x", readout="observable"), torch.randn(5, 1)
    layer.weight.data.zero_()
    layer.observable.data = torch.tensor([[math.pi / 2], [math.pi / 2], [3], [1]])  # 3 Y + 1
    torch.testing.assert_close(layer(x), 1 - 3 * torch.sin(x))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_qiskit_reads_the_exported_qasm_as_the_same_circuit(encoding):
    layer = QuantumLayer(3, 2, encoding=encoding, ansatz="strong", readout="observable").double()
    x = torch.randn(layer.n_inputs).double()
    x[2:4] *= encoding != "amplitude"  # an empty branch
    values = preparation_angles(layer.encode(x[None]))[0] if encoding == "amplitude" else x
    text = as_qasm(layer.engine.description, layer.all_weights().flatten().tolist())
    circuit = qasm2.loads(
        text.replace(f"model({', '.join('0' * len(values))})", f"model({', '.join(map(str, values.tolist()))})")
    )
    assert circuit.count_ops()["measure"] == 3
    circuit.remove_final_measurements()
    assert_same_state(state_of(layer, x), circuit)
    if encoding != "amplitude":
        gates = QuantumCircuit(3).compose(circuit.data[0].operation.definition)
        assert (layer.circuit.depth(), len(layer.circuit.gates)) == (gates.depth(), gates.size())


def test_the_drawing_names_inputs_and_weights():
    assert (
        "RY(x1)" in (lines := as_text(describe(CircuitSettings(n_qubits=2, n_layers=1))).splitlines())[1]
        and "RY(w0)" in lines[0]
    )


def test_expressibility_and_entanglement_have_their_known_values():
    haar = torch.nn.functional.normalize(torch.randn(2, 5000, 16, dtype=torch.complex128), dim=2)
    idle = torch.eye(16, dtype=torch.complex128)[[0] * 10]
    assert analysis.expressibility(*haar) < 0.01
    assert analysis.expressibility(idle, idle) == pytest.approx(15 * math.log(75))  # Sim et al.'s bound
    assert analysis.entangling_capability(haar[0]) == pytest.approx(14 / 17, abs=0.005)  # (N - 2) / (N + 1)
    unentangled = analysis.random_states(
        describe(CircuitSettings(encoding="zz", entanglement="none")), 50, torch.Generator()
    )
    assert analysis.entangling_capability(unentangled) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("n_qubits", [1, 3, 5])
def test_a_parity_of_unentangled_qubits_has_a_gradient_variance_that_halves_with_each(n_qubits):
    settings = CircuitSettings(n_qubits=n_qubits, entanglement="none", readout="parity")
    assert analysis.gradient_variance(describe(settings), 20000, torch.Generator()) == pytest.approx(
        0.5**n_qubits, rel=0.08
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "amplitude", "reupload": True}, "Drop one"),
        ({"gradient": "adjoint", "backend": "torch"}, "Drop model.head.backend"),
        ({"ansatz": "strongly"}, 'Did you mean "strong"'),
        ({"n_qubits": 18, "damping": 0.1}, "GiB"),
    ],
)
def test_circuits_that_cannot_be_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        QuantumLayer(**options)
