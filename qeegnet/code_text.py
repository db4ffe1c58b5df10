"""A hash of the code that one name in a Python file rests on, to tell when the user has edited it.

It covers the name's definition, the other definitions in the file that it uses, and the files beside it that those
import. Comments, docstrings, layout and the rest of a script do not count.
"""

import ast
import hashlib
from collections.abc import Iterator
from pathlib import Path

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def hash_definition(path: Path, name: str) -> str | None:
    """None if the file cannot be read as Python."""
    try:
        return hashlib.sha256("\n".join(_texts(path, {name}, set())).encode()).hexdigest()[:16]
    except (OSError, SyntaxError, ValueError):
        return None


def _texts(path: Path, names: set[str] | None, visited: set[tuple[Path, str]]) -> Iterator[str]:
    """Of the statements that `names` rest on, or of the whole file."""
    statements = _without_docstrings(ast.parse(path.read_bytes())).body
    if names is not None:
        statements = _needed(statements, names)
    for statement in statements:
        yield ast.unparse(statement)
        for neighbour, imported in _imported_neighbours(statement, path.parent):
            if (key := (neighbour, str(imported and sorted(imported)))) not in visited:
                visited.add(key)
                yield from _texts(neighbour, imported, visited)


def _needed(statements: list[ast.stmt], names: set[str]) -> list[ast.stmt]:
    needed: list[ast.stmt] = []
    imports = [s for s in statements if isinstance(s, ast.Import | ast.ImportFrom)]
    imported = set().union(*map(_defined, imports))
    affects = {s: _defined(s) | (_mutated(s) - imported) for s in statements}
    while new := [s for s in statements if s not in needed and affects[s] & (names | {"*"})]:
        needed += new
        names = names.union(*map(_used, new))
    return [statement for statement in statements if statement in needed]


def _defined(statement: ast.AST) -> set[str]:
    """The names at the top of the file that it binds, or whose attributes or items it sets."""
    if isinstance(statement, _DEFINITIONS):
        return {statement.name}
    if isinstance(statement, ast.alias):
        return {(statement.asname or statement.name).partition(".")[0]}
    if isinstance(statement, ast.If) and "__name__" in _used(statement.test):
        return set()  # what a script does when it is run, and not when it is imported
    if isinstance(getattr(statement, "ctx", None), ast.Store):
        return _used(statement)
    return set().union(*map(_defined, ast.iter_child_nodes(statement)))


def _mutated(statement: ast.AST) -> set[str]:
    """The names whose methods it calls for their effect alone, as `SIZES.append(8)` does."""
    match statement:
        case ast.Expr(value=ast.Call(func=ast.Attribute(value=owner))):
            while isinstance(owner, ast.Attribute | ast.Subscript):
                owner = owner.value
            return {owner.id} if isinstance(owner, ast.Name) else set()
        case ast.If(test=test) if "__name__" in _used(test):
            return set()
        case ast.If() | ast.For() | ast.While() | ast.With() | ast.Try():
            return set().union(*map(_mutated, ast.iter_child_nodes(statement)))
    return set()


def _used(statement: ast.AST) -> set[str]:
    """The names that it takes from the file. A function's arguments and variables are its own."""
    if isinstance(statement, ast.Name):
        return {statement.id}
    used = set().union(*map(_used, ast.iter_child_nodes(statement)))
    if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef):
        own = {node.arg for node in ast.walk(statement.args) if isinstance(node, ast.arg)}
        own |= {n.id for n in ast.walk(statement) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        return (used - own) | _used(statement.args)
    return used


def _imported_neighbours(statement: ast.stmt, folder: Path) -> Iterator[tuple[Path, set[str] | None]]:
    for node in ast.walk(statement):
        modules: list[tuple[str, set[str] | None]] = []
        if isinstance(node, ast.Import):
            modules = [(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names = {alias.name for alias in node.names}
            modules = [(node.module or "", None if "*" in names else names)]
            modules += [(f"{node.module or ''}.{name}".lstrip("."), None) for name in sorted(names)]
        for module, imported in modules:
            if module.partition(".")[0] == "qeegnet":  # a script may lie in our checkout
                continue
            # A module of a package names its siblings from the package's parent.
            for root in (folder, folder.parent) if (folder / "__init__.py").exists() else (folder,):
                if module and (file := root.joinpath(*module.split(".")).with_suffix(".py")).is_file():
                    yield file, imported


def _without_docstrings(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, (*_DEFINITIONS, ast.Module)) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree
