"""The loading of clean EDF and npz files with no cache, beside the same at an earlier commit."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.commits import race, serving, with_commit_option
from benchmarks.timing import start

LOAD = """
from qeegnet.data.dataset import load_trials
from qeegnet.data.settings import DataSettings
def work(**values):
    load_trials(DataSettings.parse({"path": ".", "cache": False, **values}))
"""


def write_files(folder: Path) -> dict[str, dict[str, object]]:
    """Each workload's files, and the settings that read them."""
    import edfio
    import numpy as np

    rng = np.random.default_rng(0)
    names = [row + place for row in ("F", "FC", "C", "CP") for place in "1234567z"]
    for subject in range(10):
        signals = [edfio.EdfSignal(rng.normal(0, 10, 75_000), 250, label=n, physical_dimension="uV") for n in names]
        cues = [edfio.EdfAnnotation(1 + 4 * i, None, "ab"[i % 2]) for i in range(70)]
        edfio.Edf(signals, annotations=cues).write(folder / f"{subject}.edf")
        X = rng.normal(0, 10, (200, 32, 500)).astype(np.float32)
        np.savez(folder / f"{subject}.npz", X=X, y=np.arange(200) % 2, sfreq=250, ch_names=names)
    (folder / "small").mkdir()
    for subject in range(200):
        np.savez(folder / f"small/{subject}.npz", X=X[:20, :8], y=np.arange(20) % 2, sfreq=250)
    return {
        "10 EDF files of 32 channels and 5 minutes": {"pattern": "{subject}.edf", "events": ["a", "b"], "tmax": 2},
        "10 npz files of 200 x 32 x 500": {"pattern": "{subject}.npz"},
        "200 npz files of 20 x 8 x 500, with no names": {"pattern": "small/{subject}.npz"},
    }


def main() -> None:
    options = start(__doc__, with_commit_option)
    with tempfile.TemporaryDirectory() as name, serving(LOAD, options.commit, Path(name)) as servers:
        for title, values in write_files(Path(name)).items():
            for server in servers:
                server(**values)
            race(title, [partial(server, **values) for server in servers], 3 * options.rounds, 1)


if __name__ == "__main__":
    main()
