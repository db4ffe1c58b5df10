import os
from pathlib import Path

import numpy as np
import pytest

from qeegnet.data.dataset import load_trials
from qeegnet.data.preprocessing import preprocessor
from qeegnet.runs.settings import compose
from tests.recordings import files, noise, planted, trials_of, write_npz

SETTINGS = files("d", "data.pattern={subject}.npz", "data.band=[2,20]")


@pytest.fixture
def reads(monkeypatch):
    """The files that were preprocessed, not found in the cache."""
    monkeypatch.setenv("QEEGNET_CACHE", "cache")
    for subject in (1, 2, 3):
        write_npz(f"d/{subject}.npz", seed=subject)
    names, read = [], preprocessor.Preprocessor.read
    monkeypatch.setattr(
        preprocessor.Preprocessor, "read", lambda self, entry: names.append(entry.name) or read(self, entry)
    )
    return names


def test_a_hit_equals_a_miss_and_only_what_changed_is_made_again(reads):
    uncached = trials_of(*SETTINGS, "data.cache=false")
    assert not Path("cache").exists()
    for _ in range(2):
        np.testing.assert_equal(trials_of(*SETTINGS), uncached)
    trials_of(*SETTINGS, "data.subjects=[1,3]")
    assert len(reads) == 6

    times = os.stat("d/2.npz")
    write_npz("d/2.npz", seed=9)
    os.utime("d/2.npz", ns=(times.st_atime_ns, times.st_mtime_ns))
    assert not np.array_equal(trials_of(*SETTINGS)[0][40:80], uncached[0][40:80]) and reads[6:] == ["2.npz"]
    trials_of(*SETTINGS, "data.band=[2,21]")
    assert len(reads) == 10


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[:-9], lambda b: b"", lambda b: b[:99] + b"?" + b[100:], lambda b: b.replace(b"rest", b"move")],
)
def test_a_damaged_entry_is_rebuilt(reads, damage):
    expected = trials_of(*SETTINGS)
    for path in Path("cache").iterdir():
        path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        np.testing.assert_equal(trials_of(*SETTINGS), expected)
    assert len(reads) == 6


def test_large_entries_are_memory_mapped(reads):
    X = noise(40, 3, 20000).astype(np.float32)
    (part,) = load_trials(compose(files(write_npz(X=X))).data).X.parts
    assert np.array_equal(part, X) and not part.flags.writeable
    with next(Path("cache").iterdir()).open("r+b") as file:
        file.write(np.float32(7).tobytes())
    assert part[0, 0, 0] == 7


@pytest.mark.parametrize("n_subjects", [300, pytest.param(1000, marks=pytest.mark.slow)])
def test_more_subjects_can_be_mapped_than_files_may_at_first_be_open(reads, monkeypatch, n_subjects):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr("qeegnet.data.cache._SMALL", 2**10)  # so that even these are mapped
    for subject in range(n_subjects):
        write_npz(f"many/{subject}.npz", 4, subject)
    settings = compose(files("many", "data.pattern={subject}.npz")).data
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, limits[1]))
    try:
        first, second = load_trials(settings), load_trials(settings)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(reads) == n_subjects and not any(part.flags.writeable for part in first.X.parts)
    np.testing.assert_array_equal(second.X.parts[-1], planted(4, seed=n_subjects - 1)[0])


def test_a_cache_that_cannot_be_written_is_done_without(reads):
    Path("cache").touch()
    trials = load_trials(compose(SETTINGS).data)
    assert len(trials) == 120 and "Set QEEGNET_CACHE" in trials.notes[0]
