from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qeegnet.data.readers.clock import timing_of
from qeegnet.data.readers.counters import skipped_counts
from tests.data.reading import CUES, EXPERIMENT, answered, assert_whole, notes, read, refusal, samples

FRAME = EXPERIMENT.frame()
UNTIMED = FRAME.drop(columns="time")
MOMENTS = pd.date_range("2024-03-01 23:59:57.75", periods=1024, freq="7812500ns")


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("Time (min)", FRAME["time"] / 60),
        ("t [µs]", FRAME["time"] * 1e6),
        ("ts", 1.7e9 + FRAME["time"]),
        ("Time", MOMENTS.strftime("%H:%M:%S.%f")),
        ("Time", MOMENTS.strftime("%d.%m.%Y %H:%M:%S.%f")),
    ],
)
def test_times_give_the_rate_in_any_stated_unit_and_over_midnight(name, times):
    UNTIMED.assign(**{name: times}).to_csv("a.csv", index=False)
    assert_whole(read("a.csv", *CUES))


def test_of_several_stated_rates_the_times_choose_or_else_the_user():
    head = "Accelerometer sample rate: 50\nEEG sample rate: 128\n"
    Path("a.csv").write_text(head + FRAME.to_csv(index=False))
    assert_whole(read("a.csv", *CUES))
    Path("a.csv").write_text(head + UNTIMED.to_csv(index=False))
    assert_whole(answered(["EEG"], "a.csv", *CUES))


@pytest.mark.parametrize(("written", "rate"), [("1,000", 1000), ("1.024", 1024), ("2.048 k", 2048), ("250,000", 250)])
def test_a_stated_rate_may_group_its_thousands(written, rate):
    Path("a.tsv").write_text(f"Sampling rate: {written}Hz\n" + UNTIMED.to_csv(index=False, sep="\t"))
    assert read("a.tsv", CUES[0], "data.tmax=0.1").layout.sfreq == rate


def test_rows_in_reverse_are_refused_and_doubled_ones_noted():
    FRAME[::-1].to_csv("a.csv", index=False)
    assert "runs backwards" in refusal("a.csv", *CUES, "data.sfreq=128")
    FRAME.loc[FRAME.index.repeat(2)].to_csv("a.csv", index=False)
    assert "repeat the row before" in notes(read("a.csv", *CUES))


def test_packets_whose_times_only_wobble_are_seldom_taken_for_gaps():
    wobble = np.random.default_rng(0).normal(0, 0.01, 500).repeat(12)
    assert len(timing_of(np.arange(6000) / 256 + wobble).gaps) <= 1


@pytest.mark.parametrize("counts", [np.arange(1024) % 100, np.arange(1024) * 2 % 256, np.arange(1024)])
def test_a_counter_shows_the_lost_samples_of_a_table_with_no_times(counts):
    UNTIMED.assign(Counter=counts).drop(range(290, 310)).to_csv("a.csv", index=False)
    trials = read("a.csv", *CUES, "data.sfreq=128")
    assert trials.table["onset"].tolist() == [1, 3, 4, 5, 6] and trials.dropped == {"across a gap": 1}


def test_a_jump_in_every_cycle_of_a_counter_is_no_loss():
    assert not skipped_counts(np.tile([*range(128), 240.0], 5)).any()


def test_row_numbers_from_zero_with_no_name_do_not_shift_the_header():
    FRAME.to_csv("a.csv", index_label=False)
    assert_whole(read("a.csv", *CUES))


@pytest.mark.parametrize("dropped", ["trial", "time"])
def test_neighbours_of_one_class_stay_apart_by_their_clock_or_their_number_in_the_class(dropped):
    frames = [
        pd.DataFrame(trial.T, columns=EXPERIMENT.names).assign(
            time=np.arange(64) / 128, label=code, trial=EXPERIMENT.codes[:i].count(code)
        )
        for i, (trial, code) in enumerate(zip(EXPERIMENT.trials, EXPERIMENT.codes, strict=True))
    ]
    pd.concat(frames).drop(columns=dropped).to_csv("a.csv", index=False)
    assert_whole(read("a.csv", *CUES, "data.sfreq=128"))


def test_none_is_a_marker_if_data_events_names_it():
    FRAME.assign(marker=FRAME["marker"].map({0: "", 769: "None", 770: "Spike"})).to_csv("a.csv", index=False)
    trials = read("a.csv", 'data.events={"None": 769, Spike: 770}', CUES[1])
    assert_whole(trials)


def test_a_jump_in_the_offset_during_a_pause_does_not_ring_through_the_filter():
    paused = FRAME.copy()
    paused.loc[480:, "time"] += 60
    paused.to_csv("a.csv", index=False)
    paused.loc[480:, EXPERIMENT.names] += 2000
    paused.to_csv("b.csv", index=False)
    level, stepped = (samples(read(path, *CUES, "data.band=[1,30]")) for path in ("a.csv", "b.csv"))
    np.testing.assert_allclose(stepped, level, atol=1e-2)
