"""A comparison with controls under a frozen CBraMod of random weights, with its features computed once or at each step.

The trials are simulated. The backbone has its published size.
"""

import tempfile
import time
from pathlib import Path
from unittest.mock import patch

from braindecode.models import CBraMod

import qeegnet

SETTINGS = ["model.backbone=CBraMod", "transfer.freeze=true", "split=loso", "jobs=1", "report=false"]
SETTINGS += ["data.simulation.n_subjects=3", "data.simulation.n_trials=10"]


def seconds(folder: Path, name: str) -> float:
    started = time.perf_counter()
    words = [*SETTINGS, f"model.backbone_weights={folder / 'weights'}", f"out={folder / name}"]
    qeegnet.compare(["qeegnet"], *words, controls=True, progress=False)
    return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        CBraMod(n_outputs=2, n_chans=1, n_times=200).save_pretrained((folder := Path(name)) / "weights")
        once = seconds(folder, "once")
        with patch("qeegnet.fitting.pretrained.memory_key", return_value=None):
            always = seconds(folder, "always")
    print(f"once: {once:.0f} s; at each step: {always:.0f} s, which is {always / once:.1f} times as long")


if __name__ == "__main__":
    main()
