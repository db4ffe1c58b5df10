"""The errors for a file that can be read in several ways, with the settings for each, or in none that we know."""

import json
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence

from qeegnet.errors import InputError


class Question(InputError):
    """A setting would answer it. `answer` is the likeliest, as `name=value`.

    Where only the user can know the value, it holds a word in capitals, and `stand_in` lets reading go on.
    """

    def __init__(self, message: str, answer: str = "", stand_in: str | None = None) -> None:
        super().__init__(message)
        self.answer, self.stand_in = answer, stand_in or answer


class DeadEnd(InputError):
    """No setting but data.reader would read this file. `layout` is a key of `starters.TABLES`, for a table."""

    def __init__(self, message: str, layout: str = "samples") -> None:
        super().__init__(message)
        self.layout = layout


def question(problem: str, readings: Mapping[str, str]) -> Question:
    """`readings` maps each setting, as `name=value`, to what it would mean. Each is quoted for the shell."""
    first, meaning = next(iter(readings.items()))
    if len(readings) == 1:
        return Question(f"{problem} For {meaning}, add {shlex.quote(first)}", first)
    lines = [f"  for {meaning}: {shlex.quote(setting)}" for setting, meaning in readings.items()]
    return Question("\n".join([f"{problem} Add the setting that fits:", *lines]), first)


def all_at_once(questions: Sequence[Question]) -> InputError:
    if len(questions) == 1:
        return questions[0]
    block = " ".join({one.answer.partition("=")[0]: shlex.quote(one.answer) for one in questions}.values())
    lines = [f"{len(questions)} things need a setting.", *(f"{i}. {one}" for i, one in enumerate(questions, 1))]
    lines.append("This has the first answer to each. Correct it where another fits, fill in any capitals, and add it:")
    return InputError("\n".join([*lines, "", f"  {block}"]))


def as_list(names: Iterable[str]) -> str:
    """Names as the value of a setting that takes a list."""
    quoted = [name if re.fullmatch(r"[\w.-]+", name) else json.dumps(name, ensure_ascii=False) for name in names]
    return f"[{','.join(quoted)}]"
