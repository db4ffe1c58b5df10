"""The text that one name in a Python file rests on, to tell when the user has edited it. Nothing here runs that code.

It is the name's definition, the other definitions in the file that it uses, and those that they take from the files
beside it. Modules of the user's packages count whole, and so do calls at the top of a file that may change what those
definitions read, as a registry's decorator does. Comments, docstrings, layout and the rest of a script do not.
"""

import ast
import hashlib
import importlib.util
import os
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from qeegnet.errors import is_users_file

_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


class Text(NamedTuple):
    digest: str  # a hash of the definitions, followed by one of all else that they may rest on
    files: frozenset[Path]


def text_of(path: Path, name: str) -> Text | None:
    """None if a file cannot be read as Python."""
    visited: set[tuple[Path, str]] = set()
    packaged: list[Path] = []
    try:
        digest = short_hash(_texts(path, {name}, visited, packaged))
        effects = [text for file in sorted({path, *dict(visited)}) for text in _side_effects(file, packaged)]
        modules = _with_their_imports(packaged)
    except (OSError, SyntaxError, ValueError):
        return None
    digest += short_hash(sorted([*modules.values(), *effects]))
    return Text(digest, frozenset({path, *modules, *(file for file, _ in visited)}))


def short_hash(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


def _texts(path: Path, names: set[str] | None, visited: set[tuple[Path, str]], packaged: list[Path]) -> Iterator[str]:
    """The statements that `names` rest on, or the whole file. `packaged` gets the other modules that they import."""
    statements = _parsed(path.read_bytes()).body
    if names is not None:
        statements = _needed(statements, names)
    for statement in statements:
        yield ast.unparse(statement)
        neighbours = list(_imported_neighbours(statement, path.parent))
        packaged += [file for file in _imported_files(statement, path) if file not in dict(neighbours)]
        for neighbour, imported in neighbours:
            if (key := (neighbour, str(imported and sorted(imported)))) not in visited:
                visited.add(key)
                yield from _texts(neighbour, imported, visited, packaged)


def _side_effects(path: Path, packaged: list[Path]) -> Iterator[str]:
    """The statements that, on import, call the user's own functions or objects for their effect, with what they use."""
    statements = _parsed(path.read_bytes()).body
    own: set[str] = set()
    for statement in statements:
        is_import = isinstance(statement, ast.Import | ast.ImportFrom)
        if any(_imported_files(statement, path)) if is_import else _has_effects(statement, statements):
            own |= _defined(statement)
    acting = [statement for statement in statements if _called_for_effect(statement) & own]
    for statement in [*acting, *_needed(statements, set[str]().union(*map(_used, acting)))] if acting else ():
        packaged += _imported_files(statement, path)
        yield ast.unparse(statement)


def _has_effects(statement: ast.stmt, statements: list[ast.stmt]) -> bool:
    """Whether it defines a function that, with those it uses, may change a variable of the file."""
    if not isinstance(statement, ast.FunctionDef):
        return False
    for function in _needed(statements, {statement.name}):
        outside = _used(function) | {
            n for node in ast.walk(function) if isinstance(node, ast.Global) for n in node.names
        }
        for node in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
            is_stored = isinstance(node, ast.Subscript | ast.Attribute) and isinstance(node.ctx, ast.Store)
            if isinstance(node, ast.Global) or (_used(node) if is_stored else _mutated(node)) & outside & _variables(
                statements
            ):
                return True
    return False


def _variables(statements: list[ast.stmt]) -> set[str]:
    return set[str]().union(*(_defined(one) for one in statements if not isinstance(one, ast.Import | ast.FunctionDef)))


def _called_for_effect(statement: ast.AST) -> set[str]:
    """The names that it calls when the file is imported, as a statement or as a decorator."""
    match statement:
        case ast.Expr(value=ast.Call(func=function)):
            return _used(function)
        case ast.FunctionDef(decorator_list=decorators) | ast.ClassDef(decorator_list=decorators):
            return set[str]().union(*map(_used, decorators))
        case ast.If(test=test) if "__name__" in _used(test):
            return set()
        case ast.If() | ast.For() | ast.While() | ast.With() | ast.Try():
            return set[str]().union(*map(_called_for_effect, ast.iter_child_nodes(statement)))
    return set()


def _with_their_imports(files: list[Path]) -> dict[Path, str]:
    """The text of each of these files, and of each file of the user's that they lead to."""
    texts, waiting = {}, list(files)
    while waiting:
        if (file := waiting.pop()) not in texts:
            tree = _parsed(file.read_bytes())
            texts[file] = ast.unparse(tree)
            waiting += _imported_files(tree, file)
    return texts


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


def _imported_files(code: ast.AST, path: Path) -> Iterator[Path]:
    """The user's files that the imports in this code, of the file at `path`, would run."""
    for node in ast.walk(code):
        if (
            isinstance(node, ast.Import | ast.ImportFrom)
            and not getattr(node, "level", 0)
            and "qeegnet" not in ast.unparse(node)
        ):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for folder in _added_to_the_path(path):
                yield from (file for alias in node.names for file in _files_below(folder, prefix + alias.name))
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from module_files(alias.name, path.parent)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:  # which may be a module itself
                name = f"{node.module or ''}.{alias.name}".lstrip(".")
                if node.level and node.level <= len(path.parents):
                    yield from _files_below(path.parents[node.level - 1], name, is_package=not node.module)
                else:
                    yield from module_files(name, path.parent)


def _added_to_the_path(path: Path) -> list[Path]:
    """The folders that the file may put on `sys.path`: those above it, and those that its text names from there."""
    statements = _parsed(source).body if b"sys.path" in (source := path.read_bytes()) else []
    adding = [statement for statement in statements if "sys.path" in ast.unparse(statement)]
    if not adding:
        return []
    nodes = [
        node for one in adding + _needed(statements, set[str]().union(*map(_used, adding))) for node in ast.walk(one)
    ]
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    named = [Path(), *map(Path, texts), *(Path(a, b) for a in texts for b in texts)]
    folders = {os.path.normpath(anchor / part) for anchor in path.parents[:3] for part in named}
    return [Path(folder) for folder in sorted(folders) if os.path.isdir(folder)]


def module_files(name: str, folder: Path | None = None) -> list[Path]:
    """The user's files that importing this module runs, its own last. It is looked for in `folder` first."""
    top = name.partition(".")[0]
    if top == "qeegnet" or not top.isidentifier():
        return []
    if folder and (found := _files_below(folder, name)):
        return found
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    places = spec.submodule_search_locations or ([spec.origin] if spec.has_location and spec.origin else [])
    return [file for place in places if is_users_file(place) for file in _files_below(Path(place).parent, name)]


def _files_below(folder: Path, name: str, is_package: bool = False) -> list[Path]:
    candidates = [folder / "__init__.py"] if is_package else []
    for part in name.split("."):
        folder /= part
        candidates += [folder / "__init__.py", folder.with_name(f"{part}.py")]
    return [file for file in candidates if file.is_file() and is_users_file(str(file))]


@lru_cache(maxsize=256)
def _parsed(source: bytes) -> ast.Module:
    """Its tree, without docstrings."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, (*_DEFINITIONS, ast.Module)) and ast.get_docstring(node) is not None:
            node.body = node.body[1:] or [ast.Pass()]
    return tree
