"""What was stored by a release still opens, and what was written against one still works."""

import importlib
import inspect
import json
import shutil
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
from packaging.version import Version

import qeegnet
from qeegnet import load, train
from qeegnet.cli.entry import build_parser
from qeegnet.reporting.comparison import CompareSettings
from qeegnet.runs.search.settings import SweepSettings
from qeegnet.runs.settings import RunSettings
from qeegnet.settings.presets import GROUPS, preset_names
from tests.fixtures.make import DATA, SWEEP, probe

FIXTURES = Path(__file__).parent / "fixtures"
EXPECTED = {
    f"{folder}/{name}": probabilities
    for folder in ("format_1", "paradigms_1", "format_1_later", "format_2")
    for name, probabilities in json.loads((FIXTURES / folder / "expected.json").read_text()).items()
}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_model_predicts_as_it_did_and_so_does_a_copy_in_todays_format(name, monkeypatch):
    monkeypatch.syspath_prepend(FIXTURES / "format_1_later")
    decoder = load(FIXTURES / name, allow_code="own_part" in name)
    if decoder.model.classifier == "logistic" and Version(sklearn.__version__) < Version("1.8"):
        with pytest.raises(qeegnet.InputError, match="saved by another scikit-learn"):
            decoder.predict_proba(probe())
        return
    np.testing.assert_allclose(decoder.predict_proba(probe())[:, 0], EXPECTED[name], atol=1e-4)
    if name.endswith(".ckpt"):
        decoder.save("again.ckpt")
        again = load("again.ckpt", allow_code="own_part" in name)
        np.testing.assert_allclose(again.predict_proba(probe())[:, 0], EXPECTED[name], atol=1e-4)


def test_a_trainers_checkpoint_of_the_second_release_resumes():
    from lightning.pytorch import Trainer

    path, data = FIXTURES / "format_1_later/trainer.ckpt", qeegnet.EEGDataModule(*DATA[:3])
    trainer = Trainer(max_epochs=3, logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(qeegnet.EEGModule.load_from_checkpoint(path), datamodule=data, ckpt_path=path)
    assert trainer.global_step == 3 * len(data.train_dataloader())


@pytest.mark.parametrize("lost", [[], ["results.json"]])
def test_an_unfinished_run_of_the_second_release_ends_as_it_would_have(lost):
    shutil.copytree(FIXTURES / "format_1_later/unfinished", "run", ignore=lambda *_: lost)
    finished = Path("run/folds/subject-1_seed-0/best.ckpt").read_bytes()
    assert train("--config", "run/config.yaml", "out=run")["format"] == 2
    unbroken = pd.read_csv(FIXTURES / "format_1_later/unfinished_predictions.csv")
    np.testing.assert_allclose(pd.read_csv("run/predictions.csv").p_left_hand, unbroken.p_left_hand, atol=1e-4)
    assert Path("run/folds/subject-1_seed-0/best.ckpt").read_bytes() == finished


def test_folds_that_nothing_ties_to_these_data_are_kept_aside():
    shutil.copytree(FIXTURES / "format_1/run", "run", ignore=lambda *_: ["results.json"])
    assert train("--config", "run/config.yaml", "out=run")["complete"]
    assert len(list(Path("run/superseded-1").rglob("best.ckpt"))) == 2


def test_a_comparison_of_the_second_release_is_reported_and_trains_nothing_again(cli):
    shutil.copytree(FIXTURES / "format_1_later/comparison", "c")
    before = json.loads(Path("c/comparison.json").read_text())
    after = qeegnet.compare(["qeegnet", "tangent_lr"], *DATA, "split=loso", "out=c")
    for name, model in before["models"].items():
        assert (after["models"][name]["seconds"], after["models"][name]["scores"]) == (
            model["seconds"],
            pytest.approx(model["scores"]),
        )
    assert [test["verdict"] for test in after["comparisons"]] == [test["verdict"] for test in before["comparisons"]]
    shutil.copytree(FIXTURES / "format_1_later/comparison", "untouched")
    assert cli("report", "untouched").status == 0 and "could not" not in Path("untouched/report.html").read_text()


def test_a_run_folder_of_format_1_is_reported_and_goes_on(cli):
    shutil.copytree(FIXTURES / "format_1/run", "run")
    before = pd.read_csv("run/predictions.csv")
    shutil.rmtree("run/folds/subject-2_seed-0")
    assert train("--config", "run/config.yaml", "out=run", "report=true")["complete"]
    assert (
        pd.read_csv("run/predictions.csv")[:24].equals(before[:24])
        and "could not" not in Path("run/report.html").read_text()
    )


@pytest.mark.parametrize("folder", ["format_1", "format_1_later", "format_2"])
def test_a_stored_sweep_is_reported_and_goes_on(cli, folder):
    shutil.copytree(FIXTURES / folder / "sweep", "sweep")
    before = pd.read_csv("sweep/trials.csv")
    assert cli("report", "sweep").status == cli(*SWEEP, "--trials", 3, "out=sweep").status == 0
    after = pd.read_csv("sweep/trials.csv")
    assert len(after) == 3 and after[:2].equals(before)


def test_a_fit_that_the_first_release_began_ends_as_it_would_have():
    shutil.copytree(FIXTURES / "format_1/interrupted", "run")
    begun = pd.read_csv("run/folds/holdout_seed-0/metrics.csv")
    train("--config", "run/config.yaml", "out=run")
    assert len(begun) == 2 and pd.read_csv("run/folds/holdout_seed-0/metrics.csv")[:2].equals(begun)
    unbroken = pd.read_csv(FIXTURES / "format_1/interrupted_predictions.csv")
    np.testing.assert_allclose(pd.read_csv("run/predictions.csv").p_left_hand, unbroken.p_left_hand, atol=1e-4)


MODULES = ("qeegnet", "qeegnet.models", "qeegnet.quantum", "qeegnet.features", "qeegnet.training")
NEVER_BUILT_BY_USERS = ("Error", "Decoder", "Results", "Comparison", "Study", "Sweep", "Report", "PreparedTrials")
WITH_MEMBERS = ("Decoder", "EEGDataModule", "EEGModule", "Results", "Comparison", "Study", "Sweep", "PreparedTrials")


def public_objects():
    for module in map(importlib.import_module, MODULES):
        yield from ((f"{module.__name__}.{name}", getattr(module, name)) for name in module.__all__)


def public_surface():
    def call(name, function):
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
        return name + str(inspect.Signature([p for p in parameters if p.name != "self"]))

    for name, found in public_objects():
        yield name if name.endswith(NEVER_BUILT_BY_USERS) else call(name, found)
    for kind in (getattr(qeegnet, name) for name in WITH_MEMBERS):
        for name, member in vars(kind).items():
            is_lightnings_hook = hasattr(kind.__base__, name) and name not in ("load_from_checkpoint", "to_frame")
            if not name.startswith("_") and not is_lightnings_hook:
                label = f"{kind.__name__}.{name}"
                yield label if isinstance(member, property | cached_property) else call(label, getattr(kind, name))
    for prefix, schema in (("", RunSettings), ("compare.", CompareSettings), ("sweep.", SweepSettings)):
        yield from (f"setting {name}" for name, _ in schema.dotted_fields(prefix))
    yield from (f"preset {group}={name}" for group in (*GROUPS, "study", "sweep") for name in preset_names(group))
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (f"command {command} {flag}" for flag in parser._option_string_actions if flag != "-h")


def has_only_grown(pinned, current):
    """Whether every call that fits the pinned signature means the same under the current one."""
    before, after = (
        inspect.signature(eval(f"lambda {line[line.index('(') + 1 : -1]}: None")).parameters
        for line in (pinned, current)
    )
    positional = [name for name, p in before.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.VAR_POSITIONAL)]
    added = [p for name, p in after.items() if name not in before]
    return (
        list(after)[: len(positional)] == positional
        and all(
            name in after and p in (after[name], after[name].replace(default=p.empty)) for name, p in before.items()
        )
        and all(p.default is not p.empty or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in added)
    )


@pytest.mark.parametrize(
    ("current", "grown"),
    [("f(a, b=1, c=2, **more)", True), ("f(a, c=2, b=1)", False), ("f(a, b=2)", False), ("f(a, b=1, *, c)", False)],
)
def test_only_additions_count_as_growth(current, grown):
    assert has_only_grown("f(a, b=1)", current) == grown


def test_the_public_names_are_pinned_and_no_pinned_one_has_shrunk():
    pinned, current = set((FIXTURES / "public.txt").read_text().splitlines()), set(public_surface())
    assert current <= pinned, "add these lines to public.txt"
    calls = {line.partition("(")[0]: line for line in current if "(" in line}
    for line in pinned - current:
        assert has_only_grown(line, calls[line.partition("(")[0]]), line
