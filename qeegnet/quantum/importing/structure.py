"""A tape's operations and measurements, apart from the numbers that they get."""

import copy
import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.ops import op_math
from torch import Tensor

from qeegnet.quantum.importing.source import NotCompilable

_NOT_ANGLES = (
    *(qml.operation.Channel, qml.QubitUnitary, qml.DiagonalQubitUnitary, qml.QubitDensityMatrix, qml.BlockEncode),
    *(qml.BasisState, qml.Hermitian, qml.SparseHamiltonian),
)


class _Number(NamedTuple):
    """In a structure, the place of a gate's parameter."""

    shape: tuple[int, ...]  # for one sample
    is_batched: bool
    dtype: Any


class Structure:
    """Operations and measurements with their numbers taken out. Equal keys differ in nothing else."""

    def __init__(self, items: Sequence[Any]) -> None:
        self.numbers: list[tuple[_Number, Any]] = []
        self._parts: list[tuple[Any, list[Any]]] = []  # each item's tree and leaves, for those that are numbers a place
        self.key: Hashable = tuple(self._without_numbers(own) for item in items for own in _of_pennylane(item))
        sizes = {len(value) for number, value in self.numbers if number.is_batched}
        if len(sizes) > 1:
            raise NotCompilable("its gates get batches of different sizes")
        self.batch_size = sizes.pop() if sizes else None

    @property
    def gates(self) -> Hashable:
        """Like the key, but for the precision and the fixed values."""
        return *(_tree_key(tree) for tree, _ in self._parts), *(number[:2] for number, _ in self.numbers)

    def _without_numbers(self, item: Any) -> Hashable:
        leaves, tree = qml.pytrees.flatten(item)
        operator = getattr(item, "obs", item)
        batched = {id(value) for value, ndim in parameters_of(item) if ndim_of(value) > ndim}
        fixed = set(fixed_parameters(operator))
        key: list[Hashable] = [_tree_key(tree)]
        for place, leaf in enumerate(leaves):
            if leaf is None or id(leaf) in fixed or _is_complex(leaf):
                key.append(_value_key(leaf, operator))
                leaves[place] = leaf.detach().cpu().clone() if isinstance(leaf, Tensor) else copy.copy(leaf)
                continue
            shape, is_batched = tuple(leaf.shape if isinstance(leaf, Tensor) else np.shape(leaf)), id(leaf) in batched
            leaves[place] = number = _Number(shape[is_batched:], is_batched, getattr(leaf, "dtype", None))
            self.numbers.append((number, leaf))
            key.append(number)
        self._parts.append((tree, leaves))
        return tuple(key)

    def values(self, dtype: torch.dtype, device: torch.device) -> tuple[list[Tensor], list[Tensor]]:
        """Those of each sample, (batch, n), and those that all share, (n,)."""
        own, shared = [], []
        for number, value in self.numbers:
            tensor = torch.as_tensor(
                value if isinstance(value, Tensor) else np.asarray(value), dtype=dtype, device=device
            )
            if number.is_batched:
                own.append(tensor.reshape(len(tensor), math.prod(number.shape)))
            else:
                shared.append(tensor.reshape(-1))
        return own, shared

    def rebuilt(self, own: Tensor, shared: Tensor) -> list[Any]:
        """Its items, with these numbers."""
        starts = [0, 0]

        def filled(leaf: Any) -> Any:
            if not isinstance(leaf, _Number):
                return leaf
            values, start = own if leaf.is_batched else shared, starts[leaf.is_batched]
            starts[leaf.is_batched] += math.prod(leaf.shape)
            return values[..., start : starts[leaf.is_batched]].reshape((*values.shape[:-1], *leaf.shape))

        with qml.QueuingManager.stop_recording():
            return [qml.pytrees.unflatten(list(map(filled, leaves)), tree) for tree, leaves in self._parts]


def _of_pennylane(item: Any) -> Iterator[Any]:
    """An operation of the user's own may read anything when it is taken apart, so that is done at every call."""
    base = item
    while isinstance(base, op_math.SymbolicOp):
        base = base.base
    if type(base).__module__.startswith("pennylane"):
        yield item
    elif getattr(item, "has_decomposition", False):
        yield from (own for part in item.decomposition() for own in _of_pennylane(part))
    else:
        raise NotCompilable(f"PennyLane cannot take its {type(base).__name__} apart into gates")


def parameters_of(item: Any) -> Iterator[tuple[Any, int]]:
    """Each with the number of axes that it has for one sample."""
    if isinstance(item, op_math.CompositeOp):
        return (pair for part in item.operands for pair in parameters_of(part))
    if isinstance(item, op_math.SymbolicOp):
        own = item.data[: len(item.data) - len(item.base.data)]
        return chain(((value, 0) for value in own), parameters_of(item.base))
    return zip(item.data, item.ndim_params, strict=False) if isinstance(item, qml.operation.Operator) else iter(())


def fixed_parameters(operator: Any) -> Iterator[int]:
    """The ids of those that are matrices, bits or rates of noise. Their values belong to the structure."""
    if isinstance(operator, (*_NOT_ANGLES, qml.Projector)):
        yield from map(id, operator.data)
    elif isinstance(operator, op_math.SymbolicOp | op_math.CompositeOp):
        for part in [operator.base] if isinstance(operator, op_math.SymbolicOp) else operator.operands:
            yield from fixed_parameters(part)


def ndim_of(value: Any) -> int:
    return value.ndim if isinstance(value, Tensor) else np.ndim(value)


def _is_complex(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.is_complex()
    if isinstance(value, int | float | complex | np.generic | np.ndarray):
        return np.asarray(value).dtype.kind not in "fiub"
    raise NotCompilable(f"a gate gets a {type(value).__name__}")


def _value_key(value: Any, operator: Any) -> Hashable:
    if value is None:
        return None
    if isinstance(value, Tensor) and (value.requires_grad or value.is_meta):
        raise NotCompilable(f"its {operator.name} depends on the inputs or the weights")
    array = value.numpy(force=True) if isinstance(value, Tensor) else np.asarray(value)
    if array.dtype.hasobject:
        raise NotCompilable(f"its {operator.name} holds a {type(value).__name__}")
    return array.dtype, array.shape, array.tobytes()


def _tree_key(tree: Any) -> Hashable:
    return None if tree.type_ is None else (tree.type_, _plain(tree.metadata), *map(_tree_key, tree.children))


def _plain(value: Any) -> Hashable:
    """An operation's options, which must not be able to change unseen."""
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    if isinstance(value, qml.wires.Wires):
        return value.labels
    if value is None or isinstance(value, str | int | float | complex | np.generic):
        return value
    if isinstance(value, type) and value.__module__.startswith("pennylane"):
        return value
    raise NotCompilable(f"one of its gates has a {type(value).__name__} as an option")
