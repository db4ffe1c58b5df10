"""`qeegnet train`"""

from collections import defaultdict
from pathlib import Path
from statistics import fmean

from qeegnet.atomic import replacing
from qeegnet.csv_files import read_csv, write_csv
from qeegnet.data.dataset import selected_entries
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import completed, list_entries
from qeegnet.errors import RunError
from qeegnet.runs.compose import compose
from qeegnet.runs.folder import earlier_results
from qeegnet.runs.plan import make_plan
from qeegnet.runs.results import Results
from qeegnet.runs.run import run
from qeegnet.runs.settings import RunSettings
from qeegnet.runs.transfer import inherit
from qeegnet.workflows.report import finish_run


def train(*settings: str) -> Results:
    """Train with the command line's settings, as in `train("model=eegnet", "recipe.epochs=50")`.

    Returns what results.json holds; the run folder is `results["settings"]["out"]`. Raises
    InputError before training if the input is at fault, and RunError afterwards if a fold failed.
    """
    return require_complete(train_run(compose(settings)))


def resolved(settings: RunSettings) -> RunSettings:
    """With what the dataset and `init_from` bring filled in."""
    settings = inherit(settings)
    return settings.with_changes(data=completed(settings.data))


def train_run(settings: RunSettings) -> Results:
    settings = resolved(settings)
    earlier_results(settings)  # to refuse a taken folder before the data are loaded
    (results,) = run([make_plan(settings)], finish_run if settings.report else None)
    if settings.data.source == "kaggle_ern" and results["complete"] and results["folds"][0]["n_test"]:
        write_submission(Path(results["settings"]["out"]))
    return results


def write_submission(folder: Path) -> None:
    """Kaggle's table: each test feedback's probability of being correct, averaged over folds and seeds."""
    from qeegnet.data.sources.kaggle_ern import feedback_id

    probabilities = defaultdict(list)
    for row in read_csv(folder / "predictions.csv"):
        probabilities[feedback_id(*(int(row[name]) for name in ("subject", "session", "trial")))].append(
            float(row["p_correct"])
        )
    rows = ({"IdFeedBack": key, "Prediction": fmean(values)} for key, values in sorted(probabilities.items()))
    write_csv(folder / "submission.csv", rows)


def require_complete(results: Results) -> Results:
    if missing := results["missing"]:
        raise RunError(
            f"{len(missing)} of {len(missing) + len(results['folds'])} folds did not finish. "
            f"In {missing[0]['name']}, {missing[0]['reason']}"
        )
    return results


def example_recording(settings: DataSettings, checkpoint: Path) -> str:
    """A file to try a fold's checkpoint on: one that it was tested on, or a newly simulated session."""
    if settings.source in ("files", "kaggle_ern", "erpbci"):
        paths = {entry.name: entry.paths[0] for entry in selected_entries(settings)}
        tested = checkpoint.with_name("predictions.csv")
        return str(paths[read_csv(tested)[0]["file"]] if tested.exists() else next(iter(paths.values())))
    if not settings.source.startswith("simulated"):
        return "RECORDING"
    from qeegnet.data.readers.native import save_raw

    size = settings.simulation
    unseen = settings.with_changes(
        simulation=size.with_changes(n_subjects=1, n_sessions=size.n_sessions + 1, n_trials=20)
    )
    path = checkpoint.parents[2] / "simulated_raw.fif"
    with replacing(path) as scratch:
        save_raw(next(list_entries(unseen)[-1].recordings(None)), scratch)
    return str(path)
