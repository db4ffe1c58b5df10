"""How much memory this process may use."""

from functools import cache
from pathlib import Path

import psutil

from qeegnet.errors import InputError


@cache
def host_memory() -> int:
    """The machine's memory in bytes, or the container's share of it."""
    total = psutil.virtual_memory().total
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no cgroup, or "max"
        return total


def require_memory(needed: float, subject: str, fix: str, available: int | None = None) -> None:
    """Refuse work that cannot fit, before the operating system kills it."""
    available = available or host_memory()
    if needed > available:
        raise InputError(
            f"{subject} would need about {needed / 2**30:,.3g} GiB of memory, "
            f"and there are {available / 2**30:.3g} GiB. {fix}"
        )
