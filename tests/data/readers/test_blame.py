"""A damaged file is the user's to mend, and a bug of ours is not."""

from pathlib import Path

import pytest

from qeegnet import InputError
from qeegnet.data.recording import Recording
from tests.data.reading import CUES, EXPERIMENT, read
from tests.data.writers import WRITERS

KINDS = ["edf", "fif_epochs", "brainvision", "eeglab", "xdf", "csv", "npz", "graz_matlab"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_bug_in_a_reader_is_not_called_a_damaged_file(kind, monkeypatch):
    words = WRITERS[kind](EXPERIMENT)
    monkeypatch.setattr(Recording, "__init__", lambda *args, **keywords: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        read(*words, *CUES)


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_that_is_cut_short_in_its_header_gets_one_error(kind):
    words = WRITERS[kind](EXPERIMENT)
    for path in filter(Path.is_file, Path().rglob("*")):
        path.write_bytes(path.read_bytes()[:9])
    with pytest.raises(InputError):
        read(*words, *CUES)
