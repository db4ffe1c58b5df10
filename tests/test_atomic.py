import csv
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qeegnet.atomic import replacing
from qeegnet.csv_files import read_csv, write_csv


def test_a_failed_write_leaves_the_old_file_and_no_scratch():
    Path("a.txt").write_text("old")

    def fail():
        with replacing(Path("a.txt")) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("a.txt", "old")]


def test_text_never_becomes_a_formula_and_numbers_stay_numbers():
    write_csv(Path("a.csv"), [{"=x": "=SUM(A1)", "b": "-1", "c": -0.5, "d": "@home", "e": float("nan")}])
    assert list(csv.reader(Path("a.csv").read_text().splitlines())) == [
        ["'=x", "b", "c", "d", "e"],
        ["'=SUM(A1)", "-1", "-0.5", "'@home", ""],
    ]


@given(st.text("=+-@'\", \n1aé"))
def test_any_text_survives_a_table(text):
    write_csv(Path("a.csv"), [{"a": text, "b": "x"}])
    assert read_csv(Path("a.csv")) == [{"a": text, "b": "x"}]
