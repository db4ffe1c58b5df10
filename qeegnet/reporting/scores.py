"""A run folder, read as a table of test predictions."""

import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qeegnet.csv_files import read_csv
from qeegnet.data.ids import natural_order
from qeegnet.data.splitting.confounds import marked
from qeegnet.data.splitting.kinship import Kinship, join
from qeegnet.data.trials import RECORDING, group_ids
from qeegnet.errors import counted, listing
from qeegnet.models.circuits import Census
from qeegnet.models.contract import Model
from qeegnet.models.settings import model_for
from qeegnet.reporting.names import fold_name
from qeegnet.runs.results import current_results, summarise, with_pooled
from qeegnet.runs.settings import RunSettings
from qeegnet.stored.results import FoldResult, RunRecord, Summary, read_predictions, version_warnings
from qeegnet.training.metrics import pooled_scores

_PLACES = ("subject", "session", "file", "trial")


class Columns(NamedTuple):
    """A run's test predictions as arrays."""

    probabilities: np.ndarray
    targets: np.ndarray
    people: np.ndarray


@dataclass
class Run:
    name: str
    folder: Path
    results: RunRecord
    guessing: bool = False  # it stands for the majority class on the folder's folds

    @classmethod
    def read(cls, folder: Path, name: str | None = None) -> "Run":
        results = current_results(folder)
        return cls(name or RunSettings.parse(results["settings"]).model.name, folder, results)

    def majority(self) -> "Run":
        """The same folds, as always answering each one's majority class scores on them."""
        results = copy.deepcopy(self.results)
        results["n_parameters"] = results["ensemble"] = results["shuffled_aurocs"] = None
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
    def census(self) -> Census | None:
        return self.results.get("circuits")

    @property
    def classes(self) -> list[str]:
        return self.results["classes"]

    @property
    def is_baseline(self) -> bool:
        return self.guessing or self.model.is_baseline

    @property
    def is_cohort(self) -> bool:
        """Whether each subject has a single label."""
        return self.results["data"]["one_label_per_subject"]

    @property
    def test_leak(self) -> str | None:
        """Why its test scores are inflated, if they are."""
        return self.results["leaks"].get("test")

    @property
    def is_within_subject(self) -> bool:
        return self.settings.split.kind == "within_subject"

    @property
    def learns_from_other_subjects(self) -> bool:
        return self.settings.split.kind == "loso" or self.settings.transfer.pretrain

    @property
    def folds_share_their_luck(self) -> bool:
        """Whether folds that should each have had random numbers of their own began from the same weights."""
        unseeded = {fold["name"] for fold in self.results["folds"] if fold["fit_seed"] == fold["seed"]}
        return self.settings.seeds_each_fold and len(unseeded) > 1

    @cached_property
    def shuffled_aurocs(self) -> np.ndarray:
        """Of a cohort that was refitted on shuffled labels; empty if that would have taken too long."""
        return np.array(self.results["shuffled_aurocs"] or [])

    @cached_property
    def summary(self) -> Summary:
        tests = [
            (int(rows["seed"].iloc[0]), self.probabilities(rows), rows["target"].to_numpy(int))
            for _, rows in self.predictions.groupby(["fold", "seed"])
        ]
        return with_pooled(summarise(self.results["folds"], "test"), pooled_scores(tests))

    @property
    def test_to_train(self) -> float:
        """The mean ratio of the folds' sizes."""
        folds = self.results["folds"]
        n_learnt = [max(fold["n_train"] + fold["n_val"] + fold["n_pretrain"], 1) for fold in folds]
        return float(np.mean([fold["n_test"] / n for fold, n in zip(folds, n_learnt, strict=True)]))

    def fold_file(self, fold: FoldResult, name: str) -> Path:
        return (self.folder / fold["checkpoint"]).with_name(name)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """The labelled test cases of the finished folds: where each lies, its `target`, and its probabilities as
        the columns 0, 1, ...
        """
        tables = [self._fold_predictions(fold) for fold in self.results["folds"] if fold["n_test"]]
        if tables := [table for table in tables if len(table)]:
            return pd.concat(tables, ignore_index=True)
        return pd.DataFrame(columns=["fold", "seed", "subject", "target", *range(len(self.classes))])

    def _fold_predictions(self, fold: FoldResult) -> pd.DataFrame:
        rows = [row for row in self.read_rows(fold) if row.get("label")]
        values = np.array([[row[f"p_{name}"] for name in self.classes] for row in rows], float)
        values = values.reshape(-1, len(self.classes))
        if self.guessing:
            values[:] = np.eye(len(self.classes))[self.classes.index(fold["majority_class"])]
        columns: dict[str, Any] = {name: [row.get(name, "") for row in rows] for name in _PLACES}
        columns["onset"] = [float(row.get("onset") or "nan") for row in rows]
        columns["target"] = targets = np.array([self.classes.index(row["label"]) for row in rows], int)
        # Stored trials in a row with one label may share samples, and so count as one. So do windows, where the table
        # does not say which belong together.
        may_share = self.results["data"]["stored_trials_overlap"] or (
            self.settings.data.window and self.results["audited"] < 2
        )
        changes = np.diff(targets, prepend=-1) != 0
        columns["cue"] = np.cumsum(changes) if may_share else [int(row.get("trial") or 0) for row in rows]
        if rows and "block" in rows[0]:
            columns["block"] = [int(row["block"]) for row in rows]
        return pd.DataFrame(values).assign(fold=fold["name"], seed=fold["seed"], **columns)

    @cached_property
    def columns(self) -> Columns:
        """Where the file predicts the label, each of a person's files counts as a person, if all have every class.

        So does each of their folds under `within_subject`, since two models' probabilities make no one ranking.
        """
        table, folds = self.predictions, ["fold"] * self.is_within_subject
        people = table.groupby(["subject", *folds], sort=False).ngroup().to_numpy()
        if "the file" in marked(self.results["data"]["confounds"]):
            files = table.groupby(["subject", "session", "file", *folds], sort=False)
            is_mixed = files["target"].transform("nunique") == table["target"].nunique()
            people = np.where(is_mixed.groupby(people).transform("all"), people.max() + 1 + files.ngroup(), people)
        return Columns(self.probabilities(), table["target"].to_numpy(int), people)

    @cached_property
    def trial_ids(self) -> np.ndarray:
        """For each row of `predictions`, a number that is the same for a trial in all folds and seeds."""
        return self.predictions.groupby(list(_PLACES), sort=False).ngroup().to_numpy()

    def has_the_trials_of(self, other: "Run") -> bool:
        """Whether their predictions are of the same trials, row by row."""
        return np.array_equal(self.trial_ids, other.trial_ids) and np.array_equal(self.columns[1], other.columns[1])

    @cached_property
    def blocks(self) -> np.ndarray:
        """For each row of `predictions`, the number of the independent block of trials that it lies in."""
        rows, data = self.predictions, self.results["data"]
        table = {name: rows[name].to_numpy(str) for name in ("subject", "session", "file")}
        table |= {"run": table["session"], "onset": rows["onset"].to_numpy(float), "cue": rows["cue"].to_numpy(int)}
        groups = group_ids(table, "file", "cue")
        if "block" in rows:
            groups = join(groups, rows["block"].to_numpy(int))
        if self.results["audited"] < 2:  # only the test trials are known, and may show more kinship than there was
            groups = Kinship.of(table | {"label": rows["target"].to_numpy(int).astype(str)}).groups
        kinship = Kinship.in_time(groups, group_ids(table, *RECORDING), table["onset"], data["n_times"] / data["sfreq"])
        return kinship.units(np.arange(len(rows)))

    @cached_property
    def windows(self) -> pd.DataFrame:
        """The labelled test windows: each one's subject, `time` after its cue, label and prediction."""
        columns, rows = ["subject", "time", "label", "prediction"], []
        for fold in self.results["folds"] if self.settings.data.window and not self.is_cohort else ():
            path = self.fold_file(fold, "windows.csv" if self.settings.data.unit == "cue" else "predictions.csv")
            rows += [row for row in read_csv(path) if row.get("time") and row.get("label")] if path.exists() else []
        return pd.DataFrame(rows, columns=columns).astype({"time": float})

    @property
    def decision_seconds(self) -> float:
        """What one decision takes: from its cue, or an earlier start, to the last sample that it sees."""
        data, length = self.settings.data, self.results["data"]["n_times"] / self.results["data"]["sfreq"]
        if data.unit == "cue" and len(self.windows):
            return float(self.windows["time"].max() - min(self.windows["time"].min(), 0)) + length
        return length + (0 if data.window else max(data.tmin or 0, 0))

    def read_rows(self, fold: FoldResult) -> list[dict[str, Any]]:
        return read_predictions((self.folder / fold["checkpoint"]).parent, fold)

    def by_subject(self) -> pd.DataFrame:
        """For a cohort: each subject's `target`, and their mean probabilities over trials, folds and seeds."""
        table = self.predictions.groupby("subject")[["target", *range(len(self.classes))]].mean()
        return table.loc[natural_order(table.index)]

    def probabilities(self, table: pd.DataFrame | None = None) -> np.ndarray:
        return (self.predictions if table is None else table)[list(range(len(self.classes)))].to_numpy(float)

    def warnings(self) -> list[str]:
        found = [f"{self.name}: {self.test_leak}"] if self.test_leak else []
        found += [f"{self.name}: {text}" for kind, text in self.results["leaks"].items() if kind != "test"]
        found += [f"{self.name}: {text}" for text in version_warnings(self.results)]
        if unstored := next((fold["unstored"] for fold in self.results["folds"] if "unstored" in fold), None):
            found.append(f"{self.name}: Its scores hold, but its checkpoints cannot be loaded again: {unstored}")
        if n_failed := sum(fold["tuned"]["n_failed"] for fold in self.results["folds"] if "tuned" in fold):
            found.append(
                f"{self.name}: {counted(n_failed, 'trial')} of its searches failed. See search/trials.csv in its folds."
            )
        if missing := self.results["missing"]:
            names = listing((f"{fold_name(fold['name'])} (seed {fold['seed']})" for fold in missing), 40)
            reason = next(
                (f" In {fold_name(fold['name'])}, {fold['reason']}" for fold in missing if fold["reason"]), ""
            )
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
                    f"{shares.max():.0%} of its test predictions."
                )
            elif n_stuck:
                found.append(f"{self.name} predicts nearly one class in {n_stuck} of {len(sizeable)} folds.")
        return found
