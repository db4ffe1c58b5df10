"""The manual's commands and snippets run, and its table of settings is the code's.

`make docs` runs this file to rewrite that table.
"""

import re
import runpy
import shlex
import signal
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import yaml

from qeegnet.cli.entry import build_parser
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.runs.search.settings import SweepSettings
from qeegnet.runs.settings import RunSettings, compose
from qeegnet.settings.values import flatten
from qeegnet.workflows.reproduce import read_study
from qeegnet.workflows.sweep import read_sweep
from tests.lsl import loopback_only

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SMALL = ["data.simulation.n_trials=12", "recipe.epochs=1", "transfer.pretrain_epochs=1", "jobs=1"]
ON_REAL_DATA = r"data\.path=(eegmmidb|bci_iv_2b|muse_p300|ssvep_exo|eegmat|adhd)"
MARK = "<!-- From here on, `make docs` writes this page from the code. -->\n"


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        yield shlex.split(line.replace("python train.py", "qeegnet train"), comments=True)


def shortened(words):
    if words[0] not in ("train", "prepare", "compare", "sweep", "reproduce") or "comparison/" in " ".join(words):
        return words  # finished runs take no settings
    return words + [word for word in SMALL if "transfer" not in word or "transfer.pretrain=true" in words]


def follow(page, cli, try_console):
    """Do as the page says. `try_console` gets each command that needs more than the checkout."""
    for language, block in blocks(page):
        if name := re.match(r"# (\S+\.(?:py|yaml))\n", block):
            Path(name[1]).write_text(block)
        elif language == "python":
            exec(block, {})
        elif language == "yaml":
            Path("a.yaml").write_text(block)
            assert read_sweep("a.yaml", []) if "space:" in block else compose(["--config", "a.yaml"])
        for program, *words in filter(None, commands(block)) if language in ("sh", "console") else ():
            if language == "console":
                if program == "qeegnet":
                    try_console(words)
            elif program == "python":
                runpy.run_path(str(ROOT / words[0]), run_name="__main__")
            else:
                assert program == "qeegnet"
                outcome = cli(*shortened(words))
                assert outcome.status == 0, (words, outcome.err)


def check_settings(cli, words):
    options, rest = build_parser().parse_known_args(words)
    if options.command == "live":
        outcome = cli(*words, "--print-config")
        assert outcome.status == 0, (words, outcome.err)
        return
    if options.command in ("info", "report") or "/" in getattr(options, "models", ""):  # of folders that are not there
        return
    parts = read_study(rest.pop(0)).parts if options.command == "reproduce" else ()
    settings = [word for word in rest if word.partition(".")[0] not in ("compare", *parts)]
    for name in getattr(options, "models", "qeegnet").split(","):
        assert compose([*settings, f"model={name}"])


@pytest.fixture
def without_umap(monkeypatch):
    """It compiles for half a minute."""
    monkeypatch.setattr("qeegnet.reporting.model_figures.find_spec", lambda name: None)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_a_pages_commands_and_snippets_run_in_order(page, cli, without_umap):
    follow(page, cli, partial(check_settings, cli))


def pages_with(pattern):
    pages = [
        page
        for page in PAGES
        if any(language == "console" and re.search(pattern, block) for language, block in blocks(page))
    ]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


@pytest.mark.slow
@pages_with(ON_REAL_DATA)
def test_a_pages_commands_run_on_real_recordings(page, cli, real_data, without_umap):
    outcomes = []

    def run(words):
        if any(re.fullmatch(ON_REAL_DATA, word) for word in words):
            outcomes.append(cli(*shortened(words)))
            assert outcomes[-1].status == 0, (words, outcomes[-1].err)

    for folder in real_data.iterdir():
        Path(folder.name).symlink_to(folder)
    follow(page, cli, run)
    assert outcomes


@pytest.mark.slow
def test_the_page_of_a_paper_runs_on_real_recordings(cli, real_data, without_umap):
    def run(words):
        outcome = cli(*words, *["recipe.epochs=1"] * ("--config" in words))
        assert outcome.status == 0, (words, outcome.err)

    Path("eegmmidb").symlink_to(real_data / "eegmmidb")
    follow(ROOT / "docs/paper.md", cli, run)
    assert "schalk2004" not in Path("paper/tuned/references.bib").read_text()  # files do not say whose they are
    assert "drew 4 sets" in Path("paper/tuned/methods.md").read_text()


@pytest.mark.slow
@pages_with("--replay")
def test_a_pages_replay_predicts(page, cli, without_umap):
    replays = []
    follow(page, cli, lambda words: replays.append(words) if "--replay" in words else None)
    with loopback_only() as start:
        if start is None:
            pytest.skip("LSL needs a network namespace of its own")
        (words,) = replays
        process = start("-m", "qeegnet", *words, "--output", "replayed.csv")
        while not Path("replayed.csv").exists() or Path("replayed.csv").read_text().count("\n") < 3:
            assert process.poll() is None
            time.sleep(0.5)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda script: script.stem)
def test_an_example_runs(script, capsys, monkeypatch, request):
    if script.stem == "clean_with_ica":
        monkeypatch.setattr(sys, "argv", [str(script), str(request.getfixturevalue("real_data") / "eegmmidb")])
        return np.testing.assert_array_less(abs(runpy.run_path(str(script), run_name="__main__")["difference"]), 1e-5)
    monkeypatch.setattr(sys, "argv", [str(script), *SMALL[:2]])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8").lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def spelt(value):
    text = yaml.safe_dump([value], default_flow_style=True, width=1000).strip()[1:-1]
    return f"`{text.replace('null', 'none')}`"


def settings_page():
    """A default is what a run with no settings uses, after its presets."""
    plain_run = flatten(compose().plain(), RunSettings)
    fields = sorted(RunSettings.dotted_fields(), key=lambda pair: "." not in pair[0])
    lines, group = [], None
    for name, field in [*fields, *CompareSettings.dotted_fields("compare."), *SweepSettings.dotted_fields("sweep.")]:
        if (own := name.partition(".")[0] if "." in name else "The run") != group:
            group = own
            lines += ["", f"### {group}", "", "| setting | default | meaning |", "|---|---|---|"]
        default = "required" if field.is_required() else spelt(plain_run.get(name, field.default))
        if group == "data" and default != spelt(field.default):
            default += f"; {spelt(field.default)} for your files"
        lines.append(f"| `{name}` | {default} | {field.description} |")
    return (ROOT / "docs/settings.md").read_text("utf-8").partition(MARK)[0] + MARK + "\n".join(lines) + "\n"


def test_the_table_of_settings_is_the_codes():
    assert (ROOT / "docs/settings.md").read_text("utf-8") == settings_page(), "run `make docs`"


if __name__ == "__main__":
    (ROOT / "docs/settings.md").write_text(settings_page(), "utf-8")


@pytest.mark.slow
def test_the_notebook_runs():
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(Path(__file__).parents[1] / "examples/quickstart.ipynb", 4)
    NotebookClient(notebook, timeout=300).execute()
    shown = [output["data"] for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output]
    assert any("qeegnet-no_circuit" in data.get("text/html", "") for data in shown)
