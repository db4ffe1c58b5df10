"""The command line's words: `group=preset`, `a.b=value`, `--a.b=value`, `--a.b value` and `--config FILE`."""

import os
from collections.abc import Iterable
from typing import Any

from qeegnet.errors import InputError


def split_words(words: Iterable[Any]) -> tuple[list[str], list[tuple[str, str]]]:
    """The files after `--config`, and the names and values of all other settings."""
    files, pairs = [], []
    remaining = map(_as_word, words)
    for word in remaining:
        name, equals, value = word.removeprefix("--").partition("=")
        if not equals:
            value = next(remaining, "--") if word.startswith("--") else "--"
            if value.startswith("--") or (name != "config" and "=" in value):
                hint = f"--config {word}" if word.endswith((".yaml", ".yml")) else "name=value, with no spaces"
                raise InputError(f'"{word}" is not a setting. Write {hint}; quote a value that holds spaces.')
        if name == "config":
            files.append(value)
        else:
            pairs.append((name, value))
    return files, pairs


def _as_word(word: Any) -> str:
    if not isinstance(word, str | os.PathLike | int | float):
        raise InputError(
            f'A setting without a keyword is text, such as "split=loso", and this is a {type(word).__name__}. '
            "Give it by keyword, such as model=... or data=..., and unpack a list of words with *."
        )
    return str(word)
