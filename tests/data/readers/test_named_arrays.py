import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io

from tests.data.reading import CUES, EXPERIMENT, answered, assert_whole, notes, read, samples

TRIALS = {"X": EXPERIMENT.trials, "y": EXPERIMENT.codes, "sfreq": 128}
SUBJECTS = list("pppqqq")


@pytest.mark.parametrize(
    ("onsets", "questions"),
    [(EXPERIMENT.onsets, []), (np.arange(1, 7) + 1e-4, []), (1000 * np.arange(1, 7), ["milliseconds"])],
)
def test_onsets_may_be_samples_seconds_or_milliseconds(onsets, questions):
    np.savez("a.npz", eeg=EXPERIMENT.signal, onsets=onsets, labels=EXPERIMENT.codes, fs=128)
    assert_whole(answered(questions, "a.npz", *CUES))


def test_whole_seconds_are_not_taken_for_samples():
    np.savez("a.npz", eeg=EXPERIMENT.signal, onsets=[2, 4, 6], labels=[770, 769, 769], fs=128)
    trials = answered(["seconds, with the last event at 6 s"], "a.npz", *CUES)
    np.testing.assert_array_equal(samples(trials), EXPERIMENT.trials[1::2])


def test_eeglabs_structure_in_a_matlab_file_gives_its_events():
    events = np.rec.fromarrays([EXPERIMENT.codes, EXPERIMENT.onsets + 1.2], names="type,latency")
    scipy.io.savemat(
        "a.mat", {"EEG": {"data": EXPERIMENT.signal, "srate": 128, "urevent": events[:3], "event": events}}
    )
    assert_whole(read("a.mat", *CUES))


def test_mnes_events_label_stored_trials():
    events = np.column_stack([EXPERIMENT.onsets, np.zeros(6, int), EXPERIMENT.codes])
    np.savez("a.npz", X=EXPERIMENT.trials, events=events, sfreq=128)
    assert_whole(read("a.npz"))


@pytest.mark.parametrize(
    "axis", [{"tmin": -0.125}, {"times": np.arange(-16, 48) / 128}, {"time": np.arange(-16, 48) / 0.128}]
)
def test_data_tmin_counts_from_the_event_where_the_file_places_it(axis):
    np.savez("a.npz", **TRIALS, **axis)
    np.testing.assert_array_equal(samples(read("a.npz", "data.tmin=0")), EXPERIMENT.trials[..., 16:])


def test_subjects_are_found_under_other_names_and_in_metadata():
    np.savez("a.npz", **TRIALS, participant_id=SUBJECTS)
    scipy.io.savemat("a.mat", TRIALS | {"participantID": SUBJECTS})
    epochs = mne.Epochs(EXPERIMENT.raw(), tmin=0, tmax=63 / 128, baseline=None, preload=True, verbose="error")
    with mne.use_log_level("error"):
        epochs.metadata = pd.DataFrame({"Subject": SUBJECTS})
        epochs.save("a-epo.fif")
    for path in ("a.npz", "a.mat", "a-epo.fif"):
        np.testing.assert_allclose(samples(read(path, "data.subjects=q")), EXPERIMENT.trials[3:], atol=1e-3)


def test_a_folder_of_npy_files_is_one_recording_and_unused_groups_are_noted():
    for name, values in (TRIALS | {"ch_names": EXPERIMENT.names, "groups": SUBJECTS}).items():
        np.save(f"{name}.npy", values)
    trials = read(".")
    assert_whole(trials)
    assert trials.layout.ch_names == EXPERIMENT.names and "groups is not used" in notes(trials)
