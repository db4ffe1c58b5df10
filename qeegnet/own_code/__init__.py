"""The user's own parts: a backbone, a circuit, a loss and so on.

Settings and checkpoints hold only text, so a part is named by a reference: `file.py:name`, `module:name`, the path of
an OpenQASM file, or `object:name-hash` for something that no file defines, such as a lambda, an instance or a
notebook's class. `Code` is what a reference stands for, and `Code.trusted` decides whether a stored one may run.
"""

import copy
import hashlib
import inspect
import io
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial, reduce
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Annotated, Any

from pydantic import BeforeValidator

from qeegnet.errors import ForeignError, InputError, explain, foreign_call, is_users_file
from qeegnet.own_code.importing import OWN_MODULE, TrainsOnImport, module_at, users_modules
from qeegnet.own_code.stale import is_stale
from qeegnet.own_code.text import Text, module_files, short_hash, text_of
from qeegnet.schema import Role, Settings

log = logging.getLogger("qeegnet")

_OBJECT = "object"
ALLOW_CODE = "add --allow-code (in Python, allow_code=True)"

_given: dict[str, "Code"] = {}  # the objects that this process was handed, by their references
_in_use: ContextVar[Mapping[str, "Code"]] = ContextVar("code_in_use")


@dataclass
class Code:
    """One part of the user's: its reference, a digest of its text, and the object, once there is one."""

    reference: str
    digest: str | None  # None for an installed package's, and where a file does not say
    given: Any = None  # the object, if the user handed it over
    may_run: bool = True  # false for one that a stored file names, until it is trusted
    _imported: Any = field(default=None, init=False, repr=False, compare=False)

    @classmethod
    def named(cls, reference: str) -> "Code":
        """What a reference stands for now. An object that was given earlier counts only until its file is edited."""
        if in_use := _in_use.get({}).get(reference):
            return in_use
        given = _given.get(reference)
        if not _is_importable(reference):
            return given or cls(reference, None)
        digest = text.digest if (text := _text_of(reference)) else None
        return given if given and given.digest == digest else cls(reference, digest)

    @property
    def is_at_hand(self) -> bool:
        """False for an object of another process."""
        return self.given is not None or _is_importable(self.reference)

    def was(self, stored: str | None) -> bool:
        """Whether a stored digest is of this code, as far as the two go."""
        return not (stored and self.digest) or self.digest.startswith(stored)

    def trusted(
        self, setting: str, holder: object, allow_code: bool, again: Any = None, remedy: str = ALLOW_CODE
    ) -> "Code":
        """The code to run for this stored part of the file `holder`. It raises InputError if there is none.

        That is what the user names `again`, or else the same code as was stored: an object that this process was
        given or, with `allow_code`, the file.
        """
        if again is not None:
            named = Code.named(as_reference(again))
            if not named.was(self.digest):
                log.warning("The code of %s is not what %s was trained with.", named.reference, holder)
            return named
        if self.given is not None:
            return self
        for known in (_in_use.get({}).get(self.reference), _given.get(self.reference)):
            if known and known.may_run and known.was(self.digest):
                return known
        if not _is_importable(self.reference):
            raise InputError(
                f"{holder} was trained with a Python object ({name_of(self.reference)}) that cannot be imported: an "
                "instance, a network with changed layers, a lambda or a notebook's class. "
                f"Give it again, as {setting.rpartition('.')[2]}=..."
            )
        if not allow_code:
            raise InputError(
                f"{holder} has a part of your own, and loading it would run {self.reference}. "
                f"If you trust that code, {remedy}."
            )
        if not (now := Code.named(self.reference)).was(
            self.digest
        ):  # new code on old weights may run, and give nonsense
            raise InputError(
                f"The code of {self.reference} is not what {holder} was trained with. Restore it, or train anew. "
                f"To run it all the same, name it again as {setting}."
            )
        return now

    def load(self, setting: str) -> Any:
        """The object. The first call runs the user's file."""
        if self.given is not None:
            return self.given
        if not self.may_run:
            raise InputError(f"{setting} would run {self.reference}. If you trust that code, {ALLOW_CODE}.")
        if not _is_importable(self.reference):
            raise InputError(
                f"{setting}: {name_of(self.reference)} was a Python object of another process, and no file defines it. "
                "Give the object again, or put it in a file and name it as file.py:name."
            )
        if self._imported is None or _is_qasm(self.reference):
            self._imported = self._import(setting)
        return self._imported

    def _import(self, setting: str) -> Any:
        text = _text_of(self.reference)
        if text and self.digest and text.digest != self.digest:
            raise InputError(
                f"Since this run began, the code of {setting} has changed. Start it again in another folder."
            )
        if _is_qasm(self.reference):
            return Path(self.reference)
        place, _, name = self.reference.rpartition(":")
        try:
            with foreign_call():
                part = getattr(module_at(place), name)
        except TrainsOnImport:
            raise
        except (ForeignError, InputError) as error:
            raise InputError(
                f'{setting}: "{self.reference}" cannot be imported: {explain(error)}. '
                "A part is named as file.py:name or module:name."
            ) from error
        if text and (stale := _stale_modules(text.files, run_afresh=place)):
            raise InputError(
                f"{setting}: {stale[0].__file__} has been edited since Python imported it, so {name} would run the old "
                f"code. Restart Python, or call importlib.reload({stale[0].__name__})."
            )
        return part

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_imported": None}  # a worker imports it for itself


@contextmanager
def using(code: Iterable[Code]) -> Iterator[None]:
    """Within this block, their references stand for these very values, whatever becomes of the files."""
    token = _in_use.set({**_in_use.get({}), **{part.reference: part for part in code}})
    try:
        yield
    finally:
        _in_use.reset(token)


def resolve(reference: str, setting: str) -> Any:
    """The object that a setting names. This runs the user's code."""
    return Code.named(reference).load(setting)


def references_in(settings: Settings, prefix: str = "") -> dict[str, str]:
    """The references to the user's code among these settings, by the settings' full names."""
    found: dict[str, str] = {}
    for name in type(settings).with_role(Role.CODE):
        value = reduce(getattr, name.split("."), settings)
        named = {f"{name}[{i}]": item for i, item in enumerate(value)} if isinstance(value, list) else {name: value}
        found |= {prefix + setting: str(item) for setting, item in named.items() if is_reference(item)}
    return found


def code_in(settings: Settings, prefix: str = "") -> dict[str, Code]:
    """The user's code that these settings name, as it is now."""
    return {setting: Code.named(reference) for setting, reference in references_in(settings, prefix).items()}


def digests(code: Mapping[str, Code]) -> dict[str, str]:
    """What a file stores of it."""
    return {setting: part.digest for setting, part in code.items() if part.digest}


# References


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
    code = _code_of(part)
    _given[code.reference] = code
    return code.reference


Part = Annotated[str, BeforeValidator(as_reference)]
"""A setting that takes a name, a reference or an object."""


def is_reference(name: Any) -> bool:
    return isinstance(name, str) and (":" in name or _is_qasm(name))


def _is_qasm(reference: str) -> bool:
    return reference.lower().endswith((".qasm", ".qasm2", ".qasm3"))


def _is_importable(reference: str) -> bool:
    return not reference.startswith(f"{_OBJECT}:")


def name_of(part: Any) -> str:
    """A short name for an object or a reference."""
    if isinstance(part, str):
        return Path(part).stem if _is_qasm(part) else part.rpartition(":")[2].partition("-")[0]
    part = unwrapped(part)
    return getattr(part, "__name__", type(part).__name__).strip("<>")


def _text_of(reference: str) -> Text | None:
    """None for an installed package's code, and for a file that is missing."""
    if _is_qasm(reference):
        path = Path(reference)
        return Text(hashlib.sha256(path.read_bytes()).hexdigest()[:16], frozenset()) if path.is_file() else None
    place, _, name = reference.rpartition(":")
    files = [Path(place)] if place.endswith(".py") else module_files(place)
    return text_of(files[-1], name) if files else None


# Objects that the user hands over


def _code_of(part: Any) -> Code:
    """An object whose file has been edited since its import is no longer what that file defines, and stands alone."""
    name = _importable_name(part)
    fingerprint, held = ("", {name}) if name else _pickled(part)
    texts = [text for reference in sorted(held) if (text := _text_of(reference))]
    files = {file for text in texts for file in text.files}
    if stale := _stale_modules(files):
        import cloudpickle

        for module in (sys.modules[key] for key, file in users_modules().items() if file.absolute() in files):
            cloudpickle.register_pickle_by_value(module)  # so that workers get the code in memory, and not the file's
        code = Code(f"{_OBJECT}:{name_of(part)}-{_pickled(part)[0]}", None, _snapshot(part))
        if code.reference not in _given:
            log.warning(
                "%s has been edited since Python imported it. %s runs as it was imported, and no checkpoint can "
                "find it again. To use the edit, restart Python or reload the module.",
                *(stale[0].__file__, name_of(part)),
            )
        return code
    if name:
        return Code(name, texts[0].digest if texts else None, _snapshot(part))
    digest = short_hash(sorted(text.digest for text in texts)) if texts else None
    return Code(f"{_OBJECT}:{name_of(part)}-{fingerprint}", digest, _snapshot(part))


def _stale_modules(files: Iterable[Path], run_afresh: str = "") -> list[ModuleType]:
    """Those of these files' modules whose file has been edited since their import. `run_afresh` is exempt."""
    wanted = set(files) - {Path(run_afresh)}
    return [
        sys.modules[name]
        for name, file in (users_modules() if wanted else {}).items()
        if file.absolute() in wanted and not name.startswith(OWN_MODULE) and is_stale(sys.modules[name], file)
    ]


def _snapshot(part: Any) -> Any:
    """A module, circuit or estimator as it is now, so that what the user does to it later changes no earlier run."""
    if isinstance(part, type) or not any(hasattr(part, name) for name in ("state_dict", "num_qubits", "get_params")):
        return part
    try:
        with foreign_call():
            return copy.deepcopy(part)
    except ForeignError:  # as a pruned layer cannot be
        return part


def _importable_name(part: Any) -> str | None:
    module, name = sys.modules.get(getattr(part, "__module__", None) or ""), getattr(part, "__name__", None)
    file = getattr(module, "__file__", None)
    if module is None or file is None or not isinstance(name, str) or getattr(module, name, None) is not part:
        return None
    if module.__name__ != "__main__" and (module.__package__ or not is_users_file(file)):
        return f"{module.__name__}:{name}"
    return f"{os.path.abspath(file)}:{name}" if file.endswith(".py") else None


def _pickled(part: Any) -> tuple[str, set[str]]:
    """A hash that tells two objects of one name apart, and references to the classes and functions that it holds."""
    import cloudpickle
    import torch

    held = set()

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, obj: Any) -> Any:
            if isinstance(obj, torch.Tensor):  # whose own pickle holds its address in memory
                return tuple, ((str(obj.dtype), obj.requires_grad, obj.tolist()),)
            if isinstance(obj, type | FunctionType) and (name := _importable_name(obj)):
                held.add(name)
            return super().reducer_override(obj)

    file = io.BytesIO()
    try:
        with foreign_call():
            Pickler(file).dump(part)
    except ForeignError:  # it holds something that cannot be pickled, such as an open file
        file.write(os.urandom(8))
    return hashlib.sha256(file.getvalue()).hexdigest()[:8], held


# Calling a part


def unwrapped(part: Any) -> Any:
    """The function or class inside a `functools.partial`."""
    return unwrapped(part.func) if isinstance(part, partial) else part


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
