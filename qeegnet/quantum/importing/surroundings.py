"""What a function reads besides its arguments, so that a compiled circuit can tell when it is out of date."""

from collections.abc import Callable, Iterator
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

from qeegnet.errors import is_users_file

_LARGEST = 4096  # a longer list or array is told only by its identity


class Surroundings:
    """The variables that a function and the user's helpers name, and those objects' attributes that they name."""

    def __init__(self, *roots: Any) -> None:
        self._names: set[str] = set()
        self._readers: list[Callable[[], Any]] = []
        self._seen: dict[int, Any] = {}
        for root in roots:
            self._follow(root)
        self._then = [_state(read()) for read in self._readers]

    def have_changed(self) -> bool:
        return [_state(read()) for read in self._readers] != self._then

    def _watch(self, read: Callable[[], Any]) -> None:
        if not isinstance(value := read(), ModuleType) or is_users_file(getattr(value, "__file__", None)):
            self._readers.append(read)
            self._follow(value)

    def _follow(self, value: Any) -> None:
        if id(value) in self._seen or isinstance(value, Tensor | np.ndarray):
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
        elif hasattr(value, "__dict__"):
            for name in sorted(self._names):
                if isinstance(method := getattr(type(value), name, None), FunctionType):
                    self._follow(method)
            for name in sorted(self._names):
                for members in (vars(value), *(vars(value).get(kind, ()) for kind in ("_buffers", "_modules"))):
                    if name in members:
                        self._watch(partial(members.get, name))

    def _follow_function(self, function: FunctionType) -> None:
        if is_users_file(function.__code__.co_filename):
            names = set(_names(function.__code__))
            self._names |= names | {"training"}
            for name in sorted(names & function.__globals__.keys()):
                self._watch(partial(function.__globals__.get, name))
        for cell in function.__closure__ or ():  # a library's wrapper holds the user's function in one
            if is_users_file(function.__code__.co_filename):
                self._watch(partial(getattr, cell, "cell_contents", None))
            elif isinstance(inner := getattr(cell, "cell_contents", None), FunctionType):
                self._follow(inner)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _state(value: Any, depth: int = 3) -> Any:
    """Something that is equal for as long as the value is the same."""
    if isinstance(value, int | float | str | range | np.generic | None):
        return repr(value) if value != value else value
    if isinstance(value, Tensor):
        return id(value), 0 if value.is_inference() else value._version, value.requires_grad
    if isinstance(value, np.ndarray) and value.size <= _LARGEST:
        return value.tobytes()
    if isinstance(value, list | tuple | dict) and len(value) <= _LARGEST and depth:
        return [_state(item, depth - 1) for item in (value.items() if isinstance(value, dict) else value)]
    return id(value)
