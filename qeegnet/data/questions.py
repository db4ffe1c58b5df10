"""Questions: the error for a file that can be read in several ways, with the settings for each."""

import json
import re
import shlex
from collections.abc import Iterable, Mapping

from qeegnet.errors import InputError


def question(problem: str, readings: Mapping[str, str]) -> InputError:
    """`readings` maps each setting, as `name=value`, to what it would mean. Each is quoted for the shell."""
    if len(readings) == 1:
        ((setting, meaning),) = readings.items()
        return InputError(f"{problem} For {meaning}, add {shlex.quote(setting)}")
    lines = [f"  for {meaning}: {shlex.quote(setting)}" for setting, meaning in readings.items()]
    return InputError("\n".join([f"{problem} Add the setting that fits:", *lines]))


def as_list(names: Iterable[str]) -> str:
    """Names as the value of a setting that takes a list."""
    quoted = [name if re.fullmatch(r"[\w.-]+", name) else json.dumps(name, ensure_ascii=False) for name in names]
    return f"[{','.join(quoted)}]"
