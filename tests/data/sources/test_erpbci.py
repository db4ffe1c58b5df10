import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qeegnet import InputError, load, train
from tests.recordings import noise, trials_of, write_edf
from tests.servers import serving

LABELS = ["Fz", "Cz", "Pz", "Oz", "EARL", "EARR", "VEOGL", "VEOGR", "HEOGL", "HEOGR"]
FLASHES = [
    "ABCDEF",
    "GHIJKL",
    "MNOPQR",
    "STUVWX",
    "YZ1234",
    "56789_",
    "AGMSY5",
    "BHNTZ6",
    "CIOU17",
    "DJPV28",
    "EKQW39",
    "FLRX4_",
]
SETTINGS = ["data=physio_p300", "data.path=erp", "data.subjects=[3,4]"]


def write_character(path, target):
    """A target answers on Pz after 0.3 s. All channels share a hum, and each has an offset."""
    time = np.arange(2048 * 12) / 2048
    signal = noise(10, len(time)) / 10 + 40 * np.sin(2 * np.pi * 50 * time) + 100 * np.arange(10)[:, None]
    markers = [(2 + 0.25 * i, flash) for i, flash in enumerate(FLASHES * 2)]
    for onset, flash in markers:
        signal[2] += 20 * np.exp(-(((time - onset - 0.3) / 0.02) ** 2)) * (bool(target) and target in flash)
    notes = [(0, f"#Tgt{target}_RC01_SOA63"), (1, "#start"), (9, "#counted20of20"), *markers]
    write_edf(path, signal, 2048, LABELS, notes if target else ())


def write_dataset(folder):
    for name, target in (("s03/rc01", "M"), ("s03/rc02", None), ("s04/rc01", "_")):
        write_character(f"{folder}/{name}.edf", target)


def test_flashes_have_their_times_labels_units_and_reference():
    write_dataset("erp")
    X, table = trials_of(*SETTINGS)
    assert X.shape == (48, 4, 538)
    assert table["trial"][table["label"] == "target"].tolist() == [2, 6, 14, 18, 5, 11, 17, 23]
    peak = X[:, 2, round(0.1 * 256) + round(0.3 * 256)]
    np.testing.assert_allclose(peak, 15 * (table["label"] == "target"), atol=1.5)
    balanced = trials_of(*SETTINGS, "data.balance=true")[1]
    assert pd.crosstab(balanced["subject"], balanced["label"]).to_numpy().tolist() == [[4, 4], [4, 4]]


def test_it_trains_across_subjects_and_its_checkpoint_reads_a_raw_file():
    write_dataset("erp")
    results = train(*SETTINGS, "recipe.epochs=1", "out=run")
    assert [fold["name"] for fold in results["folds"]] == ["subject-03", "subject-04"]
    assert any("s03/rc02.edf names no target" in note for note in results["data"]["notes"])
    found = load(Path("run", results["folds"][0]["checkpoint"])).predict_proba("erp/s03/rc01.edf")
    np.testing.assert_allclose(found[:, 1], pd.read_csv("run/predictions.csv").p_target[:24], atol=1e-6)


def test_only_the_chosen_subjects_are_downloaded_and_checksums_hold(monkeypatch):
    write_dataset("site")
    sums = [
        f"{hashlib.sha256(path.read_bytes()).hexdigest()} {path.relative_to('site')}"
        for path in Path("site").rglob("*.edf")
    ]
    Path("site/SHA256SUMS.txt").write_text("\n".join([*sums, "0123 RECORDS"]))
    with serving("site", [None, "garbled"]) as server:
        monkeypatch.setattr("qeegnet.data.sources.erpbci.URL", server.url)
        assert len(trials_of(*SETTINGS, "data.subjects=4")[0]) == 24
    assert server.requests == ["/SHA256SUMS.txt", "/s04/rc01.edf", "/s04/rc01.edf"]
    write_character("erp/s04/rc01.edf", "A")
    with pytest.raises(InputError, match="does not match its checksum"):
        trials_of(*SETTINGS, "data.subjects=4")


def test_with_no_network_the_missing_subjects_are_named(refused):
    write_character("erp/s03/rc01.edf", "M")
    assert f"Put rc*.edf in {Path('erp/s04').absolute()}" in refused("prepare", *SETTINGS)
