"""How soon a stream predicts a window, and whether its memory grows: 64 channels at 500 Hz, a stride of 0.1 s.

The time is that of the `push` which brings a window's last sample. No LSL is involved. On a busy machine, the
processor time tells the work from the waiting.
"""

import argparse
import logging
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.timing import start

N_CHANS, RATE, STRIDE, CHUNK = 64, 500, 0.1, 10
CASES = {
    "QEEGNet, resampled to 125 Hz": ["data.resample=125"],
    "QEEGNet at 500 Hz": [],
    "QEEGNet, resampled and aligned": ["data.resample=125", "data.align=euclidean"],
}


def trained(folder: Path, settings: list[str]) -> Any:
    """A model of 2 s windows, trained briefly on noise, which is as fast as any other."""
    import mne
    import numpy as np

    import qeegnet

    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(0, 1e-5, (N_CHANS, 90 * RATE)), mne.create_info(N_CHANS, RATE, "eeg"), verbose=0
    )
    raw.set_annotations(mne.Annotations(np.arange(40) * 2.2, 0, ["a", "b"] * 20))
    raw.save(folder / "noise_raw.fif", verbose="error")
    data = ["data=files", f"data.path={folder}/noise_raw.fif", "data.events=[a,b]", "data.tmax=2", "data.cache=false"]
    filters = ["data.reference=average", "data.notch=50", "data.band=[4,38]", "data.causal=true"]
    qeegnet.train(*data, *filters, *settings, "split=all", "recipe.epochs=1", "report=false", f"out={folder}/run")
    return qeegnet.load(folder / "run")


def measure(name: str, decoder: Any, minutes: int) -> None:
    import numpy as np
    import psutil

    stream, minute = decoder.stream(STRIDE), np.random.default_rng(1).normal(0, 10, (N_CHANS, 60 * RATE))
    chunks = [chunk.copy() for chunk in np.split(minute, minute.shape[1] // CHUNK, 1)]
    delays, n_windows, megabytes = np.full((round(minutes * 60 / STRIDE), 2), np.nan), 0, []
    began = time.perf_counter()
    for _ in range(minutes):
        for chunk in chunks:
            pushed, worked = time.perf_counter(), time.thread_time()
            if stream.push(chunk):
                delays[n_windows] = time.perf_counter() - pushed, time.thread_time() - worked
                n_windows += 1
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
    speed = 60 * minutes / (time.perf_counter() - began)
    (median, _), (high, high_work) = 1e3 * np.nanpercentile(delays, [50, 99], axis=0)
    verdict = "" if high < 1e3 * STRIDE / 20 else ", MISSED"
    print(
        f"{name:32} {n_windows:,} windows: median {median:.2f} ms, 99th percentile {high:.2f} ms (target "
        f"{1e3 * STRIDE / 20:g} ms{verdict}; processor time {high_work:.2f} ms), {speed:.0f}x real time; "
        f"memory {megabytes[0]:.1f} MB after a minute, {megabytes[-1]:.1f} MB after {minutes}",
        flush=True,
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--minutes", type=int, default=60, help="of signal for the first model; the others get a tenth")


def main() -> None:
    minutes = start(__doc__, add_options).minutes
    logging.getLogger("qeegnet").setLevel(logging.ERROR)
    for i, (name, settings) in enumerate(CASES.items()):
        with tempfile.TemporaryDirectory() as folder:
            measure(name, trained(Path(folder), settings), max(minutes // 10, 1) if i else minutes)


if __name__ == "__main__":
    main()
