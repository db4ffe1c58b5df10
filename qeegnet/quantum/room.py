"""Whether a simulation fits in memory."""

from typing import NamedTuple

import torch

from qeegnet.devices import gpu_property
from qeegnet.memory import require_memory
from qeegnet.quantum import remote
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.pauli import BYTES_PER_VALUE


class Size(NamedTuple):
    """What decides a circuit's memory."""

    n_qubits: int
    n_gates: int
    is_real: bool
    whole_states: bool  # amplitudes go in, or probabilities come out
    is_mixed: bool = False  # by channels of its own
    n_values: int = 0  # in the Pauli basis, once they are known


def require_room(size: Size, settings: CircuitSettings, n_circuits: int, device: torch.device, fix: str) -> None:
    """Refuse a qubit count whose states cannot fit when `n_circuits` are trained at once."""
    available = gpu_property(device, "total_memory")
    training = _bytes(size, settings.in_training(), n_circuits, device)
    needed = max(training, _bytes(size._replace(n_gates=2), settings, 1, device))
    advice = f"Each qubit doubles it, or with gate noise quadruples it: {fix}."
    require_memory(needed, f"Simulating {size.n_qubits} qubits", advice, available)


def _bytes(size: Size, settings: CircuitSettings, n_circuits: int, device: torch.device) -> float:
    """Roughly, the memory of a pass. Autograd keeps a state per gate or stage; adjoint methods keep a few."""
    n, backend = size.n_qubits, settings.backend
    on_kernels = backend == "auto" and device.type == "cpu"
    if settings.is_on_own_engine and (settings.gate_noise or size.is_mixed):
        return max(BYTES_PER_VALUE * 4.0**n, size.n_values * (BYTES_PER_VALUE + n_circuits * (2 if on_kernels else 16)))
    if backend == "default.mixed":
        return 16 * n_circuits * size.n_gates * 4.0**n
    if remote.is_remote(backend):
        return 64 * 2.0 ** (n / 2)
    if on_kernels:
        whole_states = n_circuits if size.whole_states or settings.shots or settings.readout_error else 0
        registers = 2 * min(torch.get_num_threads(), -(-n_circuits // 16))
        return (64 * registers + 32 * whole_states) * 2.0 ** (n if size.is_real else n + 1)
    if settings.is_on_own_engine:
        return 4 * n_circuits * (3 + size.n_gates // 8) * 2.0**n
    return 16 * (n_circuits * size.n_gates if backend == "default.qubit" else n + 2) * 2.0**n
