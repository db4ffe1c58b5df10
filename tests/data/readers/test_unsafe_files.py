import gzip
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest

from tests.data.reading import refusal


def write_bomb(path):
    """A file of about a megabyte that unpacks to a gigabyte, or says that it does."""
    block = b"0,0\n" * 2**18
    if path.endswith(".gz"):
        Path(path).write_bytes(gzip.compress(block) * 1024)
    elif path.endswith(".mat"):
        packed = zlib.compress(struct.pack("<II", 14, 2**30) + block)
        Path(path).write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)
    else:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("X.npy", block)
            archive.infolist()[0].file_size = 2**30


@pytest.mark.parametrize("path", ["a.csv.gz", "a.zip", "a.xlsx", "a.npz", "a.mat", "a_raw.fif.gz"])
def test_what_unpacks_beyond_the_limit_is_refused_in_little_memory(path):
    Path(path).touch()
    refusal(path)  # so that imports do not count
    write_bomb(path)
    tracemalloc.start()
    try:
        message = refusal(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert "unpacks to more than" in message and peak < 16 * 2**20


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("path", ["a.pkl", "s01.dat", "a.npy", "a.npz"])
def test_a_pickle_is_never_opened_and_its_conversion_is_explained(path):
    if path.endswith(("npy", "npz")):
        (np.save if path.endswith("npy") else np.savez)(path, np.array([Trap()]))
    else:
        Path(path).write_bytes(pickle.dumps(Trap(), 2))
    message = refusal(path)
    assert ("data.reader" in message or "np.stack" in message) and not Path("sprung").exists()


@pytest.mark.parametrize(("path", "start", "package"), [("a.cnt", b"RIFF", "antio"), ("a.cdt", b"", "curryreader")])
def test_a_missing_package_is_named(monkeypatch, path, start, package):
    monkeypatch.setattr("qeegnet.data.readers.vendors.find_spec", lambda name: None)
    Path(path).write_bytes(start)
    assert f"pip install {package}" in refusal(path)
