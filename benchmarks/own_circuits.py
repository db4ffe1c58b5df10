"""Users' circuits through our TorchLayer, beside PennyLane's on its faster simulator and PennyLane under jax.jit.

Each is timed forward and backward at batch 32, with gradients in the inputs and all weights. Last comes a training
step with the paper's circuit written in PennyLane, beside the built-in one.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.circuit import torch_pass
from benchmarks.timing import Work, medians, report, start


class Case(NamedTuple):
    function: Callable[..., Any]
    shapes: dict[str, tuple[int, ...]]
    n_inputs: int


def cases(n: int) -> dict[str, Case]:
    import pennylane as qml

    wires = range(n)

    def all_z() -> list[Any]:
        return [qml.expval(qml.Z(wire)) for wire in wires]

    def strong(inputs: Any, weights: Any) -> Any:
        qml.AngleEmbedding(inputs, wires)
        qml.StronglyEntanglingLayers(weights, wires)
        return all_z()

    def iqp(inputs: Any, weights: Any) -> Any:
        qml.IQPEmbedding(inputs, wires)
        qml.BasicEntanglerLayers(weights, wires)
        return all_z()

    def reuploading(inputs: Any, w: Any, b: Any) -> Any:
        for layer in range(3):
            for wire in wires:
                qml.RY(w[layer, wire] * inputs[..., wire] + b[layer, wire], wire)
            for wire in wires[:-1]:
                qml.CZ([wire, wire + 1])
        return all_z()

    def qcnn(inputs: Any, conv: Any, pool: Any) -> Any:
        qml.AngleEmbedding(inputs, wires, "Y")
        active = list(wires)
        for level in range(2):
            for first in [*range(0, len(active) - 1, 2), *range(1, len(active) - 1, 2)]:
                pair = active[first : first + 2]
                qml.U3(*conv[level, :3], pair[0])
                qml.U3(*conv[level, 3:6], pair[1])
                for number, gate in enumerate((qml.IsingXX, qml.IsingYY, qml.IsingZZ)):
                    gate(conv[level, 6 + number], pair)
            for kept, dropped in zip(active[::2], active[1::2], strict=False):
                qml.CRZ(pool[level, 0], [dropped, kept])
                qml.X(dropped)
                qml.CRX(pool[level, 1], [dropped, kept])
            active = active[::2]
        return [qml.expval(qml.Z(wire)) for wire in active]

    def amplitudes(inputs: Any, weights: Any) -> Any:
        qml.AmplitudeEmbedding(inputs, wires, normalize=True)
        qml.StronglyEntanglingLayers(weights, wires)
        return all_z()

    return {
        "angles, strong layers": Case(strong, {"weights": (2, n, 3)}, n),
        "IQP, basic layers": Case(iqp, {"weights": (2, n)}, n),
        "re-uploading w * x + b": Case(reuploading, {"w": (3, n), "b": (3, n)}, n),
        "QCNN": Case(qcnn, {"conv": (2, 9), "pool": (2, 2)}, n),
        "amplitudes, strong layers": Case(amplitudes, {"weights": (2, n, 3)}, 2**n),
    }


def jax_pass(case: Case, n_qubits: int) -> Work:
    import jax
    import pennylane as qml

    node = qml.QNode(case.function, qml.device("default.qubit", wires=n_qubits), interface="jax")
    both = jax.jit(jax.value_and_grad(lambda x, w: jax.numpy.stack(node(x, **w)).sum(), argnums=(0, 1)))
    inputs = jax.random.normal(jax.random.key(0), (32, case.n_inputs))
    weights = {name: jax.random.normal(jax.random.key(1), shape) for name, shape in case.shapes.items()}
    return lambda: jax.block_until_ready(both(inputs, weights))


def race(title: str, case: Case, n_qubits: int, options: Any) -> None:
    """lightning.qubit sits out for amplitudes, which its adjoint method cannot differentiate."""
    import pennylane as qml
    import torch

    from qeegnet.quantum import TorchLayer

    def layer(kind: Any, device: str) -> Any:
        return kind(qml.QNode(case.function, qml.device(device, wires=n_qubits)), case.shapes)

    ours, started = layer(TorchLayer, "default.qubit"), time.perf_counter()
    ours(torch.randn(32, case.n_inputs))
    compiling = time.perf_counter() - started
    devices = ["default.qubit"] if case.n_inputs > n_qubits else ["default.qubit", "lightning.qubit"]
    passes = {name: torch_pass(layer(qml.qnn.TorchLayer, name), case.n_inputs, "cpu") for name in devices}
    passes["ours"] = torch_pass(ours, case.n_inputs, options.device)
    if options.jax:
        passes["jax.jit"] = jax_pass(case, n_qubits)
    times = medians(passes, options.rounds, options.device, warm_ups=1)
    own, jitted = times.pop("ours"), times.pop("jax.jit", None)
    report(f"{n_qubits:2} qubits, {title}", own, times, 30)
    beside = f"; under jax.jit {jitted:.2f} ms, {jitted / own:.1f}x" if jitted else ""
    print(f"{'':10} compiled in {compiling:.2f} s{beside}", flush=True)


def main() -> None:
    options = start(__doc__, lambda parser: parser.add_argument("--no-jax", dest="jax", action="store_false"))
    import pennylane as qml
    import torch

    from benchmarks.peers import paper_circuit
    from benchmarks.step import stepper
    from qeegnet.models import QEEGNet
    from qeegnet.quantum import TorchLayer

    first = cases(2)["re-uploading w * x + b"]  # imports, and loads the kernels
    TorchLayer(qml.QNode(first.function, qml.device("default.qubit")), first.shapes)(torch.ones(2, 2)).sum().backward()
    for n_qubits in (4, 10):
        for title, case in cases(n_qubits).items():
            race(title, case, n_qubits, options)

    networks = {"own": QEEGNet(22, 438, 4, code=paper_circuit(4, 2)), "built in": QEEGNet(22, 438, 4)}
    steps = {name: stepper(network, (22, 438), options.device) for name, network in networks.items()}
    own, built_in = medians(steps, options.rounds, options.device).values()
    print(f"a step with the paper's circuit in PennyLane: {own:.2f} ms, {own / built_in:.2f} times the built-in one")


if __name__ == "__main__":
    main()
