"""What railed training trials cost a network: python -m benchmarks.accuracy.artefacts FOLDER

The test part of the imagery and the P300 task, with 1% of the training trials railed for half their length, or with one
training recording that jumps between the rails throughout. The test trials stay clean.
"""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.options import parse_options
from benchmarks.accuracy.tasks import seven_tasks

RAIL = 187_500.0  # microvolts, of an OpenBCI Cyton
KINDS = ("clean", "1% of the trials", "one recording")


def between_rails(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return RAIL * np.sign(np.sin(np.cumsum(rng.normal(0, 0.1, shape), -1)))


def write_imagery(source: Path, target: Path, kind: str, rng: np.random.Generator) -> None:
    """Sessions 1 to 3 train. Each subject's second is the bad recording."""
    for path in sorted(source.glob("*.npz")):
        arrays: dict[str, Any] = dict(np.load(path))
        X, sessions = arrays["X"].astype(np.float32), arrays["session"].astype(int)
        if kind == KINDS[1]:
            trained = np.flatnonzero(sessions <= 3)
            X[rng.choice(trained, round(0.01 * len(trained)), replace=False), :, : X.shape[2] // 2] = RAIL
        if kind == KINDS[2]:
            X[sessions == 2] = between_rails(X[sessions == 2].shape, rng)
        np.savez(target / path.name, **arrays | {"X": X})


def write_p300(source: Path, target: Path, kind: str, rng: np.random.Generator) -> None:
    """Session 1 trains. Its second file is the bad recording."""
    import pandas as pd

    for number, path in enumerate(sorted(source.rglob("*.csv"))):
        table, place = pd.read_csv(path), target / path.relative_to(source)
        channels, markers = table.columns[1:5], np.flatnonzero(table.iloc[:, -1])
        if kind == KINDS[1] and path.parent.name == "session1":
            for start in rng.choice(markers, round(0.01 * len(markers)), replace=False):
                table.loc[start : start + 102, channels] = RAIL
        if kind == KINDS[2] and number == 1:
            table[channels] = between_rails((4, len(table)), rng).T
        place.parent.mkdir(parents=True, exist_ok=True)
        table.to_csv(place, index=False)


def main() -> None:
    options = parse_options(__doc__)
    from qeegnet import train

    tasks = seven_tasks(options.folder, options.out)
    for name, write in (("imagery", write_imagery), ("p300", write_p300)):
        settings = tasks[name].settings("test")
        for number, kind in enumerate(KINDS):
            if not (data := options.out / "artefacts" / f"{name}-{number}").exists():
                data.mkdir(parents=True)
                write(Path(settings["data"]["path"]), data, kind, np.random.default_rng(0))
            own = settings | {"data": settings["data"] | {"path": str(data), "units": "uV"}}
            for model in ("qeegnet", "qeegnet_plus"):
                results = train(model=model, seeds=[0, 1], report=False, progress=False, out=f"{data}-{model}", **own)
                print(f"{name}, {kind}, {model}: {results['summary'][tasks[name].metric]['mean']:.3f}", flush=True)


if __name__ == "__main__":
    main()
