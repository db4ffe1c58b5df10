"""Runs a description as the settings say: on which engine or device, with what noise, and with how many shots."""

from functools import cache
from types import ModuleType
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from qeegnet.devices import gpu_property
from qeegnet.kernels import kernels_serve
from qeegnet.memory import require_memory
from qeegnet.quantum import noise, remote
from qeegnet.quantum.circuit import Circuit, n_angles, unit_rows
from qeegnet.quantum.description import Description, Measurement
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.formulas import Formulas, PlainFormulas
from qeegnet.quantum.preparation import preparation_inputs, with_preparation
from qeegnet.quantum.simulator import Simulator


def choose_engine(settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> Literal["kernels", "torch", "device"]:
    """What runs a circuit: our compiled CPU kernels, our plain torch, or a PennyLane device."""
    if not settings.is_on_own_engine:
        return "device"
    may_compile = settings.backend == "auto" and settings.gradient != "backprop"
    return "kernels" if may_compile and kernels_serve(inputs, weights) else "torch"


@cache
def _kernels() -> ModuleType:
    from qeegnet.quantum.compiled import function  # imports numba

    return function


class Engine(nn.Module):
    """(batch, inputs) and all weights in one tensor -> (batch, outputs). It has no parameters of its own."""

    def __init__(self, description: Description, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.description, self.bases = description, description.bases()
        self._runs = [Simulator(basis.circuit, dtype) for basis in self.bases]
        self.simulators = nn.ModuleList(self._runs)  # so that they follow to another device
        self.encoding, self.readout = (PlainFormulas(f, dtype) for f in (description.encoding, description.readout))

        n_inputs, n_columns = description.n_inputs, description.readout.n_columns
        every_state = (Measurement("", tuple(range(description.circuit.n_qubits))),)
        self.takes_inputs_as_they_are = description.encoding.outputs == tuple(range(n_inputs))
        self._gives_what_it_measures = description.readout.outputs == tuple(range(n_inputs, n_columns))
        self._observes_in_one_run = len(self.bases) == 1 and self.bases[0].circuit.observed is not None
        self._is_in_order = self._observes_in_one_run or description.measurements == every_state

    def forward(self, rows: Tensor, weights: Tensor, settings: CircuitSettings) -> Tensor:
        engine = choose_engine(settings, rows, weights)
        compiled = engine == "kernels"
        inputs = self.encode(rows, weights, compiled)
        if engine == "device":
            results = self._on_device(settings, inputs, weights)
        else:
            results = [_simulate(simulator, settings, inputs, weights, compiled) for simulator in self._runs]
        measured = results[0] if self._is_in_order else self._in_order(results)
        if self._gives_what_it_measures:
            return measured
        return _evaluate(self.description.readout, self.readout, torch.cat([rows, measured], 1), weights, compiled)

    def encode(self, rows: Tensor, weights: Tensor, compiled: bool = False) -> Tensor:
        """The angles or amplitudes that the gates take for these rows."""
        if not self.takes_inputs_as_they_are:
            rows = _evaluate(self.description.encoding, self.encoding, rows, weights, compiled)
        return unit_rows(rows) if self.description.normalises else rows

    def is_formulas_and_one_run(self) -> bool:
        """Whether its encoding's formulas feed one circuit, and its outputs are just what that observes."""
        return self._observes_in_one_run and self._gives_what_it_measures and not self.description.normalises

    def bill(self, settings: CircuitSettings, n_trained: int, n_evaluated: int) -> remote.Bill:
        """What a remote device is sent for so many rows with gradients, and so many without."""
        if not remote.is_remote(settings.backend):
            return remote.Bill()
        sent = [with_preparation(circuit) if circuit.amplitude else circuit for circuit, _ in self.bases]
        each = 0 if settings.ideal_training else sum(remote.executions(settings, n_angles(one), True) for one in sent)
        return remote.bill_for(settings, n_trained * each + n_evaluated * len(sent))

    def _on_device(self, settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> list[Tensor]:
        """A device gets all the runs at once."""
        from qeegnet.quantum.devices import run_on_device  # imports PennyLane

        circuits = [basis.circuit for basis in self.bases]
        results = run_on_device(circuits, settings, inputs, weights.flatten())
        return [_misread(*pair, settings.readout_error) for pair in zip(results, circuits, strict=True)]

    def _in_order(self, results: list[Tensor]) -> Tensor:
        """From the results of each run to the columns of each measurement."""
        columns: dict[int, Tensor] = {}
        for (circuit, serves), result in zip(self.bases, results, strict=True):
            if circuit.observed:
                columns.update(zip(serves, result.split(1, 1), strict=True))
            else:
                for number in serves:
                    columns[number] = _marginal(result, self.description.measurements[number].wires, circuit.n_qubits)
        return torch.cat([columns[number] for number in sorted(columns)], 1) if columns else results[0]


def _evaluate(formulas: Formulas, plain: PlainFormulas, columns: Tensor, weights: Tensor, compiled: bool) -> Tensor:
    return _kernels().run_formulas(formulas, columns, weights, plain) if compiled else plain(columns, weights.flatten())


def _simulate(
    simulator: Simulator, settings: CircuitSettings, inputs: Tensor, weights: Tensor, compiled: bool
) -> Tensor:
    """(batch, observed), or the basis states' probabilities, on one of our two engines."""
    circuit = simulator.circuit
    observed = circuit.observed
    if observed and not (settings.shots or settings.readout_error or settings.depolarising or settings.damping):
        if compiled:
            return _kernels().run_compiled(circuit, inputs, weights, simulator)
        return simulator(inputs, weights)

    if settings.gate_noise:
        if circuit.amplitude:
            circuit, inputs = with_preparation(circuit), preparation_inputs(circuit, inputs)
        probabilities = noise.noisy_probabilities(
            circuit, inputs, weights.flatten(), settings.depolarising, settings.damping
        )
    elif compiled:
        probabilities = _kernels().compiled_probabilities(circuit, inputs, weights, simulator.probabilities)
    else:
        probabilities = simulator.probabilities(inputs, weights)
    probabilities = noise.misread(probabilities, settings.readout_error)
    if settings.shots:
        probabilities = noise.sampled(probabilities, settings.shots)
    return noise.expectations(probabilities, observed) if observed else probabilities


def _misread(outputs: Tensor, circuit: Circuit, error: float) -> Tensor:
    if circuit.observed is None:
        return noise.misread(outputs, error)
    return outputs * outputs.new_tensor([(1 - 2 * error) ** len(wires) for wires in circuit.observed])


def _marginal(probabilities: Tensor, wires: tuple[int, ...], n_qubits: int) -> Tensor:
    """Of some wires, with the first as the highest bit."""
    for wire in reversed(range(n_qubits)):
        if wire not in wires:
            probabilities = probabilities.unflatten(1, (2**wire, 2, -1)).sum(2).flatten(1)
    if list(wires) == sorted(wires):
        return probabilities
    order = [1 + sorted(wires).index(wire) for wire in wires]
    return probabilities.unflatten(1, (2,) * len(wires)).permute(0, *order).flatten(1)


class Size(NamedTuple):
    """What decides a circuit's memory."""

    n_qubits: int
    n_gates: int
    is_real: bool
    whole_states: bool  # amplitudes go in, or probabilities come out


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
    if settings.gate_noise or backend == "default.mixed":
        return 16 * n_circuits * size.n_gates * 4.0**n
    if remote.is_remote(backend):
        return 64 * 2.0 ** (n / 2)
    if backend == "auto" and device.type == "cpu":
        whole_states = n_circuits if size.whole_states or settings.shots or settings.readout_error else 0
        registers = 2 * min(torch.get_num_threads(), -(-n_circuits // 16))
        return (64 * registers + 32 * whole_states) * 2.0 ** (n if size.is_real else n + 1)
    if settings.is_on_own_engine:
        return 4 * n_circuits * (3 + size.n_gates // 8) * 2.0**n
    return 16 * (n_circuits * size.n_gates if backend == "default.qubit" else n + 2) * 2.0**n
