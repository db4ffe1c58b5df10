"""The circuit alone, forward and backward at batch 32, beside PennyLane's devices and PennyLane under jax.jit."""

import itertools
from typing import Any

from benchmarks.timing import Work, medians, report, start


def torch_pass(layer: Any, n_inputs: int, device: str, n_rows: int = 32) -> Work:
    """Gradients of the outputs' sum in the inputs and the weights."""
    import torch

    inputs = torch.randn(n_rows, n_inputs, device=device, requires_grad=True)
    leaves = [inputs, *layer.to(device).parameters()]
    ones = torch.ones_like(layer(inputs))
    return lambda: torch.autograd.grad(layer(inputs), leaves, ones)


def jax_pass(n_qubits: int, n_layers: int) -> Work:
    import jax
    import pennylane as qml

    from benchmarks.peers import paper_circuit

    node = qml.QNode(paper_circuit(n_qubits, n_layers), qml.device("default.qubit", wires=n_qubits), interface="jax")
    both = jax.jit(jax.value_and_grad(lambda x, w: jax.numpy.stack(node(x, w)).sum(), argnums=(0, 1)))
    inputs, weights = (jax.random.normal(jax.random.key(0), (n, n_qubits)) for n in (32, n_layers))
    return lambda: jax.block_until_ready(both(inputs, weights))


VARIANTS = [
    *({"encoding": name} for name in ("angle_x", "ladder", "z", "zz", "pauli", "amplitude")),
    {"reupload": True},
    *({"ansatz": name} for name in ("real_amplitudes", "ry_rz", "efficient_su2", "strong")),
    {"entanglement": "full"},
    *({"readout": name} for name in ("parity", "probabilities", "observable")),
]


def race_variants(options: Any) -> None:
    """The same description on our engine and on PennyLane's devices.

    lightning.qubit sits out where it has no adjoint method, for amplitudes and probabilities: by
    parameter shift it is far slower than default.qubit.
    """
    from qeegnet.quantum import QuantumLayer

    for n_qubits, variant in itertools.product((4, 10), VARIANTS):
        adjoint = not {"amplitude", "probabilities"} & set(variant.values())
        backends = ["auto", "default.qubit", *["lightning.qubit"] * adjoint]
        layers = {backend: QuantumLayer(n_qubits, 2, backend, **variant) for backend in backends}
        passes = {name: torch_pass(layer, layer.n_inputs, "cpu") for name, layer in layers.items()}
        times = medians(passes, options.rounds, warm_ups=0)
        report(
            f"{n_qubits:2} qubits, " + ", ".join(f"{k}={v}" for k, v in variant.items()), times.pop("auto"), times, 20
        )


def main() -> None:
    options = start(__doc__, lambda parser: parser.add_argument("--variants", action="store_true"))
    if options.variants:
        return race_variants(options)
    from benchmarks.peers import torch_layer
    from qeegnet.quantum import QuantumLayer

    for n_qubits, n_layers in [(4, 2), (9, 4), (12, 4), (16, 2)]:
        passes = {
            "ours": torch_pass(QuantumLayer(n_qubits, n_layers), n_qubits, options.device),
            "default.qubit": torch_pass(torch_layer(n_qubits, n_layers), n_qubits, options.device),
            "lightning.qubit": torch_pass(torch_layer(n_qubits, n_layers, "lightning.qubit"), n_qubits, "cpu"),
        }
        if n_qubits <= 12:
            passes["jax.jit"] = jax_pass(n_qubits, n_layers)
        times = medians(passes, options.rounds if n_qubits <= 12 else 3, options.device, warm_ups=1)
        work, ours, jitted = f"circuit, {n_qubits} qubits x {n_layers}", times.pop("ours"), times.pop("jax.jit", None)
        report(work, ours, times, 50)
        if jitted:
            report(work, ours, {"PennyLane under jax.jit": jitted}, 2 if n_qubits == 4 else 10)


if __name__ == "__main__":
    main()
