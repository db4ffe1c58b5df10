from pathlib import Path

import pytest

from qeegnet import InputError
from tests.recordings import files, noise, trials_of, write_edf

ROWS = ["file,subject,session,label", "raw/a.edf,01,1,rest", "raw/b.edf,1,2,Füße"]


@pytest.fixture(autouse=True)
def _recordings():
    for name in "ab":
        write_edf(f"d/raw/{name}.edf", noise(3, 256))


def listed(rows, *settings, encoding="utf-8"):
    Path("d/list.csv").write_bytes("\n".join(rows).encode(encoding))
    table = trials_of("data=files", *(settings or ["data.manifest=d/list.csv"]), "data.window=2")[1]
    return list(zip(*(table[name].tolist() for name in ("file", "subject", "session", "label")), strict=True))


EXPECTED = [("raw/a.edf", "01", "1", "rest"), ("raw/b.edf", "01", "2", "Füße")]


def test_a_manifest_gives_ids_and_labels_also_when_named_as_the_path():
    assert listed(ROWS) == listed(ROWS, "data.path=d/list.csv") == EXPECTED


def test_a_manifest_may_come_from_a_spreadsheet():
    rows = [
        "Recordings;;;;",
        "",
        " Label ;File name;Subject ID;SESSION;notes",
        'rest ;raw\\a.edf;01;1;"two\nlines"',
        ";;;;",
        "Füße;./raw/b.edf;1;2;",
    ]
    assert listed(rows, encoding="utf-16") == EXPECTED
    assert listed(rows, "data.path=d/list.csv", "data.encoding=cp1252", encoding="cp1252") == EXPECTED


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["name,label", "raw/a.edf,x"], 'header line with "file"'),
        (["file,subjet,label", "raw/a.edf,1,x"], 'Did you mean "subject"'),
        ([*ROWS, "raw/c.edf,2,1,rest"], 'line 4: "raw/c.edf" is no file'),
        ([*ROWS, "./raw/a.edf,2,1,rest"], "line 4.*listed twice"),
        ([*ROWS[:2], "raw/b.edf,,2,move"], "line 3: the subject is missing"),
        ([ROWS[0], "raw/a.edf,ann,1,rest", "raw/b.edf,Ann,2,move"], "differ only in case"),
        (ROWS[:1], "lists no file"),
    ],
)
def test_a_faulty_manifest_is_explained(rows, message):
    with pytest.raises(InputError, match=message):
        listed(rows)


def test_notes_and_hidden_files_beside_recordings_are_passed_over():
    for name in ("README.txt", "scores.csv", "._a.edf", "photo.png"):
        Path("d/raw", name).write_text("no recording")
    assert trials_of(*files("d", "data.pattern=raw/{label}.*", "data.window=2"))[1]["label"].tolist() == ["a", "b"]


def test_one_recording_in_two_formats_is_not_counted_twice():
    Path("d/raw/a_raw.fif").touch()
    with pytest.raises(InputError, match="one recording twice"):
        trials_of(*files("d"))
