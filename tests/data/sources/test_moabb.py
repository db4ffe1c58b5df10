import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
import requests
import scipy.io

from qeegnet import InputError, train
from qeegnet.data.dataset import load_trials
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import completed
from qeegnet.runs.settings import compose
from qeegnet.training.datasets import completed_data
from tests.recordings import files, noise, trials_of, write_edf
from tests.servers import serving

PHYSIONET = Path("mne/MNE-eegbci-data/files/eegmmidb/1.0.0")
CLASSES = ["left hand", "right hand", "feet", "tongue"]


@pytest.fixture(autouse=True)
def _mne_folders(monkeypatch):
    Path("home").mkdir()
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", os.path.abspath("home"))
    monkeypatch.setenv("MNE_DATA", os.path.abspath("mne"))


def bnci_run(n_eeg, n_classes, cue, seed):
    """Class k answers 1.5 s after its cue on channel k - 1, with a 10 Hz wavelet of 50 microvolts."""
    starts, y = 101 + 2000 * np.arange(12), np.arange(12) % n_classes + 1
    X, time = noise(26000, n_eeg + 3, seed=seed) / 20, np.arange(-125, 126) / 250
    for start, label in zip(starts - 1 + int((cue + 1) * 250), y, strict=True):
        X[start : start + 251, label - 1] += 50 * np.cos(2 * np.pi * 10 * time) * np.exp(-((time / 0.15) ** 2))
    classes = np.array(CLASSES[:n_classes], object)
    return {
        "X": X,
        "trial": starts,
        "y": y,
        "fs": 250,
        "classes": classes,
        "artifacts": 0 * y,
        "gender": "female",
        "age": 30,
    }


def write_bnci(folder, letter, subjects, runs, *shape):
    folder = Path("mne/MNE-bnci-data/~bci/database", folder)
    folder.mkdir(parents=True)
    for subject in subjects:
        for part, n_runs in zip("TE", runs, strict=True):
            structs = [bnci_run(*shape, seed=[subject, ord(part), run]) for run in range(n_runs)]
            if letter == "A":  # a calibration run, with no trials
                structs.insert(0, structs[0] | {"trial": np.zeros(0), "y": np.zeros(0), "artifacts": np.zeros(0)})
            scipy.io.savemat(folder / f"{letter}{subject:02}{part}.mat", {"data": np.array(structs, object)})


def assert_response(X, table, tmin):
    channels = [[name.replace(" ", "_") for name in CLASSES].index(label) for label in table["label"]]
    assert X.max(2).argmax(1).tolist() == channels
    assert set(X.max(1).argmax(1)) == {round((1.5 - tmin) * 128)}
    np.testing.assert_allclose(X.max((1, 2)), 50, rtol=0.05)


def test_bcic2a_has_its_cues_labels_units_and_protocol():
    write_bnci("001-2014", "A", [1, 2], (2, 1), 22, 4, 2)
    X, table = trials_of("data=bcic2a", "data.subjects=[1,2]")
    assert X.shape == (72, 22, 438)
    assert_response(X, table, 0.5)
    for split, sizes in (([], [20, 4, 12]), (["split=loso"], [32, 4, 36])):
        folds = train("data=bcic2a", "data.subjects=[1,2]", "recipe=paper", "recipe.epochs=1", *split)["folds"]
        assert [[fold[f"n_{part}"] for part in ("train", "val", "test")] for fold in folds] == [sizes] * 2
    assert not list(Path("home").rglob("*.json"))


def test_bcic2b_has_its_cues_labels_units_and_protocol():
    write_bnci("004-2014", "B", [1, 2], (3, 2), 3, 2, 3)
    X, table = trials_of("data=bcic2b", "data.subjects=[1,2]")
    assert X.shape == (120, 3, 512) and sorted(set(table["session"])) == [
        "0train",
        "1train",
        "2train",
        "3test",
        "4test",
    ]
    assert_response(X, table, 0)
    assert [fold["n_test"] for fold in train("data=bcic2b", "data.subjects=[1,2]", "recipe.epochs=1")["folds"]] == [
        60,
        60,
    ]


def test_a_cache_hit_imports_no_moabb_and_a_changed_file_is_a_miss():
    write_bnci("004-2014", "B", [1], (3, 2), 3, 2, 3)
    before, _ = trials_of("data=bcic2b", "data.subjects=1")
    code = "import sys, qeegnet.cli as c; assert c.main(sys.argv[1:]) == 0 and 'moabb' not in sys.modules"
    subprocess.run(
        [sys.executable, "-c", code, "prepare", "data=bcic2b", "data.subjects=1"], check=True, capture_output=True
    )
    path = next(Path("mne").rglob("B01E.mat"))
    shutil.copy(path.with_name("B01T.mat"), path)
    assert len(trials_of("data=bcic2b", "data.subjects=1")[0]) == len(before) + 12
    path.write_bytes(path.read_bytes()[:9999])
    with pytest.raises(InputError, match="B01E.mat is damaged, delete it"):
        trials_of("data=bcic2b", "data.subjects=1")


@pytest.mark.slow
def test_with_no_network_the_files_and_their_place_are_named(refused, monkeypatch):
    monkeypatch.delenv("MNE_DATA")
    message = refused("prepare", "data=bcic2a", "data.subjects=3", "data.path=here")
    assert f"Put A03T.mat, A03E.mat in {Path('here/MNE-bnci-data/~bci/database/001-2014').absolute()}" in message
    assert not list(Path("home").rglob("*.json")) and "MNE_DATA" not in os.environ


def write_physionet(folder, subject, sfreq):
    markers = [(1 + 4 * i, ("T0", "T1", "T0", "T2")[i % 4], 4) for i in range(8)]
    labels = [
        name.ljust(4, ".")
        for name in ["Fp1", "Fpz", "Fp2", "Afz", "Fz", "Fcz", "C3", "Cz", "Cpz", "Pz", "Poz", "Oz", "Iz"]
    ]
    for run in (4, 8, 12):
        write_edf(
            folder / f"S{subject:03}/S{subject:03}R{run:02}.edf",
            noise(13, 35 * sfreq),
            sfreq,
            labels,
            markers,
        )


def test_physionet_is_downloaded_once_and_its_128_hz_subjects_are_resampled(monkeypatch):
    write_physionet(Path("site/files/eegmmidb/1.0.0"), 87, 160)
    write_physionet(Path("site/files/eegmmidb/1.0.0"), 88, 128)
    with serving("site") as server:
        monkeypatch.setattr("moabb.datasets.physionet_mi.BASE_URL", server.url + "files/eegmmidb/1.0.0/")
        for _ in range(2):
            X, table = trials_of("data=physionet_mi", "data.subjects=[87,88]", "data.cache=false")
    assert X.shape == (24, 13, 480) and set(table["run"]) == {"4", "8", "12"} and len(server.requests) == 6
    (PHYSIONET / "S088/S088R08.edf").write_bytes((PHYSIONET / "S088/S088R08.edf").read_bytes()[:-3000])
    with pytest.raises(InputError, match="S088R08.edf is cut short"):
        trials_of("data=physionet_mi", "data.subjects=88")


@pytest.mark.parametrize("runs", ["[4,8,12]", "[3,7,11]"])
def test_real_physionet_trials_through_moabb_equal_those_of_the_files(real_data, runs):
    shutil.copytree(real_data / "eegmmidb/S001", PHYSIONET / "S001")
    chosen = ["data.subjects=1", f"data.runs={runs}"]
    X, table = trials_of("data=physionet_mi", *chosen)
    alike = ["data.events={T1: left_hand, T2: right_hand}", "data.tmax=3", "data.band=[4,38]"]
    same, same_table = trials_of(*files(real_data / "eegmmidb", "data.pattern=S{subject}/*R{run}.edf", *chosen, *alike))
    np.testing.assert_allclose(X, same, atol=1e-3)
    assert X.shape == (45, 64, 480) and table["label"].tolist() == same_table["label"].tolist()
    assert train("data=physionet_mi", *chosen, "recipe.epochs=1")["complete"]


def test_real_physionet_rests_through_moabb_equal_those_of_the_folder(real_data):
    shutil.copytree(real_data / "eegmmidb/S001", PHYSIONET / "S001")
    X, table = trials_of("data=physionet_move", "data.subjects=1")
    same, same_table = trials_of("data=physionet_move", "data.subjects=1", f"data.path={real_data / 'eegmmidb'}")
    np.testing.assert_allclose(X, same, atol=1e-3)
    assert table["label"].tolist() == same_table["label"].tolist() and (table["label"] == "rest").sum() == 90


@pytest.mark.parametrize(
    ("name", "paradigm", "window"),
    [
        ("BNCI2014_009", "P300", (None, 0.8)),
        ("BNCI2014_004", "MotorImagery", (None, 4.5)),
        ("ErpCore2021_ERN", "P300", (-0.8, 0.2)),
        ("Kalunga2016", "SSVEP", (2, 4)),
        ("Thielen2021", "CVEP", (None, 0.3)),
        ("Rodrigues2017", "RestingStateToP300Adapter", (None, 10)),
    ],
)
def test_any_dataset_brings_its_events_its_window_from_the_stimulus_and_its_band(name, paradigm, window):
    import moabb.datasets
    import moabb.paradigms

    data = completed(compose(["data=moabb", f"data.name={name}"]).data)
    events = set(getattr(moabb.datasets, name)().event_id)
    (band,) = getattr(moabb.paradigms, paradigm)(**{"events": ["a"]} if "Resting" in paradigm else {}).filters
    assert (set(data.events), (data.tmin, data.tmax), data.band) == (events, window, tuple(band))
    assert completed(data) == data
    assert completed(compose(["data=moabb", f"data.name={name}", "data.band=none"]).data).band is None


@pytest.fixture
def responses(monkeypatch):
    """ErpCore2021_ERN, whose window starts at -0.8 s, with a spike at each event. The first is at sample 0."""
    from moabb.datasets import ErpCore2021_ERN

    signal = np.vstack([noise(2, 1200) * 1e-6, np.zeros(1200)])
    signal[:, [0, 300, 600, 900]] = [[1e-3], [1e-3], [ErpCore2021_ERN().event_id["Target"]]]
    raw = mne.io.RawArray(signal, mne.create_info(["Fz", "Cz", "STI"], 100, ["eeg", "eeg", "stim"]), verbose="error")
    monkeypatch.setattr(ErpCore2021_ERN, "_get_single_subject_data", lambda self, subject: {"0": {"0": raw.copy()}})
    return ["data=moabb", "data.name=ErpCore2021_ERN", "data.subjects=1", "data.events=[Target]", "data.band=none"]


def test_times_count_from_the_stimulus(responses):
    data = completed(compose(responses).data)
    responses = [*responses, f"data.tmax={data.tmax}"]
    assert trials_of(*responses, "data.tmin=0")[0][:, 0].argmax(1).tolist() == [0] * 4
    assert trials_of(*responses, f"data.tmin={data.tmin}")[0][:, 0].argmax(1).tolist() == [80] * 3


def test_settings_saved_by_the_first_release_keep_their_window(responses):
    saved = json.loads((Path(__file__).parents[2] / "fixtures/format_1/run/results.json").read_text())["settings"][
        "data"
    ]
    saved |= {"preset": "moabb", "source": "moabb", "name": "ErpCore2021_ERN", "tmin": None, "tmax": 1.0}
    data = completed_data(DataSettings.parse(saved))
    assert (data.tmin, data.tmax) == (-0.8, 0.2) and completed_data(data) == data


def test_a_datasets_arguments_are_passed_on(refused):
    fake = ["data=moabb", "data.name=FakeDataset", "data.subjects=1", "data.events=[up,down]", "data.tmax=3"]
    X, table = trials_of(*fake, "data.arguments={event_list: [up, down], sfreq: 100, channels: [O1, O2], n_runs: 1}")
    assert X.shape[1:] == (2, 300) and set(table["label"]) == {"up", "down"}
    assert 'Did you mean "sfreq"' in refused("prepare", *fake, "data.arguments={sfrq: 100}")
    assert "'data.arguments={accept: true}'" in refused(
        "prepare", "data=moabb", "data.name=Shin2017A", "data.subjects=1"
    )


def test_files_that_moabb_fetched_from_its_mirror_are_used_unless_the_user_chose_another(refused, monkeypatch):
    from moabb.datasets import BNCI2014_004

    write_bnci("004-2014", "B", [1], (3, 2), 3, 2, 3)
    store = Path("mne/NEMAR", BNCI2014_004().nemar_id)
    store.mkdir(parents=True)
    Path("mne/MNE-bnci-data/~bci/database/004-2014").rename(store / "sourcedata")
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    assert "could not be downloaded" in refused("prepare", "data=bcic2b", "data.subjects=1")
    monkeypatch.delenv("MOABB_DOWNLOAD_PROVIDER")
    assert_response(*trials_of("data=bcic2b", "data.subjects=1"), 0)


def test_a_dataset_by_name_trains_and_its_config_records_what_it_brought(refused):
    settings = [
        "data=moabb",
        "data.name=FakeDataset",
        "data.subjects=[1,2]",
        "split=loso",
        "recipe.epochs=1",
        "out=run",
    ]
    assert train(*settings)["classes"] == train(*settings)["classes"] == ["fake1", "fake2", "fake3"]
    assert json.loads(Path("run/results.json").read_text())["settings"]["data"]["band"] == [8, 32]
    assert 'Did you mean "BNCI2014_001"' in refused("prepare", "data=moabb", "data.name=BNCI2014001")


@pytest.mark.parametrize("has_mirror", [True, False])
def test_a_host_whose_certificate_is_bad_gives_way_to_the_mirror(has_mirror, refused, monkeypatch):
    write_bnci("004-2014", "B", [1], (3, 2), 3, 2, 3)
    Path("mne/MNE-bnci-data/~bci/database/004-2014").rename("mirrored")

    def from_mirror(dataset, target_dir, **_):
        if not has_mirror:
            raise OSError("no route")
        shutil.copytree("mirrored", target_dir / "sourcedata", dirs_exist_ok=True)
        listed = [{"file": name, "subject": "1"} for name in ("B01T.mat", "B01E.mat")]
        (target_dir / "sourcedata/sourcedata_provenance.json").write_text(json.dumps({"files": listed}))

    def bad_certificate(url, **options):
        assert options.get("verify", True)
        raise requests.exceptions.SSLError("certificate has expired")

    monkeypatch.setattr("nemar.download", from_mirror)
    monkeypatch.setattr("requests.get", bad_certificate)
    if has_mirror:
        assert_response(*trials_of("data=bcic2b", "data.subjects=1"), 0)
    else:
        assert "cannot be verified, and the mirror failed" in refused("prepare", "data=bcic2b", "data.subjects=1")


@pytest.mark.parametrize(
    ("name", "sfreq", "labels"),
    [("BNCI2003_004", 100, ["C3", "FAF5", "CFC3", "PCP1", "OPO2", "XY1"]), ("Kaneshiro2015", 62.5, ["E1", "E2"])],
)
def test_a_datasets_defaults_suit_its_own_channels_and_rate(name, sfreq, labels, monkeypatch):
    import moabb.datasets

    kind = getattr(moabb.datasets, name)
    raw = mne.io.RawArray(noise(len(labels), 3000) * 1e-6, mne.create_info(labels, sfreq, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations([5, 15], 0, list(kind().event_id)[:2]))
    monkeypatch.setattr(kind, "_get_single_subject_data", lambda self, subject: {"0": {"0": raw.copy()}})
    data = completed(compose(["data=moabb", f"data.name={name}", "data.subjects=1"]).data)
    two = dict(list(data.events.items())[:2])
    assert load_trials(data.with_changes(events=two)).layout.ch_names == labels
