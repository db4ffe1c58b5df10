import mne
import numpy as np
import pytest
import pyxdf
from hypothesis import given, settings
from hypothesis import strategies as st

from qeegnet import train
from tests.data.reading import read, samples
from tests.data.writers import CODES, WRITERS, Experiment
from tests.recordings import files

ELECTRODES = ["Fp1", "F3", "Fz", "C3", "Cz", "C4", "Pz", "O2"]


@st.composite
def experiments(draw):
    eeg = draw(st.lists(st.sampled_from(ELECTRODES), min_size=2, max_size=4, unique=True))
    names = draw(st.permutations([*eeg, "HEOG", "ECG"]))
    return Experiment(names, draw(st.permutations([769, 770, 769, 770, 769, 770, 770])))


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=6)
@given(experiment=experiments(), data=st.data())
def test_each_sample_is_found_under_its_own_name_and_label(kind, experiment, data):
    chosen = data.draw(st.lists(st.sampled_from(experiment.names), unique=True))
    events = data.draw(st.sampled_from([[769, 770], [770], [769]]))
    mapping = ", ".join(f"{code}: {CODES[code]}" for code in events)
    selection = [f"data.channels=[{','.join(chosen)}]"] if chosen else []
    trials = read(*WRITERS[kind](experiment), f"data.events={{{mapping}}}", "data.tmax=0.5", *selection)

    rows = [i for i, name in enumerate(experiment.names) if name in (chosen or ELECTRODES)]
    kept = np.isin(experiment.codes, events)
    assert trials.layout.ch_names == [experiment.names[row] for row in rows] and trials.layout.sfreq == 128
    assert trials.table["label"].tolist() == [CODES[code] for code in experiment.codes if code in events]
    np.testing.assert_allclose(samples(trials), experiment.trials[kept][:, rows], atol=1e-3)
    n_unused = sum(n for name, n in trials.unused_markers.items() if "769" in name or "770" in name)
    assert n_unused + trials.dropped.total() == (~kept).sum()
    assert len(set(trials.table["cue"])) == len(set(trials.table["trial"])) == len(trials)


SSVEP = ["data.events={1: rest, 2: 13 Hz, 3: 21 Hz, 4: 17 Hz}", "data.tmin=2", "data.tmax=4", "data.units=mV"]


def test_real_ssvep_trains_from_its_fif_and_event_files(real_data):
    chosen = ["data.pattern=subject{subject}/*.fif", "data.subjects=[1,2]", *SSVEP]
    results = train(*files(real_data / "ssvep_exo", *chosen, "split=loso", "model=tangent_lr"))
    assert results["complete"] and set(results["data"]["class_counts"].values()) == {32}


@pytest.mark.parametrize("channels", [["PO4"], ["O2", "POz", "PO8"], ["Oz", "PO7"]])
def test_real_gdf_channels_equal_those_of_the_fif(real_data, channels):
    stem = real_data / "ssvep_exo/subject01/record-[2012.07.06-19.02.16]"
    whole = ["data.pattern={label}", "data.window=200", "data.units=mV", f"data.channels=[{','.join(channels)}]"]
    expected = mne.io.read_raw(f"{stem}_raw.fif", verbose="error").get_data(channels, 0, 200 * 256)
    np.testing.assert_allclose(samples(read(f"{stem}.gdf", *whole))[0], 1e3 * expected, rtol=1e-4, atol=1e-4)


def test_real_xdf_gives_the_samples_and_markers_of_pyxdf(real_data):
    path = real_data / "xdf/switch_example.xdf"
    streams = {stream["info"]["name"][0]: stream for stream in pyxdf.load_xdf(path)[0]}
    eeg, cues = streams["g.USBamp-1"], streams["UnityMarkerStream"]
    names = [name for (name,) in cues["time_series"]]
    events = ",".join(f'"{name}"' for name in set(names))
    trials = read(path, f"data.events=[{events}]", "data.tmax=0.5")
    onsets = np.abs(eeg["time_stamps"] - cues["time_stamps"][:, None]).argmin(1)
    expected = sorted(zip(onsets.tolist(), names, strict=True))
    assert trials.table["label"].tolist() == [name for _, name in expected]
    np.testing.assert_array_equal(samples(trials), [eeg["time_series"][i : i + 128].T for i, _ in expected])
