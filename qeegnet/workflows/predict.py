"""`qeegnet predict`"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qeegnet.atomic import write_csv
from qeegnet.errors import InputError
from qeegnet.inference.decoder import load
from qeegnet.kernels import plain_torch
from qeegnet.runs.compose import nest

_QUICK_IN_PLAIN_TORCH = 50e6  # bytes of recordings that take less time than loading the compiled kernels does


@dataclass
class Tally:
    predicted: Counter[str] = field(default_factory=Counter)
    labelled: Counter[str] = field(default_factory=Counter)
    correct: Counter[str] = field(default_factory=Counter)

    def count(self, rows: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        for row in rows:
            self.predicted[row["prediction"]] += 1
            if f"p_{row.get('label')}" in row:
                self.labelled[row["label"]] += 1
                self.correct[row["label"]] += row["label"] == row["prediction"]
            yield row


def predict(
    checkpoint: str, files: Sequence[str], output: Path, pairs: Iterable[tuple[str, str]], allow_code: bool
) -> Tally:
    """Write the prediction table of `files`."""
    changes = nest(pairs)
    if others := set(changes) - {"data", "device", "model"} or {
        f"model.{name}" for name in changes.get("model", {})
    } - {"model.head"}:
        raise InputError(
            f"{min(others)} is no setting of prediction, which takes `device` and some under `data` and `model.head`."
        )
    require_new(output, [checkpoint, *files])
    decoder = load(checkpoint, changes.get("device", "cpu"), allow_code, **changes.get("model", {}).get("head", {}))
    size, tally = sum(Path(name).stat().st_size for name in files if Path(name).is_file()), Tally()
    quick = size < _QUICK_IN_PLAIN_TORCH and decoder.model.head.n_qubits <= 8
    with plain_torch() if quick else nullcontext():
        write_csv(output, tally.count(decoder.predict_rows(list(files), **changes.get("data", {}))))
    return tally


def require_new(output: Path, inputs: Iterable[str]) -> None:
    if output.is_dir() or (output.exists() and any(Path(name).exists() and output.samefile(name) for name in inputs)):
        raise InputError(f"--output: {output} is a folder or one of the inputs. Name a file to write.")
