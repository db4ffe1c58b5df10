"""The presets with circuits inside, each against its controls on the imagery task.

    python -m benchmarks.accuracy.hybrids FOLDER

Each cell after the accuracy is the preset's gain over one control: the mean over subjects, with its 95% t interval.
"""

from benchmarks.accuracy.circuits import CONTROLS
from benchmarks.accuracy.options import parse_options
from benchmarks.accuracy.tasks import seven_tasks

PRESETS = ("quanvnet", "hqtcn", "qlstm", "qattention")


def main() -> None:
    options = parse_options(__doc__, lambda parser: parser.add_argument("--models", nargs="+", default=PRESETS))
    from qeegnet import compare

    task = seven_tasks(options.folder, options.out)["imagery"]
    for name in options.models:
        out, tests = str(options.out / "hybrids" / name), {"metric": task.metric}
        found = compare([name], controls=True, compare=tests, out=out, progress=False, **task.settings("test"))
        gains = {test["b"]: test for test in found["comparisons"]}
        cells = [f"{found['models'][name]['mean']:.3f}"]
        for test in (gains[f"{name}-{control}"] for control in CONTROLS):
            low, high = test["interval"] or (float("nan"),) * 2
            cells.append(f"{test['difference']:+.3f} \u00b1 {(high - low) / 2:.3f}")
        print(f"| `{name}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
