"""Deep, noisy and hardware-like circuits, forward and backward.

    blocks     ten of HQTCN's 15-angle blocks on 8 qubits, beside TensorCircuit-NG under jax.jit and vmap
    noise      512 rows with depolarising noise, beside an earlier commit; then the memory of 10 noisy qubits
    shift      a step of QEEGNet by parameter shift with 256 shots, beside PennyLane's simulators
    layers     TorchLayer with several bases, TorchLayer that reads an epoch, and `accelerate`, beside PennyLane

Name some of these to run only those.
"""

import subprocess
import sys
import tempfile
from argparse import ArgumentParser, Namespace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from benchmarks.circuit import torch_pass
from benchmarks.commits import race, serving, with_commit_option
from benchmarks.timing import Work, medians, report, start

PAIRS = [(0, 1), (2, 3), (4, 5), (6, 7), (1, 2), (3, 4), (5, 6), (0, 2), (4, 6), (2, 4)]
NOISY = """
import functools, torch
from qeegnet.quantum import QuantumLayer
built = functools.cache(QuantumLayer)
def work(rows, **settings):
    layer = built(depolarising=0.02, **settings)
    inputs = torch.randn(rows, layer.n_inputs, requires_grad=True)
    torch.autograd.grad(layer(inputs).sum(), [inputs, layer.weight])
"""
TEN_QUBITS = """
import resource, time, torch
from qeegnet.models import QEEGNet
network = QEEGNet(22, 438, 4, n_qubits=10, depolarising=0.02, damping=0.01)
for _ in range(2):
    started = time.perf_counter()
    network(torch.randn(32, 22, 438)).sum().backward()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"QEEGNet, 10 noisy qubits: {time.perf_counter() - started:.2f} s a step, {peak:.2f} GiB (target 4 GB)")
"""


def our_blocks() -> Any:
    import pennylane as qml

    from qeegnet.quantum import TorchLayer

    def circuit(inputs: Any, weights: Any) -> Any:
        qml.AngleEmbedding(inputs, range(8), "Y")
        for w, pair in zip(weights, PAIRS, strict=True):
            qml.U3(*w[:3], pair[0]), qml.U3(*w[3:6], pair[1])
            qml.IsingZZ(w[6], pair), qml.IsingYY(w[7], pair), qml.IsingXX(w[8], pair)
            qml.U3(*w[9:12], pair[0]), qml.U3(*w[12:], pair[1])
        return [qml.expval(qml.Z(wire)) for wire in range(8)]

    return TorchLayer(qml.QNode(circuit, qml.device("default.qubit")), {"weights": (len(PAIRS), 15)})


def tensorcircuit_pass(layer: Any, n_rows: int) -> Work:
    """It is checked against ours."""
    import jax
    import numpy as np
    import tensorcircuit as tc
    import torch

    tc.set_backend("jax")
    signs = 1.0 - 2 * (np.arange(256)[:, None] >> np.arange(7, -1, -1) & 1)

    def one(x: Any, weights: Any) -> Any:
        circuit = tc.Circuit(8)
        for wire in range(8):
            circuit.ry(wire, theta=x[wire])
        for w, (a, b) in zip(weights, PAIRS, strict=True):
            circuit.u(a, theta=w[0], phi=w[1], lbd=w[2]), circuit.u(b, theta=w[3], phi=w[4], lbd=w[5])
            circuit.rzz(a, b, theta=w[6]), circuit.ryy(a, b, theta=w[7]), circuit.rxx(a, b, theta=w[8])
            circuit.u(a, theta=w[9], phi=w[10], lbd=w[11]), circuit.u(b, theta=w[12], phi=w[13], lbd=w[14])
        state = circuit.state()
        return (state.real**2 + state.imag**2) @ signs

    both = jax.jit(jax.value_and_grad(lambda x, w: jax.vmap(one, (0, None))(x, w).mean(), argnums=(0, 1)))
    rows = torch.randn(n_rows, 8)
    inputs, weights = (jax.numpy.asarray(values.detach().numpy()) for values in (rows, layer.weights))
    np.testing.assert_allclose(both(inputs, weights)[0], layer(rows).mean().item(), atol=1e-4)
    return lambda: jax.block_until_ready(both(inputs, weights))


def blocks(options: Namespace) -> None:
    import numpy as np

    layer, matrix = our_blocks(), np.ones((1024, 1024), np.float32)
    for n_rows, target in ((32, 2), (2048, 3)):
        passes = {"ours": torch_pass(layer, 8, options.device, n_rows), "product": partial(np.matmul, matrix, matrix)}
        times = medians(passes | {"TensorCircuit-NG": tensorcircuit_pass(layer, n_rows)}, options.rounds)
        ours, peak = times.pop("ours"), 1024**3 / times.pop("product")
        report(f"ten blocks, {n_rows} rows", ours, times, target)
        n_products = (
            n_rows * len(PAIRS) * 512 * 8 * 4
        )  # one forwards; backwards the state, its gradient and the matrix's
        print(f"{'':10} {n_products / ours / peak:.0%} of the multiply-adds a second of a large matrix product")


def noise(options: Namespace) -> None:
    """At 8 qubits the earlier commit takes a minute, so that has one round."""
    cases = [(4, False, 50), (6, False, 200), (8, False, 500), (4, True, 15), (6, True, 15)]
    with tempfile.TemporaryDirectory() as folder, serving(NOISY, options.commit, Path(folder)) as servers:
        for n_qubits, reupload, target in cases:
            contenders = [partial(server, n_qubits=n_qubits, reupload=reupload) for server in servers]
            contenders[0](rows=512), contenders[1](rows=1)
            title, rounds = f"{n_qubits} noisy qubits{', re-uploading' * reupload}", {4: 7, 6: 3, 8: 1}[n_qubits]
            race(title, [partial(one, rows=512) for one in contenders], rounds, target)
    subprocess.run([sys.executable, "-c", TEN_QUBITS], check=True)


def shift(options: Namespace) -> None:
    """PennyLane takes a minute, so it has one round."""
    from benchmarks.step import stepper
    from qeegnet.models import QEEGNet

    def step(backend: str) -> Work:
        return stepper(QEEGNet(22, 438, 4, backend=backend, gradient="parameter_shift", shots=256), (22, 438), "cpu")

    peers = medians({name: step(name) for name in ("default.qubit", "lightning.qubit")}, 1, warm_ups=0)
    report("a step by parameter shift", medians({"ours": step("auto")}, options.rounds)["ours"], peers, 500)


def layers(options: Namespace) -> None:
    import lightning
    import pennylane as qml
    import torch

    from qeegnet.quantum import TorchLayer, accelerate

    module = lightning.LightningModule()

    def mixed(inputs: Any, weights: Any) -> Any:
        qml.AngleEmbedding(inputs, range(6), "Y")
        for w in weights:
            for wire, pair in enumerate(pairwise([*range(6), 0])):
                qml.H(wire), qml.CRX(w[wire, 0], pair), qml.T(wire), qml.CRot(*w[wire, 1:], pair[::-1])
            qml.Toffoli([0, 2, 4]), qml.CSWAP([1, 3, 5]), qml.CZ([0, 5])
        return [qml.expval(axis(wire)) for axis in (qml.X, qml.Y, qml.Z) for wire in range(6)]

    def layerwise(inputs: Any, weights: Any) -> Any:
        qml.AngleEmbedding(inputs, range(4))
        qml.StronglyEntanglingLayers(weights[: 2 + module.current_epoch], range(4))
        return [qml.expval(qml.Z(wire)) for wire in range(4)]

    class Bare(torch.nn.Module):
        def __init__(self, node: Any, shapes: Any) -> None:
            super().__init__()
            self.node, self.weights = node, torch.nn.Parameter(torch.rand(shapes["weights"]))

        def forward(self, inputs: Any) -> Any:
            return torch.stack(self.node(inputs, self.weights), -1)

    for title, function, shape, kinds, target in [
        ("6 qubits, mixed gates, three bases", mixed, (2, 6, 4), (TorchLayer, qml.qnn.TorchLayer), 30),
        ("it reads current_epoch", layerwise, (3, 4, 3), (TorchLayer, qml.qnn.TorchLayer), 5),
        (
            "the same as a bare QNode",
            layerwise,
            (3, 4, 3),
            (lambda node, shapes: Bare(accelerate(node), shapes), Bare),
            5,
        ),
    ]:
        made = {"ours": (kinds[0], "default.qubit")} | {
            name: (kinds[1], name) for name in ("default.qubit", "lightning.qubit")
        }
        passes = {
            name: torch_pass(
                kind(qml.QNode(function, qml.device(device, shape[1])), {"weights": shape}), shape[1], "cpu"
            )
            for name, (kind, device) in made.items()
        }
        times = medians(passes, options.rounds, warm_ups=1)
        report(title, times.pop("ours"), times, target)


def main() -> None:
    parts = {part.__name__: part for part in (blocks, noise, shift, layers)}

    def extend(parser: ArgumentParser) -> None:
        with_commit_option(parser)
        parser.add_argument("parts", nargs="*", default=list(parts))
        parser.set_defaults(commit="152979f")

    options = start(__doc__, extend)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
