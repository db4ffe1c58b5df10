"""A run folder, read as scores per subject or per fold."""

import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qeegnet.csv_files import read_csv
from qeegnet.data.ids import natural_order
from qeegnet.errors import listing
from qeegnet.models.contract import Model
from qeegnet.models.settings import model_for
from qeegnet.runs.results import FoldResult, RunRecord, Summary, read_results, summarise
from qeegnet.runs.settings import RunSettings
from qeegnet.training.metrics import score


@dataclass
class Run:
    name: str
    folder: Path
    results: RunRecord
    guessing: bool = False  # it stands for the majority class on the folder's folds

    @classmethod
    def read(cls, folder: Path, name: str | None = None) -> "Run":
        results = read_results(folder)
        return cls(name or RunSettings.parse(results["settings"]).model.name, folder, results)

    def majority(self) -> "Run":
        """The same folds, as always answering each one's majority class scores on them."""
        results = copy.deepcopy(self.results)
        results["n_parameters"] = results["ensemble"] = None
        for fold in results["folds"]:
            fold["test"], fold["seconds"] = fold["majority"], 0
        return Run("majority", self.folder, results, guessing=True)

    @cached_property
    def settings(self) -> RunSettings:
        return RunSettings.parse(self.results["settings"])

    @cached_property
    def model(self) -> Model:
        return model_for(self.settings.model)

    @property
    def classes(self) -> list[str]:
        return self.results["classes"]

    @property
    def is_baseline(self) -> bool:
        return self.guessing or self.model.is_baseline

    @property
    def summary(self) -> Summary:
        return summarise(self.results["folds"], "test")

    @property
    def test_to_train(self) -> float:
        """The mean ratio of the folds' sizes."""
        folds = self.results["folds"]
        return float(np.mean([fold["n_test"] / max(fold["n_train"] + fold["n_val"], 1) for fold in folds]))

    def fold_file(self, fold: FoldResult, name: str) -> Path:
        return (self.folder / fold["checkpoint"]).with_name(name)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """The labelled test cases of the finished folds: fold, seed, subject, target, and the probabilities
        as columns 0, 1, ...
        """
        tables = [pd.DataFrame(columns=["fold", "seed", "subject", "target", *range(len(self.classes))])]
        for fold in (fold for fold in self.results["folds"] if fold["n_test"]):
            rows = [row for row in read_csv(self.fold_file(fold, "predictions.csv")) if row.get("label")]
            values = np.array([[row[f"p_{name}"] for name in self.classes] for row in rows], float).reshape(
                -1, len(self.classes)
            )
            if self.guessing:
                values[:] = np.eye(len(self.classes))[self.classes.index(fold["majority_class"])]
            ids: dict[str, Any] = {
                "subject": [row["subject"] for row in rows],
                "target": [self.classes.index(row["label"]) for row in rows],
            }
            tables.append(pd.DataFrame(values).assign(fold=fold["name"], seed=fold["seed"], **ids))
        return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)

    def probabilities(self, table: pd.DataFrame | None = None) -> np.ndarray:
        return (self.predictions if table is None else table)[list(range(len(self.classes)))].to_numpy(float)

    @cached_property
    def design(self) -> str:
        """What can be paired: "subjects", overlapping "folds", or the cases of a two-class "cohort"."""
        split = self.settings.split
        if self.settings.data.unit == "subject":
            return "cohort" if len(self.classes) == 2 else "subjects"
        overlapping = split.kind == "kfold" or (split.kind == "holdout" and split.repeats > 1)
        return "folds" if overlapping and split.by != "subject" else "subjects"

    def scores(self, metric: str) -> pd.Series:
        """Per subject or fold, as the design has it, with the seeds averaged.

        For a cohort: each subject's mean probability.
        """
        if metric not in self._scores:
            self._scores[metric] = self._compute(metric)
        return self._scores[metric]

    @cached_property
    def _scores(self) -> dict[str, pd.Series]:
        return {}

    def _compute(self, metric: str) -> pd.Series:
        table = self.predictions
        if self.design == "cohort":
            found = table.groupby("subject")[1].mean()
        elif self.design == "folds":
            folds = pd.DataFrame(
                [(fold["name"], fold["test"].get(metric)) for fold in self.results["folds"]], columns=["name", "score"]
            )
            found = folds.astype({"score": float}).groupby("name")["score"].mean()
        else:
            each = [
                (key[0], score(self.probabilities(rows), rows["target"].to_numpy(int))[metric])
                for key, rows in table.groupby(["subject", "seed"])
            ]
            found = (
                pd.DataFrame(each, columns=["name", "score"]).astype({"score": float}).groupby("name")["score"].mean()
            )
        return found.loc[natural_order(found.index)].dropna()

    def positive(self) -> pd.Series:
        """For a cohort, whether each subject is of the second class."""
        return self.predictions.groupby("subject")["target"].first() == 1

    def warnings(self) -> list[str]:
        found = []
        if missing := self.results["missing"]:
            names = listing((f"{fold['name']} (seed {fold['seed']})" for fold in missing), 40)
            reason = next((f" In {fold['name']}, {fold['reason']}" for fold in missing if fold["reason"]), "")
            found.append(f"{self.name} is unfinished. Missing folds: {names}.{reason}")
        if len(self.predictions) and not self.is_baseline:
            table = self.predictions.assign(predicted=self.probabilities().argmax(1))
            shares = table["predicted"].value_counts(normalize=True)
            sizeable = [
                rows["predicted"]
                for _, rows in table.groupby(["fold", "seed"])
                if len(rows) >= 20 and rows["target"].nunique() > 1
            ]
            n_stuck = sum(predicted.value_counts(normalize=True).max() >= 0.95 for predicted in sizeable)
            if shares.max() >= 0.95:
                found.append(
                    f'{self.name} predicts nearly one class: "{self.classes[shares.index[0]]}" for '
                    f"{shares.max():.0%} of the test cases."
                )
            elif n_stuck:
                found.append(f"{self.name} predicts nearly one class in {n_stuck} of {len(sizeable)} folds.")
        return found
