from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qeegnet.data.readers.clock import nominal_rate, timing_of
from tests.data import writers
from tests.data.reading import CUES, EXPERIMENT, assert_whole, notes, read, refusal, samples


@given(
    rate=st.sampled_from([125, 128, 250, 256, 500, 512]),
    lost=st.sets(st.integers(2, 240), max_size=25),
    stamps=st.sampled_from(["exact", "milliseconds", "a time for each packet"]),
)
def test_lost_packets_are_found_and_leave_the_rate_as_it_is(rate, lost, stamps):
    kept = np.flatnonzero(~np.isin(np.arange(3000) // 12, list(lost)))
    times = {"exact": kept / rate, "milliseconds": (kept / rate).round(3)}.get(stamps, kept // 12 * 12 / rate)
    timing = timing_of(1.7e9 + times)
    seams = np.flatnonzero(np.diff(kept) > 1)
    assert nominal_rate(1 / timing.step) == rate
    assert [gap.sample for gap in timing.gaps] == (seams + 1).tolist()
    if stamps != "a time for each packet":
        assert [gap.missing for gap in timing.gaps] == (np.diff(kept)[seams] - 1).tolist()


@pytest.mark.parametrize("jitter", [0.2, 1, 8])
def test_samples_that_only_arrive_late_are_no_gap(jitter):
    delays = np.random.default_rng(0).exponential(jitter, 20000)
    timing = timing_of(np.maximum.accumulate(np.arange(20000) + delays) / 250)
    assert timing.gaps == [] and nominal_rate(1 / timing.step) == 250


@pytest.mark.parametrize("fault", ["rows lost", "cells empty", "cells empty with no clock", "stream interrupted"])
def test_a_trial_across_a_gap_is_dropped_and_later_ones_keep_their_samples_and_times(fault):
    frame, lost = EXPERIMENT.frame(), np.arange(270, 290)
    if fault == "stream interrupted":
        cues = "cues", "Markers", 0, [], EXPERIMENT.onsets / 128, list(map(str, EXPERIMENT.codes))
        frame = frame.drop(lost)
        path = writers.write_xdf(
            "a.xdf", [("amp", "EEG", 128, EXPERIMENT.names, frame["time"], frame.to_numpy()[:, 1:4]), cues]
        )
    else:
        frame.loc[lost, "Cz"] = np.nan
        frame = frame.dropna() if fault == "rows lost" else frame
        frame.drop(columns=["time"] if "no clock" in fault else []).to_csv(path := "a.csv", index=False)
    trials = read(path, *CUES, "data.sfreq=128")
    np.testing.assert_array_equal(samples(trials), np.delete(EXPERIMENT.trials, 1, 0))
    assert trials.table["onset"].tolist() == [1, 3, 4, 5, 6] and trials.dropped == {"across a gap": 1}
    assert "1 gap, in which 0.156 s are missing" in notes(trials)
    later = read(path, CUES[0], "data.sfreq=128", "data.tmin=0.4", "data.tmax=0.6")
    assert later.dropped == {"across a gap": 1}  # it would be timed from a marker before the gap


def test_events_in_seconds_allow_for_the_gaps():
    EXPERIMENT.frame().drop(columns="marker").drop(range(200, 250)).to_csv("a.csv", index=False)
    pd.DataFrame({"onset": EXPERIMENT.onsets / 128, "label": EXPERIMENT.codes}).to_csv("a_events.csv", index=False)
    assert_whole(read("a.csv", *CUES))


def test_a_paused_edf_keeps_its_clock_and_drops_what_lies_across_or_in_the_pause():
    writers.paused_edf(EXPERIMENT, [(1, 769), (1.75, 770), (50, 769), (102, 770), (107, 769)])
    trials = read("a.edf", *CUES)
    np.testing.assert_allclose(samples(trials)[:2], EXPERIMENT.trials[:2], atol=1e-4)
    assert trials.table["onset"].tolist() == [1, 102, 107] and trials.dropped == {"across a gap": 2}


def test_rows_that_hold_only_an_event_are_no_samples():
    lines, moments = (
        ["TimeStamp,RAW_TP9,RAW_AF7,RAW_AF8,Elements"],
        pd.date_range("2026", periods=1024, freq="7812500ns"),
    )
    for moment, values, code in zip(moments, EXPERIMENT.signal.T, EXPERIMENT.pulses, strict=True):
        if code:
            lines += [f"{moment},,,,/muse/elements/blink", f"{moment},,,,/Marker/{code}"]
        lines.append(f"{moment},{','.join(map(str, values))},")
    Path("a.csv").write_text("\n".join(lines))
    trials = read("a.csv", *CUES)
    assert_whole(trials)
    assert trials.unused_markers == {"/muse/elements/blink": 6} and "gap" not in notes(trials)


@pytest.mark.parametrize("times", [pd.date_range("2026", periods=1024, freq="1008ms"), 1.7e9 + np.arange(1024) / 2])
@pytest.mark.parametrize("settings", [[], ["data.sfreq=256"]])
def test_a_row_a_second_is_no_raw_eeg(times, settings):
    EXPERIMENT.frame().assign(time=times).to_csv("a.csv", index=False)
    assert "no raw EEG" in refusal("a.csv", *CUES, *settings)


@pytest.mark.parametrize("step", [1.008, 0.5, 0.1])
def test_a_step_that_may_be_seconds_or_milliseconds_gives_no_rate(step):
    EXPERIMENT.frame().assign(time=np.arange(1024) * step).to_csv("a.csv", index=False)
    assert "If that is seconds, this is no raw EEG" in refusal("a.csv", *CUES)


def test_with_no_clock_a_run_of_empty_rows_is_a_gap():
    frame = EXPERIMENT.frame().drop(columns="time").astype(float)
    frame.loc[270:289] = np.nan
    frame.to_csv("a.csv", index=False)
    trials = read("a.csv", *CUES, "data.sfreq=128")
    assert trials.table["onset"].tolist() == [1, 3, 4, 5, 6] and trials.dropped == {"across a gap": 1}


def test_times_in_whole_seconds_make_no_gaps_and_a_missing_time_loses_nothing():
    frame = EXPERIMENT.frame()
    frame.assign(time=1.7e9 + frame["time"] // 1).to_csv("a.csv", index=False)
    assert_whole(read("a.csv", "data.sfreq=128", *CUES))
    Path("a.csv").write_text(frame.to_csv(index=False).replace("\n1.25,", "\n#N/A,"))
    assert_whole(read("a.csv", *CUES))


def test_brainvisions_new_segment_is_a_gap_in_any_format():
    raw = EXPERIMENT.raw()
    raw.annotations.append([0, 2.25], 0, "New Segment/")
    raw.save("a_raw.fif", verbose="error")
    assert read("a_raw.fif", *CUES).dropped == {"across a gap": 1}
