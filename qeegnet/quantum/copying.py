"""A copy of a network that is tied to the original nowhere, not even through the closure of a QNode."""

import copy
from collections.abc import Iterator
from functools import partial
from types import CellType, FunctionType
from typing import Any

from torch import nn

from qeegnet.quantum.finding import adopt, find_circuits, is_qnode


def copied(network: nn.Module) -> nn.Module:
    """Its TorchLayers are adopted. It shares their devices, since a used one may refuse to be copied."""
    devices = [layer.qnode.device for layer in find_circuits(network).values() if hasattr(layer, "qnode")]
    memo: dict[int, Any] = {id(device): device for device in devices}
    own = set(map(id, [*network.modules(), *network.parameters(), *network.buffers()]))
    to_fill: list[tuple[CellType, Any]] = []
    seen: dict[int, bool] = {}

    def is_tied(value: Any) -> bool:
        """Whether it leads back to the network. A function that does gets a twin, as `deepcopy` would share it."""
        if id(value) in own or id(value) in seen:
            return id(value) in own or seen[id(value)]
        seen[id(value)] = False
        tied = [part for part in _parts(value) if is_tied(part)]
        if tied and isinstance(value, FunctionType):
            cells = []
            for cell in value.__closure__ or ():
                held = [part for part in _contents(cell) if any(part is one for one in tied)]
                cells.append(CellType() if held else cell)
                to_fill.extend((cells[-1], part) for part in held)
            twin = FunctionType(value.__code__, value.__globals__, value.__name__, value.__defaults__, tuple(cells))
            twin.__kwdefaults__, twin.__qualname__ = value.__kwdefaults__, value.__qualname__
            vars(twin).update(vars(value))
            memo[id(value)] = twin
        seen[id(value)] = bool(tied)
        return bool(tied)

    for module in network.modules():
        for value in vars(module).values():
            is_tied(value)
    result = copy.deepcopy(network, memo)
    for cell, content in to_fill:
        cell.cell_contents = copy.deepcopy(content, memo)
    adopt(result)
    return result


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, FunctionType):
        for cell in value.__closure__ or ():
            yield from _contents(cell)
    elif isinstance(value, partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif is_qnode(value):
        yield value.func
    elif isinstance(value, list | tuple | dict) and len(value) < 1000:  # a longer one holds data
        yield from value.values() if isinstance(value, dict) else value


def _contents(cell: CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # its variable has no value
        return []
