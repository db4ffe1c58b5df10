"""Leaks that once gave confident scores on noise, through the public commands."""

import itertools
import json
import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from scipy.signal import butter, sosfiltfilt

from qeegnet import EEGDataModule, InputError, sweep, train
from qeegnet.reporting.scores import Run
from tests.recordings import CHANNELS, files, noise, planted, write_edf, write_npz

FIXTURES = Path(__file__).parents[1] / "fixtures/format_1"


def write_cohort(n_subjects=24):
    """Noise, in which each subject has channel gains of their own and a label that means nothing."""
    for subject in range(n_subjects):
        gains = np.random.default_rng(subject).uniform(0.3, 3, (3, 1))
        write_npz(f"d/{'ab'[subject % 2]}/{subject}.npz", X=gains * noise(20, 3, 64, seed=subject), y=None)
    return files("d", "data.pattern={label}/{subject}.npz", "model.features=tangent", "model.classifier=knn")


def test_subjects_with_one_label_stay_whole_unless_the_leak_is_asked_for(cli):
    settings = [*write_cohort(), "split=kfold", "report=true"]
    honest = cli("train", *settings, "out=honest")
    results = json.loads(Path("honest/results.json").read_text())
    assert "24 subjects with a single label" in honest.err and results["summary"]["accuracy"]["mean"] < 0.65
    assert pd.read_csv("honest/predictions.csv").groupby("subject").fold.nunique().max() == 1 and not results["leaks"]

    leaky = cli("train", *settings, "split.by=window", "out=leaky")
    results, page = json.loads(Path("leaky/results.json").read_text()), Path("leaky/report.html").read_text()
    assert results["summary"]["accuracy"]["mean"] > 0.9
    assert (
        all("This split leaks" in text for text in (leaky.out, results["leaks"]["test"], page)) and "no verdict" in page
    )


def test_the_real_cohort_with_random_labels_scores_like_guessing(real_data):
    from scipy.io import loadmat

    paths = sorted((real_data / "adhd").rglob("*.mat"))
    for path, label in zip(paths, np.random.default_rng(0).permutation(len(paths)) % 2, strict=True):
        trials = loadmat(path)[path.stem][: 20 * 256].reshape(20, 256, -1).swapaxes(1, 2)
        write_npz(f"d/{label}/{path.stem}.npz", X=trials, y=None, sfreq=128, ch_names=None)
    results = train(*files("d", "data.pattern={label}/{subject}.npz", "model=tangent_lr", "split=kfold", "report=true"))
    assert results["summary"]["accuracy"]["mean"] < 0.65
    assert "not distinguishable from the majority class" in (results.folder / "report.html").read_text()


def test_two_files_with_one_label_each_are_refused_with_the_way_out(refused):
    for seed, label in enumerate("ab"):
        write_npz(f"d/{label}.npz", y=None, seed=seed)
    message = refused("train", *files("d", "data.pattern={label}.npz", "split=kfold"))
    assert "2 recordings with a single label" in message and "split.by=window" in message
    results = train(*files("d", "data.pattern={label}.npz", "split=all", "model=tangent_lr"))
    assert "Validation scores are optimistic" in results["leaks"]["validation"]


def test_overlapping_trials_of_different_cues_stay_on_one_side():
    markers = [(4 * block + 0.25 * cue, "ab"[block % 2]) for block in range(60) for cue in range(6)]
    settings = ["data.events=[a,b]", "data.tmax=2", "split=kfold", "model.features=tangent", "model.classifier=knn"]
    scores = {"trial": [], "window": []}
    for seed, by in itertools.product(range(4), scores):
        path = write_edf(f"{seed}.edf", noise(3, 128 * 245, seed=seed), markers=markers)
        results = train(*files(path, *settings, f"split.by={by}"))
        scores[by].append(results["summary"]["accuracy"]["mean"])
        table = pd.read_csv(results.folder / "predictions.csv")
        assert (table.groupby(table.onset // 4).fold.nunique().max() == 1) == (by == "trial")
    assert np.mean(scores["trial"]) < 0.6 and np.mean(scores["window"]) > 0.7


def test_copies_are_found_whatever_the_preprocessing_and_named(refused):
    for subject in (1, 2, 3):
        write_npz(f"d/{subject}.npz", seed=subject)
    X = np.concatenate([planted(10, seed=1)[0], planted(30, seed=4)[0]])
    write_npz("d/4.npz", X=X.astype(float))
    settings = files("d", "data.pattern={subject}.npz", "data.align=euclidean", "data.band=[4,20]", "model=tangent_lr")
    assert "10 of its test trials, which are stored twice, as in 1.npz (subject 1) and 4.npz" in refused(
        "train", *settings, "split=loso"
    )
    table = pd.read_csv(train(*settings, "split=kfold").folder / "predictions.csv").query(
        "trial < 10 and subject % 3 == 1"
    )
    assert table.groupby("trial").fold.nunique().tolist() == [1] * 10


def test_the_real_recording_that_two_subjects_share_is_found(real_data, refused):
    settings = files(real_data / "ssvep_exo", "data.pattern=subject{subject}/*_raw.fif", "data.subjects=[3,7]")
    message = refused(
        "train", *settings, "data.events=[1,2,3,4]", "data.tmin=2", "data.tmax=4", "data.units=mV", "split=loso"
    )
    assert message.count("15.33.08") == 2 and "subject03" in message and "subject07" in message


def test_init_from_knows_what_it_learnt_from_through_a_chain_and_any_preprocessing(cli, refused):
    markers = [(1 + 3 * cue, "ab"[cue % 2]) for cue in range(20)]
    for subject in (1, 2, 3):
        write_edf(f"d/{subject}.edf", noise(3, 128 * 64, seed=subject), markers=markers)
    settings = files("d", "data.pattern={subject}.edf", "data.events=[a,b]", "data.tmax=1", "recipe.epochs=1")
    train(*settings, "data.subjects=1", "split=all", "out=first")
    train(*settings, "data.subjects=2", "split=all", "init_from=first/folds/all_seed-0/best.ckpt", "out=second")
    start = "second/folds/all_seed-0/best.ckpt"
    assert ".edf" not in str({**torch.load(start), "preprocessing": None})

    shutil.copy("d/1.edf", "d/9.edf")
    shifted = ["data.subjects=9", "data.tmin=0.3", "data.tmax=1.3", "data.band=[4,30]"]
    assert "has learnt from 4 of the 4 test trials" in refused("train", *settings, f"init_from={start}", *shifted)
    outcome = cli("train", *settings, f"init_from={start}", "data.subjects=3")
    assert outcome.status == 0 and all("one class" in line for line in outcome.out.splitlines() if "Warning" in line)


def test_init_from_counts_in_what_a_model_saw_of_its_test_subjects():
    settings = files(write_npz(n_trials=60, session=np.repeat([1, 2, 3], 20)), "recipe.epochs=1")
    train(*settings, "data.sessions=1", "split=all", "out=first")
    results = train(*settings, "split=cross_session", "transfer.trials=4", "init_from=first/folds/all_seed-0/best.ckpt")
    assert results["folds"][0]["n_seen_of_test_subjects"] == 20 and "validation" in results["leaks"]["init_from"]


def test_of_a_released_checkpoint_it_is_said_to_be_unknown(cli):
    small = ["data.simulation.n_subjects=1", "data.simulation.n_trials=12", "recipe.epochs=1"]
    outcome = cli("train", *small, f"init_from={FIXTURES / 'complex_circuit.ckpt'}", "out=run")
    assert all("It is unknown which trials" in text for text in (outcome.out, Path("run/report.html").read_text()))


def test_pretraining_leaves_the_test_session_alone_when_it_is_not_scored():
    people = {"n_trials": 120, "subject": np.repeat([1, 2, 3], 40), "session": np.arange(120) // 20 % 2}
    transfer = {"pretrain": True, "trials": 0, "pretrain_epochs": 1}
    results = train(*files(write_npz(**people), "split=cross_session", "test=false"), transfer=transfer)
    assert [fold["n_pretrain"] for fold in results["folds"]] == [80] * 3

    X = planted(120)[0]
    X[100:] = X[20:40]
    with pytest.raises(InputError, match="would pre-train on 20 of its test trials"):
        train(*files(write_npz(X=X, **people), "split=cross_session"), transfer=transfer)


@pytest.mark.parametrize("split", ["loso", "kfold"])
def test_the_best_settings_of_a_sweep_test_only_its_held_out_subjects(split):
    settings = files(write_npz(n_trials=160, subject=np.repeat([1, 2, 3, 4], 40)), "model=tangent_lr", f"split={split}")
    found = sweep({"space": {"model.c": [1]}, "held_out": [2, 4], "sampler": "grid"}, *settings, "jobs=1")
    table = pd.read_csv(train("--config", found.folder / "best.yaml").folder / "predictions.csv")
    assert table.subject.value_counts().to_dict() == {2: 40, 4: 40}


def test_a_released_run_whose_folds_leaked_is_kept_aside_and_run_again(cli):
    settings = [*write_cohort(8), "out=run"]
    train(*settings, "split.by=window")  # which gives the folds that the first release made by default
    results = json.loads(Path("run/results.json").read_text())
    results["settings"]["split"]["by"] = "trial"
    results["format"] = 1
    del results["audited"], results["leaks"], results["data"]["one_label_per_subject"], results["data"]["samples"]
    Path("run/results.json").write_text(json.dumps(results))
    assert cli("report", "run").status == 0 and "on both sides of its split" in Path("run/report.html").read_text()

    before = Path("run/predictions.csv").read_bytes()
    assert "parted trials that belong together" in cli("train", *settings).err
    assert Path("run/superseded-1/predictions.csv").read_bytes() == before
    assert set(pd.read_csv("run/predictions.csv").subject.value_counts()) == {20}
    assert yaml.safe_load(Path("run/config.yaml").read_text())["split"]["by"] == "trial"


def test_a_released_run_over_overlapping_trials_gets_no_verdict():
    write_edf("a.edf", noise(3, 128 * 40), markers=[(1 + cue / 2, "ab"[cue % 2]) for cue in range(70)])
    train(*files("a.edf", "data.events=[a,b]", "data.tmax=1", "model=majority", "split=kfold"), "out=run")
    assert Run.read(Path("run")).test_leak is None
    results = json.loads(Path("run/results.json").read_text())
    results["format"] = 1
    del results["audited"], results["leaks"]
    Path("run/results.json").write_text(json.dumps(results))
    assert "Overlapping trials were on both sides" in Run.read(Path("run")).test_leak


def test_epochs_that_were_cut_to_overlap_share_no_samples_across_a_split():
    starts = 40 + np.cumsum(np.random.default_rng(0).integers(8, 24, 200))
    raw = mne.io.RawArray(1e-6 * noise(3, starts[-1] + 64), mne.create_info(CHANNELS, 64, "eeg"), verbose="error")
    events = np.column_stack([starts, 0 * starts, 1 + np.arange(200) // 10 % 2])
    epochs = mne.Epochs(raw, events, tmin=-0.25, tmax=0.75, verbose="error")  # each less its own baseline
    for data in EEGDataModule.from_epochs(epochs, split="kfold").folds():
        _, learnt, val, test = data.rows
        assert np.abs(starts[test, None] - starts[np.append(learnt, val)]).min() >= 65 and len(learnt) > 80

    write_npz(X=epochs.get_data(units="uV"), y=events[:, 2])
    results = train(*files("trials.npz", "model=majority", "split=kfold"))
    assert results["data"]["stored_trials_overlap"] and results["folds"][-1]["n_train"] == len(learnt)


def test_a_copy_is_found_in_another_format_and_at_another_scale(refused):
    signal, markers = noise(3, 128 * 64), [(1 + 3 * cue, "ab"[cue % 2]) for cue in range(20)]
    write_edf("d/1.edf", signal, markers=markers)
    write_edf("d/2.edf", noise(3, 128 * 64, seed=2), markers=markers)
    write_edf("d/3.edf", np.round(0.7 * signal + 100, 1), markers=markers)
    settings = files("d", "data.pattern={subject}.edf", "data.events=[a,b]", "data.tmax=1", "model=majority")
    twice = "trials, which are stored twice, as in 1.edf (subject 1) and 3.edf (subject 3)"
    assert f"20 of its test {twice}" in refused("train", *settings, "split=loso")
    named = ["split=fixed_subjects", "split.test_subjects=2", "split.val_subjects=[[3]]"]
    assert f"20 of its validation {twice}" in refused("train", *settings, *named)

    write_edf("d/3.edf", signal, markers=[(onset + 0.5, name) for onset, name in markers])
    assert "same recording is in 1.edf (subject 1) and 3.edf" in train(*settings, "split=loso")["data"]["notes"][0]


@pytest.mark.parametrize("band", [[0.1, 1], [9, 10], [0.5, 4]])
def test_smooth_trials_of_one_channel_are_not_taken_for_copies_or_overlaps(band):
    X = sosfiltfilt(butter(4, band, "band", fs=256, output="sos"), 10 * noise(1000, 1, 2048))[..., 1000:1128]
    write_npz(X=X, y=np.arange(1000) % 2, subject=np.arange(1000) // 500, sfreq=256, ch_names=["Cz"])
    assert train(*files("trials.npz", "model=majority", "split=loso"))["data"]["notes"] == []


def test_too_few_recordings_are_refused_with_advice_that_works(refused):
    for seed, name in enumerate(["a/1", "b/1", "a/2", "b/2"]):
        write_edf(f"d/{name}.edf", noise(3, 128 * 8, seed=seed))
    settings = files("d", "data.pattern={label}/*.edf", "data.window=1", "model=majority")
    assert "This split works: split=kfold split.n_folds=2" in refused("train", *settings, "split=kfold")
    assert train(*settings, "split=kfold", "split.n_folds=2")["complete"]
    assert "split.by=window" in refused("train", *settings, "data.pattern={label}/1.edf")


def test_a_sweep_says_that_its_split_leaks(cli):
    Path("search.yaml").write_text("space: {model.top_features: [2]}\nsampler: grid")
    assert "This split leaks" in cli("sweep", "search.yaml", *write_cohort(4), "split.by=window", "jobs=1").out
