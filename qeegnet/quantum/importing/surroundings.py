"""What a function reads besides its arguments, so that a compiled circuit can tell when it is out of date."""

import ctypes
import random
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qeegnet.errors import is_users_file

_LARGEST = 4096  # a longer list or array is told only by its identity

# For each kind of random generator, how to read its state.
_GENERATORS: dict[type, Callable[[Any], Any]] = {
    np.random.Generator: lambda generator: repr(generator.bit_generator.state),
    np.random.RandomState: lambda generator: repr(generator.get_state()),
    random.Random: lambda generator: None if isinstance(generator, random.SystemRandom) else generator.getstate(),
    torch.Generator: lambda generator: generator.get_state().tolist(),
}


class Surroundings:
    """The variables that a function and the user's helpers name, and those objects' attributes that they name."""

    def __init__(self, *roots: Any) -> None:
        self._names = {"__call__"}
        n_names = 0
        while n_names < len(self._names):  # a helper may name an attribute of an object that we have already passed
            n_names = len(self._names)
            self._readers: list[Callable[[], Any]] = []
            self._seen: dict[int, Any] = {}  # which also keeps their ids from being used again
            for root in roots:
                self._follow(root)
        self._then = [_state(read()) for read in self._readers]

    def have_changed(self) -> bool:
        return [_state(read()) for read in self._readers] != self._then

    def random_states(self) -> list[Any]:
        """Of the generators among them, as they are now."""
        values = self._seen.values()
        return [state(value) for value in values for kind, state in _GENERATORS.items() if isinstance(value, kind)]

    def _watch(self, read: Callable[[], Any]) -> None:
        if not _is_library(value := read()):
            self._readers.append(read)
            self._follow(value)

    def _follow(self, value: Any) -> None:
        if id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, partial):
            self._watch(lambda: [*value.args, *value.keywords.values()])
            self._follow(value.func)
        elif isinstance(value, MethodType):
            self._follow(value.__func__)
            self._follow(value.__self__)
        elif isinstance(value, FunctionType):
            self._follow_function(value)
        elif isinstance(value, list | tuple | dict) and len(value) <= _LARGEST:
            for item in value.values() if isinstance(value, dict) else value:
                self._follow(item)
        elif hasattr(value, "__dict__") and not isinstance(value, Tensor | np.ndarray):
            self._follow_attributes(value)

    def _follow_attributes(self, value: Any) -> None:
        tables = [vars(value), *(vars(value).get(kind, {}) for kind in ("_parameters", "_buffers", "_modules"))]
        classes = value.__mro__ if isinstance(value, type) else type(value).__mro__
        for name in sorted(self._names):
            for members in tables:
                if name in members:
                    self._watch(partial(members.get, name))
            for members in map(vars, classes):
                if (member := members.get(name)) is None:
                    continue
                function = getattr(member, "fget", None) or getattr(member, "__func__", member)
                if isinstance(function, FunctionType):
                    self._follow(function)
                elif not hasattr(member, "__get__"):  # a value of the class, until the object gets one of its own
                    self._watch(partial(getattr, value, name, None))
        if isinstance(value, nn.Module) and not any(hasattr(part, "qnode") for part in value.modules()):
            self._follow_called_module(value)

    def _follow_called_module(self, module: nn.Module) -> None:
        """A module that does not hold the circuit's layer may be called by it, and then reads what nobody names."""
        self._follow(type(module).forward)
        self._watch(lambda: list(module.children()))
        if not is_users_file(getattr(getattr(type(module).forward, "__code__", None), "co_filename", None)):
            self._watch(lambda: [module.training, *module.parameters(False), *module.buffers(False)])

    def _follow_function(self, function: FunctionType) -> None:
        is_users = is_users_file(function.__code__.co_filename)
        if is_users:
            names = set(_names(function.__code__))
            self._names |= names
            for name in sorted(names & function.__globals__.keys()):
                self._watch(partial(function.__globals__.get, name))
            if function.__defaults__ or function.__kwdefaults__:
                self._watch(lambda: [function.__defaults__, function.__kwdefaults__])
        for cell in function.__closure__ or ():  # a library's wrapper holds the user's function in one
            if is_users:
                self._watch(partial(_contents, cell))
            elif isinstance(inner := _contents(cell), FunctionType):
                self._follow(inner)


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # its variable has no value yet
        return None


def _is_library(value: Any) -> bool:
    return isinstance(value, ModuleType) and bool(value.__spec__) and not is_users_file(vars(value).get("__file__"))


def _names(code: CodeType) -> Iterator[str]:
    """Also its strings, where it may give them to `getattr`."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
        elif isinstance(constant, str) and "getattr" in code.co_names:
            yield constant


def _state(value: Any, depth: int = 3) -> Any:
    """Something that is equal for as long as the value is the same."""
    if isinstance(value, int | float | str | range | np.generic | None):
        return repr(value) if value != value else value
    if isinstance(value, Tensor):
        return id(value), value.requires_grad, _content(value)
    if isinstance(value, np.ndarray) and value.size <= _LARGEST:
        return value.tobytes()
    if isinstance(value, list | tuple | set | dict) and len(value) <= _LARGEST and depth:
        return [_state(item, depth - 1) for item in (value.items() if isinstance(value, dict) else value)]
    return id(value)


def _content(tensor: Tensor) -> Any:
    """Its bytes, since a change through `.data` counts as no new version. A tracer sees nothing of this reading."""
    with suppress(RuntimeError):  # it has no memory of its own
        if type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu:
            memory = tensor.untyped_storage()
            if memory.nbytes() <= 16 * _LARGEST:
                return ctypes.string_at(memory.data_ptr(), memory.nbytes())
    return 0 if tensor.is_inference() else tensor._version
