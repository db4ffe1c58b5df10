import resource
from pathlib import Path

import pytest

from qeegnet import memory

MIB = 2**20


@pytest.mark.parametrize(
    ("own", "limits"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 5 * MIB, "slurm/job_7/step_0/memory.max": "max"}),
        ("3:cpu:/other\n2:memory:/slurm/job_7", {"memory/slurm/job_7/memory.limit_in_bytes": 5 * MIB}),
        ("0::/hidden/by/a/container", {"memory.max": 5 * MIB}),
    ],
)
def test_a_jobs_memory_is_the_least_that_its_cgroups_allow(own, limits, monkeypatch):
    Path("own").write_text(own)
    for name, limit in limits.items():
        Path("groups", name).parent.mkdir(parents=True, exist_ok=True)
        Path("groups", name).write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "_PROC", Path("own"))
    monkeypatch.setattr(memory, "_CGROUPS", Path("groups"))
    assert memory.host_memory.__wrapped__() == 5 * MIB


def test_ulimit_bounds_the_memory(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (7 * MIB if kind == resource.RLIMIT_AS else -1, -1))
    assert memory.host_memory.__wrapped__() == 7 * MIB
