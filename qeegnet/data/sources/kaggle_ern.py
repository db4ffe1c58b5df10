"""The BCI Challenge at NER 2015 (Margaux et al. 2012), from the folder that the user downloads from Kaggle."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from qeegnet.data.readers import read_file
from qeegnet.data.readers.table import read_table
from qeegnet.data.recording import Entry, Recording
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources.files import data_path
from qeegnet.errors import InputError
from qeegnet.text import read_text

TEST_SUBJECTS = (1, 3, 4, 5, 8, 9, 10, 15, 19, 25)
FEEDBACKS = (60, 60, 60, 60, 100)  # in each session
_CLASSES = {"0": "error", "1": "correct"}
_LAYOUT = (
    "train/Data_S02_Sess01.csv, test/Data_S01_Sess01.csv and so on, TrainLabels.csv, and true_labels.csv if you have it"
)


def feedback_id(subject: int, session: int, index: int) -> str:
    return f"S{subject:02}_Sess{session:02}_FB{index + 1:03}"


def list_sessions(settings: DataSettings) -> list[Entry]:
    if settings.path is None:
        raise InputError(
            "data=kaggle_ern lies behind a login. Download it from kaggle.com/c/inria-bci-challenge, "
            f"and give as data.path the folder with {_LAYOUT}."
        )
    root = data_path(settings)
    tables = root / "TrainLabels.csv", root / "true_labels.csv"
    found = sorted(root.glob("t*/Data_S??_Sess0[1-5].csv"), key=lambda path: path.name)
    if not found or not tables[0].is_file():
        raise InputError(f"data.path: {root} must hold {_LAYOUT}.")
    labels = _train_labels(tables[0]) | (_test_labels(tables[1]) if tables[1].exists() else {})
    entries = []
    for path in found:
        subject, session = map(int, re.findall(r"\d+", path.name))
        names = [labels.get(feedback_id(subject, session, i)) for i in range(FEEDBACKS[session - 1])]
        if None in names and subject not in TEST_SUBJECTS:
            raise InputError(
                f"{tables[0]} lacks {feedback_id(subject, session, names.index(None))}. Download it again."
            )
        name = path.relative_to(root).as_posix()
        tags = {"subject": str(subject), "session": str(session)}
        entries.append(Entry(name, partial(_read, path, name, names, settings), tags, (path, *tables)))
    return entries


def _read(
    path: Path, name: str, labels: list[str | None], settings: DataSettings, wanted: Sequence[str] | None
) -> Iterator[Recording]:
    """A feedback with no label keeps its marker, 1."""
    (recording,) = read_file(path, name, settings.with_changes(marker="FeedBackEvent"), wanted)
    if len(recording.markers) != len(labels):
        raise InputError(
            f"{name} has {len(recording.markers)} feedbacks in place of {len(labels)}, so its labels cannot be placed. "
            "Download it again."
        )
    recording.markers = [
        mark._replace(name=label or mark.name) for mark, label in zip(recording.markers, labels, strict=True)
    ]
    yield recording


def _train_labels(path: Path) -> dict[str, str]:
    table = read_table(path, str(path), ["IdFeedBack", "Prediction"])
    return {
        key: _class(value, path) for key, value in zip(table.text("IdFeedBack"), table.text("Prediction"), strict=True)
    }


def _test_labels(path: Path) -> dict[str, str]:
    """The table has no ids. It runs through all ten test subjects, whichever of them are used."""
    values = [
        cell for line in read_text(path).split("\n") if (cell := line.strip(' \t",;')) and cell.lower() != "label"
    ]
    ids = [
        feedback_id(subject, session, index)
        for subject in TEST_SUBJECTS
        for session, count in enumerate(FEEDBACKS, 1)
        for index in range(count)
    ]
    if len(values) != len(ids):
        raise InputError(
            f"{path} has {len(values)} rows, and needs one for each of the {len(ids)} test feedbacks. "
            "Replace or remove it."
        )
    return {key: _class(value, path) for key, value in zip(ids, values, strict=True)}


def _class(value: str, path: Path) -> str:
    if (code := re.sub(r"[.,]0*$", "", value)) not in _CLASSES:
        raise InputError(f'{path} has the label "{value}", where 0 or 1 belongs. Download it again.')
    return _CLASSES[code]
