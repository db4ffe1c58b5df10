"""The base of all settings: values arrive as text, and each field reads them by its own type."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from enum import Flag, auto
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Self, Union, get_args, get_origin

import yaml
from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from qeegnet.errors import InputError, suggest

_NOTHING = {"none", "null", "~", ""}
# What other tools call our settings.
_SYNONYMS = {
    "accelerator": "device",
    "batch": "batch_size",
    "bs": "batch_size",
    "checkpoint": "init_from",
    "cv": "split",
    "data_dir": "path",
    "dataset": "data",
    "fmax": "band",
    "fmin": "band",
    "gpu": "device",
    "h_freq": "band",
    "l_freq": "band",
    "learning_rate": "lr",
    "n_splits": "n_folds",
    "num_workers": "jobs",
    "out_dir": "out",
    "output": "out",
    "output_dir": "out",
    "random_state": "seeds",
    "scheduler": "schedule",
    "test_size": "test_fraction",
}


class Role(Flag):
    """What a setting governs. A field states its roles in its annotation, and code asks for settings by role."""

    PATH = auto()  # a file or a folder to read
    CODE = auto()  # it may name the user's code
    EXECUTION = auto()  # how a circuit is run, which may change after training
    HEADLINE = auto()  # reports state it even at its default

    # Under `data`, in the order in which they act.
    ORIGIN = auto()  # which recordings there are
    SELECTION = auto()  # which of them are used
    CHANNELS = auto()  # which of their channels are read
    FACT = auto()  # what these very files fail to say, and others may say for themselves
    READING = auto()  # how files of their kind are read
    FILTER = auto()  # a step on the whole recording
    EVENTS = auto()  # which markers make trials, and of what class
    CUT = auto()  # where trials begin and end
    REJECTION = auto()  # a step that drops trials
    SCALING = auto()  # a step on the trials
    MODE = auto()  # how those steps are computed
    CASES = auto()  # what one prediction is about
    SAMPLING = auto()  # which trials a study keeps
    AFTERWARDS = auto()  # it changes no trial
    TIMED = auto()  # its value is in hertz or seconds, and so needs the true rate

    PREPROCESSING = FILTER | SCALING | MODE  # all that changes samples


class Idle(NamedTuple):
    """A setting that would have no effect, and the sentence that says so."""

    sentence: str
    asks_for_work: bool = False  # as a circuit, a device or fine-tuning does; others only tune a part that is absent


class OnlyWith:
    """In a field's annotation: the field tunes something that the other settings of its group must switch on."""

    def __init__(self, words: str, holds: Callable[[Any], object]) -> None:
        self.words, self.holds = words, holds


def settle(idle: Iterable[Idle]) -> list[str]:
    """The one policy for settings that do not apply. One that asks for work is refused. The others become notes."""
    notes = []
    for sentence, asks_for_work in idle:
        if asks_for_work:
            raise InputError(sentence)
        notes.append(sentence)
    return notes


class Overruled(NamedTuple):
    """The new values of settings that had to give way to another, and the sentence that tells the user."""

    values: dict[str, Any]
    note: str


class Settings(BaseModel):
    """A frozen group of settings.

    A field's `description` is its line in the manual, and its `title` its name in reports.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _read(cls, value: Any, info: ValidationInfo) -> Any:
        return _read_as(cls.model_fields[str(info.field_name)].annotation, value)

    @classmethod
    def parse(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Validate nested values. A fault becomes an InputError that names the setting."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise InputError(_explain(cls, error.errors()[0], prefix)) from None

    @classmethod
    def subgroup(cls, name: str) -> type["Settings"] | None:
        """The class of a field that is itself a group of settings."""
        kind = cls.model_fields[name].annotation if name in cls.model_fields else None
        return kind if isinstance(kind, type) and issubclass(kind, Settings) else None

    @classmethod
    def dotted_fields(cls, prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Every setting's full name, with its pydantic field."""
        for name, field in cls.model_fields.items():
            if group := cls.subgroup(name):
                yield from group.dotted_fields(f"{prefix}{name}.")
            else:
                yield prefix + name, field

    @classmethod
    def with_role(cls, role: Role, prefix: str = "") -> list[str]:
        """The full names of the settings that have any of these roles, in the order of their definitions."""
        return [name for name, field in cls.dotted_fields(prefix) if roles_of(field) & role]

    @classmethod
    def names_with(cls, role: Role) -> list[str]:
        """As `with_role`, among this group's own fields. A subgroup counts as one."""
        return [name for name, field in cls.model_fields.items() if roles_of(field) & role]

    @classmethod
    def from_shorthand(cls, value: Any) -> dict[str, Any] | None:
        """What one value for the whole group stands for, as `data=files` does. None if it means nothing."""
        return {"preset": value} if "preset" in cls.model_fields and isinstance(value, str) else None

    @classmethod
    def overruled_by(cls, changes: Mapping[str, Any], values: Mapping[str, Any]) -> Overruled | None:
        """For a group whose settings can exclude each other: those of `values` that the latest `changes` rule out."""
        return None

    def switched_off(self, given: Collection[str], prefix: str = "") -> Iterator[Idle]:
        """Those of the `given` settings whose `OnlyWith` does not hold."""
        for name, field in type(self).model_fields.items():
            named = [one for one in given if f"{one}.".startswith(f"{prefix}{name}.")]
            for need in field.metadata:
                if isinstance(need, OnlyWith) and not need.holds(self):
                    yield from (Idle(f"{one} has no effect without {need.words}.") for one in named)
            if named and isinstance(group := getattr(self, name), Settings):
                yield from group.switched_off(named, f"{prefix}{name}.")

    def with_absolute_paths(self) -> Self:
        """A copy whose paths hold in any working folder."""
        changes: dict[str, Any] = {}
        for name, value in self:
            if isinstance(value, Settings):
                if (anchored := value.with_absolute_paths()) is not value:
                    changes[name] = anchored
            elif value and roles_of(type(self).model_fields[name]) & Role.PATH:
                changes[name] = os.path.abspath(os.path.expanduser(value))
        return self.with_changes(**changes) if changes else self

    def plain(self) -> dict[str, Any]:
        """The values as dictionaries, lists, text and numbers."""
        return self.model_dump(mode="json")

    def with_changes(self, **changes: Any) -> Self:
        """A copy with some values changed, unchecked."""
        return self.model_copy(update=changes)

    def changed(self) -> set[str]:
        """The fields that differ from their defaults."""
        fields = type(self).model_fields
        return {name for name in fields if getattr(self, name) != fields[name].get_default(call_default_factory=True)}


def roles_of(field: Any) -> Role:
    return next((mark for mark in field.metadata if isinstance(mark, Role)), Role(0))


def one_of(table: Collection[str]) -> AfterValidator:
    """Restrict a field to the names in an extension point's table."""

    def check(name: str) -> str:
        if name not in table:
            raise ValueError(f'"{name}" is unknown. {suggest(name, table)}')
        return name

    return AfterValidator(check)


def is_nothing(value: Any) -> bool:
    """Whether a value that has not been checked yet says "none"."""
    return value is None or (isinstance(value, str) and value.strip().lower() in _NOTHING)


def _option(value: Any) -> Any:
    """A number, truth value or word, or a list of those. A checkpoint must not be able to name a file or an import."""
    if isinstance(value, list | tuple):
        return [_option(item) for item in value]
    if not isinstance(value, str | int | float | None):
        raise ValueError("values are numbers, words or lists.")
    if not isinstance(value, str) or re.fullmatch(r"[A-Za-z_]\w*", value):
        return {"true": True, "false": False, "none": None, "null": None}.get(str(value).lower(), value)
    if value.startswith("["):
        return _option(load_yaml(value))
    try:
        return int(value) if value.lstrip("-").isdigit() else float(value)
    except ValueError:
        raise ValueError(f'"{value}" is no number, word or list.') from None


Options = Annotated[dict[str, Any], AfterValidator(lambda given: {name: _option(given[name]) for name in given})]
"""The arguments of another library's class, or of the user's, whose types we do not know."""


class _TextLoader(yaml.BaseLoader):
    """Leaves every scalar as text, where YAML's own rules would turn `010` into 8 and `no` into False."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f'"{key.value}" is given twice', problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def load_yaml(text: str) -> Any:
    try:
        return yaml.load(text, _TextLoader)
    except RecursionError:
        raise yaml.YAMLError("its brackets are nested too deeply") from None


def _alternatives(kind: Any) -> list[Any]:
    if get_origin(kind) is Annotated:
        return _alternatives(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        return [option for member in get_args(kind) for option in _alternatives(member)]
    return [kind]


def _read_as(kind: Any, value: Any) -> Any:
    options = _alternatives(kind)
    if is_nothing(value):
        if NoneType in options:
            return None
        if (get_origin(options[0]) is Literal and "none" in get_args(options[0])) or value == "None":
            return "none"
    container = get_origin(options[0])
    if container not in (list, tuple, dict):
        return value
    if isinstance(value, str):
        value = _read_collection(value)
    if container is dict:
        return {name: name for name in map(str, value)} if isinstance(value, list) else value
    if isinstance(value, list | tuple):
        return [_read_as(get_args(options[0])[0], item) for item in value]
    return [value] if isinstance(value, int | float) or callable(value) else value


def _read_collection(text: str) -> Any:
    """Read `[a, b]`, `(a, b)`, `a,b`, `{a: b}` or `a: b`."""
    text = text.strip()
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1]
    if not text.startswith(("[", "{")):
        text = f"{{{text}}}" if ": " in text else f"[{text}]"
    try:
        value = load_yaml(text)
    except yaml.YAMLError:
        raise ValueError(f"{text} is neither a list such as [a, b] nor a mapping such as {{a: b}}.") from None
    if isinstance(value, dict) and "" in value.values():
        raise ValueError(f"in {text}, each name needs a colon, a space and a value, as in {{a: b}}.")
    return value


def unknown_setting(name: str, known: Collection[str]) -> str:
    """The message for a setting that is misspelt, lacks its group, or goes by another tool's name for it."""
    if meant := _meant_setting(name.casefold().replace("-", "_"), known):
        return f'"{name}" is not a setting. Did you mean "{meant}"?'
    hint = "`qeegnet list settings` shows them all." if len(known) > 30 else suggest(name, known)
    return f'"{name}" is not a setting. {hint}'


def _meant_setting(name: str, known: Collection[str]) -> str | None:
    group, _, last = name.rpartition(".")
    stem, stems = _stem(_SYNONYMS.get(last, last)), {key: _stem(key.rpartition(".")[2]) for key in known}
    if stem not in stems.values() and (misspelt := get_close_matches(name, known, 1, 0.8)):
        return misspelt[0]
    nearest = get_close_matches(stem, stems.values(), 1, 0.75)
    # One of the group that was named, or else the most general: `seed` means `seeds`, not `split.seed`.
    alike = [key for key in known if stems[key] in nearest]
    return min(alike, key=lambda key: (not key.startswith(group), key.count(".")), default=None)


def _stem(word: str) -> str:
    """The same for "epoch", "epochs", "n_epochs" and "max_epochs"."""
    return re.sub(r"^(n|num|max)_|s$", "", word)


def _explain(root: type[Settings], fault: Any, prefix: str) -> str:
    known = [name for name, _ in root.dotted_fields(prefix)]
    name = (prefix + ".".join(map(str, fault["loc"]))).rstrip(".")
    name = next((key for key in known if name.startswith(key + ".")), name)  # an item of a list
    if fault["type"] == "extra_forbidden":
        return unknown_setting(name, known)
    if fault["type"] == "value_error":
        return f"{name}: {fault['ctx']['error']}" if name in known else str(fault["ctx"]["error"])
    if fault["type"] == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f'{name}: "{fault["input"]}" is unknown. {suggest(str(fault["input"]), choices)}'
    if fault["type"] == "missing":
        return f"{name}: a value is missing."
    return f"{name}: {str(fault['input'])[:80]!r} does not fit. {fault['msg']}."
