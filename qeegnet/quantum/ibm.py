"""IBM's machines as a PennyLane device that sends each batch of circuits as one job.

It uses the Sampler, which mitigates no errors, so the machine runs exactly the circuits and shots that we announce.
"""

import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import preprocess
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterVector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2, fake_provider

from qeegnet.errors import InputError, suggest
from qeegnet.quantum import remote

MOST_SHOTS_PER_JOB = 10_000_000  # IBM's limit, over all of a job's circuits
_GATES = {"RX": "rx", "RY": "ry", "RZ": "rz", "PhaseShift": "p", "Hadamard": "h", "CNOT": "cx", "CZ": "cz"}


def open_backend(name: str, n_qubits: int) -> Any:
    """A machine of the user's saved IBM account, or Aer with the noise of a fake one."""
    fakes = {kind.backend_name: kind for kind in vars(fake_provider).values() if hasattr(kind, "backend_name")}
    if name.startswith("fake_") and name not in fakes:
        raise InputError(f'model.head.backend: there is no "{name}". {suggest(name, fakes)}')
    backend = fakes[name]() if name in fakes else QiskitRuntimeService().backend(name)
    if backend.num_qubits < n_qubits:
        raise InputError(f"{name} has {backend.num_qubits} qubits, and the circuit {n_qubits}. Choose a larger device.")
    return AerSimulator.from_backend(backend) if name in fakes else backend


@qml.transform
def _measure_in_z(tape: Any) -> tuple[list[Any], Any]:
    """Ends the circuit with the turns onto each observable's axis, so that they are decomposed with the rest."""
    return [tape.copy(operations=[*tape.operations, *tape.diagonalizing_gates])], lambda results: results[0]


@simulator_tracking
@single_tape_support
class IBMDevice(qml.devices.Device):
    name = "qeegnet.ibm"

    def __init__(self, backend: Any, wires: Any) -> None:
        super().__init__(wires=wires)
        self.backend, self.seed = backend, None  # the seed is for Aer
        self._transpiled: dict[Any, QuantumCircuit] = {}

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(qml.defer_measurements, allow_postselect=False)
        pipeline.add_transform(preprocess.validate_device_wires, self.wires, name=self.name)
        pipeline.add_transform(qml.transforms.broadcast_expand)
        pipeline.add_transform(qml.transforms.split_non_commuting, grouping_strategy="qwc")
        pipeline.add_transform(_measure_in_z)
        pipeline.add_transform(
            preprocess.decompose,
            stopping_condition=lambda gate: gate.name in _GATES or gate.name == "GlobalPhase",
            skip_initial_state_prep=False,
            name=self.name,
        )
        return pipeline

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        """Only a batch beyond IBM's limit is split. Its jobs are all sent before the first is awaited."""
        shots = circuits[0].shots.total_shots
        size = max(1, MOST_SHOTS_PER_JOB // shots)
        jobs = []
        with remote.awaiting() as sent:
            for start in range(0, len(circuits), size):
                job, order = self._submit(circuits[start : start + size], shots)
                sent(job)
                jobs.append((job, order))
                if not isinstance(self.backend, AerSimulator):
                    print(f"Sent the job {job.job_id()} to {self.backend.name}.", file=sys.stderr, flush=True)
            samples = [bits for job, order in jobs for bits in _samples(job.result(), order)]
        results = (
            tuple(measurement.process_samples(bits, self.wires) for measurement in tape.measurements)
            for tape, bits in zip(circuits, samples, strict=True)
        )
        return tuple(result[0] if len(result) == 1 else result for result in results)

    def _submit(self, tapes: Sequence[Any], shots: int) -> tuple[Any, list[int]]:
        """The job, and the tapes' numbers in its order. Those with the same gates share a circuit."""
        alike: dict[Any, dict[int, list[float]]] = defaultdict(dict)
        for number, tape in enumerate(tapes):
            angles = [float(angle) for gate in tape.operations if gate.name in _GATES for angle in gate.data]
            alike[self._gates_of(tape)][number] = angles
        blocks = [(self._circuit(gates), np.array(list(angles.values()))) for gates, angles in alike.items()]
        sampler = SamplerV2(self.backend)
        if isinstance(self.backend, AerSimulator) and self.seed is not None:
            sampler.options.simulator.seed_simulator = self.seed
        return sampler.run(blocks, shots=shots), [number for angles in alike.values() for number in angles]

    def transpiled(self, tape: Any) -> list[QuantumCircuit]:
        """What the machine would run for a tape. Nothing is sent."""
        tapes, _ = self.preprocess_transforms()([tape])
        return [self._circuit(self._gates_of(one)) for one in tapes]

    def _gates_of(self, tape: Any) -> tuple[tuple[str, tuple[int, ...], int], ...]:
        gates = [gate for gate in tape.operations if gate.name in _GATES]
        return tuple((gate.name, tuple(self.wires.indices(gate.wires)), gate.num_params) for gate in gates)

    def _circuit(self, gates: tuple[tuple[str, tuple[int, ...], int], ...]) -> QuantumCircuit:
        if gates not in self._transpiled:
            circuit = QuantumCircuit(len(self.wires))
            angles = iter(ParameterVector("angle", sum(n_angles for *_, n_angles in gates)))
            for name, wires, n_angles in gates:
                getattr(circuit, _GATES[name])(*(next(angles) for _ in range(n_angles)), *wires)
            circuit.measure_all()
            # A higher level may drop a rotation that no measurement sees, and its parameter with it.
            self._transpiled[gates] = transpile(circuit, self.backend, optimization_level=1, seed_transpiler=0)
        return self._transpiled[gates]


def _samples(result: Any, order: Sequence[int]) -> list[np.ndarray]:
    """For each tape in its first order, bits of shape (shots, wires)."""
    found = [bits for block in result for bits in block.data.meas.to_bool_array("little").astype(np.int8)]
    return [found[place] for place in np.argsort(order)]
