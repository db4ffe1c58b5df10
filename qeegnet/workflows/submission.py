"""The table that the KaggleERN competition takes."""

from collections import defaultdict
from pathlib import Path
from statistics import fmean

from qeegnet.csv_files import read_csv, write_csv


def write_submission(folder: Path) -> None:
    """Each test feedback's probability of being correct, averaged over the run's folds and seeds."""
    from qeegnet.data.sources.kaggle_ern import feedback_id

    probabilities = defaultdict(list)
    for row in read_csv(folder / "predictions.csv"):
        feedback = feedback_id(int(row["subject"]), int(row["session"]), int(row["trial"]))
        probabilities[feedback].append(float(row["p_correct"]))
    rows = ({"IdFeedBack": key, "Prediction": fmean(values)} for key, values in sorted(probabilities.items()))
    write_csv(folder / "submission.csv", rows)
