"""What was stored by a release still opens, and what was written against one still works."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from qeegnet import load, train
from qeegnet.cli.entry import build_parser
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.runs.compose import GROUPS, preset_names
from qeegnet.runs.settings import RunSettings
from qeegnet.workflows.sweep.definition import SweepSettings
from tests.fixtures.make import SWEEP, probe

FIXTURES = Path(__file__).parent / "fixtures"
EXPECTED = json.loads((FIXTURES / "format_1/expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_a_model_of_format_1_predicts_as_it_did(name):
    np.testing.assert_allclose(
        load(FIXTURES / "format_1" / name).predict_proba(probe())[:, 0], EXPECTED[name], atol=1e-4
    )


def test_a_run_folder_of_format_1_is_reported_and_goes_on(cli):
    shutil.copytree(FIXTURES / "format_1/run", "run")
    before = pd.read_csv("run/predictions.csv")
    shutil.rmtree("run/folds/subject-2_seed-0")
    assert train("--config", "run/config.yaml", "out=run", "report=true")["complete"]
    assert (
        pd.read_csv("run/predictions.csv")[:24].equals(before[:24])
        and "could not" not in Path("run/report.html").read_text()
    )


def test_a_sweep_of_format_1_is_reported_and_goes_on(cli):
    shutil.copytree(FIXTURES / "format_1/sweep", "sweep")
    before = pd.read_csv("sweep/trials.csv")
    assert cli("report", "sweep").status == cli(*SWEEP, "--trials", 3, "out=sweep").status == 0
    after = pd.read_csv("sweep/trials.csv")
    assert len(after) == 3 and after[:2].equals(before)


def public_surface():
    def call(name, function):
        parameters = inspect.signature(function).parameters.values()
        return f"{name}({', '.join(str(p.replace(annotation=p.empty)) for p in parameters if p.name != 'self')})"

    for module in map(importlib.import_module, ("qeegnet", "qeegnet.models", "qeegnet.quantum", "qeegnet.features")):
        for name in module.__all__:
            found = getattr(module, name)
            yield (
                f"{module.__name__}.{name}"
                if name.endswith(("Error", "Decoder"))
                else call(f"{module.__name__}.{name}", found)
            )
    decoder = importlib.import_module("qeegnet").Decoder
    yield from (
        call(f"Decoder.{name}", method)
        for name, method in inspect.getmembers(decoder, inspect.isfunction)
        if name[0] != "_"
    )
    for prefix, schema in (("", RunSettings), ("compare.", CompareSettings), ("sweep.", SweepSettings)):
        yield from (f"setting {name}" for name, _ in schema.dotted_fields(prefix))
    yield from (f"preset {group}={name}" for group in (*GROUPS, "study", "sweep") for name in preset_names(group))
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (f"command {command} {flag}" for flag in parser._option_string_actions if flag != "-h")


def test_the_public_names_and_settings_are_the_pinned_ones():
    assert set(public_surface()) == set((FIXTURES / "public.txt").read_text().splitlines())
