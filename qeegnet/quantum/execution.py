"""Runs circuits as the settings say: on which engine or device, with what noise, and with how many shots."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from qeegnet.kernels import kernels_serve
from qeegnet.memory import require_memory
from qeegnet.quantum import noise, remote
from qeegnet.quantum.circuit import Circuit, n_angles
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.preparation import preparation_inputs, with_preparation
from qeegnet.quantum.remote import OWN_ENGINES
from qeegnet.quantum.simulator import Simulator


@cache
def compiled_engine() -> ModuleType:
    from qeegnet.quantum.compiled import function  # imports numba

    return function


def uses_kernels(settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> bool:
    return settings.backend == "auto" and settings.gradient != "backprop" and kernels_serve(inputs, weights)


def run(simulators: Sequence[Simulator], settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> list[Tensor]:
    """For each simulator's circuit, (batch, observed) or the basis states' probabilities. A device gets all at once."""
    if settings.backend in OWN_ENGINES:
        return [_run_here(simulator, settings, inputs, weights) for simulator in simulators]
    from qeegnet.quantum.devices import run_on_device

    circuits = [simulator.circuit for simulator in simulators]
    results = run_on_device(circuits, settings, inputs, weights.flatten())
    return [_misread(*pair, settings.readout_error) for pair in zip(results, circuits, strict=True)]


def _misread(outputs: Tensor, circuit: Circuit, error: float) -> Tensor:
    if circuit.observed is None:
        return noise.misread(outputs, error)
    return outputs * outputs.new_tensor([(1 - 2 * error) ** len(wires) for wires in circuit.observed])


def _run_here(simulator: Simulator, settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> Tensor:
    circuit, compiled = simulator.circuit, uses_kernels(settings, inputs, weights)
    observed = circuit.observed
    if observed and not (settings.shots or settings.readout_error or settings.depolarising or settings.damping):
        if compiled:
            return compiled_engine().run_compiled(circuit, inputs, weights, simulator)
        return simulator(inputs, weights)

    if settings.gate_noise:
        if circuit.amplitude:
            circuit, inputs = with_preparation(circuit), preparation_inputs(circuit, inputs)
        probabilities = noise.noisy_probabilities(
            circuit, inputs, weights.flatten(), settings.depolarising, settings.damping
        )
    elif compiled:
        probabilities = compiled_engine().compiled_probabilities(circuit, inputs, weights, simulator.probabilities)
    else:
        probabilities = simulator.probabilities(inputs, weights)
    probabilities = noise.misread(probabilities, settings.readout_error)
    if settings.shots:
        probabilities = noise.sampled(probabilities, settings.shots)
    return noise.expectations(probabilities, observed) if observed else probabilities


def approve(circuits: Sequence[Circuit], settings: CircuitSettings, n_trained: int, n_evaluated: int) -> None:
    """Ask once for all that a remote device will be given: so many inputs with gradients, and so many without."""
    if remote.is_remote(settings.backend):
        sent = [with_preparation(circuit) if circuit.amplitude else circuit for circuit in circuits]
        each = sum(remote.executions(settings, n_angles(circuit), training=True) for circuit in sent)
        remote.approve(settings, (0 if settings.ideal_training else n_trained * each) + n_evaluated * len(sent))


class Size(NamedTuple):
    """What decides a circuit's memory."""

    n_qubits: int
    n_gates: int
    is_real: bool
    whole_states: bool  # amplitudes go in, or probabilities come out


def require_room(size: Size, settings: CircuitSettings, n_circuits: int, device: torch.device, fix: str) -> None:
    """Refuse a qubit count whose states cannot fit when `n_circuits` are trained at once."""
    available = torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else None
    training = _bytes(size, settings.ideal() if settings.ideal_training else settings, n_circuits, device)
    needed = max(training, _bytes(size._replace(n_gates=2), settings, 1, device))
    advice = f"Each qubit doubles it, or with gate noise quadruples it: {fix}."
    require_memory(needed, f"Simulating {size.n_qubits} qubits", advice, available)


def _bytes(size: Size, settings: CircuitSettings, n_circuits: int, device: torch.device) -> float:
    """Roughly, the memory of a pass. Autograd keeps a state per gate or stage; adjoint methods keep a few."""
    n, backend = size.n_qubits, settings.backend
    if settings.gate_noise or backend == "default.mixed":
        return 16 * n_circuits * size.n_gates * 4.0**n
    if remote.is_remote(backend):
        return 64 * 2.0 ** (n / 2)
    if backend == "auto" and device.type == "cpu":
        whole_states = n_circuits if size.whole_states or settings.shots or settings.readout_error else 0
        registers = 2 * min(torch.get_num_threads(), -(-n_circuits // 16))
        return (64 * registers + 32 * whole_states) * 2.0 ** (n if size.is_real else n + 1)
    if backend in OWN_ENGINES:
        return 4 * n_circuits * (3 + size.n_gates // 8) * 2.0**n
    return 16 * (n_circuits * size.n_gates if backend == "default.qubit" else n + 2) * 2.0**n
