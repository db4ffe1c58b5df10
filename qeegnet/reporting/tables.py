"""Tables of text, for the page, the terminal, spreadsheets, Markdown and LaTeX."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qeegnet.atomic import write_text
from qeegnet.csv_files import write_csv
from qeegnet.file_names import safe_name
from qeegnet.reporting.comparison import ComparisonRecord
from qeegnet.reporting.verdicts import metric_name

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
_LATEX |= {"|": r"\textbar{}", "[": "{[}", "*": "{*}", "\n": " "} | {mark: "\\" + mark for mark in "&%$#_{}"}
_WRAPS = re.compile(r"(?<=[-. ])(?=[a-zA-Z])")  # where a page may break a line


class ReportTable(NamedTuple):
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_text: int = 1  # the first columns are text, the others numbers
    divisible: bool = False  # each column can be read with the first alone, so a page may part a wide table

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return (
                "| "
                + " | ".join(re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", cell).replace("\n", " ") for cell in cells)
                + " |\n"
            )

        rule = "|" + "---|" * self.n_text + "---:|" * (len(self.header) - self.n_text) + "\n"
        return line(self.header) + rule + "".join(map(line, self.rows))

    def latex(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return " & ".join("".join(_LATEX.get(mark, mark) for mark in cell) for cell in cells) + " \\\\\n"

        columns = "l" * self.n_text + "r" * (len(self.header) - self.n_text)
        body = f"\\toprule\n{line(self.header)}\\midrule\n{''.join(map(line, self.rows))}\\bottomrule\n"
        return f"% \\usepackage{{booktabs}}\n\\begin{{tabular}}{{{columns}}}\n{body}\\end{{tabular}}\n"

    def in_parts(self, most_letters: int) -> list["ReportTable"]:
        """Tables that share out its columns, so that none is wider than this once wrapped. Each repeats the first."""
        columns = zip(self.header, *self.rows, strict=True)
        widths = [2 + max(len(word) for cell in column for word in _WRAPS.split(cell)) for column in columns]
        parts = [[0]]
        for index in range(1, len(widths)):
            if len(parts[-1]) > 1 and sum(widths[i] for i in parts[-1]) + widths[index] > most_letters:
                parts.append([0])
            parts[-1].append(index)
        return [self.with_columns(kept) for kept in parts]

    def with_columns(self, kept: Sequence[int]) -> "ReportTable":
        header, rows = [self.header[i] for i in kept], [[row[i] for i in kept] for row in self.rows]
        return ReportTable(self.name, header, rows, sum(i < self.n_text for i in kept))

    def as_values(self) -> dict[str, list[Any]]:
        """Its columns, with numbers as numbers and None for their gaps. An interval becomes two columns."""
        columns: dict[str, list[Any]] = {}
        for index, (title, *cells) in enumerate(zip(self.header, *self.rows, strict=True)):
            try:
                numbers = [[float(part) for part in cell.strip("()").split(", ")] if cell else [] for cell in cells]
            except ValueError:
                numbers = []
            width = max(map(len, numbers), default=0)
            if index < self.n_text or width not in (1, 2):
                columns[title] = cells
                continue
            for place, name in enumerate([title] if width == 1 else [f"{title} from", f"{title} to"]):
                columns[name] = [parts[place] if len(parts) == width else None for parts in numbers]
        return columns

    def save(self, folder: Path) -> None:
        name = safe_name(self.name)
        write_csv(folder / f"{name}.csv", (dict(zip(self.header, row, strict=True)) for row in self.rows))
        write_text(folder / f"{name}.md", self.markdown())
        write_text(folder / f"{name}.tex", self.latex())


def number(value: float | None, form: str = "z.3f") -> str:
    return "" if value is None else format(value, form)


def _interval(ends: Sequence[float] | None) -> str:
    return f"({ends[0]:.3f}, {ends[1]:.3f})" if ends else ""


def _without_empty_columns(table: ReportTable) -> ReportTable:
    kept = [i for i in range(len(table.header)) if i < table.n_text or any(row[i] for row in table.rows)]
    return table.with_columns(kept)


def settings_table(name: str, settings: Mapping[str, tuple[str, str]]) -> ReportTable:
    rows = [[meaning, value, setting] for setting, (meaning, value) in settings.items()]
    return ReportTable(name, ["setting", "value", "name"], rows, 3)


def model_table(
    comparison: ComparisonRecord, published: Mapping[str, Mapping[str, float]] | None = None
) -> ReportTable:
    """Means over the folds and, of a cohort, the AUROC that is tested. Published figures get columns of their own."""
    quoted = list(dict.fromkeys(metric for figures in (published or {}).values() for metric in figures))
    metrics = list(dict.fromkeys(["accuracy", "balanced_accuracy", "macro_f1", "auroc", comparison["metric"], *quoted]))

    def mean(summary: Any, metric: str) -> str:
        return number((summary or {}).get(metric, {}).get("mean"))

    header = [
        "model",
        *map(metric_name, metrics),
        "AUROC over all subjects",
        "ensemble accuracy",
        *(f"published {metric_name(m)}" for m in quoted),
        "parameters",
        "seconds per fold",
    ]
    rows = [
        [
            name if model["complete"] else f"{name} (unfinished)",
            *(mean(model["summary"], metric) for metric in metrics),
            number(model["mean"]) if comparison["design"] == "cohort" else "",
            mean(model["ensemble"], "accuracy"),
            *(number((published or {}).get(name, {}).get(metric)) for metric in quoted),
            number(model["n_parameters"], "d"),
            number(model["seconds"] or None, ".1f"),
        ]
        for name, model in comparison["models"].items()
    ]
    return _without_empty_columns(ReportTable("models", header, rows))


def spread_table(comparison: ComparisonRecord) -> ReportTable:
    rows = [
        [
            name,
            *map(number, (model["mean"], model["sd"], model["median"], model["trimmed_mean"])),
            _interval(model["interval"]),
        ]
        for name, model in comparison["models"].items()
    ]
    header = [
        "model",
        f"mean {metric_name(comparison['metric'])}",
        "sample standard deviation",
        "median",
        "trimmed mean",
        "95% interval",
    ]
    return _without_empty_columns(ReportTable("spread", header, rows))


def test_table(comparison: ComparisonRecord) -> ReportTable:
    rows = [
        [
            *(test["a"], test["b"], test["verdict"], test["test"]),
            number(test["difference"]),
            _interval(test["interval"]),
            number(test["detectable"]),
            number(test["d"], "z.2f"),
            number(test["p"], ".3g"),
            number(test["p_adjusted"], ".3g"),
        ]
        for test in comparison["comparisons"]
    ]
    return ReportTable(
        "tests",
        ["model", "against", "verdict", "test", "difference", "95% interval", "detectable", "d", "p", "corrected p"],
        rows,
        4,
    )


def score_table(comparison: ComparisonRecord) -> ReportTable:
    models = comparison["models"]
    units = dict.fromkeys(unit for model in models.values() for unit in model["scores"])
    rows = [[unit, *(number(model["scores"].get(unit)) for model in models.values())] for unit in units]
    return ReportTable(
        "scores", ["fold" if comparison["design"] == "folds" else "subject", *models], rows, divisible=True
    )
