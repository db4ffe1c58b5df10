"""What every command does first and last, when it is called from Python."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from qeegnet.errors import memory_explained
from qeegnet.messages import showing_messages
from qeegnet.own_code.importing import refuse_while_importing


@contextmanager
def command(progress: bool) -> Iterator[None]:
    refuse_while_importing()
    with showing_messages() if progress else nullcontext(), memory_explained():
        yield
