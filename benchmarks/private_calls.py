"""What each use of a library's private parts gains, against the fall-back that serves when it is gone.

A step is QEEGNet's at batch 32 and 22 x 438. Torch's OpenMP threads only matter with `--threads 2`.
"""

import subprocess
import sys
from typing import Any

from benchmarks.step import stepper
from benchmarks.timing import Work, medians, start

FIRST_STEP = (
    "import torch; from qeegnet.models import QEEGNet; QEEGNet(3, 64, 2)(torch.randn(2, 3, 64)).sum().backward()"
)
WITHOUT_CACHE = "from numba.core.caching import Cache; del Cache._index_key; "


def without(owner: Any, name: str, replacement: Any, work: Work) -> Work:
    def run() -> None:
        kept = getattr(owner, name)
        setattr(owner, name, replacement)
        try:
            work()
        finally:
            setattr(owner, name, kept)

    return run


def main() -> None:
    options = start(__doc__)
    from qeegnet import kernels
    from qeegnet.kernels import threads
    from qeegnet.models import QEEGNet, alterations

    def race(call: str, ours: Work, fall_back: Work, rounds: int, warm_ups: int) -> None:
        times = medians({"ours": ours, "fall-back": fall_back}, rounds, warm_ups=warm_ups)
        ratio = times["fall-back"] / times["ours"]
        print(f"{call:42} {times['ours']:9.2f} ms, without it {times['fall-back']:9.2f} ms  {ratio:5.2f}x", flush=True)

    step = stepper(QEEGNet(22, 438, 4), (22, 438), "cpu")
    fall_backs = {
        "a step: a layer's hooks": without(alterations, "_HOOKS", ("gone",), step),
        "a step: whether torch.func is at work": without(kernels, "_is_transforming", lambda: True, step),
        "a step: torch's OpenMP threads": without(threads, "_openmp", None, step),
    }
    for call, fall_back in fall_backs.items():
        race(call, step, fall_back, options.rounds, 2)

    def first_step(prelude: str = "") -> None:
        subprocess.run([sys.executable, "-c", prelude + FIRST_STEP], check=True)

    race("a process's first step: numba's cache", first_step, lambda: first_step(WITHOUT_CACHE), 1, 0)


if __name__ == "__main__":
    main()
