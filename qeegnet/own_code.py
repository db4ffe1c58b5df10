"""The user's own parts (a backbone, a head, a loss and so on), and the references that stand for them in settings.

Settings and checkpoints hold only text, so a part is named by a reference: `file.py:name`, `module:name`, or
`object:name-hash` for something that no file defines, such as a lambda, an instance or a notebook's class. The
path of an OpenQASM file is a reference too.
"""

import copy
import hashlib
import importlib.util
import inspect
import io
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator

from qeegnet.code_text import hash_definition
from qeegnet.errors import InputError, explain
from qeegnet.own_files import TrainsOnImport, module_at

_OBJECT = "object"
_given: dict[str, Any] = {}  # the objects that this process was handed, by their reference
_given_texts: dict[str, str | None] = {}  # the hashes of their code, when they were given


def as_reference(part: Any) -> Any:
    """The reference to an object. A reference to a file becomes absolute, and other text stays as it is."""
    if isinstance(part, str | os.PathLike):
        part = os.fspath(part)
        if _is_qasm(part):
            return os.path.abspath(os.path.expanduser(part))
        place, _, name = part.rpartition(":")
        return f"{os.path.abspath(os.path.expanduser(place))}:{name}" if place.endswith(".py") else part
    if part is None or isinstance(part, int | float | list | tuple | dict):
        return part  # for the setting's own type to judge
    reference = _importable_name(part) or f"{_OBJECT}:{name_of(part)}-{_digest(part)}"
    _given[reference] = _snapshot(part)
    _given_texts[reference] = _hash_now(reference)
    return reference


Part = Annotated[str, BeforeValidator(as_reference)]
"""A setting that takes a name, a reference or an object."""


def is_reference(name: str | None) -> bool:
    return name is not None and (":" in name or _is_qasm(name))


def _is_qasm(reference: str) -> bool:
    return reference.lower().endswith((".qasm", ".qasm2", ".qasm3"))


def was_given(reference: str) -> bool:
    """Whether this process was handed the object itself, so that using it imports nothing."""
    return reference in _given


def is_importable(reference: str) -> bool:
    return not reference.startswith(f"{_OBJECT}:")


def given_objects(references: Iterable[str]) -> dict[str, Any]:
    """What a worker process must be sent, for its `receive_objects`."""
    return {reference: _given[reference] for reference in references if reference in _given}


def receive_objects(objects: Mapping[str, Any]) -> None:
    _given.update(objects)


def code_hashes(parts: Mapping[str, str]) -> dict[str, str]:
    """For each setting, a hash of the text of the code that its reference names. Installed packages have none."""
    hashes = {setting: _given_texts.get(reference) or _hash_now(reference) for setting, reference in parts.items()}
    return {setting: digest for setting, digest in hashes.items() if digest}


def _hash_now(reference: str) -> str | None:
    if _is_qasm(reference):
        return hashlib.sha256(Path(reference).read_bytes()).hexdigest()[:16] if os.path.isfile(reference) else None
    place, _, name = reference.rpartition(":")
    if place.endswith(".py"):
        return hash_definition(Path(place), name)
    try:
        spec = importlib.util.find_spec(place) if is_importable(reference) else None
    except (ImportError, ValueError):
        return None
    if spec is None or spec.origin is None or _is_installed(spec.origin):
        return None
    return hash_definition(Path(spec.origin), name)


def _is_installed(file: str) -> bool:
    return Path(file).is_relative_to(sysconfig.get_path("purelib"))


def name_of(part: Any) -> str:
    """A short name for an object or a reference."""
    if isinstance(part, str):
        return Path(part).stem if _is_qasm(part) else part.rpartition(":")[2].partition("-")[0]
    part = unwrapped(part)
    return getattr(part, "__name__", type(part).__name__).strip("<>")


def unwrapped(part: Any) -> Any:
    """The function or class inside a `functools.partial`."""
    return unwrapped(part.func) if isinstance(part, partial) else part


def resolve(reference: str, setting: str) -> Any:
    """The object that a reference names. This runs the user's code."""
    if reference in _given:
        return _given[reference]
    if _is_qasm(reference):
        return Path(reference)
    if not is_importable(reference):
        raise InputError(
            f"{setting}: {name_of(reference)} was a Python object of another process, and no file defines it. "
            "Give the object again, or put it in a file and name it as file.py:name."
        )
    place, _, name = reference.rpartition(":")
    try:
        if place.endswith(".py"):
            return getattr(module_at(Path(place)), name)
        return getattr(importlib.import_module(place), name)
    except TrainsOnImport:
        raise
    except Exception as error:
        raise InputError(
            f'{setting}: "{reference}" cannot be imported: {explain(error)}. '
            "A part is named as file.py:name or module:name."
        ) from error


def accepts(factory: Callable[..., Any], name: str) -> bool:
    """Whether a function or class takes this keyword, and has not had it fixed by `functools.partial`."""
    if isinstance(factory, partial):
        return name not in factory.keywords and accepts(factory.func, name)
    # A constructor that takes **kwargs hands them on to its parent's.
    functions = [factory]
    if isinstance(factory, type):
        functions = [vars(parent)["__init__"] for parent in factory.__mro__[:-1] if "__init__" in vars(parent)]
    for function in functions:
        parameters = inspect.signature(function).parameters
        if name in parameters:
            return True
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
            return False
    return not isinstance(factory, type)


def accepted(factory: Callable[..., Any], offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the offered keywords that a function or class takes."""
    return {name: value for name, value in offered.items() if accepts(factory, name)}


def _snapshot(part: Any) -> Any:
    """A torch module or Qiskit circuit as it is now, so that what the user does to it later changes no earlier run."""
    if isinstance(part, type) or not (hasattr(part, "state_dict") or hasattr(part, "num_qubits")):
        return part
    try:
        return copy.deepcopy(part)
    except Exception:  # as a pruned layer cannot be
        return part


def _importable_name(part: Any) -> str | None:
    module, name = sys.modules.get(getattr(part, "__module__", None) or ""), getattr(part, "__name__", None)
    file = getattr(module, "__file__", None)
    if module is None or file is None or not isinstance(name, str) or getattr(module, name, None) is not part:
        return None
    if module.__name__ != "__main__" and (_is_installed(file) or module.__package__):
        return f"{module.__name__}:{name}"
    return f"{os.path.abspath(file)}:{name}" if file.endswith(".py") else None


def _digest(part: Any) -> str:
    """What tells two objects of one name apart, such as a notebook's class before and after an edit."""
    import cloudpickle
    import torch

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, torch.Tensor):  # whose own pickle holds its address in memory
                return tuple, ((str(obj.dtype), obj.requires_grad, obj.tolist()),)
            return super().reducer_override(obj)

    file = io.BytesIO()
    try:
        Pickler(file).dump(part)
        content = file.getvalue()
    except Exception:  # it holds something that cannot be pickled, such as an open file
        content = os.urandom(8)
    return hashlib.sha256(content).hexdigest()[:8]
