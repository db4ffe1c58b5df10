"""Shows what the logger "qeegnet" says: progress as plain lines, and warnings as notes."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Note: " if record.levelno > logging.INFO else ""
        # Looked up each time: the progress bar replaces sys.stderr so that lines appear above it.
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


@contextmanager
def showing_messages(exclusively: bool = False) -> Iterator[None]:
    """Print the messages of this block, unless the caller's own logging already decides about them.

    With `exclusively` they are printed here in any case, and go nowhere else.
    """
    log, handler = logging.getLogger("qeegnet"), _Lines()
    level, propagate = log.level, log.propagate
    if exclusively:
        log.propagate = False
    if exclusively or not (level or _reaches_the_terminal(log)):
        log.addHandler(handler)
    if exclusively or not level:
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def _reaches_the_terminal(log: logging.Logger) -> bool:
    handlers = [*log.handlers, *(logging.root.handlers if log.propagate else [])]
    return any(getattr(handler, "stream", None) in (sys.stdout, sys.stderr) for handler in handlers)
