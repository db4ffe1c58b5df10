import gc
import json
import os
import signal
import socket
from pathlib import Path
from typing import NamedTuple

import hypothesis
import pytest
import torch

from qeegnet.cli import main
from tests.recordings import TINY

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
hypothesis.settings.load_profile("seeded")
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with Ctrl-C ignored
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    """The libraries hold a million objects, which the garbage collector would search again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(scope="session", autouse=True)
def _own_folders(tmp_path_factory):
    """No test touches the user's caches or configuration."""
    home = tmp_path_factory.mktemp("home")
    for name in ("QEEGNET_CACHE", "_MNE_FAKE_HOME_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        (home / name).mkdir()
        os.environ[name] = str(home / name)


@pytest.fixture(autouse=True)
def _contained(tmp_path, monkeypatch):
    """Each test runs in its own folder, with fixed random numbers, and can reach no host but this one."""
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    resolve = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        if host not in (None, "localhost", "127.0.0.1", "::1"):
            raise socket.gaierror(socket.EAI_NONAME, f"tests may not reach {host}")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("QEEGNET_TEST_DATA"):
        pytest.skip("QEEGNET_TEST_DATA does not name the folder of real recordings")
    return Path(os.environ["QEEGNET_TEST_DATA"])


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    def run(*words):
        capsys.readouterr()
        return Outcome(main(list(map(str, words))), *capsys.readouterr())

    return run


@pytest.fixture
def refused(cli):
    """Runs a command that must end with status 2 and one message, which it returns."""

    def run(*words):
        status, _, err = cli(*words)
        assert status == 2 and err.count("Error: ") == 1 and "Traceback" not in err, err
        return err[err.index("Error: ") :]

    return run


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """A finished run on simulated data. Tests must not change it."""
    folder = tmp_path_factory.mktemp("run")
    assert main(["train", *TINY, "split=loso", f"out={folder}"]) == 0
    return folder


@pytest.fixture(scope="session")
def checkpoint(small_run):
    return small_run / json.loads((small_run / "results.json").read_text())["folds"][0]["checkpoint"]
