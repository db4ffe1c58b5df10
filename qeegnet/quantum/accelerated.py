"""A bare QNode, on our engines."""

import copy
from typing import Any

import pennylane as qml
import torch

from qeegnet.errors import InputError
from qeegnet.quantum.importing.retaping import Mode, Retaper


class AcceleratedQNode(qml.QNode):
    _retaper: Retaper

    @property
    def mode(self) -> Mode | None:
        return self._retaper.mode

    @property
    def reason(self) -> str | None:
        return self._retaper.reason

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        call = torch.compiler.disable(Retaper.call) if torch.compiler.is_dynamo_compiling() else Retaper.call
        return call(self._retaper, self, arguments, keywords)


def accelerate(qnode: Any) -> Any:
    """A QNode with the same call and results, which runs on our engines.

    Its function runs at every call, so it may take any arguments and read weights from anywhere. A tape is compiled
    when its gates first occur. One that cannot be compiled runs on PennyLane, and one warning says why.

    Parameters
    ----------
    qnode : pennylane.QNode
        With any transforms already applied. It is left as it is.

    Returns
    -------
    pennylane.QNode
        Its `mode` says how the last call ran, "retaped" or "pennylane", and its `reason` why.

    Examples
    --------
    >>> @accelerate
    ... @qml.qnode(qml.device("default.qubit"))
    ... def circuit(x, angle, wire=0):
    ...     qml.RY(x * angle, wire)
    ...     return qml.expval(qml.Z(wire))
    >>> circuit(torch.zeros(3), torch.tensor(0.5), wire=1).shape, circuit.mode
    (torch.Size([3]), 'retaped')
    """
    if not isinstance(qnode, qml.QNode):
        raise InputError(f"accelerate takes a QNode, not a {type(qnode).__name__}. Put it above @qml.qnode(device).")
    fast = copy.copy(qnode)
    fast.__class__, fast._retaper = AcceleratedQNode, Retaper()
    return fast
