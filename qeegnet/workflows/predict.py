"""`qeegnet predict`"""

import csv
import json
import logging
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qeegnet.atomic import first_bytes, require_replaceable
from qeegnet.csv_files import write_csv
from qeegnet.errors import InputError
from qeegnet.inference.decoder import Decoder
from qeegnet.inference.inputs import adjusted
from qeegnet.inference.loading import open_checkpoints
from qeegnet.kernels import plain_torch
from qeegnet.messages import waiting
from qeegnet.runs.settings import RunSettings
from qeegnet.settings.values import nest
from qeegnet.stored.checkpoint import Checkpoint
from qeegnet.stored.results import is_run_folder

log = logging.getLogger("qeegnet")

Pairs = Iterable[tuple[str, str]]

_COLUMNS = (
    "subject", "session", "file", "n_windows", "trial", "onset", "cue", "time", "rejected", "learnt", "label",
    "prediction",
)  # fmt: skip
_QUICK_IN_PLAIN_TORCH = 50e6  # bytes of recordings that take less time than loading the compiled kernels does


@dataclass
class Tally:
    predicted: Counter[str] = field(default_factory=Counter)
    labelled: Counter[str] = field(default_factory=Counter)
    correct: Counter[str] = field(default_factory=Counter)
    n_learnt: int = 0  # labelled cases that are not scored, as the model knows them

    def count(self, rows: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        for row in rows:
            self.predicted[row["prediction"]] += 1
            if row.get("learnt"):
                self.n_learnt += 1
            elif f"p_{row.get('label')}" in row:
                self.labelled[row["label"]] += 1
                self.correct[row["label"]] += row["label"] == row["prediction"]
            yield row


def split_inputs(paths: Sequence[str]) -> tuple[list[str], list[str]]:
    """The checkpoints and run folders that come first, and the recordings after them."""
    n_models = next(
        (i for i, path in enumerate(paths) if i and not (path.endswith(".ckpt") or is_run_folder(Path(path)))),
        len(paths),
    )
    return list(paths[:n_models]), list(paths[n_models:])


def open_decoder(checkpoints: Sequence[str], pairs: Pairs, allow_code: bool) -> tuple[Decoder, dict[str, Any]]:
    """The decoder that a command's settings ask for, and those under `data`, which describe the signal."""
    changes = nest(pairs, RunSettings)
    model = changes.get("model", {})
    parts = {name: model[name] for name in ("backbone", "network", "estimator") if name in model}
    others = set(changes) - {"data", "device", "model"} | {
        f"model.{name}" for name in model.keys() - {"head", "circuits", *parts}
    }
    if others:
        raise InputError(
            f"{min(others)} is no setting of prediction, which takes `device` and some under `data`, "
            "`model.circuits` and `model.head`."
        )
    with waiting("Loading the model"):
        head, device = dict(model.get("head", {})), changes.get("device", "cpu")
        again = parts | {"code": head.pop("code", None)}
        decoder = open_checkpoints(checkpoints, device, allow_code, again, model.get("circuits", {}), head)
    if (n_models := len(getattr(decoder, "members", ()))) > 1:
        log.info("Averaging the probabilities of %d models. To use one, name its best.ckpt.", n_models)
    return decoder, changes.get("data", {})


def prediction_settings(paths: Sequence[str], pairs: Pairs, allow_code: bool) -> dict[str, Any]:
    """The checkpoint's settings, with the command's changes."""
    if not paths:
        raise InputError("Name a checkpoint, whose settings are to be printed.")
    decoder, changes = open_decoder(split_inputs(paths)[0], pairs, allow_code)
    return {"data": adjusted(decoder._preprocessing, changes).plain(), "model": decoder.model.plain()}


def _open(paths: Sequence[str], pairs: Pairs, allow_code: bool) -> tuple[Decoder, list[str], dict[str, Any]]:
    models, files = split_inputs(paths)
    if not files:
        raise InputError("Name a checkpoint, and then at least one recording.")
    decoder, settings = open_decoder(models, pairs, allow_code)
    return decoder, files, settings


def predict(paths: Sequence[str], output: Path, pairs: Pairs, allow_code: bool) -> Tally:
    """Write the prediction table. Rows wait on disk, as a later file may bring a column that the first lacks."""
    _require_no_input(output, paths)
    require_replaceable(output, "a table of predictions that this command wrote", _is_prediction_table)
    decoder, files, settings = _open(paths, pairs, allow_code)
    size, tally = sum(Path(name).stat().st_size for name in files if Path(name).is_file()), Tally()
    quick = size * len(getattr(decoder, "members", [1])) < _QUICK_IN_PLAIN_TORCH and all(
        layer.n_qubits <= 8 for layer in decoder._predictor.circuits.values()
    )
    columns = set[str]()
    with (
        tempfile.TemporaryFile("w+") as pending,
        _working(decoder, "Reading the recordings and predicting"),
        plain_torch() if quick and "stride" not in settings else nullcontext(),
    ):
        for row in tally.count(decoder.predict_rows(files, **settings)):
            columns.update(row)
            print(json.dumps(row), file=pending)
        pending.seek(0)
        header = dict.fromkeys(
            name for name in (*_COLUMNS, *(f"p_{name}" for name in decoder.classes)) if name in columns
        )
        write_csv(output, (header | json.loads(line) for line in pending))
    return tally


def calibrate(paths: Sequence[str], output: Path, pairs: Pairs, allow_code: bool) -> None:
    _require_no_input(output, paths)
    require_replaceable(output, "a calibrated checkpoint", _is_calibrated)
    decoder, files, settings = _open(paths, pairs, allow_code)
    with waiting("Reading the recordings and calibrating"):
        decoder.calibrate(files, **settings).save(output)


def _working(decoder: Decoder, purpose: str) -> AbstractContextManager[None]:
    """A remote device may ask the user a question, which no message should interrupt."""
    return nullcontext() if decoder._is_remote else waiting(purpose)


def _require_no_input(output: Path, inputs: Iterable[str]) -> None:
    if output.exists() and any(Path(name).exists() and output.samefile(name) for name in inputs):
        raise InputError(f"--output: {output} is one of the inputs. Name another file to write.")


def _is_prediction_table(path: Path) -> bool:
    """One that this command wrote: its own columns, in their order, and then the probabilities."""
    header = next(csv.reader([first_bytes(path).decode(errors="replace").splitlines()[0].replace("\0", "")]), [])
    own = [name for name in _COLUMNS if name in header]
    return (
        {"subject", "file", "prediction"} <= set(own)
        and header[: len(own)] == own
        and all(name.startswith("p_") for name in header[len(own) :])
    )


def _is_calibrated(path: Path) -> bool:
    try:
        return Checkpoint.read(path).preprocessing.calibrated
    except InputError:
        return False
