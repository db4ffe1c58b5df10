"""A fold as work for another process."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from qeegnet.errors import InputError
from qeegnet.own_code import receive_objects
from qeegnet.runs.description import fingerprint
from qeegnet.runs.job import run_job
from qeegnet.runs.plan import Plan, make_plan
from qeegnet.runs.results import FoldResult
from qeegnet.runs.settings import RunSettings


@dataclass
class FoldWork:
    """It carries no trials. They come from the cache, whose memory map all workers share."""

    settings: str  # as JSON
    fingerprint: str
    objects: dict[str, Any]  # the user's own parts that were given as Python objects
    key: str  # of the job
    folder: Path

    def __call__(self) -> FoldResult:
        receive_objects(self.objects)
        plan = _plan(self.settings, self.fingerprint)
        return run_job(plan, next(job for job in plan.jobs if job.key == self.key), self.folder)


@lru_cache(maxsize=1)
def _plan(settings: str, expected: str) -> Plan:
    plan = make_plan(RunSettings.model_validate_json(settings).with_changes(executor="local"))
    if fingerprint(plan) != expected:
        raise InputError("The data have changed since this run began. Start it again in another folder.")
    return plan
