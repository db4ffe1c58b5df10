"""Circuits go to a device that may queue or bill only as far as the user has agreed."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from qeegnet.errors import ForeignError, InputError, RunError, foreign_call
from qeegnet.quantum.family import OWN_ENGINES, CircuitSettings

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


class Device(NamedTuple):
    backend: str
    shots: int | None


Bill = Counter[Device]
"""The circuits that some work sends to each remote device."""


class _Account(NamedTuple):
    agreed: Bill  # and not yet sent
    may_ask: bool


_account = _Account(Bill(), may_ask=True)
_fakes_count = ContextVar("fakes_count", default=False)


def is_remote(backend: str) -> bool:
    """A device that is not known to be a local simulator counts as remote."""
    is_counted = _fakes_count.get() and backend.startswith("ibm:")
    return is_counted or (backend not in OWN_ENGINES and not backend.startswith(_LOCAL))


@contextmanager
def counting_fakes() -> Iterator[None]:
    """Within this block, IBM's fake devices have the bills of real ones."""
    token = _fakes_count.set(True)
    try:
        yield
    finally:
        _fakes_count.reset(token)


def executions(settings: CircuitSettings, n_angles: int, training: bool) -> int:
    """Circuits that one input takes on a device: with its gradient, two more per angle, or per SPSA direction."""
    return 1 + training * 2 * (1 if settings.gradient == "spsa" else n_angles)


def bill_for(settings: CircuitSettings, n_circuits: int) -> Bill:
    """Empty unless the circuits go to a remote device."""
    return +Bill({Device(settings.backend, settings.shots): n_circuits * is_remote(settings.backend)})


def times(bill: Bill, factor: int) -> Bill:
    return +Bill({device: factor * n_circuits for device, n_circuits in bill.items()})


def ask(bill: Bill) -> None:
    """Say what the work will take and ask once, unless QEEGNET_YES (the commands' --yes) has answered already."""
    if bill <= _account.agreed:
        return
    cost = " ".join(map(_cost, bill.items()))
    if not _account.may_ask:
        raise RunError(
            f"it needs more than was agreed, and a worker cannot ask. {cost} To be asked, run it with jobs=1."
        )
    if os.environ.get("QEEGNET_YES") == "1":
        print(cost, file=sys.stderr)
    elif not (sys.stdin and sys.stdin.isatty()):
        raise InputError(f"{cost} To agree, add --yes, or set QEEGNET_YES=1.")
    elif input(f"{cost} Go on? [y/N] ").strip().lower() not in ("y", "yes"):
        raise InputError(f"Nothing was sent to {' or '.join(dict.fromkeys(device.backend for device in bill))}.")
    _account.agreed.update(bill - _account.agreed)


def _cost(item: tuple[Device, int]) -> str:
    (backend, shots), n_circuits = item
    each = f" of {shots:,} shots each, {n_circuits * shots:,} shots in all" if shots else ""
    return f"This sends up to {n_circuits:,} circuits{each}, to the remote device {backend}."


def spend(bill: Bill) -> None:
    """Just before circuits are sent."""
    ask(bill)
    _account.agreed.subtract(bill)


_queued: list[Any] = []  # this process's jobs at remote devices, whose results have not come


@contextmanager
def awaiting() -> Iterator[Callable[[Any], None]]:
    """Gives a function to call with each job that is sent. If the block ends early, those are cancelled."""
    try:
        yield _queued.append
    except BaseException:
        cancel_queued()
        raise
    _queued.clear()


def cancel_queued() -> bool:
    """Cancel the jobs that would still run and be billed, and say so. Returns whether there were any."""
    jobs, _queued[:] = list(_queued), []
    for job in jobs:
        try:
            with foreign_call():
                if not job.in_final_state():
                    job.cancel()
                    print(f"Cancelled the job {job.job_id()}.", file=sys.stderr, flush=True)
        except ForeignError as error:
            advice = "Cancel it on the provider's site, or it may be billed."
            print(f"The job {job.job_id()} could not be cancelled ({error}). {advice}", file=sys.stderr, flush=True)
    return bool(jobs)


@contextmanager
def agreed(bill: Bill) -> Iterator[None]:
    """Ask for a whole command's work. What it leaves unsent lapses with the block."""
    before = _account.agreed.copy()
    ask(bill)
    try:
        yield
    finally:
        _account.agreed.subtract(_account.agreed - before)


@contextmanager
def budget(bill: Bill) -> Iterator[None]:
    """For a worker, which has nobody to ask: it may send this much, and no more."""
    global _account
    before, _account = _account, _Account(bill.copy(), may_ask=False)
    try:
        yield
    finally:
        _account = before
