"""Finds a recipe's part by its name, in a table or in the user's code."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

from qeegnet.errors import InputError, suggest
from qeegnet.own_code import is_reference, resolve


def find_part(name: str, setting: str, table: Mapping[str, Any]) -> Any:
    """Names match whatever their case."""
    if is_reference(name):
        return resolve(name, setting)
    for known, part in table.items():
        if known.casefold() == name.casefold():
            return part
    raise InputError(f'{setting}: "{name}" is unknown. {suggest(name, table)} Your own is named as file.py:name.')


def classes_in(module: ModuleType, base: type) -> dict[str, type]:
    """A library's public subclasses of `base`, by name."""
    return {
        name: found
        for name, found in vars(module).items()
        if isinstance(found, type) and issubclass(found, base) and found is not base and not name.startswith("_")
    }
