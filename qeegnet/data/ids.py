"""Subjects, sessions, runs and classes are text in which numbers count as numbers."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qeegnet.errors import InputError, listing


def id_key(name: str) -> str:
    """What two spellings of one id share: `1`, `001` and `1.0` are the same."""
    name = name.strip()
    if number := re.fullmatch(r"(-?\d{1,30})([.,]0*)?", name):
        return str(int(number[1]))
    if re.fullmatch(r"-?\d([.,]\d+[eE][+-]?|[eE][+-])\d\d?", name):  # as a spreadsheet may write it; 1E3 is a name
        value = float(name.replace(",", "."))
        return str(int(value)) if value.is_integer() else str(value)
    return name


def label_key(name: str) -> str:
    """What two spellings of one label share, whatever their case, spaces or final stop. `a` and `A` stay two."""
    bare = "".join(unicodedata.normalize("NFKC", name).split())  # which makes full-width letters plain
    bare = id_key(bare.removesuffix(".") or bare)
    if re.fullmatch(r"-?\d+\.\d+", bare):
        return bare.rstrip("0")
    return bare.casefold() if len(bare) > 1 else bare


def one_spelling(names: Iterable[str], column: str) -> dict[str, str]:
    """For each name in a column of the table of trials, the spelling that stands for all of its kind."""
    is_label = column == "label"
    key = label_key if is_label else id_key
    names = sorted(set(map(str, names)))
    chosen = {key(name): name for name in sorted(names, key=len, reverse=is_label)}
    first: dict[str, str] = {}
    for name in () if is_label else chosen.values():
        other = first.setdefault(" ".join(name.casefold().split()), name)
        if other != name:  # two spellings of a subject would leak between folds
            raise InputError(
                f'The {column}s "{other}" and "{name}" differ only in case or spaces. '
                "Spell them alike, or clearly apart."
            )
    return {name: chosen[key(name)] for name in names}


def merged_labels_note(spellings: dict[str, str]) -> list[str]:
    merged = [f'"{name}" is "{chosen}"' for name, chosen in spellings.items() if name != chosen]
    return [f"Labels that differ only in spelling are one class: {listing(merged)}."] if merged else []


def natural_order(names: Iterable[str]) -> list[str]:
    """The distinct names, with S2 before S10."""

    def key(name: str) -> tuple[list[Any], str]:
        return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d{1,100})", name))], name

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
