"""`qeegnet.load`"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from qeegnet.errors import InputError, listing
from qeegnet.inference.decoder import Decoder
from qeegnet.inference.ensemble import Ensemble
from qeegnet.models.circuits import require_head_reach
from qeegnet.models.contract import Misfit
from qeegnet.models.own_modules import survey_of
from qeegnet.own_code import name_of
from qeegnet.stored.checkpoint import Checkpoint, damaged, running_as
from qeegnet.stored.probe import answers_alike
from qeegnet.stored.results import checkpoints_in

log = logging.getLogger("qeegnet")

PathLike = str | os.PathLike[str]


def load(
    path: PathLike | Sequence[PathLike],
    device: str = "cpu",
    allow_code: bool = False,
    *,
    backbone: Any = None,
    network: Any = None,
    estimator: Any = None,
    **head: Any,
) -> Decoder:
    """Open a checkpoint as a decoder, which predicts raw recordings and needs no other file.

    Parameters
    ----------
    path : path or list of paths
        A checkpoint of a run or of your own Trainer. Several, or a run folder, make an ensemble.
    device : str
        "cpu", "auto", or an accelerator of torch's, such as "cuda" or "mps".
    allow_code : bool
        Whether to import the files that the checkpoint names for parts of your own. Only for one that you trust.
    backbone, network : class, function, torch module or "file.py:name"
        Your own backbone or whole network, if its file has moved or it was never in a file.
    estimator : scikit-learn classifier or "file.py:name"
        Likewise, for one that holds classes or functions of your own.
    **head
        `code` gives your own head likewise. `backend`, `gradient`, `shots` and the rates of noise, such as
        `depolarising`, run every circuit in another way.

    Returns
    -------
    Decoder
        The trained model with its preprocessing.

    Examples
    --------
    >>> decoder = load("run/folds/holdout_seed-0/best.ckpt")  # doctest: +SKIP
    >>> decoder.predict("recording.edf")  # doctest: +SKIP
    array(['left', 'right', 'left'], dtype='<U5')
    """
    again = {"backbone": backbone, "network": network, "estimator": estimator, "code": head.pop("code", None)}
    return open_checkpoints(path, device, allow_code, again, head)


def open_checkpoints(
    path: PathLike | Sequence[PathLike],
    device: str,
    allow_code: bool,
    again: Mapping[str, Any],
    every: Mapping[str, Any],
    of_head: Mapping[str, Any] | None = None,
) -> Decoder:
    """As `load`, with the user's parts that are given `again`, and settings for `every` circuit and those `of_head`."""
    given = [path] if isinstance(path, str | os.PathLike) else path
    paths = [Path(item).expanduser() for item in given]
    files = [file for item in paths for file in (checkpoints_in(item) if item.is_dir() else [item])]
    members = [_decoder(file, device, allow_code, again, every, of_head) for file in files]
    if not members:
        raise InputError("There is no checkpoint to load. Name one, or a run folder with a finished fold.")
    return members[0] if len(members) == 1 else Ensemble(members)


def _decoder(
    path: Path,
    device: str,
    allow_code: bool,
    again: Mapping[str, Any],
    every: Mapping[str, Any],
    of_head: Mapping[str, Any] | None,
) -> Decoder:
    stored = Checkpoint.read(path).trusted(path, allow_code, again)
    checkpoint = replace(stored, model=running_as(stored.model, path, every, of_head))
    try:
        decoder = Decoder(checkpoint, device)
    except Misfit as error:
        if not checkpoint.code:
            raise damaged(path, error) from error
        names = listing(name_of(part.reference) for part in checkpoint.code.values())
        raise InputError(
            f"The weights in {path} do not fit {names}. Give the code that it was trained with."
        ) from error
    if decoder.network is not None and of_head:
        require_head_reach(survey_of(decoder.network, checkpoint.shape), checkpoint.model)
    if decoder.network is not None and checkpoint.model == stored.model:
        _require_same_answers(decoder.network, checkpoint, path, any(part is not None for part in again.values()))
    return decoder


def _require_same_answers(network: nn.Module, checkpoint: Checkpoint, path: Path, named_again: bool) -> None:
    if answers_alike(network, checkpoint.shape, checkpoint.probe):
        return
    problem = f"The network that {path} describes does not answer as the one that was saved."
    if not named_again:
        raise InputError(
            f"{problem} If you have edited code or a file that it reads, restore that. "
            "A hook, or a subclass of EEGModule with its own `forward`, is no part of a checkpoint: move "
            "that into a torch module and train it as `model`, or open the file with that subclass."
        )
    log.warning("%s Was your part built with other arguments?", problem)
