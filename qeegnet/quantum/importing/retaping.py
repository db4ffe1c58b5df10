"""Runs a QNode on our engines by building its tape at every call, and compiling only the tape's structure.

The user's function runs once a call, on the real tensors, just as under PennyLane. So whatever it reads, draws,
branches on or does to gradients has its effect. The numbers that its gates get become the inputs and weights of a
compiled circuit.
"""

import copy
import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Literal, NamedTuple

import pennylane as qml
import torch
from torch import Tensor

from qeegnet.errors import InputError, explain
from qeegnet.quantum.engine import EXACT, Engine
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.importing.compiler import apart, compile_source, standard
from qeegnet.quantum.importing.source import NotCompilable, Shapes, Source, flattened, require_exact
from qeegnet.quantum.importing.structure import Structure, fixed_parameters, ndim_of, parameters_of

Mode = Literal["compiled", "retaped", "pennylane"]

_MOST_STRUCTURES = 64
_AT_ONCE, _CALLS_FIRST = 8, 10  # after so many structures, a new one must come so often to be worth compiling
AS_COLUMNS = (qml.measurements.ExpectationMP, qml.measurements.VarianceMP, qml.measurements.ProbabilityMP)


class _Runnable(NamedTuple):
    engine: Engine
    dtypes: list[torch.dtype]  # of PennyLane's results


class Retaper:
    """It remembers structures, of which a copy starts with none, and how the last call ran."""

    def __init__(self) -> None:
        self.mode: Mode | None = None
        self.reason: str | None = None
        self._known: dict[Hashable, _Runnable | str] = {}  # or why it cannot be compiled
        self._calls: Counter[Hashable] = Counter()
        self._has_warned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def call(
        self, node: Any, arguments: Any, keywords: Any, settings: CircuitSettings = EXACT, entangled: bool = True
    ) -> Any:
        """As `node(*arguments, **keywords)`. With other `settings`, or not `entangled`, PennyLane cannot stand in."""
        as_written = partial(qml.QNode.__call__, node, *arguments, **keywords)
        try:
            require_engine(node)
            if "shots" in keywords or node.interface not in ("auto", "torch") or qml.capture.enabled():
                raise NotCompilable("its call names shots, or its interface is not torch")
            tape = node.construct(arguments, keywords)
            as_written = partial(_replay, node, tape, returned := node._qfunc_output)
            results = self._run(node, tape, settings, entangled)
        except NotCompilable as obstacle:
            if settings != EXACT or not entangled:
                raise InputError(f"{_name(node)} cannot be rewritten, because {obstacle}.") from None
            self._note(node, str(obstacle))
        else:
            self.mode, self.reason = "retaped", None
            is_measurement = lambda item: isinstance(item, qml.measurements.MeasurementProcess)  # noqa: E731
            return qml.pytrees.unflatten(results, qml.pytrees.flatten(returned, is_measurement)[1])
        return as_written()

    def _note(self, node: Any, reason: str) -> None:
        self.mode, self.reason = "pennylane", reason
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(f"{_name(node)} runs on PennyLane, which is slower, because {reason}.", stacklevel=4)

    def _run(self, node: Any, whole: Any, settings: CircuitSettings, entangled: bool) -> list[Tensor]:
        tensors = [value for value in whole.get_parameters(trainable_only=False) if isinstance(value, Tensor)]
        if not tensors or not isinstance(node._qfunc_output, list | tuple | qml.measurements.MeasurementProcess):
            raise NotCompilable("none of its gates gets a torch tensor" if not tensors else "it returns an array")
        is_double = any(tensor.dtype in (torch.float64, torch.complex128) for tensor in tensors)
        dtype = torch.float64 if is_double else torch.float32
        device = next((tensor.device for tensor in tensors if not tensor.is_cpu), tensors[0].device)
        with qml.QueuingManager.stop_recording():
            tape = _Tape(node, whole)
        if tape.needs_state and (settings != EXACT or node.device.name == "default.mixed"):
            raise NotCompilable("it needs a state vector")
        structure = tape.structure
        own, shared = structure.values(dtype, device)
        rows = torch.cat(own, 1) if own else torch.zeros(1, 0, dtype=dtype, device=device)
        weights = torch.cat(shared) if shared else rows.new_empty(0)
        if tape.start is not None:
            rows = tape.with_start(rows)
        elif not own:
            rows = rows.new_zeros(1, 1)  # which no gate takes
        key: Any = structure.key, tape.key, node.device.name, dtype, device, entangled
        compiling = partial(_compile, node, tape, rows.shape[1], len(weights), dtype, device, entangled)
        engine, dtypes = self._runnable(key, compiling, may_wait=entangled and settings == EXACT)
        if tape.needs_state:
            results = tape.measured(engine(rows, weights, settings))
        else:
            results = tape.apart(engine.run(rows, weights, settings))
        return [result.to(kind) for result, kind in zip(results, dtypes, strict=True)]

    def _runnable(self, key: Hashable, compiling: Callable[[], _Runnable], may_wait: bool) -> _Runnable:
        if (found := self._known.get(key)) is None:
            if len(self._calls) > 16 * _MOST_STRUCTURES:
                self._calls.clear()
            self._calls[key] += 1
            if may_wait and len(self._known) >= _AT_ONCE and self._calls[key] < _CALLS_FIRST:
                raise NotCompilable("its gates keep changing")
            if len(self._known) == _MOST_STRUCTURES:
                del self._known[next(iter(self._known))]
            try:
                found = compiling()
            except NotCompilable as obstacle:
                found = str(obstacle)
            self._known[key] = found
        if isinstance(found, str):
            raise NotCompilable(found)
        return found


class _Tape:
    """A tape as a structure that an engine runs. A state that it starts from is the rows' first columns.

    It `needs_state` if that is complex, or if our engines cannot take its measurements. The engine then gives the final
    state, from the start's real and imaginary parts apart, and PennyLane measures that.
    """

    def __init__(self, node: Any, tape: Any) -> None:
        self.whole, on_device = tape, node.device.wires
        tape = standard(tape, on_device)
        if not all(isinstance(one, qml.measurements.StateMeasurement) and one.mv is None for one in tape.measurements):
            raise NotCompilable("it returns samples, or statistics of a qml.measure")
        if on_device and not set(tape.wires) <= set(on_device):
            raise NotCompilable("it has wires that its device lacks")
        wires = list(on_device if on_device and not all(one.wires for one in tape.measurements) else tape.wires)
        if not wires:
            raise NotCompilable("it has no wires")
        if wires != list(on_device or ()) and set(wires) == set(range(len(wires))):
            wires.sort()
        self.wires, self.measurements, operations = wires, tape.measurements, tape.operations

        self.start: Any = None
        if operations and isinstance(operations[0], qml.StatePrep) and isinstance(operations[0].data[0], Tensor):
            self.start, *operations = operations
        self.is_complex = self.start is not None and self.start.data[0].is_complex()
        self.needs_state = self.is_complex or not all(
            _is_in_columns(one, self.start is not None) for one in tape.measurements
        )
        self.structure = Structure([*operations, *([] if self.needs_state else tape.measurements)])
        sizes = {self.structure.batch_size, self.start and self.start.batch_size} - {None}
        if len(sizes) > 1:
            raise NotCompilable("its gates get batches of different sizes")
        self.batch_size = sizes.pop() if sizes else None
        kinds = [
            (type(one), one.wires, *(getattr(x, "dtype", None) for x in getattr(one.obs, "data", ())))
            for one in tape.measurements
        ]
        self.key: Any = (tuple(wires), self.start and (self.start.wires, self.start.data[0].dtype), *kinds)

    def with_start(self, rows: Tensor) -> Tensor:
        start = self.start.data[0].to(rows.device).reshape(-1, 2 ** len(self.start.wires))
        parts = [start.real, start.imag] if self.is_complex else [start]
        n_rows = 1 if self.batch_size is None else self.batch_size
        return torch.cat(
            [torch.cat([part.to(rows.dtype).expand(n_rows, -1), rows.expand(n_rows, -1)], 1) for part in parts]
        )

    def queue(self, inputs: Tensor, weights: Tensor) -> Any:
        """As a PennyLane function, on wires that are numbered from 0."""
        n_amplitudes = 2 ** len(self.start.wires) if self.start else 0
        with qml.QueuingManager.stop_recording():
            items = (
                [qml.StatePrep(inputs[..., :n_amplitudes], self.start.wires, validate_norm=False)] if self.start else []
            )
            items += self.structure.rebuilt(inputs[..., n_amplitudes:], weights)
            numbers = {wire: number for number, wire in enumerate(self.wires)}
            n_gates = len(items) - (0 if self.needs_state else len(self.measurements))
            items.insert(n_gates, qml.Identity(self.wires))  # which makes idle wires count
            items = [item.map_wires(numbers) for item in items]
        queued = [qml.apply(item) for item in items]
        return [qml.state()] if self.needs_state else queued[n_gates + 1 :]

    def apart(self, columns: Tensor) -> list[Tensor]:
        """Each measurement's result."""
        are_probabilities = [isinstance(one, qml.measurements.ProbabilityMP) for one in self.measurements]
        columns = columns[0] if self.batch_size is None else columns
        if not any(are_probabilities):
            return list(columns.unbind(-1))
        widths = [
            2 ** len(one.wires) if wide else 1 for one, wide in zip(self.measurements, are_probabilities, strict=True)
        ]
        return [
            part if wide else part.squeeze(-1)
            for part, wide in zip(columns.split(widths, -1), are_probabilities, strict=True)
        ]

    def measured(self, states: Tensor) -> list[Tensor]:
        if self.is_complex:
            of_real, of_imaginary = states.chunk(2)
            states = of_real + 1j * of_imaginary
        batch, numbers = (
            () if self.batch_size is None else (len(states),),
            {wire: n for n, wire in enumerate(self.wires)},
        )
        states = states.reshape(*batch, *[2] * len(numbers))
        return [qml.devices.qubit.measure(one.map_wires(numbers), states, bool(batch)) for one in self.measurements]


def _is_in_columns(measurement: Any, has_start: bool) -> bool:
    """Whether it is probabilities or made of Paulis, as our engines measure. They take the identity to be 1, which
    would leave out a gradient along the length of a state that is given.
    """
    if not isinstance(measurement, AS_COLUMNS) or measurement.obs is None:
        return isinstance(measurement, qml.measurements.ProbabilityMP)
    words = measurement.obs.pauli_rep
    if has_start and not (isinstance(measurement, qml.measurements.ExpectationMP) and words and all(map(len, words))):
        return False
    fixed = set(fixed_parameters(measurement.obs))
    has_tensor = any(isinstance(value, Tensor) and id(value) in fixed for value in measurement.obs.data)
    return not has_tensor and not isinstance(measurement, qml.measurements.ProbabilityMP)


def _compile(
    node: Any, tape: _Tape, n_inputs: int, n_weights: int, dtype: torch.dtype, device: torch.device, entangled: bool
) -> _Runnable:
    def call(function: Any, inputs: Tensor, named: Any) -> Any:
        return function(inputs, named.get("weights", inputs.new_empty(0)))

    shapes: Shapes = {"weights": (n_weights,)} if n_weights else {}
    source = Source("tape", tape.queue, call, shapes, node, tuple(range(len(tape.wires))), may_give_state=True)
    description = compile_source(
        source, n_inputs, batched=tape.start is not None or tape.batch_size is not None
    ).description
    description = description if entangled else description.without_entanglement()
    try:
        dtypes = apart(partial(_dtypes, node, tape.whole))
    except Exception as error:  # PennyLane will now raise it itself
        raise NotCompilable(f"it fails there: {explain(error)}") from error
    return _Runnable(apart(lambda: Engine(description, dtype).to(device)), dtypes)


@torch.no_grad()
def _dtypes(node: Any, tape: Any) -> list[torch.dtype]:
    """Of PennyLane's results, which depend on its device and the gates. One sample shows them."""
    parameters = [pair for operation in tape.operations for pair in parameters_of(operation)]
    values = [value[:1] if ndim_of(value) > ndim else value for value, ndim in parameters]
    small = tape.bind_new_parameters(values, range(len(values))) if tape.batch_size else tape
    results = qml.execute([small], node.device, node.diff_method, interface="torch")
    return [torch.as_tensor(result).dtype for result in flattened(results)]


def _replay(node: Any, tape: Any, returned: Any) -> Any:
    """Runs the tape that has been built, since the user's function must not be called a second time."""

    def function() -> Any:
        for item in (*tape.operations, *tape.measurements):
            qml.QueuingManager.append(item)
        return returned

    twin = copy.copy(node)
    twin.func = function
    return twin()


def require_engine(node: Any) -> None:
    """Raises NotCompilable if, for now, the QNode's own device must run it."""
    require_exact(node)
    if node.device.tracker.active:
        raise NotCompilable("a qml.Tracker watches its device")


def _name(node: Any) -> str:
    return f"The QNode {getattr(node.func, '__name__', '')}".strip()
