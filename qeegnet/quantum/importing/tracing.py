"""Follows the numbers through a function of torch tensors, and gives each result's formula.

The function runs on real tensors, so that it and PennyLane behave as they always do. Beside each piece of memory that
depends on the inputs or the weights, we keep an array of terms. Views share that memory, and so need no handling.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from qeegnet.errors import is_users_file, place_in_code
from qeegnet.quantum.formulas import Term
from qeegnet.quantum.importing.source import NotCompilable
from qeegnet.quantum.importing.torch_rules import ELEMENTWISE, MOVES, RULES

_TAKE_A_VALUE_OUT = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__index__"}
_OF_AUTOGRAD = {"requires_grad", "grad_fn", "grad", "retain_grad"}  # a hook fails, as nothing that we follow is trained
_LOOK_ONLY_AT_SHAPES = ("new_", "empty", "zeros_like", "ones_like", "full_like")
_PASS_CALLS_ON = ("torch", "autoray", "numpy", "pennylane.math", "functools", __name__)
_BRANCH_FOR_THE_USER = ("pennylane.ops.op_math.condition", "pennylane.control_flow")


def unknown(reason: str) -> Term:
    return Term("unknown", reason=reason)


class Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self._terms: dict[Any, np.ndarray] = {}  # by memory; None where an element is a plain number
        self._taken_apart: list[Any] = []
        self.own_leaves: list[Tensor] = []  # the inputs and weights, if they need gradients
        self._own_steps: set[Any] = {None}  # of autograd, which are known to lead only to those
        self.is_reading = False  # our own look at a tensor is none of the function's doing
        self.obstacle: str | None = None  # the first sign that the gates depend on a value

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch imports its compiler, which takes seconds

    @contextmanager
    def following(self) -> Iterator[None]:
        with _Exits(self), self:
            yield

    def follows(self, value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(self.follows, value))
        return isinstance(value, Tensor) and value.untyped_storage() in self._terms

    def assign(self, tensor: Tensor, terms: Any) -> None:
        memory = tensor.untyped_storage()
        known = self._terms.setdefault(memory, np.full(memory.nbytes() // tensor.element_size(), None))
        known[_places(tensor)] = np.reshape(terms, tensor.shape) if np.size(terms) > 1 else np.ravel(terms)[0]

    def read(self, value: Any) -> Any:
        """A tensor's terms, as an array of its shape. Anything else stays as it is."""
        if not isinstance(value, Tensor):
            return value
        known = self._terms.get(value.untyped_storage())
        is_recast = known is not None and len(known) * value.element_size() != value.untyped_storage().nbytes()
        if value.is_complex() or is_recast:
            return np.full(value.shape, unknown("it computes with complex numbers"))
        numbers = np.array(value.double().tolist(), object).reshape(value.shape)
        if known is None:
            return numbers
        terms = np.asarray(known[_places(value)], object)
        return np.where(np.equal(terms, None), numbers, terms)  # type: ignore[call-overload]

    def value_leaves(self, what: str) -> None:
        """PennyLane looks at values to check them. Anyone else may choose gates by them."""
        frame: Any = sys._getframe(1)
        while _module(frame).startswith(_PASS_CALLS_ON):
            frame = frame.f_back
        if not _module(frame).startswith("pennylane") or _module(frame).startswith(_BRANCH_FOR_THE_USER):
            self.obstacle = self.obstacle or f"{what}{_users_line(frame)}"

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        if self.is_reading:
            return func(*args, **kwargs)
        if func.is_view or name.startswith(_LOOK_ONLY_AT_SHAPES) or not self.follows([*args, *kwargs.values()]):
            return func(*args, **kwargs)
        if torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if torch.Tag.data_dependent_output in func.tags or (
            torch.Tag.dynamic_output_shape in func.tags and (name not in MOVES or self.follows(args[1:]))
        ):
            self.value_leaves("its gates may depend on the data")

        name = name.removesuffix("_")  # an operation in place gives the same terms
        has_rule = name in RULES or name in MOVES or name == "_to_copy"
        if not has_rule and (result := self._take_apart(func, args, kwargs)) is not NotImplemented:
            return result
        terms = self._terms_of(func, name, args, {key: value for key, value in kwargs.items() if key != "out"})
        result = func(*args, **kwargs)
        for number, tensor in enumerate(result if isinstance(result, list | tuple) else [result]):
            own = terms[number] if isinstance(terms, tuple) else terms
            if isinstance(tensor, Tensor) and tensor.numel():
                self.assign(tensor, _unknown_operation(name) if own is None else own)
        return result

    def _take_apart(self, func: Any, args: Any, kwargs: Any) -> Any:
        """By torch's own decomposition, if it has one."""
        from torch._decomp import decomposition_table

        if func in self._taken_apart or func not in decomposition_table or func.namespace != "aten":
            return NotImplemented
        self._taken_apart.append(func)
        try:
            with self:
                return decomposition_table[func](*args, **kwargs)
        finally:
            self._taken_apart.pop()

    def _terms_of(self, func: Any, name: str, args: Any, kwargs: Any) -> Any:
        """None if we have no formula."""
        if not torch.is_grad_enabled():
            return unknown(f"it stops or replaces a gradient{_users_line(sys._getframe())}")
        if name in ("_to_copy", "convert_element_type"):
            dtype = kwargs.get("dtype") or args[1 if name != "_to_copy" else 0]
            keeps_values = getattr(dtype, "dtype", dtype).is_floating_point or args[0].dtype == torch.bool
            return self.read(args[0]) if keeps_values else None
        if name in MOVES:
            return self._moved(func, MOVES[name], args, kwargs)
        if func.namespace != "aten":  # a step of a decomposition, whose arguments are others
            return RULES[name](*map(self.read, args)) if name in ELEMENTWISE else None
        try:
            return RULES[name](*map(self.read, args), **{key: self.read(value) for key, value in kwargs.items()})
        except (KeyError, TypeError, ValueError, ArithmeticError):  # no rule, or none for these arguments
            return None

    def _moved(self, func: Callable[..., Tensor], positions: tuple[int, ...], args: Any, kwargs: Any) -> Any:
        """The operation itself shows where each term goes, when it is given their numbers."""
        pool: list[Any] = [0.0]

        def numbered(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return [numbered(item) for item in value]
            pool.extend(self.read(value).ravel())
            return torch.arange(len(pool) - value.numel(), len(pool), dtype=torch.float64).reshape(value.shape)

        accumulates = positions == MOVES["index_put"] and any(args[3:])
        if accumulates or self.follows([value for i, value in enumerate(args) if i not in positions]):
            return None
        numbers = func(*(numbered(value) if i in positions else value for i, value in enumerate(args)), **kwargs)
        return np.array(pool, object)[numbers.long().numpy()]

    def formula_of(self, value: Any) -> np.ndarray:
        """The terms of a gate's parameter, which may be a tensor, an array or a number."""
        if isinstance(value, Tensor) and value.requires_grad and self._is_trained_elsewhere(value):
            raise NotCompilable("it uses a trainable tensor that is none of its weights")
        if self.follows(value) and isinstance(value, Tensor):
            self.is_reading = True
            try:
                return self.read(value)
            finally:
                self.is_reading = False
        numbers = np.real_if_close(np.array(value.tolist() if isinstance(value, Tensor) else value))
        if np.iscomplexobj(numbers):
            raise NotCompilable("it has an angle or a coefficient that is complex")
        return numbers.astype(float).astype(object)

    def _is_trained_elsewhere(self, value: Tensor) -> bool:
        steps: list[Any] = [value.grad_fn]
        leaves = [value] if value.is_leaf else []
        while steps:
            if (step := steps.pop()) not in self._own_steps:
                self._own_steps.add(step)
                steps += [earlier for earlier, _ in step.next_functions]
                if hasattr(step, "variable"):
                    leaves.append(step.variable)
        return not all(any(leaf is own for own in self.own_leaves) for leaf in leaves)


class _Exits(TorchFunctionMode):
    """Notices the ways out of torch that are no operations."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(getattr(func, "__self__", None), "__name__", None) or getattr(func, "__name__", "")
        if self.tracer.is_reading:
            pass
        elif name in _TAKE_A_VALUE_OUT and self.tracer.follows(args[0]):
            self.tracer.value_leaves("its gates may depend on the data")
        elif (name in ("detach", "data", "tensor") and self.tracer.follows(args[:1])) or (
            name == "new_tensor" and self.tracer.follows(args[1:])
        ):
            self.tracer.value_leaves("it stops a gradient")
        elif name in _OF_AUTOGRAD and self.tracer.follows(args[:1]) and not _is_library(sys._getframe(1)):
            self.tracer.value_leaves("it looks at a gradient")
        return func(*args, **kwargs or {})


def _places(tensor: Tensor) -> np.ndarray:
    """Where each element lies in the tensor's memory."""
    places = np.array(tensor.storage_offset())
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        places = places[..., None] + stride * np.arange(size)
    return places


def _unknown_operation(name: str) -> Term:
    what = "rounds to whole or complex numbers" if name == "_to_copy" else f"uses torch's {name.strip('_')}"
    return unknown(f"it {what}{_users_line(sys._getframe())}, for which we have no formula")


def _is_library(frame: FrameType) -> bool:
    return _module(frame).startswith(("torch", "pennylane", "autoray", "qeegnet"))


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or ""


def _users_line(frame: FrameType | None) -> str:
    while frame and not is_users_file(frame.f_code.co_filename):
        frame = frame.f_back
    return f" ({place_in_code(frame.f_code.co_filename, frame.f_lineno)})" if frame else ""
