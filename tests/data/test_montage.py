import numpy as np
import pandas as pd
import pytest

from qeegnet import load, train
from qeegnet.data.channels import find_channels
from qeegnet.data.montage import likely_eeg
from qeegnet.errors import InputError
from tests.data.reading import notes, read, refusal, samples
from tests.recordings import files, noise, write_edf

WINDOWS = ["data.pattern={label}", "data.window=2"]


def series(prefix, count):
    return [f"{prefix}{i + 1}" for i in range(count)]


@pytest.mark.parametrize(
    ("eeg", "others"),
    [
        (
            ["Fp1-F7", "C3-A2", "TP9", "T3", "CB1", "EEG 007"],
            ["ECG ECG1", "VEOGL", "HEO", "EXG1", "POL T1", "EARL", "Flow"],
        ),
        (["EEG.AF3", "RAW_TP9"], ["EEG.Counter", "EEG.RawCq", "EEG.Interpolated", "CQ.AF3", "Delta_TP9", "Right AUX"]),
        (["C3-M2", "C4-M1"], ["E1", "E2", "Chin1-Chin2", "Thor", "Abdo", "Snore", "Position"]),
        ([*series("E", 32), "Cz"], ["ECG", "DIN1", "STI 014"]),
        ([*series("A", 32), *series("B", 32)], [*series("EXG", 8), "GSR1", "Status"]),
        (series("A", 16), ["Erg1"]),
        (series("ch", 4), ["ax", "az", "r1", "index"]),
        ([*series("S", 20), "M1"], ["Trigger"]),
        (["left", "right", "A1"], ["time", "SubjectID", "trial number", "predefinedlabel", "battery"]),
    ],
)
def test_only_eeg_is_taken_for_eeg(eeg, others):
    assert likely_eeg(others + eeg) == eeg


@pytest.mark.parametrize("kind", ["csv", "npz"])
def test_a_numbered_montage_loses_its_triggers_flat_channels_and_counters(kind):
    n_times = 6000
    late = np.append(np.zeros(2500), noise(3500))  # a channel that starts flat is still EEG
    rows = np.vstack(
        [noise(2, n_times), late, np.arange(n_times) % 700 < 9, np.zeros(n_times), np.arange(n_times) % 256]
    )
    pd.DataFrame(rows.T, columns=series("Ch0", 6)).to_csv("a.csv", index=False)
    np.savez("a.npz", data=rows)
    trials = read(f"a.{kind}", *WINDOWS, "data.sfreq=250")
    np.testing.assert_allclose(np.hstack(samples(trials)), rows[:3], rtol=1e-6)
    assert all(f"{n} ({why})" in notes(trials) for n, why in ((4, "a trigger"), (5, "flat"), (6, "a counter")))
    asked = read(f"a.{kind}", *WINDOWS, "data.sfreq=250", f"data.channels={'Ch06' if kind == 'csv' else 'ch6'}")
    np.testing.assert_array_equal(np.hstack(samples(asked)), rows[5:])


def test_of_a_repeated_derivation_the_first_is_kept():
    signal = noise(5, 512)
    trials = read(write_edf("a.edf", signal, labels=["T8-P8", "-", "FZ-CZ", "-", "T8-P8"]), *WINDOWS)
    np.testing.assert_allclose(np.hstack(samples(trials)), signal[[0, 2]], atol=2e-3)
    assert "T8-P8 is stored 2 times, and the first is kept" in notes(trials)


def test_a_shared_reference_is_dropped_so_that_other_exports_match():
    names, signal = ["P3", "C3", "CM", "X1"], noise(4, 128 * 12)
    for label, seed in (("rest", 0), ("task", 1)):
        write_edf(f"d/{label}.edf", noise(4, 128 * 12, seed=seed), labels=[f"EEG {name}-Pz" for name in names])
    results = train(
        *files("d", "data.pattern={label}.edf", "data.window=1", "model=tangent_lr", "split=all", "out=run")
    )
    decoder = load(f"run/{results['folds'][0]['checkpoint']}")
    pd.DataFrame(signal[::-1].T, columns=names[::-1]).to_csv("new.txt", index=False)
    assert decoder.ch_names == ["P3", "C3"]
    np.testing.assert_allclose(decoder.predict_proba("new.txt"), decoder.predict_proba("d/rest.edf"), atol=1e-3)


def test_a_derivation_keeps_matching_its_own_label_and_never_another_reference():
    labels = ["EEG P3-Pz", "EEG CM-Pz", "EEG C3-Pz"]
    assert find_channels(labels[::-1], labels, "a", "data.channels") == [2, 1, 0]
    for other in (["P3", "C3", "Pz"], ["P3-Cz", "C3-Cz"]):
        with pytest.raises(InputError, match="is not in a"):
            find_channels(["P3-Pz", "C3-Pz"], other, "a", "data.channels")


def test_channels_can_be_renamed_and_swapped():
    signal = noise(3, 512)
    write_edf("a.edf", signal, labels=["C3", "C4", "Aux 1"])
    trials = read("a.edf", *WINDOWS, "data.rename={C3: C4, C4: C3, Aux 1: Oz}", "data.channels=[C3,Oz]")
    np.testing.assert_allclose(np.hstack(samples(trials)), signal[1:], atol=2e-3)
    assert 'data.rename: "Aux 2" is not in a.edf. Did you mean "Aux 1"?' in refusal("a.edf", "data.rename={Aux 2: Oz}")
