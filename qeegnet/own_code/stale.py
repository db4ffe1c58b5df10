"""Whether a module that Python has imported is still what its file says. A notebook keeps the old one after an edit.

Python does not record when it read a file. So for a file that has changed since this process began, we hold the
module against the two traces that the import left: its cached bytecode's stamp, and its functions and constants.
"""

import ast
import inspect
import struct
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import psutil

_CLOCK_SLACK = 2  # seconds by which a file's time and the process's start may be off
_PLAIN_VALUES = (bool, int, float, complex, str, bytes, type(None))


def is_stale(module: ModuleType, path: Path) -> bool:
    status = path.stat()
    if status.st_ctime < psutil.Process().create_time() - _CLOCK_SLACK:
        return False
    with suppress(OSError, struct.error), open(getattr(module, "__cached__", None) or "", "rb") as cached:
        by_hash, *stamp = struct.unpack("<4xIII", cached.read(16))
        if not by_hash and stamp != [int(status.st_mtime) % 2**32, status.st_size % 2**32]:
            return True
    tree = ast.parse(path.read_bytes())
    written = [_essence(code) for code in _nested(compile(tree, str(path), "exec", dont_inherit=True))]
    functions = _functions(vars(module), module.__name__)
    if any(_essence(f.__code__) not in written for f in functions if Path(f.__code__.co_filename) == path):
        return True
    rebound = {name for node in ast.walk(tree) if isinstance(node, ast.Global) for name in node.names}
    return any(found != stated for found, stated in _constants(tree.body, vars(module), rebound))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _essence(code: CodeType) -> tuple[Any, ...]:
    """What it computes, whichever lines it stands on."""
    constants = [_essence(value) if isinstance(value, CodeType) else (type(value), value) for value in code.co_consts]
    return code.co_qualname, code.co_code, code.co_names, code.co_varnames, constants


def _functions(names: Mapping[str, Any], module: str, prefix: str = "") -> Iterator[Any]:
    """The functions among these names, and the methods of the module's own classes."""
    for name, value in list(names.items()):
        if isinstance(value, type):
            if (value.__module__, value.__qualname__) == (module, prefix + name):
                yield from _functions(vars(value), module, f"{prefix}{name}.")
        elif inspect.isfunction(function := _undecorated(value)):
            yield function


def _undecorated(value: Any) -> Any:
    """The function inside a property, or inside a decorator's wrapper such as a QNode."""
    value = value.fget if isinstance(value, property) else value
    return inspect.unwrap(value) if inspect.getattr_static(value, "__wrapped__", None) else value


def _constants(statements: list[ast.stmt], names: Mapping[str, Any], rebound: set[str]) -> Iterator[tuple[Any, Any]]:
    """For each constant and default argument that the text spells out once: the value in memory, and the text's."""
    n_bindings = Counter(name for statement in statements for name in _bound(statement))
    for statement in statements:
        name = next(_bound(statement), "")
        if name not in names or name in rebound or n_bindings[name] > 1:
            continue
        found = _undecorated(names[name])
        if isinstance(statement, ast.ClassDef) and isinstance(found, type):
            yield from _constants(statement.body, vars(found), set())
        elif isinstance(statement, ast.FunctionDef) and inspect.isfunction(found):
            in_memory = [*(found.__defaults__ or ()), *(found.__kwdefaults__ or {}).values()]
            stated = [*statement.args.defaults, *filter(None, statement.args.kw_defaults)]
            for value, node in zip(in_memory, stated, strict=False):
                yield from _beside_literal(value, node)
        elif isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value and len([*_bound(statement)]) == 1:
            yield from _beside_literal(found, statement.value)


def _bound(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        yield node.name
    elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
        yield node.id
    else:
        for child in ast.iter_child_nodes(node):
            yield from _bound(child)


def _beside_literal(value: Any, node: ast.expr) -> Iterator[tuple[Any, Any]]:
    """Only values that cannot change in place, since a list may have grown while the module was in use."""
    with suppress(ValueError, TypeError):
        if isinstance(stated := ast.literal_eval(node), (*_PLAIN_VALUES, tuple)) and type(value) in (
            *_PLAIN_VALUES,
            tuple,
        ):
            yield value, stated
