"""One evaluation of the VQC's loss over 1,000 windows, beside Qiskit's exact estimator."""

from benchmarks.timing import medians, report, start


def main() -> None:
    options = start(__doc__, lambda parser: parser.set_defaults(rounds=3))
    import numpy as np
    import torch
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector
    from qiskit.circuit.library import real_amplitudes
    from qiskit.primitives import StatevectorEstimator

    from qeegnet.models.pipelines.settings import VQCSettings
    from qeegnet.models.pipelines.vqc import Problem
    from qeegnet.quantum import QuantumLayer

    rng = np.random.default_rng(0)
    X, y, angles = rng.uniform(-np.pi, np.pi, (1000, 10)), rng.integers(2, size=1000), rng.uniform(0, 2 * np.pi, 40)
    layer = QuantumLayer(10, 3, ansatz="real_amplitudes", readout="parity").requires_grad_(False)
    problem = Problem(layer, X, y, 2, VQCSettings())
    circuit = QuantumCircuit(10)
    for wire, value in enumerate(ParameterVector("x", 10)):
        circuit.ry(value, wire)
    circuit.compose(real_amplitudes(10, "linear", 3), inplace=True)

    def ours() -> float:
        return float(problem.loss(torch.tensor(angles).float()))

    def qiskit() -> float:
        values = np.hstack([X, np.tile(angles, (len(X), 1))])
        parity = StatevectorEstimator().run([(circuit, "Z" * 10, values)]).result()[0].data.evs
        return float(np.mean(((1 - parity) / 2 - y) ** 2))

    assert np.isclose(ours(), qiskit(), atol=1e-6)
    times = medians({"ours": ours, "StatevectorEstimator": qiskit}, options.rounds, warm_ups=0)
    report("VQC loss, 1,000 windows", times.pop("ours"), times, 50)


if __name__ == "__main__":
    main()
