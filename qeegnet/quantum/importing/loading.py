"""Finds out how a user's circuit wants to be called, and compiles it if that can be done."""

from dataclasses import replace
from typing import Any, NamedTuple

import pennylane as qml
import torch

from qeegnet.errors import InputError, explain
from qeegnet.quantum.description import Description
from qeegnet.quantum.importing.compiler import apart, compile_source, keeping_random_state
from qeegnet.quantum.importing.source import NotCompilable, Source

_WIDTHS = (*range(1, 65), 128, 256, 512, 1024)
_ABOUT_SIZES = ("length", "shape", "size", "dimension", "unpack")


class Call(NamedTuple):
    """A way to call the source that works."""

    n_inputs: int
    batched: bool  # or one sample at a time
    dtype: torch.dtype

    def tape(self, source: Source, other_samples: float = 0.5, queue: Any = None) -> Any:
        rows = torch.linspace(0.1, 0.9, self.n_inputs, dtype=self.dtype).repeat(3 if self.n_inputs == 2 else 2, 1)
        rows[1:] *= other_samples
        weights = torch.linspace(0.1, 0.9, source.n_weights, dtype=self.dtype)
        with keeping_random_state():
            tape, _ = source.tape(rows if self.batched else rows[0], weights, queue)
        if tape.batch_size not in (None, 1, len(rows) if self.batched else None):
            raise ValueError(f"a gate gets {tape.batch_size} values, a size that is not the batch's")
        return tape


class Loaded(NamedTuple):
    source: Source
    call: Call
    description: Description | None
    obstacle: str = ""  # why there is no description


def load(source: Source, n_qubits: int, may_widen: bool) -> Loaded:
    """Unless the source says how many inputs it takes, it gets `n_qubits` if it works with those."""
    call = apart(lambda: _find_call(source, n_qubits, may_widen))
    if source.qnode is None and set(apart(lambda: call.tape(source)).wires) <= set(range(n_qubits)):
        source = _on_wires(source, call, n_qubits)
    try:
        compiled = compile_source(source, call.n_inputs, call.batched)
    except NotCompilable as obstacle:
        return Loaded(source, call, None, str(obstacle))
    return Loaded(source, call, compiled.description)


def _on_wires(source: Source, call: Call, n_qubits: int) -> Source:
    """`qml.probs()` measures all the wires of its device."""
    names_its_wires = all(measurement.wires for measurement in apart(lambda: call.tape(source)).measurements)
    return source if names_its_wires else replace(source, wires=tuple(range(n_qubits)))


def _find_call(source: Source, n_qubits: int, may_widen: bool) -> Call:
    widths = [source.n_inputs] if source.n_inputs else [*range(n_qubits, 0, -1), *(n for n in _WIDTHS if n > n_qubits)]
    failures: list[tuple[int, bool, Exception]] = []
    call = next((call for width in widths if (call := _working_call(source, width, failures))), None)
    if call is None:
        *_, error = max(failures, key=lambda failure: failure[:2])  # the one that came furthest shows the real cause
        shapes = ", ".join(f"{name} of shape {shape}" for name, shape in source.weight_shapes.items())
        raise InputError(
            f"{source.name} fails: {explain(error)}. It was given inputs{f', and {shapes}' if shapes else ''}. "
            "Its attributes n_inputs and weight_shapes set other sizes."
        ) from error
    if may_widen and not source.n_inputs:
        call = _widened(source, call, n_qubits)
    if call.batched and not _treats_samples_apart(source, call):
        raise InputError(
            f"In {source.name}, a sample's gates depend on the other samples of its batch. The inputs have the shape "
            "(batch, n_inputs): read one as inputs[..., i], and take sums and norms over the last axis."
        )
    return call


def _working_call(source: Source, width: int, failures: list[tuple[int, bool, Exception]]) -> Call | None:
    for batched in (True, False):
        for dtype in (torch.float64, torch.float32):
            queue, call = qml.queuing.AnnotatedQueue(), Call(width, batched, dtype)
            try:
                call.tape(source, queue=queue)
            except InputError:
                raise
            except Exception as error:
                about_sizes = isinstance(error, IndexError) or any(word in str(error) for word in _ABOUT_SIZES)
                failures.append((len(queue), not about_sizes, error))
            else:
                return call
    return None


def _widened(source: Source, call: Call, n_qubits: int) -> Call:
    """An embedding takes fewer inputs than it has wires without a word. One on many wires gets them all filled."""
    tape = call.tape(source)
    if len(tape.wires) <= n_qubits:
        return call
    padded = [2 ** len(gate.wires) for gate in tape.operations if isinstance(gate, qml.AmplitudeEmbedding)]
    for width in padded[:1] or range(len(tape.wires), call.n_inputs, -1):
        if (wider := _working_call(source, width, [])) and {*(found := wider.tape(source)).wires} == {*tape.wires}:
            return wider if padded or _n_values(found) > _n_values(tape) else call
    return call


def _n_values(tape: Any) -> int:
    return sum(qml.math.size(value) for value in tape.get_parameters(trainable_only=False))


def _treats_samples_apart(source: Source, call: Call) -> bool:
    tapes = [call.tape(source, other_samples) for other_samples in (0.5, 0.8)]
    first, second = (tape.get_parameters(trainable_only=False) for tape in tapes)

    def is_alike(a: Any, b: Any) -> bool:
        if not isinstance(a, torch.Tensor):
            return True
        is_batch = a.shape[:1] == (tapes[0].batch_size,)
        return torch.allclose(a[0], b[0], equal_nan=True) if is_batch else torch.allclose(a, b, equal_nan=True)

    return len(first) == len(second) and all(map(is_alike, first, second))
