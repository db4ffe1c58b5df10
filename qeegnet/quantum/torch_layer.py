"""PennyLane's TorchLayer, on our engines."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pennylane as qml
import torch
from torch import Tensor

from qeegnet.precision import in_full_precision
from qeegnet.quantum.engine import Engine
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.importing.compiler import Compiled, apart, compile_source
from qeegnet.quantum.importing.source import NotCompilable, flattened, layer_source
from qeegnet.quantum.importing.surroundings import Surroundings

_EXACT = CircuitSettings()
_MOST_COMPILATIONS = 8


class _Ready(NamedTuple):
    engine: Engine
    compiled: Compiled


class _Version(NamedTuple):
    """What has been compiled for one state of the QNode and of the variables that it reads."""

    qnode: tuple[Any, ...]
    surroundings: Surroundings
    ready: dict[tuple[Any, ...], Any]  # by the kind of input; None for PennyLane


class Memory:
    """Earlier versions are kept, as training and evaluation take turns. A copy of the layer starts with none."""

    def __init__(self) -> None:
        self.versions: list[_Version] = []
        self.has_noted = False

    def version_for(self, node: Any) -> _Version | None:
        """None once there have been too many."""
        state = node, node.func, node.device, node.shots, node.diff_method, len(node.compile_pipeline)
        for version in reversed(self.versions):
            if version.qnode == state and not version.surroundings.have_changed():
                return version
        if len(self.versions) == _MOST_COMPILATIONS:
            return None
        self.versions.append(_Version(state, Surroundings(node.func), {}))
        return self.versions[-1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, ()


class TorchLayer(qml.qnn.TorchLayer):
    """A drop-in for `pennylane.qnn.TorchLayer`, with the same parameters, state dict and outputs.

    On its first call it compiles the QNode for our engines, and checks the result against PennyLane. What cannot be
    compiled runs on PennyLane as written, and one warning says why.

    Parameters
    ----------
    qnode : pennylane.QNode
        It takes the data as `inputs`, and the weights by their names.
    weight_shapes : dict
        The shape of each weight.
    init_method : callable or dict, optional
        A function of `torch.nn.init`, or for each weight a function or a tensor. By default, uniform in [0, 2 pi).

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
        self._memory = Memory()

    def forward(self, inputs: Tensor) -> Tensor:
        # PennyLane's own table of them goes stale when a parameter is replaced.
        weights = {name: self._weight(name) for name in self.qnode_weights}
        ready = self._ready(inputs)
        if ready is None or (ready.compiled.needs_unit_rows and not _are_unit_rows(inputs)):
            return self._on_pennylane(inputs, weights)

        tensors = [
            weight if weight.device == inputs.device else weight.to(inputs.device) for weight in weights.values()
        ]
        row = tensors[0] if len(tensors) == 1 else torch.cat([inputs.new_empty(0), *map(torch.flatten, tensors)])
        rows = inputs if inputs.ndim == 2 else inputs.reshape(-1, inputs.shape[-1])
        outputs = in_full_precision(ready.engine, rows, row, _EXACT)
        return arranged(outputs, ready.compiled.layout, inputs)

    def _weight(self, name: str) -> Tensor:
        weight = self._parameters.get(name)
        return getattr(self, name) if weight is None else weight  # a parametrised one is computed

    def _on_pennylane(self, inputs: Tensor, weights: dict[str, Tensor]) -> Tensor:
        kept, self.qnode_weights = self.qnode_weights, weights  # type: ignore[has-type]
        try:
            return super().forward(inputs)
        finally:
            self.qnode_weights = kept

    def _ready(self, inputs: Tensor) -> _Ready | None:
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(TorchLayer._ready)(self, inputs)
        if (version := self._memory.version_for(self.qnode)) is None:
            self._note("variables that it reads keep changing")
            return None
        kind = inputs.shape[-1:], inputs.ndim > 1, inputs.dtype, inputs.device
        if kind not in version.ready:
            try:
                version.ready[kind] = self._compile(inputs)
            except NotCompilable as obstacle:
                version.ready[kind] = None
                self._note(str(obstacle))
        return version.ready[kind]

    def _note(self, obstacle: str) -> None:
        if not self._memory.has_noted:
            self._memory.has_noted = True
            warnings.warn(f"{self!r} runs on PennyLane, which is slower, because {obstacle}.", stacklevel=6)

    def _compile(self, inputs: Tensor) -> _Ready:
        if not (inputs.ndim and inputs.shape[-1] and inputs.is_floating_point()):
            raise NotCompilable("its inputs are no vectors of real numbers")
        compiled, device = compile_source(layer_source(self), int(inputs.shape[-1]), inputs.ndim > 1), inputs.device
        if not _can_be_stacked(compiled.layout):
            raise NotCompilable("its measurements cannot be stacked")
        dtype = torch.float64 if inputs.dtype == torch.float64 else torch.float32
        return _Ready(apart(lambda: Engine(compiled.description, dtype).to(device)), compiled)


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
