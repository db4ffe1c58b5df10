"""`qeegnet live` against real LSL outlets in other processes. This process never imports LSL."""

import io
import json
import signal as signals
import subprocess
import time
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from rich.console import Console
from sklearn.metrics import roc_auc_score

from qeegnet import load, train
from qeegnet.cli.live_view import panel
from qeegnet.csv_files import read_csv
from qeegnet.data.preprocessing.intake import Quality
from qeegnet.inference.stream import Prediction
from qeegnet.workflows.live.outputs import PredictionLog
from qeegnet.workflows.live.session import Status
from tests import lsl
from tests.processes import wait_for
from tests.recordings import CHANNELS, files, noise, write_edf

RATE, N = 128, 128 * 12
MARKERS = [((11 + 61 * i) / RATE, "ab"[i % 2]) for i in range(24)]


@pytest.fixture
def start():
    with lsl.loopback_only() as start:
        if start is None:
            pytest.skip("no network namespace can be made here")
        yield start


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    write_edf(folder / "a.edf", noise(3, N), RATE, markers=MARKERS)
    cut = ["data.events=[a,b]", "data.tmax=0.5", "data.band=[1,30]", "data.resample=64", "data.align=euclidean"]
    train(*files(folder / "a.edf", *cut, "data.causal=true", "model=tangent_lr", "split=all", f"out={folder}/run"))
    return folder / "run"


def write_headset(model, **changes):
    """The model's own recording in volts, with its channels in another order and one more."""
    volts = mne.io.read_raw(model.parent / "a.edf", verbose="error").get_data()
    codes = np.full(N, "")
    codes[[round(seconds * RATE) for seconds, _ in MARKERS]] = [name for _, name in MARKERS]
    content = {"signal": np.vstack([volts[::-1], np.ones(N)]), "names": [*CHANNELS[::-1], "AUX"], "unit": "volts"}
    np.savez("headset.npz", **content | {"sfreq": RATE, "codes": codes} | changes)
    return 1e6 * volts


class Live:
    def __init__(self, start, *words):
        with open("said.txt", "w") as said:
            self.process = start("-m", "qeegnet", "live", *words, stdout=said, stderr=subprocess.STDOUT)

    @property
    def said(self):
        return Path("said.txt").read_text()

    def wait_for(self, condition):
        wait_for(lambda: condition() or self.process.poll() is not None, seconds=120)
        assert condition(), self.said

    def wait_to_say(self, text, times=1):
        self.wait_for(lambda: self.said.count(text) >= times)

    def wait_for_rows(self, n_rows):
        self.wait_for(lambda: Path("live.csv").read_text().count("\n") > n_rows)

    def interrupt(self):
        self.process.send_signal(signals.SIGINT)
        assert self.process.wait(60) == 0, self.said
        return pd.read_csv("live.csv")

    def refusal(self):
        assert self.process.wait(120) == 2 and self.said.count("Error: ") == 1, self.said
        return self.said


def play(headset, first, last, speed):
    print(first, last, speed, file=headset.stdin, flush=True)
    assert headset.stdout.readline() == "played\n"


@pytest.mark.slow
def test_live_gives_and_publishes_the_files_predictions(start, model):
    write_headset(model)
    headset, listener = start(lsl.__file__, "headset", "headset.npz"), start(lsl.__file__, "listen")
    live = Live(start, model, "--markers", "Cues", "--output", "live.csv")
    live.wait_to_say("Decoding")
    assert json.loads(listener.stdout.readline()) == ["p_a", "p_b"]
    play(headset, 0, N, 20)
    live.wait_for_rows(24)
    table, expected = live.interrupt(), pd.DataFrame(load(model).predict_rows(model.parent / "a.edf"))
    np.testing.assert_allclose(table[["onset", "p_a", "p_b"]], expected[["onset", "p_a", "p_b"]], 0, 1e-5)
    assert list(table.label) == list(expected.label) and "Added 24 predictions" in live.said
    published = [json.loads(listener.stdout.readline()) for _ in range(24)]
    np.testing.assert_allclose(published, table[["time", "p_a", "p_b"]], 0, 1e-5)


@pytest.mark.slow
def test_a_muse_session_is_decoded_as_offline_though_its_outlet_is_killed_after_each_run(start, real_data):
    words = ["data.pattern=subject{subject}/session{session}/*.csv", "data.events={1: nontarget, 2: target}"]
    words += ["data.band=[1,30]", "data.tmin=0", "data.tmax=0.8", "data.causal=true", "split=cross_session"]
    train(*files(real_data / "muse_p300", *words, "jobs=1", "out=run"))
    offline, n_trials = pd.read_csv("run/predictions.csv"), 0
    for i, path in enumerate(sorted(real_data.glob("muse_p300/subject1/session2/*.csv"))):
        run = pd.read_csv(path)
        eeg, codes = run.iloc[:, 1:-1], run.iloc[:, -1].to_numpy()
        np.savez("run.npz", signal=eeg.to_numpy().T, names=list(eeg), unit="microvolts", sfreq=256, codes=codes)
        headset = start(lsl.__file__, "headset", "run.npz")
        if i == 0:
            live = Live(start, "run", "--markers", "Cues", "--output", "live.csv")
            live.wait_to_say("Decoding")
        live.wait_to_say("is back", 2 * i)
        play(headset, 0, len(run), 20)
        live.wait_for_rows(n_trials := n_trials + np.count_nonzero(codes))
        headset.kill()
        live.wait_to_say("has ended", 2 * (i + 1))
    table = live.interrupt()
    scores = [roc_auc_score(rows.label == "target", rows.p_target) for rows in (offline, table)]
    print(len(table), "trials; AUROC", scores, "largest difference", (table.p_target - offline.p_target).abs().max())
    assert list(table.label) == list(offline.label) and abs(scores[0] - scores[1]) < 0.005


@pytest.mark.slow
def test_an_outlet_that_is_killed_in_mid_recording_is_shown_as_gone_and_found_again_at_once(start, model):
    write_headset(model)
    headset = start(lsl.__file__, "headset", "headset.npz")
    live = Live(start, model, "--markers", "Cues", "--output", "live.csv")
    live.wait_to_say("Decoding")
    print(0, N, 1, file=headset.stdin, flush=True)
    live.wait_for_rows(3)
    headset.kill()
    live.wait_to_say('waiting for "Headset"')
    assert "good" not in live.said.partition('"Headset" has ended')[2]
    n_before, headset = len(pd.read_csv("live.csv")), start(lsl.__file__, "headset", "headset.npz")
    live.wait_to_say("is back")
    began = time.monotonic()
    live.wait_to_say("is back", 2)
    assert time.monotonic() - began < 3
    play(headset, 0, N, 20)
    live.wait_for_rows(n_before + 24)
    assert "".join(live.interrupt().label[n_before:]) == "ab" * 12


@pytest.mark.slow
def test_no_sliding_window_spans_lost_samples_or_nan_and_calibration_comes_first(start, model):
    microvolts = write_headset(model, lost=[900, *range(1100, 1112)])
    given = dict(np.load("headset.npz"))
    given["signal"][0, 1300] = microvolts[:, [900, *range(1100, 1112), 1300]] = np.nan
    np.savez("headset.npz", **given)
    headset = start(lsl.__file__, "headset", "headset.npz")
    live = Live(start, model, "--output", "live.csv", "--calibrate", "4", "data.stride=0.25")
    live.wait_to_say("Decoding")
    expected = load(model).stream(0.25, calibrate=4).push(microvolts)
    play(headset, 0, N, 4)
    live.wait_for_rows(len(expected))
    table = live.interrupt()
    np.testing.assert_allclose(table[["onset", "p_a"]], [(p.onset, p.probabilities[0]) for p in expected], 0, 1e-5)
    assert "0.11 s lost" in live.said and "windows across a gap" in live.said and "calibrating" in live.said


@pytest.mark.slow
def test_after_being_held_up_it_skips_to_the_present(start, model):
    write_headset(model)
    headset = start(lsl.__file__, "headset", "headset.npz")
    live = Live(start, model, "--output", "live.csv", "data.stride=0.1")
    live.wait_to_say("Decoding")
    print(0, N, 1, file=headset.stdin, flush=True)
    live.wait_for_rows(5)
    live.process.send_signal(signals.SIGSTOP)
    time.sleep(5)
    live.process.send_signal(signals.SIGCONT)
    assert headset.stdout.readline() == "played\n"
    table = live.interrupt()
    assert "skipped to catch up" in live.said and table.onset.diff().max() > 3 and table.onset.max() > 9


@pytest.mark.slow
def test_a_replay_gives_the_files_predictions(start, model):
    live = Live(start, model, "--replay", model.parent / "a.edf", "--output", "live.csv")
    assert live.process.wait(120) == 0, live.said
    table, expected = pd.read_csv("live.csv"), pd.DataFrame(load(model).predict_rows(model.parent / "a.edf"))
    np.testing.assert_allclose(table[["onset", "p_a"]], expected[["onset", "p_a"]], 0, 1e-5)


@pytest.mark.slow
def test_mne_lsls_own_player_is_understood(start, model):
    code = "import sys; from mne_lsl.player import PlayerLSL; p = PlayerLSL(sys.argv[1], name='P').start(); input()"
    start("-c", code, model.parent / "a.edf")
    live = Live(start, model, "--markers", "P-annotations", "--output", "live.csv")
    live.wait_to_say("Decoding")
    live.wait_for_rows(6)
    labels = "".join(live.interrupt().label)
    assert labels in "ab" * 100 and "all channels good" in live.said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words", "message"),
    [
        (None, [], "No LSL stream is to be seen"),
        ({}, ["--stream", "Muse"], '"Cues" (Markers, 1 channel, irregular), "Headset" (EEG, 4 channels, 128 Hz)'),
        ({}, ["--markers", "Headset"], "is a signal"),
        ({"names": ["C4", "Cz", "C5", "AUX"]}, [], '"C3" is not in The LSL stream "Headset"'),
        ({"unit": "microvolts"}, [], "data.units=V"),
        ({"stated": 256}, [], "states 256 Hz, and its times show 128 Hz"),
    ],
)
def test_a_stream_that_is_absent_or_does_not_fit_is_refused(start, model, changes, words, message):
    if changes is not None:
        write_headset(model, **changes)
        print(0, N, 2, file=start(lsl.__file__, "headset", "headset.npz").stdin, flush=True)
    assert message in Live(start, model, *words).refusal()


def test_the_table_grows_by_whole_rows_and_keeps_text_as_text():
    classes = ["=1+1", "b,c"]
    for onset in (1.0, 2.0):
        table = PredictionLog(Path("new/live.csv"), classes)
        table.begin()
        table.add(Prediction(onset, np.array([0.75, 0.25]), "=1+1", "b,c", False), 100.0, 0.01)
    assert list(pd.read_csv("new/live.csv").prediction) == ["'=1+1"] * 2
    rows = read_csv(Path("new/live.csv"))
    assert [(row["onset"], row["label"], row["p_=1+1"]) for row in rows] == [(t, "b,c", "0.75") for t in ("1.0", "2.0")]


def test_the_panel_shows_probabilities_delay_and_quality():
    latest = Prediction(1.0, np.array([0.25, 0.75]), "[b]", "", False)
    quality = {"C3": Quality(12.0, "good"), "C4": Quality(np.nan, "missing")}
    status = Status(["a", "[b]"], "decoding", latest, 0.012, Counter({"[b]": 1}), quality=lambda: quality)
    Console(file=(screen := io.StringIO())).print(panel(status))
    assert all(text in screen.getvalue() for text in ("[b]", "0.75", "delay 12 ms", "C3 12 uV good", "missing"))
