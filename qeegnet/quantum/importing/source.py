"""A user's circuit as they wrote it: a PennyLane function, with how to call it and the shapes of its weights."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import pennylane as qml
from torch import Tensor

from qeegnet.errors import InputError, listing
from qeegnet.own_code import name_of, unwrapped
from qeegnet.quantum.family import CircuitSettings

Shapes = dict[str, tuple[int, ...]]

_INPUT_NAMES = ("inputs", "input", "x", "X", "features", "data")
_WEIGHT_NAMES = ("weights", "weight", "w", "params", "parameters", "theta", "thetas")
_EXACT_DEVICES = ("default.qubit", "default.mixed", "reference.qubit", "lightning.qubit", "lightning.gpu")
_EXACT_GRADIENTS = ("best", "backprop", "adjoint", "parameter-shift", "device", "hadamard")
_CHANGE_NO_RESULT = {
    *("batch_input", "batch_params", "broadcast_expand", "cancel_inverses", "combine_global_phases"),
    *("commute_controlled", "decompose", "defer_measurements", "merge_amplitude_embedding", "merge_rotations"),
    *("remove_barrier", "single_qubit_fusion", "split_non_commuting", "split_to_single_terms", "unitary_to_rot"),
}


class NotCompilable(Exception):
    """Its message completes the sentence "It runs on PennyLane, because ..."."""


@dataclass(frozen=True)
class Source:
    name: str
    function: Callable[..., Any]  # queues the gates and returns the measurements
    call: Callable[[Callable[..., Any], Tensor, Mapping[str, Tensor]], Any]  # it or its QNode, on inputs and weights
    weight_shapes: Shapes
    qnode: Any = None
    wires: tuple[Any, ...] | None = None  # of its device
    n_inputs: int | None = None
    start: Tensor | None = None  # its weights' first values, in one row
    second_opinion: Callable[[Tensor, Tensor], Tensor] | None = None  # another library's outputs for one sample
    may_give_state: bool = False
    settings_used: tuple[str, ...] = ()  # those of the built-in family's that it follows

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # a used Lightning device cannot be copied

    @property
    def n_weights(self) -> int:
        return sum(map(math.prod, self.weight_shapes.values()))

    def tape(self, inputs: Tensor, weights: Tensor, queue: Any = None) -> tuple[Any, Any]:
        """What it queues and what it returns, for all weights in one row."""
        with qml.QueuingManager.stop_recording(), qml.queuing.AnnotatedQueue() if queue is None else queue as queued:
            returned = self.call(self.function, inputs, named_weights(weights, self.weight_shapes))
        tape = qml.tape.QuantumScript.from_queue(queued)
        measurements = flattened(returned)
        if not all(isinstance(item, qml.measurements.MeasurementProcess) for item in measurements):
            raise InputError(f"{self.name} must return measurements, such as [qml.expval(qml.Z(0))].")
        return tape.copy(measurements=measurements), returned


def require_exact(node: Any) -> None:
    """Raises NotCompilable if a QNode asks for more than the exact values of its function."""
    device = node.device
    if node.shots:
        raise NotCompilable(f"its QNode takes {node.shots.total_shots:,} shots")
    if hasattr(type(device), "original_device"):
        raise NotCompilable("a transform has been applied to its device")
    is_pennylanes = type(device).__module__.startswith("pennylane")
    if device.name not in _EXACT_DEVICES or not is_pennylanes or vars(device).get("readout_err"):
        raise NotCompilable(f"its device, {device.name}, is more than an exact simulator")
    if node.diff_method not in _EXACT_GRADIENTS:
        raise NotCompilable(f"its QNode has diff_method={node.diff_method!r}")
    if node.gradient_kwargs and (options := node.gradient_kwargs.keys() - {"broadcast", "shifts"}):
        raise NotCompilable(f"its gradient has the option {min(options)}")
    for step in node.compile_pipeline:
        function = step.tape_transform
        name = getattr(function, "__name__", str(step))
        is_plain_compile = name == "compile" and not step.args and "pipeline" not in step.kwargs
        is_known = name in _CHANGE_NO_RESULT or is_plain_compile
        if not (is_known and function.__module__.startswith("pennylane")):
            raise NotCompilable(f"we do not model its transform {name}")


def untransformed(device: Any) -> Any:
    """The device inside those that PennyLane makes when a transform is applied to one."""
    return untransformed(device.original_device) if hasattr(device, "original_device") else device


def named_weights(weights: Tensor, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    parts = weights.flatten().split([math.prod(shape) for shape in shapes.values()]) if shapes else ()
    return {name: part.reshape(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}


def flattened(nested: Any) -> list[Any]:
    is_nested = isinstance(nested, list | tuple) or getattr(nested, "dtype", None) == "object"
    return [leaf for item in nested for leaf in flattened(item)] if is_nested else [nested]


def layer_source(layer: Any) -> Source:
    weights = (
        layer._weights()
        if hasattr(type(layer), "_weights")
        else {name: getattr(layer, name) for name in layer.qnode_weights}
    )
    shapes = {name: tuple(weight.shape) for name, weight in weights.items()}
    return _source(layer.qnode, partial(_by_keyword, layer.input_arg), shapes)


def function_source(code: Any, settings: CircuitSettings, weight_shapes: Any) -> Source:
    required = required_arguments(code)
    given = weight_shapes if weight_shapes is not None else attribute_of(code, "weight_shapes")
    used = () if attribute_of(code, "n_inputs") else ("n_qubits",)
    call: Callable[..., Any] = _by_position
    if given is not None:
        shapes = {name: _shape(size) for name, size in given.items()}
        if len(others := [name for name in required if name not in shapes]) != 1:
            raise InputError(
                f"{name_of(code)} takes {listing(required)}, and weight_shapes has {listing(shapes)}. "
                "It needs a shape for every argument but the inputs."
            )
        call = partial(_by_keyword, others[0])
    elif len(required) > 2:
        example = ", ".join(f'"{name}": (2, 4)' for name in required if name != _input_name(required))
        raise InputError(
            f"{name_of(code)} takes several weights. Give their shapes, as in "
            f"{name_of(code)}.weight_shapes = {{{example}}}."
        )
    elif len(required) == 1 and "weights" not in inspect.signature(code).parameters:
        shapes = {}
    else:
        shape = attribute_of(code, "weight_shape")
        shapes = {"weights": (settings.n_layers, settings.n_qubits) if shape is None else _shape(shape, scalar=False)}
        used = ("n_qubits", "n_layers") if shape is None else used  # type: ignore[assignment]
        if (input_name := _input_name(required)) != required[0]:
            shapes, call = {required[0]: shapes["weights"]}, partial(_by_keyword, input_name)
    return replace(_source(code, call, shapes), n_inputs=attribute_of(code, "n_inputs"), settings_used=used)


def _source(code: Any, call: Callable[..., Any], shapes: Shapes) -> Source:
    if not isinstance(node := unwrapped(code), qml.QNode):
        return Source(name_of(code), code, call, shapes)
    wires = None if node.device.wires is None else tuple(node.device.wires)
    return Source(name_of(node.func), node.func, partial(_with_partials, code, call), shapes, node, wires)


def _with_partials(code: Any, call: Callable[..., Any], function: Any, inputs: Tensor, weights: Any) -> Any:
    """`function` takes the place of the QNode inside `code`, and keeps the arguments that were fixed for it."""

    def rebuilt(outer: Any) -> Any:
        return partial(rebuilt(outer.func), *outer.args, **outer.keywords) if isinstance(outer, partial) else function

    return call(rebuilt(code), inputs, weights)


def _by_position(function: Any, inputs: Tensor, weights: Mapping[str, Tensor]) -> Any:
    return function(inputs, *weights.values())


def _by_keyword(input_name: str, function: Any, inputs: Tensor, weights: Mapping[str, Tensor]) -> Any:
    return function(**{input_name: inputs}, **weights)


def _input_name(arguments: list[str]) -> str:
    return next((name for name in _INPUT_NAMES if name in arguments), arguments[0])


def required_arguments(code: Any) -> list[str]:
    parameters = list(inspect.signature(code).parameters.values())
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    # A default of None for the inputs or the weights stands for no value at all, as in older PennyLane tutorials.
    needed = (*_INPUT_NAMES, *_WEIGHT_NAMES)
    required = [
        p.name
        for i, p in enumerate(named)
        if p.default is p.empty or (i < 2 and p.default is None and p.name in needed)
    ]
    return required if required or not any(p.kind is p.VAR_POSITIONAL for p in parameters) else ["x", "weights"]


def attribute_of(code: Any, name: str) -> Any:
    """Of a partial, a layer or a QNode, or else of the function inside it."""
    while code is not None and getattr(code, name, None) is None:
        code = getattr(code, "func", None)
    return getattr(code, name, None)


def _shape(size: Any, scalar: bool = True) -> tuple[int, ...]:
    """As PennyLane's TorchLayer reads it: 1 stands for a scalar."""
    if isinstance(size, Iterable):
        return tuple(map(int, size))
    return () if size == 1 and scalar else (int(size),)
