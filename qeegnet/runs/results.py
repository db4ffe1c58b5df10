"""results.json and predictions.csv, as they are read back."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qeegnet.errors import InputError, first_line

FORMAT = 1
Results = dict[str, Any]


def read_results(folder: Path) -> Results:
    path = folder / "results.json"
    try:
        results = json.loads(path.read_bytes())
        if results["format"] <= FORMAT:
            return results
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} cannot be read as a run's results ({first_line(error)}). Choose another folder."
        ) from None
    raise InputError(
        f"{path} has the newer format {results['format']}, and this qeegnet reads up to {FORMAT}. Upgrade it."
    )


def summarise(folds: Sequence[Mapping[str, Any]], part: str) -> dict[str, dict[str, float | None]]:
    """Each metric's mean and (population) standard deviation over the folds where it is defined."""
    summary: dict[str, dict[str, float | None]] = {}
    for metric in folds[0][part] if folds else ():
        values = [fold[part][metric] for fold in folds if fold[part][metric] is not None]
        summary[metric] = {
            "mean": float(np.mean(values)) if values else None,
            "std": float(np.std(values)) if values else None,
        }
    return summary
