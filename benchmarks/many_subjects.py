"""Leave-one-subject-out on many subjects, beside an earlier commit: the time to plan, and the size of the folder.

Planning is timed as the making of all folds by `EEGDataModule`, with the reading of the file.
"""

import tempfile
from argparse import ArgumentParser
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.commits import race, serving, with_commit_option
from benchmarks.timing import start

WORK = """
import logging
from qeegnet import EEGDataModule, train
logging.getLogger("qeegnet").setLevel(logging.ERROR)
def work(path, out=None):
    data = ["data=files", f"data.path={path}", "split=loso"]
    if out is None:
        return EEGDataModule(*data).rows
    train(*data, "model=majority", "report=false", "jobs=1", f"out={out}")
"""


def write_subjects(n_subjects: int, n_trials: int = 100) -> str:
    rows = np.arange(n_subjects * n_trials)
    X = np.random.default_rng(0).normal(0, 10, (len(rows), 2, 32)).astype(np.float32)
    np.savez(path := f"{n_subjects}.npz", X=X, y=rows % 2, subject=rows // n_trials, sfreq=32)
    return path


def megabytes(folder: str) -> float:
    return sum(path.stat().st_size for path in Path(folder).rglob("*.*")) / 1e6


def main() -> None:
    def extend(parser: ArgumentParser) -> None:
        with_commit_option(parser)
        parser.add_argument("--subjects", type=int, default=1000)
        parser.set_defaults(commit="152979f", rounds=1)

    options = start(__doc__, extend)
    with tempfile.TemporaryDirectory() as name, chdir(name), serving(WORK, options.commit, Path(name)) as servers:
        for n_subjects in (options.subjects // 100, options.subjects // 10):
            path = write_subjects(n_subjects)
            for side, server in enumerate(servers):
                server(path=path, out=f"{n_subjects}-{side}")
            now, then = (megabytes(f"{n_subjects}-{side}") for side in (0, 1))
            print(f"the folder of {n_subjects} subjects: {now:.2f} MB, then {then:.2f} MB")
        path = write_subjects(options.subjects)
        contenders = [partial(server, path=path) for server in servers]
        race(f"planning {options.subjects:,} subjects of 100 trials", contenders, options.rounds, 20)


if __name__ == "__main__":
    main()
