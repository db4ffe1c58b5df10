"""Cleans PhysioNet's motor data with MNE's ICA, trains, and predicts a raw file. Name the folder of the data."""

import sys
from pathlib import Path

import mne

import qeegnet


def without_blinks(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
    raw.filter(1, None)
    ica = mne.preprocessing.ICA(15, random_state=0).fit(raw, decim=4)
    ica.exclude, _ = ica.find_bads_eog(raw, ch_name=["Fp1", "Fp2"])
    return ica.apply(raw)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    data = {"preset": "files", "path": folder, "pattern": "S{subject}/S*R{run}.edf", "subjects": [1], "runs": [3, 7]}
    data |= {"events": {"T1": "left", "T2": "right"}, "tmin": 0.5, "tmax": 3, "band": [8, 30]}
    results = qeegnet.train(data=data | {"preprocess": without_blinks}, model="tangent_lr", split="all", report=False)
    decoder, new = results.decoder(), folder / "S001/S001R11.edf"

    by_hand = mne.io.read_raw_edf(new, preload=True, verbose="error")
    mne.datasets.eegbci.standardize(by_hand)
    difference = decoder.predict_proba(new) - decoder.predict_proba(without_blinks(by_hand), preprocess=None)
    print(f"The checkpoint cleans as we do by hand, to within {abs(difference).max():.1e}.")
