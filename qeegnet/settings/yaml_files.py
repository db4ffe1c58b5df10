"""Reading and writing the YAML files that hold settings."""

from pathlib import Path
from typing import Any

import yaml

from qeegnet.errors import InputError
from qeegnet.schema import load_yaml
from qeegnet.text import read_text


def read_yaml(path: Path) -> dict[str, Any]:
    """A file that holds one mapping, with all its scalars as text."""
    if path.is_file() and path.stat().st_size > 2**20:
        raise InputError(f"{path} is larger than the 1 MiB that a settings file may be. Is it the right file?")
    lines = [line.rstrip() for line in read_text(path).split("\n")]
    try:
        content = load_yaml("\n".join(lines))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(_explain(error, path, lines)) from None
    if not isinstance(content or {}, dict):
        raise InputError(f"{path} must hold settings as `name: value` lines, such as `recipe: {{epochs: 50}}`.")
    return content or {}


def _explain(error: Exception, path: Path, lines: list[str]) -> str:
    problem = getattr(error, "problem", None) or "unreadable characters"
    if (mark := getattr(error, "problem_mark", None)) is None:
        return f"{path}: not valid YAML ({problem})."
    message, line = f"{path}, line {mark.line + 1}: not valid YAML ({problem}).", lines[mark.line]
    if "\t" in line:
        return f"{message} Indent with spaces, not tabs."
    if "{" in line or "*" in line:
        return f"{message} Quote text that starts with {{ or *."
    return message


def to_yaml(values: dict[str, Any]) -> str:
    """Groups as blocks, lists on one line."""

    class Dumper(yaml.SafeDumper):
        pass

    Dumper.add_representer(list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True))
    return yaml.dump(values, Dumper=Dumper, sort_keys=False, allow_unicode=True, width=120)
