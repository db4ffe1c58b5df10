"""PennyLane's TorchLayer as one of our circuit layers, so that controls, noise and drawings reach it."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qeegnet.errors import InputError
from qeegnet.precision import in_full_precision
from qeegnet.quantum.family import CircuitSettings
from qeegnet.quantum.importing.compiler import apart
from qeegnet.quantum.importing.kinds import source_of
from qeegnet.quantum.importing.loading import Loaded, load
from qeegnet.quantum.importing.retaping import AS_COLUMNS
from qeegnet.quantum.importing.source import NotCompilable, require_exact
from qeegnet.quantum.layer import CircuitLayer
from qeegnet.quantum.torch_layer import Memory, TorchLayer, arranged

log = logging.getLogger("qeegnet")


class _Reading(NamedTuple):
    """What became of a QNode for inputs of one width."""

    loaded: Loaded | None
    layout: Any = None  # see `arranged`
    obstacle: str | None = None  # why nothing was loaded


class AdoptedLayer(CircuitLayer, TorchLayer):
    """What a TorchLayer becomes in place. It keeps its parameters, their names, its hooks and its outputs' shapes.

    A TorchLayer does not say how many inputs it takes. So the QNode is read at the first call, and again whenever the
    width or the variables that it reads have changed. Where we cannot know that, its tape is built at every call.
    """

    qnode: Any
    qnode_weights: dict[str, Tensor]
    _read_in: tuple[Any, ...] | None = None  # the state of the QNode, where its surroundings cannot be known
    _reading: _Reading | None

    @classmethod
    def adopt(cls, layer: Any) -> None:
        layer.__class__ = cls
        layer._begin(CircuitSettings())
        layer._memory, layer._reading, layer._lacks_entanglement = Memory(), None, False
        if "_registered" not in vars(layer):
            layer._registered = dict(layer.qnode_weights)

    @property
    def weight_names(self) -> list[str]:
        return list(self.qnode_weights)

    def all_weights(self) -> Tensor:
        weights = list(self._weights().values())
        return weights[0] if len(weights) == 1 else torch.cat([*map(torch.flatten, weights)] or [torch.empty(0)])

    @property
    def is_read(self) -> bool:
        return self._reading is not None

    @property
    def obstacle(self) -> str | None:
        return (self._reading or self.read()).obstacle

    def read(self, width: int | None = None, device: torch.device | None = None) -> _Reading:
        """With no `width`, it takes one that fills the circuit's embedding."""
        return self._use(self._load(width), device)

    def _use(self, reading: _Reading, device: torch.device | None) -> _Reading:
        if reading is not self._reading:
            if loaded := reading.loaded:
                apart(lambda: self._take_reading(loaded, device or self.all_weights().device))
            elif self.rewrites:
                raise InputError(f"{self.qnode.func.__name__} cannot be rewritten, because {reading.obstacle}.")
            self._reading = reading
        return reading

    def _load(self, width: int | None) -> _Reading:
        source = source_of(self, self.settings)
        source = replace(source, n_inputs=width)
        try:
            loaded = load(source, 1, may_widen=True)
            if width is None and loaded.call.n_inputs == 1 and source.wires:  # one input may only have been broadcast
                loaded = load(source, len(source.wires), may_widen=True)
        except InputError as error:
            return _Reading(None, obstacle=f"we cannot call it as you do: {str(error).partition('. ')[0]}")
        rows = torch.linspace(0.1, 0.9, loaded.call.n_inputs, dtype=loaded.call.dtype)
        weights = torch.linspace(0.1, 0.9, source.n_weights, dtype=loaded.call.dtype)
        tape, returned = apart(lambda: source.tape(rows.repeat(3, 1) if loaded.call.batched else rows, weights))
        if not all(isinstance(measurement, AS_COLUMNS) for measurement in tape.measurements):
            return _Reading(None, obstacle="it returns states or samples. Return expectations or probabilities")
        is_scalar = isinstance(returned, AS_COLUMNS[:2])
        return _Reading(loaded, None if is_scalar else (1,) * len(returned) if isinstance(returned, tuple) else [])

    def _take_reading(self, loaded: Loaded, device: torch.device) -> None:
        self._take(loaded.description or loaded)
        if self._lacks_entanglement:
            self.without_entanglement()
        if self.engine is not None:
            self.engine.to(device)

    def without_entanglement(self) -> "AdoptedLayer":
        self._lacks_entanglement = True
        return super().without_entanglement()

    def in_its_place(self, module: nn.Module) -> nn.Module:
        assert self._reading is not None
        return super().in_its_place(_Arranged(module, self._reading.layout, self.name))

    def forward(self, inputs: Tensor) -> Tensor:
        weights, settings = self._weights(), self.training_settings if self.training else self.settings
        reading, is_current = self._read_for(inputs, weights)
        if reading.loaded is None:
            return self._retaped(inputs, weights, settings=settings, entangled=not self._lacks_entanglement)
        is_described = self.engine is not None and is_current
        runs_as_written = self.engine is None and (self.rewrites or not _is_exact(self.qnode))
        if not (self.stand_in or is_described or runs_as_written):
            return self._retaped(inputs, weights, settings=settings, entangled=not self._lacks_entanglement)
        self._memory.mode = "pennylane" if self.engine is None else "compiled"
        outputs = in_full_precision(
            self.stand_in or self.runner, self._rows(inputs), self.all_weights().to(inputs), settings
        )
        return arranged(outputs, reading.layout, inputs)

    def _read_for(self, inputs: Tensor, weights: dict[str, Tensor]) -> tuple[_Reading, bool]:
        """Also whether we know that it still describes the QNode."""
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(AdoptedLayer._read_for)(self, inputs, weights)
        if not (inputs.ndim and inputs.is_floating_point()):
            self._reading = _Reading(None, obstacle="its inputs are no vectors of real numbers")
            return self._reading, False
        width, memory = int(inputs.shape[-1]), self._memory
        try:
            memory.reason = None
            return self._use(self._known(inputs, weights, lambda _: self._load(width)), inputs.device), True
        except NotCompilable as obstacle:
            memory.reason, node = str(obstacle), self.qnode
        state = width, node, node.func, node.device, node.shots
        if self._reading is None or self._read_in != state:
            self._read_in = state
            self.read(width, inputs.device)
        assert self._reading is not None
        return self._reading, False


def _is_exact(node: Any) -> bool:
    try:
        require_exact(node)
    except NotCompilable:
        return False
    return True


class _Arranged(nn.Module):
    """A control that gives its outputs in the shape of the TorchLayer that it replaces."""

    n_inputs: int

    def __init__(self, module: nn.Module, layout: Any, name: str) -> None:
        super().__init__()
        self.module, self.layout, self.name = module, layout, name

    def forward(self, inputs: Tensor) -> Tensor:
        if inputs.shape[-1] != self.n_inputs:
            raise InputError(
                f"The control of {self.name} was made for {self.n_inputs} inputs, and gets {inputs.shape[-1]}. "
                "Give with_control an `example` of the network's input, from which it learns the widths."
            )
        rows = inputs.reshape(-1, self.n_inputs).to(next(self.parameters(), inputs).dtype)  # it took any precision
        return arranged(self.module(rows), self.layout, inputs)
