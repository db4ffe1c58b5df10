"""What every command does first, when it is called from Python."""

from contextlib import AbstractContextManager, nullcontext

from qeegnet.messages import showing_messages
from qeegnet.own_files import refuse_while_importing


def command(progress: bool) -> AbstractContextManager[None]:
    refuse_while_importing()
    return showing_messages() if progress else nullcontext()
