"""Where live predictions go: to other programs as an LSL stream, and to the end of a CSV file."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from qeegnet.csv_files import escape_formula
from qeegnet.errors import InputError
from qeegnet.inference.stream import Prediction
from qeegnet.workflows.live.lsl import library

PUBLISHED_NAME = "qeegnet"


class Publisher:
    """An irregular LSL stream with a channel for each class, named as the prediction table's columns."""

    def __init__(self, classes: Sequence[str], eeg_name: str) -> None:
        info = library().StreamInfo(PUBLISHED_NAME, "Predictions", len(classes), 0.0, "float32", f"qeegnet-{eeg_name}")
        info.set_channel_names([f"p_{name}" for name in classes])
        self._outlet = library().StreamOutlet(info)

    def send(self, prediction: Prediction, stamp: float) -> None:
        self._outlet.push_sample(prediction.probabilities, stamp)


class PredictionLog:
    """A CSV file that grows by whole rows. One that exists must have the same columns."""

    def __init__(self, path: Path, classes: Sequence[str]) -> None:
        self._path = path
        columns = ["time", "onset", "delay", "rejected", "label", "prediction", *(f"p_{name}" for name in classes)]
        self._header = _line(columns)
        if path.is_dir():
            raise InputError(f"--output: {path} is a folder. Name a file to write.")
        if not (path.exists() and path.stat().st_size):
            return
        with path.open("rb") as file:
            start = file.read(len(self._header))
            file.seek(-1, os.SEEK_END)
            if start != self._header or file.read() != b"\n":
                raise InputError(
                    f"--output: {path} is no whole table of live predictions of these classes, so none can be added "
                    "to it. Name another file."
                )

    def begin(self) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._append(b"")

    def add(self, prediction: Prediction, stamp: float, delay: float) -> None:
        times = [round(value, 6) for value in (stamp, prediction.onset, delay)]
        verdicts = [prediction.rejected, prediction.label, prediction.prediction]
        self._append(_line([*times, *verdicts, *prediction.probabilities.round(9).tolist()]))

    def _append(self, line: bytes) -> None:
        """In one write, which Ctrl-C cannot split. A full disk can, and then the part is taken back."""
        with self._path.open("ab", buffering=0) as file:
            size = file.tell()
            content = line if size else self._header + line
            try:
                while content:
                    content = content[file.write(content) :]
            except OSError as error:
                file.truncate(size)
                error.filename = str(self._path)
                raise


def _line(cells: Iterable[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(escape_formula, cells))
    return text.getvalue().encode()
