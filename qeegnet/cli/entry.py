"""Parses the command line, and turns errors into one message and an exit status."""

import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from difflib import get_close_matches

from qeegnet.cli.parser import build_parser, command_parsers
from qeegnet.environment import environment
from qeegnet.errors import DISK_FULL, InputError, RunError, Stopped, memory_explained
from qeegnet.messages import printable, say, showing_messages


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, as `qeegnet` does in a shell.

    Parameters
    ----------
    argv : list of str, optional
        The command and its words, such as `["train", "model=eegnet"]`. By default, those of this process.

    Returns
    -------
    int
        The exit status: 0 if it is done, 2 if the user's input was at fault, and 1 otherwise.
    """
    given = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    if "_ARGCOMPLETE" in os.environ:
        from qeegnet.cli.completion import answer

        answer(parser)
    if not given:
        parser.print_help(sys.stderr)
        return 2
    # `--report=false` is the setting of that name, not the flag of `prepare`.
    spelt = [word.removeprefix("--") if word.startswith("--report=") else word for word in given]
    options, words = parser.parse_known_args(spelt)
    from qeegnet.cli import commands, show

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a class's name may be beyond the terminal's encoding
    # Importing torch makes a million objects that live to the end. Not searching them for cycles saves a second.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

    agreed = {"QEEGNET_YES": "1"} if getattr(options, "yes", False) else {}
    terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as clean a stop as Ctrl-C
    try:
        with showing_messages(exclusively=True), environment(agreed), memory_explained():
            _refuse_misspelt_flags(words, list(command_parsers(parser)[options.command]._option_string_actions))
            getattr(commands, f"{options.command}_command")(options, words)
            sys.stdout.flush()
    except (InputError, RunError) as error:
        prose, *to_paste = str(error).split("\n\n", 1)
        say(f"Error: {prose}", sys.stderr)
        for text in to_paste:  # which a broken line would spoil
            print(f"\n{printable(text)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as stop:
        print("\nStopped.", file=sys.stderr)
        if isinstance(stop, Stopped):
            again = [word for word in given if not word.removeprefix("--").startswith("out=")]
            print(f"Finished work is kept. To go on:\n  {show.command(*again, f'out={stop.folder}')}", file=sys.stderr)
        return 1
    except OSError as error:
        if isinstance(error, BrokenPipeError) and not sys.stdout.isatty():  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would flush to it at exit
            return 1
        if error.strerror is None:
            raise
        if error.errno in DISK_FULL:
            say(
                f"Error: {error.filename or 'a file'} cannot be written: {error.strerror}. What was there is intact. "
                "Free some space, and run the same command with the same `out` to go on.",
                sys.stderr,
            )
            return 1
        say(f"Error: {error.filename or 'a file'}: {error.strerror}.", sys.stderr)
        return 2 if isinstance(error, PermissionError | NotADirectoryError | FileExistsError) else 1
    finally:
        signal.signal(signal.SIGTERM, terminate)
    return 0


def _refuse_misspelt_flags(words: Sequence[str], flags: Sequence[str]) -> None:
    """`--name` with no value after it cannot be a setting."""
    for word, following in zip(words, [*words[1:], "--"], strict=False):
        is_bare = word.startswith("--") and "=" not in word and (following.startswith("--") or "=" in following)
        if is_bare and (nearest := get_close_matches(word, flags, 1, 0.8)):
            raise InputError(f'"{word}" is no flag of this command. Did you mean "{nearest[0]}"?')
