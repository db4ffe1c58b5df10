"""Imports a Python file of the user's, wherever it lies."""

import importlib.util
import sys
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from types import ModuleType

from qeegnet.errors import InputError

_importing: ContextVar[Path | None] = ContextVar("importing", default=None)
_loaded: dict[Path, tuple[ModuleType, dict[Path, int]]] = {}  # with when it and its neighbours were last changed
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


def module_at(path: Path) -> ModuleType:
    """Runs a file once for each version of it and of the files beside it, which it may import."""
    module, versions = _loaded.get(path, (None, {}))
    if module is None or any(not file.exists() or _version(file) != then for file, then in versions.items()):
        version = _version(path)
        module = _run(path)
        _loaded[path] = module, {path: version} | {file: _version(file) for file in _neighbours().values()}
    return module


def _version(file: Path) -> int:
    return file.stat().st_mtime_ns


def _neighbours() -> dict[str, Path]:
    """The modules that were found through our folders."""
    found = {}
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        top = name.partition(".")[0]
        if file and top != "qeegnet" and any(file.startswith(str(folder / top)) for folder in _folders):
            found[name] = Path(file)
    return found


def _run(path: Path) -> ModuleType:
    import torch

    for name in _neighbours():  # they may have been edited, or be another folder's of the same name
        del sys.modules[name]
    folder = str(path.parent)
    if path.parent in _folders or folder not in sys.path:
        _folders.add(path.parent)
        sys.path[:] = [*(entry for entry in sys.path if Path(entry) not in _folders), folder]  # for late imports
    importlib.invalidate_caches()

    spec = importlib.util.spec_from_file_location(f"qeegnet_own_{next(_numbers)}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    token = _importing.set(path)
    sys.path.insert(0, folder)
    try:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)  # a layer that it builds starts alike in every process
            exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    finally:
        sys.path.remove(folder)
        _importing.reset(token)
    return module
