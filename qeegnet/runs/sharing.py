"""A plan as workers get it: written once, without its samples, which come from the cache that all of them map."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import cloudpickle

from qeegnet.atomic import replacing
from qeegnet.data.trials import Stack
from qeegnet.errors import InputError
from qeegnet.own_code import using
from qeegnet.runs.job import run_job
from qeegnet.runs.plan import Job, Plan, data_hashes, load_trials_for
from qeegnet.stored.results import FoldResult

_plans: dict["SharedPlan", Plan] = {}  # that this process has. A fork inherits its parent's


@dataclass(frozen=True)
class SharedPlan:
    path: Path
    token: str  # tells it from the plan of an earlier start

    def run(self, job: Job, device: str, folder: Path, donor: Path | None) -> FoldResult:
        """In a worker."""
        if self not in _plans:
            _plans.clear()
            _plans[self] = self._read()
        return run_job(replace(_plans[self], device=device), job, folder, donor=donor)

    def _read(self) -> Plan:
        with self.path.open("rb") as file:
            settings, start, code = pickle.load(file)
            with using(code.values()):
                trials = load_trials_for(settings, start)

            class Unpickler(pickle.Unpickler):
                def persistent_load(self, name: Any) -> Stack:
                    return trials.X

            plan: Plan = Unpickler(file).load()
        if plan.change_since(data_hashes(trials, settings.data, start), {}):
            raise InputError("Since this run began, the data have changed. Start it again in another folder.")
        return plan


@contextmanager
def shared(plan: Plan, folder: Path) -> Iterator[SharedPlan]:
    """Within this block, workers can run the plan's jobs. The caller has locked the folder."""

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            return "samples" if obj is plan.data.trials.X else None

    handle = SharedPlan(folder.absolute() / ".plan.pickle", uuid4().hex)
    with replacing(handle.path) as scratch, scratch.open("wb") as file:
        cloudpickle.dump((plan.settings, plan.fitter.start, plan.code), file)
        Pickler(file).dump(plan)
    _plans[handle] = plan
    try:
        yield handle
    finally:
        _plans.pop(handle, None)
        handle.path.unlink(missing_ok=True)
