"""A result is reused only if its data, settings and code are the same, and it keeps the versions that made it."""

import json
import shutil
from pathlib import Path

import pytest
import torch

from qeegnet import InputError, compare, load, sweep, train
from qeegnet.own_code.text import text_of
from tests.recordings import files, planted, write_npz

FIXTURES = Path(__file__).parents[1] / "fixtures/format_1"
HEAD = '''
import torch
from constants import GAIN

def squash(x):
    return torch.tanh(x)

class Head(torch.nn.Module):
    """The mean of each map."""
    def __init__(self, n_maps, length, n_outputs):
        super().__init__()
        self.linear = torch.nn.Linear(n_maps, n_outputs)

    def forward(self, maps):
        return self.linear(GAIN * squash(maps).mean(2))

Head.width = 1
SIZES = [1]
SIZES.append(3)
Head.sizes = SIZES
torch.manual_seed(1)
maps = unrelated = 1

if __name__ == "__main__":
    squash = print
'''


@pytest.fixture(autouse=True)
def _own_code():
    Path("head.py").write_text(HEAD)
    Path("constants.py").write_text("GAIN = 1\nOTHER = 1")


@pytest.mark.parametrize(
    ("file", "old", "new", "counts"),
    [
        ("head.py", ".mean(2)", ".amax(2)", True),
        ("head.py", "tanh", "sin", True),
        ("head.py", "width = 1", "width = 2", True),
        ("head.py", "append(3)", "append(4)", True),
        ("head.py", "seed(1)", "seed(2)", False),
        ("constants.py", "GAIN = 1", "GAIN = 2", True),
        ("constants.py", "OTHER = 1", "OTHER = 2", False),
        ("head.py", "The mean", "A mean", False),
        ("head.py", "squash(x):", "squash( x ):  # a comment", False),
        ("head.py", "unrelated = 1", "unrelated = 2", False),
        ("head.py", "= print", "= repr", False),
    ],
)
def test_the_hash_covers_what_a_part_rests_on_and_nothing_else(file, old, new, counts):
    before = text_of(Path("head.py"), "Head").digest
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert (text_of(Path("head.py"), "Head").digest != before) == counts


def test_an_edited_head_gets_neither_old_scores_nor_old_weights(refused, caplog):
    settings = files(write_npz(), "model.head.code=head.py:Head", "recipe.epochs=1", "out=run")
    train(*settings)
    Path("head.py").write_text(HEAD.replace("tanh", "sin"))
    assert "the code of model.head.code has changed" in refused("train", *settings)
    with pytest.raises(InputError, match="is not what .* was trained with"):
        load("run", allow_code=True)
    assert load("run", code="head.py:Head") and "is not what" in caplog.text
    Path("head.py").write_text(HEAD + "# as it was")
    assert train(*settings)["complete"] and load("run", allow_code=True)


def test_two_channels_swapped_late_in_each_trial_are_other_data(refused):
    X = planted(n_times=600)[0]
    settings, search = files(write_npz(X=X), "model=tangent_lr"), {"space": {"model.c": [1]}, "trials": 1}
    train(*settings, "out=run")
    sweep(search, *settings, "out=sweep")
    X[:, :2, 300:] = X[:, 1::-1, 300:]
    write_npz(X=X)
    assert "the data have changed" in refused("train", *settings, "out=run")
    with pytest.raises(InputError, match="the data have changed"):
        sweep(search, *settings, "out=sweep")


def test_results_keep_the_versions_that_made_them(cli):
    shutil.copytree(FIXTURES / "run", "run")
    then = json.loads(Path("run/results.json").read_text())["versions"]
    assert train("--config", "run/config.yaml", "out=run")["versions"] == then
    shutil.rmtree("run/folds/subject-2_seed-0")
    assert "made with different versions of qeegnet" in cli("train", "--config", "run/config.yaml", "out=run").out
    first, second = json.loads(Path("run/results.json").read_text())["folds"]
    assert first["versions"] == then != second["versions"]


def test_a_refused_comparison_leaves_the_earlier_one_whole():
    settings = files(write_npz(), "jobs=1", "out=c")
    compare(["tangent_lr"], *settings)
    before = Path("c/comparison.json").read_bytes()
    write_npz(seed=1)
    with pytest.raises(InputError, match="the data have changed"):
        compare(["tangent_lr"], *settings)
    assert Path("c/comparison.json").read_bytes() == before


def test_a_sweep_does_not_go_on_after_one_of_its_choices_was_edited():
    search = {"space": {"model.head.code": ["head.py:Head"]}, "trials": 1}
    settings = files(write_npz(), "recipe.epochs=1", "jobs=1", "out=sweep")
    assert sweep(search, *settings)["best"] == sweep(search, *settings)["best"]
    Path("head.py").write_text(HEAD.replace("tanh", "sin"))
    with pytest.raises(InputError, match="the code of head.py:Head has changed"):
        sweep(search, *settings)


def test_a_checkpoint_is_compared_with_another_model_as_the_refusal_says(refused):
    train(*files(write_npz("other.npz", seed=1), "recipe.epochs=1", "out=first"))
    settings, start = files(write_npz(), "recipe.epochs=1", "jobs=1"), "first/folds/holdout_seed-0/best.ckpt"
    message = refused("compare", "--models", "qeegnet,eegnet", *settings, f"init_from={start}")
    assert "another network than eegnet. Put init_from into a settings file" in message
    Path("tuned.yaml").write_text(f"init_from: {start}")
    assert compare(["tuned.yaml", "eegnet"], *settings)["complete"]


def test_a_module_that_is_built_again_alike_goes_on_in_the_same_folder():
    def network(seed):
        torch.manual_seed(seed)
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3 * 128, 2))

    settings = files(write_npz(X=planted(n_times=128)[0]), "recipe.epochs=1", "out=run")
    first, second = (train(*settings, model=network(0))["folds"] for _ in range(2))
    assert first == second
    with pytest.raises(InputError, match="different run"):
        train(*settings, model=network(1))
