"""`--vary`, and what goes into a paper."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qeegnet
from qeegnet.reporting import grid_figures, pattern_figures
from qeegnet.reporting.scores import Run
from qeegnet.reporting.tables import ReportTable
from qeegnet.workflows.arms import choose_settings, read_comparison
from qeegnet.workflows.report import comparison_page
from tests.recordings import files, noise, write_npz

QUICK = ["data.simulation.n_subjects=3", "data.simulation.n_trials=12", "split=loso", "report=false", "jobs=1"]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    vary = {"model.c": [0.01, 1, 100], "model.components": [2, 4]}
    found = qeegnet.compare(["tangent_lr", "csp_lda"], *QUICK, vary=vary, out=tmp_path_factory.mktemp("grid"))
    return found, comparison_page(found.folder, found)


def test_the_frame_has_a_column_for_each_varied_setting(grid):
    frame = grid[0].to_frame()
    assert frame.loc["tangent_lr_100_2", ["model.c", "model.components"]].tolist() == [100, 2]
    assert frame["model.c"].isna().sum() == 3 and len(frame) == 9  # LDA has no C


def test_a_cell_is_the_run_of_its_settings(grid):
    alone = qeegnet.train(*QUICK, "model=tangent_lr", "model.c=100", "model.components=2")
    assert alone["summary"] == grid[0]["models"]["tangent_lr_100_2"]["summary"]


def test_one_setting_gets_a_numeric_axis_and_two_a_heat_map(grid):
    models = grid[0]["models"]
    x, y = grid_figures.curves(grid[0]).axes[0].lines[0].get_data()
    assert list(x) == [2, 4] and list(y) == [models[f"csp_lda_{n}"]["mean"] for n in (2, 4)]
    drawn = grid_figures.heat_maps(grid[0]).axes[0].collections[0].get_array()
    assert drawn.shape == (3, 2) and drawn[2, 0] == models["tangent_lr_100_2"]["mean"]


def test_lists_can_be_varied_from_the_command_line():
    arms, shared, _ = read_comparison(["csp_lda"], [], {}, ["data.band=[4,38],[8,30]"])
    assert choose_settings(arms, shared, False).settings["csp_lda_8-30"].data.band == (8, 30)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("seeds=0,1", "must share"),
        ("recipe.lr=0.1,0.2", "no effect"),
        ("model.c", "its values"),
        ("model.c=1,1", "twice"),
    ],
)
def test_a_grid_that_cannot_run_is_refused(refused, vary, cause):
    assert cause in refused("compare", "--models", "tangent_lr", "--vary", vary)


def test_a_setting_cannot_be_both_varied_and_tuned(refused):
    assert "both varied and" in refused(
        "compare", "--models", "tangent_lr", "--vary", "model.c=1,2", "tune.space.model.c=[3]"
    )


def test_the_table_of_scores_names_its_metric_and_ends_with_mean_and_deviation(grid):
    table = pd.read_csv(grid[0].folder / "tables/scores.csv", index_col="subject")
    scores = pd.Series(grid[0]["models"]["csp_lda_2"]["scores"])
    assert table.loc[["mean", "SD"], "csp_lda_2"].tolist() == pytest.approx([scores.mean(), scores.std()], abs=1e-3)
    assert (
        set(table.metric) == {"balanced accuracy"}
        and "Balanced accuracy" in (grid[0].folder / "tables/scores.tex").read_text()
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_table_compiles_whatever_its_text(grid):
    cells = [
        "[1] a_b & 5% $ # ^ ~ \\ {",
        "*µV ± R² \u03b1 \u03bb Dvořák Müller",
        "左手 Привет \x07 ÿ þ ð ¼",
        "long " * 30,
    ]
    ReportTable("odd", ["text", "n"], [[cell, "-1"] for cell in cells]).save(Path())
    tables = "\n\n".join(path.read_text("utf-8") for path in [Path("odd.tex"), *grid[0].folder.glob("tables/*.tex")])
    Path("all.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs,graphicx}}\\begin{{document}}\n{tables}\\end{{document}}",
        "utf-8",
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", "all.tex"], capture_output=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0 and not re.search(rb"Overfull .hbox .\d{3}", done.stdout), done.stdout[-800:]


def test_each_figure_is_also_a_pdf_with_a_real_font(grid):
    assert "grid_heat_maps" in grid[1].figures
    for name in grid[1].figures:
        content = (grid[0].folder / f"figures/{name}.pdf").read_bytes()
        assert b"/FontFile2" in content and b"/Type3" not in content


def test_the_methods_say_what_ran_and_the_bibliography_holds_just_what_they_cite(grid):
    methods, entries = ((grid[0].folder / name).read_text("utf-8") for name in ("methods.md", "references.bib"))
    for fact in (
        "simulated data",
        "3 subjects",
        "model.c over 0.01, 1, 100",
        "corrected paired t-test",
        "braindecode 1.",
    ):
        assert fact in methods
    assert set(re.findall(r"@(\w+\d{4})", methods)) == set(re.findall(r"@\w+\{(\w+),", entries)) >= {"barachant2012"}
    assert "lawhern2018" not in entries


def test_the_users_own_methods_are_not_replaced(grid):
    from qeegnet.reporting.methods import write_methods

    Path("methods.md").write_text("mine")
    write_methods(Path(), [Run.read(grid[0].folder / name, name) for name in grid[0]["models"]], grid[0])
    assert Path("methods.md").read_text() == "mine"


def test_a_pattern_shows_the_source_and_not_the_channel_that_cancels_noise():
    """Haufe's example: C4 holds only the noise that C3 has too, so any good classifier weighs both."""
    y, shared = np.arange(120) % 2, noise(120, 1, 1, seed=1) * np.hanning(64)
    X = noise(120, 3, 64) / 10 + shared * [[1], [0], [1]]
    X[:, 0] += 30 * y[:, None] * np.hanning(64)
    write_npz(X=X, y=y)
    words = "model=qeegnet_plus", "model.paths.spectral=0", "recipe.epochs=1", "split=kfold", "split.n_folds=2"
    run = Run.read(qeegnet.train(*files("trials.npz", *words, "jobs=1", "data.units=uV")).folder)
    found = pattern_figures.stored_patterns(run)
    source, _, canceller = np.ptp(found["evoked.wave"][1], axis=1)
    assert source > 12 and canceller < source / 4
    assert pattern_figures.activation_patterns(run, "evoked", found).axes
