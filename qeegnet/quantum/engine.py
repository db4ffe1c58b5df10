"""Runs a description as the settings say: on which engine or device, with what noise, and with how many shots."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Literal

import torch
from torch import Tensor, nn

from qeegnet.kernels import kernels_serve
from qeegnet.precision import in_full_precision
from qeegnet.quantum import gradients, noise, remote
from qeegnet.quantum.circuit import Circuit, Gate, is_real, n_angles, primitives, unit_rows
from qeegnet.quantum.description import Description, Measurement
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.formulas import Formulas, PlainFormulas
from qeegnet.quantum.plan import visible
from qeegnet.quantum.preparation import preparation_inputs, with_preparation
from qeegnet.quantum.room import Size, require_room
from qeegnet.quantum.simulator import Simulator

EXACT = CircuitSettings()
Run = tuple[Circuit, tuple[str, ...] | None]  # and the Paulis of what it observes; None for its probabilities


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
        circuit, measurements = description.circuit, description.measurements
        self.description, self.bases, self.is_mixed = description, description.bases(), circuit.is_mixed
        pure = [circuit] if description.gives_state else [] if self.is_mixed else [one for one, _ in self.bases]
        self._simulators = [Simulator(visible(one), dtype) for one in pure]
        self.simulators = nn.ModuleList(self._simulators)  # so that they follow to another device
        self.encoding, self.readout = (PlainFormulas(f, dtype) for f in (description.encoding, description.readout))

        # Without shots, one run gives the expectations in all bases.
        self.axes = tuple(measurement.paulis for measurement in measurements)
        self.whole = replace(circuit, observed=tuple(one.wires for one in measurements)) if all(self.axes) else None
        self.seen = visible(self.whole, self.axes) if self.whole and self.axes and not self.is_mixed else None

        n_inputs, n_columns = description.n_inputs, description.readout.n_columns
        self.takes_inputs_as_they_are = description.encoding.outputs == tuple(range(n_inputs))
        self._gives_what_it_measures = description.readout.outputs == tuple(range(n_inputs, n_columns))
        self._is_one_kernel = self.takes_inputs_as_they_are and self.is_formulas_and_one_run()
        gives_every_state = measurements == (Measurement("", tuple(range(circuit.n_qubits))),)
        self._is_in_order = gives_every_state or (len(self.bases) == 1 and self.whole is not None)

    def run(self, rows: Tensor, weights: Tensor, settings: CircuitSettings) -> Tensor:
        """`forward` in full precision. The commonest case goes straight to the kernels, since calls rule its time."""
        if self._is_one_kernel and settings.is_ideal and kernels_serve(rows, weights):
            return _kernels().run_compiled(self.seen, rows, weights, self._in_plain_torch, self.axes)
        return in_full_precision(self.forward, rows, weights, settings)

    def forward(self, rows: Tensor, weights: Tensor, settings: CircuitSettings) -> Tensor:
        engine = choose_engine(settings, rows, weights)
        compiled = engine == "kernels"
        inputs = self.encode(rows, weights, compiled)
        if self.description.gives_state:
            return self._state(inputs, weights, compiled)
        if engine == "device":
            measured = self._on_device(settings, inputs, weights)
        elif settings.gradient in ("parameter_shift", "spsa") and gradients.is_training(inputs, weights):
            measured = _eagerly(self._with_shifts)(inputs, weights, settings)
        else:
            measured = self._measure(inputs, weights, settings, compiled)
        if self._gives_what_it_measures:
            return measured
        return _evaluate(self.description.readout, self.readout, torch.cat([rows, measured], 1), weights, compiled)

    def encode(self, rows: Tensor, weights: Tensor, compiled: bool = False) -> Tensor:
        """The angles or amplitudes that the gates take for these rows."""
        if not self.takes_inputs_as_they_are:
            rows = _evaluate(self.description.encoding, self.encoding, rows, weights, compiled)
        return unit_rows(rows) if self.description.normalises else rows

    def is_formulas_and_one_run(self) -> bool:
        """Whether its encoding's formulas feed the circuit `seen`, and its outputs are just what that observes."""
        return self.seen is not None and self._gives_what_it_measures and not self.description.normalises

    def sent(self) -> list[Circuit]:
        """What a device runs for one row."""
        return [with_preparation(circuit) if circuit.amplitude else circuit for circuit, _ in self.bases]

    def bill(self, settings: CircuitSettings, n_trained: int, n_evaluated: int) -> remote.Bill:
        """What a remote device is sent for so many rows with gradients, and so many without."""
        if not remote.is_remote(settings.backend):
            return remote.Bill()
        sent = self.sent()
        each = 0 if settings.ideal_training else sum(remote.executions(settings, n_angles(one), True) for one in sent)
        return remote.bill_for(settings, n_trained * each + n_evaluated * len(sent))

    def require_room(self, settings: CircuitSettings, n_rows: int, device: torch.device, fix: str) -> None:
        circuit, encoding = self.description.circuit, self.description.encoding
        whole_states = circuit.amplitude or self.whole is None
        size = Size(circuit.n_qubits, len(primitives(circuit).gates), is_real(circuit), whole_states, self.is_mixed)
        require_room(size, settings, n_rows, device, fix)
        if settings.is_on_own_engine and (settings.gate_noise or self.is_mixed):  # now that they may be counted
            sizes = settings.noise, len(encoding.outputs), encoding.n_weights
            n_values = sum(len(noise.noisy(*run, *sizes).sums.parents) for run in self._noisy_runs(settings))
            require_room(size._replace(n_values=n_values), settings, n_rows, device, fix)

    def _measure(self, inputs: Tensor, weights: Tensor, settings: CircuitSettings, compiled: bool) -> Tensor:
        """The columns of all measurements, on one of our two engines."""
        is_noisy, error = self.is_mixed or settings.gate_noise, settings.readout_error
        if compiled and self.seen and not (is_noisy or settings.shots):
            exact = _kernels().run_compiled(self.seen, inputs, weights, self._in_plain_torch, self.axes)
            return _misread(exact, self.seen, error)
        if not is_noisy:
            return self._in_order([_pure(one, inputs, weights, settings, compiled) for one in self._simulators])
        results = [_eagerly(_noisy)(run, inputs, weights, settings, compiled) for run in self._noisy_runs(settings)]
        return results[0] if self.whole and not settings.shots else self._in_order(results)

    def _in_plain_torch(self, inputs: Tensor, weights: Tensor) -> Tensor:
        return self._measure(inputs, weights, EXACT, compiled=False)

    def _noisy_runs(self, settings: CircuitSettings) -> list[Run]:
        if self.whole and not settings.shots:
            return [(self.whole, self.axes)]
        return [(circuit, () if circuit.observed and not settings.shots else None) for circuit, _ in self.bases]

    def _with_shifts(self, inputs: Tensor, weights: Tensor, settings: CircuitSettings) -> Tensor:
        circuit = self.description.circuit
        engine, turned = _by_angles(circuit, self.description.measurements, inputs.dtype, inputs.device)
        run = partial(engine.forward, weights=inputs.new_empty(0), settings=settings)
        inputs = preparation_inputs(circuit, inputs) if circuit.amplitude else inputs
        return gradients.with_shifted_gradients(run, turned, inputs, weights, settings, circuit.n_qubits)

    def _state(self, inputs: Tensor, weights: Tensor, compiled: bool) -> Tensor:
        """(batch, 2 ** n_qubits), complex."""
        (simulator,) = self._simulators
        run = partial(_kernels().run_compiled, simulator.circuit, twin=simulator.state) if compiled else simulator.state
        real, *imaginary = run(inputs, weights).split(2**simulator.circuit.n_qubits, 1)
        phase = torch.complex(inputs[:, -1:].cos(), inputs[:, -1:].sin())
        return phase * (torch.complex(real, *imaginary) if imaginary else real)

    def _on_device(self, settings: CircuitSettings, inputs: Tensor, weights: Tensor) -> Tensor:
        """A device gets all the runs at once."""
        from qeegnet.quantum.devices import run_on_device  # imports PennyLane

        circuits = [basis.circuit for basis in self.bases]
        results = run_on_device(circuits, settings, inputs, weights.flatten())
        return self._in_order([_misread(*pair, settings.readout_error) for pair in zip(results, circuits, strict=True)])

    def _in_order(self, results: list[Tensor]) -> Tensor:
        """From the results of each run to the columns of each measurement."""
        if self._is_in_order:
            return results[0]
        columns: dict[int, Tensor] = {}
        for (circuit, serves), result in zip(self.bases, results, strict=True):
            if circuit.observed:
                columns.update(zip(serves, result.split(1, 1), strict=True))
            else:
                for number in serves:
                    columns[number] = _marginal(result, self.description.measurements[number].wires, circuit.n_qubits)
        return torch.cat([columns[number] for number in sorted(columns)], 1)


def _eagerly(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For one that makes its tables on first use, which `torch.compile` must not trace."""
    return torch.compiler.disable(function) if torch.compiler.is_dynamo_compiling() else function


@lru_cache(maxsize=16)
def _by_angles(
    circuit: Circuit, measurements: tuple[Measurement, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Engine, list[Gate]]:
    circuit, turned = gradients.by_angles(with_preparation(circuit) if circuit.amplitude else circuit)
    n_inputs, n_measured = len(turned), sum(measurement.width for measurement in measurements)
    encoding, readout = Formulas.passing(0, n_inputs, 0), Formulas.passing(n_inputs, n_inputs + n_measured, 0)
    return Engine(Description("shifted", {}, encoding, circuit, measurements, readout), dtype).to(device), turned


def _evaluate(formulas: Formulas, plain: PlainFormulas, columns: Tensor, weights: Tensor, compiled: bool) -> Tensor:
    return _kernels().run_formulas(formulas, columns, weights, plain) if compiled else plain(columns, weights.flatten())


def _pure(simulator: Simulator, inputs: Tensor, weights: Tensor, settings: CircuitSettings, compiled: bool) -> Tensor:
    """(batch, observed), or the basis states' probabilities."""
    circuit = simulator.circuit
    if circuit.observed and not settings.shots:
        run = partial(_kernels().run_compiled, circuit, twin=simulator) if compiled else simulator
        return _misread(run(inputs, weights), circuit, settings.readout_error)
    if compiled:
        return _read(
            _kernels().compiled_probabilities(circuit, inputs, weights, simulator.probabilities), circuit, settings
        )
    return _read(simulator.probabilities(inputs, weights), circuit, settings)


def _noisy(run: Run, inputs: Tensor, weights: Tensor, settings: CircuitSettings, compiled: bool) -> Tensor:
    circuit, axes = run
    inputs = preparation_inputs(circuit, inputs) if circuit.amplitude else inputs
    noisy = noise.noisy(circuit, axes, settings.noise, inputs.shape[1], weights.numel())
    values = _kernels().run_noisy(noisy, inputs, weights) if compiled else noisy.in_plain_torch(inputs, weights)
    if axes is None:
        return _read(noise.probabilities(values), circuit, settings)
    return _misread(values, circuit, settings.readout_error)


def _read(probabilities: Tensor, circuit: Circuit, settings: CircuitSettings) -> Tensor:
    probabilities = noise.misread(probabilities, settings.readout_error)
    if settings.shots:
        probabilities = noise.sampled(probabilities, settings.shots)
    return noise.expectations(probabilities, circuit.observed) if circuit.observed else probabilities


def _misread(outputs: Tensor, circuit: Circuit, error: float) -> Tensor:
    if not error or circuit.observed is None:
        return noise.misread(outputs, error) if error else outputs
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
