"""The path of a GPU, on a stand-in that computes real numbers. It can only be registered for a whole process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.processes import started
from tests.recordings import TINY

FOLDER = Path(__file__).with_name("stand_in")
pytestmark = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device that is written in Python",
)


@pytest.fixture(autouse=True)
def _installed(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(FOLDER), prepend=os.pathsep)
    monkeypatch.setenv("STANDIN_FREE", "8,8")


@pytest.mark.slow
def test_all_that_runs_on_the_device():
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", FOLDER / "on_the_device.py"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_each_worker_opens_its_own_card_and_their_parent_opens_none(monkeypatch):
    monkeypatch.setenv("STANDIN_FREE", "3,0.1,3")
    monkeypatch.setenv("STANDIN_LOG", str(Path("opened").absolute()))
    with started("train", *TINY, "split=loso", "device=standin", "jobs=2", "out=run") as process:
        assert process.wait(240) == 0, process.stderr.read()
        assert "standin:1 is left out: it is full" in process.stderr.read()
    cards = {}
    for pid, card in map(str.split, Path("opened").read_text().splitlines()):
        cards[int(pid)] = cards.get(int(pid), "") + card
    assert process.pid not in cards and sorted(cards.values()) == ["0", "012", "2"]  # "012" only looked at them
    assert json.loads(Path("run/results.json").read_text())["complete"]
