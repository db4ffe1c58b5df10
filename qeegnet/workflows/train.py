"""`qeegnet train`"""

from pathlib import Path

from qeegnet.atomic import read_csv, replacing
from qeegnet.data.dataset import selected_entries
from qeegnet.data.settings import DataSettings
from qeegnet.data.sources import list_entries
from qeegnet.errors import RunError
from qeegnet.runs.compose import compose
from qeegnet.runs.folder import Results, earlier_results
from qeegnet.runs.plan import make_plan
from qeegnet.runs.run import run
from qeegnet.runs.settings import RunSettings


def train(*settings: str) -> Results:
    """Train with the command line's settings, as in `train("model=eegnet", "recipe.epochs=50")`.

    Returns what results.json holds; the run folder is `results["settings"]["out"]`. Raises
    InputError before training if the input is at fault, and RunError afterwards if a fold failed.
    """
    return require_complete(train_run(compose(settings)))


def train_run(settings: RunSettings) -> Results:
    earlier_results(settings)  # to refuse a taken folder before the data are loaded
    return run(make_plan(settings))


def require_complete(results: Results) -> Results:
    if missing := results["missing"]:
        raise RunError(
            f"{len(missing)} of {len(missing) + len(results['folds'])} folds did not finish. "
            f"In {missing[0]['name']}, {missing[0]['reason']}"
        )
    return results


def example_recording(settings: DataSettings, checkpoint: Path) -> str:
    """A file to try a fold's checkpoint on: one that it was tested on, or a newly simulated session."""
    if settings.source == "files":
        paths = {entry.name: entry.paths[0] for entry in selected_entries(settings)}
        tested = checkpoint.with_name("predictions.csv")
        return str(paths[read_csv(tested)[0]["file"]] if tested.exists() else next(iter(paths.values())))
    if not settings.source.startswith("simulated"):
        return "RECORDING"
    from qeegnet.data.readers.native import save_raw

    size = settings.simulation
    unseen = settings.but(simulation=size.but(n_subjects=1, n_sessions=size.n_sessions + 1, n_trials=20))
    path = checkpoint.parents[2] / "simulated_raw.fif"
    with replacing(path) as scratch:
        save_raw(next(list_entries(unseen)[-1].recordings(None)), scratch)
    return str(path)
