"""Whether what an earlier start left in a run folder may be reused: only if its data, code and folds are the same."""

import logging
from collections.abc import Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.data.splitting.kinship import Kinship
from qeegnet.data.splitting.splits import make_folds
from qeegnet.errors import InputError
from qeegnet.runs.description import describe_data
from qeegnet.runs.plan import Plan
from qeegnet.runs.results import RunRecord

log = logging.getLogger("qeegnet")


def what_changed(data: Mapping[str, Any], code: Mapping[str, str] | None, plan: Plan) -> str | None:
    """Since the stored hashes of the `data` and of the user's `code` were made. The first release made fewer."""
    now = describe_data(plan)
    if data["fingerprint"] != now["fingerprint"] or data.get("samples", now["samples"]) != now["samples"]:
        return "the data have changed"
    edited = [setting for setting, digest in (code or {}).items() if plan.code.get(setting, digest) != digest]
    return f"the code of {edited[0]} has changed" if edited else None


def require_reusable(earlier: RunRecord, plan: Plan, folder: Path) -> None:
    if change := what_changed(earlier["data"], earlier.get("code"), plan):
        raise InputError(
            f"out: {folder} holds a different run: the settings are the same, but {change}. "
            "Choose another folder, or delete that one."
        )


def set_aside_if_leaky(earlier: RunRecord, plan: Plan, folder: Path) -> bool:
    """The first release kept fewer trials together. Where its folds differ from today's, they are run again."""
    if "leaks" in earlier:
        return False
    if earlier["folds"] and plan.code:
        log.warning("%s does not record your code's text, so an edit since its folds ran would go unnoticed.", folder)
    if not (folder / "folds").exists() or _had_these_folds(earlier, plan):
        return False
    kept = next(path for n in count(1) if not (path := folder / f"superseded-{n}").exists())
    kept.mkdir()
    (kept / "results.json").write_bytes((folder / "results.json").read_bytes())
    for name in ("predictions.csv", "folds"):
        if (folder / name).exists():
            (folder / name).rename(kept / name)
    log.warning("The folds in %s parted trials that belong together. They are run again, and kept in %s.", folder, kept)
    return True


def _had_these_folds(earlier: RunRecord, plan: Plan) -> bool:
    jobs = {(job.fold.name, job.seed): job for job in plan.jobs}
    for fold in earlier["folds"]:
        job = jobs.get((fold["name"], fold["seed"]))
        sizes = fold["n_train"], fold["n_val"], fold["n_test"], fold["n_pretrain"]
        if job is None or sizes != (*map(len, job.fold[1:]), len(job.pretrain)):
            return False
    table, split = plan.data.cases.table, plan.settings.split
    before, now = make_folds(table, split, Kinship.of_cues(table)), plan.data.folds(split).folds
    return all(
        np.array_equal(old_part, new_part)
        for old, new in zip(before, now, strict=True)
        for old_part, new_part in zip(old[1:], new[1:], strict=True)
    )
