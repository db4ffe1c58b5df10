"""What a function reads besides its arguments, so that a compilation is reused only where nothing can have changed.

We read its bytecode. Each name that it takes from outside, with the attributes that follow, must end in a plain value
that we can compare, in a function of which the same holds, or in a library's function that has no state. Anything
else is a `doubt`.
"""

import builtins
import ctypes
import dis
import inspect
import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from functools import partial
from itertools import takewhile
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import pennylane as qml
import torch
from torch import Tensor, nn

Reader = Callable[[], Any]

_MOST_ITEMS, _MOST_BYTES = 4096, 2**16  # more would take longer to compare than the tape takes to build
_SCALARS = (
    int,
    float,
    complex,
    str,
    bytes,
    range,
    slice,
    np.generic,
    np.dtype,
    torch.dtype,
    torch.device,
    Enum,
    type(None),
)
_SEQUENCES = (list, tuple, set, frozenset, qml.wires.Wires, torch.Size)
_BUILTINS = {
    *[
        "abs",
        "all",
        "any",
        "bool",
        "chr",
        "complex",
        "dict",
        "divmod",
        "enumerate",
        "filter",
        "float",
        "frozenset",
        "int",
        "isinstance",
        "len",
        "list",
        "map",
    ],
    *["max", "min", "ord", "pow", "range", "reversed", "round", "set", "slice", "sorted", "str", "sum", "tuple", "zip"],
    *(name for name in vars(builtins) if name.endswith(("Error", "Exception"))),
}
_LIBRARIES = ("pennylane", "numpy", "torch", "math", "cmath", "itertools", "functools", "operator", "_operator")
_OF_TORCH = (
    "torch.functional",
    "torch.nn.functional",
    "torch.linalg",
    "torch.special",
    "torch._C._nn",
    "torch._C._linalg",
)
_HAVE_STATE = (
    "rand",
    "is_",
    "get_",
    "set_",
    "empty",
    "load",
    "save",
    "from_file",
    "fromfile",
    "genfrom",
    "memmap",
    "datetime",
)
_CHANGING = {
    *[
        "add",
        "append",
        "clear",
        "discard",
        "extend",
        "fill",
        "insert",
        "pop",
        "popitem",
        "put",
        "remove",
        "resize",
        "reverse",
        "setdefault",
        "sort",
        "update",
    ]
}
_WRITES = ("STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "DELETE_ATTR", "IMPORT_NAME", "LOAD_BUILD_CLASS")

# For each kind of random generator, how to read its state.
_GENERATORS: dict[type, Callable[[Any], Any]] = {
    np.random.Generator: lambda generator: repr(generator.bit_generator.state),
    np.random.RandomState: lambda generator: repr(generator.get_state()),
    random.Random: lambda generator: None if isinstance(generator, random.SystemRandom) else generator.getstate(),
    torch.Generator: lambda generator: generator.get_state().tolist(),
}


class Surroundings:
    def __init__(self, *functions: Any) -> None:
        self.doubt: str | None = None  # the first reason why it may change unseen; it follows "because"
        self._readers: dict[tuple[Any, ...], Reader] = {}
        self._seen: dict[tuple[int, int], Any] = {}  # which also keeps their ids from being used again
        self._met: list[Any] = []
        self._held: set[str] = set()  # "list" and "array", if it reads such a thing
        self._changed: set[str] = set()  # and if it changes such a thing, which may be its own
        for function in functions:
            self._take(function, "its function")
        if self._held & self._changed:
            self._note("it may change a list or an array that it reads")
        self._then = self._now()

    def have_changed(self) -> bool:
        try:
            return self._now() != self._then
        except (AttributeError, KeyError, ValueError):  # a variable is gone
            return True

    def random_states(self) -> list[Any]:
        """Of the generators among them, as they are now."""
        return [state(value) for value in self._met for kind, state in _GENERATORS.items() if isinstance(value, kind)]

    def _now(self) -> list[Any]:
        return [_state(read()) for read in self._readers.values()]

    def _note(self, doubt: str) -> None:
        self.doubt = self.doubt or doubt

    def _follow(self, read: Reader, names: Sequence[str], place: int) -> None:
        """`read` gives the variable that is the first of `names`. The others are its attributes, in turn."""
        try:
            value, depth = read(), 1
        except (KeyError, ValueError):
            return self._note(f"it reads {names[0]}, which has no value")
        if _is_library(value):
            self._readers[place, names[0]] = read
            return self._follow_library(value, names)
        for name in names[1:]:
            if _is_data(value):
                break
            self._met.append(value)
            if not _is_stored(value, name):
                return self._note(f"it reads {'.'.join(names[: depth + 1])}, which is computed")
            read, value, depth = partial(_attribute, read, name), getattr(value, name), depth + 1
        self._readers[(place, *names[:depth])] = read
        self._take(value, ".".join(names[:depth]))

    def _follow_library(self, module: Any, names: Sequence[str]) -> None:
        for name in names[1:]:
            if not isinstance(value := getattr(module, name, None), ModuleType):
                if _is_data(value) or (callable(value) and _has_no_state(module.__name__, name)):
                    return
                break
            module = value
        self._note(f"it uses {'.'.join(names)}")

    def _take(self, value: Any, name: str, owner: Any = None) -> None:
        """A value that the function may use in any way."""
        if isinstance(value, _SCALARS) or (id(value), id(owner)) in self._seen or _is_of_a_library(value):
            return
        self._seen[id(value), id(owner)] = value, owner
        if (parts := _parts(value)) is not None:
            self._held |= {"list"} if isinstance(value, list | set | dict) else set()
            for part in parts:
                self._take(part, name)
        elif _content(value) is not None:
            self._held |= {"list", "array"}
        elif isinstance(value, MethodType):
            self._take(value.__func__, name, value.__self__)
        elif isinstance(value, FunctionType):
            self._take_function(value, owner)
        else:
            self._met += [value, *getattr(value, "__dict__", {}).values()]
            self._note(f"it uses {name}, a {type(value).__name__} that we cannot compare")

    def _take_function(self, function: FunctionType, owner: Any) -> None:
        code, cells = function.__code__, function.__closure__ or ()
        outer: dict[str, Reader] = {
            name: partial(getattr, cell, "cell_contents") for name, cell in zip(code.co_freevars, cells, strict=True)
        }
        if owner is not None:
            outer[code.co_varnames[0]] = lambda: owner
            if not code.co_argcount:  # it arrives among *args
                self._note(f"it calls {code.co_name} through a decorator")
        place = len(self._seen)
        if function.__defaults__ or function.__kwdefaults__:
            self._follow(
                lambda: (function.__defaults__, tuple((function.__kwdefaults__ or {}).values())), ["a default"], place
            )
        for step, name, attributes, is_own in _steps(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                if name in function.__globals__:
                    self._follow(partial(function.__globals__.__getitem__, name), [name, *attributes], -place)
                elif name not in _BUILTINS:
                    self._note(f"it uses {name}")
            elif (
                name in outer and is_own and ("DEREF" in step.opname or name not in code.co_cellvars + code.co_freevars)
            ):
                if step.opname.startswith(("STORE_DEREF", "DELETE")):
                    self._note(f"it assigns to {name}")
                elif "LOAD" in step.opname:
                    self._follow(outer[name], [name, *attributes], place)
            self._note_changes(step)

    def _note_changes(self, step: dis.Instruction) -> None:
        if step.opname in _WRITES:
            self._note(f"it imports or assigns to {step.argval}")
        is_method = step.opname in ("LOAD_ATTR", "LOAD_METHOD") and (step.argval in _CHANGING or step.argval[-1] == "_")
        if is_method or step.opname in ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE"):
            self._changed.add("list")
        if step.opname == "BINARY_OP" and step.argrepr.endswith("="):
            self._changed.add("array")


def _steps(
    code: CodeType, shadowed: frozenset[str] = frozenset()
) -> Iterator[tuple[dis.Instruction, str, list[str], bool]]:
    """Each instruction, also of inner functions; the variable that it names, and the attributes that are read of that;
    and whether it is the outermost function's variable of that name.
    """
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if any(kind in step.opname for kind in ("_GLOBAL", "_NAME", "_FAST", "DEREF")):
            after = (steps[later] for later in range(place + 1, len(steps)))
            attributes = [
                one.argval for one in takewhile(lambda one: one.opname in ("LOAD_ATTR", "LOAD_METHOD"), after)
            ]
            *firsts, last = step.argval if isinstance(step.argval, tuple) else [step.argval]  # one may load two
            yield from ((step, name, [], name not in shadowed) for name in firsts)
            yield step, last, attributes, last not in shadowed
        else:
            yield step, "", [], False
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _steps(inner, shadowed | {*inner.co_varnames, *inner.co_cellvars})


def _attribute(read: Reader, name: str) -> Any:
    return getattr(read(), name)


def _is_stored(owner: Any, name: str) -> bool:
    """Whether reading this attribute runs no code."""
    try:
        found = inspect.getattr_static(owner, name)
    except AttributeError:
        return isinstance(owner, nn.Module) and name in {*owner._parameters, *owner._buffers, *owner._modules}
    is_plain = isinstance(found, FunctionType | staticmethod | classmethod | MemberDescriptorType)
    return (is_plain or not hasattr(type(found), "__get__")) and hasattr(owner, name)


def _is_library(value: Any) -> bool:
    return isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES


def _has_no_state(module: str, name: str) -> bool:
    package = module.partition(".")[0]
    if package not in _LIBRARIES or "random" in module or name.startswith(_HAVE_STATE):
        return False
    is_arithmetic = module == "torch" and (
        hasattr(torch.ops.aten, name) or name in ("as_tensor", "from_numpy", "Tensor")
    )
    return package != "torch" or module in _OF_TORCH or is_arithmetic


def _is_of_a_library(value: Any) -> bool:
    """Whether it is a library's own function or class, with no state."""
    if not (inspect.isroutine(value) or isinstance(value, type)):
        return isinstance(value, np.ufunc)
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", "")
    is_pure = name in _BUILTINS if module == "builtins" else _has_no_state(module, name)
    return is_pure and getattr(sys.modules.get(module), name, None) is value


def _is_data(value: Any) -> bool:
    return isinstance(value, (*_SCALARS, Tensor, np.ndarray)) or _parts(value) is not None


def _parts(value: Any) -> Sequence[Any] | None:
    """What a container holds."""
    kind = type(value)
    if kind in _SEQUENCES or kind is dict:
        return (
            None if len(value) > _MOST_ITEMS else [*value, *value.values()] if isinstance(value, Mapping) else [*value]
        )
    if kind is partial:
        return [value.func, *value.args, *value.keywords, *value.keywords.values()]
    if isinstance(value, qml.operation.Operator) and kind.__module__.startswith("pennylane"):
        return [id(value), *value.data]
    return None


def _content(value: Any) -> Any:
    """Of an array, or of a tensor that is not trained. Its bytes, since a change through `.data` is no new version."""
    if isinstance(value, np.ndarray) and value.nbytes <= _MOST_BYTES and not value.dtype.hasobject:
        return value.dtype, value.shape, value.tobytes()
    if type(value) in (Tensor, nn.Parameter) and value.is_cpu and not value.requires_grad:
        with suppress(RuntimeError):  # it has no memory of its own
            if (memory := value.untyped_storage()).nbytes() <= _MOST_BYTES:
                layout = value.dtype, value.shape, value.stride(), value.storage_offset()
                return layout, ctypes.string_at(memory.data_ptr(), memory.nbytes())
    return None


def _state(value: Any, depth: int = 12) -> Any:
    """Something that is equal for as long as the value is the same."""
    if type(value) in (ModuleType, range):
        return value
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, FunctionType | MethodType):
        return value, getattr(value, "__code__", None)
    if (parts := _parts(value)) is not None:  # one that holds itself is never the same
        return (type(value), [_state(part, depth - 1) for part in parts]) if depth else object()
    return _content(value) or id(value)
