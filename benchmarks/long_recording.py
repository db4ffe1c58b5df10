"""The peak of memory while an EDF file of 8 hours, 64 channels and 500 Hz (1.8 GB) is prepared at 100 Hz."""

import os
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from qeegnet.data.dataset import load_trials
from qeegnet.data.settings import DataSettings

N_CHANS, RATE, SECONDS = 64, 500, 8 * 3600


def write_edf(path: Path) -> None:
    """Simulated noise, a record at a time."""
    head = [("0", 8), ("", 160), ("01.01.20", 8), ("00.00.00", 8), (256 * (N_CHANS + 1), 8), ("", 44), (SECONDS, 8)]
    head += [(1, 8), (N_CHANS, 4), *((f"E{i + 1}", 16) for i in range(N_CHANS))]
    for field in [("", 80), ("uV", 8), (-3200, 8), (3200, 8), (-32000, 8), (32000, 8), ("", 80), (RATE, 8), ("", 32)]:
        head += [field] * N_CHANS
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        file.write("".join(str(value).ljust(width) for value, width in head).encode())
        for _ in range(SECONDS):
            file.write(rng.integers(-300, 300, (N_CHANS, RATE), "<i2").tobytes())


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["QEEGNET_CACHE"] = folder
        write_edf(path := Path(folder, "sleep.edf"))
        values = {"path": str(path), "pattern": "{label}.edf", "window": 30, "band": [0.5, 40], "resample": 100}
        tracemalloc.start()
        shape = load_trials(DataSettings.parse(values)).X.shape
        peak, size = tracemalloc.get_traced_memory()[1] / 1e9, 4 * np.prod(shape) / 1e9
        print(f"{shape}: {peak:.2f} GB of heap, {peak / size:.1f} times the trials")


if __name__ == "__main__":
    main()
