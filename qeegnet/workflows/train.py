"""`qeegnet train`"""

from collections import defaultdict
from contextlib import nullcontext
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from qeegnet.csv_files import read_csv, write_csv
from qeegnet.errors import InputError, RunError
from qeegnet.models.settings import model_for
from qeegnet.runs.ownership import earlier_run
from qeegnet.runs.plan import make_plan
from qeegnet.runs.run import run
from qeegnet.runs.settings import RunSettings, resolve_settings, run_request
from qeegnet.runs.tracking import require_login
from qeegnet.workflows.command import command
from qeegnet.workflows.outcomes import Results
from qeegnet.workflows.report import write_run_report

if TYPE_CHECKING:
    from qeegnet.fitting.observers import Observers


def train(*settings: Any, callbacks: Any = None, logger: Any = None, progress: bool = True, **keywords: Any) -> Results:
    """Train a model on every fold of a split, score it, and write a run folder.

    Parameters
    ----------
    *settings : str
        The command line's words, such as "model=eegnet" or "recipe.epochs=50".
    callbacks : Lightning callback or list of them, optional
        For each fold's Trainer. One that keeps state, such as `EarlyStopping`, starts anew in each fold and stage.
        One that monitors a `val_` metric sits out the stages without validation: pre-training, and the final
        training on the training and validation trials together (`recipe.refit`).
    logger : Lightning logger or list of them, optional
        It gets the settings, every epoch's metrics and the test scores; with several folds, each under its own prefix.
        With callbacks or a logger, the folds run one by one in this process.
    progress : bool
        Whether to show progress on standard error.
    **keywords
        Settings shaped as in a settings file, such as `data={"preset": "files", "path": "recordings"}`. They overrule
        the words. A part of your own (backbone, head, network, optimiser, schedule, loss or augmentation) may be given
        as the object itself.

    Returns
    -------
    Results
        The dictionary of results.json, with `to_frame()`, `decoder()` and `folder`.

    Raises
    ------
    InputError
        Before any training, if the input is at fault.
    RunError
        Afterwards, if a fold failed. Its `outcome` holds the results of the others.

    Examples
    --------
    >>> results = train("split=loso", model="eegnet", recipe={"epochs": 50})  # doctest: +SKIP
    >>> results.to_frame()[["fold", "accuracy"]]  # doctest: +SKIP
    """
    with command(progress):
        chosen = resolve_settings(run_request(settings, **keywords))
        observers = _observers(callbacks, logger, chosen) if callbacks or logger else None
        earlier_run(chosen)  # to refuse a taken folder before the data are loaded
        require_login(chosen)
        plan = make_plan(chosen)
        with observers.watching(chosen.plain()) if observers else nullcontext():
            (record,) = run([plan], write_run_report if chosen.report else None, observers=observers)
    results = Results(record, Path(record["settings"]["out"]))
    if missing := record["missing"]:
        raise RunError(
            f"{len(missing)} of {len(missing) + len(record['folds'])} folds did not finish. "
            f"In {missing[0]['name']}, {missing[0]['reason']}",
            results,
        )
    if chosen.data.source == "kaggle_ern" and record["folds"][0]["n_test"]:
        write_submission(results.folder)
    return results


def _observers(callbacks: Any, logger: Any, settings: RunSettings) -> "Observers":
    from qeegnet.fitting.observers import Observers  # imports Lightning

    if not model_for(settings.model).learns_in_epochs:
        raise InputError(f"No Trainer fits model={settings.model.name}, so it takes no callbacks or logger. Drop them.")
    if (settings.jobs or 1) > 1 or settings.executor != "local":
        raise InputError(
            "Callbacks and loggers live in this process, so the folds run here. Drop `jobs` and `executor`."
        )
    return Observers.of(callbacks, logger)


def write_submission(folder: Path) -> None:
    """Each test feedback's probability of being correct, averaged over the run's folds and seeds."""
    from qeegnet.data.sources.kaggle_ern import feedback_id

    probabilities = defaultdict(list)
    for row in read_csv(folder / "predictions.csv"):
        feedback = feedback_id(int(row["subject"]), int(row["session"]), int(row["trial"]))
        probabilities[feedback].append(float(row["p_correct"]))
    rows = ({"IdFeedBack": key, "Prediction": fmean(values)} for key, values in sorted(probabilities.items()))
    write_csv(folder / "submission.csv", rows)
