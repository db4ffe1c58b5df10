import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import grimp
import pytest
from packaging.version import Version

from tests.recordings import TINY

ROOT = Path(__file__).parents[1]


def python(*words, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, words)], env=os.environ | environment, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done


def test_folders_import_only_from_those_below(monkeypatch):
    monkeypatch.chdir(ROOT)  # in a process of its own, as the linter switches off all other loggers
    printed = python("-c", "from importlinter.cli import lint_imports; lint_imports(no_cache=True)").stdout
    assert "4 kept, 0 broken" in printed, printed


def test_no_modules_import_each_other_even_inside_functions():
    graph = grimp.build_graph("qeegnet", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    imports["qeegnet"] = set()  # it names the public classes for editors, and holds the version that they read
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 150


SOURCES = {
    path.relative_to(ROOT / "qeegnet").as_posix(): path.read_text("utf-8") for path in ROOT.glob("qeegnet/**/*.py")
}
KINDS = {"NetworkModel", "PipelineModel", "NetworkFitter", "PipelineFitter"}


def asks_for_a_kind(source):
    """Whether it names a kind of model, looks at what tells kinds apart, or asks about a recipe that it never uses."""
    nodes = list(ast.walk(ast.parse(source)))
    names = {getattr(node, "id", None) or getattr(node, "name", None) for node in nodes}
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    asked = {
        node.args[0].value
        for node in nodes
        if isinstance(node, ast.Call)
        and node.args
        and isinstance(node.args[0], ast.Constant)
        and isinstance(node.func, ast.Attribute)
    }
    return bool(
        KINDS & (names | attributes) or "classifier" in attributes or ("recipe" in asked and "recipe" not in attributes)
    )


@pytest.mark.parametrize(
    ("source", "asks"),
    [
        ("isinstance(model, NetworkModel)", True),
        ("from qeegnet.fitting.pipeline import PipelineFitter", True),
        ("settings.model.classifier is None", True),
        ("device = 'cuda' if model.reads('recipe') else 'cpu'", True),
        ("text = settings.recipe.plain() if model.reads('recipe') else ''", False),
    ],
)
def test_asking_for_a_models_kind_is_recognised(source, asks):
    assert asks_for_a_kind(source) == asks


def test_only_what_builds_and_fits_models_knows_their_kinds():
    asking = {path for path, source in SOURCES.items() if asks_for_a_kind(source)}
    assert not {path for path in asking if not path.startswith(("models/", "fitting/", "training/"))}


def test_only_the_upgrade_knows_of_releases():
    knowing = {path for path, source in SOURCES.items() if re.search(r"(first|older|earlier|second) release", source)}
    assert knowing == {"stored/upgrade.py"}


def test_nothing_is_mocked():
    assert not any("unittest" in source for source in SOURCES.values())


def imported_by(*words):
    code = "import sys, atexit, qeegnet.cli as c; atexit.register(lambda: print(*sys.modules)); sys.exit(c.main())"
    return set(python("-c", code, *words).stdout.split())


def test_help_imports_nothing_heavy():
    assert not imported_by("--help") & {"torch", "numpy", "pydantic", "rich"}


def test_prediction_imports_no_training_library(checkpoint, small_run):
    imported = imported_by("predict", checkpoint, small_run / "simulated_raw.fif", "--output", "p.csv")
    if Version(version("mne")) < Version("1.13"):  # which imports it wherever it is installed
        imported.discard("numba")
    assert "torch" in imported and not imported & {
        "lightning",
        "torchmetrics",
        "pennylane",
        "sklearn",
        "numba",
        "wandb",
    }


def test_training_prints_its_own_lines_only():
    done = python(ROOT / "train.py", *TINY)
    assert [line.split()[0] for line in done.stderr.splitlines() if " epoch " not in line and line[-3:] != "..."] == [
        "simulated:",
        "qeegnet:",
        "[1/1]",
    ]
    assert "\x1b" not in done.stdout + done.stderr


def test_the_wheel_holds_the_presets_and_runs_outside_the_checkout():
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    shutil.unpack_archive(next(Path("dist").iterdir()), "site", "zip")
    code = "import qeegnet.runs.settings as c, qeegnet.settings.presets as p; "
    code += "print(p.CONFIGS, c.compose(['split=loso']).split.val_fraction)"
    printed = python("-c", code, PYTHONPATH=os.path.abspath("site")).stdout.split()
    assert printed == [os.path.abspath("site/qeegnet/configs"), "0.1"]


@pytest.mark.slow
def test_an_install_from_a_git_url_trains():
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        "site",
        f"git+{ROOT.as_uri()}",
    )
    assert "qeegnet predict" in python("site/bin/qeegnet", "train", *TINY, PYTHONPATH=os.path.abspath("site")).stdout
