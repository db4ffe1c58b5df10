"""Imports the user's code as it is on disk now: a Python file, wherever it lies, or a module by its name."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from types import ModuleType

from qeegnet.errors import InputError, is_users_file

OWN_MODULE = "qeegnet_own_"  # and a number: the name under which a file is run

_importing: ContextVar[str | None] = ContextVar("importing", default=None)
_loaded: dict[Path, tuple[ModuleType, dict[Path, int | None]]] = {}  # with the version of each file that it rests on
_imported: dict[str, tuple[Path, int | None]] = {}  # the user's modules that only we have imported, and their versions
_folders: set[Path] = set()  # that only we have put on the path
_numbers = count()


class TrainsOnImport(InputError):
    pass


def refuse_while_importing() -> None:
    """A script that both defines a part and trains must not train again when a checkpoint needs that part."""
    if (path := _importing.get()) is not None:
        raise TrainsOnImport(
            f'{path} starts training when it is imported. Move that under `if __name__ == "__main__":`.'
        )


def module_at(place: str) -> ModuleType:
    """The module of a file or of a dotted name. It runs again whenever a file that it rests on has been edited."""
    if any(_version(file) != then for file, then in _imported.values()):
        for name in _imported:
            sys.modules.pop(name, None)
        _imported.clear()
        _loaded.clear()
    if not place.endswith(".py"):
        if place in sys.modules:
            return sys.modules[place]
        with _importing_from(place):
            return importlib.import_module(place)
    path = Path(place)
    module, versions = _loaded.get(path, (None, {}))
    if module is None or any(_version(file) != then for file, then in versions.items()):
        version = _version(path)
        module = _run(path)
        _loaded[path] = module, {path: version} | {file: _version(file) for file in _neighbours().values()}
    return module


def users_modules() -> dict[str, Path]:
    """The imported modules that are the user's own Python files, by name."""
    modules = [(name, module) for name, module in list(sys.modules.items()) if isinstance(module, ModuleType)]
    files = {name: vars(module).get("__file__") for name, module in modules}
    return {name: Path(f) for name, f in files.items() if isinstance(f, str) and f.endswith(".py") and is_users_file(f)}


def _version(file: Path) -> int | None:
    return file.stat().st_mtime_ns if file.exists() else None


def _neighbours() -> dict[str, Path]:
    """The modules that were found through our folders."""
    return {
        name: file
        for name, file in users_modules().items()
        if any(str(file).startswith(str(folder / name.partition(".")[0])) for folder in _folders)
    }


@contextmanager
def _importing_from(place: str) -> Iterator[None]:
    """Notes which of the user's modules this brings in. It caches no bytecode, which could hide a quick edit."""
    before, writes_no_bytecode, token = set(sys.modules), sys.dont_write_bytecode, _importing.set(place)
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes_no_bytecode
        _importing.reset(token)
        _imported.update({name: (file, _version(file)) for name, file in users_modules().items() if name not in before})


def _run(path: Path) -> ModuleType:
    import torch

    for name in _neighbours():  # they may have been edited, or be another folder's of the same name
        del sys.modules[name]
        _imported.pop(name, None)
    folder = str(path.parent)
    if path.parent in _folders or folder not in sys.path:
        _folders.add(path.parent)
        sys.path[:] = [*(entry for entry in sys.path if Path(entry) not in _folders), folder]  # for late imports

    spec = importlib.util.spec_from_file_location(f"{OWN_MODULE}{next(_numbers)}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, folder)
    try:
        with _importing_from(str(path)), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)  # a layer that it builds starts alike in every process
            exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    finally:
        sys.path.remove(folder)
    return module
