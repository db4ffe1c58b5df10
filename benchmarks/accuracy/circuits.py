"""Is there a place where a circuit beats its controls? python -m benchmarks.accuracy.circuits FOLDER

It uses the tasks' tuning parts alone. Each line gives the circuit's gain in accuracy over a control, as the mean over
subjects with its 95% interval. They are widened as `compare` widens them, by the task whose
subjects share the most training. They are not corrected for the number of lines.
"""

from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.accuracy.options import parse_options
from benchmarks.accuracy.tasks import seven_tasks

CONTROLS = ("no_circuit", "classical", "frozen", "no_entanglement")
SEEDS = [0, 1]
# On the variance, where four folds each train on the other three's test subjects: 1 + 4 / 3.
WIDENING = {"imagery": 1, "ssvep_sessions": 1, "ssvep_subjects": 7 / 3, "workload": 7 / 3}
_EVERYONE = ("imagery", "ssvep_subjects", "workload")  # no subject is in two of these


class Place(NamedTuple):
    tasks: tuple[str, ...]
    settings: dict[str, Any]


PLACES = {
    "paper": Place(_EVERYONE, {"model": {}}),
    "few_trials": Place(("imagery", "ssvep_sessions"), {"model": {}, "transfer": {"trials": 16}}),
    "few_parameters": Place(
        _EVERYONE, {"model": {"eegnet": {"n_filters": 2, "depth": 2}, "head": {"projection": "pool"}}}
    ),
    "reuploading": Place(_EVERYONE, {"model": {"head": {"reupload": True, "n_layers": 3}}}),
    "spatial_filter": Place(
        ("imagery", "ssvep_subjects"),
        {
            "model": {"network": "benchmarks.accuracy.spatial_circuit:SpatialCircuit"},
            "recipe": {"recombine": 0, "epochs": 30, "lr": 0.01},
        },
    ),
}


def arms(place: Place) -> dict[str, dict[str, Any]]:
    """The model with its circuit, and with each control in its place."""
    model, found = place.settings["model"], {"circuit": place.settings}
    for control in CONTROLS:
        if "network" in model:
            change = {"backbone_options": {"control": control}}
        else:
            change = {"head": model.get("head", {}) | {"control": control}}
        found[control] = place.settings | {"model": model | change}
    return found


def accuracy_by_subject(place: Place, tasks: dict[str, Any], out: Path) -> Any:
    """A DataFrame with a row for each subject and a column for each arm."""
    import pandas as pd

    from qeegnet import compare

    parts = []
    for name in place.tasks:
        quiet = {"report": False, "progress": False}
        compare(
            arms(place),
            seeds=SEEDS,
            jobs=1,
            out=str(out / name),
            **quiet,
            **tasks[name].settings("tuning") | {"data.clip": None},
        )
        tables = {arm: pd.read_csv(out / name / arm / "predictions.csv") for arm in arms(place)}
        right = {arm: (rows.label == rows.prediction).groupby(rows.subject).mean() for arm, rows in tables.items()}
        parts.append(pd.DataFrame(right))
    return pd.concat(parts)


def main() -> None:
    options = parse_options(__doc__)
    from qeegnet.reporting.statistics import t_test

    tasks = seven_tasks(options.folder, options.out)
    for name, place in PLACES.items():
        scores = accuracy_by_subject(place, tasks, options.out / "circuits" / name)
        print(f"{name}: {len(scores)} subjects, accuracy {scores.circuit.mean():.3f}")
        for control in CONTROLS:
            widening = max(WIDENING[task] for task in place.tasks)
            low, high = t_test((scores.circuit - scores[control]).to_numpy(), widening=widening).interval or (0, 0)
            print(f"  over {control:16} {(low + high) / 2:+.3f}  ({low:+.3f} to {high:+.3f})", flush=True)


if __name__ == "__main__":
    main()
