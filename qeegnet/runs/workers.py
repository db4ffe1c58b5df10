"""A fold as work for another process."""

import json
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from qeegnet.errors import InputError
from qeegnet.own_code import receive_objects
from qeegnet.runs.job import run_job
from qeegnet.runs.plan import Plan, make_plan
from qeegnet.runs.results import FoldResult
from qeegnet.runs.reuse import what_changed
from qeegnet.runs.settings import RunSettings


@dataclass
class FoldWork:
    """It carries no trials. They come from the cache, whose memory map all workers share."""

    settings: str  # as JSON
    hashes: str  # of the data and of the user's code, as JSON
    objects: dict[str, Any]  # the user's own parts that were given as Python objects
    key: str  # of the job
    folder: Path
    donor: Path | None

    def __call__(self) -> FoldResult:
        receive_objects(self.objects)
        plan = _plan(self.settings, self.hashes)
        return run_job(plan, next(job for job in plan.jobs if job.key == self.key), self.folder, donor=self.donor)


@lru_cache(maxsize=1)
def _plan(settings: str, hashes: str) -> Plan:
    plan = make_plan(RunSettings.model_validate_json(settings).with_changes(executor="local"))
    data, code = json.loads(hashes)
    if change := what_changed(data, code, plan):
        raise InputError(f"Since this run began, {change}. Start it again in another folder.")
    return plan
