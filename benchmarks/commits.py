"""Times this checkout beside an earlier commit of it. Each has processes of its own, and they take turns."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]

# Calls `work` with each line of keywords that it reads, and answers with the seconds.
_LOOP = """
import json, sys, time
for line in sys.stdin:
    started = time.perf_counter()
    work(**json.loads(line))
    print(time.perf_counter() - started, flush=True)
"""


def with_commit_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--commit", default="08e6c6b")


@contextmanager
def environments(commit: str) -> Iterator[list[dict[str, str]]]:
    """For this checkout and for the commit. Each has caches of its own, which start empty."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["git", "archive", "--output", folder / "earlier.tar", commit], cwd=ROOT, check=True)
        with tarfile.open(folder / "earlier.tar") as archive:
            archive.extractall(folder / "earlier", filter="data")
        yield [
            os.environ
            | {"PYTHONPATH": str(checkout)}
            | {variable: str(folder / f"{variable}-{number}") for variable in ("QEEGNET_CACHE", "NUMBA_CACHE_DIR")}
            for number, checkout in enumerate([ROOT, folder / "earlier"])
        ]


@contextmanager
def serving(script: str, commit: str, folder: Path) -> Iterator[list[Callable[..., float]]]:
    """`script` defines `work`. For each version, a function that times it in a waiting process."""
    with environments(commit) as both, ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        start = partial(subprocess.Popen, [sys.executable, "-c", script + _LOOP], cwd=folder, **pipes)
        yield [partial(_seconds, stack.enter_context(start(env=environment))) for environment in both]


def _seconds(server: Any, **keywords: Any) -> float:
    print(json.dumps(keywords), file=server.stdin, flush=True)
    return float(server.stdout.readline())


def race(title: str, contenders: Sequence[Callable[[], float]], rounds: int, target: float) -> float:
    """Ours and theirs each give their seconds. Prints the median of the rounds' ratios, and returns our median."""
    times: list[list[float]] = [[], []]
    for turn in range(rounds):
        for side in (0, 1) if turn % 2 else (1, 0):
            times[side].append(contenders[side]())
    ratio = statistics.median(then / now for now, then in zip(*times, strict=True))
    now, then = map(statistics.median, times)
    verdict = f"target {target:g}x" + ("" if ratio >= target else ", MISSED")
    print(f"{title:48} {now:8.3f} s, then {then:8.3f} s  {ratio:5.2f}x  ({verdict})", flush=True)
    return now
