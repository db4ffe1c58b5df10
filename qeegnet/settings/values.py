"""Settings before they are checked: nested dictionaries, or pairs of a dotted name and a value."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import yaml

from qeegnet.errors import InputError
from qeegnet.schema import Settings, load_yaml, unknown_setting
from qeegnet.settings.presets import GROUPS

Values = dict[str, Any]
Pair = tuple[str, Any]


def expand(pairs: Iterable[Pair], schema: type[Settings]) -> list[Pair]:
    """A pair for each single setting, from pairs that may give whole groups. `data=files` becomes `data.preset`."""
    return list(_expand(pairs, schema, schema, ""))


def _expand(pairs: Iterable[Pair], root: type[Settings], schema: type[Settings], prefix: str) -> Iterator[Pair]:
    for key, value in pairs:
        name, dot, rest = str(key).partition(".")
        name = name.replace("optimizer", "optimiser")
        if name not in schema.model_fields:
            groups = [group for group in GROUPS if group in root.model_fields]
            raise InputError(unknown_setting(f"{prefix}{key}", [*groups, *dict(root.dotted_fields())]))
        if group := schema.subgroup(name):
            inner = {rest: value} if dot else _as_group(prefix + name, value, group)
            yield from _expand(inner.items(), root, group, f"{prefix}{name}.")
        else:
            yield prefix + name + dot + rest, as_plain(value)


def _as_group(name: str, value: Any, group: type[Settings]) -> Mapping[str, Any]:
    if isinstance(value, str) and value.lstrip().startswith("{"):
        try:
            value = load_yaml(value)
        except yaml.YAMLError:
            raise InputError(f"{name}: {value} is not a mapping such as {{a: b}}.") from None
    if isinstance(value, Mapping):
        return value
    if value is None or (isinstance(value, str) and not value):
        return {}
    if (values := group.from_shorthand(value)) is None:
        example = next(iter(group.model_fields))
        hint = (
            " It also takes MNE Epochs. For arrays, see EEGDataModule.from_arrays and QEEGNetClassifier."
            if name == "data"
            else ""
        )
        raise InputError(f"{name} is a group of settings. Set one of them, such as {name}.{example}=...{hint}")
    return values


def as_plain(value: Any) -> Any:
    """Paths, ranges and NumPy's values, as Python code gives them, in the types that a file would hold."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [as_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {as_plain(name): as_plain(item) for name, item in value.items()}
    return value


def nest(pairs: Iterable[Pair], schema: type[Settings]) -> Values:
    """Nested values. Of two pairs with one name, the later counts."""
    values: Values = {}
    for dotted, value in expand(pairs, schema):
        target, group = values, schema
        name, _, rest = dotted.partition(".")
        while inner := group.subgroup(name):
            target, group = target.setdefault(name, {}), inner
            name, _, rest = rest.partition(".")
        if not rest:
            target[name] = value
        elif isinstance(entries := target.get(name, {}), dict):  # one entry of a mapping, as in data.events.T1=left
            target[name] = {**entries, rest: value}
        else:
            setting = dotted.removesuffix(f".{rest}")
            raise InputError(f"{setting} is given both whole and entry by entry. Choose one way.")
    return values


def flatten(values: Values, schema: type[Settings], prefix: str = "") -> Values:
    """Dotted names to values."""
    flat: Values = {}
    for name, value in values.items():
        group = schema.subgroup(name)
        flat |= flatten(value, group, f"{prefix}{name}.") if group else {prefix + name: value}
    return flat


def merge(base: Values, changes: Values, schema: type[Settings], notes: list[str] | None = None) -> Values:
    """Groups merge. Any other value, a mapping too, is replaced whole.

    `notes` is told of each value that has to give way to a change of another.
    """
    merged = dict(base)
    for name, value in changes.items():
        group = schema.subgroup(name)
        merged[name] = merge(base.get(name, {}), value, group, notes) if group else value
    if overruled := schema.overruled_by(changes, merged):
        merged |= overruled.values
        if notes is not None:
            notes.append(overruled.note)
    return merged


def differences(before: Values, after: Values, schema: type[Settings]) -> Values:
    """The values of `after` that `before` does not share."""
    return {
        name: differences(before[name], value, group) if (group := schema.subgroup(name)) else value
        for name, value in after.items()
        if value != before[name]
    }


def value_text(value: Any, form: str = "g") -> str:
    """A setting's value without Python's brackets and quotes. `form` is for fractions."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {value_text(item, form)}" for name, item in value.items())
    if isinstance(value, tuple):  # a band
        return " to ".join(value_text(end, form) for end in value)
    if isinstance(value, list):
        return ", ".join(value_text(item, form) for item in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return format(value, form)
    return "none" if value is None else str(value)
