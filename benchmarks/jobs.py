"""The throughput of a LOSO study with `jobs=2`, beside `jobs=1` on one core and beside workers that are no forks.

Whole commands are timed, start-up included.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.timing import start

WITHOUT_FORKS = """
import sys
from qeegnet.cli import main
from qeegnet.runs import run
run.ready_to_fork = lambda plans: False
sys.exit(main(sys.argv[1:]))
"""
STUDY = ["data.simulation.n_subjects=8", "split=loso"]


def main() -> None:
    options = start(__doc__, lambda parser: parser.set_defaults(threads=2, rounds=3))
    cores = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder:
        os.environ["QEEGNET_CACHE"] = folder

        def seconds(jobs: int, *settings: str, forks: bool = True) -> float:
            os.sched_setaffinity(0, cores[:jobs])
            program = ["-m", "qeegnet"] if forks else ["-c", WITHOUT_FORKS]
            command = [sys.executable, *program, "train", *STUDY, f"jobs={jobs}", *settings]
            started = time.perf_counter()
            subprocess.run(command, check=True, capture_output=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
            return time.perf_counter() - started

        seconds(1, "recipe.epochs=1", f"out={folder}/warm")
        rounds = [
            [
                seconds(jobs, f"out={folder}/{jobs}-{forks}-{turn}", forks=forks)
                for jobs, forks in ((1, True), (2, True), (2, False))
            ]
            for turn in range(options.rounds)
        ]
        same = len({path.read_bytes() for path in Path(folder).glob("[12]-*/predictions.csv")}) == 1
    one, two, afresh = map(statistics.median, zip(*rounds, strict=True))
    print(f"8 folds: jobs=1 {one:.1f} s, jobs=2 {two:.1f} s: {one / two:.2f}x (target 1.75x)")
    print(f"jobs=2 without forks: {afresh:.1f} s, of which forks save {1 - two / afresh:.0%} (target 10%)")
    print(f"the same predictions: {same}")


if __name__ == "__main__":
    main()
