"""What the checks against leaks and stale results cost: their share of a warm `train`, and how they grow.

The profiler slows Python's code and not the kernels, so the share is an upper bound.
"""

import cProfile
import pstats
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.fit import write_trials
from benchmarks.timing import start


def guarding_seconds(work: Callable[[], object]) -> float:
    """With all of splitting, and all of describing the data."""
    from qeegnet.data.preprocessing import digests
    from qeegnet.data.splitting.labelled import LabelledTrials
    from qeegnet.runs import plan
    from qeegnet.stored import learnt, probe

    guards = [digests.trace_of, digests.digest_columns, LabelledTrials.folds, plan._describe]
    guards += [learnt.LearntTrials.of, learnt.LearntTrials.after, probe.probe]
    with cProfile.Profile() as profile:
        work()
    calls = pstats.Stats(profile).stats
    places = [(guard.__code__.co_filename, guard.__code__.co_firstlineno, guard.__name__) for guard in guards]
    return sum(calls[place][3] for place in places if place in calls)


def main() -> None:
    start(__doc__)
    from qeegnet import train

    with tempfile.TemporaryDirectory() as folder:

        def run(*settings: str) -> None:
            train(*settings, out=tempfile.mkdtemp(dir=folder), progress=False)

        run("recipe.epochs=2")
        started = time.perf_counter()
        run()
        whole, guarding = time.perf_counter() - started, guarding_seconds(run)
        print(f"the default run, without imports: {whole:.1f} s, of which guards {guarding / whole:.1%}")
        for n_trials in (1_000, 10_000, 100_000):
            write_trials(path := Path(folder) / f"{n_trials}.npz", n_trials, (8, 128))
            settings = ["data=files", f"data.path={path}", "data.cache=false", "model=majority", "split=kfold"]
            seconds = guarding_seconds(partial(run, *settings, "report=false", "jobs=1"))
            print(f"{n_trials:7,} trials in five folds: guards take {1e6 * seconds / n_trials:.0f} us a trial")


if __name__ == "__main__":
    main()
