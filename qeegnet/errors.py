"""The errors that end a command with one message, and the phrases they are made of."""

import errno
import os
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class InputError(ValueError):
    """The user's input is at fault. It comes before any training, and its message names the cause and the fix.

    On the command line, the exit status is 2.
    """


class RunError(RuntimeError):
    """Work that began could not be finished, and the message says why. On the command line, the exit status is 1.

    Parameters
    ----------
    message : str
        What went wrong.
    outcome : Results, Comparison, Study, Sweep or None
        What the command would have returned, with all that did finish. It is kept as the attribute `outcome`.
    """

    def __init__(self, message: str = "", outcome: Any = None) -> None:
        super().__init__(message)
        self.outcome = outcome


class Stopped(KeyboardInterrupt):
    """Ctrl-C or SIGTERM came while work was being written to `folder`, from which it can go on."""

    def __init__(self, folder: object) -> None:
        super().__init__(f"To go on, run the same settings with out={folder}")
        self.folder = folder


class ForeignError(Exception):
    """Another library, or the user's code, has raised the exception that is its `cause`."""

    def __init__(self, cause: BaseException) -> None:
        super().__init__(first_line(cause))
        self.cause = cause


@contextmanager
def foreign_call() -> Iterator[None]:
    """Round a call out of our own code: what it raises becomes a ForeignError, for the caller to explain.

    So a fault of ours, outside such a block, is never blamed on the user's file or code.
    """
    try:
        yield
    except (InputError, RunError, ForeignError):
        raise
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise ForeignError(error) from error


OUT_OF_MEMORY = "memory ran out. Lower recipe.batch_size or `jobs`, or choose a smaller model or fewer data."


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU, torch says so with a plain RuntimeError, which only the allocator's name tells from others."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return type(error).__name__ == "OutOfMemoryError" or (
        isinstance(error, RuntimeError) and "DefaultCPUAllocator" in str(error)
    )


@contextmanager
def memory_explained() -> Iterator[None]:
    """Running out of memory within this block is a RunError."""
    try:
        yield
    except (MemoryError, OSError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise RunError(OUT_OF_MEMORY[0].upper() + OUT_OF_MEMORY[1:]) from error


def reason_for(error: BaseException) -> str:
    """Why a piece of work failed, as the end of a sentence."""
    if is_out_of_memory(error):
        return OUT_OF_MEMORY
    return str(error) if isinstance(error, RunError | InputError) else f"{type(error).__name__}: {first_line(error)}."


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def counted(n: int, noun: str) -> str:
    """A number with its noun, such as "1 trial" or "2 trials"."""
    if n == 1:
        return f"1 {noun}"
    return f"{n:,} {noun}es" if noun.endswith("s") else f"{n:,} {noun}s"


def suggest(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that names the choice nearest to a wrong word, or else lists the choices."""
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(word.casefold(), folded, 1, cutoff):
        return f'Did you mean "{folded[nearest[0]]}"?'
    return f"Choose from: {listing(folded.values(), 30)}."


def first_line(error: BaseException) -> str:
    """What another library's exception says, short enough to quote."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def is_users_file(file: str | None) -> bool:
    """Whether it is neither ours, nor Python's, nor an installed package's."""
    if not file or file.startswith(("<frozen", "<decorator")) or "-packages" + os.sep in file:
        return False
    return not file.startswith((os.path.dirname(__file__) + os.sep, os.path.dirname(os.__file__) + os.sep))


def place_in_code(file: str, line: int | None) -> str:
    return f"{os.path.basename(file)}, line {line}"


def explain(error: BaseException) -> str:
    """An exception that came out of the user's code: their file and line, what it says, and its kind."""
    if isinstance(error, ForeignError):
        error = error.cause
    if isinstance(error, SyntaxError) and error.filename:
        return f"{place_in_code(error.filename, error.lineno)}: {error.msg} ({type(error).__name__})"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users_file(frame.filename)]
    place = f"{place_in_code(frames[-1].filename, frames[-1].lineno)}: " if frames else ""
    return f"{place}{first_line(error)} ({type(error).__name__})"
