"""Train once on simulated EEG, then see how few shots the circuit can do with. Arguments are further settings."""

import sys
from pathlib import Path

import numpy as np

import qeegnet

results = qeegnet.train("model=qeegnet", *sys.argv[1:])
checkpoint = Path(results["settings"]["out"], results["folds"][0]["checkpoint"])

exact = qeegnet.load(checkpoint)
trials = np.random.default_rng(0).normal(0, 10, (200, len(exact.ch_names), 625))
for shots in (4, 64, 1024):
    agreement = np.mean(qeegnet.load(checkpoint, shots=shots).predict(trials) == exact.predict(trials))
    print(f"{shots:5} shots: {agreement:.0%} of the predictions on noise equal the exact ones")
