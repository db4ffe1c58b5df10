"""Subjects, sessions, runs and classes are text in which numbers count as numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qeegnet.errors import InputError, listing


def id_key(name: str) -> str:
    """What two spellings of one id share: `1`, `001` and `1.0` are the same."""
    number = re.fullmatch(r"(\d{1,30})([.,]0*)?", name.strip())
    return str(int(number[1])) if number else name.strip()


def natural_order(names: Iterable[str]) -> list[str]:
    """The distinct names, with S2 before S10."""

    def key(name: str) -> tuple[list[Any], str]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))], name

    return sorted({str(name) for name in names}, key=key)


def among(names: Iterable[str], wanted: Iterable[str]) -> np.ndarray:
    """For each name, whether it is one of `wanted`."""
    keys = set(map(id_key, wanted))
    distinct, codes = np.unique(
        np.array(list(names) if isinstance(names, set | dict) else names, str), return_inverse=True
    )
    return np.array([id_key(name) in keys for name in distinct], dtype=bool)[codes]


def as_text(values: Any) -> np.ndarray:
    """An array of ids as text. A whole number loses its ".0", and NaN is empty."""

    def text(value: Any) -> str:
        if isinstance(value, bytes):
            return value.decode("utf-8", "replace").strip()
        if isinstance(value, float) and (value != value or value.is_integer()):
            return "" if value != value else str(int(value))
        return str(value).strip()

    return np.array([text(value) for value in np.ravel(values).tolist()], dtype=str)


def require_ids(column: str, wanted: Sequence[str] | None, present: set[str], setting: str | None = None) -> None:
    for name in wanted or []:
        if not among([name], present)[0]:
            raise InputError(
                f'{setting or f"data.{column}s"}: there is no {column} "{name}" in the selected data. '
                f"There are: {listing(natural_order(present), 20) or 'none'}."
            )
