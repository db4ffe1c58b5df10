"""Compiles a source into a description, and holds that against the source before anyone uses it."""

# ruff: noqa: NPY002 (a user's function may draw from NumPy's global generator)

import random
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pennylane as qml
import torch
from torch import Tensor

from qeegnet.errors import InputError, explain
from qeegnet.memory import require_memory
from qeegnet.quantum.description import Description
from qeegnet.quantum.engine import Engine
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.formulas import Term
from qeegnet.quantum.importing.source import NotCompilable, Source, flattened, require_exact
from qeegnet.quantum.importing.surroundings import Surroundings

T = TypeVar("T")

_TOLERANCES = {torch.float64: 1e-5, torch.float32: 1e-3}
_FEW_QUBITS = 12  # up to here idle wires keep their numbers, and the check takes several samples


class Compiled(NamedTuple):
    description: Description
    layout: Any  # what the source returns, with the number of outputs in the place of each measurement
    needs_unit_rows: bool  # the source refuses other inputs


class Mistranslated(InputError):
    """Our PennyLane function is not the other library's circuit, so it cannot serve in its place either."""


class _MayDependOnData(NotCompilable):
    """A value left torch, so that we could not follow it."""


class _Trial(NamedTuple):
    """A way to call the source."""

    n_inputs: int
    batched: bool
    dtype: torch.dtype
    unit_rows: bool

    def draw(self, source: Source, n_rows: int, generator: torch.Generator, wide: bool) -> tuple[Tensor, Tensor]:
        """Narrow values lie where logarithms, roots and arccosines are defined."""
        rows, weights = (
            torch.rand(shape, generator=generator, dtype=self.dtype)
            for shape in ((n_rows, self.n_inputs), (source.n_weights,))
        )
        rows, weights = (6 * rows - 3, 9 * weights - 3) if wide else (0.1 + 0.8 * rows, 0.1 + 0.8 * weights)
        return rows / rows.norm(dim=1, keepdim=True) if self.unit_rows else rows, weights


def apart(work: Callable[[], T]) -> T:
    """In a new thread, which inherits no autocast, inference mode or tracer; and with no random number spent."""
    with keeping_random_state(), warnings.catch_warnings(), ThreadPoolExecutor(1) as thread:
        warnings.simplefilter("ignore")
        return thread.submit(work).result()


@contextmanager
def keeping_random_state() -> Iterator[None]:
    states = torch.get_rng_state(), np.random.get_state(), random.getstate()
    try:
        yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])


def _random_state(surroundings: Surroundings) -> tuple[Any, ...]:
    _, key, position, *_ = np.random.get_state()
    shared = torch.get_rng_state().numpy().tobytes(), np.array(key).tobytes(), position, random.getstate()
    return *shared, *surroundings.random_states()


def compile_source(source: Source, n_inputs: int, batched: bool) -> Compiled:
    """`batched` says whether the source takes (batch, n_inputs) or one sample. Raises NotCompilable."""
    if source.qnode is not None:
        require_exact(source.qnode)
    faults = []
    for unit_rows in (False, True):
        for dtype in _TOLERANCES:  # its own constants may be in single precision
            try:
                return apart(lambda: _compile(source, _Trial(n_inputs, batched, dtype, unit_rows)))  # noqa: B023
            except (NotCompilable, Mistranslated):
                raise
            except Exception as error:
                faults.append(error)
    raise NotCompilable(f"it fails on random inputs: {explain(faults[1])}") from faults[1]


def _compile(source: Source, trial: _Trial) -> Compiled:
    try:
        return _follow(source, trial, with_gradients=False)
    except _MayDependOnData:
        with suppress(Exception):  # `qml.from_qiskit` takes the values out of tensors, unless those need gradients
            return _follow(source, trial, with_gradients=True)
        raise


def _follow(source: Source, trial: _Trial, with_gradients: bool) -> Compiled:
    try:
        from qeegnet.quantum.importing.tapes import TapeReader, Values
        from qeegnet.quantum.importing.tracing import Tracer, unknown
    except ImportError:
        raise NotCompilable("this version of torch lacks the TorchDispatchMode by which we follow it") from None

    generator, tracer = torch.Generator().manual_seed(0), Tracer()
    rows, weights = trial.draw(source, 3 if trial.n_inputs == 2 else 2, generator, wide=False)
    terms = np.full(rows.shape, unknown("a sample's gates depend on the other samples of its batch"))
    terms[0] = [Term("column", slot=slot) for slot in range(trial.n_inputs)]
    tracer.assign(rows, terms)
    if source.n_weights:
        tracer.assign(weights, [Term("weight", slot=slot) for slot in range(source.n_weights)])

    if with_gradients:
        tracer.own_leaves = [rows.requires_grad_(), weights.requires_grad_()]

    surroundings = Surroundings(source.function, source.call)
    before = _random_state(surroundings)
    with tracer.following(), qml.QueuingManager.stop_recording():
        tape, returned = source.tape(rows if trial.batched else rows[0], weights)
        if _random_state(surroundings) != before:
            raise NotCompilable("it draws random numbers")
        tape = standard(tape, source.wires)
        values = Values(tracer, len(rows) if trial.batched else None)
        reader = TapeReader(values, _wire_order(tape, source), trial.n_inputs, source.weight_shapes)
        description, widths = reader.describe(source.name, tape, source.may_give_state)
    if tracer.obstacle:
        raise _MayDependOnData(tracer.obstacle)
    if description.circuit.is_mixed and source.qnode is not None and source.qnode.device.name != "default.mixed":
        raise NotCompilable(f"its device, {source.qnode.device.name}, has no noise channels")
    _require_plain_gradients(source, trial, generator)
    _check(description, source, trial, generator)
    return Compiled(description, _layout(returned, iter(widths)), trial.unit_rows)


def _require_plain_gradients(source: Source, trial: _Trial, generator: torch.Generator) -> None:
    """An `autograd.Function` may leave the values as they are, and then only its step in the graph shows it."""
    rows, weights = (values.requires_grad_() for values in trial.draw(source, 2, generator, wide=False))
    steps, seen = [], set()
    with suppress(RuntimeError):  # it changes its arguments in place, or takes their values out
        tape, _ = source.tape((rows if trial.batched else rows[0]).clone(), weights.clone())
        steps = [getattr(value, "grad_fn", None) for value in tape.get_parameters(trainable_only=False)]
    while steps:
        if (step := steps.pop()) is not None and step not in seen:
            if isinstance(step, torch.autograd.function.BackwardCFunction):
                raise NotCompilable(f"it has a gradient of its own, {type(step).__name__}")
            seen.add(step)
            steps += [earlier for earlier, _ in step.next_functions]


def standard(tape: Any, wires: Sequence[Any] | None) -> Any:
    """With controls in the place of measurements on the way, and with the wires of `qml.probs()` named."""
    everything = wires or (sorted(tape.wires) if set(tape.wires) == set(range(len(tape.wires))) else tape.wires)
    tape = tape.copy(
        measurements=[
            qml.probs(everything) if isinstance(one, qml.measurements.ProbabilityMP) and not one.wires else one
            for one in tape.measurements
        ]
    )
    if any(isinstance(operation, qml.ops.MidMeasure) for operation in tape.operations):
        if any(getattr(operation, "postselect", None) is not None for operation in tape.operations):
            raise NotCompilable("it postselects")
        (tape,), _ = qml.defer_measurements(tape)
    return tape


def _wire_order(tape: Any, source: Source) -> list[Any]:
    used = list(tape.wires)
    if all(isinstance(wire, int | np.integer) and wire >= 0 for wire in used):
        return list(range(max(used) + 1)) if max(used) < _FEW_QUBITS else sorted(used)
    return list(dict.fromkeys([*(wire for wire in source.wires or () if wire in used), *used]))


def _layout(returned: Any, widths: Iterator[int]) -> Any:
    if isinstance(returned, qml.measurements.MeasurementProcess):
        return next(widths) if isinstance(returned, qml.measurements.ProbabilityMP) else next(widths) and None
    return (tuple if isinstance(returned, tuple) else list)(_layout(item, widths) for item in returned)


@torch.no_grad()
def _check(description: Description, source: Source, trial: _Trial, generator: torch.Generator) -> None:
    """On other inputs and weights than those that we followed, and in a batch of another size."""
    n_qubits, exact = description.circuit.n_qubits, CircuitSettings(backend="torch")
    try:
        require_memory(
            128 * 2.0 ** (n_qubits * (1 + description.circuit.is_mixed)), f"Simulating {n_qubits} qubits", ""
        )
    except InputError:
        raise NotCompilable(f"the state of its {n_qubits} qubits does not fit in memory") from None
    engine, n_compared = Engine(description, torch.float64), 0
    n_rows = 1 if n_qubits > _FEW_QUBITS else 4 if trial.batched else 2
    for wide in (False, True):
        rows, weights = trial.draw(source, n_rows, generator, wide)
        found = engine(rows.double(), weights.double(), exact)
        simulator = "default.mixed" if description.circuit.is_mixed else "default.qubit"
        expected = _outputs_on(simulator, source, rows, weights, trial.batched).to(found.dtype)
        if source.second_opinion and not wide:
            original = torch.stack([source.second_opinion(row, weights) for row in rows])
            if not _agree(expected, original.to(expected.dtype), trial.dtype):
                raise Mistranslated(
                    f"{source.name} gives other outputs once Qiskit has decomposed it into standard gates. "
                    "Write it in those gates, or decompose it yourself."
                )
        if not _agree(found, expected, trial.dtype):
            raise NotCompilable("what we compiled from it gives other outputs than it does")
        n_compared += int(expected.isfinite().all(1).sum())
    if not n_compared:
        raise NotCompilable("its outputs on random inputs are not finite")


def _agree(found: Tensor, expected: Tensor, dtype: torch.dtype) -> bool:
    is_defined, tolerance = expected.isfinite().all(1), _TOLERANCES[dtype]
    return found.shape == expected.shape and torch.allclose(
        found[is_defined], expected[is_defined], rtol=tolerance, atol=tolerance
    )


def _outputs_on(simulator: str, source: Source, rows: Tensor, weights: Tensor, batched: bool) -> Tensor:
    tapes = [source.tape(inputs, weights)[0] for inputs in ([rows] if batched else rows)]
    tapes, _ = qml.transforms.convert_to_numpy_parameters(tapes)  # which is quicker, and mixes with any constant
    results = qml.execute(tapes, qml.device(simulator, wires=source.wires, seed=0), None)
    n_rows = len(rows) if batched else 1
    return torch.cat([as_columns(result, n_rows) for result in results])


def as_columns(results: Any, n_rows: int) -> Tensor:
    return torch.cat([torch.as_tensor(result).reshape(n_rows, -1) for result in flattened(results)], 1)
