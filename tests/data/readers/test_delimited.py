from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qeegnet import InputError
from qeegnet.data.dataset import load_trials
from qeegnet.runs.settings import compose
from tests.recordings import files, noise, trials_of

SIGNAL = (noise(2, 600) + np.array([[0], [1500]])).round(3)
MARKERS = np.zeros(600, int)
MARKERS[[50, 250, 450]] = 1, 2, 1
EXPECTED = np.stack([SIGNAL[:, start : start + 100] for start in (50, 250, 450)])
EVENTS = ["data.events={1: a, 2: b}", "data.tmax=0.5"]


def lines(delimiter=",", number="{:.3f}".format, header=("time", "C3", "C4", "ECG", "marker"), clock=lambda i: i / 200):
    rows = [
        [number(clock(i)), *map(number, SIGNAL[:, i]), number(900.0 * (i % 7)), str(MARKERS[i])] for i in range(600)
    ]
    return [delimiter.join(row) for row in [header, *rows] if row]


def read(rows, *settings, encoding="utf-8", newline="\n"):
    Path("a.csv").write_bytes(newline.join(rows).encode(encoding))
    return trials_of(*files("a.csv", *EVENTS, "data.cache=false", *settings))


def assert_right(rows, *settings, **options):
    X, table = read(rows, *settings, **options)
    np.testing.assert_allclose(X, EXPECTED, rtol=1e-6)
    assert table["label"].tolist() == ["a", "b", "a"]


NUMBERS = {
    "point": "{:.3f}".format,
    "comma": lambda value: f"{value:.3f}".replace(".", ","),
    "grouped": "{:,.3f}".format,
    "german": lambda value: f"{value:,.3f}".translate({44: ".", 46: ","}),
    "french": lambda value: f"{value:,.3f}".translate({44: "\u202f", 46: ",", 45: "\u2212"}),
    "scientific": "{:.8E}".format,
}


@given(
    delimiter=st.sampled_from([",", ";", "\t", "|", ", "]),
    numbers=st.sampled_from(sorted(NUMBERS)),
    quoted=st.booleans(),
    above=st.sampled_from(
        [[], ["Study 7"], ["sep=;", ""], ["# exported, 2026", "% by a; b; c; d; e; f"], ["Run,3", ",,,,"]]
    ),
    ending=st.sampled_from(["", "delimiter", " "]),
    gap=st.sampled_from([None, "", ";;;;", " "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_however_a_table_is_saved_it_gives_the_same_trials(
    delimiter, numbers, quoted, above, ending, gap, encoding, newline
):
    quoted = quoted or ("," in delimiter and "," in NUMBERS[numbers](1234.5))
    rows = lines(delimiter, lambda value: f'"{NUMBERS[numbers](value)}"' if quoted else NUMBERS[numbers](value))
    rows = [row + ending.replace("delimiter", delimiter) for row in rows]
    if gap is not None:
        rows[100:100] = rows[1:1] = [gap]
    assert_right([*above, *rows, ""], encoding=encoding, newline=newline)


@pytest.mark.parametrize(
    "options",
    [
        {"delimiter": "  "},
        {"delimiter": " ", "number": NUMBERS["comma"]},
        {"header": ("Timestamp", "EEG.C3", "RAW_C4", "Right AUX", "Marker0")},
        {"header": ("Time (ms)", "C3 (µV)", "c4_uV", "Battery", "Trigger"), "clock": lambda i: 5 * i},
        {"clock": lambda i: 1.7e12 + 5 * i},
        {"clock": lambda i: 1.7e9 + i // 12 * 12 / 200.1},  # in packets, by a clock that runs a little fast
        {"clock": lambda i: i / 200 + 60 * (i >= 400)},  # with a pause between two trials
    ],
)
def test_columns_and_rate_are_found(options):
    assert_right(lines(**options))


def test_dates_give_the_rate():
    rows, moments = lines(), pd.date_range("2026-01-01 23:59:59", periods=600, freq="5ms")
    assert_right(
        [rows[0], *(f"{moment},{row.partition(',')[2]}" for moment, row in zip(moments, rows[1:], strict=True))]
    )


def test_units_come_from_the_header_or_a_row_below_it_or_the_size():
    rows = lines(number=lambda value: f"{value / 1000:.7f}", clock=lambda i: 5 * i)
    assert_right(["t,C3 [mV],C4 [mV],ECG,marker", *rows[1:]])
    assert_right([rows[0], "s,mV,mV,mV,", *rows[1:]])
    assert_right(lines(number=lambda value: f"{value / 1e6:.10f}", clock=lambda i: 5000 * i))


def test_a_legacy_encoding_is_read_only_when_it_is_named_or_harmless():
    assert_right(lines(header=("time", "C3 (µV)", "C4 (µV)", "ECG", "marker")), encoding="cp1252")
    assert_right(["Größe", *lines()], "data.encoding=cp1252", encoding="cp1252")
    with pytest.raises(InputError, match="line 1.*data.encoding=cp1252"):
        read(["Größe", *lines()], encoding="cp1252")


def test_without_a_header_columns_must_be_named_if_any_is_no_signal():
    assert_right(lines(header=()), "data.ch_names=[time,C3,C4,ECG,marker]")
    with pytest.raises(InputError, match="column 1 looks like a time"):
        read(lines(header=()))
    Path("d").mkdir()
    np.savetxt("d/x.txt", SIGNAL.T)
    X, _ = trials_of(*files("d", "data.pattern={label}.txt", "data.sfreq=200", "data.window=1"))
    np.testing.assert_allclose(np.hstack(X), SIGNAL, rtol=1e-6)


def test_a_column_of_states_gives_windows_inside_each_state():
    pd.DataFrame({"O1": SIGNAL[0], "label": np.repeat([0, 1, 0], [130, 250, 220])}).to_csv("a.csv")
    _, table = trials_of(*files("a.csv", "data.sfreq=100", "data.window=1", "data.events={0: open, 1: closed}"))
    assert table["onset"].tolist() == [0, 1.3, 2.3, 3.8, 4.8]
    assert table["label"].tolist() == ["open", "closed", "closed", "open", "open"]


def test_a_trial_across_a_pause_is_dropped():
    Path("a.csv").write_text("\n".join(lines(clock=lambda i: i / 200 + 60 * (i >= 300))))
    assert load_trials(compose(files("a.csv", *EVENTS)).data).dropped == {"across a gap": 1}


def test_a_last_line_that_was_cut_off_is_left_out():
    assert_right([*lines(), "3.0,1"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({300: "1.495,oops,1,1,0"}, 'line 301: "oops" in column "C3"'),
        ({300: "1.495,inf,1,1,0"}, "channel C3 at 1.495 s"),
        ({300: "1,495,1,5,1,1,0"}, "line 301: there are 7 cells in 5 columns"),
        ({300: "time,C3,C4,ECG,marker"}, "line 301"),
        ({0: "time,C3,C3,ECG,marker"}, 'two columns named "C3"'),
        ({0: "sample,C3,C4,ECG,marker"}, "data.sfreq"),
        (dict.fromkeys(range(601), "just words"), "no table of numbers"),
    ],
)
def test_a_faulty_table_is_explained(change, message):
    with pytest.raises(InputError, match=message):
        read([change.get(i, row) for i, row in enumerate(lines())])
