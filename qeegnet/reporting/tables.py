"""Tables of text, for the page, the terminal, spreadsheets, Markdown and LaTeX."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from qeegnet.atomic import write_text
from qeegnet.csv_files import write_csv
from qeegnet.file_names import safe_name
from qeegnet.reporting.comparison import ComparisonRecord
from qeegnet.reporting.names import short_names
from qeegnet.reporting.verdicts import metric_name
from qeegnet.settings.values import value_text

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
_LATEX |= {"|": r"\textbar{}", "[": "{[}", "*": "{*}", "\n": " "} | {mark: "\\" + mark for mark in "&%$#_{}"}
_LATEX |= {"µ": r"$\mu$", "±": r"$\pm$", "\u00d7": r"$\times$", "\u2212": "$-$", "\u2013": "--", "°": r"$^\circ$"}
_LATEX |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "ł": r"\l{}", "Ł": r"\L{}"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_LATEX_START = r"""% \usepackage{booktabs,graphicx}  With graphicx, a table that is too wide shrinks to fit.
\providecommand{\resizebox}[3]{#3}%
\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%
"""
_WRAPS = re.compile(r"(?<=[-. ])(?=[a-zA-Z])")  # where a page may break a line


class ReportTable(NamedTuple):
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_text: int = 1  # the first columns are text, the others numbers
    divisible: bool = False  # each column can be read with the first alone, so a page may part a wide table
    metric: str = ""  # of all its numbers, where the header does not say
    n_totals: int = 0  # its last rows, which sum up the others

    @property
    def title(self) -> str:
        return self.metric[:1].upper() + self.metric[1:]

    def markdown(self) -> str:
        def line(cells: Sequence[str]) -> str:
            return f"| {' | '.join(map(as_markdown, cells))} |\n"

        rule = "|" + "---|" * self.n_text + "---:|" * (len(self.header) - self.n_text) + "\n"
        title = f"{self.title}\n\n" if self.metric else ""
        return title + line(self.header) + rule + "".join(map(line, self.rows))

    def latex(self) -> str:
        """For pdflatex, or any other engine. A column of long texts wraps."""

        def lines(rows: Sequence[Sequence[str]]) -> str:
            return "".join(" & ".join(map(_as_latex, cells)) + " \\\\\n" for cells in rows)

        is_long = [max(map(len, column)) > 40 for column in zip(self.header, *self.rows, strict=True)][: self.n_text]
        columns = "".join(f"p{{{0.6 / sum(is_long):.2f}\\linewidth}}" if long else "l" for long in is_long)
        columns += "r" * (n_numbers := len(self.header) - self.n_text)
        head, n_rows = lines([self.header]), len(self.rows) - self.n_totals
        if self.metric:
            head = f"{'& ' * self.n_text}\\multicolumn{{{n_numbers}}}{{c}}{{{_as_latex(self.title)}}} \\\\\n{head}"
        parts = filter(None, [head, lines(self.rows[:n_rows]), lines(self.rows[n_rows:])])
        body = "\\toprule\n" + "\\midrule\n".join(parts) + "\\bottomrule\n"
        table = f"\\begin{{tabular}}{{{columns}}}\n{body}\\end{{tabular}}"
        return f"{_LATEX_START}{table}}}\n"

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
        return self._replace(header=header, rows=rows, n_text=sum(i < self.n_text for i in kept))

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
        metric = {"metric": self.metric} if self.metric else {}
        write_csv(folder / f"{name}.csv", (dict(zip(self.header, row, strict=True)) | metric for row in self.rows))
        write_text(folder / f"{name}.md", self.markdown())
        write_text(folder / f"{name}.tex", self.latex())


def as_markdown(text: str) -> str:
    """An underscore within a word marks nothing, and stays as it is."""
    return re.sub(r"([\\`*\[\]<>|&$~!@]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text).replace("\n", " ")


def _as_latex(text: str) -> str:
    """pdflatex knows the Latin letters. Any other is spelt by its number, as the CSV and Markdown keep it."""

    def spelt(mark: str) -> str:
        bare = unicodedata.normalize("NFKD", mark)
        if mark in _LATEX or (mark.isprintable() and ord(mark) < 256 and bare[0].isascii()):
            return _LATEX.get(mark, mark)
        if unicodedata.name(mark, "").startswith("GREEK SMALL LETTER ") and "\u03b1" <= mark <= "\u03c9":
            letter = unicodedata.name(mark).split()[-1].lower().replace("lamda", "lambda")
            return "$o$" if letter == "omicron" else f"$\\{letter}$"
        if len(bare) == 2 and bare[0].isascii() and bare[1] in _ACCENTS:
            return f"\\{_ACCENTS[bare[1]]}{{{bare[0]}}}"
        return f"{{[}}U+{ord(mark):04X}]\\allowbreak{{}}"

    return "".join(map(spelt, text))


def number(value: float | None, form: str = "z.3f") -> str:
    return "" if value is None else format(value, form)


def _p(p: float | None) -> str:
    return number(p, ".1e" if p and p < 1e-3 else ".3f")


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

    cells = {name: cell["values"] for name, cell in comparison["grid"].items()}
    varied = list(dict.fromkeys(setting for values in cells.values() for setting in values))

    def mean(summary: Any, metric: str) -> str:
        return number((summary or {}).get(metric, {}).get("mean"))

    header = [
        "model",
        *short_names(varied),
        *map(metric_name, metrics),
        "AUROC over all subjects",
        "ensemble accuracy",
        *(f"published {metric_name(m)}" for m in quoted),
        "bits per minute",
        "parameters",
        "seconds per fold",
    ]
    rows = [
        [
            name if model["complete"] else f"{name} (unfinished)",
            *(value_text(cells.get(name, {}).get(setting, "")) for setting in varied),
            *(mean(model["summary"], metric) for metric in metrics),
            number(model["mean"]) if comparison["design"] == "cohort" else "",
            mean(model["ensemble"], "accuracy"),
            *(number((published or {}).get(name, {}).get(metric)) for metric in quoted),
            number(model.get("bits_per_minute"), ".1f"),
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
            _p(test["p"]),
            _p(test["p_adjusted"]),
        ]
        for test in comparison["comparisons"]
    ]
    return ReportTable(
        "tests",
        ["model", "against", "verdict", "test", "difference", "95% interval", "detectable", "d", "p", "corrected p"],
        rows,
        4,
        metric=_tested_metric(comparison),
    )


def _tested_metric(comparison: ComparisonRecord) -> str:
    others = {test["metric"] for test in comparison["comparisons"]} - {comparison["metric"]}
    return metric_name(comparison["metric"]) + "".join(f"; against guessing, {metric_name(name)}" for name in others)


def score_table(comparison: ComparisonRecord) -> ReportTable:
    models = comparison["models"]
    units = dict.fromkeys(unit for model in models.values() for unit in model["scores"])
    rows = [[unit, *(number(model["scores"].get(unit)) for model in models.values())] for unit in units]
    columns = [list(model["scores"].values()) for model in models.values()]
    totals = [
        [title, *(number(function(scores) if len(scores) > 1 else None) for scores in columns)]
        for title, function in (("mean", fmean), ("SD", stdev))
        if len(rows) > 1
    ]
    header = ["fold" if comparison["design"] == "folds" else "subject", *models]
    return ReportTable("scores", header, rows + totals, 1, True, metric_name(comparison["metric"]), len(totals))
