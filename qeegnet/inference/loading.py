"""`qeegnet.load`"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qeegnet.errors import InputError, listing
from qeegnet.inference.checkpoint import Checkpoint, damaged
from qeegnet.inference.decoder import Decoder
from qeegnet.inference.ensemble import Ensemble
from qeegnet.quantum.family import EXECUTION

PathLike = str | os.PathLike[str]


def load(path: PathLike | Sequence[PathLike], device: str = "cpu", allow_code: bool = False, **head: Any) -> Decoder:
    """Open a checkpoint, which needs no other file. Several, or a run folder, make an ensemble.

    Keywords run the circuit in another way: `backend`, `shots`, `depolarising`, `damping`,
    `readout_error`. A custom head's code is imported only with `allow_code`, or if `code` names it.
    """
    given = [path] if isinstance(path, str | os.PathLike) else path
    members = []
    for file in (file for item in given for file in _checkpoints_at(Path(item).expanduser())):
        try:
            members.append(Decoder(read_adapted(file, allow_code, head), device))
        except RuntimeError as error:  # the weights do not fit the model
            raise damaged(file, error) from error
    if not members:
        raise InputError("There is no checkpoint to load. Name one, or a run folder with a finished fold.")
    return members[0] if len(members) == 1 else Ensemble(members)


def _checkpoints_at(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    try:
        return [path / fold["checkpoint"] for fold in json.loads((path / "results.json").read_bytes())["folds"]]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is a folder with no results.json. Name a run folder, or a best.ckpt.") from None


def read_adapted(path: Path, allow_code: bool, changes: Mapping[str, Any]) -> Checkpoint:
    checkpoint = Checkpoint.read(path)
    trained = checkpoint.model.head
    if trained.code and not (allow_code or changes.get("code")):
        raise InputError(
            f"{path} has a custom head, and loading it would run {trained.code}. If you trust that code, "
            "add --allow-code (in Python, allow_code=True)."
        )
    reset = {"gradient": "auto"} if "backend" in changes else {}
    head = type(trained).parse(trained.plain() | reset | dict(changes), "model.head.")
    for name in changes:
        if name not in (*EXECUTION, "code") and getattr(head, name) != getattr(trained, name):
            raise InputError(
                f"model.head.{name} is fixed by the checkpoint. Prediction can change: {listing(EXECUTION)}."
            )
    if changes and not checkpoint.model.has_circuit and not trained.code:
        raise InputError(f"model.head.{min(changes)} has no effect: {path} holds no circuit.")
    return replace(checkpoint, model=checkpoint.model.with_changes(head=head))
