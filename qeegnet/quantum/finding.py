"""Finds the circuits of any torch module: those that we can rewrite, and those that we only notice."""

import inspect
import math
import re
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from qeegnet.kernels import plain_torch
from qeegnet.own_code import name_of
from qeegnet.quantum.layer import CircuitLayer

_OTHER_FRAMEWORKS = ("qiskit_machine_learning", "torchquantum", "tensorcircuit", "deepquantum", "qadence", "cudaq")
_BARE = "the QNode {} is no layer. Wrap it in PennyLane's TorchLayer, or in qeegnet.quantum.CircuitLayer"
_UNREGISTERED = "the layer of {} is no submodule. Hold it as an attribute, or in an nn.ModuleList"
_FOREIGN = "{} is a module of {}. Give its circuit to qeegnet.quantum.CircuitLayer"


def find_circuits(network: nn.Module) -> dict[str, nn.Module]:
    """Every circuit layer in a torch module, by its module's name: ours of every kind, and PennyLane's `TorchLayer`.

    A layer that is used in several places is listed once. A QNode that `forward` calls by itself is no layer.

    Parameters
    ----------
    network : torch module
        Any network. It is left as it is.

    Examples
    --------
    >>> from qeegnet.quantum import QuantumLayer
    >>> list(find_circuits(nn.Sequential(QuantumLayer(3), nn.Linear(3, 2), QuantumLayer(2))))
    ['0', '2']
    """
    return {name: module for name, module in network.named_modules() if _is_circuit(module)}


def _is_circuit(module: Any) -> bool:
    return isinstance(module, CircuitLayer) or _is_of_pennylane(module, "qnn.torch", "TorchLayer")


def is_qnode(value: Any) -> bool:
    return _is_of_pennylane(value, "workflow.qnode", "QNode")


def _is_of_pennylane(value: Any, module: str, kind: str) -> bool:
    """Without importing PennyLane, which whoever made such a value has done."""
    return isinstance(value, getattr(sys.modules.get(f"pennylane.{module}"), kind, ()))


def adopt(network: nn.Module) -> None:
    """Turns each TorchLayer into a circuit layer of ours, in place. One with its own `forward` stays as it is."""
    for layer in find_circuits(network).values():
        is_plain = type(layer).forward.__module__.startswith(("pennylane.", "qeegnet."))
        if not isinstance(layer, CircuitLayer) and is_plain and not _has_own_methods(layer):
            from qeegnet.quantum.adopted import AdoptedLayer

            AdoptedLayer.adopt(layer)


def _has_own_methods(layer: nn.Module) -> bool:
    own = [
        kind for kind in type(layer).__mro__[:-1] if not kind.__module__.startswith(("pennylane", "qeegnet", "torch"))
    ]
    names = {name for kind in own for name in vars(kind) if not name.startswith("__")}
    return bool(names) or "forward" in vars(layer)


def circuit_layers(network: nn.Module) -> dict[str, CircuitLayer]:
    """Those that run on our terms, and so have sizes and settings."""
    layers = {name: layer for name, layer in network.named_modules() if isinstance(layer, CircuitLayer)}
    return {name: layer for name, layer in layers.items() if not (hasattr(layer, "qnode") and layer.obstacle)}


def replace_layer(network: nn.Module, layer: nn.Module, other: nn.Module) -> nn.Module:
    """In every place where it sits. Returns the network, which is `other` if it was that layer."""
    for parent in list(network.modules()):
        for name, child in parent._modules.items():
            if child is layer:
                parent._modules[name] = other
    return other if network is layer else network


@contextmanager
def dry_run(network: nn.Module) -> Iterator[Counter[CircuitLayer]]:
    """Within this block the network's circuits give zeros, and only count their rows. No device is called."""
    counts: Counter[CircuitLayer] = Counter()

    def count(layer: CircuitLayer, rows: Tensor, *_: Any) -> Tensor:
        counts[layer] += len(rows)
        return rows.new_zeros(len(rows), layer.n_outputs)

    layers = [layer for layer in network.modules() if isinstance(layer, CircuitLayer) and layer.stand_in is None]
    for layer in layers:
        layer.stand_in = partial(count, layer)
    try:
        yield counts
    finally:
        for layer in layers:
            layer.stand_in = None


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """For a look at a module, which leaves its weights, its statistics and its modes as they were."""
    modes = {layer: layer.training for layer in module.modules()}
    try:
        module.eval()
        with torch.no_grad():
            yield
    finally:
        for layer, training in modes.items():
            layer.training = training


class Survey(NamedTuple):
    """The circuits of a network."""

    layers: dict[str, CircuitLayer]
    rows: dict[str, int]  # that each gets for one trial; empty if there was no example
    obstacles: list[str]  # for each circuit that we cannot see or rewrite: why, and the way to mend it


def survey(network: nn.Module, example: Tensor | None = None) -> Survey:
    """With an `example` of a batch, by one dry run. Without, by what its modules hold and their `forward` names."""
    counts: Counter[CircuitLayer] = Counter()
    if example is None:
        noticed = list(_held(network))
    else:
        with (
            evaluating(network),
            torch.random.fork_rng([]),
            plain_torch(),
            dry_run(network) as counts,
            _noticing(network) as noticed,
        ):
            network(example)
    layers = circuit_layers(network)
    for name, layer in find_circuits(network).items():
        reason = layer.obstacle if isinstance(layer, CircuitLayer) else _SUBCLASS
        noticed += [f"{name or 'the layer'} cannot be rewritten, because {reason}"] if reason else []
    for name, module in network.named_modules():
        if (package := type(module).__module__.partition(".")[0]) in _OTHER_FRAMEWORKS:
            noticed.append(_FOREIGN.format(name, package))
            break  # its parts would say the same
    rows = {} if example is None else {name: math.ceil(counts[layers[name]] / len(example)) for name in layers}
    return Survey(layers, rows, list(dict.fromkeys(noticed)))


_SUBCLASS = "it is a TorchLayer with methods of its own. Make that a module which holds a plain TorchLayer"


@contextmanager
def _noticing(network: nn.Module) -> Iterator[list[str]]:
    """What this thread runs past the network's layers: a QNode, a tape, or a layer that it has not registered."""
    found: list[str] = []
    own, thread = set(find_circuits(network).values()), threading.get_ident()

    def is_loose() -> bool:
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            if _is_circuit(frame.f_locals.get("self")):
                return False
        return threading.get_ident() == thread

    def of_module(module: nn.Module, _: Any) -> None:
        if _is_circuit(module) and module not in own and threading.get_ident() == thread:
            found.append(_UNREGISTERED.format(_function_name(module)))

    @contextmanager
    def watching(owner: Any, attribute: str, note: Any) -> Iterator[None]:
        original = getattr(owner, attribute)

        def watched(subject: Any, *args: Any, **kwargs: Any) -> Any:
            if is_loose():
                note(subject)
            return original(subject, *args, **kwargs)

        setattr(owner, attribute, watched)
        try:
            yield
        finally:
            setattr(owner, attribute, original)

    tapes: list[Any] = []
    with ExitStack() as stack:
        stack.enter_context(register_module_forward_pre_hook(of_module))
        if qml := sys.modules.get("pennylane"):
            stack.enter_context(
                watching(qml.QNode, "construct", lambda node: found.append(_BARE.format(name_of(node.func))))
            )
            stack.enter_context(watching(qml.tape.QuantumScript, "__init__", tapes.append))
        yield found
    if tapes and not found:
        found.append("its `forward` makes a PennyLane tape. Give that circuit to qeegnet.quantum.CircuitLayer")


def _held(network: nn.Module) -> Iterator[str]:
    layers = list(find_circuits(network).values())
    wrapped = {_function_name(layer) for layer in layers}
    for module in network.modules():
        if _is_circuit(module) or type(module).__module__.startswith(("torch.", "qeegnet.")):
            continue
        values = [value for name, value in vars(module).items() if name != "_modules"]
        if inspect.isfunction(forward := inspect.unwrap(type(module).forward)):
            named = inspect.getclosurevars(forward)
            values += [*named.nonlocals.values(), *named.globals.values()]
        for value in values:
            items = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else [value]
            for item in items:
                node: Any = item.func if isinstance(item, partial) else item
                if is_qnode(node) and _as_name(name_of(node.func)) not in wrapped:
                    yield _BARE.format(name_of(node.func))
                elif _is_circuit(item) and not any(item is layer for layer in layers):
                    yield _UNREGISTERED.format(_function_name(item))


def _function_name(layer: Any) -> str:
    return _as_name(name_of(layer.qnode.func)) if hasattr(layer, "qnode") else layer.name


def _as_name(text: str) -> str:
    return re.sub(r"\W", "_", text)
