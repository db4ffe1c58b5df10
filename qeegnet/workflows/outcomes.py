"""What the commands return in Python: the dictionaries of their JSON files, which also show as tables."""

import html
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import yaml

from qeegnet.errors import counted
from qeegnet.stored.results import RunRecord, version_warnings

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from qeegnet.inference.decoder import Decoder
    from qeegnet.reporting.comparison import ComparisonRecord


class _Outcome(dict[str, Any]):
    """A command's JSON file as a dictionary, with the `folder` that holds it."""

    def __init__(self, content: Any, folder: Path) -> None:
        super().__init__(content)
        self.folder = folder

    def to_frame(self) -> "pd.DataFrame":
        raise NotImplementedError

    def _table(self) -> "pd.DataFrame":
        """What of `to_frame` fits a screen."""
        return self.to_frame()

    def _remarks(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        table = self._table().to_string(float_format="{:.3f}".format, na_rep="-")
        return "\n".join([f"{type(self).__name__} in {self.folder}", table, *self._remarks()])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))  # IPython would print any dictionary item by item

    def _repr_html_(self) -> str:
        title = f"<p><b>{type(self).__name__}</b> in <code>{html.escape(str(self.folder))}</code></p>"
        table = self._table().to_html(float_format="{:.3f}".format, na_rep="-", border=0)
        return title + table + "".join(f"<p>{html.escape(remark)}</p>" for remark in self._remarks())


yaml.SafeDumper.add_multi_representer(_Outcome, yaml.SafeDumper.represent_dict)  # it takes no subclass by itself


class Results(_Outcome):
    """What `qeegnet.train` returns: the dictionary of results.json.

    Parameters
    ----------
    content : dict
        The content of results.json.
    folder : Path
        Where the command wrote its files.

    Attributes
    ----------
    folder : Path
        The run folder.

    Examples
    --------
    >>> results = qeegnet.train(split="loso")  # doctest: +SKIP
    >>> results["summary"]["accuracy"]["mean"], results.to_frame()["accuracy"].min()  # doctest: +SKIP
    """

    @property
    def record(self) -> RunRecord:
        """Itself, with the type of each key known to an editor."""
        return cast(RunRecord, self)

    def to_frame(self) -> "pd.DataFrame":
        """The results as a table.

        Returns
        -------
        pandas.DataFrame
            A row per fold and seed: its sizes, its test metrics, those with `val_` and `majority_`, any settings
            that `tune` chose, and its seconds.
        """
        import pandas as pd

        rows = []
        for fold in self.record["folds"]:
            row: dict[str, Any] = {"fold": fold["name"], "seed": fold["seed"]}
            row |= {"n_train": fold["n_train"], "n_val": fold["n_val"], "n_test": fold["n_test"]}
            for prefix, scores in (("", fold["test"]), ("val_", fold["val"]), ("majority_", fold["majority"])):
                row |= {prefix + name: float("nan") if value is None else value for name, value in scores.items()}
            row |= fold["tuned"]["parameters"] if "tuned" in fold else {}
            rows.append(row | {"seconds": fold["seconds"], "checkpoint": str(self.folder / fold["checkpoint"])})
        return pd.DataFrame(rows, columns=None if rows else ["fold", "seed"])

    def decoder(self, fold: int = 0) -> "Decoder":
        """Load the trained model of one fold. `qeegnet.load(results.folder)` gives the ensemble of all.

        Parameters
        ----------
        fold : int, default 0
            The position of its row in `to_frame`, which has one for each fold and seed.

        Returns
        -------
        Decoder
            Ready to predict. Any parts of your own that its checkpoint names are imported.
        """
        from qeegnet.inference.loading import load

        return load(self.folder / self.record["folds"][fold]["checkpoint"], allow_code=True)

    def _table(self) -> "pd.DataFrame":
        frame = self.to_frame().set_index(["fold", "seed"])
        shown = ["accuracy", "balanced_accuracy", "auroc", "kappa", "majority_accuracy"]
        if "accuracy" not in frame or frame["accuracy"].isna().all():
            shown = [f"val_{name}" for name in shown[:-1]]
        table = frame[[name for name in shown if name in frame]].copy()
        if len(table) > 1:
            of_tests = {name: spread["mean"] for name, spread in self.record["summary"].items() if name in table}
            table.loc[("mean", ""), :] = table.mean().to_dict() | of_tests
        return table if len(table) <= 31 else table.tail(1)

    def _remarks(self) -> list[str]:
        missing = self.record["missing"]
        warnings = [*self.record["leaks"].values(), *version_warnings(self.record)]
        unfinished = [f"{counted(len(missing), 'fold')} did not finish."] if missing else []
        return unfinished + [f"Warning: {warning}" for warning in warnings]


class Comparison(_Outcome):
    """What `qeegnet.compare` returns: the dictionary of comparison.json.

    Parameters
    ----------
    content : dict
        The content of comparison.json.
    folder : Path
        Where the command wrote its files.

    Attributes
    ----------
    folder : Path
        It holds report.html, and a run folder for each model.
    """

    @property
    def record(self) -> "ComparisonRecord":
        """Itself, with the type of each key known to an editor."""
        return cast("ComparisonRecord", self)

    def to_frame(self) -> "pd.DataFrame":
        """The results as a table.

        Returns
        -------
        pandas.DataFrame
            A row per model: each setting that `vary` varied, each test metric's mean over the folds, its parameters,
            and its seconds per fold.
        """
        import pandas as pd

        rows = {
            name: {metric: spread["mean"] for metric, spread in model["summary"].items()}
            | {"n_parameters": model["n_parameters"], "seconds": model["seconds"]}
            for name, model in self.record["models"].items()
        }
        frame = pd.DataFrame.from_dict(rows, orient="index", dtype=float).rename_axis("model")
        varied = pd.DataFrame([cell["values"] for cell in self.get("grid", {}).values()], list(self.get("grid", {})))
        return varied.reindex(frame.index).join(frame.astype({"n_parameters": "Int64"}))

    def _table(self) -> "pd.DataFrame":
        varied = dict.fromkeys(name for cell in self.get("grid", {}).values() for name in cell["values"])
        table = self.to_frame().filter([*varied, "accuracy", "balanced_accuracy", "macro_f1", "auroc", "seconds"])
        if self.record["design"] == "cohort":  # which is what its tests compare
            table["auroc_over_all_subjects"] = [model["mean"] for model in self.record["models"].values()]
        return table

    def _remarks(self) -> list[str]:
        from qeegnet.reporting.comparison import headlines

        return [*headlines(self.record), *(f"Warning: {warning}" for warning in self.record["warnings"])]


class Study(_Outcome):
    """What `qeegnet.reproduce` returns: a `Comparison` for each part of the study, by the part's name.

    Parameters
    ----------
    content : dict
        Each part's `Comparison`, by its name.
    folder : Path
        Where the command wrote its files.

    Attributes
    ----------
    folder : Path
        It holds report.html, and a comparison's folder for each part.
    """

    def to_frame(self) -> "pd.DataFrame":
        """The results as a table.

        Returns
        -------
        pandas.DataFrame
            A row per part and model, with the columns of `Comparison.to_frame`.
        """
        import pandas as pd

        return pd.concat({name: part.to_frame() for name, part in self.items()}, names=["part"])

    def _table(self) -> "pd.DataFrame":
        return self.to_frame().filter(["accuracy", "balanced_accuracy", "macro_f1", "auroc", "seconds"])


class Sweep(_Outcome):
    """What `qeegnet.sweep` returns: the dictionary of sweep.json, whose "best" is the best trial.

    Parameters
    ----------
    content : dict
        The content of sweep.json.
    folder : Path
        Where the command wrote its files.

    Attributes
    ----------
    folder : Path
        It holds report.html, and best.yaml, which `train("--config", sweep.folder / "best.yaml")` trains and tests.
    """

    def to_frame(self) -> "pd.DataFrame":
        """The results as a table.

        Returns
        -------
        pandas.DataFrame
            A row per trial: its state, its validation score as `value`, the settings that it tried, and its seconds.
        """
        import pandas as pd

        rows = [
            {"trial": trial["number"], "state": trial["state"], "value": trial["value"]}
            | trial["parameters"]
            | {"seconds": trial["seconds"]}
            for trial in self["trials"]
        ]
        return pd.DataFrame(rows, columns=None if rows else ["trial", "value"]).set_index("trial")

    def _table(self) -> "pd.DataFrame":
        return self.to_frame().sort_values("value", ascending=False).head(10)

    def _remarks(self) -> list[str]:
        from qeegnet.reporting.sweep_page import sweep_notes

        return sweep_notes(self)


class Report(os.PathLike[str]):
    """What `qeegnet.report` returns: the path of report.html, which a notebook shows in place.

    Parameters
    ----------
    path : Path
        Of report.html.
    figures : dict, optional
        Its figures.

    Attributes
    ----------
    path : Path
        The same. `open(report)` and `Path(report)` work too.
    figures : dict
        Each matplotlib figure, by its name under figures/, to restyle and save.
    """

    def __init__(self, path: Path, figures: "dict[str, Figure] | None" = None) -> None:
        self.path, self.figures = path, figures or {}

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Report({str(self.path)!r})"

    def _repr_html_(self) -> str:
        page = html.escape(self.path.read_text("utf-8"))
        return f'<iframe srcdoc="{page}" sandbox style="width: 100%; height: 700px; border: 0"></iframe>'
