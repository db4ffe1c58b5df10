"""A whole default fold through `train`, beside the same fold at an earlier commit of this checkout.

Each version has a process of its own, and they take turns. A fold has 288 training trials and the default recipe.
Imports and the kernels' compilation are not timed.
"""

import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.fit import write_trials
from benchmarks.timing import start

ROOT = Path(__file__).parents[1]

# Trains a fold for each line of settings that it reads, and answers with its seconds.
SERVER = """
import logging, sys, tempfile, time
from qeegnet import train
logging.getLogger("qeegnet").setLevel(logging.ERROR)
for line in sys.stdin:
    started = time.perf_counter()
    train(*line.rstrip().split("\\t"), "data=files", "report=false", f"out={tempfile.mkdtemp(dir='.')}")
    print(time.perf_counter() - started, flush=True)
"""


def serve(checkout: Path, folder: Path) -> subprocess.Popen[str]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "QEEGNET_CACHE": str(folder / "cache")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=environment, text=True, **pipes)


def seconds(server: subprocess.Popen[str], *settings: str) -> float:
    print(*settings, sep="\t", file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    options = start(__doc__, lambda parser: parser.add_argument("--commit", default="08e6c6b"))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["git", "archive", "--output", folder / "earlier.tar", options.commit], cwd=ROOT, check=True)
        with tarfile.open(folder / "earlier.tar") as archive:
            archive.extractall(folder / "earlier", filter="data")
        with serve(ROOT, folder) as ours, serve(folder / "earlier", folder) as theirs:
            for shape in [(22, 438), (3, 500), (8, 256)]:
                write_trials(folder / "trials.npz", 450, shape)
                fold = ["data.path=trials.npz", f"device={options.device}"]
                times = {ours: [], theirs: []}
                for server in times:
                    seconds(server, *fold, "recipe.epochs=4")
                for turn in range(options.rounds):
                    for server in (ours, theirs) if turn % 2 else (theirs, ours):
                        times[server].append(seconds(server, *fold))
                ratio = statistics.median(a / b for a, b in zip(times[ours], times[theirs], strict=True))
                now, then = (statistics.median(times[server]) for server in (ours, theirs))
                print(
                    f"a fold at {shape[0]} x {shape[1]}: {now:.2f} s, {options.commit} {then:.2f} s, ratio {ratio:.3f}"
                )


if __name__ == "__main__":
    main()
