"""Times contenders side by side, so that the machine's moods touch them all alike."""

import argparse
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

Work = Callable[[], object]


def start(description: str | None, extend: Callable[[argparse.ArgumentParser], object] = id) -> argparse.Namespace:
    """Parse the options and fix the thread count. Call it before importing NumPy or torch."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--rounds", type=int, default=7)
    extend(parser)
    options = parser.parse_args()
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[name] = str(options.threads)
    if hasattr(os, "sched_setaffinity"):  # which also binds JAX, and any child process
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-options.threads :])
    warnings.simplefilter("ignore")
    import torch

    torch.set_num_threads(options.threads)
    hardware = torch.cuda.get_device_name() if options.device == "cuda" else _processor()
    print(f"{hardware}, {options.threads} thread(s), torch {torch.__version__}\n")
    return options


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].partition(": ")[2] if names else platform.processor()


def medians(contenders: Mapping[str, Work], rounds: int, device: str = "cpu", warm_ups: int = 2) -> dict[str, float]:
    """Median milliseconds per call. In each round every contender runs for a quarter of a second, or once."""
    import torch

    def seconds(work: Work) -> float:
        started = time.perf_counter()
        work()
        if device == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter() - started

    for work in list(contenders.values()) * warm_ups:
        seconds(work)
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            until = time.perf_counter() + 0.25
            while time.perf_counter() < until:
                samples[name].append(seconds(work))
    return {name: 1e3 * statistics.median(times) for name, times in samples.items()}


def report(work: str, ours: float, peers: Mapping[str, float], target: float) -> None:
    """A line with the ratio to the fastest peer."""
    peer = min(peers, key=lambda name: peers[name])
    ratio = peers[peer] / ours
    verdict = f"target {target:g}x" + ("" if ratio >= target else ", MISSED")
    print(f"{work:38} ours {ours:9.3f} ms   {peer:26} {peers[peer]:9.2f} ms  {ratio:7.1f}x  ({verdict})", flush=True)
