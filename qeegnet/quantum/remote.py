"""Asks before circuits go to a device that may queue or bill."""

import os
import sys
from collections import Counter

from qeegnet.errors import InputError
from qeegnet.quantum.family import CircuitSettings

OWN_ENGINES = ("auto", "torch")
_LOCAL = (
    "default.",
    "lightning.",
    "reference.",
    "null.",
    "qiskit.aer",
    "qiskit.basic",
    "ibm:fake_",
    "braket.local",
    "qulacs.",
)
_approved: Counter[str] = Counter()  # circuits, by back end


def is_remote(backend: str) -> bool:
    """A device that is not known to be a local simulator counts as remote."""
    return backend not in OWN_ENGINES and not backend.startswith(_LOCAL)


def executions(settings: CircuitSettings, n_angles: int, training: bool) -> int:
    """Circuits that one input takes on a device: with its gradient, two more per angle, or per SPSA direction."""
    return 1 + training * 2 * (1 if settings.gradient == "spsa" else n_angles)


def approve(settings: CircuitSettings, n_circuits: int) -> None:
    """Say what the work will take and ask once, unless QEEGNET_YES (the commands' --yes) has answered already."""
    if not is_remote(settings.backend) or _approved[settings.backend] >= n_circuits:
        return
    shots = f" of {settings.shots:,} shots each, {n_circuits * settings.shots:,} shots in all" if settings.shots else ""
    cost = f"This sends up to {n_circuits:,} circuits{shots}, to the remote device {settings.backend}."
    if os.environ.get("QEEGNET_YES") == "1":
        print(cost, file=sys.stderr)
    elif not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"{cost} To agree, add --yes, or set QEEGNET_YES=1.")
    elif input(f"{cost} Go on? [y/N] ").strip().lower() not in ("y", "yes"):
        raise InputError(f"Nothing was sent to {settings.backend}.")
    _approved[settings.backend] = n_circuits


def spend(settings: CircuitSettings, n_circuits: int) -> None:
    approve(settings, n_circuits)
    _approved[settings.backend] -= n_circuits * is_remote(settings.backend)
