"""Reads files as `prepare` does, and answers its questions as a user would."""

import re
import shlex

import numpy as np
import pytest

from qeegnet import InputError
from qeegnet.data.dataset import load_trials
from qeegnet.runs.settings import compose
from tests.data.writers import Experiment
from tests.recordings import files

EXPERIMENT = Experiment(["C3", "Cz", "C4"], [769, 770, 770, 769, 770, 769])
CUES = ["data.events=[769,770]", "data.tmax=0.5"]


def read(path, *settings):
    return load_trials(compose(files(path, "data.cache=false", *settings)).data)


def samples(trials):
    return trials.X[np.arange(len(trials))]


def notes(trials):
    return "\n".join(trials.notes)


def assert_whole(trials, experiment=EXPERIMENT):
    """Every trial of the experiment, with its own samples and label."""
    np.testing.assert_allclose(samples(trials), experiment.trials, atol=1e-3)
    assert trials.table["label"].tolist() == list(map(str, experiment.codes))


def refusal(path, *settings):
    with pytest.raises(InputError) as caught:
        read(path, *settings)
    return str(caught.value)


def advice(message, meaning):
    """The words that a shell makes of the setting that a question offers for this meaning."""
    offers = re.findall(r"^  for (.*): ('?data\..*)$", message, re.MULTILINE)
    offers += re.findall(r" For (.*), add (.*)$", message, re.MULTILINE)
    (setting,) = (setting for offered, setting in offers if meaning in offered)
    return shlex.split(setting)


def answered(meanings, path, *settings):
    """Reads the file, pasting in turn the advice for each of these meanings."""
    for meaning in meanings:
        settings = (*settings, *advice(refusal(path, *settings), meaning))
    return read(path, *settings)
