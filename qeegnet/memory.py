"""How much memory this process may use."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from qeegnet.errors import InputError

_PROC, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@cache
def host_memory() -> int:
    """The machine's memory in bytes, or the share of it that a container, a cluster's job or `ulimit` allows."""
    return min(psutil.virtual_memory().total, *_cgroup_limits(), *_resource_limits(), sys.maxsize)


def _cgroup_limits() -> Iterator[int]:
    """Of this process's groups and all their parents, in both versions of cgroups."""
    lines = []
    with suppress(OSError):
        lines = _PROC.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = (controllers, "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = PurePosixPath(group.lstrip("/"))
        for level in (own, *own.parents):
            with suppress(OSError, ValueError):  # a container hides the levels above it, and "max" is no limit
                yield int((_CGROUPS / folder / level / name).read_text())


def _resource_limits() -> Iterator[int]:
    if sys.platform != "win32":
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_RSS):
            if (limit := resource.getrlimit(kind)[0]) > 0:  # -1 is none
                yield limit


def require_memory(needed: float, subject: str, fix: str, available: int | None = None) -> None:
    """Refuse work that cannot fit, before the operating system kills it."""
    available = available or host_memory()
    if needed > available:
        raise InputError(
            f"{subject} would need about {needed / 2**30:,.3g} GiB of memory, "
            f"and there are {available / 2**30:.3g} GiB. {fix}"
        )
