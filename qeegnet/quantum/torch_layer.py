"""PennyLane's TorchLayer, on our engines."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pennylane as qml
import torch
from torch import Tensor

from qeegnet.quantum.engine import EXACT, Engine
from qeegnet.quantum.importing.compiler import Compiled, apart, compile_source, standard
from qeegnet.quantum.importing.retaping import Mode, Retaper, require_engine
from qeegnet.quantum.importing.source import NotCompilable, flattened, layer_source
from qeegnet.quantum.importing.structure import Structure
from qeegnet.quantum.importing.surroundings import Surroundings

_MOST_COMPILATIONS = 8


class _Ready(NamedTuple):
    engine: Engine
    compiled: Compiled


class _Version(NamedTuple):
    """What has been compiled for one state of the variables that a function reads."""

    function: Any
    surroundings: Surroundings
    ready: dict[tuple[Any, ...], Any]  # by the kind of input; or why there is nothing


class Memory(Retaper):
    """Earlier versions are kept too, as training and evaluation take turns."""

    def __init__(self) -> None:
        super().__init__()
        self.versions: list[_Version] = []
        self.doubt: tuple[Any, str] | None = None  # a function that is not worth another look, and why

    def version_for(self, function: Any) -> _Version:
        """Raises NotCompilable unless we know all that it reads."""
        if self.doubt and self.doubt[0] == function:
            raise NotCompilable(self.doubt[1])
        for version in reversed(self.versions):
            if version.function == function and not version.surroundings.have_changed():
                return version
        surroundings = Surroundings(function)
        if surroundings.doubt or len(self.versions) == _MOST_COMPILATIONS:
            self.doubt = function, surroundings.doubt or "variables that it reads keep changing"
            raise NotCompilable(self.doubt[1])
        self.versions.append(_Version(function, surroundings, {}))
        return self.versions[-1]


class TorchLayer(qml.qnn.torch.TorchLayer):
    """A drop-in for `pennylane.qnn.TorchLayer`, with the same parameters, state dict and outputs.

    Its QNode is compiled for our engines, and checked against PennyLane. That is reused only where we know that nothing
    has changed. Otherwise the tape is built at every call, as by `accelerate`. What cannot be compiled even so runs on
    PennyLane as written, and one warning says why.

    Parameters
    ----------
    qnode : pennylane.QNode
        It takes the data as `inputs`, and the weights by their names.
    weight_shapes : dict
        The shape of each weight.
    init_method : callable or dict, optional
        A function of `torch.nn.init`, or for each weight a function or a tensor. By default, uniform in [0, 2 pi).

    Attributes
    ----------
    mode : {"compiled", "retaped", "pennylane"} or None
        How the last call ran.
    reason : str or None
        Why it did not run in a faster mode.

    Examples
    --------
    >>> @qml.qnode(qml.device("default.qubit", wires=3))
    ... def circuit(inputs, weights):
    ...     qml.AngleEmbedding(inputs, range(3))
    ...     qml.StronglyEntanglingLayers(weights, range(3))
    ...     return [qml.expval(qml.Z(wire)) for wire in range(3)]
    >>> TorchLayer(circuit, {"weights": (2, 3, 3)})(torch.zeros(5, 3)).shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        qnode: Any,
        weight_shapes: Mapping[str, Any],
        init_method: Callable[..., Any] | Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(qnode, weight_shapes, init_method)
        self._memory, self._registered = Memory(), dict(self.qnode_weights)

    @property
    def mode(self) -> Mode | None:
        """How the last call ran: "compiled", "retaped" or "pennylane"."""
        return self._memory.mode

    @property
    def reason(self) -> str | None:
        """Why the last call did not run in a faster mode."""
        return self._memory.reason

    def forward(self, inputs: Tensor) -> Tensor:
        weights = self._weights()
        if (ready := self._ready(inputs, weights)) is None:
            return self._retaped(inputs, weights)
        tensors = [
            weight if weight.device == inputs.device else weight.to(inputs.device) for weight in weights.values()
        ]
        row = tensors[0] if len(tensors) == 1 else torch.cat([inputs.new_empty(0), *map(torch.flatten, tensors)])
        rows = inputs if inputs.ndim == 2 else inputs.reshape(-1, inputs.shape[-1])
        outputs = ready.engine.run(rows, row, EXACT)
        return arranged(outputs, ready.compiled.layout, inputs)

    def _weights(self) -> dict[str, Tensor]:
        """PennyLane's table goes stale when a parameter is replaced, so it counts only where it was assigned to."""
        weights = dict(self.qnode_weights)
        for name, registered in vars(self).get("_registered", self.qnode_weights).items():
            if weights.get(name) is registered:
                weight = self._parameters.get(name)
                weights[name] = getattr(self, name) if weight is None else weight  # a parametrised one is computed
        return weights

    def _retaped(self, inputs: Tensor, weights: dict[str, Tensor], **options: Any) -> Tensor:
        """PennyLane's own `forward`, with our way to call the QNode."""
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(TorchLayer._retaped)(self, inputs, weights, **options)
        memory, node, doubt = self._memory, self.qnode, self._memory.reason
        view = object.__new__(qml.qnn.torch.TorchLayer)
        vars(view).update(
            qnode=lambda **keywords: memory.call(node, (), keywords, **options),
            qnode_weights=weights,
            _input_arg=self.input_arg,
        )
        outputs = view.forward(inputs)
        memory.reason = memory.reason or doubt
        return outputs

    def _ready(self, inputs: Tensor, weights: dict[str, Tensor]) -> _Ready | None:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(TorchLayer._ready)(self, inputs, weights)
        memory = self._memory
        try:
            ready = self._known(inputs, weights, self._compile)
            if ready.compiled.needs_unit_rows and not _are_unit_rows(inputs):
                raise NotCompilable("its inputs are not of unit length")
        except NotCompilable as obstacle:
            memory.reason = str(obstacle)
            return None
        memory.mode, memory.reason = "compiled", None
        return ready

    def _known(self, inputs: Tensor, weights: dict[str, Tensor], make: Callable[[Tensor], Any]) -> Any:
        """What `make` gave for such inputs, if it still holds. Raises NotCompilable."""
        node = self.qnode
        require_engine(node)
        ready = self._memory.version_for(node.func).ready
        kind = inputs.ndim > 1, inputs.dtype, inputs.device, node.device, *(weight.shape for weight in weights.values())
        if (
            found := ready.get(
                call := (inputs.shape if type(inputs) is Tensor else tuple(map(int, inputs.shape)), kind)
            )
        ) is None:
            general = call[0][-1:], kind, None
            found = ready[general] = ready.get(general) or _outcome(make, inputs)
            if not isinstance(found, str):
                found = _outcome(self._require_same_gates, inputs) or found
            ready[call] = found
        if isinstance(found, str):
            raise NotCompilable(found)
        return found

    def _require_same_gates(self, inputs: Tensor) -> None:
        """The compiler has seen a few rows in double precision, and these may be others."""
        source, (*batch, width) = layer_source(self), map(int, inputs.shape)

        def first_row(n_rows: int, dtype: torch.dtype) -> tuple[Any, Tensor]:
            row = torch.nn.functional.normalize(torch.linspace(0.1, 0.9, width).to(dtype), dim=0)
            weights = torch.linspace(0.1, 0.9, source.n_weights).to(dtype)
            tape = standard(source.tape(row.repeat(n_rows, 1) if batch else row, weights)[0], source.wires)
            structure = Structure([*tape.operations, *tape.measurements])
            own, shared = structure.values(torch.float32, torch.device("cpu"))
            return structure.gates, torch.cat([torch.empty(0), *(values[0] for values in own), *shared])

        def as_traced() -> tuple[Any, Tensor]:
            with suppress(RuntimeError):  # its own constants may be in single precision
                return first_row(2 + (width == 2), torch.float64)
            return first_row(2 + (width == 2), torch.float32)

        dtype = torch.float64 if inputs.dtype == torch.float64 else torch.float32
        try:
            (gates, values), (traced, expected) = apart(lambda: [first_row(math.prod(batch) or 1, dtype), as_traced()])
        except Exception as error:
            raise NotCompilable("we cannot tell whether these inputs get the same gates") from error
        if gates != traced or not torch.allclose(values, expected, rtol=1e-3, atol=1e-4, equal_nan=True):
            raise NotCompilable("its gates depend on the size or the precision of the batch")

    def _compile(self, inputs: Tensor) -> _Ready:
        if not (inputs.ndim and inputs.shape[-1] and inputs.is_floating_point()):
            raise NotCompilable("its inputs are no vectors of real numbers")
        compiled, device = compile_source(layer_source(self), int(inputs.shape[-1]), inputs.ndim > 1), inputs.device
        if not _can_be_stacked(compiled.layout):
            raise NotCompilable("its measurements cannot be stacked")
        dtype = torch.float64 if inputs.dtype == torch.float64 else torch.float32
        return _Ready(apart(lambda: Engine(compiled.description, dtype).to(device)), compiled)


def _outcome(work: Callable[[Tensor], Any], inputs: Tensor) -> Any:
    try:
        return work(inputs)
    except NotCompilable as obstacle:
        return str(obstacle)


def _are_unit_rows(inputs: Tensor) -> bool:
    return bool((inputs.detach().norm(dim=-1) - 1).abs().max() < 1e-5)


def _is_stacked(layout: Any) -> bool:
    return isinstance(layout, tuple) and len(layout) > 1


def _can_be_stacked(layout: Any) -> bool:
    return not _is_stacked(layout) or len({sum(width or 1 for width in flattened(item)) for item in layout}) == 1


def arranged(outputs: Tensor, layout: Any, inputs: Tensor) -> Tensor:
    """As PennyLane has it: one expectation has no axis, a list lies along the last, and a tuple along the first."""
    outputs, batch = outputs if outputs.dtype == inputs.dtype else outputs.to(inputs.dtype), inputs.shape[:-1]
    if layout is None:
        return outputs.reshape(batch)
    if _is_stacked(layout):
        return outputs.reshape(*batch, len(layout), outputs.shape[1] // len(layout)).movedim(-2, 0).contiguous()
    return outputs if inputs.ndim == 2 else outputs.reshape(*batch, outputs.shape[1])
