import torch
from hypothesis import given
from hypothesis import strategies as st

from qeegnet import plain_torch
from qeegnet.quantum import QuantumLayer
from qeegnet.quantum.circuit import Angle, Circuit, Gate
from qeegnet.quantum.compiled.function import run_compiled
from qeegnet.quantum.devices import run_on_device
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.simulator import Simulator


def plain_gate(name, wires, angle):
    return Gate(name, wires, angle)


@st.composite
def circuits(draw):
    n = draw(st.integers(1, 11))
    wires = st.integers(0, n - 1)
    angles = st.builds(Angle, st.sampled_from(["input", "weight"]), st.integers(0, 2), st.sampled_from([1, -0.5, 2]))
    gate = st.builds(
        plain_gate, st.sampled_from(draw(st.sampled_from([["RY"], ["RX", "RY", "RZ"]]))), st.tuples(wires), angles
    )
    if n > 1:
        pairs = st.lists(wires, min_size=2, max_size=2, unique=True).map(tuple)
        gate |= st.builds(plain_gate, st.just("CNOT"), pairs, angles)
        if draw(st.booleans()):
            gate |= st.builds(plain_gate, st.sampled_from(["CZ", "CRY", "CRZ"]), pairs, angles) | st.builds(
                plain_gate, st.just("H"), st.tuples(wires), angles
            )
    opening = [Gate("RY", (q,), Angle("input", q % 3)) for q in range(draw(st.integers(1, n)))]
    gates = [*opening, *draw(st.lists(gate, min_size=3 * n, max_size=6 * n)), Gate("RY", (0,), Angle("weight"))]
    observed = draw(st.lists(st.lists(wires, min_size=1, unique=True).map(tuple), min_size=1, max_size=10))
    return Circuit(n, tuple(gates), tuple(observed))


@given(circuits(), st.sampled_from([1, 3, 17]))
def test_any_circuit_runs_alike_on_both_engines_and_pennylane(circuit, batch):
    inputs = torch.randn(3, 2 * batch, dtype=torch.float64).T[::2].requires_grad_()  # not contiguous
    weights = torch.randn(3, dtype=torch.float64, requires_grad=True)
    direction = torch.randn(len(circuit.observed), batch, dtype=torch.float64).T
    compiled, plain, reference = (
        (out, *torch.autograd.grad(out, [inputs, weights], direction))
        for out in (
            run_compiled(circuit, inputs, weights),
            Simulator(circuit).double()(inputs, weights),
            *run_on_device(
                [circuit], CircuitSettings(n_qubits=circuit.n_qubits, backend="default.qubit"), inputs, weights
            ),
        )
    )
    torch.testing.assert_close(compiled, reference, atol=1e-11, rtol=0)
    torch.testing.assert_close(plain, reference, atol=1e-11, rtol=0)


def test_auto_is_the_compiled_engine_on_a_cpu():
    assert "Compiled" in QuantumLayer()(torch.randn(2, 4)).grad_fn.name()


def test_second_derivatives_are_right_with_and_without_the_kernels():
    layer, x = QuantumLayer(1, 1), torch.tensor([[0.3]], requires_grad=True)
    torch.testing.assert_close(torch.autograd.functional.hessian(layer, x).flatten(), -layer(x).flatten())
    with plain_torch():
        torch.testing.assert_close(torch.autograd.functional.hessian(layer, x).flatten(), -layer(x).flatten())


def test_function_transforms_fall_back_to_plain_torch():
    layer, x = QuantumLayer(), torch.randn(3, 4)
    torch.testing.assert_close(torch.vmap(layer)(x), layer(x))
